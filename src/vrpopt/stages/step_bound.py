"""Keeps every point that a method proposes within sight of the ground that the run has covered."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.space import Space

# No variable goes further from the best point than this many times its step, or the ground that it covered.
MAX_LEAP = 100.0


@saved
@dataclass
class StepBound:
    """The box around the points that each did as well as the one before. A bad point opens no new ground."""

    best: Array
    lower: Array
    upper: Array
    value: float = math.inf
    violation: float = math.inf

    @classmethod
    def of(cls, space: Space) -> StepBound:
        """No choice is further away than another."""
        start = space.z_start
        is_choice = np.isin(np.arange(len(start)), list(space.choices))
        return cls(
            start, np.where(is_choice, space.z_lower, start), np.where(is_choice, space.z_upper, start)
        )

    def is_advanced_by(self, value: float, violation: float) -> bool:
        return value <= self.value or violation < self.violation

    def note(self, z: Array, value: float, violation: float) -> None:
        if self.is_advanced_by(value, violation):
            self.best, self.value, self.violation = z, value, violation
            self.lower, self.upper = np.minimum(self.lower, z), np.maximum(self.upper, z)

    def within_sight(self, z: Array) -> Array:
        """Draws a point in along its line to the best one, so that it stays within the linear constraints."""
        move = z - self.best
        leap = (abs(move) / np.maximum(self.upper - self.lower, 1)).max(initial=0)
        return z if leap <= MAX_LEAP or self.value == math.inf else self.best + move * (MAX_LEAP / leap)
