"""How the outputs of an evaluation make the value and the constraints."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.state import saved

_Array: TypeAlias = NDArray[np.float64]

Link: TypeAlias = Callable[[_Array, _Array], Sequence[_Array]]


@saved
class Term(enum.Enum):
    """One way to make a number from a vector of pieces. All are convex, and a method knows their kinks."""

    SUM = enum.auto()
    SQUARES = enum.auto()
    HINGES = enum.auto()  # the squares of the positive pieces
    ABS = enum.auto()
    MAX = enum.auto()

    def __call__(self, pieces: _Array) -> float:
        return float(self.reduce(pieces.ravel()))

    def reduce(self, pieces: _Array) -> _Array:
        """Along the last axis."""
        if self is Term.SUM:
            return pieces.sum(axis=-1)
        if self is Term.MAX:
            return pieces.max(axis=-1)
        if self is Term.ABS:
            return np.abs(pieces).sum(axis=-1)
        return np.square(pieces if self is Term.SQUARES else np.maximum(pieces, 0)).sum(axis=-1)


@saved
@dataclass(frozen=True)
class Formula:
    """The minimized value is the sum of the terms, each applied to its own pieces.

    With several objectives, each term of a link is one of them. Without a link the outputs are.

    Attributes:
        terms: Without a link there is one, and its pieces are the objective's outputs themselves.
        link: A cheap function of the point and the objective's outputs. It returns a flat array of pieces
            for each term, and then one for each derived constraint; their sizes never change. It should be
            smooth. It is also called at predicted outputs, and gives NaN where it is undefined.
        derived: How many of the leading constraints follow from the outputs. Such an inequality is the
            largest of its pieces, and such an equality has one piece. Each other constraint is an output
            of its own, and these come last in the vector of outputs.
        is_fit: Whether it is one sum of squares, of the residuals of a fit.
        residuals: Set where the link only applies this to each of the objective's outputs by itself, and
            appends the residuals of the task's prior. Its derivatives then need no differences in each pair
            of variables. It takes several rows of outputs.
    """

    terms: tuple[Term, ...] = (Term.SUM,)
    link: Link | None = None
    derived: int = 0
    is_fit: bool = False
    residuals: Callable[[_Array], _Array] | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the objective has one output, which is the value."""
        return self.link is None and self.terms == (Term.SUM,)

    def pieces(self, point: _Array, outputs: _Array, n_constraints: int) -> list[_Array]:
        """One array for each term, and then one for each constraint."""
        own = len(outputs) - (n_constraints - self.derived)
        linked = [outputs[:own]] if self.link is None else self.link(point, outputs[:own])
        return [*linked, *outputs[own:, None]]

    def levels(self, point: _Array, outputs: _Array, n_constraints: int) -> list[float]:
        """With several objectives: each of them, and then each constraint."""
        pieces = self.pieces(point, outputs, n_constraints)
        values = [term(each) for term, each in zip(self.terms, pieces, strict=False)]
        return values + [each.max() for each in pieces[len(values) :]]

    def value(self, pieces: Sequence[_Array]) -> float:
        return sum(term(each) for term, each in zip(self.terms, pieces, strict=False))
