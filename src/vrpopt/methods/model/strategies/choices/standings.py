"""How the evaluations of all slices compare, and whether a slice can still catch up with the best."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array, Observation
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.numerics import TINY, Rows

# The price of a violation is not known, and differs between slices. So progress counts at any of these, for
# a value and constraints that each spread by 1.
PRICES = 10.0 ** np.arange(0, 5)


@saved
@dataclass
class Standings:
    scores: Scores
    strays: list[int] = field(default_factory=list)  # These rows lie where no point may be asked.

    @property
    def points(self) -> Array:
        return self.scores.archive.points[: self.scores.count]

    @property
    def levels(self) -> Array:
        return self.scores.levels[: self.scores.count]

    def observation(self, row: int, places: Rows) -> Observation:
        """As a method sees it that has the variables at these places."""
        levels, outputs, m = (
            self.levels[row].copy(),
            self.scores.archive.outputs[row],
            self.scores.task.objectives,
        )
        values = levels[:m] if m > 1 and not np.isnan(levels[0]) else None
        return Observation(self.points[row, places], float(levels[0]), levels[m:], outputs.copy(), values)

    def violations(self) -> Array:
        constraints = self.levels[:, self.scores.task.objectives :]
        return np.where(self.scores.task.equalities, abs(constraints), np.maximum(constraints, 0))

    def misses(self) -> Array:
        """Each row's largest violation of a constraint that it does not meet. NaN if it does not count."""
        violations = self.violations()
        misses = np.where(violations > self.scores.tolerance.each, violations, 0).max(axis=1, initial=0.0)
        misses[self.strays] = np.nan
        return np.where(np.isnan(self.levels[:, 0]), np.nan, misses)

    def ranked(self) -> Rows:
        """The rows that count, in the order by which the run picks its best point."""
        misses = self.misses()
        return np.lexsort((self.levels[:, 0], misses))[: np.count_nonzero(~np.isnan(misses))]

    def merits(self, typical: Rows) -> tuple[Array, float]:
        """A column for each price, infinite where a row does not count; and how far the value spreads."""
        levels = self.levels[typical]
        offsets = abs(levels - np.median(levels, axis=0))
        middles = np.median(offsets, axis=0)
        spreads = np.where(middles > 0, middles, offsets.max(axis=0))
        spreads = np.where(spreads > 0, spreads, abs(levels).max(axis=0) + TINY)
        penalties = self.violations() @ (spreads[0] / spreads[1:])
        merits = self.levels[:, :1] + penalties[:, None] * PRICES
        return np.where(np.isnan(self.misses())[:, None], np.inf, merits), float(spreads[0])
