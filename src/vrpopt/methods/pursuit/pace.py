"""The two lengths of a run: of its steps, and of its curvature probes."""

from __future__ import annotations

import math

from vrpopt.methods.pursuit.edge import Edge
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line
from vrpopt.methods.pursuit.precision import Precision
from vrpopt.methods.pursuit.stateful import Stateful

_PROBE_SIGNAL = 400  # resolutions of f by which a probe should rise along the flattest direction
_CANCELLATION = 1e-11  # the relative error to expect of a computed f
_BLUR = 4  # the sum of the weights in a second difference
_SHORTEST = 32  # steps, in rounding errors of x
_LONGEST = 1e100  # keeps points finite on a function without a minimum
_REVIVAL = 1e3  # the factor by which steps grow when the search goes on past all precision


class Pace(Stateful):
    _values = ("step", "_safe_spacing")

    def __init__(self, face: Face, edge: Edge, precision: Precision, difference_step: float | None) -> None:
        self._face, self._edge, self._precision = face, edge, precision
        self._difference_step = difference_step
        self._safe_spacing = 1.0  # shrinks when probes fail
        self.step = 1.0  # in the norm of the metric
        self.step /= self.reach()

    def reach(self) -> float:
        """The typical length of a step."""
        metric = self._edge.metric or self._face.metric
        return self.step * math.sqrt(metric.inverse_trace() / (self._face.free or 1))

    def rescale(self, logarithm: float, calibrated: bool) -> None:
        self.step *= math.exp(logarithm)
        reach, shortest = self.reach(), _SHORTEST * self._precision.grain
        if not shortest <= reach <= _LONGEST:
            self.step *= min(max(reach, shortest), _LONGEST) / reach
        # Noise makes steps fail whatever their length, and would shrink them for ever.
        if self._precision.noise and calibrated and self._edge.metric is None:
            self.step = max(self.step, 2 * math.sqrt(self._precision.noise))

    def revive(self) -> None:
        """Look further afield, since the neighbourhood has been searched."""
        self.step *= max(1.0, min(_REVIVAL, 1 / self.reach()))

    def spacing(self, value: float) -> float:
        """The paper's ε: as long as a step, but long enough to stand out from rounding and noise."""
        if self._difference_step is not None:
            return self._difference_step
        variance = self._face.metric.inverse_trace()
        blur = self._precision.resolution(value) + _CANCELLATION * abs(value)
        visible = math.sqrt(_PROBE_SIGNAL * blur * variance) + self._precision.grain ** (1 / 3)
        reach = self.step * math.sqrt(variance / self._face.free)
        return reach if reach > visible else max(reach, min(visible, self._safe_spacing))

    def curvature(self, probe: Line) -> tuple[float, float]:
        """The curvature that a finished probe shows, or NaN, and how far rounding can blur it."""
        if not probe.intact:
            return math.nan, math.nan
        if math.inf in probe.values:
            self._safe_spacing = min(self._safe_spacing, probe.step) / 2
            return math.nan, math.nan
        if self._safe_spacing < 1:
            self._safe_spacing *= 2
        size = abs(probe.value) + abs(probe.values[0]) + abs(probe.values[1])
        area = abs(probe.offsets[0] * probe.offsets[1])
        return probe.parabola()[1], _BLUR * self._precision.resolution(size / 3) / area if area else math.nan
