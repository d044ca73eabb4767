"""A step toward the best design whose parts pass with a given probability, by the method's own subproblem.

Each part's constraints lie at an offset from the design's, which changes only to first order over a step.
That enough parts pass is then one more smooth constraint, which shares out the rejects at the least cost.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY
from vrpopt.problem.tolerances import half_widths
from vrpopt.stages.local.parts import Parts
from vrpopt.stages.local.subproblem import best_shift

SOFTNESS = 0.05  # In standard deviations. Maxima and quantiles are rounded off over this, for Newton's sake.
MARGIN_SCALE = 0.4  # A margin that lacks so many standard deviations lets through twice the rejects.
_AGREEMENT = 0.2  # By the full models, a step may fall short by this share of what it changes.
_SHORTENINGS = (1.0, 0.5, 0.25)  # These shares of the radius are tried in turn.
_DECISIVE_PARTS = 256  # These lie nearest to the quantile, and decide how it moves.
_NUDGE = 1e-2  # In the models' unit. A difference over this is clear of their rounding.
_FARTHEST = 15.0  # No offset counts as more standard deviations, so that its exponential stays finite.


class _Shortfall:
    """By how many of their standard deviations all limits lack the margin that lets enough parts pass."""

    def __init__(self, centre: Array, offsets: Array, pass_rate: float) -> None:
        self._deviations, self._pass_rate, self._bias = offsets.std(axis=0), pass_rate, 0.0
        self._factors = np.exp(np.clip(offsets / self._deviations, -_FARTHEST, _FARTHEST) / SOFTNESS)
        # At the present design it is exact, so the steps end where they would without the rounding off.
        self._bias = self(centre) - self.exact(centre + offsets)

    def exact(self, excesses: Array) -> float:
        """From a row for each part."""
        return float(np.quantile((excesses / self._deviations).max(axis=1), self._pass_rate))

    def __call__(self, excesses: Array) -> float:
        if not np.isfinite(excesses).all():
            return np.nan
        heights = excesses / self._deviations / SOFTNESS
        worst = np.log(self._factors @ np.exp(heights - heights.max()) + TINY)
        return float(SOFTNESS * (heights.max() + self._quantile(worst)) - self._bias)

    def pulls(self, excesses: Array) -> Array:
        """Its derivative by each part's offset in each limit."""
        heights = excesses / self._deviations / SOFTNESS
        terms = self._factors * np.exp(heights - heights.max())
        worst = np.log(totals := terms.sum(axis=1) + TINY)
        passing = expit(self._quantile(worst) - worst)
        density = passing * (1 - passing)
        return terms * (density / density.sum() / totals)[:, None] / self._deviations

    def _quantile(self, worst: Array) -> float:
        ends = worst.min() - _FARTHEST, worst.max() + _FARTHEST
        return float(brentq(lambda level: expit(level - worst).mean() - self._pass_rate, *ends))


class RobustProblem:
    """Its levels are the value, and the shortfall of the margins.

    Attributes:
        shortfall: At the present design; at most zero if enough parts pass.
    """

    def __init__(self, parts: Parts, pass_rate: float) -> None:
        self._parts, terms, space = parts, parts.terms, parts.problem.space
        kinds = zip(terms.constraint_parts, parts.problem.constraints.equalities, strict=True)
        self._places = [
            i for part, is_equality in kinds if not is_equality for i in range(part.start, part.stop)
        ]
        scattered = np.hstack([parts.pieces[:, self._places], parts.row_excesses(parts.points)])
        self._varies = scattered.max(axis=0) > scattered.min(axis=0)
        centre = self._excesses(0 * space.scale, parts.model.at(0 * parts.around.steps[:1])[0])
        self._shortfall = (
            _Shortfall(centre, scattered[:, self._varies] - centre, pass_rate) if len(centre) else None
        )
        self.shortfall = self._shortfall(centre) if self._shortfall else -1.0
        self._drift = self._widening(self._shortfall.pulls(centre)) if self._shortfall else 0 * space.scale

    def _widening(self, pulls: Array) -> Array:
        """The slope of the shortfall that comes from the offsets' own change with the design."""
        parts, space = self._parts, self._parts.problem.space
        rows = np.argsort(-pulls.sum(axis=1), kind="stable")[:_DECISIVE_PARTS]
        pulls = pulls[rows] * pulls.sum() / pulls[rows].sum()

        def pulled(shift: Array) -> float:
            excesses = self._predicted(shift, np.vstack([0 * parts.shares[0], parts.shares[rows]]))
            return float((pulls * (excesses[1:] - excesses[0])).sum())

        nudge = _NUDGE * parts.around.unit
        return (
            np.array([pulled(nudge * axis) for axis in np.eye(len(space.free))]) - pulled(0 * space.scale)
        ) / nudge

    def _predicted(self, shift: Array, shares: Array) -> Array:
        """The excesses of the parts that lie at these shares of the tolerances from a shifted design."""
        parts, space = self._parts, self._parts.problem.space
        x = space.relaxed(space.scaled(parts.around.x) + shift)
        points = x + half_widths(parts.limits, x) * shares
        pieces = parts.model.at(parts.around.steps_to(points))
        return np.hstack([pieces[:, self._places], parts.row_excesses(points)])[:, self._varies]

    def step(self, radius: float) -> tuple[Array, Array]:
        """The shift of the free variables, which is at most so many steps long, and the levels there.

        Where the offsets change too fast for a slope to follow them, it is left out, and the step shortened.
        """
        for share, drift in product(_SHORTENINGS, (self._drift, 0 * self._drift)):
            shift, levels = self._solve(share * radius, drift)
            if self._shortfall is None:
                break
            hoped, levels[1] = levels[1], self._shortfall.exact(self._predicted(shift, self._parts.shares))
            if levels[1] - max(hoped, 0) <= _AGREEMENT * (abs(hoped - self.shortfall) + MARGIN_SCALE):
                break
        return shift, levels

    def _solve(self, radius: float, drift: Array) -> tuple[Array, Array]:
        def shortfall(shift: Array, pieces: Array) -> float:
            frozen = self._shortfall(self._excesses(shift, pieces)) if self._shortfall else -1.0
            return frozen + float(drift @ shift)

        parts = self._parts
        shift, pieces = best_shift(parts.around, parts.model, parts.terms, radius, shortfall)
        return shift, np.array([parts.terms.levels(pieces[:-1])[0], pieces[-1]])

    def _excesses(self, shift: Array, pieces: Array) -> Array:
        """Of the limits that the tolerances move."""
        space, x = self._parts.problem.space, self._parts.around.x.copy()
        x[space.free] += shift * space.scale  # No linear row involves a log variable.
        return np.r_[pieces[self._places], self._parts.row_excesses(x)][self._varies]
