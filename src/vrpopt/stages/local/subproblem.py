"""The method's own subproblem, on the models around a design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vrpopt.core.formula import Formula
from vrpopt.core.protocol import Array
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet
from vrpopt.methods.model.subproblem.merit import Merit
from vrpopt.methods.model.subproblem.pieces import Pieces
from vrpopt.methods.model.subproblem.sqp import Sqp
from vrpopt.methods.model.subproblem.terms import Terms
from vrpopt.stages.local.neighbourhood import LocalModel, Neighbourhood


def best_shift(
    around: Neighbourhood,
    model: LocalModel,
    terms: Terms,
    radius: float,
    further: Callable[[Array, Array], float] | None = None,
) -> tuple[Array, Array]:
    """The shift of the free variables, at most so many steps long, and the pieces that are predicted there.

    `further` is one more inequality, of the shift and the pieces. Its value is then the last piece.
    """
    problem, space = around.problem, around.problem.space
    moves = np.zeros((len(space.free), around.moves.shape[1]))
    moves[around.places] = around.moves * (stretch := radius / around.unit)
    kinds, sizes = tuple(term for term, _ in terms.parts), tuple(np.diff(terms.edges).tolist())
    task = replace(problem.task(), formula=Formula(kinds))
    if further is not None:
        equalities, sizes = (*task.equalities, False), (*sizes, 1)
        formula = Formula(kinds, lambda shift, y: [y, np.array([further(shift, y)])], len(equalities))
        task = replace(task, equalities=equalities, formula=formula)
    feasible = FeasibleSet.of(task, z := space.scaled(around.x), list(space.grids))
    limits = feasible.limits(feasible.reduce(z), feasible.basis.T @ moves)
    pieces, merit = (
        Pieces(task, model.stretched(stretch).parts, 0 * z, moves),
        Merit(np.array(task.equalities, float)),
    )
    s, found, _ = Sqp(pieces, Terms(kinds, sizes, task.equalities), merit, limits).solve()
    return moves @ s, found
