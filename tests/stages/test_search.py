"""The guard against repeats, shown on a method that proposes one point for ever."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from tests.support import Puppet, advance, all_distinct, bowl, every_constrained_method, finish, strings
from vrpopt import Status, Variable, VRPOptimizer, minimize


def test_a_repeat_is_answered_from_the_history():
    optimizer = VRPOptimizer([1, 2], 1, method=Puppet(), seed=0)
    optimizer.tell([1, 2], 7.0)
    assert optimizer.ask().tolist() != [1, 2]
    method = strings(optimizer)
    id, z, value, _ = method.observed[1]
    assert (id, z.tolist(), value) == (0, [1, 2], 7)
    assert not method.open_tickets and optimizer.result.nfev == 1


def test_a_point_that_was_evaluated_in_rounded_form_is_not_asked_again():
    optimizer = VRPOptimizer([1 / 3], 1, method=Puppet(), seed=0)
    optimizer.tell(optimizer.ask().round(4), 7.0)
    assert optimizer.ask().tolist() != [1 / 3]
    assert {z[0] for _, z, _, _ in strings(optimizer).observed} == {0.3333}


def test_a_method_that_insists_on_a_pending_point_hears_of_a_stand_in():
    optimizer = VRPOptimizer([1, 2], 1, method=Puppet(), seed=0)
    first, second = optimizer.ask(2)
    assert 0 < np.abs(second - first).max() < 0.01
    optimizer.tell([second, first], [1, 2])
    assert not strings(optimizer).open_tickets
    assert strings(optimizer).observed[0][0] is not None


@pytest.mark.parametrize(
    "x0",
    [
        [Variable(0, 0, 1), Variable(1, 0, 1)],
        [Variable(1e20, step=1)],
        [Variable(0, integer=True)],
        [Variable(1, 1, integer=True), Variable(1, 1, 10, log=True)],
    ],
)
def test_stand_ins_are_new_and_allowed(x0):
    optimizer = advance(VRPOptimizer(x0, method=Puppet(), seed=0), bowl, 25)
    assert all_distinct(optimizer.history.x)
    assert all(optimizer._space.allows(x) for x in optimizer.history.x)


@pytest.mark.parametrize("integer", [(False, False, False), (True, False, False), (True, True, True)])
def test_stand_ins_keep_to_the_linear_rows(integer):
    x0 = [Variable(start, 0, integer=whole) for start, whole in zip([20, 20, 0], integer, strict=True)]
    rows = LinearConstraint([[1, 1, 1], [1, -1, 0]], [40, -np.inf], [40, 0])
    x = VRPOptimizer(x0, method=Puppet(), linear_constraints=rows, seed=0).ask(10)
    assert all_distinct(x) and (x >= 0).all()
    np.testing.assert_allclose(x.sum(axis=1), 40, rtol=1e-14)
    assert (x[:, 0] - x[:, 1] < 1e-13).all()


def test_a_small_grid_is_used_up_within_its_linear_rows():
    x0 = [Variable(0, 0, 3, integer=True), Variable(1, values=[0.5, 1, 2], log=True), Variable(7, 7, 7)]
    rows = LinearConstraint([[1, 0, 1]], ub=9)
    optimizer = VRPOptimizer(x0, method=Puppet(), linear_constraints=rows, seed=0)
    optimizer.tell([[2, 2, 7], [3, 2, 7]], [900, 900])
    result = finish(optimizer, bowl)
    assert (
        sorted(map(tuple, result.history.x[2:])) == list(itertools.product([0, 1, 2], [0.5, 1, 2], [7]))[:-1]
    )
    assert (result.status, result.success, result.x.tolist()) == (Status.EXHAUSTED, True, [0, 0.5, 7])
    with pytest.raises(RuntimeError, match="the grid is used up"):
        optimizer.ask()


def test_a_grid_with_points_outstanding_is_no_success():
    optimizer = VRPOptimizer([Variable(0, 0, 2, integer=True)], method=Puppet())
    xs = optimizer.ask(5)
    optimizer.tell(xs[:2], [1, 2])
    assert (len(xs), optimizer.done, optimizer.result.success) == (3, True, False)
    optimizer.abandon(xs[2])
    assert not optimizer.result.success
    optimizer.tell(xs[2], 3)
    assert optimizer.result.success


def test_a_grid_outside_the_linear_rows_is_refused():
    with pytest.raises(ValueError, match="no combination"):
        VRPOptimizer([Variable(0, 0, 2, integer=True)], linear_constraints=LinearConstraint([[2]], 1, 1))


@every_constrained_method
def test_stepped_and_continuous_variables_converge_together(method):
    def fun(x):
        return (x["turns"] - 11.3) ** 2 + np.log(x["R"] / 500) ** 2 + (x["gap"] - 0.1 * x["turns"]) ** 2

    resistors = [100, 150, 220, 330, 470, 680, 1000]
    x0 = {"turns": Variable(3, 1, 50, integer=True), "R": Variable(100, values=resistors, log=True), "gap": 2}
    result = minimize(fun, x0, method=method, max_evals=600, seed=0)
    assert result.success and all_distinct(result.history.x)
    assert result.x == pytest.approx({"turns": 11, "R": 470, "gap": 1.1}, abs=1e-4)
    assert all(type(each.x["turns"]) is int and each.x["R"] in resistors for each in result.history)


@every_constrained_method
def test_a_method_can_be_asked_until_its_grid_is_used_up(method):
    optimizer = VRPOptimizer([Variable(2, -2, 2, integer=True)] * 2, method=method, seed=0)
    for _ in range(7):
        xs = optimizer.ask(4)
        optimizer.tell(xs, [bowl(x) for x in xs])
    assert len(optimizer.history) == 25 and all_distinct(optimizer.history.x)
    assert optimizer.result.status is Status.EXHAUSTED
