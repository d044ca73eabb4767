import math

import pytest

from vrpopt.methods.model.noise_test import FADING, NoiseTest


def after(*differences):
    noise_test = NoiseTest()
    noise_test.discount(1.0, 1.0)
    for id, difference in enumerate(differences):
        assert noise_test.is_due(1.0)
        noise_test.ask(id, 5.0)
        assert not noise_test.is_due(1.0)
        noise_test.observe(5.0 + difference)
        noise_test.id = None
    return noise_test


def test_only_a_stalled_search_with_evident_noise_is_tested():
    noise_test = after()
    assert noise_test.is_due(1.0) and not noise_test.is_due(0.9) and not noise_test.upheld
    noise_test.discount(0.0, 1.0)
    assert not noise_test.is_due(1.0)


@pytest.mark.parametrize("differences", [[1.0], [0.0], [math.nan], [0.01, -1.0]], ids=str)
def test_scatter_rounding_and_failures_leave_the_noise_standing(differences):
    noise_test = after(*differences)
    assert noise_test.upheld and not noise_test.refuted and not noise_test.is_due(9.0)
    assert noise_test.discount(1.0, 9.0) == 1


def test_two_agreeing_replicates_refute_the_noise_which_then_fades_with_the_stall():
    assert not after(0.01).refuted
    noise_test = after(0.01, -0.01)
    assert noise_test.refuted and not noise_test.upheld and not noise_test.is_due(9.0)
    assert [noise_test.discount(1.0, stall) for stall in (0, 2)] == [1, math.exp(-2 * FADING)]


def test_noise_on_another_scale_is_tested_again():
    noise_test = after(0.01, -0.01)
    noise_test.discount(0.01, 1.0)
    assert noise_test.is_due(1.0)
    noise_test.ask(2, 5.0)
    noise_test.observe(5.01)
    assert not noise_test.refuted
