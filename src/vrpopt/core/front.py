"""Which evaluations no other dominates, and the compromise among them. Every objective is minimized."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

MAX_OBJECTIVES = 6  # With more, almost no evaluation dominates another, and a front says little.


@saved
@dataclass(frozen=True)
class Undominated:
    """Evaluations by their numbers, in the order they came. Of equal ones the first stays."""

    rows: NDArray[np.intp]
    values: Array

    @classmethod
    def empty(cls, m: int) -> Self:
        return cls(np.zeros(0, dtype=np.intp), np.zeros((0, m)))

    def __len__(self) -> int:
        return len(self.rows)

    def covers(self, values: Array) -> bool:
        """Whether one of them is as good in every objective."""
        return bool((self.values <= values).all(axis=1).any())

    def with_row(self, row: int, values: Array) -> Undominated:
        if self.covers(values):
            return self
        kept = (self.values < values).any(axis=1)
        return Undominated(np.append(self.rows[kept], row), np.vstack([self.values[kept], values]))

    def compromise(self) -> int:
        """The row whose worst objective is best, each as a share of its range here. The sum breaks ties."""
        halves = self.values / 2  # A range of halves cannot overflow.
        ranges = np.ptp(halves, axis=0)
        shares = (halves - halves.min(axis=0)) / np.where(ranges > 0, ranges, 1)
        worst = shares.max(axis=1)
        return int(self.rows[np.where(worst == worst.min(), shares.sum(axis=1), np.inf).argmin()])
