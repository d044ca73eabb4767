import math

import numpy as np
import pytest

from vrpopt.methods.model.quadratic import Quadratic
from vrpopt.methods.model.twins import FADING, Twins


def model(noise=1.0, noisy=True):
    return Quadratic(1.0, 0.0, np.ones(1), np.eye(1), np.eye(1), noise, noisy)


def after(*differences):
    twins = Twins()
    twins.discount(model(), 1.0)
    for id, difference in enumerate(differences):
        assert twins.is_due(1.0)
        twins.ask(id, 5.0)
        assert not twins.is_due(1.0)
        twins.observe(5.0 + difference)
        twins.id = None
    return twins


def test_only_a_stalled_search_with_evident_noise_is_tested():
    twins = after()
    assert twins.is_due(1.0) and not twins.is_due(0.9) and not twins.upheld
    twins.discount(model(noisy=False), 1.0)
    assert not twins.is_due(1.0)


@pytest.mark.parametrize("differences", [[1.0], [0.0], [math.nan], [0.01, -1.0]], ids=str)
def test_scatter_rounding_and_failures_leave_the_noise_standing(differences):
    twins = after(*differences)
    assert twins.upheld and not twins.refuted and not twins.is_due(9.0)
    assert twins.discount(model(), 9.0).noise == 1


def test_two_agreeing_twins_refute_the_noise_which_then_fades_with_the_stall():
    assert not after(0.01).refuted
    twins = after(0.01, -0.01)
    assert twins.refuted and not twins.upheld and not twins.is_due(9.0)
    assert [twins.discount(model(), stall).noise for stall in (0, 2)] == [1, math.exp(-2 * FADING)]


def test_noise_on_another_scale_is_tested_again():
    twins = after(0.01, -0.01)
    twins.discount(model(noise=0.01), 1.0)
    assert twins.is_due(1.0)
    twins.ask(2, 5.0)
    twins.observe(5.01)
    assert not twins.refuted
