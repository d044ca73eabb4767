"""Searching along a hidden constraint: the edge beyond which evaluations fail."""

from __future__ import annotations

import math

import numpy as np

from vrpopt._kernels.metric import FactoredMetric
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line
from vrpopt.methods.pursuit.line_searches import LOG_SHRINKAGE
from vrpopt.methods.pursuit.precision import HUGE

# Half of all short steps from an edge fail. The search there begins at this share of failed steps, and ends
# at less than one in the window. That is so long that one random failure in ten seldom looks like an edge.
_ENTRY_FAILURE_RATE = 0.33
_FAILURE_RATE_WINDOW = 24

# More failures than an edge explains mean that the steps are too long for the set where evaluations work.
_CORNERED_FAILURE_RATE = 0.7

# A failure narrows the steps by this share, divided by n + 2. It is Arnold and Hansen's β.
_NARROWING = 0.1

# Close to an edge every short step fails or rises, however well its length suits the way along the edge.
# Each failure therefore undoes this share of the shrinking that a rise causes.
_SHRINKAGE_UNDONE = 0.8


@saved
class EdgeMetric:
    """A metric that flattens the steps against the edge, where curvature probes cannot be made.

    It follows Arnold and Hansen, "A (1+1)-CMA-ES for Constrained Optimisation": steps become shorter along
    the average of those that failed, and longer along the average of those that succeeded.
    """

    def __init__(self, face: Face) -> None:
        self.metric: FactoredMetric | None = None  # None away from an edge
        self._face = face
        self._failure_rate = 0.0
        self._normal, self._path = np.zeros((2, face.n))

    def after_failure(self) -> float:
        """The logarithm of the factor for the step after a line with a failed point."""
        if self.metric is None or self._failure_rate > _CORNERED_FAILURE_RATE:
            return LOG_SHRINKAGE
        return -_SHRINKAGE_UNDONE * LOG_SHRINKAGE

    def count(self, line: Line) -> None:
        """Note how a search went, and begin or end the search along an edge."""
        for value in line.values:
            self._failure_rate += ((value == math.inf) - self._failure_rate) / _FAILURE_RATE_WINDOW
        if self.metric is None:
            if self._failure_rate > _ENTRY_FAILURE_RATE:
                self.begin()
        elif self._failure_rate < 1 / _FAILURE_RATE_WINDOW:
            self.metric = None

    def begin(self) -> None:
        self.metric = FactoredMetric(self._face.metric.matrix())
        self._normal, self._path = np.zeros((2, self._face.n))

    def learn(self, line: Line) -> None:
        if self.metric is None or not line.intact or not self._face.contains(line):
            return
        n = self._face.free
        step = math.copysign(1, line.offsets[0]) * line.direction
        if line.values[0] == math.inf:
            self._normal += (step - self._normal) / (n + 2)
            _scale_variance(self.metric, self._normal, (1 - _NARROWING / (n + 2)) ** 2)
        elif line.gain > 0:
            fading, weight = 2 / (n + 2), 2 / (n * n + 6)
            self._path = (1 - fading) * self._path + math.sqrt(fading * (2 - fading) * n) * step
            _scale_variance(self.metric, self._path, 1 + weight / (1 - weight) * self.metric.form(self._path))
            self.metric.scale(1 / (1 - weight))
        ratio = self.metric.inverse_trace() / self._face.metric.inverse_trace()
        if not 1 / HUGE < ratio < HUGE:
            self.begin()


def _scale_variance(metric: FactoredMetric, axis: Array, factor: float) -> None:
    """Multiply the variance of the steps along `axis` by `factor`."""
    image = metric.times(axis)
    length = float(axis @ image)
    if length > 0:
        metric.update(image / math.sqrt(length), 1 / factor - 1)
