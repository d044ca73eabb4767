"""Which numbers of an evaluation are modelled, and the study's expressions in terms of them.

The simulator's own numbers are modelled wherever they can be, since they are the smoothest. A lookup in a
vector is one number. An aggregate such as `max(...)` keeps the vectors below it, if they are short and always
of one length; a long maximum is the largest of the maxima of its blocks of rows; any other is one number.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from vrpopt.simulator.expressions import tree
from vrpopt.simulator.expressions.evaluation import evaluate, evaluate_number
from vrpopt.simulator.expressions.tree import AGGREGATES, LOOKUPS, Node, vector_length
from vrpopt.simulator.study.goal import Goal
from vrpopt.simulator.vectors import Array, block_extremes

# The length of each vector. None, or no entry, says that it varies or is not known yet.
Rows: TypeAlias = Mapping[str, int | None]

MOST_NUMBERS = 50_000  # The aggregates of a study share these, which take 0.5 MB of the checkpoint each time.
MOST_ROWS_OF_MAXIMUM = 1000  # Each is a constraint of the method's subproblem.
BLOCKS = 256  # Few of so many blocks hold two rows that compete for the maximum.

# No name in an expression holds a backtick, so these keys stand for no output.
RESIDUALS = "`residuals"


class Layout:
    """
    Attributes:
        places: Where each modelled number or vector stands among the outputs that the optimizer is told.
        objectives: Over `places` and the variables; none for a fit, whose residuals come first.
        constraints: The same, each at most or exactly zero where it is met.
    """

    def __init__(self, goal: Goal, variables: Mapping[str, Any], rows: Rows) -> None:
        self.rows = {name: count for name, count in rows.items() if count is not None}
        self._goal, self._variables = goal, variables
        self.places: dict[str, int | slice] = {}
        self.size = 0
        roots = [part.tree for part in goal.expressions] + [each.tree for each in goal.constraints]
        if goal.fit:
            self._place(RESIDUALS, goal.fit.size)
        nodes = (node for root in roots for node in root.walk() if node.op in (*AGGREGATES, *LOOKUPS))
        self._keys = {node: f"`{i}" for i, node in enumerate(dict.fromkeys(nodes))}
        self._allowance = MOST_NUMBERS // max(sum(node.op in AGGREGATES for node in self._keys), 1)
        self._blocks: dict[str, Node] = {}
        rewritten, count = [self._rewrite(root) for root in roots], len(goal.expressions)
        self.objectives, self.constraints = rewritten[:count], rewritten[count:]

    @property
    def lengths(self) -> dict[str, int]:
        return {key: at.stop - at.start for key, at in self.places.items() if isinstance(at, slice)}

    def measure(self, values: Mapping[str, Any]) -> Array:
        """The modelled numbers of an evaluation that has these variables and outputs."""
        parts: dict[str, Any] = {
            key: evaluate_number(node, values) for node, key in self._keys.items() if key in self.places
        }
        for key, node in self._blocks.items():
            extreme = np.maximum if node.op == "max" else np.minimum
            parts[key] = block_extremes(evaluate(node.args[0], values), extreme, BLOCKS)
        if self._goal.fit:
            parts[RESIDUALS] = self._goal.fit.residuals(values)
        for key in self.places.keys() - parts.keys():
            parts[key] = values[key][:] if key in self.rows else values[key]
        return np.concatenate([parts[key] for key in self.places], axis=None, dtype=float)

    def unflatten(self, outputs: Array) -> dict[str, Any]:
        return {key: outputs[place] for key, place in self.places.items()}

    def _rewrite(self, node: Node, *, is_inner: bool = False) -> Node:
        if node.op == "name" and node.value not in self._variables:
            return self._place(node.value, self.rows[node.value] if node.is_vector else None)
        if node.op in LOOKUPS or (node.op in AGGREGATES and not is_inner):
            key = self._keys[node]
            return self._place(key, None) if node.op in LOOKUPS else self._aggregate(node, key)
        return node._replace(args=tuple([self._rewrite(arg, is_inner=is_inner) for arg in node.args]))

    def _aggregate(self, node: Node, key: str) -> Node:
        vectors = set(_vectors_below(node))
        if not vectors <= self.rows.keys():
            return self._place(key, None)
        length, is_extreme = vector_length(node.args[0], self.rows), node.op in ("max", "min")
        is_short = not is_extreme or length <= MOST_ROWS_OF_MAXIMUM
        if is_short and sum(self.rows[name] for name in vectors) <= self._allowance:
            return node._replace(args=(self._rewrite(node.args[0], is_inner=True),))
        if not is_extreme:
            return self._place(key, None)
        self._blocks[f"{key} blocks"] = node
        return node._replace(
            args=(self._place(f"{key} blocks", math.ceil(length / math.ceil(length / BLOCKS))),)
        )

    def _place(self, key: str, length: int | None) -> Node:
        if key not in self.places:
            self.places[key] = self.size if length is None else slice(self.size, self.size + length)
            self.size += length or 1
        return tree.name(key, is_vector=length is not None)


def _vectors_below(node: Node) -> Iterator[str]:
    if node.op == "name" and node.is_vector:
        yield node.value
    for arg in node.args if node.op not in LOOKUPS else ():
        yield from _vectors_below(arg)
