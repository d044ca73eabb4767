"""Deciding that a run has converged, from the progress over a stretch of line searches."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.methods.protocol import Array, Task, Verdict
from vrpopt.methods.pursuit.precision import Precision
from vrpopt.methods.pursuit.stateful import Stateful

_XTOL = 1e-7
_RELATIVE_FTOL = 1e-12

# With a metric that does not fit, progress along the flattest direction is slower by the condition number,
# and a crawl looks like convergence. The tolerances are then tighter by this factor.
_DISTRUST = 1e-4

_GRAINS = 200  # moves of this many rounding errors of x are the shortest that can be aimed
_RESOLVED_GAIN, _RESOLVED_SPREAD = 2, 40  # in resolutions of f: below these a stretch shows nothing

# The values around a smooth minimum differ by the square of the step, at a kink by the step itself.
_SMOOTH_ORDER = 1.5

# Noise keeps the changes in f within this factor, without progress, while steps shrink to this share.
_NOISE_BAND, _NOISE_REACH = 3, 0.01

_PATIENCE = 0.2  # the share of a run that passes without progress before it counts as stalled


@dataclass(frozen=True)
class Situation:
    """The search at the end of a stretch."""

    x: Array
    value: float
    changes: list[float]  # of f, by the first step of each search
    reach: float  # the length of a step
    step: float  # the same in the norm of the metric
    trusted: bool  # the metric predicts the curvature, so that short steps mean a near minimum
    sloped: bool  # at an edge or a corner, where a minimum need not be flat
    patience: int  # the stretches that learning the metric can take


class Convergence(Stateful):
    _values = ("_x", "_value", "_reach", "_widest", "_steady", "_smooth", "exhausted", "_stretches", "_idle")

    def __init__(self, task: Task, precision: Precision) -> None:
        self._xtol = _XTOL if task.xtol is None else task.xtol
        self._ftol = task.ftol
        self._precision = precision
        self._x, self._value, self._reach = np.array(task.start, dtype=float), math.inf, 1.0
        self._widest = [0.0, 1.0]  # the largest spread of any stretch, and the reach then
        # The spread, value, reach and step when one of the first two last changed.
        self._steady = [0.0, 0.0, 1.0, 1.0]
        self._smooth = True  # as last seen above the rounding errors
        self.exhausted = False  # whether shorter steps could show nothing more
        self._stretches = self._idle = 0

    def judge(self, now: Situation) -> Verdict | None:
        """End a stretch."""
        spread = sorted(map(abs, now.changes))[len(now.changes) // 2]
        moved = max(float(np.abs(now.x - self._x).max()), now.reach)
        gain = self._value - now.value
        longest = max(self._reach, now.reach)
        self._x, self._value, self._reach = now.x, now.value, now.reach
        self._stretches += 1
        self._precision.see_position(now.x)
        self._track_spread(spread, now)

        strictness = 1.0 if now.trusted else _DISTRUST
        resolution = self._precision.resolution(now.value)
        ftol = _RELATIVE_FTOL * abs(now.value) if self._ftol is None else self._ftol
        widest, widest_reach = self._widest
        unresolved = gain <= _RESOLVED_GAIN * resolution and spread <= _RESOLVED_SPREAD * resolution
        immobile = moved <= _GRAINS * self._precision.grain
        self.exhausted = unresolved or immobile
        short = moved <= strictness * self._xtol
        if spread > max(_RESOLVED_SPREAD * resolution, _RELATIVE_FTOL * abs(now.value)):
            self._smooth = spread <= widest * min(longest / widest_reach, 1.0) ** _SMOOTH_ORDER
        smooth = self._smooth or now.sloped

        if widest > 0:
            if unresolved:
                if now.trusted and resolution > ftol:
                    return Verdict.NOISE_FLOOR
                if now.trusted or (smooth and resolution <= _RELATIVE_FTOL * widest):
                    return Verdict.F_TOLERANCE
            elif smooth and max(gain, spread) <= strictness * ftol:
                return Verdict.F_TOLERANCE
            elif smooth and (short or (immobile and (now.trusted or moved <= self._xtol))):
                return Verdict.X_TOLERANCE
        self._idle = self._idle + 1 if self.exhausted or short else 0
        if self._idle >= max(_PATIENCE * self._stretches, now.patience if widest > 0 else 2):
            self._idle = 0
            return Verdict.STALLED
        return None

    def _track_spread(self, spread: float, now: Situation) -> None:
        if spread > self._widest[0]:
            self._widest = [spread, now.reach]
        steady, value, reach, step = self._steady
        level = steady / _NOISE_BAND < spread < steady * _NOISE_BAND
        # A change of the metric can shorten either measure of the step, but not both.
        shrunk = max(now.reach / reach, now.step / step) < _NOISE_REACH
        if not level or value - now.value > _NOISE_BAND * spread:
            self._steady = [spread, now.value, now.reach, now.step]
        elif shrunk or now.reach < _GRAINS * self._precision.grain:
            self._precision.noise = spread
        self._precision.noise = min(self._precision.noise, spread)
