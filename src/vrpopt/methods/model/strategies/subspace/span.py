"""Vectors of any length, as coordinates in an orthonormal basis that grows with them."""

from __future__ import annotations

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import length

NEW_SHARE = 1e-5  # If less of a vector lies outside the basis, that is rounding, such as an input file's.


@saved
class Span:
    def __init__(self, size: int, new_share: float = NEW_SHARE) -> None:
        self._new_share = new_share
        self.basis, self.coordinates = np.zeros((0, size)), np.zeros((0, 0))

    @property
    def rank(self) -> int:
        return len(self.basis)

    def add(self, vector: Array) -> bool:
        """Gives it the next row of `coordinates`. Returns whether the basis has grown."""
        rest = self.outside(vector)
        if grows := length(rest) > self._new_share * length(vector):
            self.basis = np.vstack([self.basis, rest / length(rest)])
        self.coordinates = np.vstack([np.pad(self.coordinates, ((0, 0), (0, grows))), self.basis @ vector])
        return grows

    def outside(self, vector: Array) -> Array:
        for _ in range(2):  # One pass leaves rounding errors that add up from vector to vector.
            vector = vector - self.basis @ vector @ self.basis
        return vector
