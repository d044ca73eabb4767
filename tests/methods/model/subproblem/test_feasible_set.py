import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from vrpopt.core.protocol import LinearRows, Task
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet, meets_linear


def random_task(rng):
    matrix = rng.normal(size=(3, 5))
    lower, upper = np.array([0.2, -np.inf, -0.5]), np.array([0.2, 0.1, 0.5])
    return Task(np.zeros(5), np.full(5, -1.0), np.full(5, 2.0), linear=LinearRows(matrix, lower, upper))


@pytest.mark.parametrize("seed", range(5))
def test_the_nearest_point_is_the_projection(seed):
    rng = np.random.default_rng(seed)
    task, x = random_task(rng), 5 * rng.normal(size=5)
    feasible = FeasibleSet.of(task, x)
    nearest = feasible.embed(feasible.nearest(feasible.reduce(x)))
    linear = task.linear
    reference = minimize(
        lambda y: (y - x) @ (y - x),
        task.start,
        bounds=[(-1, 2)] * 5,
        constraints=[
            LinearConstraint(*row) for row in zip(linear.matrix, linear.lower, linear.upper, strict=True)
        ],
        options={"ftol": 1e-12},
    )
    assert feasible.size == 4 and meets_linear(task, nearest)
    assert nearest == pytest.approx(reference.x, abs=1e-5)


def test_frozen_variables_keep_their_values_exactly():
    task = random_task(np.random.default_rng(0))
    feasible = FeasibleSet.of(task, np.full(5, 0.3), frozen=[1, 4])
    x = feasible.embed(np.array([0.7, -0.1]))
    assert x[[1, 4]].tolist() == [0.3, 0.3] and task.linear.matrix[0] @ x == pytest.approx(0.2)
    assert feasible.spans(x) and not feasible.spans(x + 1e-3)


def test_a_step_to_a_bound_lands_exactly_on_it():
    task = Task(np.zeros(2), np.array([-1, -0.1]), np.array([1 / 3, 1]))
    feasible, axes, centre = (
        FeasibleSet.of(task, task.start),
        np.array([[3.0, 1.1], [0.7, -2.0]]),
        np.array([0.1, 0.2]),
    )
    s = feasible.limits(centre, axes).step(np.array([-1.0, 1.0]) @ axes, np.zeros((2, 2)), 1.0).s
    assert feasible.place(task, centre, axes, s).tolist() == [1 / 3, -0.1]


def test_a_point_that_is_not_finite_is_left_for_the_descent_to_recover_from():
    feasible = FeasibleSet.of(random_task(np.random.default_rng(0)), np.zeros(5))
    assert np.isnan(feasible.nearest(np.full(feasible.size, np.nan))).all()
