"""Arithmetic on outputs and variables, evaluated by simpleeval."""

from __future__ import annotations

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any

import simpleeval

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.names import find_name, suggest

MAX_LENGTH = 10_000
MAX_DEPTH = 200  # each level takes two of the interpreter's 1000 frames

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(math, name)
    for name in (
        *("sqrt", "exp", "log", "log2", "log10", "hypot", "floor", "ceil", "degrees", "radians"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    )
}
_FUNCTIONS.update(abs=abs, min=min, max=max)
_ARGUMENT_COUNTS = {"log": (1, 2), "atan2": (2, 2)} | dict.fromkeys(("min", "max", "hypot"), (2, MAX_LENGTH))
_CONSTANTS = {"pi": math.pi}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,  # in floats, so that no power takes long or turns complex
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_NODES = (ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Constant, ast.Load, *_OPERATORS)
_TYPOGRAPHY = str.maketrans({"^": "**", "−": "-", "×": "*"})
_NAME = re.compile(r"`(?P<quoted>[^`]+)`|(?<![\w.])(?P<plain>[^\W\d][\w\u0300-\u036f]*)(?P<call>\s*\()?")


class Expression:
    """Arithmetic over `known` names, or over any names if that is None. Raises ValueError for all else."""

    def __init__(self, source: str, known: Collection[str] | None) -> None:
        if len(source) > MAX_LENGTH:
            raise ValueError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
        self.source = source.strip()
        self.names: list[str] = []
        # Names are replaced by v0, v1, ..., since Python's grammar would refuse a variable called "lambda".
        plain = _NAME.sub(lambda match: self._alias(match, known), self.source).translate(_TYPOGRAPHY)
        try:
            if "#" in plain:  # Python would drop the rest as a comment
                raise SyntaxError
            with warnings.catch_warnings(action="ignore"):
                self._tree = ast.parse(" ".join(plain.split()), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"cannot read {excerpt(source)!r} as arithmetic. Look for a missing operator or bracket."
            ) from None
        self._check(self._tree, depth=0)

    def __call__(self, values: Mapping[str, float]) -> float:
        names = {f"v{i}": float(values[name]) for i, name in enumerate(self.names)}
        evaluator = simpleeval.SimpleEval(_OPERATORS, _FUNCTIONS, names)
        result = float(evaluator.eval(self.source, previously_parsed=self._tree))
        if not math.isfinite(result):
            raise OverflowError("the result is not finite")
        return result

    def canonical(self) -> str:
        """The same text for all ways of spacing and bracketing one expression."""
        return re.sub(r"\bv(\d+)", lambda alias: self.names[int(alias[1])], ast.unparse(self._tree))

    def affine(self) -> dict[str | None, float] | None:
        """Each name's coefficient, with the constant term under None, if the expression is of that form."""

        def terms(node: ast.expr) -> dict[str | None, float]:
            match node:
                case ast.Constant(value=int(number) | float(number)):
                    return {None: float(number)}
                case ast.Name(id=alias) if alias not in _FUNCTIONS:
                    return {self.names[int(alias[1:])]: 1.0}
                case ast.UnaryOp(op=sign, operand=operand):
                    return {name: _OPERATORS[type(sign)](a) for name, a in terms(operand).items()}
                case ast.BinOp(op=op):
                    apply, left, right = _OPERATORS[type(op)], terms(node.left), terms(node.right)
                    if isinstance(op, ast.Add | ast.Sub) or left.keys() == right.keys() == {None}:
                        return {
                            name: apply(left.get(name, 0.0), right.get(name, 0.0)) for name in left | right
                        }
                    if isinstance(op, ast.Mult | ast.Div) and right.keys() == {None}:
                        return {name: apply(a, right[None]) for name, a in left.items()}
                    if isinstance(op, ast.Mult) and left.keys() == {None}:
                        return {name: left[None] * a for name, a in right.items()}
            raise ValueError

        try:
            return terms(self._tree)
        except (ValueError, ArithmeticError):
            return None

    def _alias(self, match: re.Match[str], known: Collection[str] | None) -> str:
        typed = match["quoted"] or match["plain"]
        if match["call"]:
            if function := find_name(typed, _FUNCTIONS):
                return function + "("
            raise ValueError(f"there is no function {typed!r}. {suggest(typed, _FUNCTIONS)}")
        if typed in _CONSTANTS and typed not in (known or ()):
            return f"({_CONSTANTS[typed]!r})"
        name = typed if known is None else find_name(typed, known)
        if name is None:
            raise ValueError(f"{typed!r} is neither a variable nor an output. {suggest(typed, known or ())}")
        if name not in self.names:
            self.names.append(name)
        return f" v{self.names.index(name)} "

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ValueError(f"the expression is nested deeper than the limit of {MAX_DEPTH} operations")
        if (
            not isinstance(node, _NODES)
            or (isinstance(node, ast.Constant) and type(node.value) not in (int, float))
            or (isinstance(node, ast.Call) and getattr(node.func, "id", None) not in _FUNCTIONS)
        ):
            raise ValueError(
                f"{excerpt(self.source)!r} has more than numbers, names, functions and + - * / % **"
            )
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            fewest, most = _ARGUMENT_COUNTS.get(node.func.id, (1, 1))
            if not fewest <= len(node.args) <= most:
                raise ValueError(f"{node.func.id}() cannot take {len(node.args)} arguments")
        for child in ast.iter_child_nodes(node):
            self._check(child, depth + 1)
