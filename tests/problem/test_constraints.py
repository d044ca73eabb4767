import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

from tests.support import Puppet, bowl, every_constrained_method, strings
from vrpopt import Status, Variable, VRPOptimizer, minimize


def test_the_best_is_the_least_infeasible_until_one_is_feasible():
    optimizer = VRPOptimizer([0], method=Puppet(), n_constraints=3, equalities=[1])
    steps = [
        ((1, [2, 0, -1]), 1, 2),
        ((9, [0.5, -1, -1]), 9, 1),
        ((0, [0, 3, -1]), 9, 1),
        ((20, [-1, 0, -1]), 20, 0),
        ((0, [math.nan, 0, -1]), 20, 0),
        ((None,), 20, 0),
        ((15, [1e-7, 0, -1]), 15, 1e-7),
    ]
    for i, (told, fun, maxcv) in enumerate(steps):
        optimizer.tell([i], *told)
        result = optimizer.result
        assert (result.fun, result.maxcv) == (fun, maxcv)
        assert ("No point so far meets the constraints" in result.message) == (maxcv > 1e-6)
    assert (result.active, result.constraints.tolist(), result.nfail) == ([0, 1], [1e-7, 0, -1], 2)
    assert result.history.constraints.shape == (7, 3)
    assert math.isnan(strings(optimizer).observed[4][2])


@pytest.mark.parametrize("constraints", [None, [1], [1, 2, 3]])
def test_a_value_needs_all_its_constraints(constraints):
    optimizer = VRPOptimizer([0], method=Puppet(), n_constraints=2)
    with pytest.raises(ValueError, match="n_constraints is 2"):
        optimizer.tell(optimizer.ask(), 1.0, constraints)


def test_a_batch_has_a_row_of_constraints_for_each_point():
    optimizer = VRPOptimizer([0], method=Puppet(), n_constraints=2)
    optimizer.tell([[1], [2], [3]], [5, None, 4], [[-1, -2], None, [-1, 3]])
    np.testing.assert_equal(optimizer.history.constraints, [[-1, -2], [math.nan] * 2, [-1, 3]])
    assert optimizer.result.fun == 5


def test_linear_rows_reach_the_method_without_the_fixed_variables():
    x0 = [Variable(1, step=2), Variable(5, 5, 5), Variable(1, step=4)]
    rows = [
        LinearConstraint(csr_array([[1, 1, 1], [0, 1, 0]]), ub=[8, 6]),
        LinearConstraint([1, 0, -1], 0, 0),
    ]
    optimizer = VRPOptimizer(x0, method=Puppet(), linear_constraints=rows)
    scaled = strings(optimizer).task.linear
    assert scaled.matrix.tolist() == [[2, 4], [2, -4]]
    assert (scaled.lower.tolist(), scaled.upper.tolist()) == ([-math.inf, 0], [3, 0])
    optimizer.tell([2, 5, 2], 0)
    assert optimizer.result.maxcv == 1
    optimizer.tell([1.5, 5, 1.5], 1)
    assert (optimizer.result.fun, optimizer.result.maxcv, optimizer.result.active_linear) == (1, 0, [0, 2])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([[1, 1, 1]], 0, 1), "2 columns"),
        (LinearConstraint([[1, 0]], 2, 1), "no value can meet"),
        (LinearConstraint([[1, 1]], 0, 9), r"x0\['b'\], which has a log scale"),
        (NonlinearConstraint(bowl, 2, 1), "no value can meet"),
        (NonlinearConstraint(bowl, 0, 1, keep_feasible=True), "keep_feasible"),
        ({"type": "le", "fun": bowl}, "'eq' or 'ineq'"),
        ({"type": "eq"}, "must be callable"),
        (bowl, "constraints must be LinearConstraint"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(bowl, {"a": 1, "b": Variable(1, log=True)}, constraints=constraints, method=Puppet())


def test_scipys_forms_become_values_that_are_at_most_zero():
    constraints = [
        NonlinearConstraint(lambda x: x, [0, 7], [5, 7]),
        NonlinearConstraint(lambda x: 10 * x, -np.inf, 1),
        {"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (4,)},
        {"type": "eq", "fun": lambda x: x[1]},
    ]
    result = minimize(
        lambda x: (0, [-100]), [1, 2], n_constraints=1, constraints=constraints, method=Puppet(), max_evals=1
    )
    assert result.constraints.tolist() == [-100, -1, -4, -5, 9, 19, 3, 2]
    assert result.active == [3, 4, 5, 6, 7]


def test_a_constraint_is_called_once_for_each_evaluation_even_across_a_resume(tmp_path):
    calls = []

    def constraint(x):
        calls.append(x.tolist())
        x[:] = 0
        return [1.0, 2.0]

    options = {"method": Puppet(), "checkpoint": tmp_path / "run", "seed": 0}
    for budget in (3, 6):
        result = minimize(
            bowl, [1, 2], constraints=NonlinearConstraint(constraint, 0, 5), max_evals=budget, **options
        )
    assert calls == result.history.x.tolist() and len(calls) == 6
    with pytest.raises(ValueError, match=r"constraints\[0\].ub\[0\] was 5.0 and is now 4.0"):
        minimize(bowl, [1, 2], constraints=NonlinearConstraint(constraint, 0, 4), **options)


def test_a_constraint_may_fail_at_the_start():
    constraint = {"type": "ineq", "fun": lambda x: 1 / float(x[0] - 1)}
    result = minimize(
        bowl, [1, 2], constraints=constraint, method=Puppet(), max_evals=3, on_error="fail", seed=0
    )
    assert result.history.failed.tolist() == [True, False, False]


def test_with_n_constraints_a_bare_value_must_be_a_failure():
    assert minimize(lambda x: None, [1], n_constraints=1, method=Puppet(), max_evals=2).nfail == 2
    with pytest.raises(TypeError, match=r"must return \(value, constraints\)"):
        minimize(bowl, [1], n_constraints=1, method=Puppet())


@every_constrained_method
@pytest.mark.parametrize("workers", [1, 3])
def test_an_equality_and_an_inequality_from_an_infeasible_start(method, workers):
    constraints = [NonlinearConstraint(lambda x: x @ x, 3, 3), {"type": "ineq", "fun": lambda x: x[0]}]
    with ThreadPoolExecutor(workers) as pool:
        result = minimize(
            np.sum, [-2, -1, -3], constraints=constraints, method=method, executor=pool, max_evals=600, seed=0
        )
    assert result.success and result.maxcv <= 1e-6 and result.active == [0, 1]
    assert result.x == pytest.approx([0, -(1.5**0.5), -(1.5**0.5)], abs=1e-3)


@every_constrained_method
def test_linear_rows_hold_for_every_point_asked(method):
    rows = LinearConstraint([[1, 1, 1], [1, -1, 0]], [3, 0.5], [3, np.inf])
    result = minimize(lambda x: x @ x, [5, 5, 5], constraints=rows, method=method, max_evals=400, seed=0)
    x = result.history.x
    assert np.abs(x.sum(axis=1) - 3).max() < 1e-11 and (x[:, 0] - x[:, 1]).min() > 0.5 - 1e-11
    assert result.x == pytest.approx([1.25, 0.75, 1], abs=1e-4)
    assert result.success and result.active_linear == [0, 1]


@every_constrained_method
def test_constraints_that_cannot_be_met(method):
    result = minimize(
        lambda x: (bowl(x), [1 + x @ x]), [1, 2], n_constraints=1, method=method, max_evals=800, seed=0
    )
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    assert result.maxcv == pytest.approx(1, abs=1e-2)
