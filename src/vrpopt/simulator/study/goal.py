"""What a study wants: an objective, and constraints."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from vrpopt.simulator.errors import EvaluationFailed, excerpt
from vrpopt.simulator.study.expressions import MAX_LENGTH, Expression

# A name in backticks is matched too, so that the signs in it are passed over.
_COMPARISON = re.compile(r"`[^`]*`|(?P<sign>[<>=]=|[<>≤≥]|(?<!!)=)")


@dataclass(frozen=True)
class Constraint:
    """`smaller <= larger`, or `smaller == larger` for an equality."""

    name: str
    smaller: Expression
    larger: Expression
    equality: bool

    def canonical(self) -> str:
        return f"{self.smaller.canonical()} {'==' if self.equality else '<='} {self.larger.canonical()}"

    def excess(self, values: Mapping[str, float]) -> float:
        """Zero or, but for an equality, less where the constraint is met."""
        what = f"constraint {self.name}"
        return _evaluate(self.smaller, values, what) - _evaluate(self.larger, values, what)

    def as_row(self, variables: Collection[str]) -> tuple[dict[str, float], float] | None:
        """Coefficients a and a limit b that state it as a·x <= b, if it is linear in `variables` alone."""
        smaller, larger = self.smaller.affine(), self.larger.affine()
        if smaller is None or larger is None:
            return None
        row = {name: smaller.get(name, 0.0) - larger.get(name, 0.0) for name in smaller | larger if name}
        if not any(row.values()) or any(name not in variables for name in row):
            return None
        return row, larger.get(None, 0.0) - smaller.get(None, 0.0)


def parse_constraints(name: str, source: str, known: Collection[str] | None) -> list[Constraint]:
    """One constraint for each comparison in `source`, so two for "0.1 <= t <= 0.2"."""
    if len(source) > MAX_LENGTH:
        raise ValueError(f"the constraint is longer than the limit of {MAX_LENGTH} characters")
    signs = [match for match in _COMPARISON.finditer(source) if match["sign"]]
    starts, ends = [0, *(sign.end() for sign in signs)], [*(sign.start() for sign in signs), len(source)]
    parts = [source[start:end] for start, end in zip(starts, ends, strict=True)]
    if not signs or not all(map(str.strip, parts)):
        raise ValueError(f"{excerpt(source)!r} is not a comparison by <=, >= or ==, such as 'CL >= 0.8'")
    sides = [Expression(part, known) for part in parts]
    constraints = []
    for left, sign, right in zip(sides, (match[0][0] for match in signs), sides[1:], strict=False):
        smaller, larger = (right, left) if sign in ">≥" else (left, right)
        constraints.append(Constraint(name, smaller, larger, equality=sign == "="))
    return constraints


@dataclass(frozen=True)
class Goal:
    objective: Expression
    maximize: bool
    constraints: tuple[Constraint, ...]  # evaluated after each simulation
    linear: tuple[Constraint, ...]  # known in advance, so the optimizer keeps to them

    @property
    def names(self) -> list[str]:
        """The variables and outputs that each evaluation needs."""
        sides = [side for constraint in self.constraints for side in (constraint.smaller, constraint.larger)]
        return list(dict.fromkeys(name for part in (self.objective, *sides) for name in part.names))

    def __call__(self, values: Mapping[str, float]) -> tuple[float, list[float]]:
        return _evaluate(self.objective, values, "objective"), [c.excess(values) for c in self.constraints]


def _evaluate(expression: Expression, values: Mapping[str, float], what: str) -> float:
    try:
        return expression(values)
    except (ArithmeticError, ValueError) as error:
        arguments = ", ".join(f"{name} = {values[name]!r}" for name in expression.names)
        message = f"{excerpt(expression.source)} with {arguments}: {error}"
        raise EvaluationFailed(f"{what} undefined", message) from None
