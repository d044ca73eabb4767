import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from vrpopt import Status, minimize
from vrpopt.methods.model.subproblem.merit import Merit


def test_hock_schittkowski_71_from_an_infeasible_start():
    constraints = [NonlinearConstraint(np.prod, 25, np.inf), NonlinearConstraint(lambda x: x @ x, 40, 40)]
    result = minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=[(1, 5)] * 4,
        constraints=constraints,
        seed=0,
    )
    assert result.success and result.maxcv <= 1e-6 and result.nfev < 80
    assert result.fun == pytest.approx(17.0140173, abs=1e-5)
    assert result.x[0] == 1  # on its bound, not merely next to it


def test_no_gain_in_the_objective_is_worth_a_violation_above_the_ceiling():
    merit = Merit(np.zeros(1), weights=np.array([1e-9]), ceilings=np.array([10.0]))
    feasible, near, far = np.array([[0.0, -1], [-1, 9], [-100, 11]])
    assert merit.prefers(near, feasible) and merit.prefers(feasible, far) and not merit.prefers(far, near)


@pytest.mark.parametrize("seed", range(4))
def test_a_steep_constraint_brings_no_runaway(seed):
    def below_the_last(x):
        a = x[0] - (x[1] + 1) ** 4
        return x[2] - a**2 - x[1] ** 2 + 5 * a

    constraints = {"type": "ineq", "fun": below_the_last}
    result = minimize(lambda x: x[2], np.zeros(3), constraints=constraints, max_evals=300, seed=seed)
    assert result.history.fun.min() > -1e3
    assert result.success and result.fun == pytest.approx(-6.25, abs=1e-5)


def test_linear_constraints_hold_at_every_point_asked():
    matrix = np.array([[1, 1, 1, 1], [1, -2, 0, 0.0]])
    linear = LinearConstraint(matrix, [2, 0.3], [2, np.inf])
    result = minimize(rosen, [3, 3, 3, 3], bounds=[(0, 4)] * 4, constraints=linear, seed=0)
    sums, gaps = matrix @ result.history.x.T
    assert result.success and abs(sums - 2).max() < 1e-12 and gaps.min() > 0.3 - 1e-12
    assert (matrix @ result.x)[1] == pytest.approx(0.3)


def test_constraints_that_cannot_hold_give_the_least_violation():
    result = minimize(
        lambda x: x[1] ** 2, [2, 1], constraints={"type": "ineq", "fun": lambda x: -1 - x[0] ** 2}, seed=0
    )
    assert result.status is Status.INFEASIBLE and result.maxcv == pytest.approx(1)


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        (LinearConstraint([[1, 1]], 5, np.inf), "no point within the bounds"),
        (LinearConstraint(np.eye(2), 0.5, 0.5), "only one point"),
    ],
)
def test_linear_constraints_that_leave_no_room_are_refused(linear, message):
    with pytest.raises(ValueError, match=message):
        minimize(rosen, [0, 0], bounds=[(0, 1)] * 2, constraints=linear)


@pytest.mark.parametrize("seed", range(8))
def test_the_gradient_at_a_constrained_minimum_is_not_taken_for_noise(seed):
    result = minimize(lambda x: (np.cosh(x - 1).sum(), [x @ x - 1]), np.zeros(3), n_constraints=1, seed=seed)
    assert result.status in (Status.X_TOLERANCE, Status.F_TOLERANCE) and result.noise is None


@pytest.mark.parametrize("seed", range(3))
def test_a_constraint_with_poles_beside_the_bounds_is_reached_and_followed(seed):
    """Svanberg's cantilever, whose deflection at the lower bounds is 1e8 times its limit."""
    start = np.random.default_rng(seed).uniform(10, 90, 5)
    result = minimize(
        lambda x: (0.0624 * x.sum(), [np.dot([61, 37, 19, 7, 1], x**-3.0) - 1]),
        start,
        bounds=[(0.01, 100)] * 5,
        n_constraints=1,
        target=1.35,
        max_evals=800,
        seed=seed,
    )
    assert result.status is Status.TARGET
