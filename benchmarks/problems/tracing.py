"""Turns slow scalar NumPy code into flat Python by recording the arithmetic that it does.

S2MPJ spends milliseconds per evaluation on sparse indexing and `eval`. The arithmetic alone takes
microseconds. A recording holds for the branches that were taken, so each new path is recorded once.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

MAX_PATHS = 32  # beyond this many, trying each recording costs more than it saves
FUNCTIONS = {
    **{name: getattr(math, name) for name in ("exp", "log", "log10", "sqrt", "pow", "inf", "nan")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
}


def _arithmetic(template: str) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented
        return self.record(template, *others)

    return method


def _comparison(sign: str, compare: Callable[[float, float], bool]) -> Callable[..., bool]:
    def method(self: "Symbol", other: Any) -> bool:
        outcome = bool(compare(self.value, _value(other)))
        self.lines.append(f"if ({self.name} {sign} {_text(other)}) is not {outcome}: return None")
        return outcome

    return method


class Symbol:
    """A number that writes down what is done with it."""

    def __init__(self, name: str, value: float, lines: list[str]) -> None:
        self.name, self.value, self.lines = name, value, lines

    def record(self, template: str, *others: Any) -> "Symbol":
        operands = (self, *others)
        value = eval(template.format(*(f"({_value(operand)!r})" for operand in operands)), FUNCTIONS)
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {template.format(*map(_text, operands))}")
        return Symbol(name, value, self.lines)

    # Dense products with sparse rows are mostly zeros, which need not be written down.
    def __add__(self, other: Any) -> Any:
        return self if _is(other, 0) else _arithmetic("{0} + {1}")(self, other)

    def __mul__(self, other: Any) -> Any:
        return 0.0 if _is(other, 0) else self if _is(other, 1) else _arithmetic("{0} * {1}")(self, other)

    def __getattr__(self, name: str) -> Callable[..., "Symbol"]:
        """NumPy applies `np.exp` to an object by calling its method `exp`, and so on."""
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda *others: self.record(name + ("({0}, {1})" if others else "({0})"), *others)

    __radd__, __rmul__ = __add__, __mul__
    __sub__, __rsub__ = _arithmetic("{0} - {1}"), _arithmetic("{1} - {0}")
    __truediv__, __rtruediv__ = _arithmetic("{0} / {1}"), _arithmetic("{1} / {0}")
    __pow__, __rpow__ = _arithmetic("pow({0}, {1})"), _arithmetic("pow({1}, {0})")
    __neg__, __pos__, __abs__ = _arithmetic("-{0}"), _arithmetic("{0}"), _arithmetic("abs({0})")
    __lt__, __le__ = _comparison("<", operator.lt), _comparison("<=", operator.le)
    __gt__, __ge__ = _comparison(">", operator.gt), _comparison(">=", operator.ge)
    __eq__, __ne__ = _comparison("==", operator.eq), _comparison("!=", operator.ne)


def _is(operand: Any, number: float) -> bool:
    return isinstance(operand, int | float) and operand == number


def _value(operand: Any) -> float:
    return operand.value if isinstance(operand, Symbol) else float(operand)


def _text(operand: Any) -> str:
    return operand.name if isinstance(operand, Symbol) else f"({float(operand)!r})"


def trace(function: Callable[[np.ndarray], Sequence[Any]], x: np.ndarray) -> Callable[..., list | None]:
    """Flat code for `function`, which returns None where it would branch differently than at `x`."""
    lines: list[str] = []
    inputs = [Symbol(f"x{i}", float(value), lines) for i, value in enumerate(x)]
    outputs = function(np.array(inputs, dtype=object))
    lines.append(f"return [{', '.join(map(_text, outputs))}]")
    namespace = dict(FUNCTIONS)
    exec("\n    ".join([f"def flat({', '.join(symbol.name for symbol in inputs)}):", *lines]), namespace)
    return namespace["flat"]


class Flattened:
    """`original`, but fast. `traceable` is the same function in a form that accepts symbols.

    Each recording is checked against `original`, which also answers wherever recording fails or
    Python's arithmetic raises (NumPy's gives inf or NaN there).
    """

    def __init__(self, original: Callable[[np.ndarray], Sequence[float]], traceable: Callable) -> None:
        self.original, self.traceable = original, traceable
        self.paths: list[Callable[..., list | None]] = []
        self.attempts = 0

    def __call__(self, x: np.ndarray) -> Sequence[float]:
        arguments = x.tolist()
        try:
            for path in self.paths:
                if (values := path(*arguments)) is not None:
                    return values
        except (ArithmeticError, ValueError):
            return self.original(x)
        expected = self.original(x)
        if self.attempts == MAX_PATHS:
            return expected
        self.attempts += 1
        try:
            path = trace(self.traceable, x)
        except (ArithmeticError, ValueError, TypeError):
            return expected
        values = path(*arguments)
        if not np.allclose(values, expected, rtol=1e-10, atol=1e-10):
            return expected
        self.paths.append(path)
        return values
