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
from vrpopt.methods.pursuit.line import CORRECTION, PROBE, Line
from vrpopt.methods.pursuit.stateful import Stateful
from vrpopt.methods.pursuit.store import Store

_UNKNOWN = 10.0  # the error of a metric of which nothing is known
_DAMPED = 0.5  # an update that cannot be made whole shrinks det B by this factor
_LARGEST_DIRECT = 32  # variables, up to which LAPACK finds an eigenvector about as fast as the approximation
_KRYLOV_SIZE = 8  # vectors. More do not save evaluations.
_SMALLEST, _LARGEST = 1e-100, 1e100  # curvatures that the metric can take without overflow

# The first stage of the two-stage scheme ends once its error is this small, or after this many updates for
# each n (n + 2), which is enough for a condition number of 1e12.
_FIRST_STAGE_ERROR = 0.3
_FIRST_STAGE_LIMIT = 30


def _lowest_eigenpair(matrix: Array) -> tuple[Array, float]:
    spectrum, axes, *_ = lapack.dsyevr(matrix.T, range="I", il=1, iu=1, overwrite_a=True)
    return axes[:, 0], float(spectrum[0])


class Fixed(Stateful):
    """F-RP: the metric stays as it was given."""

    _values: ClassVar[tuple[str, ...]] = ("_misfit", "calibrated")
    probes = False  # whether the next iteration measures a curvature
    searches = True  # whether it searches along a line

    def __init__(self, face: Face, calibrated: bool) -> None:
        self._face = face
        self._misfit = _UNKNOWN  # the largest recent miss of a curvature by B, times the trace of B⁻¹
        self.calibrated = calibrated  # whether B has the units of a Hessian

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        """Take the curvature along a line, known to ±`blur` or NaN. Returns a direction to measure next."""
        return None

    def error(self) -> float:
        """About the largest relative error of B in any direction."""
        # A random probe sees 1 / n of the error along one axis, which matters most along the flattest.
        metric = self._face.metric
        shares = metric.inverse() / metric.inverse_trace()
        return self._misfit * max(self._face.free * float(np.vdot(shares, shares)), 1.0)

    def calibrate(self, direction: Array, curvature: float, blur: float) -> float:
        """Scale B to match a first curvature, if that is one. Returns the factor."""
        if not (abs(curvature) > blur and _SMALLEST < abs(curvature) < _LARGEST):
            return 1.0
        weight = abs(curvature) / self._face.metric.form(direction)
        self._face.scale(weight)
        self.calibrated = True
        return weight

    def forget(self) -> None:
        """The face has changed."""
        self._misfit = _UNKNOWN


class Projected(Fixed):
    """Leventhal and Lewis: an update that leaves the positive definite cone is projected back."""

    probes = True

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        curvature = self._usable(line.direction, curvature, blur)
        if math.isnan(curvature) or not self.calibrated:
            return None
        metric = self._face.metric
        change = curvature - metric.form(line.direction)
        self._record(line.direction, curvature)
        self._misfit *= 1 - 2 / (self._face.free + 6)
        if (latest := abs(change) * metric.inverse_trace()) > self._misfit:
            self._misfit = min(latest, _UNKNOWN)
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

    def _lowest_axis(self, direction: Array, change: float) -> tuple[Array, float]:
        """The eigenvector and the one eigenvalue that `B + change u u'` has at or below zero."""
        metric = self._face.metric
        if metric.n <= _LARGEST_DIRECT:
            axis, lowest = _lowest_eigenpair(metric.matrix() + change * direction * direction[:, None])
        else:
            # The eigenvector is (B - λ)⁻¹u, which a few powers of B⁻¹ approximate in O(n²).
            basis, tentative = metric.krylov(direction, _KRYLOV_SIZE)
            tentative[0, 0] += change
            weights, lowest = _lowest_eigenpair(tentative)
            axis = weights @ basis
        axis[self._face.held] = 0
        normalize(axis)
        return axis, lowest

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
        if line.purpose != CORRECTION:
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
        self._due -= line.purpose == PROBE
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
        self._squares = 0.0  # of the changes since the draft was last judged

    def learn(self, line: Line, curvature: float, blur: float) -> Array | None:
        if self.searches:
            return None
        direction, n = line.direction, self._face.n
        self._probed += 1
        if self.calibrated and abs(curvature) < _LARGEST:
            if self._draft is None:
                self._draft = self._face.matrix()
            change = curvature - float(direction @ self._draft @ direction)
            self._draft += change * direction * direction[:, None]
            self._squares += change * change if abs(change) > blur else 0.0
        if self._updates is not None:
            finished = self._probed >= self._updates
        else:
            finished = self._probed >= _FIRST_STAGE_LIMIT * n * (n + 2) or self._settled(2 * n + 4)
        if finished:
            if self._draft is not None:
                self._adopt(self._draft)
            self.probes, self.searches, self._draft = False, True, None
        return None

    def _settled(self, batch: int) -> bool:
        """After each batch of probes, whether the draft has predicted them or there was no curvature."""
        if self._probed % batch:
            return False
        # By the paper's moment formula, n times the typical change is about |H - B|.
        misfit, self._squares = self._face.n * math.sqrt(self._squares / batch), 0.0
        return self._draft is None or misfit <= _FIRST_STAGE_ERROR * min(abs(np.linalg.eigvalsh(self._draft)))

    def _adopt(self, draft: Array) -> None:
        spectrum, axes = np.linalg.eigh(draft)
        spectrum = np.abs(spectrum)
        if spectrum.max() > _SMALLEST:
            floor = len(draft) * np.finfo(float).eps * spectrum.max()
            self._face.assign((axes * np.maximum(spectrum, floor)) @ axes.T)
