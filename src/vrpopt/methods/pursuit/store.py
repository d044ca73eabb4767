"""The store S of `updateHessStore` (Figure 3, right)."""

from __future__ import annotations

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.face import Face


@saved
class CurvatureStore:
    """The latest `capacity` unit vectors, each with the curvature measured along it."""

    def __init__(self, n: int, capacity: int) -> None:
        self.capacity = capacity
        self._directions, self._curvatures = np.empty((0, n)), np.empty(0)
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, direction: Array, curvature: float) -> None:
        row = self._added % self.capacity
        if row == len(self._curvatures):  # The arrays double as they fill, so a short run's state is small.
            room = min(row + 1, self.capacity - row)
            self._directions = np.pad(self._directions, ((0, room), (0, 0)))
            self._curvatures = np.pad(self._curvatures, (0, room))
        self._directions[row], self._curvatures[row] = direction, curvature
        self._added += 1

    def replay(self, face: Face, passes: int, rng: np.random.Generator) -> None:
        """Update the metric again with all that was measured on this face, in a random order each pass.

        These are lines 4 to 6. By Theorem 6, a stored direction is worth nearly as much as a new one once
        the store holds enough times n² of them.
        """
        rows = np.arange(len(self), dtype=np.int64)
        for variable in np.flatnonzero(face.held):
            rows = rows[self._directions[rows, variable] == 0]
        order = rng.permuted(np.tile(rows, (passes, 1)), axis=1).ravel()
        face.metric.replay(self._directions, self._curvatures, order)
