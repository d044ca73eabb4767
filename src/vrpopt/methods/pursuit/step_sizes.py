"""The two lengths of a run: of its steps, and of its curvature probes."""

from __future__ import annotations

import math

from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.edge import EdgeMetric
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line
from vrpopt.methods.pursuit.precision import HUGE, Precision

# A probe should rise by this many resolutions of f along the flattest direction, for a curvature to 1%.
_PROBE_SIGNAL = 400

# The sizes of the weights in equation (27) add up to this, and so magnify the error of a value.
_DIFFERENCE_WEIGHT = 4


@saved
class StepSizes:
    """The step σ of the line searches, and the spacing ε of equation (27)."""

    def __init__(
        self, face: Face, edge: EdgeMetric, precision: Precision, difference_step: float | None
    ) -> None:
        self._face, self._edge, self._precision = face, edge, precision
        self._difference_step = difference_step
        self._safe_spacing = 1.0  # shrinks when probes fail
        self.step = 1.0  # in the norm of the metric
        self.step /= self.length()

    def length(self) -> float:
        """The typical length of a step."""
        metric = self._edge.metric or self._face.metric
        return self.step * math.sqrt(metric.inverse_trace() / (self._face.free or 1))

    def rescale(self, logarithm: float, calibrated: bool) -> None:
        self.step *= math.exp(logarithm)
        length, shortest = self.length(), self._precision.x_resolution
        if not shortest <= length <= HUGE:
            self.step *= min(max(length, shortest), HUGE) / length
        # Noise makes steps fail whatever their length, and would shrink them for ever.
        if self._precision.noise and calibrated and self._edge.metric is None:
            self.step = max(self.step, 2 * math.sqrt(self._precision.noise))

    def follow_jump(self, distance: float) -> None:
        """The best point has moved this far, to where the short steps of the old place would show nothing."""
        self.step *= max(1.0, min(distance, 1.0) / self.length())

    def spacing(self, value: float) -> float:
        """The paper's ε: as long as a step, but long enough to stand out from rounding and noise."""
        if self._difference_step is not None:
            return self._difference_step
        variance = self._face.metric.inverse_trace()
        uncertainty = self._precision.resolution(value) + VALUE_ROUNDING * abs(value)
        visible = math.sqrt(_PROBE_SIGNAL * uncertainty * variance) + self._precision.x_resolution ** (1 / 3)
        length = self.step * math.sqrt(variance / self._face.free)
        return length if length > visible else max(length, min(visible, self._safe_spacing))

    def curvature(self, probe: Line) -> tuple[float, float]:
        """The curvature that a finished probe shows, or NaN, and how far rounding can change it."""
        if not probe.intact:
            return math.nan, math.nan
        if math.inf in probe.values:
            self._safe_spacing = min(self._safe_spacing, probe.step) / 2
            return math.nan, math.nan
        if self._safe_spacing < 1:
            self._safe_spacing *= 2
        size = abs(probe.value) + abs(probe.values[0]) + abs(probe.values[1])
        area = abs(probe.offsets[0] * probe.offsets[1])
        error = _DIFFERENCE_WEIGHT * self._precision.resolution(size / 3)
        return probe.parabola()[1], error / area if area else math.nan
