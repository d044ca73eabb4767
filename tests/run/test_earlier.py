"""A run that begins with another's evaluations."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from tests.support import all_distinct
from vrpopt import VRPOptimizer, minimize


def residuals(x):
    return None if x[0] > 5 else x[0] + x[1] * np.arange(4) - [0, 1, 2, 9]


def test_a_checkpoint_goes_into_wider_bounds_once_however_often_the_script_runs(tmp_path):
    old = minimize(rosen, [-1, 1], bounds=[(-2, 0.5), (-2, 2)], seed=0, checkpoint=tmp_path / "old")
    calls, options = (
        [],
        {"bounds": [(-2, 2)] * 2, "earlier": tmp_path / "old", "checkpoint": tmp_path / "new"},
    )
    for _ in range(2):
        new = minimize(lambda x: calls.append(x) or rosen(x), [-1, 1], seed=0, **options)
    assert new.x == pytest.approx([1, 1], abs=1e-3) and new.nfev == old.nfev + len(calls)
    assert all_distinct(new.history.x) and (new.history.x[: old.nfev] == old.history.x).all()


def test_outputs_are_combined_anew_and_failures_stay():
    old = VRPOptimizer({"a": 1, "b": 2}, combine="squares")
    old.tell([{"a": 1, "b": 2}, {"a": 6, "b": 0}], [residuals([1, 2]), [np.nan] * 4], notes=[{"n": 1}, None])
    history = VRPOptimizer({"b": 0, "a": 0}, combine="abs", earlier=old.result).history
    assert history.x.tolist() == [[2, 1], [0, 6]] and history.failed.tolist() == [False, True]
    assert (history[0].fun, history[0].notes) == (8, {"n": 1})


@pytest.mark.parametrize("ctol", [None, 1e-6])
def test_constraint_functions_are_evaluated_anew_but_only_once(tmp_path, ctol):
    calls = []

    def solve(limit, earlier=None):
        ring = NonlinearConstraint(lambda x: calls.append(x) or x @ x, [-np.inf], [limit])
        path = tmp_path / str(limit)
        return minimize(
            sum, [0.1, 0.2], constraints=ring, ctol=ctol, seed=0, earlier=earlier, checkpoint=path
        )

    old, new = solve(2), solve(0.5, tmp_path / "2")
    assert (
        new.x == pytest.approx([-0.5, -0.5], abs=1e-3) and (new.history.x[: old.nfev] == old.history.x).all()
    )
    assert new.history.constraints[:, 0] == pytest.approx(np.square(new.history.x).sum(axis=1) - 0.5)
    calls.clear()
    assert solve(0.5, tmp_path / "2").nfev == new.nfev and len(calls) <= 1


def test_a_new_constraint_joins_those_that_fun_returns_and_may_fail_beyond_the_bounds():
    old = VRPOptimizer([1], n_constraints=1)
    old.tell([[-1], [4], [2]], [1, 16, np.nan], [[-3], [2], [0]])
    root = {"type": "ineq", "fun": lambda x: math.sqrt(x[0]) - 1}
    options = {"n_constraints": 1, "constraints": root, "earlier": old, "max_evals": 3}
    history = minimize(lambda x: (x @ x, x - 2), [1], bounds=[(0, 5)], **options).history
    assert history.failed.tolist() == [True, False, True] and history[1].constraints.tolist() == [2, -1]
    with pytest.raises(ValueError, match=r"math domain|nonnegative"):
        minimize(lambda x: (x @ x, x - 2), [1], **options)


def test_other_constraints_that_fun_returns_need_their_values():
    old = minimize(lambda x: (sum(x), [x @ x - 2]), [0.1, 0.2], n_constraints=1, max_evals=5)
    with pytest.raises(ValueError, match="1 constraint values for each point, and this run 2"):
        VRPOptimizer([0, 0], n_constraints=2, earlier=old)
    both = [replace(each, constraints=each.x) for each in old.history]
    assert (VRPOptimizer([0, 0], n_constraints=2, earlier=both).history.constraints == old.history.x).all()
    assert len(VRPOptimizer([0, 0], earlier=old).history) == old.nfev


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"combine": "squares"}, "has only values"),
        ({"x0": [0, 0, 0]}, r"a point of earlier must have shape \(3,\)"),
        ({"earlier": np.ones((3, 2))}, "it holds a ndarray"),
    ],
)
def test_what_does_not_fit_is_named_and_leaves_the_checkpoint_free(tmp_path, options, message):
    options = {"x0": [0, 0], "earlier": minimize(rosen, [0, 0], max_evals=3)} | options
    with pytest.raises((TypeError, ValueError), match=message):
        VRPOptimizer(**options, checkpoint=tmp_path / "run")
    assert not VRPOptimizer(**options | {"earlier": None}, checkpoint=tmp_path / "run").history
