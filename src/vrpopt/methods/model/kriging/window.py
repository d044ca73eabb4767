"""A descent's part of the archive, and the window of them that is fitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vrpopt._kernels.model_window import find_row, nearest_first
from vrpopt.core.penalties import penalty_thresholds
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import Rows

AMPLE_POINTS = 150  # A larger window costs time and saves no evaluations.
MIN_POINTS_PER_VARIABLE = 3  # With fewer, the gradient leaves too little to learn the variances from.
SPARE_POINTS = 10  # These keep small windows large enough for REML.
# Only more points average noise away. Beyond the second figure the fit would take too long.
NOISY_GROWTH, MAX_NOISY_WINDOW = 2, 320
RECENT_WINDOWS = 4  # Points that are older than so many windows have been left far behind.
EXACT_SURPLUS = 1.3  # With this many points for each coefficient, an exact fit is no accident.
MAX_EXACT_SURPLUS = 300  # So many extra points are plenty to show a misfit.
MAX_EXACT_COEFFICIENTS = 5200  # This allows 100 variables, for which the exact fit takes about ten seconds.
# Points this close to the centre, as a share of the radius, show a gradient but not the function's scale.
# A finite difference among the earlier evaluations is one.
CLUSTER_RADIUS = 1e-4


def coefficient_count(n: int) -> int:
    return (n + 1) * (n + 2) // 2


def window_size(n: int, points_per_variable: int, chosen: int | None) -> int:
    if chosen is not None:
        return max(chosen, n + 2)
    return max(MIN_POINTS_PER_VARIABLE * n, min(points_per_variable * n, AMPLE_POINTS)) + SPARE_POINTS


def noisy_window_size(size: int, chosen: int | None) -> int:
    return size if chosen is not None else max(size, min(NOISY_GROWTH * size, MAX_NOISY_WINDOW))


def exact_fit_size(n: int) -> int:
    """The points that the fit of an exact quadratic takes; 0 where it would cost too much."""
    size = coefficient_count(n)
    if size > MAX_EXACT_COEFFICIENTS:
        return 0
    return min(int(EXACT_SURPLUS * size), size + MAX_EXACT_SURPLUS) + SPARE_POINTS


@saved
@dataclass
class Samples:
    """A ring of a descent's latest points, with their rows in the archive."""

    points: Array
    rows: Rows
    count: int = 0

    @classmethod
    def empty(cls, n: int, window: int) -> Samples:
        capacity = max(RECENT_WINDOWS * window, exact_fit_size(n))
        return cls(np.zeros((capacity, n)), np.zeros(capacity, dtype=np.intp))

    def add(self, point: Array, row: int, centre: Array) -> None:
        """Overwrites the oldest point, unless that is the centre."""
        at = self.count % len(self.points)
        if self.count >= len(self.points) and find_row(self.points[at : at + 1], centre) is not None:
            self.count += 1
            at = self.count % len(self.points)
        self.points[at], self.rows[at] = point, row
        self.count += 1

    def has(self, point: Array) -> bool:
        return find_row(self.points[: self.count], point) is not None

    def around(
        self,
        centre: Array,
        level: Array,
        levels: Array,
        metric: Metric,
        size: int,
        equalities: Sequence[bool] = (),
    ) -> Window:
        """The window of `size` points, for a centre at `level` and the `levels` of the archive's rows.

        Its `everything` holds only until the ring or the metric changes.
        """

        def usable(places: slice | Rows) -> tuple[Array, Array, Rows, Array, Array]:
            s, squares, order = nearest_first(self.points[places], centre, metric.inverse)
            told = levels[rows := self.rows[places][order]]
            thresholds = penalty_thresholds(told, squares, level, equalities, len(centre), size)
            if (fine := told <= thresholds).all():
                return s, squares, rows, thresholds, s[:0]
            kept = fine.all(axis=1)
            return s[kept], squares[kept], rows[kept], thresholds, s[~kept]

        def everything() -> tuple[Array, Rows]:
            s, _, rows, *_ = usable(slice(self.count))
            return s, rows

        s, squares, rows, thresholds, failures = usable(self._recent(RECENT_WINDOWS * size, centre))
        return Window(s[:size], squares[:size], rows[:size], metric.axes, thresholds, failures, everything)

    def _recent(self, count: int, centre: Array) -> slice | Rows:
        """The places of the latest `count` points, and of the centre."""
        if min(self.count, len(self.points)) <= count:
            return slice(self.count)
        rows = np.arange(self.count - count, self.count) % len(self.points)
        at = find_row(self.points[: self.count], centre)
        return rows if at is None or at in rows else np.append(rows, at)


@dataclass
class Window:
    """The evaluations to fit, as steps from the centre, nearest first."""

    s: Array
    squares: Array
    rows: Rows
    axes: Array
    thresholds: Array  # A value or a constraint above these is a penalty.
    failures: Array  # At these steps, recent evaluations failed or gave a penalty.
    everything: Callable[[], tuple[Array, Rows]]  # This gives the steps and rows of the whole ring.

    @property
    def clustered(self) -> int:
        """How many of the points are all but the centre. Never all of them."""
        return int(self.squares.searchsorted(CLUSTER_RADIUS**2 * min(1.0, self.squares[-1])))
