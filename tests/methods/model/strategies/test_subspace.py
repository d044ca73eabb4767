"""Fits with a prior and many variables."""

import copy
import pickle

import numpy as np
import pytest
from scipy import sparse

from vrpopt import Status, Variable, VRPOptimizer, minimize

READINGS = 12


def covariance(n):
    places = np.linspace(0, 1, n)
    return np.exp(-abs(places - places[:, None]) / 0.3)


class Column:
    """The drops in head along a column of cells, whose log resistances are the variables."""

    def __init__(self, n, seed=0, sigma=0.01):
        rng = np.random.default_rng(seed)
        self.n, self.sigma = n, sigma
        self.truth = 0.5 * np.sin(5 * np.linspace(0, 1, n) + seed) + 0.3
        self.data = self.heads(self.truth) + sigma * rng.normal(size=READINGS)

    def heads(self, x):
        return np.cumsum(np.exp(x))[np.linspace(0, 0.8 * self.n, READINGS + 1, dtype=int)[1:]] / self.n

    def __call__(self, x):
        return self.heads(x) - self.data

    def options(self, **changes):
        prior = {} if "prior" in changes else {"prior": (0, 0.25 * covariance(self.n))}
        return {"combine": "squares", "sigma": self.sigma, "seed": 0} | prior | changes

    def fit(self, f=None, x0=None, **changes):
        return minimize(f or self, np.zeros(self.n) if x0 is None else x0, **self.options(**changes))


def fit_linear(n, **options):
    """Independent variables, each with a random effect on each reading."""
    rng = np.random.default_rng(100)
    matrix = 5 * rng.normal(size=(READINGS, n)) / n**0.5
    data = matrix @ rng.normal(size=n) + rng.normal(size=READINGS)
    return minimize(
        lambda x: matrix @ x - data, np.zeros(n), combine="squares", sigma=1, prior=(0, 1), seed=0, **options
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_data_are_fitted_in_far_fewer_evaluations_than_variables(seed):
    column = Column(400, seed)
    result = column.fit(target="sigma", seed=seed)
    assert result.status is Status.TARGET and result.success and result.nfev < 60
    assert result.misfit == pytest.approx(np.sum((column(result.x) / column.sigma) ** 2))
    assert result.misfit <= 21.03 and "agrees with sigma" in result.message
    assert abs(result.x - column.truth)[:320].mean() < 0.2


def test_a_larger_budget_ends_at_the_minimum_that_the_full_method_finds():
    column = Column(50)
    root = np.linalg.cholesky(0.25 * covariance(50))
    full = minimize(
        lambda x: np.r_[column(x) / column.sigma, np.linalg.solve(root, x)], np.zeros(50), combine="squares"
    )
    grown = column.fit()
    assert grown.success and grown.fun == pytest.approx(full.fun, rel=1e-4)
    assert grown.x == pytest.approx(full.x, abs=0.01)


def test_the_result_is_a_point_that_fits_although_others_have_a_lower_value():
    result = fit_linear(5000, max_evals=80)
    assert result.status is Status.MAX_EVALS and not result.success
    assert result.misfit <= 21.03 and result.fun > result.history.fun.min()
    assert np.array_equal(result.history.x[result.history.best], result.x)


def test_a_run_without_a_budget_ends_when_the_data_fit_or_cannot_be_fitted():
    column = Column(600)
    assert column.fit().status is Status.TARGET
    result = column.fit(lambda x: np.r_[column(x), 1.0])
    assert result.status is Status.STALLED and not result.success
    assert result.nfev < 300 and "more than sigma explains" in result.message


@pytest.mark.parametrize("misfit", [200, 8])
def test_a_given_misfit_ends_the_run(misfit):
    result = Column(400).fit(target={"misfit": misfit})
    assert (
        result.success
        and result.misfit <= misfit < np.square(result.history.outputs[:-1] / 0.01).sum(1).min()
    )


def test_the_noise_is_not_fitted_where_the_prior_would_allow_it():
    result = fit_linear(2000, max_evals=100)
    assert READINGS / 3 < result.misfit <= 21.03


def test_bounds_and_log_scales_hold():
    column = Column(200)
    start = [Variable(1, 0.8, 2.1, log=True) for _ in range(200)]
    result = column.fit(
        lambda k: column(np.log(k)), start, prior=(1, 0.05 * covariance(200)), target="sigma", max_evals=150
    )
    assert result.success
    assert result.history.x.min() >= 0.8 and result.history.x.max() == 2.1


def test_fixed_variables_those_without_a_prior_and_a_start_off_the_mean():
    column = Column(200)
    start = [Variable(0.3, 0.3, 0.3), *np.full(199, 0.2), Variable(1, step=0.5)]
    result = column.fit(
        lambda x: column(x[:-1]) + x[-1] - 3, start, prior=(0.3, [1] * 200 + [np.inf]), target="sigma"
    )
    assert result.success and result.nfev < 100
    assert result.x[0] == 0.3 and result.x[-1] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("failure", [None, np.full(READINGS, 1e30)])
def test_failures_and_penalties_are_survived(failure):
    column, rng = Column(400), np.random.default_rng(1)
    result = column.fit(
        lambda x: failure if x.any() and (rng.random() < 0.2 or x.max() > 1.5) else column(x), target="sigma"
    )
    assert result.success and result.nfev < 100


def test_outputs_and_points_that_were_rounded_are_fitted():
    column = Column(400)
    optimizer = VRPOptimizer(np.zeros(400), **column.options(target="sigma", max_evals=100))
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x.round(4), column(x.round(4)).round(3), asked=x)
    assert optimizer.result.success


def test_workers_save_rounds_whatever_the_order_of_their_results():
    column = Column(400)
    optimizer = VRPOptimizer(np.zeros(400), **column.options(target="sigma", max_evals=8 * 12))
    while not optimizer.done:
        for x in optimizer.ask(8)[::-1]:
            optimizer.tell(x, column(x))
    assert optimizer.result.success


def priors(n):
    matrix = 0.25 * covariance(n)
    root, halves = np.linalg.cholesky(matrix), np.arange(n) % 2
    yield (0, matrix)
    yield (0, sparse.csr_array(matrix * (halves == halves[:, None])))
    yield {"mean": 0, "root": root[:, ::2]}
    yield {"ensemble": np.random.default_rng(0).normal(size=(40, n)) @ root.T}


@pytest.mark.parametrize("prior", list(priors(100)), ids=["dense", "sparse", "root", "ensemble"])
def test_a_run_resumes_exactly(prior, tmp_path):
    column, path = Column(100), tmp_path / "run.jsonl"
    whole = column.fit(prior=prior, max_evals=60)
    assert whole.misfit < 25
    column.fit(prior=prior, max_evals=15, checkpoint=path)
    column.fit(prior=prior, max_evals=30, checkpoint=path)
    loaded = VRPOptimizer.load(path)
    assert np.array_equal(pickle.loads(pickle.dumps(loaded)).result.x, copy.copy(loaded).result.x)
    path.with_name(path.name + ".state").unlink()
    assert np.array_equal(column.fit(prior=prior, max_evals=60, checkpoint=path).history.x, whole.history.x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": "noise"}, "target must be a number"),
        ({"target": {"misfit": -1}}, "must be positive"),
        ({"target": "sigma", "sigma": None}, "every sigma is a number"),
        ({"target": "sigma", "n_constraints": 1}, "constraints"),
    ],
)
def test_a_wrong_target_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        VRPOptimizer(np.zeros(60), **Column(60).options(**changes))


def test_a_large_fit_that_needs_an_opening_says_why():
    with pytest.warns(UserWarning, match="opens with 601 evaluations.*every sigma"):
        VRPOptimizer(np.zeros(600), combine="squares", prior=(0, 1))


def test_a_simulator_that_breaks_ends_the_run():
    column, calls = Column(600), iter(range(10**6))
    result = column.fit(lambda x: column(x) if next(calls) < 5 else None, prior=(0, 1), max_evals=1000)
    assert result.status is Status.ALL_FAILED and result.nfev == 105


def test_variables_that_the_data_do_not_inform_return_to_their_prior():
    column = Column(1000)
    column.heads = lambda x: (np.cumsum(x) / 1000)[np.linspace(66, 800, 12, dtype=int)]
    column.data = column.heads(column.truth)
    result = column.fit(prior=(0, 1), max_evals=80)
    informed, idle = np.split(result.x, [801])
    assert result.misfit <= 21.03
    assert np.mean(informed**2) > 0.1 and np.mean(idle**2) < 0.01


def test_a_shift_of_all_cells_is_fitted_although_the_prior_takes_them_for_independent():
    assert Column(400, 1).fit(prior=(0, 0.5), target="sigma", max_evals=100).success
