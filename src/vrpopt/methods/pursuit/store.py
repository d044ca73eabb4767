"""The store of measured curvatures."""

from __future__ import annotations

import numpy as np

from vrpopt.methods.protocol import Array, State
from vrpopt.methods.pursuit.face import Face


class Store:
    """The latest `capacity` unit vectors, each with the curvature measured along it."""

    def __init__(self, n: int, capacity: int) -> None:
        self.capacity = capacity
        self._directions = np.empty((capacity, n))  # takes memory only as it fills
        self._curvatures = np.empty(capacity)
        self._added = 0

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, direction: Array, curvature: float) -> None:
        row = self._added % self.capacity
        self._directions[row], self._curvatures[row] = direction, curvature
        self._added += 1

    def replay(self, face: Face, passes: int, rng: np.random.Generator) -> None:
        """Update the metric again with all that was measured on this face, in a random order each pass."""
        rows = np.arange(len(self), dtype=np.int64)
        for variable in np.flatnonzero(face.held):
            rows = rows[self._directions[rows, variable] == 0]
        order = rng.permuted(np.tile(rows, (passes, 1)), axis=1).ravel()
        face.metric.replay(self._directions, self._curvatures, order)

    def state(self) -> State:
        return {
            "directions": self._directions[: len(self)].copy(),
            "curvatures": self._curvatures[: len(self)].copy(),
            "added": self._added,
        }

    def restore(self, state: State) -> None:
        self._added = state["added"]
        self._directions[: len(self)] = state["directions"]
        self._curvatures[: len(self)] = state["curvatures"]
