"""An expression as a tree, and the operations that it can hold."""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "%": operator.mod},
    "negative": operator.neg,
}
FUNCTIONS_OF_ONE = (
    *("abs", "sqrt", "exp", "log", "log2", "log10", "floor", "ceil", "degrees", "radians"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
# The same operations act on vectors, entry by entry.
ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **OPERATORS,
    **{name: getattr(math, name) for name in (*FUNCTIONS_OF_ONE, "atan2", "hypot") if name != "abs"},
    **{"abs": abs, "maximum": max, "minimum": min},
    "**": math.pow,  # It works in floats, so that no power takes long or turns complex.
}
# These make one number of all entries of a vector.
AGGREGATES = ("max", "min", "sum", "mean", "rms")
# These make one number of a few entries.
LOOKUPS = ("entry", "interp")


class Column(NamedTuple):
    """One column of a variable's catalogue."""

    variable: str
    heading: str
    names: tuple[str, ...]
    cells: tuple[Any, ...]

    def __str__(self) -> str:
        return f"{self.variable}.{self.heading}" if self.heading else self.variable

    def at(self, point: Mapping[str, Any]) -> Any:
        if point[self.variable] not in self.names:
            raise ValueError(f"{point[self.variable]!r} is no longer among the choices of {self.variable}")
        return self.cells[self.names.index(point[self.variable])]


class Node(NamedTuple):
    """`value` is that of a "number", the name of a "name", the index of an "entry" or a "slice"'s ends.

    That of a "column" is a `Column`, and its argument is the name of the variable.
    """

    op: str
    args: tuple[Node, ...] = ()
    value: Any = None
    is_vector: bool = False

    def walk(self) -> Iterator[Node]:
        """This node and all below it, from left to right."""
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack += reversed(node.args)

    def names(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.op == "name"))


def number(value: float) -> Node:
    return Node("number", value=value)


def name(key: str, is_vector: bool = False) -> Node:
    return Node("name", value=key, is_vector=is_vector)


def apply(op: str, *args: Node) -> Node:
    """An elementwise operation. One on plain numbers is done at once, unless it is undefined."""
    if all(arg.op == "number" for arg in args):
        with contextlib.suppress(ArithmeticError, ValueError):
            return number(float(ON_NUMBERS[op](*(arg.value for arg in args))))
    return Node(op, args, is_vector=any(arg.is_vector for arg in args))


def spell(node: Node, named: Mapping[Node, str], *, is_operand: bool = False) -> str:
    """As a user would write it. `named` has the parts that go by a name."""
    if node in named or not node.args or node.op == "column":
        return named.get(node) or str(node.value).removesuffix(".0" * (node.op == "number"))
    is_call = node.op not in (*OPERATORS, "**", "entry", "slice")
    args = [spell(arg, named, is_operand=not is_call) for arg in node.args]
    if is_call:
        return f"{node.op.removesuffix('imum')}({', '.join(args)})"
    if node.op in ("entry", "slice"):
        ends = node.value if node.op == "slice" else [node.value]
        return f"{args[0]}[{':'.join('' if end is None else str(end) for end in ends)}]"
    text = f"-{args[0]}" if node.op == "negative" else f" {node.op} ".join(args)
    return f"({text})" if is_operand else text


def vector_length(vector: Node, lengths: Mapping[str, int]) -> int:
    """`lengths` has those of the named vectors."""
    if vector.op == "name":
        return lengths[vector.value]
    length = vector_length(next(arg for arg in vector.args if arg.is_vector), lengths)
    return len(range(length)[slice(*vector.value)]) if vector.op == "slice" else length


def constant_factor(node: Node) -> tuple[float, Node] | None:
    """The number and the rest, if `node` is a number times something."""
    match node.op, node.args:
        case "negative", (rest,):
            return -1.0, rest
        case "*", (Node("number", _, factor), rest) | (rest, Node("number", _, factor)):
            return factor, rest
        case "/", (rest, Node("number", _, divisor)) if divisor:
            return 1 / divisor, rest
    return None


def affine(node: Node) -> dict[str | None, float] | None:
    """Each name's coefficient, with the constant term under None, if `node` is of that form."""
    if node.op == "number":
        return {None: node.value}
    if node.op == "name":
        return {node.value: 1.0}
    if node.op in ("+", "-"):
        left, right = map(affine, node.args)
        if left is None or right is None:
            return None
        return {key: OPERATORS[node.op](left.get(key, 0.0), right.get(key, 0.0)) for key in left | right}
    if (scaled := constant_factor(node)) and (terms := affine(scaled[1])):
        if node.op == "/":  # Dividing rounds once, where multiplying by the reciprocal would round twice.
            return {key: a / node.args[1].value for key, a in terms.items()}
        return {key: scaled[0] * a for key, a in terms.items()}
    return None
