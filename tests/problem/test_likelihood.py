"""Sigma, priors and forecasts, against the closed forms of a linear model."""

import pickle

import numpy as np
import pytest

from vrpopt import CheckpointError, Variable, VRPOptimizer, error_bars, least_squares, minimize

RNG = np.random.default_rng(0)
DESIGN, SIGMA = RNG.normal(size=(12, 3)), np.geomspace(0.05, 2, 12)
READINGS = DESIGN @ [1, 2, 3] + SIGMA * RNG.normal(size=12)
AHEAD = np.array([1e6, -2e6, 5e5])
COVARIANCE = np.array([[0.04, 0.01, 0], [0.01, 0.02, 0.005], [0, 0.005, 0.09]])


def outputs(x):
    return np.r_[DESIGN @ x - READINGS, AHEAD @ x]


def fit(**options):
    return minimize(
        outputs, [0, 0, 0], 1, **{"combine": "squares", "sigma": [*SIGMA, np.inf], "seed": 0} | options
    )


@pytest.mark.parametrize(
    ("spread", "precision"),
    [
        (0.2, np.eye(3) / 0.04),
        ([0.1, np.inf, 1], np.diag([100, 0, 1])),
        (COVARIANCE, np.linalg.inv(COVARIANCE)),
    ],
)
def test_a_linear_fit_has_the_closed_form(spread, precision):
    weighted, mean = DESIGN / SIGMA[:, None], np.array([1.2, 1.7, 3])
    covariance = np.linalg.inv(weighted.T @ weighted + precision)
    best = covariance @ (weighted.T @ (READINGS / SIGMA) + precision @ mean)
    result = fit(prior=(mean, spread))
    assert result.success and result.x == pytest.approx(best, abs=1e-4)
    assert result.misfit == pytest.approx(np.sum((outputs(result.x)[:-1] / SIGMA) ** 2))
    assert result.fun - result.misfit == pytest.approx((result.x - mean) @ precision @ (result.x - mean))
    assert result.outputs == pytest.approx(outputs(result.x))
    assert result.jac == pytest.approx(np.vstack([DESIGN, AHEAD]), rel=1e-4, abs=1e-6)
    for bars in (error_bars(result), error_bars(pickle.loads(pickle.dumps(result)))):
        assert bars.reliable and bars.covariance == pytest.approx(covariance, rel=1e-3)
        assert bars.output_errors[-1] == pytest.approx(np.sqrt(AHEAD @ covariance @ AHEAD), rel=1e-3)


def test_a_prior_is_no_data_for_the_level():
    result = fit(sigma=["a"] * 12 + [np.inf], prior=([1, 2, 3], 1e3))
    level = np.sqrt(np.linalg.lstsq(DESIGN, READINGS)[1][0] / 9)
    assert error_bars(result).levels == pytest.approx({"a": level}, rel=1e-3)


def test_the_search_weighs_groups_by_their_levels():
    noise = np.random.default_rng(1).normal(size=(2, 50)) * [[0.01], [10]]
    result = minimize(lambda x: x - 2 + noise, [1], combine="squares", sigma=[["a"] * 50, ["b"] * 50], seed=0)
    assert result.success and result.x[0] == pytest.approx(2 - noise[0].mean(), abs=1e-4)


def test_a_log_variable_has_its_prior_in_decades():
    start = {"k": Variable(1, log=True, prior=(100, 0.5)), "c": 1}
    result = minimize(lambda p: [np.log10(p["k"]), p["c"]], start, combine="squares", sigma=0.5, seed=0)
    assert result.x["k"] == pytest.approx(10, rel=1e-3) and result.misfit == pytest.approx(4, rel=1e-3)


def test_least_squares_takes_sigma():
    result = least_squares(lambda x: outputs(x)[:-1], [0, 0, 0], sigma=SIGMA)
    assert result.x == pytest.approx(fit().x, abs=1e-3)


def test_a_checkpoint_keeps_them_and_refuses_others(tmp_path):
    options = {"checkpoint": tmp_path / "fit.jsonl", "prior": ([1, 2, 3], COVARIANCE)}
    fit(max_evals=5, **options)
    with pytest.raises(CheckpointError, match="sigma and prior"):
        fit(**options | {"prior": ([1, 2, 3], 1)})
    resumed = fit(**options)
    assert np.array_equal(resumed.history.x, fit(prior=options["prior"]).history.x)
    loaded = VRPOptimizer.load(options["checkpoint"]).result
    assert error_bars(loaded).errors == pytest.approx(error_bars(resumed).errors)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sigma": 0}, "positive number"),
        ({"sigma": [1, np.nan]}, "positive number"),
        ({"sigma": np.inf}, "no output to fit"),
        ({"sigma": "0.1"}, "would name a group"),
        ({"sigma": [1, 1]}, "13 outputs, but sigma has 2"),
        ({"combine": "abs"}, "belongs to a fit"),
        ({"prior": ([1, 2], 1)}, "one for each of 3"),
        ({"prior": (0, -1)}, r"spread of x\[0\] must be positive"),
        ({"prior": (0, np.ones((3, 3)))}, "positive definite"),
        ({"prior": ({"a": 1}, 1)}, "names variables that x0 does not"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)


def test_a_variable_has_one_prior():
    with pytest.raises(ValueError, match="a prior of its own"):
        VRPOptimizer([Variable(1, prior=(1, 1))], combine="squares", prior=(0, 1))
