"""One free variable as a method sees it: its scale and, if it is stepped, its grid."""

from __future__ import annotations

import bisect
import math
import sys
from collections.abc import Sequence

from vrpopt.problem.catalogue import Catalogue
from vrpopt.problem.variable import Variable, limits

_LARGEST_EXPONENT = math.floor(math.log(sys.float_info.max))

_NUDGES = 16


def _reversible(step: float, marks: Sequence[float]) -> float:
    """`step`, changed in its last bits if then all `marks` survive scaling and unscaling.

    That nearly always works, and spares `Space` the mending of every point.
    """
    scales = (step + nudge * math.ulp(step) for nudge in range(_NUDGES))
    return next((scale for scale in scales if all(x / scale * scale == x for x in marks)), step)


class Axis:
    """z = x / scale, or log(x) / scale. There is no shift, so z is as finely resolved as x."""

    def __init__(self, variable: Variable) -> None:
        assert variable.step is not None
        self.log = variable.log
        self.lower, self.upper = limits(variable)
        if self.log:
            self.scale = math.log1p(variable.step / variable.start)
        else:
            self.scale = _reversible(variable.step, (variable.start, self.lower, self.upper))

    def scaled(self, x: float) -> float:
        if self.log:
            return math.log(x) / self.scale if x > 0 else -math.inf
        return x / self.scale

    def unscaled(self, z: float) -> float:
        if self.log:
            return math.exp(min(max(z * self.scale, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
        return z * self.scale


class SteppedAxis(Axis):
    """An integer or listed variable. It is the `Grid` of the method protocol."""

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable)
        self._listed = variable.values

    def values_between(self, lower: float, upper: float, most: int) -> Sequence[float] | None:
        """The allowed values in this part of the range, or None if there are more than `most`."""
        if self._listed is not None:
            values = [value for value in self._listed if lower <= value <= upper]
            return values if len(values) <= most else None
        return range(math.ceil(lower), math.floor(upper) + 1) if upper - lower < most else None

    def value_near(self, z: float) -> float:
        """The allowed value, in the user's units, that is closest to `z` on this axis."""
        x = min(max(self.unscaled(z), self.lower), self.upper)
        if self._listed is None:
            around: Sequence[float] = (math.floor(x), math.ceil(x))
        else:
            above = bisect.bisect_left(self._listed, x)
            around = self._listed[max(above - 1, 0) : above + 1]
        return float(min(around, key=lambda value: abs(self.scaled(value) - z)))

    def nearest(self, z: float) -> float:
        return self.scaled(self.value_near(z))

    def neighbours(self, z: float) -> list[float]:
        value = self.value_near(z)
        if self._listed is None:
            around: Sequence[float] = (value - 1, value + 1)
        else:
            index = bisect.bisect_left(self._listed, value)
            around = self._listed[max(index - 1, 0) : index + 2]
        return [self.scaled(x) for x in around if x != value and self.lower <= x <= self.upper]


class ChoiceAxis(SteppedAxis):
    """z is the number of a row. Rows have no order, so none is next to another."""

    def __init__(self, variable: Variable, catalogue: Catalogue) -> None:
        super().__init__(variable)
        self.properties = catalogue.properties()

    def neighbours(self, z: float) -> list[float]:
        return []
