"""A monotone transformation of the values that makes the function more like a polynomial of low degree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.methods.model.numerics import middle
from vrpopt.methods.model.state import saved
from vrpopt.methods.protocol import Array

SHIFTS = np.array([1e-3, 1e-2, 1e-1, 1.0])  # tried for the root and the logarithm, in typical rises
_LOWEST = 1e-2  # keeps values below the pole defined


@saved
@dataclass(frozen=True)
class Warp:
    """A Box–Cox transformation of the rise above the centre, with slope 1 there and a pole at -shift.

    Its slope is (1 + rise / shift)^-power: a power of 0.5 is a square root, and 1 a logarithm.
    """

    power: float = 0.0
    shift: float = 1.0

    def __call__(self, rises: Array) -> Array:
        if not self.power:
            return rises
        base = self._base(rises)
        return self.shift * (np.log(base) if self.power == 1 else 2 * np.sqrt(base) - 2)

    def slopes(self, rises: Array) -> Array | float:
        return self._base(rises) ** -self.power if self.power else 1.0

    def moved(self, change: float) -> Warp:
        """For a centre whose value has changed: the pole stays, unless the centre comes close to it."""
        return Warp(self.power, max(self.shift + change, self.shift / 10)) if self.power else self

    def _base(self, rises: Array) -> Array:
        return np.maximum(1 + rises / self.shift, _LOWEST)


class Candidates:
    """The values under each warp on offer, as rows. The first row is not warped."""

    def __init__(self, rises: Array) -> None:
        self._shifts = SHIFTS * (middle(abs(rises)) or abs(rises).max()) - 1.5 * min(rises.min(), 0)
        shifts = self._shifts[:, None]
        logs = np.log1p(rises / shifts)
        self.values = np.vstack([rises, 2 * shifts * np.expm1(logs / 2), shifts * logs])
        mean_logs = logs.sum(axis=1) / len(rises)
        self._mean_log_slopes = np.concatenate([[0], -mean_logs / 2, -mean_logs])

    def likeliest(self, misfits: Array) -> tuple[Warp, float]:
        """By the likelihood with the scale profiled out. Returns the warp and its misfit."""
        scores = self._mean_log_slopes - np.log(misfits) / 2
        best = int(np.argmax(scores))
        power, shift = divmod(best - 1, len(SHIFTS))
        return (Warp((1 + power) / 2, float(self._shifts[shift])) if best else Warp()), float(misfits[best])
