"""Finds the penalties that a function returns beyond an edge, in its value or in a constraint."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

NEAREST = 8  # So many of the lowest evaluations differ by about as much as the noise.
JUMP = 200.0  # Noise does not make a rise of this many times their difference.
JUMP_SHARE = 0.5  # Beside the best point, no slope climbs this share of the way back to the first values.


@saved
@dataclass
class PenaltyThreshold:
    """Levels are the value and then the constraints. A penalty is no noise, and no wall of a valley."""

    level: Array  # This is at the best point.
    jumps: Array  # Close to it, only a penalty rises by more.
    beyond: dict[int, Array] = field(default_factory=dict)  # A move of these variables ended at such levels.

    @classmethod
    def around(cls, level: Array, levels: Array, n: int) -> PenaltyThreshold:
        """`levels` has a row for each evaluation, in the order of asking."""
        allowed = (levels[:, 1:] <= np.maximum(level[1:], 0)).all(axis=1)
        higher = levels[allowed & (levels[:, 0] >= level[0])]
        lowest = higher[np.unique(higher[:, 0], return_index=True)[1][:NEAREST]]
        with np.errstate(over="ignore"):
            spread, height = (_lower_median(abs(rows - level)) for rows in (lowest, levels[: 2 * n + 1]))
            return cls(level, np.where(height > 0, np.maximum(JUMP * spread, JUMP_SHARE * height), math.inf))

    def penalized(self, levels: Array) -> NDArray[np.bool_]:
        """Which levels, from beside the best point, are penalties. A constraint that is met is none."""
        return (levels - self.level > self.jumps) & (levels > self._floor)

    def note(self, variable: int, levels: Array) -> None:
        """Takes the levels at which a penalty has ended this variable's moves to one side."""
        self.beyond[variable] = np.where(self.penalized(levels), levels, math.inf)

    def ceilings(self) -> Array | None:
        """Levels that part the penalties from the rest, if they hold several variables.

        The edge is then slanted, so no move of one variable can show a slope along it.
        """
        if len(self.beyond) < 2:
            return None
        return np.maximum(self.level, self._floor) / 2 + np.min(list(self.beyond.values()), axis=0) / 2

    @property
    def _floor(self) -> Array:
        return np.r_[-math.inf, np.zeros(len(self.level) - 1)]


def _lower_median(rows: Array) -> Array:
    return np.sort(rows, axis=0)[(len(rows) - 1) // 2]
