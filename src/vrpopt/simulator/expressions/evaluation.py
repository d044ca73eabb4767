"""The exact value of an expression. It raises ArithmeticError or ValueError where there is none."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from vrpopt.simulator.expressions.tree import ON_NUMBERS, Node

if TYPE_CHECKING:
    from vrpopt.simulator.vectors import Vector

Value: TypeAlias = "float | Vector"


def evaluate_number(node: Node, values: Mapping[str, Value]) -> float:
    result = float(evaluate(node, values))
    if not math.isfinite(result):
        raise OverflowError("the result is not finite")
    return result


def evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    """A vector's entries are worked out when they are read, which can raise too."""
    if node.op == "number":
        return node.value
    if node.op == "name":
        return values[node.value] if node.is_vector else float(values[node.value])
    if node.op == "column":
        return node.value.at(values)
    args = [evaluate(arg, values) for arg in node.args]
    if not any(arg.is_vector for arg in node.args):
        return float(ON_NUMBERS[node.op](*args))
    from vrpopt.simulator.expressions import arrays  # A worker starts sooner where it needs no NumPy.

    return arrays.operate(node, args)
