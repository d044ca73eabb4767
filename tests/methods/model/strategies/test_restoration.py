import pickle

import numpy as np
import pytest

from vrpopt import Status, VRPOptimizer, minimize

LIMITS = {
    "flag": lambda x: float(x @ x > 1),
    "signed flag": lambda x: 1 - 2.0 * (x @ x <= 1),
    "clipped": lambda x: max(0, x @ x - 1),
}


def distance(x):
    return float(((x - 1) ** 2).sum())


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("seed", range(3))
def test_a_limit_that_measures_nothing_where_it_is_met_is_followed(limit, seed):
    result = minimize(lambda x: (distance(x), [LIMITS[limit](x)]), [0.3, -0.4], n_constraints=1, seed=seed)
    assert result.fun == pytest.approx((2**0.5 - 1) ** 2, abs=1e-4) and result.maxcv < 1e-6


def test_a_constraint_that_only_the_last_variable_moves_is_no_flag():
    result = minimize(lambda x: (distance(x), [x[3] - 0.01]), np.zeros(4), n_constraints=1, seed=0)
    assert result.status in (Status.X_TOLERANCE, Status.F_TOLERANCE) and result.noise is None
    assert result.x == pytest.approx([1, 1, 1, 0.01]) and (result.history.fun[:25] < 0.9802).any()


def contradictory(x):
    return distance(x), [1 - x[0], x[0]]


@pytest.mark.parametrize("start", [-2, 0.1, 3])
def test_constraints_that_contradict_each_other_share_the_violation(start):
    result = minimize(contradictory, [start, 0], n_constraints=2, seed=0)
    assert result.status is Status.INFEASIBLE and result.maxcv == pytest.approx(0.5)


@pytest.mark.parametrize(
    "simulate", [contradictory, lambda x: (distance(x), [LIMITS["flag"](x), -1 - x[0] ** 2])]
)
def test_a_copy_goes_on_identically_with_points_pending(simulate):
    def advance(optimizer):
        points = optimizer.ask(3)
        for x in points:
            value, constraints = simulate(x)
            optimizer.tell(x, value, constraints=constraints)
        return points.tolist()

    optimizer = VRPOptimizer([0.3, -0.4], n_constraints=2, seed=0)
    for _ in range(45):
        copy = pickle.loads(pickle.dumps(optimizer))
        assert advance(optimizer) == advance(copy)
