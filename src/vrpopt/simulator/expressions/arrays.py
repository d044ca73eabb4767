"""The operations of an expression on vectors of any length."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrpopt.simulator.expressions.tree import AGGREGATES, FUNCTIONS_OF_ONE, OPERATORS, Node
from vrpopt.simulator.vectors import Array, Vector, chunks, interpolate


def _of_many(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *arguments: functools.reduce(function, arguments)


ON_ARRAYS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(np, name) for name in FUNCTIONS_OF_ONE if name not in ("asin", "acos", "atan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "**": operator.pow},
    **{name: _of_many(getattr(np, name)) for name in ("hypot", "maximum", "minimum")},
}


def operate(node: Node, args: list[Any]) -> float | Vector:
    """The value of `node`, given those of its arguments."""
    if node.op in AGGREGATES:
        with np.errstate(all="ignore"):
            return _aggregate(node.op, args[0])
    if node.op == "interp":
        return float(interpolate(*args)[0])
    if node.op == "entry":
        if not -len(args[0]) <= node.value < len(args[0]):
            raise ValueError(f"there is no entry [{node.value}] in {len(args[0])} rows, counted from 0")
        row = node.value % len(args[0])
        return float(args[0][row : row + 1][0])
    if node.op == "slice":
        return _slice(args[0], *node.value)
    kinds = [(arg, child.is_vector) for arg, child in zip(args, node.args, strict=True)]
    lengths = sorted({len(arg) for arg, is_vector in kinds if is_vector})
    if len(lengths) > 1:
        raise ValueError(f"vectors of {lengths[0]} and {lengths[1]} rows cannot be combined row by row")
    function = ON_ARRAYS[node.op]
    return _Deferred(
        lengths[0], lambda start, stop: function(*[a[start:stop] if vector else a for a, vector in kinds])
    )


@dataclass(frozen=True)
class _Deferred:
    """A vector whose entries are worked out for the rows that are asked for."""

    length: int
    entries: Callable[[int, int], Array]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, rows: slice, /) -> Array:
        span = range(self.length)[rows]
        with np.errstate(all="raise", under="ignore"):
            return self.entries(span.start, span.stop)


def _slice(vector: Vector, first: int | None, last: int | None) -> Vector:
    span = range(len(vector))[first:last]
    if not span or any(abs(end or 0) > len(vector) for end in (first, last)):
        ends = ":".join("" if end is None else str(end) for end in (first, last))
        raise ValueError(f"the slice [{ends}] does not fit {len(vector)} rows")
    return _Deferred(len(span), lambda start, stop: vector[span.start + start : span.start + stop])


def _aggregate(op: str, vector: Vector) -> float:
    if op in ("max", "min"):
        extreme = getattr(np, op)
        return float(extreme([extreme(chunk) for chunk in chunks(vector)]))
    total = float(np.sum([np.sum(np.square(chunk) if op == "rms" else chunk) for chunk in chunks(vector)]))
    if op == "sum":
        return total
    return total / len(vector) if op == "mean" else float(np.sqrt(total / len(vector)))
