"""How finely the function and its argument can be resolved."""

from __future__ import annotations

import math
import sys

import numpy as np

from vrpopt.methods.protocol import Array
from vrpopt.methods.pursuit.stateful import Stateful

EPSILON = sys.float_info.epsilon

_FULL_DIGITS = 14  # a value with this many decimal digits has not been rounded for printing
_FEWEST_DIGITS = 4  # shorter values are more often exact than rounded
_SINGLE = np.finfo(np.float32)


class Precision(Stateful):
    """Finds out whether values are printed to few digits, single precision or noisy, and points rounded."""

    _values = ("noise", "_digits", "_single", "_relative", "_rounding", "_size")

    def __init__(self, start: Array) -> None:
        self.noise = 0.0
        self._digits = _FEWEST_DIGITS
        self._single = True
        self._relative = EPSILON
        self._rounding = 0.0
        self.see_position(start)

    def resolution(self, value: float) -> float:
        """The smallest difference from `value` that means anything."""
        return max(self._relative * abs(value), self.noise)

    @property
    def grain(self) -> float:
        """The smallest move that means anything."""
        return max(self._rounding, EPSILON * self._size)

    def see_value(self, value: float) -> None:
        if self._digits < _FULL_DIGITS:
            mantissa = repr(abs(value)).partition("e")[0]
            self._digits = max(self._digits, len(mantissa.replace(".", "").strip("0")))
        elif not self._single:
            return
        self._single = self._single and abs(value) < float(_SINGLE.max) and float(np.float32(value)) == value
        printed = 10.0 ** (1 - self._digits) if self._digits < _FULL_DIGITS else EPSILON
        self._relative = max(printed, float(_SINGLE.eps) if self._single else 0.0)

    def see_position(self, x: Array) -> None:
        self._size = max(1.0, float(np.abs(x).max()))

    def see_rounding(self, distance: float) -> None:
        """A point was evaluated this far from where it was proposed."""
        # An average of logarithms forgets a single point that was moved on purpose.
        self._rounding = math.sqrt(self.grain * distance) if distance > 0 else self._rounding / 2
