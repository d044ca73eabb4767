"""Deciding that a run has converged, from the progress over a stretch of line searches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.noise import SMOOTH_ORDER, VISIBLE
from vrpopt.core.protocol import Array, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.precision import Precision

# In first steps. Near a smooth minimum, a move this short changes f in about its 14th digit.
_DEFAULT_XTOL = 1e-7

# A change of this share of |f| is within the rounding errors of a long computation.
_RELATIVE_FTOL = 1e-12

# With a metric that does not fit, progress is slower by κ_T (Theorem 2), and a crawl looks like convergence.
# The tolerances are then tighter by this factor.
_UNTRUSTED_TOLERANCE_FACTOR = 1e-4

# In resolutions of x. Rounding turns a shorter move away from its direction.
_SHORTEST_AIMED_MOVE = 200

# In resolutions of f. A typical change below this could come from rounding or noise alone.
_RESOLVED_SPREAD = 40


# The changes in f are noise if they stay level, without progress, while the steps shrink to this share. Even
# at a kink they would shrink with the steps.
_NOISE_STEP_SHRINKAGE = 0.01


@dataclass(frozen=True)
class Stretch:
    """The search at the end of a stretch."""

    x: Array
    value: float
    changes: list[float]  # of f, by the first step of each search
    length: float  # of a step
    step: float  # the same in the norm of the metric
    trusted: bool  # the metric predicts the curvature, so that short steps mean a near minimum
    blocked: bool  # by a hidden constraint or in a corner of the box, where a minimum need not be flat
    patience: int  # the stretches that learning the metric can take


@saved
class StretchTest:
    """Judges each stretch of searches by how far x moved, what f gained, and how much the values differed.

    Whether the steps had the right scale for that is left to the run's test of success.
    """

    def __init__(self, task: Task, precision: Precision) -> None:
        self._xtol = _DEFAULT_XTOL if task.xtol is None else task.xtol
        self._ftol = task.ftol
        self._precision = precision
        self._x, self._value, self._length = np.array(task.start, dtype=float), math.inf, 1.0
        self._first_value = math.inf
        self._widest = [0.0, 1.0]  # the largest spread of any stretch, and the length then
        # The spread, value, length and step when one of the first two last changed.
        self._steady = [0.0, 0.0, 1.0, 1.0]
        self._smooth = True  # as last seen above the rounding errors
        self._idle = 0  # so many stretches in a row have led nowhere

    def begin(self, value: float) -> None:
        """Take the first value of the run."""
        self._first_value = value

    def judge(self, now: Stretch) -> Verdict | None:
        """End a stretch."""
        spread = sorted(map(abs, now.changes))[len(now.changes) // 2]
        moved = max(float(np.abs(now.x - self._x).max()), now.length)
        gain = self._value - now.value
        longest = max(self._length, now.length)
        self._x, self._value, self._length = now.x, now.value, now.length
        self._precision.see_position(now.x)
        self._track_spread(spread, now)

        strictness = 1.0 if now.trusted else _UNTRUSTED_TOLERANCE_FACTOR
        resolution = self._precision.resolution(now.value)
        ftol = _RELATIVE_FTOL * abs(now.value) if self._ftol is None else self._ftol
        widest, widest_length = self._widest
        unresolved = gain <= VISIBLE * resolution and spread <= _RESOLVED_SPREAD * resolution
        immobile = moved <= _SHORTEST_AIMED_MOVE * self._precision.x_resolution
        short = moved <= strictness * self._xtol
        if spread > max(_RESOLVED_SPREAD * resolution, _RELATIVE_FTOL * abs(now.value)):
            self._smooth = spread <= widest * min(longest / widest_length, 1.0) ** SMOOTH_ORDER
        smooth = self._smooth or now.blocked

        if widest > 0:
            if unresolved:
                if now.trusted and resolution > ftol:
                    return Verdict.NOISE_FLOOR
                if now.trusted or (smooth and resolution <= _RELATIVE_FTOL * min(widest, self._size())):
                    return Verdict.F_TOLERANCE
            elif smooth and max(gain, spread) <= strictness * ftol:
                return Verdict.F_TOLERANCE
            elif smooth and (short or (immobile and (now.trusted or moved <= self._xtol))):
                return Verdict.X_TOLERANCE
        on_terrace = not gain and 0 in now.changes  # Ties keep the steps long there.
        self._idle = self._idle + 1 if unresolved or immobile or short or on_terrace else 0
        if self._idle >= (now.patience if widest > 0 else 2):
            self._idle = 0
            return Verdict.STALLED
        return None

    def _size(self) -> float:
        """A measure for f that does not depend on the first step: its value, or the gain of the run."""
        return max(abs(self._value), self._first_value - self._value)

    def _track_spread(self, spread: float, now: Stretch) -> None:
        if spread > self._widest[0]:
            self._widest = [spread, now.length]
        steady, value, length, step = self._steady
        level = steady / VISIBLE < spread < steady * VISIBLE
        # A change of the metric can shorten either measure of the step, but not both.
        shrunk = max(now.length / length, now.step / step) < _NOISE_STEP_SHRINKAGE
        if not level or value - now.value > VISIBLE * spread:
            self._steady = [spread, now.value, now.length, now.step]
        elif shrunk:
            self._precision.noise = spread
        self._precision.noise = min(self._precision.noise, spread)
