"""The posterior of a fit with many variables, against the exact one of a linear model."""

import pickle

import numpy as np
import pytest

from vrpopt import Status, VRPOptimizer, minimize

READINGS = 8


class Linear:
    """The readings see the first half of the variables. One forecast is like them, one sees the rest."""

    def __init__(self, n):
        rng, places = np.random.default_rng(100), np.linspace(0, 1, n)
        bumps = np.exp(-(((places - np.linspace(0.05, 0.4, READINGS + 1)[:, None]) / 0.08) ** 2)) * (
            places < 0.5
        )
        rows = np.vstack([np.roll(bumps, 4, axis=0), places > 0.5])
        self.n, self.matrix = n, 10 * rows / np.linalg.norm(rows, axis=1, keepdims=True)
        self.data = np.r_[self.matrix[:READINGS] @ rng.normal(size=n) + rng.normal(size=READINGS), 0, 0]

    def __call__(self, x):
        return self.matrix @ x - self.data

    def exact(self):
        """The means and standard deviations of the forecasts."""
        seen, forecasts = np.split(self.matrix, [READINGS])
        gain = forecasts @ np.linalg.solve(seen @ seen.T + np.eye(READINGS), seen).T
        return gain @ self.data[:READINGS], np.sqrt(np.diag((forecasts - gain @ seen) @ forecasts.T))

    def options(self, **changes):
        sigma = [1] * READINGS + [np.inf] * 2
        return {"combine": "squares", "sigma": sigma, "prior": (0, 1), "posterior": True, "seed": 0} | changes

    def fit(self, f=None, **changes):
        return minimize(f or self, np.zeros(self.n), **self.options(**changes))


def test_the_members_fit_and_spread_as_the_exact_posterior_does():
    model = Linear(1000)
    result = model.fit()
    posterior, (mean, deviation) = result.posterior, model.exact()
    assert result.status is Status.TARGET and posterior.reliable and len(posterior.samples) == 100
    assert np.allclose(posterior.outputs, [model(x) for x in posterior.samples])
    assert np.square(posterior.outputs[:, :READINGS]).sum(axis=1).max() < 20.1
    forecasts = posterior.outputs[:, READINGS:]
    assert deviation[0] < 2 and deviation[1] == pytest.approx(10)
    assert (abs(forecasts.mean(axis=0) - mean) < deviation).all()
    assert forecasts.std(axis=0) == pytest.approx(1.1 * deviation, rel=0.35)
    assert posterior.samples[:, 500:].std(axis=0).mean() == pytest.approx(1, abs=0.1)
    assert result.x @ result.x < 100  # The result is the search's, and no member.
    assert np.array_equal(pickle.loads(pickle.dumps(result)).posterior.samples, posterior.samples)


def test_a_short_budget_is_owned_up_to_and_a_larger_one_adds_members(tmp_path):
    model, path = Linear(300), tmp_path / "run.jsonl"
    short = model.fit(max_evals=60, checkpoint=path).posterior
    assert not short.reliable and "too few" in short.message
    longer = model.fit(max_evals=200, checkpoint=path).posterior
    assert longer.reliable and np.array_equal(longer.samples[: len(short.samples)], short.samples)


def test_workers_bounds_failures_and_a_copy_midway():
    model = Linear(300)
    optimizer = VRPOptimizer(np.zeros(300), bounds=[(-2, 2)] * 300, **model.options(max_evals=120))

    def advance(optimizer, rounds):
        for _ in range(rounds):
            for i, x in enumerate(optimizer.ask(8)[::-1]):
                optimizer.tell(x, model(x) if i else None)

    advance(optimizer, 10)
    twin = pickle.loads(pickle.dumps(optimizer))
    advance(optimizer, 5)
    advance(twin, 5)
    samples = optimizer.result.posterior.samples
    assert optimizer.done and len(samples) > 10 and abs(samples).max() == 2
    assert np.array_equal(samples, twin.result.posterior.samples)


def test_data_that_cannot_be_fitted_leave_the_posterior_unreliable():
    model = Linear(300)
    result = model.fit(lambda x: np.r_[10, model(x)[1:]], max_evals=160)
    assert not result.posterior.reliable and "did not agree with sigma" in result.posterior.message


def test_the_stage_gives_up_where_no_draw_can_be_evaluated():
    model = Linear(1000)
    result = model.fit(lambda x: model(x) if x @ x < 900 or x[500:].std() < 0.8 else None)
    assert result.posterior is None and result.nfev < 150 and "no ensemble" in result.message
