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

# Noise is what remains of the differences in f when the steps have shrunk by far more.
_NOISE_REACH, _NOISE_SPREAD = 0.003, 0.5

_PATIENCE = 0.2  # the share of a run that passes without progress before it counts as stalled


@dataclass(frozen=True)
class Situation:
    """The search at the end of a stretch."""

    x: Array
    value: float
    reach: float  # the length of a step
    trusted: bool  # the metric predicts the curvature, so that short steps mean a near minimum
    sloped: bool  # at an edge or a corner, where a minimum need not be flat
    patience: int  # the stretches that learning the metric can take


class Convergence(Stateful):
    _values = ("_x", "_value", "_differences", "_widest", "_steady", "_stretches", "_idle")

    def __init__(self, task: Task, precision: Precision) -> None:
        self._xtol = _XTOL if task.xtol is None else task.xtol
        self._ftol = task.ftol
        self._precision = precision
        self._x, self._value = np.array(task.start, dtype=float), math.inf
        self._differences: list[float] = []
        self._widest = [0.0, 1.0]  # the largest spread of any stretch, and the reach then
        self._steady = [0.0, 1.0]  # the same pair when the spread last changed
        self._stretches = self._idle = 0

    def __len__(self) -> int:
        """The number of searches in this stretch."""
        return len(self._differences)

    def add(self, difference: float) -> None:
        """A step changed f by this much."""
        self._differences.append(abs(difference))

    def judge(self, now: Situation) -> Verdict | None:
        """End the stretch."""
        spread = sorted(self._differences)[len(self._differences) // 2]
        moved = max(float(np.abs(now.x - self._x).max()), now.reach)
        gain = self._value - now.value
        self._x, self._value, self._differences = now.x, now.value, []
        self._stretches += 1
        self._precision.see_position(now.x)
        self._track_spread(spread, now.reach)

        strictness = 1.0 if now.trusted else _DISTRUST
        resolution = self._precision.resolution(now.value)
        ftol = _RELATIVE_FTOL * abs(now.value) if self._ftol is None else self._ftol
        widest, widest_reach = self._widest
        unresolved = gain <= _RESOLVED_GAIN * resolution and spread <= _RESOLVED_SPREAD * resolution
        immobile = moved <= _GRAINS * self._precision.grain
        short = moved <= strictness * self._xtol
        smooth = now.sloped or spread <= widest * min(now.reach / widest_reach, 1.0) ** _SMOOTH_ORDER

        if widest > 0:
            if unresolved:
                if now.trusted and resolution > ftol:
                    return Verdict.NOISE_FLOOR
                if now.trusted or resolution <= _RELATIVE_FTOL * widest:
                    return Verdict.F_TOLERANCE
            elif smooth and max(gain, spread) <= strictness * ftol:
                return Verdict.F_TOLERANCE
            elif smooth and (short or (immobile and (now.trusted or moved <= self._xtol))):
                return Verdict.X_TOLERANCE
        self._idle = self._idle + 1 if unresolved or immobile or short else 0
        if self._idle >= max(_PATIENCE * self._stretches, now.patience if widest > 0 else 2):
            self._idle = 0
            return Verdict.STALLED
        return None

    def _track_spread(self, spread: float, reach: float) -> None:
        if spread > self._widest[0]:
            self._widest = [spread, reach]
        steady, steady_reach = self._steady
        if not _NOISE_SPREAD * steady < spread < steady / _NOISE_SPREAD**2:
            self._steady = [spread, reach]
        elif reach < _NOISE_REACH * steady_reach:
            self._precision.noise = spread
        self._precision.noise = min(self._precision.noise, spread)
