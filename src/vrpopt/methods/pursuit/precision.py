"""How finely the function and its argument can be resolved."""

from __future__ import annotations

import math
import sys

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

EPSILON = sys.float_info.epsilon

# A value with this many decimal digits has not been rounded for printing.
_FULL_DIGITS = 14

# Values count as having at least this many digits, since shorter ones are more often exact than rounded.
_FEWEST_DIGITS = 4

_SINGLE = np.finfo(np.float32)


@saved
class Precision:
    """Finds out whether values are printed to few digits, single precision or noisy, and points rounded."""

    def __init__(self, start: Array) -> None:
        self.noise = 0.0
        self.coarse = True  # until a value has shown full precision
        self._digits = _FEWEST_DIGITS
        self._single = True
        self._relative = EPSILON
        self._rounding = 0.0
        self.see_position(start)

    def resolution(self, value: float) -> float:
        """The smallest difference from `value` that means anything."""
        rounding = self._relative * abs(value)
        return rounding if rounding > self.noise else self.noise

    def finest_rounding(self, x: Array) -> float:
        """The rounding of the smallest variable, which `x_resolution` exceeds if the first step is long."""
        return max(self._rounding, EPSILON * float(np.abs(x).min()))

    def see_value(self, value: float) -> None:
        mantissa = repr(abs(value)).partition("e")[0]
        self._digits = max(self._digits, len(mantissa.replace(".", "").strip("0")))
        self._single = self._single and abs(value) < float(_SINGLE.max) and float(np.float32(value)) == value
        printed = 10.0 ** (1 - self._digits) if self._digits < _FULL_DIGITS else EPSILON
        self._relative = max(printed, float(_SINGLE.eps) if self._single else 0.0)
        self.coarse = self._relative > EPSILON

    def see_position(self, x: Array) -> None:
        # The smallest move that means anything.
        self.x_resolution: float = max(self._rounding, EPSILON * max(1.0, float(np.abs(x).max())))

    def see_rounding(self, x: Array, distance: float) -> None:
        """A point was evaluated at `x`, this far from where it was proposed."""
        # An average of logarithms forgets a single point that was moved on purpose.
        self._rounding = math.sqrt(self.x_resolution * distance) if distance > 0 else self._rounding / 2
        self.see_position(x)
