"""The smooth pieces that make the objective and the constraints near a design, as few as will do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.formula import Term
from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY, Rows
from vrpopt.methods.model.subproblem.terms import Terms
from vrpopt.problem.definition import Problem
from vrpopt.stages.local.neighbourhood import Neighbourhood
from vrpopt.stages.moves import levels_of

MOST_PIECES = 64  # Of a maximum over a mesh, only so many are modelled: those that are first to take over.
ON_KINK = 1e-3  # A slope that holds for less than this share of a step is of no use.


@dataclass(frozen=True)
class PieceTable:
    """The value is what is minimized. Its first term is one piece, which holds all that is smooth."""

    terms: Terms
    values: Array  # This has a row for each evaluation of the neighbourhood.

    @classmethod
    def of(cls, around: Neighbourhood) -> PieceTable:
        problem = around.problem
        kinds, first = _split(problem, around.told[0])
        # The pieces of a large mesh are worked out twice, so that they need not all be held at once.
        rates = _rates(around, first)
        roles = [*kinds, *[Term.MAX] * (len(first) - len(kinds))]
        kept = [_near_kinks(*each) for each in zip(roles, first, rates, strict=True)]

        def row(told: Told) -> Array:
            parts = _split(problem, told)[1]
            smooth = 0.0
            for kind, part, centre, places in zip(kinds, parts, first, kept, strict=False):
                if kind is Term.ABS:
                    smooth += np.delete(np.sign(centre) * part, places).sum()
                elif kind is not Term.MAX:
                    smooth += kind(part)
            return np.concatenate(
                [[smooth], *(part[places] for part, places in zip(parts, kept, strict=True))]
            )

        kinked = tuple(kind for kind, places in zip(kinds, kept, strict=False) if len(places))
        sizes = (1, *filter(None, map(len, kept)))
        terms = Terms((Term.SUM, *kinked), sizes, problem.constraints.equalities)
        return cls(terms, np.array([row(told) for told in around.told]))


def is_on_kink(around: Neighbourhood) -> bool:
    """Whether the objective's formula has one at the design. The neighbours may all lie to one side of it."""
    kinds, first = _split(around.problem, around.told[0])
    return any(
        np.count_nonzero(_distances(kind, part, rate) < ON_KINK) > (kind is Term.MAX)
        for kind, part, rate in zip(kinds, first, _rates(around, first), strict=False)
        if kind in (Term.ABS, Term.MAX)
    )


def _rates(around: Neighbourhood, first: list[Array]) -> list[Array]:
    """How much each piece changes over a step, on average."""
    rates = [np.zeros(len(part)) for part in first]
    for told, step in zip(around.told[1:], around.steps[1:], strict=True):
        for rate, part, centre in zip(rates, _split(around.problem, told)[1], first, strict=True):
            rate += np.nan_to_num(abs(part - centre)) / (np.linalg.norm(step) + TINY)
    return [rate / max(len(around.told) - 1, 1) for rate in rates]


def _split(problem: Problem, told: Told) -> tuple[tuple[Term, ...], list[Array]]:
    """The value's terms, and the pieces of each term and each constraint."""
    levels = levels_of(problem, told)
    formula = problem.combination.formula if problem.combination and problem.models_outputs else None
    if formula is None or told.outputs is None:
        return (Term.SUM,), list(levels[:, None])
    outputs = np.r_[problem.modelled(told), levels[1 + formula.derived :]]
    return formula.terms, formula.pieces(np.frombuffer(told.key), outputs, len(levels) - 1)


def _near_kinks(term: Term, pieces: Array, rates: Array) -> Rows:
    if term not in (Term.ABS, Term.MAX):
        return np.zeros(0, dtype=np.intp)
    return np.sort(np.argsort(_distances(term, pieces, rates), kind="stable")[:MOST_PIECES])


def _distances(term: Term, pieces: Array, rates: Array) -> Array:
    """To each piece's kink, in steps."""
    top = pieces.argmax()
    return (
        abs(pieces) / (rates + TINY)
        if term is Term.ABS
        else (pieces[top] - pieces) / (rates + rates[top] + TINY)
    )
