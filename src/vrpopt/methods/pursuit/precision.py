"""How finely the function and its argument can be resolved."""

from __future__ import annotations

import math
import sys

import numpy as np

from vrpopt.core.noise import ROUND_VALUES, VALUE_ROUNDING, last_digit
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

EPSILON = sys.float_info.epsilon
HUGE = 1e100  # Lengths, curvatures and variances stay within this factor of 1, so that products stay finite.

_SINGLE = np.finfo(np.float32)


@saved
class Precision:
    """Finds out whether values are printed to few digits, single precision or noisy, and points rounded."""

    def __init__(self, start: Array) -> None:
        self.noise = 0.0
        self.coarse = True  # until the values have shown full precision
        self._sizes: list[float] = []  # of the values since their digits were last counted
        self._single = True
        self._relative = EPSILON
        self._rounding = 0.0
        self.see_position(start)

    def resolution(self, value: float) -> float:
        """The smallest difference from `value` that means anything."""
        rounding = self._relative * abs(value)
        return rounding if rounding > self.noise else self.noise

    def see_value(self, value: float) -> None:
        size = abs(value)
        self._single = self._single and size < float(_SINGLE.max) and float(np.float32(size)) == size
        if size and size not in self._sizes:
            self._sizes.append(size)
        if len(self._sizes) == ROUND_VALUES:
            least = min(self._sizes)
            printed = last_digit(np.array(self._sizes), least) / least
            relative = max(printed, float(_SINGLE.eps) if self._single else 0.0)
            self.coarse = relative > VALUE_ROUNDING
            self._relative, self._sizes = relative if self.coarse else EPSILON, []

    def see_position(self, x: Array) -> None:
        # The smallest move that means anything.
        self.x_resolution: float = max(self._rounding, EPSILON * max(1.0, float(np.abs(x).max())))

    def see_rounding(self, x: Array, distance: float) -> None:
        """A point was evaluated at `x`, this far from where it was proposed."""
        # An average of logarithms forgets a single point that was moved on purpose.
        self._rounding = math.sqrt(self.x_resolution * distance) if distance > 0 else self._rounding / 2
        self.see_position(x)
