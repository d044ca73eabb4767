import numpy as np
import pytest

from vrpopt.methods.model.kriging.transform import SHIFTS, Candidates, OutputTransform

RISES = np.array([0, -0.5, 1, 3, 40.0])
TRANSFORMS = {
    OutputTransform(): lambda r: r,
    OutputTransform(0.5, 2): lambda r: 4 * np.sqrt(1 + r / 2) - 4,
    OutputTransform(1, 2): lambda r: 2 * np.log1p(r / 2),
}


@pytest.mark.parametrize(("transform", "formula"), TRANSFORMS.items())
def test_values_and_magnitudes(transform, formula):
    assert transform(RISES) == pytest.approx(formula(RISES))
    unit, values, magnitudes = transform.normalized(RISES, 5.0)
    assert values.max() == 1
    assert unit * values == pytest.approx(formula(RISES))
    slopes = (formula(RISES + 1e-5) - formula(RISES - 1e-5)) / 2e-5
    assert unit * magnitudes == pytest.approx((5 + RISES) * slopes)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_is_defined_beyond_the_pole_and_keeps_failures(transform):
    below, failed = transform(np.array([-100, np.nan]))
    assert -np.inf < below < 0
    assert np.isnan(failed)


def test_the_pole_stays_unless_the_centre_comes_close():
    assert OutputTransform(1, 2).moved(-0.5) == OutputTransform(1, 1.5)
    assert OutputTransform(1, 2).moved(-3) == OutputTransform(1, 0.2)


@pytest.mark.parametrize("row", range(1, 2 + 2 * len(SHIFTS)))
def test_the_chosen_transform_gives_the_row_that_fitted_best(row):
    candidates = Candidates(RISES / 7, RISES, 7.0)
    misfits = np.full(len(candidates.rows), 2.0)
    misfits[row] = 1e-20
    transform, change = candidates.likeliest(misfits)
    assert (candidates.rows[0] == RISES / 7).all()
    assert transform(RISES) / 7 == pytest.approx(candidates.rows[row])
    assert change / 0.5e-20 == pytest.approx(1)


def test_a_transform_gains_nothing_by_shrinking_the_values():
    candidates = Candidates(RISES, RISES, 1.0)
    misfits = np.full(len(candidates.rows), 0.9)
    misfits[1] = 1
    assert not candidates.likeliest(misfits)[0].power
