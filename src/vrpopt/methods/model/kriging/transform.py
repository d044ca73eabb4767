"""The output transform: a monotone map of the values that makes the function more like a polynomial."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_transform import candidates, likeliest_row, normalized, transformed
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import largest, middle

SHIFTS = np.array([1e-3, 1e-2, 1e-1, 1.0])  # The root and the logarithm try these poles, in typical rises.
_LOWEST = 1e-2  # This keeps values below the pole defined.


@saved
@dataclass(frozen=True)
class OutputTransform:
    """A Box–Cox transformation of the rise above the centre, with slope 1 there and a pole at -shift.

    Its slope is (1 + rise / shift)^-power: a power of 0.5 is a square root, and 1 a logarithm.
    """

    power: float = 0.0
    shift: float = 1.0

    def __call__(self, rises: Array) -> Array:
        return transformed(rises, self.power, self.shift, _LOWEST) if self.power else rises

    def normalized(self, rises: Array, level: float) -> tuple[float, Array, Array]:
        """A unit; the transformed rises in it, at most 1; and what a relative error of 1 adds to each."""
        return normalized(rises, level, self.power, self.shift, _LOWEST)

    def moved(self, change: float) -> OutputTransform:
        """For a centre whose value has changed: the pole stays, unless the centre comes close to it."""
        return OutputTransform(self.power, max(self.shift + change, self.shift / 10)) if self.power else self


class Candidates:
    """`rows` has the values in use, and then the rises under each transform on offer, all in one unit."""

    def __init__(self, values: Array, rises: Array, unit: float) -> None:
        typical, deepest = middle(abs(rises)) or largest(rises), min(rises[rises.argmin()], 0)
        self._unit, self._shifts = unit, SHIFTS * (typical / unit) - 1.5 * deepest / unit
        self.rows, self._mean_log_slopes = candidates(values, rises, unit, self._shifts)

    def likeliest(self, misfits: Array) -> tuple[OutputTransform, float]:
        """By the likelihood with the scale profiled out. Also returns how the misfit would change."""
        best, change = likeliest_row(misfits, self._mean_log_slopes)
        if not best:
            return OutputTransform(0.0, self._unit), change
        power, shift = divmod(best - 1, len(SHIFTS))
        return OutputTransform((1 + power) / 2, float(self._shifts[shift]) * self._unit), change
