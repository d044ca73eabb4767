"""Searching along the edge of a region where evaluations fail."""

from __future__ import annotations

import math

import numpy as np

from vrpopt._kernels.metric import Metric
from vrpopt.methods.protocol import Array, State
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line
from vrpopt.methods.pursuit.line_searches import SHRINKAGE
from vrpopt.methods.pursuit.stateful import Stateful

# Half of all short steps from an edge fail. The search there begins and ends at these shares of failed
# steps, which are averaged over enough steps that one failure in ten, at random, seldom looks like an edge.
_ENTER, _LEAVE = 0.33, 0.04
_MEMORY = 24
_CORNERED = 0.7  # above this share the steps are too long for the region that works

_NARROWING = 0.1  # Arnold and Hansen's β, times n + 2
# Close to an edge every short step fails or rises, however well its length suits the way along the edge.
# Each failure therefore undoes most of the shrinking that a rise causes.
_COMPENSATION = 0.8
_RANGE = 1e100  # of the trace of the inverse metric, beyond which the shape starts again


class Edge(Stateful):
    """A metric that flattens the steps against the edge, where curvature probes cannot be made.

    It follows Arnold and Hansen, "A (1+1)-CMA-ES for Constrained Optimisation": steps become shorter along
    the average of those that failed, and longer along the average of those that succeeded.
    """

    _values = ("_failing", "_normal", "_path")

    def __init__(self, face: Face) -> None:
        self.metric: Metric | None = None  # None away from an edge
        self._face = face
        self._failing = 0.0
        self._normal, self._path = np.zeros((2, face.n))

    def after_failure(self) -> float:
        """The logarithm of the factor for the step after a line with a failed point."""
        return SHRINKAGE if self.metric is None or self._failing > _CORNERED else -_COMPENSATION * SHRINKAGE

    def count(self, line: Line) -> None:
        """Note how a search went, and begin or end the search along an edge."""
        for value in line.values:
            self._failing += ((value == math.inf) - self._failing) / _MEMORY
        if self.metric is None:
            if self._failing > _ENTER:
                self.begin()
        elif self._failing < _LEAVE:
            self.metric = None

    def begin(self) -> None:
        self.metric = Metric(self._face.metric.matrix())
        self._normal, self._path = np.zeros((2, self._face.n))

    def learn(self, line: Line) -> None:
        if self.metric is None or not line.intact or not self._face.contains(line):
            return
        n = self._face.free
        step = math.copysign(1, line.offsets[0]) * line.direction
        if line.values[0] == math.inf:
            self._normal += (step - self._normal) / (n + 2)
            _stretch(self.metric, self._normal, (1 - _NARROWING / (n + 2)) ** 2)
        elif line.gain > 0:
            fading, weight = 2 / (n + 2), 2 / (n * n + 6)
            self._path = (1 - fading) * self._path + math.sqrt(fading * (2 - fading) * n) * step
            _stretch(self.metric, self._path, 1 + weight / (1 - weight) * self.metric.form(self._path))
            self.metric.scale(1 / (1 - weight))
        if not 1 / _RANGE < self.metric.inverse_trace() / self._face.metric.inverse_trace() < _RANGE:
            self.begin()

    def state(self) -> State:
        return super().state() | {"metric": None if self.metric is None else self.metric.state()}

    def restore(self, state: State) -> None:
        super().restore(state)
        if state["metric"] is not None:
            self.metric = Metric(np.eye(self._face.n))
            self.metric.restore(state["metric"])


def _stretch(metric: Metric, axis: Array, factor: float) -> None:
    """Multiply the variance of the steps along `axis` by `factor`."""
    image = metric.times(axis)
    length = float(axis @ image)
    if length > 0:
        metric.update(image / math.sqrt(length), 1 / factor - 1)
