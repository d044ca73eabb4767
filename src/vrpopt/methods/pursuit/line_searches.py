"""The line searches of Section 5.5.1. They keep no state: each reads a line and says where to go on."""

from __future__ import annotations

import math

from vrpopt.methods.pursuit.line import Line, parabola
from vrpopt.methods.pursuit.precision import Precision

# The share of successful steps that the paper aims at, and the logarithms of the factors that hold it.
_SUCCESS_RATE = 0.27
LOG_GROWTH = 1 / 3
LOG_SHRINKAGE = -LOG_GROWTH * _SUCCESS_RATE / (1 - _SUCCESS_RATE)

# A line that shows no curvature to stop at is followed this many times as far, so any length is soon reached.
_EXPANSION = 3.0

# In steps. A parabola says nothing about points further away than this.
_LONGEST_JUMP = 1e4

# The move that sets the next step counts as within this factor of the last, so one odd line cannot spoil it.
_MOVE_RANGE = 20.0

# After this many points on one line, a new direction gains more.
_MAX_POINTS = 12

_GOLDEN_SECTION = (3 - math.sqrt(5)) / 2


class AdaptiveStep:
    """One point on each line, as in the (1+1) evolution strategy: the paper's "ES", with its `aSS`."""

    # A decade in f takes about 6 n lines.
    lines_per_variable = 5

    def first(self, line: Line) -> list[float]:
        return line.single()

    def following(self, line: Line, precision: Precision) -> float | None:
        """The next offset once all earlier ones are known, or None to end the search."""
        return None

    def rescaling(self, line: Line, n: int) -> float:
        """The logarithm of the factor for the step, after a search in n variables."""
        if line.values[0] > line.value:
            return LOG_SHRINKAGE
        # A tie means that the step was too short to see anything.
        return LOG_GROWTH if line.step <= line.high else 0.0


class Parabola(AdaptiveStep):
    """Two points, then the vertex of their parabola with the anchor. On a quadratic this is equation (3)."""

    # A decade in f takes about 2 n lines.
    lines_per_variable = 2

    def first(self, line: Line) -> list[float]:
        return line.pair()

    def following(self, line: Line, precision: Precision) -> float | None:
        if len(line.offsets) > 2:
            return None
        derivative, curvature = line.parabola()
        if 0 < curvature < math.inf:
            longest = _LONGEST_JUMP * line.step
            return _fresh(line, min(max(-derivative / curvature, -longest), longest))
        return _fresh(line, _EXPANSION * line.gain_offset)

    def rescaling(self, line: Line, n: int) -> float:
        if line.values[0] == line.values[1] == line.value:
            return LOG_GROWTH
        # A single move says little about the next in many dimensions.
        moved = 2 * abs(line.gain_offset) / line.step
        return math.log(min(max(moved, 1 / _MOVE_RANGE), _MOVE_RANGE)) / math.sqrt(n)


class Bracket(Parabola):
    """Encloses the minimum, and narrows in until convexity proves the accuracy μ of condition (L1)."""

    def __init__(self, accuracy: float) -> None:
        self._slack = (1 - accuracy) / accuracy

    def following(self, line: Line, precision: Precision) -> float | None:
        points = sorted(zip([0.0, *line.offsets], [line.value, *line.values], strict=True))
        offsets = [t for t, _ in points]
        if len(points) > _MAX_POINTS or len(set(offsets)) < len(points):
            return None
        k = offsets.index(line.gain_offset)
        best, lowest = points[k]
        allowed = max(self._slack * line.gain, precision.resolution(lowest))
        around = [(t - best, value - lowest) for t, value in points]
        if 0 < k < len(points) - 1:
            move = _narrow(*around[k - 1], *around[k + 1], allowed)
        else:
            near, far = around[1:3] if k == 0 else around[-2:-4:-1]
            blocked = best <= line.low if k == 0 else best >= line.high
            move = _widen(*near, *far, allowed, blocked)
        return _fresh(line, best + move)


def _narrow(left: float, rise_left: float, right: float, rise_right: float, allowed: float) -> float:
    """The move from the best point, at 0, between its neighbours. Zero if at most `allowed` is to gain."""
    # A convex function lies above the extensions of its secants.
    if max(rise_left / -left * right, rise_right / right * -left) <= allowed:
        return 0.0
    wide, tight = (right, left) if right > -left else (left, right)
    derivative, curvature = parabola(left, rise_left, right, rise_right)
    if not 0 < curvature < math.inf:
        return _GOLDEN_SECTION * wide
    # Points this far to either side of a parabola's vertex complete the proof.
    proving = math.sqrt(allowed / curvature)
    vertex = -derivative / curvature
    if abs(vertex) > min(proving, abs(tight)) / 2:
        return vertex
    return math.copysign(min(proving, abs(wide) / 2), wide)


def _widen(
    near: float, rise_near: float, far: float, rise_far: float, allowed: float, blocked: bool
) -> float:
    """The move from the best point, at 0, when all others lie to one side of it."""
    derivative, curvature = parabola(near, rise_near, far, rise_far)
    vertex = -derivative / curvature if 0 < curvature < math.inf else -_EXPANSION * far
    if blocked:
        if (rise_far - rise_near) / (far - near) * near - rise_near <= allowed:
            return 0.0
        return vertex if 0 < vertex / near < 1 else _GOLDEN_SECTION * near
    if rise_near == rise_far == 0:
        return 0.0
    return -near * min(max(-vertex / near, 1.0), _LONGEST_JUMP)


def _fresh(line: Line, offset: float) -> float | None:
    """The offset, moved inside the bounds, unless the line has been evaluated there."""
    offset = min(max(offset, line.low), line.high)
    return offset if offset and offset not in line.offsets else None
