"""A function that returns a large constant beyond an edge, with its minimum on that edge."""

import pickle
import sys

import numpy as np
import pytest

from tests.support import advance, noisy
from vrpopt import VRPOptimizer, minimize

NORMAL, WEIGHTS = np.array([0.6, -0.48, 0.64]), np.array([1, 2, 3])
MINIMUM = 1 / (NORMAL**2 @ (1 / WEIGHTS))


def penalized(penalty):
    return lambda x: WEIGHTS @ x**2 if NORMAL @ x >= 1 else penalty


@pytest.mark.parametrize("penalty", [100, 1e10, sys.float_info.max])
@pytest.mark.parametrize("distance", [3, 0.95], ids=["from outside", "from the penalty"])
def test_a_penalty_is_taken_for_neither_noise_nor_a_scale(penalty, distance):
    for seed in range(2):
        result = minimize(penalized(penalty), distance * NORMAL, max_evals=900, seed=seed)
        assert result.fun == pytest.approx(MINIMUM, rel=1e-3)
        assert abs(result.history.x).max() < 100 and not result.no_effect


def test_under_noise_a_mild_penalty_does_not_end_the_run_anywhere_on_its_edge():
    fun, start = penalized(30), 2.5 * NORMAL + 0.2
    results = [minimize(noisy(fun, 1e-3, seed), start, max_evals=900, seed=seed) for seed in range(10)]
    # In 40 runs, 39 ended within twice the noise of the minimum, and the last within 22 times.
    excesses = np.array([fun(result.x) - MINIMUM for result in results])
    assert np.median(excesses) < 3e-3 and (excesses < 0.02).sum() >= 8


def in_a_constraint(x):
    return WEIGHTS @ x**2, [x[0] - 50 if NORMAL @ x >= 1 else 1e10]


def in_the_residuals(x):
    return (WEIGHTS**0.5 * x if NORMAL @ x >= 1 else np.full(3, 1e10),)


@pytest.mark.parametrize(
    ("fun", "options"), [(in_a_constraint, {"n_constraints": 1}), (in_the_residuals, {"combine": "squares"})]
)
def test_the_edge_of_a_penalty_in_any_output_is_followed(fun, options):
    excesses = []
    for seed in range(5):
        optimizer = VRPOptimizer(2.5 * NORMAL + 0.2, max_evals=900, seed=seed, **options)
        while not optimizer.done:
            x = optimizer.ask()
            optimizer.tell(x, *fun(x))
        excesses.append(optimizer.result.fun - MINIMUM)
    assert np.median(excesses) < 1e-6


def test_a_copy_remembers_which_values_are_penalties():
    fun = penalized(100)
    optimizer = advance(VRPOptimizer(3 * NORMAL, seed=0), fun, 60)
    assert (optimizer.history.fun == 100).sum() > 3
    copy = pickle.loads(pickle.dumps(optimizer))
    np.testing.assert_array_equal(*(advance(each, fun, 60).result.history.x for each in (optimizer, copy)))
