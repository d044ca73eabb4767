"""What a study wants: its objectives, and constraints."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vrpopt.simulator.errors import EvaluationFailed, excerpt
from vrpopt.simulator.expressions.evaluation import Value, evaluate_number
from vrpopt.simulator.expressions.parsing import MAX_LENGTH, Expression, Scope
from vrpopt.simulator.expressions.tree import AGGREGATES, LOOKUPS, Node, affine, apply, spell

if TYPE_CHECKING:
    from vrpopt.simulator.study.fit import Fit

# Under this note, a worker says where it has stored an evaluation's vectors.
STORED_VECTORS = "vectors"

# A name in backticks is matched too, so that the signs in it are passed over.
_COMPARISON = re.compile(r"`[^`]*`|(?P<sign>[<>=]=|[<>≤≥]|(?<!!)=)")


@dataclass(frozen=True)
class Constraint:
    """`smaller <= larger`, or `smaller == larger` for an equality. Between vectors it holds in every row."""

    name: str
    smaller: Expression
    larger: Expression
    equality: bool

    def canonical(self) -> str:
        return f"{self.smaller.canonical()} {'==' if self.equality else '<='} {self.larger.canonical()}"

    @property
    def tree(self) -> Node:
        """Zero or, but for an equality, less where the constraint is met."""
        difference = apply("-", self.smaller.tree, self.larger.tree)
        return Node("max", (difference,)) if difference.is_vector else difference

    @property
    def limit(self) -> float:
        """The number on one side, or zero if neither is a number."""
        sides = (affine(side.tree) for side in (self.smaller, self.larger))
        return next((terms[None] for terms in sides if terms and set(terms) == {None}), 0.0)

    def excess(self, values: Mapping[str, Value]) -> float:
        with _blame(f"constraint {self.name}", self.canonical(), self.tree, values):
            return evaluate_number(self.tree, values)

    def as_row(self, variables: Collection[str]) -> tuple[dict[str, float], float] | None:
        """Coefficients a and a limit b that state it as a·x <= b, if it is linear in `variables` alone."""
        smaller, larger = affine(self.smaller.tree), affine(self.larger.tree)
        if smaller is None or larger is None:
            return None
        row = {name: smaller.get(name, 0.0) - larger.get(name, 0.0) for name in smaller | larger if name}
        if not any(row.values()) or any(name not in variables for name in row):
            return None
        return row, larger.get(None, 0.0) - smaller.get(None, 0.0)


def parse_constraints(name: str, source: str, scope: Scope) -> list[Constraint]:
    """One constraint for each comparison in `source`, so two for "0.1 <= t <= 0.2"."""
    if len(source) > MAX_LENGTH:
        raise ValueError(f"the constraint is longer than the limit of {MAX_LENGTH} characters")
    signs = [match for match in _COMPARISON.finditer(source) if match["sign"]]
    starts, ends = [0, *(sign.end() for sign in signs)], [*(sign.start() for sign in signs), len(source)]
    parts = [source[start:end] for start, end in zip(starts, ends, strict=True)]
    if not signs or not all(map(str.strip, parts)):
        raise ValueError(f"{excerpt(source)!r} is not a comparison by <=, >= or ==, such as 'CL >= 0.8'")
    sides = [Expression(part, scope) for part in parts]
    constraints = []
    for left, sign, right in zip(sides, (match[0][0] for match in signs), sides[1:], strict=False):
        smaller, larger = (right, left) if sign in ">≥" else (left, right)
        if sign == "=" and (left.tree.is_vector or right.tree.is_vector):
            raise ValueError("an equality needs one number on each side. Limit a vector by <=.")
        constraints.append(Constraint(name, smaller, larger, equality=sign == "="))
    return constraints


@dataclass(frozen=True)
class Objectives:
    """Two or more, in the order of the file."""

    parts: tuple[Expression, ...]

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def canonical(self) -> str:
        return "; ".join(part.canonical() for part in self.parts)


@dataclass(frozen=True)
class Goal:
    objective: Expression | Objectives | Fit
    maximize: bool | tuple[bool, ...]
    constraints: tuple[Constraint, ...]  # evaluated after each simulation
    linear: tuple[Constraint, ...]  # known in advance, so the optimizer keeps to them
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    root: Path | None = None  # the folder of results in which a worker stores the vectors

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """One for each objective, and none for a fit."""
        if isinstance(self.objective, Objectives):
            return self.objective.parts
        return (self.objective,) if isinstance(self.objective, Expression) else ()

    @property
    def fit(self) -> Fit | None:
        return None if isinstance(self.objective, Expression | Objectives) else self.objective

    @property
    def names(self) -> list[str]:
        """The variables and outputs that each evaluation needs."""
        return list(dict.fromkeys(name for part in (self.objective, *self._sides) for name in part.names))

    @property
    def constants(self) -> dict[str, float]:
        """The definitions that are plain numbers."""
        return {name: each.tree.value for name, each in self.definitions.items() if each.tree.op == "number"}

    @property
    def _sides(self) -> list[Expression]:
        return [side for constraint in self.constraints for side in (constraint.smaller, constraint.larger)]

    @cached_property
    def _shown(self) -> dict[str, Node]:
        """The definitions that are one number, and each other number that an expression takes of a vector."""
        named = {each.tree: name for name, each in self.definitions.items() if each.tree.args}
        shown = {name: each.tree for name, each in self.definitions.items() if not each.tree.is_vector}
        parts = [curve.output for curve in self.fit.curves] if self.fit else self.expressions
        wholes = [part.tree for part in self.expressions or parts[:1]]
        for node in (node for part in (*parts, *self._sides) for node in part.tree.walk()):
            if node.op in (*AGGREGATES, *LOOKUPS) and node not in named and node not in wholes:
                shown[spell(node, named)] = node
        return shown

    def __call__(self, values: Mapping[str, Value]) -> tuple[Any, list[float]]:
        """The objective, or a list of several, and the constraints."""
        found = [self.fit.misfit(self.fit.residuals(values))] if self.fit else []
        for each in self.expressions:
            with _blame("objective", each.source, each.tree, values):
                found.append(each(values))
        return found if found[1:] else found[0], [c.excess(values) for c in self.constraints]

    def defined_numbers(self, values: Mapping[str, Value]) -> dict[str, float]:
        """The numbers that lie between the outputs and the objective, where they have a value."""
        numbers = {}
        for name, node in self._shown.items():
            with contextlib.suppress(ArithmeticError, ValueError, KeyError):
                numbers[name] = evaluate_number(node, values)
        return numbers

    def store_vectors(self, vectors: Mapping[str, Any]) -> dict[str, Any]:
        """Says where each has been stored."""
        from vrpopt.simulator.vector_files import VectorFile  # Only vectors need NumPy.

        return {
            name: VectorFile.write(self.root, each).encode() for name, each in vectors.items() if self.root
        }


@contextlib.contextmanager
def _blame(what: str, source: str, tree: Node, values: Mapping[str, Value]) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        numbers = [
            f"{name} = {value!r}" for name in tree.names() if isinstance(value := values[name], int | float)
        ]
        arguments = f" with {', '.join(numbers)}" * bool(numbers)
        raise EvaluationFailed(f"{what} undefined", f"{excerpt(source)}{arguments}: {error}") from None
