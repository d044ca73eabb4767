import numpy as np
import pytest

from vrpopt._kernels.model_variances import floored, learned

DEGREES = np.array([2.0, 3, 4, 0, 0])
SQUARES, VALUES, MAGNITUDES = np.array([0, 2.0, 8]), np.array([0, 0.3, 1]), np.array([0.4, 1, 1])


def test_learning_follows_the_evidence_within_limits_and_doubts_noise():
    variances = np.array([1, 2, 3, 0.5, 0.25])
    seen, expected = np.array([9, 1e9, 0, 2, 4]), np.array([2.0, 1, 1, 2, 4])
    new, quadratic, noise = learned(variances, seen, expected, 6, 100, 0.5)
    assert new == pytest.approx(variances * np.sqrt([4.5, 100, 0.01, 1 / 4, 1 / 4]))
    assert (quadratic, noise) == pytest.approx((2, 2))


def test_floors_follow_the_leading_component_and_spare_the_far_end():
    new = floored(np.zeros(5), DEGREES, SQUARES, VALUES, MAGNITUDES, 1, 5.0, 1e-6, 0.03)
    floor = 1e-6 * 5 * 2**2
    assert new == pytest.approx([5, floor / 4 / 2**3, floor / 16 / 2**4, floor / 100, floor / 100])


def test_only_relative_noise_has_a_ceiling():
    new = floored(np.ones(5), DEGREES, SQUARES, VALUES, MAGNITUDES, 1, 0.0, 1e-6, 0.03)
    assert new == pytest.approx([1, 1, 1, 0.03**2, 1])
