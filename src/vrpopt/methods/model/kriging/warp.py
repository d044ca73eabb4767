"""A logarithmic scale for a quantity that spans decades, chosen by likelihood, with its inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, middle

# The pole lies beyond the lowest or the highest value, by these multiples of the median distance from it.
POLES = np.array([0.04, 0.15, 0.5, 2.0])
SPARE_VALUES = 3  # With fewer beyond those that a linear trend takes, some scale fits by accident.
MAX_EXPONENT = 50.0  # This keeps a wild prediction finite.


@saved
@dataclass(frozen=True)
class Warp:
    """y becomes shift · log(1 + (y - edge) / shift), which rises with y. A shift of 0 leaves y as it is."""

    edge: float = 0.0
    shift: float = 0.0

    def __call__(self, values: Array) -> Array:
        return self.shift * np.log1p((values - self.edge) / self.shift) if self.shift else values

    def limit(self, value: float) -> float:
        """For one value, which may lie beyond the pole."""
        if self.shift and (value - self.edge) / self.shift <= -1:
            return -self.shift * np.inf
        return float(self(np.array(value)))

    def inverse(self, warped: Array) -> Array:
        if not self.shift:
            return warped
        return self.edge + self.shift * np.expm1(np.minimum(warped / self.shift, MAX_EXPONENT))

    @classmethod
    def likeliest(cls, values: Array, n: int, misfits: Callable[[Array], Array]) -> Warp:
        """`misfits` gives each column's squared distance from a model, whose own scale is left free."""
        low, high, centre = float(values.min()), float(values.max()), middle(values)
        if len(values) <= n + SPARE_VALUES or not low < centre < high:
            return cls()
        edges = np.repeat([low, high], len(POLES))
        shifts = (centre - edges) * np.tile(POLES, 2)
        logs = np.log1p((values[:, None] - edges) / shifts)
        # Each column is divided by the geometric mean of its slopes, so that the misfits compare.
        columns = np.column_stack([values - low, shifts * logs * np.exp(logs.mean(axis=0))])
        best = int(np.argmin(misfits(columns / (high - low + TINY))))
        return cls(float(edges[best - 1]), float(shifts[best - 1])) if best else cls()
