import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares

from tests.support import advance, finish
from vrpopt import Variable, VRPOptimizer, error_bars, minimize

TIMES = np.linspace(0, 10, 40)
READINGS = 5 * np.exp(-TIMES / 3) + 1 + 0.1 * np.random.default_rng(0).normal(size=40)
START = [4, 2, 0.5]


def curve(x):
    return x[0] * np.exp(-TIMES / x[1]) + x[2]


def residuals(x):
    return curve(x) - READINGS


def jacobian(x):
    decay = np.exp(-TIMES / x[1])
    return np.column_stack([decay, x[0] * TIMES / x[1] ** 2 * decay, np.ones_like(TIMES)])


def covariance(x, basis=None):
    """For a standard deviation of one, within the moves that are the columns of `basis`."""
    basis = np.eye(3) if basis is None else np.array(basis, dtype=float)
    reduced = jacobian(x) @ basis
    return basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T


def fit(fun=residuals, x0=START, **options):
    return minimize(fun, x0, combine="squares", measure_hess=True, seed=0, **options)


BEST = least_squares(residuals, START, jacobian, xtol=1e-14, ftol=1e-14).x


@pytest.mark.parametrize("method", ["model", "store"])
def test_the_test_of_success_gives_the_jacobian_and_the_errors(method):
    optimizer = VRPOptimizer([4, Variable(2, log=True), 0.5], combine="squares", method=method, seed=0)
    search = finish(optimizer, residuals)
    optimizer.measure_hess()
    result = finish(optimizer, residuals)
    assert result.nfev == search.nfev and not result.hess_reliable
    np.testing.assert_allclose(result.jac, jacobian(result.x), atol=0.01)
    np.testing.assert_allclose(result.hess, 2 * result.jac.T @ result.jac)
    known, unknown = error_bars(result, "chi2"), error_bars(result, "squares")
    assert known.reliable and unknown.reliable and not unknown.undetermined
    np.testing.assert_allclose(known.covariance, covariance(BEST), rtol=0.02)
    np.testing.assert_allclose(unknown.covariance, covariance(BEST) * result.fun / 37, rtol=0.02)


@pytest.mark.parametrize("flaw", ["digits", "rounded inputs", "noise"])
def test_the_moves_suit_the_precision_of_the_outputs(flaw):
    rng = np.random.default_rng(1)
    flawed = {
        "digits": lambda x: curve(x).round(5) - READINGS,
        "rounded inputs": lambda x: residuals(x.round(6)),
        "noise": lambda x: residuals(x) + 1e-4 * rng.normal(size=40),
    }
    bars = error_bars(fit(flawed[flaw]), "chi2")
    # Under noise the search ends up to 0.3 errors from the minimum, by luck, and that alone is flagged too.
    assert bars.reliable or (flaw == "noise" and "away from this point" in bars.message)
    np.testing.assert_allclose(bars.errors, np.sqrt(np.diag(covariance(BEST))), rtol=0.05)


def test_a_kink_at_the_minimum_is_not_reliable():
    result = fit(lambda x: np.array([1 + max(x[0], -3 * x[0]), x[1], 1]), [0.0, 0.0], target=2)
    bars = error_bars(result, "chi2")
    assert result.success and not bars.reliable and "kink" in bars.message


def test_a_point_short_of_the_minimum_is_not_reliable():
    bars = error_bars(fit(x0=1.02 * BEST, target=1), "squares")
    assert not bars.reliable and "away from this point" in bars.message


@pytest.mark.parametrize("gap", [-0.05, 1e-6])
def test_a_bound_is_held_or_measured_from_one_side(gap):
    limit = BEST[2] + gap
    x0 = [*BEST[:2], Variable(min(BEST[2], limit), upper=limit, step=0.1)]
    result = fit(lambda x: residuals(x).round(9), x0, target=1e9 if gap > 0 else None)
    bars = error_bars(result, "chi2")
    expected = covariance(result.x, np.eye(3)[:, : 3 if gap > 0 else 2])
    assert bars.reliable and bars.at_bound[2] == (gap < 0) and result.history.x[:, 2].max() <= limit
    # A reliable error is promised to 5%, and the largest variance here is about 1.
    np.testing.assert_allclose(bars.covariance, expected, atol=0.01)


def test_an_active_linear_constraint_is_kept():
    result = fit(constraints=LinearConstraint([1, 0, 1], ub=5.5))
    expected = covariance(result.x, [[1, 0], [0, 1], [-1, 0]])
    np.testing.assert_allclose(error_bars(result, "chi2").covariance, expected, rtol=1e-3)


@pytest.mark.parametrize("digits", [17, 6])
def test_what_the_data_do_not_determine_is_named(digits):
    def redundant(p):
        return curve([p["gain"] * p["height"], p["tau"], p["floor"]]).round(digits) - READINGS

    result = fit(redundant, {"gain": 2, "tau": 2, "idle": 1, "height": 2, "floor": 0.5})
    bars = error_bars(result, "squares")
    assert sorted(bars.undetermined) == [("gain", "height"), ("idle",)] and not bars.reliable
    assert "gain and height separately" in bars.message and "not determined" in str(bars)
    tau, floor = np.sqrt(np.diag(covariance(BEST))[1:] * result.fun / 37)
    expected = {"gain": np.inf, "tau": tau, "idle": np.inf, "height": np.inf, "floor": floor}
    assert bars.errors == pytest.approx(expected, rel=0.05)


def test_fewer_residuals_than_parameters():
    result = fit(lambda x: [x[0] + 2 * x[1] - 1], [1, 1])
    assert error_bars(result, "chi2").undetermined == [(0, 1)]
    with pytest.raises(ValueError, match="no scatter"):
        error_bars(result, "squares")


@pytest.mark.parametrize("variable", [Variable(1, 0, 2), Variable(2, 0, 9, integer=True)])
def test_a_fit_in_which_nothing_can_move_says_so(variable):
    with pytest.raises(ValueError, match="Every variable is fixed, stepped, at a bound"):
        error_bars(fit(lambda x: [x[0] - 3, x[0] - 3.2], [variable]), "squares")


def test_squares_needs_the_residuals():
    with pytest.raises(ValueError, match="combine='squares'"):
        error_bars(minimize(lambda x: x @ x, [1.0], measure_hess=True), "squares")


def test_a_measurement_survives_failures_a_pickle_and_a_checkpoint(tmp_path):
    optimizer = VRPOptimizer(BEST, combine="squares", target=1, measure_hess=True, seed=0)
    advance(optimizer, residuals, 3).tell(optimizer.ask(), None)
    optimizer.save(tmp_path / "run")
    twins = [pickle.loads(pickle.dumps(optimizer)), VRPOptimizer.load(tmp_path / "run"), optimizer]
    first, *others = (finish(twin, residuals) for twin in twins)
    assert first.nfev == 6 and all((other.jac == first.jac).all() for other in others)
    optimizer.save(tmp_path / "run")
    assert error_bars(VRPOptimizer.load(tmp_path / "run").result, "squares").reliable


def test_a_model_that_has_predicted_well_needs_few_moves_to_be_confirmed():
    rng = np.random.default_rng(0)
    matrix, readings = rng.normal(size=(90, 30)), rng.normal(size=90)
    result = minimize(lambda x: matrix @ x - readings, np.ones(30), combine="squares", seed=0)
    bars = error_bars(result, "chi2")
    assert result.success and result.nfev < 31 + 15 and bars.reliable
    np.testing.assert_allclose(bars.covariance, np.linalg.inv(matrix.T @ matrix), atol=1e-6)


def test_a_step_far_beyond_a_parameter_does_not_spoil_its_neighbour():
    times, readings = np.arange(-2, 3.0), 1e8 * np.array([0.21, 0.49, 1.02, 0.51, 0.19])
    result = fit(lambda p: p[0] / (1 + (times / p[1]) ** 2) - readings, [1.2e8, 1.5], step=2.5e7)
    assert np.linalg.norm(result.jac[:, 0]) == pytest.approx(1.248, rel=0.01)
