"""The evaluations that have succeeded, in as few coordinates as there are evaluations."""

from __future__ import annotations

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.strategies.subspace.slopes import SlopeKriging, Slopes
from vrpopt.methods.model.strategies.subspace.span import Span
from vrpopt.methods.model.strategies.subspace.whitening import Whitening

RESIDUAL_ROUNDING = 1e-10  # A probe's effect can be a very small share of residuals that are far from a fit.


@saved
class Evidence:
    """Each has a row in `points`, which are offsets from the first, and in the data's `residuals`."""

    def __init__(self, whitening: Whitening, u: Array, residuals: Array) -> None:
        self.whitening, self.origin = whitening, u
        self.points, self.residuals = Span(len(u)), Span(len(residuals), RESIDUAL_ROUNDING)
        self.metric = np.zeros((0, 0))  # A move in the span has the squared size `move @ metric @ move`.
        self.roughness = np.zeros(0)  # This is the prior's part of each value.
        self.kriging = SlopeKriging()
        self.add(u, residuals)

    @property
    def count(self) -> int:
        return len(self.roughness)

    @property
    def misfits(self) -> Array:
        return np.square(self.residuals.coordinates).sum(axis=1)

    @property
    def share(self) -> float:
        """How much of the prior's variance lies in the span."""
        return float(np.trace(self.metric))

    @property
    def is_complete(self) -> bool:
        return self.points.rank == len(self.origin)

    def values(self, weight: float) -> Array:
        """With the prior at this weight."""
        return self.misfits + weight * self.roughness

    def add(self, u: Array, residuals: Array) -> None:
        whitening, points = self.whitening, self.points
        self.roughness = np.append(self.roughness, u @ (whitening.weighed * u))
        self.residuals.add(residuals)
        if points.add(u - self.origin):
            self.metric = np.pad(self.metric, (0, 1))
            dual = whitening.gradient(whitening.changes(points.basis[-1])) / len(u)
            self.metric[-1] = self.metric[:, -1] = points.basis @ dual

    def point(self, row: int) -> Array:
        return self.origin + self.points.coordinates[row] @ self.points.basis

    def slopes(self, row: int) -> Slopes:
        """At the point in this row."""
        moves, rises = (around(row, span.coordinates) for span in (self.points, self.residuals))
        return self.kriging.fit(moves, rises, self.metric)


def around(row: int, table: Array) -> Array:
    """The other rows, less this one."""
    return np.delete(table, row, axis=0) - table[row]
