"""The paper's ways to turn measured curvatures into a metric."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from vrpopt._kernels.geometry import normalize
from vrpopt.methods.protocol import Array
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line, Purpose
from vrpopt.methods.pursuit.stateful import Stateful
from vrpopt.methods.pursuit.store import Store

_UNKNOWN = 10.0  # the error of a metric of which nothing is known
_DAMPED = 0.5  # an update that cannot be made whole shrinks det B by this factor
_SMALLEST, _LARGEST = 1e-100, 1e100  # curvatures that the metric can take without overflow

# The first stage of the two-stage scheme ends once its error is this small, or after this many updates for
# each n (n + 2), which is enough for a condition number of 1e12.
_FIRST_STAGE_ERROR = 0.3
_FIRST_STAGE_LIMIT = 30


class Fixed(Stateful):
    """F-RP: the metric stays as it was given."""

    _values: ClassVar[tuple[str, ...]] = ("error", "calibrated")
    probes = False  # whether the next iteration measures a curvature
    searches = True  # whether it searches along a line

    def __init__(self, face: Face, calibrated: bool) -> None:
        self._face = face
        self.error = _UNKNOWN  # about |B⁻¹ (H - B)|, from how well B predicted the latest curvatures
        self.calibrated = calibrated  # whether B has the units of a Hessian

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        """Take the curvature along a line, known to ±`blur` or NaN. Returns a direction to measure next."""
        return None

    def forget(self) -> None:
        """The face has changed."""
        self.error = _UNKNOWN


class Projected(Fixed):
    """Leventhal and Lewis: an update that leaves the positive definite cone is projected back."""

    probes = True

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        curvature = self._usable(line.direction, curvature, blur)
        if math.isnan(curvature):
            return None
        metric = self._face.metric
        change = curvature - metric.form(line.direction)
        self._record(line.direction, curvature)
        self._judge(change)
        if metric.update(line.direction, change) or change > 0:
            return None
        axis, lowest = self._lowest_axis(line.direction, change)
        return self._mend(line, curvature, change, axis, lowest)

    def _usable(self, direction: Array, curvature: float, blur: float) -> float:
        """The curvature that B should have along `direction`, or NaN."""
        # Where f is concave, the size of its curvature still tells how far a step can go.
        curvature = abs(curvature)
        if curvature <= blur:
            curvature = blur if blur < self._face.metric.form(direction) else math.nan
        return curvature if _SMALLEST < curvature < _LARGEST else math.nan

    def _record(self, direction: Array, curvature: float) -> None:
        pass

    def _judge(self, change: float) -> None:
        latest = min(abs(change) * self._face.metric.inverse_trace(), _UNKNOWN)
        self.error = max(latest, self.error * (1 - 2 / (self._face.free + 6)))

    def _lowest_axis(self, direction: Array, change: float) -> tuple[Array, float]:
        """The eigenvector and the one eigenvalue that `B + change u u'` has at or below zero."""
        tentative = self._face.metric.matrix() + change * direction * direction[:, None]
        spectrum, axes, *_ = lapack.dsyevr(tentative.T, range="I", il=1, iu=1, overwrite_a=True)
        axis = np.where(self._face.held, 0.0, axes[:, 0])
        normalize(axis)
        return axis, float(spectrum[0])

    def _mend(self, line: Line, curvature: float, change: float, axis: Array, lowest: float) -> Array | None:
        # The cone is open, so the projection stops at the lowest curvature that B has now.
        self._update_twice(line.direction, change, axis, 1 / self._face.metric.inverse_trace() - lowest)
        return None

    def _update_twice(self, direction: Array, change: float, axis: Array, lift: float) -> None:
        metric = self._face.metric
        # The lift comes first, since Sherman–Morrison cannot pass through an indefinite matrix.
        if lift > 0:
            metric.update(axis, lift)
        if not metric.update(direction, change):
            metric.update(direction, (_DAMPED - 1) / metric.inverse_form(direction))


class Corrected(Projected):
    """`updateHessCorr`: measures the curvature along the axis that an update would make negative."""

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        if line.purpose != Purpose.CORRECTION:
            return super().learn(line, curvature, blur)
        assert line.cause is not None
        # Other probes may have changed B in the meantime.
        metric, axis = self._face.metric, line.direction
        change = line.cause_curvature - metric.form(line.cause)
        curvature, lift = self._usable(axis, curvature, blur), 0.0
        if not math.isnan(curvature):
            self._record(axis, curvature)
            lift = curvature - metric.form(axis) - change * float(axis @ line.cause) ** 2
        self._update_twice(line.cause, change, axis, lift)
        return None

    def _mend(self, line: Line, curvature: float, change: float, axis: Array, lowest: float) -> Array | None:
        line.cause_curvature = curvature
        return axis


@dataclass(frozen=True)
class Schedule:
    """When and how the store is replayed. `after` and `every` count probes."""

    capacity: int
    passes: int
    after: int
    every: int


class Stored(Corrected):
    """`updateHessStore`: also repeats the updates of earlier measurements, which costs no evaluation."""

    _values = (*Fixed._values, "_due")
    _parts = ("_store",)

    def __init__(self, face: Face, calibrated: bool, schedule: Schedule, rng: np.random.Generator) -> None:
        super().__init__(face, calibrated)
        self._store = Store(face.n, schedule.capacity)
        self._schedule, self._rng = schedule, rng
        self._due = schedule.after

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        axis = super().learn(line, curvature, blur)
        self._due -= line.purpose == Purpose.PROBE
        if self._due <= 0 and axis is None:
            self._store.replay(self._face, self._schedule.passes, self._rng)
            self._due = self._schedule.every
        return axis

    def _record(self, direction: Array, curvature: float) -> None:
        self._store.add(direction, curvature)


class TwoStage(Fixed):
    """`updateHess`: estimates the Hessian at the start, definite or not, and then searches with it fixed."""

    _values = (*Fixed._values, "probes", "searches", "_draft", "_probed", "_squares")

    def __init__(self, face: Face, calibrated: bool, updates: int | None) -> None:
        super().__init__(face, calibrated)
        self.probes, self.searches = True, False
        self._updates = updates
        self._draft: Array | None = None
        self._probed = 0
        self._squares: list[float] = []  # of the changes since the draft was last judged

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        if self.searches:
            return None
        if self._draft is None:
            self._draft = self._face.matrix()
        direction, n = line.direction, self._face.free
        self._probed += 1
        if abs(curvature) < _LARGEST:
            change = curvature - float(direction @ self._draft @ direction)
            self._draft += change * direction * direction[:, None]
            self._squares.append(change * change if abs(change) > blur else 0.0)
        if self._updates is not None:
            finished = self._probed >= self._updates
        else:
            finished = self._settled(self._draft) or self._probed >= _FIRST_STAGE_LIMIT * n * (n + 2)
        if finished:
            self._finish(self._draft)
        return None

    def _settled(self, draft: Array) -> bool:
        n, free = self._face.free, ~self._face.held
        if len(self._squares) < 2 * n + 4:
            return False
        # By the paper's moment formula, n times the typical change is about |H - B|.
        misfit, self._squares = n * math.sqrt(sum(self._squares) / len(self._squares)), []
        return misfit <= _FIRST_STAGE_ERROR * np.abs(np.linalg.eigvalsh(draft[np.ix_(free, free)])).min()

    def _finish(self, draft: Array) -> None:
        spectrum, axes = np.linalg.eigh(draft)
        spectrum = np.abs(spectrum)
        if spectrum.max() > _SMALLEST:
            floor = len(draft) * np.finfo(float).eps * spectrum.max()
            self._face.assign((axes * np.maximum(spectrum, floor)) @ axes.T)
        self.probes, self.searches, self._draft = False, True, None
