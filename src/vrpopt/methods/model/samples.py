"""The stored evaluations, and the window of them that is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vrpopt._kernels.model_window import find_row, highest_rise, nearest_first
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.protocol import Array
from vrpopt.methods.state import saved

POINTS_PER_VARIABLE = 6
AMPLE_POINTS = 150  # a larger window costs time and saves no evaluations, given the least for each variable
LEAST_POINTS_PER_VARIABLE = 3
SPARE_POINTS = 10
# Only more points average noise away. Beyond the second figure the fit would take too long.
NOISY_GROWTH, LARGEST_NOISY_WINDOW = 2, 320
RECENT_WINDOWS = 4  # older points have been left far behind
EXACT_SURPLUS = 1.3  # points for each coefficient, in the fit of an exact quadratic
LARGEST_EXACT_SURPLUS = 300  # points, which is plenty to show a misfit
EXACT_COEFFICIENTS = 5200  # the most for that fit: 100 variables, and about ten seconds
# Points this close to the centre, as a share of the radius, show a slope but not the function's scale.
# A finite difference among the earlier evaluations is one.
HUDDLE = 1e-4

# Values this many times further above the centre than all lower ones are penalties, not measurements.
PENALTY_GAP = 1e4
# Higher values than this, relative to the typical one, would overflow in the fit.
LARGEST_RISE = 1e40


def coefficient_count(n: int) -> int:
    return (n + 1) * (n + 2) // 2


def window_size(n: int, chosen: int | None) -> int:
    if chosen is not None:
        return max(chosen, n + 2)
    return max(LEAST_POINTS_PER_VARIABLE * n, min(POINTS_PER_VARIABLE * n, AMPLE_POINTS)) + SPARE_POINTS


def noisy_window_size(n: int, chosen: int | None) -> int:
    size = window_size(n, chosen)
    return size if chosen is not None else max(size, min(NOISY_GROWTH * size, LARGEST_NOISY_WINDOW))


def exact_fit_size(n: int) -> int:
    """The points that the fit of an exact quadratic takes; 0 where it would cost too much."""
    size = coefficient_count(n)
    if size > EXACT_COEFFICIENTS:
        return 0
    return min(int(EXACT_SURPLUS * size), size + LARGEST_EXACT_SURPLUS) + SPARE_POINTS


@saved
@dataclass
class Samples:
    """A ring of the latest points. Column 0 of `outputs` is the objective, NaN for a failure."""

    points: Array
    outputs: Array
    count: int = 0

    @classmethod
    def empty(cls, n: int, outputs: int, window: int) -> Samples:
        capacity = max(RECENT_WINDOWS * window, exact_fit_size(n))
        return cls(np.zeros((capacity, n)), np.zeros((capacity, outputs)))

    def add(self, point: Array, outputs: Array, centre: Array) -> None:
        """Overwrites the oldest point, unless that is the centre."""
        at = self.count % len(self.points)
        if self.count >= len(self.points) and find_row(self.points[at : at + 1], centre) is not None:
            self.count += 1
            at = self.count % len(self.points)
        self.points[at], self.outputs[at] = point, outputs
        self.count += 1

    def has(self, point: Array) -> bool:
        return find_row(self.points[: self.count], point) is not None

    def around(self, centre: Array, level: float, metric: Metric, size: int) -> Window:
        """The window of `size` points. Its `everything` holds only until the ring or the metric changes."""

        def usable(rows: slice | NDArray[np.intp]) -> tuple[Array, Array, Array, Array]:
            z, squares, outputs = nearest_first(self.points[rows], self.outputs[rows], centre, metric.inverse)
            highest, all_usable = highest_rise(
                outputs, squares, level, size, len(centre), PENALTY_GAP, LARGEST_RISE
            )
            if all_usable:
                return z, squares, outputs, z[:0]
            kept = outputs[:, 0] - level <= highest
            return z[kept], squares[kept], outputs[kept], z[~kept]

        def everything() -> tuple[Array, Array]:
            z, _, outputs, _ = usable(slice(self.count))
            return z, outputs

        z, squares, outputs, failures = usable(self._recent(RECENT_WINDOWS * size, centre))
        return Window(z[:size], squares[:size], outputs[:size], metric.axes, failures, everything)

    def _recent(self, count: int, centre: Array) -> slice | NDArray[np.intp]:
        """The rows of the latest `count` points, and of the centre."""
        if min(self.count, len(self.points)) <= count:
            return slice(self.count)
        rows = np.arange(self.count - count, self.count) % len(self.points)
        at = find_row(self.points[: self.count], centre)
        return rows if at is None or at in rows else np.append(rows, at)


@dataclass
class Window:
    """The evaluations to fit, in the coordinates z, nearest first."""

    z: Array
    squares: Array
    outputs: Array
    axes: Array
    failures: Array  # where recent evaluations failed or gave a penalty
    everything: Callable[[], tuple[Array, Array]]  # z and the outputs, for all the other stored points too

    @property
    def huddled(self) -> int:
        """How many of the points are all but the centre. Never all of them."""
        return int(self.squares.searchsorted(HUDDLE**2 * min(1.0, self.squares[-1])))
