"""The Lagrange multipliers at a design, from the gradients of its models, and the range that each may lie in.

At an optimum the gradients of the objective and of the active limits balance. The multipliers are the
weights that balance them best. Their ranges cover all weights that do so within the gradients' errors, and so
are wide both where a gradient is poorly known and where two limits do the same job.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, nnls

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import Rows
from vrpopt.stages.local.neighbourhood import LocalModel, Neighbourhood
from vrpopt.stages.local.pieces import PieceTable
from vrpopt.stages.local.subproblem import best_shift

# In steps. A limit within the first distance may hold the design, and one within the second is suspected if
# the nearer ones leave an imbalance.
NEAR, FAR = 1e-2, 0.5
SIGMAS = 3.0  # A range covers so many standard errors of the gradients.
# What is left of the balance shows that the design is not quite the optimum. On the way there the gradients
# can change by this many times as much.
IMBALANCE_GAIN = 3.0
LEAST_ERROR = 1e-6  # No gradient counts as known to a smaller share, which keeps the programs well posed.
REWEIGHTINGS = 3  # The errors depend on the multipliers, and settle within so many passes.
TIE = 1e4  # The shares of a kink's sides must add up to one, so their row outweighs the others by this.


@dataclass(frozen=True)
class _Sides:
    """Each row is one side of a limit, or of a kink in the objective. Its multiplier is not negative."""

    normals: Array
    gaps: Array  # The side is this far from binding, in its own units.
    owners: Rows  # This is the limit's place in the list of all, or for a kink -1 less its number.
    signs: Array  # The multiplier counts toward its owner's with this sign.
    pieces: Rows  # The normal is the gradient of this piece, and exact for -1.

    def only(self, kept: Array) -> _Sides:
        return _Sides(*(part[kept] for part in vars(self).values()))


def multipliers(around: Neighbourhood, table: PieceTable, model: LocalModel) -> tuple[Array, Array, Array]:
    """The multipliers, their errors, and the lengths of their limits' gradients over a step.

    The limits are the evaluated constraints, the linear rows, and the bounds of each variable. A multiplier
    is NaN where its limit binds, and no move that has been tried changes it.
    """
    problem = around.problem
    linear = problem.constraints.linear
    count = (
        len(problem.constraints.equalities) + (0 if linear is None else len(linear.matrix)) + problem.space.n
    )
    # From here on, gradients are by the problem's steps.
    gradients, errors = model.gradients / around.unit, [each / around.unit for each in model.gradient_errors]
    sides, tied = _sides(around, table, gradients)
    lengths, reach = np.linalg.norm(sides.normals, axis=1), np.zeros(count)
    np.maximum.at(reach, sides.owners[sides.owners >= 0], lengths[sides.owners >= 0])
    near = sides.gaps <= NEAR * lengths
    balance = _Balance(gradients[0], errors, sides.only(near))
    values, widths = np.zeros((2, count))
    # A search ends a little short of the optimum, where the models' gradients balance better.
    shift = best_shift(around, model, table.terms, NEAR)[0][around.places] @ around.moves / around.unit
    there = model.gradients_at(shift / around.unit) / around.unit
    binds = (sides.owners < 0) | (sides.gaps - sides.normals @ shift <= NEAR**2 * lengths)
    closer = _Balance(there[0], errors, _sides(around, table, there)[0].only(near & binds))
    for owner in np.unique(sides.owners[near & (sides.owners >= 0)]).tolist():
        value, width = balance.multiplier(owner), balance.width(owner)
        correction = np.clip(closer.multiplier(owner) - value, -width, width) * (
            closer.imbalance < balance.imbalance
        )
        values[owner], widths[owner] = value + correction, width + abs(correction)
    # Noise or a loose tolerance can end a search well short of a limit that holds it.
    wide = _Balance(gradients[0], errors, sides.only(sides.gaps <= FAR * lengths))
    for owner in np.setdiff1d(sides.owners[sides.owners >= 0], sides.owners[near]).tolist():
        if IMBALANCE_GAIN * wide.imbalance < balance.imbalance:
            values[owner], widths[owner] = wide.multiplier(owner), abs(wide.multiplier(owner))
    values[tied] = values[sides.owners[near & (lengths == 0) & (sides.owners >= 0)]] = np.nan
    return values, widths, reach


def _sides(around: Neighbourhood, table: PieceTable, gradients: Array) -> tuple[_Sides, list[int]]:
    """Also returns the limits that bind, and that no move within the linear equalities changes."""
    problem, terms, pieces = around.problem, table.terms, table.values[0]
    space, equalities = problem.space, problem.constraints.equalities
    rows: list[tuple[Array, float, int, float, int]] = []
    for group, (start, stop) in enumerate(zip(terms.starts[:-1], terms.starts[1:], strict=True)):
        members, signs = terms.row_pieces[start:stop], terms.row_signs[start:stop]
        owner, heights = int(terms.row_owners[start]) - 1, signs * pieces[members]
        if owner < 0:
            owner, gaps = -1 - group, heights.max() - heights
        else:
            gaps = 0 * heights if equalities[owner] else np.maximum(-heights, 0)
        for piece, sign, gap in zip(members, signs, gaps, strict=True):
            if sign:
                rows.append((sign * gradients[piece], gap, owner, sign, piece))

    matrix, lower, upper = np.eye(space.n), space.lower, space.upper
    if (linear := problem.constraints.linear) is not None:
        matrix, lower, upper = (
            np.vstack([linear.matrix, matrix]),
            np.r_[linear.lower, lower],
            np.r_[linear.upper, upper],
        )
    whole = matrix[:, around.variables] * space.slopes(around.x)[around.places]
    tied = []
    for i, (normal, value) in enumerate(
        zip(whole @ around.moves / around.unit, matrix @ around.x, strict=True)
    ):
        length = np.linalg.norm(whole[i])
        for sign, gap in ((1, upper[i] - value), (-1, value - lower[i])):
            if np.linalg.norm(normal) > LEAST_ERROR * length:
                rows.append((sign * normal, max(gap, 0), len(equalities) + i, 1, -1))
            elif gap < NEAR * length:
                tied.append(len(equalities) + i)
    rows.append((0 * gradients[0], np.inf, 0, 0, -1))  # This keeps the arrays in shape if there is no side.
    return _Sides(*map(np.array, zip(*rows, strict=True))), tied


class _Balance:
    def __init__(self, gradient: Array, errors: list[Array], sides: _Sides) -> None:
        self._sides = sides
        lengths = np.linalg.norm(sides.normals, axis=1)
        is_kink = sides.owners < 0
        size = np.linalg.norm(gradient) + lengths[is_kink].max(initial=0) + np.linalg.norm(errors[0]) or 1.0
        # Each unknown is a share: of its kink, or of the objective's gradient.
        self._units = np.where(is_kink, 1, size / np.where(lengths > 0, lengths, 1))
        self._ties = (sides.owners == np.unique(sides.owners[is_kink])[:, None]).astype(float)
        normals, self._gaps = (sides.normals * self._units[:, None]).T / size, sides.gaps * self._units / size
        gradient, identity = gradient / size, np.eye(len(gradient))
        whitener, self._shares = identity, np.zeros(len(lengths))
        for _ in range(REWEIGHTINGS if len(lengths) else 0):
            self._shares = self._solve(whitener @ normals, whitener @ gradient)
            pulls = zip(self._shares * self._units, sides.pieces, strict=True)
            roots = SIGMAS * np.hstack(
                [errors[0], *(pull * errors[i] for pull, i in pulls if pull and i >= 0)]
            )
            imbalance = IMBALANCE_GAIN * np.linalg.norm(gradient + normals @ self._shares)
            floor = LEAST_ERROR + imbalance + self._gaps @ self._shares
            axes, widths, _ = np.linalg.svd(np.hstack([roots / size, floor * identity]), full_matrices=False)
            whitener = axes.T / widths[:, None]
        self.imbalance = float(np.linalg.norm(gradient + normals @ self._shares))
        self._normals, self._gradient = whitener @ normals, whitener @ gradient

    def _solve(self, normals: Array, gradient: Array) -> Array:
        """Of two limits that do the same job, the nearer one gets the weight."""
        scale = np.linalg.norm(normals, axis=0).max() or 1.0
        system = np.vstack([normals / scale, np.diag(self._gaps), TIE * self._ties])
        goal = np.r_[-gradient / scale, 0 * self._gaps, np.full(len(self._ties), TIE)]
        return nnls(system, goal, maxiter=10 * sum(system.shape))[0]

    def _weights(self, owner: int) -> Array:
        return self._sides.signs * (self._sides.owners == owner) * self._units

    def multiplier(self, owner: int) -> float:
        return float(self._weights(owner) @ self._shares)

    def width(self, owner: int) -> float:
        """The distance from a multiplier to the far end of its range."""
        left, gap = self._gradient + self._normals @ self._shares, self._gaps @ self._shares
        # The unknowns are changes of the shares, each in a unit that uses up the room by itself.
        room, units = np.maximum(abs(left), 1), 1 / np.linalg.norm(self._normals, axis=0).clip(1)
        rows = np.vstack([self._normals, -self._normals, self._gaps / (gap + LEAST_ERROR)]) * units
        limits = np.r_[room - left, room + left, IMBALANCE_GAIN]
        ties, bounds = self._ties * units / units.max(), [(-each, None) for each in self._shares / units]
        cost, ends = self._weights(owner) * units, []
        for side in (1, -1):
            end = linprog(side * cost / abs(cost).max(), rows, limits, ties, np.zeros(len(ties)), bounds)
            ends.append(abs(cost @ end.x) if end.success else np.inf)
        return float(max(ends))
