"""The paper's ways to turn measured curvatures into a metric (Section 5.4).

All are built on the update (24), B + (u'Hu - u'Bu) uu', and differ in how B stays positive definite.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from vrpopt._kernels.geometry import normalize
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import CORRECTION, PROBE, Line
from vrpopt.methods.pursuit.precision import HUGE
from vrpopt.methods.pursuit.store import CurvatureStore

# The relative error of a metric of which nothing is known. No miss counts for more, so that one wild probe
# is soon forgotten.
_UNKNOWN_ERROR = 10.0

# Below this relative error of the metric, κ_T in Theorem 2 is small. The error then costs the search little
# (Theorem 5), and short steps mean a near minimum.
TRUSTED_ERROR = 0.3

# An update that would make B indefinite even after a correction only shrinks det B by this factor.
_DAMPED_DETERMINANT_RATIO = 0.5

# Up to this many variables, LAPACK finds an eigenvector about as fast as a Krylov space approximates it.
_MAX_DIRECT_SIZE = 32

# The Krylov space has this many vectors. More do not save evaluations.
_KRYLOV_SIZE = 8

# Unless its estimate is trusted before, the first stage of the two-stage scheme ends after this many times
# n (n + 2) updates, which by Theorem 4 is enough for a condition number of 1e12.
_FIRST_STAGE_LIMIT = 30


def _lowest_eigenpair(matrix: Array) -> tuple[Array, float]:
    spectrum, axes, *_ = lapack.dsyevr(matrix.T, range="I", il=1, iu=1, overwrite_a=True)
    return axes[:, 0], float(spectrum[0])


@saved
class FixedMetric:
    """F-RP (Figure 1, left): the metric stays as it was given."""

    probes = False  # whether the next iteration measures a curvature
    searches = True  # whether it searches along a line

    def __init__(self, face: Face, calibrated: bool) -> None:
        self._face = face
        self._misfit = _UNKNOWN_ERROR  # the largest recent miss of a curvature by B, times the trace of B⁻¹
        self.calibrated = calibrated  # whether B has the units of a Hessian

    def learn(self, line: Line, curvature: float, uncertainty: float) -> Array | None:
        """Take the curvature along a line, or NaN. Returns a direction to measure next, if one is needed."""
        return None

    def error(self) -> float:
        """About the largest relative error of B in any direction."""
        # A random probe sees 1 / n of the error along one axis, which matters most along the flattest.
        metric = self._face.metric
        shares = metric.inverse() / metric.inverse_trace()
        return self._misfit * max(self._face.free * float(np.vdot(shares, shares)), 1.0)

    def calibrate(self, direction: Array, curvature: float, uncertainty: float) -> float:
        """Scale B to match a first curvature, if that is one. Returns the factor."""
        if not (abs(curvature) > uncertainty and 1 / HUGE < abs(curvature) < HUGE):
            return 1.0
        weight = abs(curvature) / self._face.metric.form(direction)
        self._face.scale(weight)
        self.calibrated = True
        return weight

    def forget(self) -> None:
        """The face or the place has changed, so B has to prove itself again."""
        self._misfit = _UNKNOWN_ERROR


@saved
class ProjectedUpdate(FixedMetric):
    """Leventhal and Lewis: an update that leaves the positive definite cone is projected back."""

    probes = True

    def learn(self, line: Line, curvature: float, uncertainty: float) -> Array | None:
        curvature = self._usable(line.direction, curvature, uncertainty)
        if math.isnan(curvature) or not self.calibrated:
            return None
        metric = self._face.metric
        change = curvature - metric.form(line.direction)
        self._record(line.direction, curvature)
        self._misfit *= 1 - 1 / (self._face.free + 2)  # It takes about n probes to see all of the error.
        if (latest := abs(change) * metric.inverse_trace()) > self._misfit:
            self._misfit = min(latest, _UNKNOWN_ERROR)
        # Equation (24). The kernel refuses it if Wedderburn's test fails (Figure 3, left, lines 3 and 4).
        if metric.update(line.direction, change) or change > 0:
            return None
        axis, lowest = self._lowest_axis(line.direction, change)
        return self._mend(line, curvature, change, axis, lowest)

    def _usable(self, direction: Array, curvature: float, uncertainty: float) -> float:
        """The curvature that B should have along `direction`, or NaN."""
        # Where f is concave, the size of its curvature still tells how far a step can go.
        curvature = abs(curvature)
        if curvature <= uncertainty:
            curvature = uncertainty if uncertainty < self._face.metric.form(direction) else math.nan
        return curvature if 1 / HUGE < curvature < HUGE else math.nan

    def _record(self, direction: Array, curvature: float) -> None:
        pass

    def _lowest_axis(self, direction: Array, change: float) -> tuple[Array, float]:
        """The eigenvector and the one eigenvalue that `B + change u u'` has at or below zero (Lemma 9)."""
        metric = self._face.metric
        if metric.n <= _MAX_DIRECT_SIZE:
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
        # The lift comes first, as in Figure 3: Sherman–Morrison cannot pass through an indefinite matrix.
        if lift > 0:
            metric.update(axis, lift)
        if not metric.update(direction, change):
            metric.update(direction, (_DAMPED_DETERMINANT_RATIO - 1) / metric.inverse_form(direction))


@saved
class CorrectedUpdate(ProjectedUpdate):
    """`updateHessCorr` (Figure 3, left): measures the axis that an update would make negative.

    Lemma 9 shows that raising this one axis is enough. `_mend` is line 5, and `learn` lines 6 and 7.
    """

    def learn(self, line: Line, curvature: float, uncertainty: float) -> Array | None:
        if line.purpose != CORRECTION:
            return super().learn(line, curvature, uncertainty)
        assert line.cause is not None
        # Other probes may have changed B in the meantime.
        metric, axis = self._face.metric, line.direction
        change = line.cause_curvature - metric.form(line.cause)
        curvature, lift = self._usable(axis, curvature, uncertainty), 0.0
        if not math.isnan(curvature):
            self._record(axis, curvature)
            lift = curvature - metric.form(axis) - change * float(axis @ line.cause) ** 2
        self._update_twice(line.cause, change, axis, lift)
        return None

    def _mend(self, line: Line, curvature: float, change: float, axis: Array, lowest: float) -> Array | None:
        line.cause_curvature = curvature
        return axis


@saved
@dataclass(frozen=True)
class ReplaySchedule:
    """When and how the store is replayed. `passes` is the paper's m; `after` and `every` count probes."""

    capacity: int
    passes: int
    after: int
    every: int


@saved
class ReplayedUpdate(CorrectedUpdate):
    """`updateHessStore` (Figure 3, right): also repeats earlier updates, which costs no evaluation."""

    def __init__(
        self, face: Face, calibrated: bool, schedule: ReplaySchedule, rng: np.random.Generator
    ) -> None:
        super().__init__(face, calibrated)
        self._store = CurvatureStore(face.n, schedule.capacity)
        self._schedule, self._rng = schedule, rng
        self._due = schedule.after

    def learn(self, line: Line, curvature: float, uncertainty: float) -> Array | None:
        axis = super().learn(line, curvature, uncertainty)
        self._due -= line.purpose == PROBE
        if self._due <= 0 and axis is None:
            self._store.replay(self._face, self._schedule.passes, self._rng)
            self._due = self._schedule.every
        return axis

    def _record(self, direction: Array, curvature: float) -> None:
        self._store.add(direction, curvature)


@saved
class TwoStageUpdate(FixedMetric):
    """`updateHess` (Section 5.3): estimates the Hessian at the start, definite or not, and then keeps it."""

    def __init__(self, face: Face, calibrated: bool, updates: int | None) -> None:
        super().__init__(face, calibrated)
        self.probes, self.searches = True, False
        self._updates = updates
        self._draft: Array | None = None
        self._probed = 0
        self._squares = 0.0  # of the changes since the draft was last judged

    def learn(self, line: Line, curvature: float, uncertainty: float) -> Array | None:
        if self.searches:
            return None
        direction, n = line.direction, self._face.n
        self._probed += 1
        if self.calibrated and abs(curvature) < HUGE:
            if self._draft is None:
                self._draft = self._face.matrix()
            change = curvature - float(direction @ self._draft @ direction)
            self._draft += change * direction * direction[:, None]
            self._squares += change * change if abs(change) > uncertainty else 0.0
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
        # By the fourth moment in Lemma 2, n times the typical change is about |H - B|.
        misfit, self._squares = self._face.n * math.sqrt(self._squares / batch), 0.0
        return self._draft is None or misfit <= TRUSTED_ERROR * min(abs(np.linalg.eigvalsh(self._draft)))

    def _adopt(self, draft: Array) -> None:
        spectrum, axes = np.linalg.eigh(draft)
        spectrum = np.abs(spectrum)
        if spectrum.max() > 1 / HUGE:
            floor = len(draft) * np.finfo(float).eps * spectrum.max()
            self._face.assign((axes * np.maximum(spectrum, floor)) @ axes.T)
