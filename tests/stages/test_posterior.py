"""Each posterior is compared with the exact one, which for two variables a grid gives."""

import copy
import csv
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from vrpopt import Status, Variable, VRPOptimizer, error_bars, least_squares, minimize

T = np.linspace(0.25, 3.5, 7)
DATA = 20 * (1 - np.exp(-0.4 * T)) + np.array([0.3, -0.9, 0.6, 1.1, -0.5, -0.8, 0.4])
BOUNDS = [(5, 60), (0.05, 2)]
GRID = np.stack(np.meshgrid(*(np.linspace(*ends, 700) for ends in BOUNDS), indexing="ij"), -1).reshape(-1, 2)
# This is twice the error that a reliable posterior may have.
TOLERANCE = 0.1


def residuals(x):
    x = np.asarray(x)
    return x[..., :1] * (1 - np.exp(-x[..., 1:] * T)) - DATA


SQUARES = np.square(residuals(GRID)).sum(axis=1)


def exact(deviances, values=GRID):
    weights = np.exp((deviances.min() - deviances) / 2)
    return np.quantile(values, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf").T


def error(found, true):
    return np.max(abs(found - true) / np.ptp(true, axis=-1, keepdims=True))


def fit(function=residuals, x0=(25, 0.8), **options):
    options = {"bounds": BOUNDS, "sigma": 1, "posterior": True, "max_evals": 200, "seed": 0} | options
    return minimize(function, list(x0), combine="squares", **options)


def optimizer(**options):
    options = {"sigma": 1, "posterior": True, "seed": 0} | options
    return VRPOptimizer([25, 0.8], bounds=BOUNDS, combine="squares", **options)


def finish(run, count=None):
    while not run.done and len(run.history) != count:
        run.tell(x := run.ask(), residuals(x))
    return run.result


@pytest.fixture(scope="module")
def plain():
    return fit(lambda x: np.r_[residuals(x), x[0] * (1 - np.exp(-10 * x[1]))], sigma=[1] * 7 + [np.inf])


def test_a_bent_posterior_is_right_where_the_linear_intervals_are_not(plain):
    assert plain.success and plain.nfev <= 50 and plain.posterior.reliable
    assert error(plain.posterior.interval(), exact(SQUARES)) < TOLERANCE
    assert error(error_bars(plain).interval(), exact(SQUARES)) > 0.3


def test_a_forecast_has_draws_and_an_interval(plain):
    forecasts = GRID[:, :1] * (1 - np.exp(-10 * GRID[:, 1:]))
    assert plain.posterior.outputs.shape == (len(plain.posterior.samples), 8)
    assert error(plain.posterior.output_interval()[7], exact(SQUARES, forecasts)[0]) < TOLERANCE
    assert abs(plain.posterior.outputs[:, :7] - residuals(plain.posterior.samples)).mean() < 0.1


def test_the_draws_leave_as_a_table_as_chains_and_in_a_pickle(plain, tmp_path):
    plain.posterior.to_csv(tmp_path / "draws.csv")
    with (tmp_path / "draws.csv").open(encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["x[0]", "x[1]", "outputs[7]"]
    expected = np.c_[plain.posterior.samples, plain.posterior.outputs[:, 7]]
    np.testing.assert_allclose(np.array(rows, dtype=float), expected, rtol=1e-5)
    np.testing.assert_array_equal(plain.posterior.chains()["x[1]"].ravel(), plain.posterior.samples[:, 1])
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(plain)).posterior.samples, plain.posterior.samples
    )
    assert "97.5%" in repr(plain) and "right to about" in " ".join(repr(plain.posterior).split())


def test_an_unknown_level_is_integrated_out():
    assert error(fit(sigma=None).posterior.interval(), exact(7 * np.log(SQUARES))) < TOLERANCE


def test_a_log_variable_has_its_prior_in_decades():
    start = [Variable(25, *BOUNDS[0], log=True, prior=(15, 0.1)), Variable(0.8, *BOUNDS[1], log=True)]
    deviances = SQUARES + np.square(np.log10(GRID[:, 0] / 15) / 0.1) + 2 * np.log(GRID).sum(axis=1)
    assert error(fit(x0=start, bounds=None).posterior.interval(), exact(deviances)) < TOLERANCE


INSIDE = GRID[:, 0] + 10 * GRID[:, 1] <= 28


def excess(x):
    return x[0] + 10 * x[1] - 28


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (residuals, {"linear_constraints": LinearConstraint([[1, 10]], -np.inf, 28)}),
        (lambda x: (residuals(x), [excess(x)]), {"n_constraints": 1}),
        (lambda x: (residuals(x), [float(excess(x) > 0)]), {"n_constraints": 1}),
        (lambda x: None if excess(x) > 0 else residuals(x), {}),
        (lambda x: np.full(7, 1e10) if excess(x) > 0 else residuals(x), {}),
    ],
    ids=["linear", "evaluated", "flag", "failures", "penalty"],
)
def test_it_ends_at_an_edge(function, options):
    result = fit(function, (18, 0.6), **options | {"max_evals": 100})
    assert error(result.posterior.interval(), exact(np.where(INSIDE, SQUARES, np.inf))) < 2 * TOLERANCE


def test_a_linear_equality_holds_for_every_draw():
    result = fit(x0=(18, 0.6), linear_constraints=LinearConstraint([[1, 10]], 24, 24))
    line = np.c_[24 - 10 * (rates := np.linspace(0.05, 1.9, 5000)), rates]
    np.testing.assert_allclose(result.posterior.samples @ [1, 10], 24)
    assert error(result.posterior.interval(), exact(np.square(residuals(line)).sum(1), line)) < TOLERANCE


def test_noise_and_chance_failures_do_not_bend_it():
    rng = np.random.default_rng(0)
    result = fit(lambda x: None if rng.random() < 0.1 else residuals(x) + rng.normal(0, 0.02, 7))
    assert error(result.posterior.interval(), exact(SQUARES)) < 2 * TOLERANCE


def test_a_robust_loss_keeps_an_outlier_out():
    t = np.linspace(0, 1, 60)
    data = 1 + 2 * t + np.random.default_rng(1).normal(0, 0.1, 60) + 30 * (np.arange(60) == 50)
    result = least_squares(
        lambda x: x[0] + x[1] * t - data, [1, 1], loss="huber", f_scale=0.15, posterior=True, seed=0
    )
    assert result.posterior.reliable
    assert error(result.posterior.interval(), error_bars(result).interval()) < 0.2
    assert np.ptp(result.posterior.interval()[1]) < 0.3


def test_after_a_global_search_each_minimum_has_its_weight():
    def two(x):
        return np.array([(x[0] ** 2 - 1) / 0.2, (x[1] - x[0]) / 0.3, (x[0] - 3) / 3])

    posterior = fit(two, (0.5, 0), bounds=[(-2, 2)] * 2, search="global", max_evals=160).posterior
    weights = np.exp(-np.square(two([line := np.linspace(-2, 2, 2001), line])).sum(axis=0) / 2)
    assert np.mean(posterior.samples[:, 0] < 0) == pytest.approx(
        weights[line < 0].sum() / weights.sum(), abs=0.05
    )


def test_a_stepped_variable_is_held_and_named():
    start = {
        "a": Variable(25, *BOUNDS[0]),
        "b": Variable(0.8, *BOUNDS[1]),
        "k": Variable(1, 0, 3, integer=True),
    }
    result = minimize(
        lambda x: np.r_[residuals([x["a"], x["b"]]), 5 * (x["k"] - 2)],
        start,
        combine="squares",
        sigma=1,
        posterior=True,
        seed=0,
    )
    *ends, held = result.posterior.interval().values()
    assert held == (2, 2) and "best value of k" in result.posterior.message
    assert error(np.array(ends), exact(SQUARES)) < TOLERANCE


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_evals": 6}, "not been checked enough"),
        ({"function": lambda x: residuals([x[0], 0.4]), "bounds": None}, "no limit to x[1]"),
        ({"function": lambda x: residuals(x) - residuals([20, 0.4]), "sigma": None}, "give their sigma"),
        ({"function": lambda x: residuals(x) + 2 * np.sin(1e4 * x[0] * x[1] * T)}, "may be off"),
    ],
    ids=["budget", "unbounded", "exact", "rough"],
)
def test_it_says_why_it_is_not_reliable(options, words):
    posterior = fit(**{"max_evals": 70} | options).posterior
    assert not posterior.reliable and words in posterior.message


def test_it_can_be_switched_on_after_a_run_and_given_more():
    run = optimizer(posterior=False)
    searched = finish(run)
    assert searched.posterior is None
    run.sample_posterior(max_evals=searched.nfev + 2)
    assert not run.done and not finish(run).posterior.reliable
    run.sample_posterior(max_evals=200)
    result = finish(run)
    assert result.status is searched.status and result.posterior.reliable
    assert error(result.posterior.interval(), exact(SQUARES)) < TOLERANCE


def test_what_it_leaves_of_the_budget_goes_back_to_the_search():
    result = fit(lambda x: np.array([x[0] - 20, x[1] - 1, 3]), method="fixed", ftol=0, max_evals=60)
    assert result.posterior.reliable and result.nfev == 60 > result.history._sampled.nfev


def test_outputs_that_say_nothing_leave_the_prior():
    posterior = fit(lambda x: np.zeros(3), bounds=None, prior=(0, 1), max_evals=40).posterior
    assert error(posterior.interval(), np.array([-1.96, 1.96])) < TOLERANCE


def test_it_resumes_exactly_with_points_pending(tmp_path):
    def go_on(run, pending):
        while pending:
            run.tell(x := pending.pop(len(pending) // 2), residuals(x))
            pending += [] if run.done else [run.ask()]
        return run.result.history.x

    with optimizer(checkpoint=tmp_path / "run.jsonl") as run:
        while "posterior" not in run.result.message:
            run.tell(x := run.ask(), residuals(x))
        pending = list(run.ask(4))
        run.tell(pending[2:], residuals(pending[2:]))
        assert run.result.status is Status.RUNNING
        run.save(tmp_path / "saved.jsonl")
        (tmp_path / "replayed.jsonl").write_bytes((tmp_path / "run.jsonl").read_bytes())
        twins = [copy.copy(run), pickle.loads(pickle.dumps(run)), VRPOptimizer.load(tmp_path / "saved.jsonl")]
        expected = go_on(run, pending[:2])
    twins.append(VRPOptimizer.load(tmp_path / "replayed.jsonl"))
    np.testing.assert_array_equal(twins[-1].ask(2), pending[:2])
    for twin in twins:
        np.testing.assert_array_equal(go_on(twin, pending[:2]), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"combine": None}, "belongs to a fit"),
        ({"n_constraints": 1, "equalities": [0]}, "evaluated equality"),
        ({"x0": [Variable(1, 0, 9, integer=True)]}, "neither fixed nor stepped"),
        ({"bounds": [(0, 2)], "search": "global", "max_time": 5}, "needs max_evals"),
    ],
)
def test_a_problem_without_a_posterior_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        VRPOptimizer(**{"x0": [1], "combine": "squares", "posterior": True} | options)
