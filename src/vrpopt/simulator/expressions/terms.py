"""An expression as convex terms of smooth pieces, so that a method can treat its kinks exactly."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from vrpopt.core.formula import Link, Term
from vrpopt.simulator.expressions.arrays import ON_ARRAYS
from vrpopt.simulator.expressions.tree import Node, apply, constant_factor, number, vector_length
from vrpopt.simulator.vectors import Array

Pieces: TypeAlias = list[Node]  # Each is a number or a vector.
_Compiled: TypeAlias = Callable[[Array, Array], Any]

_MOST_COMBINATIONS = 64  # A sum of k kinks is the largest of 2^k pieces.
_AGGREGATES: dict[str, Callable[[Array], Any]] = {
    "max": np.maximum.reduce,
    "min": np.minimum.reduce,
    "sum": np.add.reduce,
    "mean": lambda vector: vector.sum() / len(vector),
    "rms": lambda vector: np.sqrt(vector @ vector / len(vector)),
}


def split_terms(node: Node, weight: float, rows: Mapping[str, int]) -> list[tuple[Term, Pieces]]:
    """Terms that add up to `weight` times `node`. `rows` has the length of each named vector."""
    merged: dict[Term, Pieces] = {}
    maxima = []
    for term, pieces in _terms(node, weight, rows):
        if term is Term.MAX:
            maxima.append((term, pieces))
        else:
            merged.setdefault(term, []).extend(pieces)
    return [*merged.items(), *maxima]


def _terms(node: Node, weight: float, rows: Mapping[str, int]) -> list[tuple[Term, Pieces]]:
    """A vector stands for the sum of its entries."""
    op, args = node.op, node.args
    if op in ("+", "-") and args[0].is_vector == args[1].is_vector:
        return _terms(args[0], weight, rows) + _terms(args[1], weight if op == "+" else -weight, rows)
    if scaled := constant_factor(node):
        return _terms(scaled[1], weight * scaled[0], rows)
    if op in ("sum", "mean"):
        return _terms(args[0], weight / (vector_length(args[0], rows) if op == "mean" else 1), rows)
    if weight > 0 and ((op == "**" and args[1] == number(2.0)) or (op == "*" and args[0] == args[1])):
        return _square(args[0], weight, rows)
    if weight > 0 and op == "abs" and len(largest_of(args[0])) == 1:
        return [(Term.ABS, [_times(weight, args[0])])]
    if not node.is_vector and (pieces := largest_of(node, weight)) != [_times(weight, node)]:
        return [(Term.MAX, pieces)]
    if op == ("maximum" if weight > 0 else "minimum") and len(args) == 2:
        # Row by row, the larger of two is their mean plus half their distance.
        return [
            (Term.SUM, [_times(weight / 2, apply("+", *args))]),
            (Term.ABS, [_times(weight / 2, apply("-", *args))]),
        ]
    return [(Term.SUM, [_times(weight, node)])]


def _square(base: Node, weight: float, rows: Mapping[str, int]) -> list[tuple[Term, Pieces]]:
    op, args = base.op, base.args
    if scaled := constant_factor(base):
        return _square(scaled[1], weight * scaled[0] ** 2, rows)
    if op == "abs":
        return _square(args[0], weight, rows)
    if op == "rms":
        return _square(args[0], weight / vector_length(args[0], rows), rows)
    if op == "hypot" and all(arg.is_vector == base.is_vector for arg in args):
        return [term for arg in args for term in _square(arg, weight, rows)]
    if op in ("maximum", "minimum") and len(args) == 2 and number(0.0) in args:
        other = args[args[0] == number(0.0)]
        return [(Term.HINGES, [_times(math.sqrt(weight) * (1 if op == "maximum" else -1), other)])]
    return [(Term.SQUARES, [_times(math.sqrt(weight), base)])]


def largest_of(node: Node, weight: float = 1.0, *, by_row: bool = False) -> Pieces:
    """Pieces whose largest entry is `weight` times `node`; with `by_row`, that holds in each row."""
    op, args = node.op, node.args
    by_row = by_row or node.is_vector
    if op == ("max" if weight > 0 else "min") and not by_row:
        return largest_of(args[0], weight)
    if op == ("maximum" if weight > 0 else "minimum"):
        return [piece for arg in args for piece in largest_of(arg, weight, by_row=by_row)]
    if op == "abs" and weight > 0:
        return [piece for side in (weight, -weight) for piece in largest_of(args[0], side, by_row=by_row)]
    if scaled := constant_factor(node):
        pieces = largest_of(scaled[1], weight * scaled[0], by_row=by_row)
        if pieces != [_times(weight * scaled[0], scaled[1])]:
            return pieces
    if op in ("+", "-"):
        other_weight = weight if op == "+" else -weight
        left, right = (
            largest_of(args[0], weight, by_row=by_row),
            largest_of(args[1], other_weight, by_row=by_row),
        )
        # The maxima of two vectors lie in different rows, so only one of them can be opened.
        if not by_row and all(any(piece.is_vector for piece in side) for side in (left, right)):
            right = [_times(other_weight, args[1])]
        is_whole = left == [_times(weight, args[0])] and right == [_times(other_weight, args[1])]
        if not is_whole and len(left) * len(right) <= max(_MOST_COMBINATIONS, len(left), len(right)):
            return [apply("+", a, b) for a in left for b in right]
    return [_times(weight, node)]


def _times(factor: float, node: Node) -> Node:
    return node if factor == 1 else apply("*", number(factor), node)


def compile_link(
    groups: Sequence[Pieces], variables: Sequence[str], places: Mapping[str, int | slice]
) -> Link:
    """A fast function that gives a flat array for each group, with NaN where a piece is undefined.

    `places` says where each name that is no variable stands among the outputs.
    """
    indices = {name: i for i, name in enumerate(variables)}

    def build(node: Node) -> _Compiled:
        if node.op == "number":
            value = np.float64(node.value)
            return lambda x, y: value
        if node.op == "name":
            if node.value in indices:
                index = indices[node.value]
                return lambda x, y: x[index]
            place = places[node.value]
            return lambda x, y: y[place]
        if node.op == "column":
            cells, choice = np.array(node.value.cells), indices[node.value.variable]
            return lambda x, y: cells[round(x[choice])]
        args = [build(arg) for arg in node.args]
        first, last = args[0], args[-1]
        if node.op == "slice":
            span = slice(*node.value)
            return lambda x, y: first(x, y)[span]
        function: Callable[..., Any] = _AGGREGATES.get(node.op) or ON_ARRAYS[node.op]
        if len(args) == 1:
            return lambda x, y: function(first(x, y))
        if len(args) == 2:
            return lambda x, y: function(first(x, y), last(x, y))
        return lambda x, y: function(*[arg(x, y) for arg in args])

    def join(pieces: Pieces) -> _Compiled:
        parts = [build(piece) for piece in pieces]
        if not any(piece.is_vector for piece in pieces):
            return lambda x, y: np.array([part(x, y) for part in parts])
        return lambda x, y: np.concatenate([part(x, y) for part in parts], axis=None)

    joined = [join(pieces) for pieces in groups]

    def link(x: Array, y: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            arrays = [group(x, y) for group in joined]
            # Adding zero times itself makes NaN of an infinity, and changes nothing else.
            return [array + 0 * array for array in arrays]

    return link
