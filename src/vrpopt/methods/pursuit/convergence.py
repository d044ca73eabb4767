"""Deciding that a run has converged, from the progress over a stretch of line searches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.precision import Precision

# In first steps. Near a smooth minimum, a move this short changes f in about its 14th digit.
_DEFAULT_XTOL = 1e-7

# A change of this share of |f| is within the rounding errors of a long computation.
_RELATIVE_FTOL = 1e-12

# A step that is short beside the first one may still be long for f, as in a box of 1e12. It counts as short
# only if it changes f by less than this share of |f| or of the run's gain.
_SETTLED_SPREAD = 1e-6

# With a metric that does not fit, progress is slower by κ_T (Theorem 2), and a crawl looks like convergence.
# The tolerances are then tighter by this factor.
_UNTRUSTED_TOLERANCE_FACTOR = 1e-4

# In resolutions of x. Rounding turns a shorter move away from its direction.
_SHORTEST_AIMED_MOVE = 200

# In resolutions of f. A gain and a typical change below these could come from rounding or noise alone.
_RESOLVED_GAIN, _RESOLVED_SPREAD = 2, 40

# The values around a smooth minimum differ by the square of the step, and at a kink by the step itself.
# This exponent lies between the two.
_SMOOTH_ORDER = 1.5

# The changes in f are noise if they stay within this factor, without progress, while the steps shrink to
# this share. Even at a kink they would shrink with the steps.
_NOISE_BAND, _NOISE_STEP_SHRINKAGE = 3, 0.01

# A run has stalled after this share of its length without progress, which bounds what the waiting costs.
_STALL_SHARE = 0.2

# On a terrace of a rounded function, ties keep the steps long, and one may still find a lower terrace. A
# stretch there without a gain counts only this much towards a stall.
_TERRACE_WEIGHT = 0.3


@dataclass(frozen=True)
class Stretch:
    """The search at the end of a stretch."""

    x: Array
    value: float
    changes: list[float]  # of f, by the first step of each search
    length: float  # of a step
    step: float  # the same in the norm of the metric
    trusted: bool  # the metric predicts the curvature, so that short steps mean a near minimum
    probe_noise_limit: float  # the error of f at which a probe no longer sees the flattest curvature
    weakest_rise: float  # of f, when a variable that is held on a bound left it
    blocked: bool  # by a hidden constraint or in a corner of the box, where a minimum need not be flat
    patience: int  # the stretches that learning the metric can take


@saved
class StretchTest:
    """Judges each stretch of searches by how far x moved, what f gained, and how much the values differed."""

    def __init__(self, task: Task, precision: Precision) -> None:
        self._xtol = _DEFAULT_XTOL if task.xtol is None else task.xtol
        self._xtol_given = task.xtol is not None
        self._ftol = task.ftol
        self._precision = precision
        self._x, self._value, self._length = np.array(task.start, dtype=float), math.inf, 1.0
        self._first_value = math.inf
        self._widest = [0.0, 1.0]  # the largest spread of any stretch, and the length then
        # The spread, value, length and step when one of the first two last changed.
        self._steady = [0.0, 0.0, 1.0, 1.0]
        self._smooth = True  # as last seen above the rounding errors
        self.exhausted = False  # whether shorter steps could show nothing more
        self._stretches, self._idle = 0, 0.0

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
        self._stretches += 1
        self._precision.see_position(now.x)
        self._track_spread(spread, now)

        strictness = 1.0 if now.trusted else _UNTRUSTED_TOLERANCE_FACTOR
        resolution = self._precision.resolution(now.value)
        ftol = _RELATIVE_FTOL * abs(now.value) if self._ftol is None else self._ftol
        widest, widest_length = self._widest
        unresolved = gain <= _RESOLVED_GAIN * resolution and spread <= _RESOLVED_SPREAD * resolution
        immobile = moved <= _SHORTEST_AIMED_MOVE * self._precision.x_resolution
        self.exhausted = unresolved or immobile
        short = moved <= strictness * self._xtol
        if spread > max(_RESOLVED_SPREAD * resolution, _RELATIVE_FTOL * abs(now.value)):
            self._smooth = spread <= widest * min(longest / widest_length, 1.0) ** _SMOOTH_ORDER
        smooth = self._smooth or now.blocked

        if widest > 0:
            if unresolved:
                # Noise can fake a curvature, and can hide that a variable wants to leave its bound.
                visible = resolution < min(now.probe_noise_limit, now.weakest_rise / _NOISE_BAND)
                trusted = now.trusted and visible
                if trusted and resolution > ftol:
                    return Verdict.NOISE_FLOOR
                if trusted or (smooth and resolution <= _RELATIVE_FTOL * min(widest, self._size())):
                    return Verdict.F_TOLERANCE
            elif smooth and max(gain, spread) <= strictness * ftol:
                return Verdict.F_TOLERANCE
            elif smooth and (short or (immobile and (now.trusted or moved <= self._xtol))):
                # A run that began at a value of zero and has found no lower one has only x to go by.
                settled = self._is_settled(spread, moved) or (immobile and not self._size())
                if settled or (short and self._xtol_given):
                    return Verdict.X_TOLERANCE
                short = False  # Shorter steps may yet gain.
        if self.exhausted or short:
            self._idle += 1
        elif not gain and 0 in now.changes:
            self._idle += _TERRACE_WEIGHT
        else:
            self._idle = 0
        if self._idle >= max(_STALL_SHARE * self._stretches, now.patience if widest > 0 else 2):
            self._idle = 0
            return Verdict.STALLED
        return None

    def _size(self) -> float:
        """A measure for f that does not depend on the first step: its value, or the gain of the run."""
        return max(abs(self._value), self._first_value - self._value)

    def _is_settled(self, spread: float, length: float) -> bool:
        """Whether steps of this length are short by the measure of f, or by the digits of x itself."""
        rounding = self._precision.finest_rounding(self._x)
        return spread <= _SETTLED_SPREAD * self._size() or length <= _SHORTEST_AIMED_MOVE * rounding

    def _track_spread(self, spread: float, now: Stretch) -> None:
        if spread > self._widest[0]:
            self._widest = [spread, now.length]
        steady, value, length, step = self._steady
        level = steady / _NOISE_BAND < spread < steady * _NOISE_BAND
        # A change of the metric can shorten either measure of the step, but not both.
        shrunk = max(now.length / length, now.step / step) < _NOISE_STEP_SHRINKAGE
        # Steps that cannot shrink keep the changes level at a kink too, or where they are still long for f.
        shortest = now.length < _SHORTEST_AIMED_MOVE * self._precision.x_resolution
        if not level or value - now.value > _NOISE_BAND * spread:
            self._steady = [spread, now.value, now.length, now.step]
        elif shrunk or (shortest and self._smooth and self._is_settled(spread, now.length)):
            self._precision.noise = spread
        self._precision.noise = min(self._precision.noise, spread)
