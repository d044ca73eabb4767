"""A Python function and its SciPy constraints, as one thing that the loop can evaluate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from vrpopt.core.events import json_numbers
from vrpopt.core.outcome import Outcome
from vrpopt.core.points import Point
from vrpopt.core.protocol import Array
from vrpopt.driver.draws import DrawWatch
from vrpopt.driver.loop import OnError
from vrpopt.problem.arguments import as_array, as_plain
from vrpopt.problem.constraints import check_sides


@dataclass
class ConstraintFunction:
    """`lower <= fun(x, *args) <= upper`, turned into values that must be zero or at most zero."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Array
    upper: Array
    known: tuple[Point, Array] | None = None  # a point, and what `fun` gave there

    def call(self, x: Point) -> Array:
        if self.known is not None and np.array_equal(x, self.known[0]):
            return self.known[1]
        return as_array("a constraint's value", self.fun(x.copy(), *self.args)).ravel()

    def find_size(self, start: Point, size: int | None, on_error: OnError) -> None:
        """Spread the limits over all outputs. If their number is not known, it takes a call to learn."""
        if size is None and self.lower.size == 1:
            try:
                self.known = start, self.call(start)
                size = self.known[1].size
            except Exception:
                if on_error == "raise":
                    raise
        if size is not None and self.lower.size == 1:
            self.lower, self.upper = self.lower.repeat(size), self.upper.repeat(size)

    def sides(self) -> list[tuple[int, float, float, bool]]:
        """For each value: its output, that output's factor and limit, and whether it is an equality."""
        sides = []
        for i, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
            if -math.inf < lower < upper:
                sides.append((i, -1.0, lower, False))
            if upper < math.inf:
                sides.append((i, 1.0, upper, bool(lower == upper)))
        return sides

    def values(self, x: Point) -> list[float]:
        outputs = self.call(x)
        if outputs.size == 1 and not np.isfinite(outputs[0]):  # one None or NaN fails them all
            outputs = outputs.repeat(self.lower.size)
        if outputs.size != self.lower.size:
            raise ValueError(
                f"a constraint returned {outputs.size} values where {self.lower.size} were expected; if it "
                "fails at the start, give its lb and ub as arrays of the full length"
            )
        return [factor * (outputs[i] - limit) for i, factor, limit, _ in self.sides()]

    def describe(self) -> dict[str, Any]:
        return {"lb": json_numbers(self.lower), "ub": json_numbers(self.upper)}


def split_constraints(given: Any) -> tuple[list[LinearConstraint], list[ConstraintFunction]]:
    """SciPy's forms of constraints: those known in advance, and those to evaluate."""
    linear, functions = [], []
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if isinstance(each, LinearConstraint):
            linear.append(each)
            continue
        if isinstance(each, NonlinearConstraint):
            if np.any(each.keep_feasible):
                raise ValueError("keep_feasible cannot be honoured for a NonlinearConstraint")
            fun, args, sides = each.fun, (), (each.lb, each.ub)
        elif isinstance(each, Mapping):
            kind = str(each.get("type")).lower()
            if kind not in ("eq", "ineq"):
                raise ValueError(f"a constraint's 'type' must be 'eq' or 'ineq', not {each.get('type')!r}")
            fun, args, sides = each.get("fun"), each.get("args", ()), (0, 0 if kind == "eq" else np.inf)
        else:
            raise TypeError(
                f"constraints must be LinearConstraint, NonlinearConstraint or dicts, not {each!r}"
            )
        if not callable(fun):
            raise TypeError(f"a constraint's fun must be callable, not {fun!r}")
        lower, upper = np.broadcast_arrays(
            *(as_array("a constraint's limit", side).ravel() for side in sides)
        )
        check_sides("a NonlinearConstraint", lower, upper)
        functions.append(ConstraintFunction(fun, tuple(args), lower, upper))
    return linear, functions


@dataclass(frozen=True)
class Objective:
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    returns_constraints: bool
    functions: Sequence[ConstraintFunction]
    is_copy: bool = False  # whether it has been sent to a worker

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.fun, self.args, self.returns_constraints, self.functions, True)

    def __call__(self, id: int, x: Point) -> Outcome:
        if not self.is_copy:
            return self._evaluate(x)
        watch = DrawWatch([self.fun, *self.args, *self.functions])
        return dataclasses.replace(self._evaluate(x), drawn=watch.drawn())

    def _evaluate(self, x: Point) -> Outcome:
        # A tensor is converted here, since one that requires a gradient cannot leave its process.
        value = as_plain("the value of fun", self.fun(x.copy() if self.functions else x, *self.args))
        constraints: list[Any] = []
        if self.returns_constraints:
            if isinstance(value, tuple | list) and len(value) == 2:
                value, own = value
                constraints.extend(() if own is None else np.ravel(own))
            elif np.size(value) != 1 or not _has_failed(value):
                raise TypeError(f"with n_constraints, fun must return (value, constraints), not {value!r}")
        if not (self.returns_constraints or self.functions) or _has_failed(value):
            return Outcome(value)
        for function in self.functions:
            constraints.extend(function.values(x))
        return Outcome(value, constraints)


def _has_failed(value: Any) -> bool:
    if np.ma.is_masked(value) and value.count():  # A fit leaves those entries out.
        value = value.compressed()
    return not np.isfinite(as_array("the value of fun", value)).all()
