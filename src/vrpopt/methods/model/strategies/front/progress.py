"""How much the front still grows, and when that is too little to go on."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from vrpopt._kernels.model_front import undominated
from vrpopt.core.protocol import Array, Task, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY
from vrpopt.methods.model.strategies.front.volume import Frame

LATEST = 1 / 3  # The growth is that over this share of the search's own evaluations.
# A search ends once an evaluation adds less than this share of the hypervolume. With two objectives about a
# thousandth is then left. A fixed share of what is left would take far too long with more.
NEGLIGIBLE_GROWTH = 5e-6
PATIENCE = 20  # Before so many evaluations for each variable and objective, a lull means nothing.
CLEAR_PROGRESS = 0.99  # Toward feasibility, the violation has to fall by this factor.
SPACING = 1.02  # The growth is measured whenever the evaluations have grown by this factor.


def growth(values: Array, since: int) -> float:
    """The share of the hypervolume that the rows from `since` on have added. Rows of NaN do not count."""
    rows = np.flatnonzero(~np.isnan(values[:, 0]))
    old, now = (each[undominated(each)] for each in (values[rows[rows < since]], values[rows]))
    with np.errstate(all="ignore"):
        frame = _frame(now, values[rows])
        return max(1 - frame.covering(old).volume / (frame.covering(now).volume + TINY), 0.0)


def shares_reached(values: Array) -> Array:
    """The share of the last hypervolume after each row, of which at least one must count."""
    rows, volumes = np.flatnonzero(~np.isnan(values[:, 0])), np.zeros(len(values))
    with np.errstate(all="ignore"):
        frame = _frame(values[rows][undominated(values[rows])], values[rows])
        for row in rows:
            volumes[row:] = (frame := frame.covering(values[[row]])).volume
    return volumes / (volumes[-1] + TINY)


def _frame(front: Array, values: Array) -> Frame:
    return Frame.around(front, values, np.full(values.shape[1] - 1, 0.5))


@saved
@dataclass
class Progress:
    """Only the search's own evaluations count, since earlier ones may have been made to another end."""

    rows: list[int] = field(default_factory=list)
    measured: int = 0  # There were so many at the latest measurement.
    remaining: float | None = None  # This is a share of the hypervolume.
    verdict: Verdict | None = None
    violation: float = math.inf
    improved: int = 0  # There were so many when the violation last fell clearly.

    def note(self, row: int) -> bool:
        """Returns whether a measurement is due."""
        self.rows.append(row)
        return len(self.rows) >= SPACING * self.measured

    def measure(self, task: Task, values: Array) -> None:
        """`values` has a row for each evaluation, with NaN for one that does not count."""
        count = self.measured = len(self.rows)
        latest, m = int(LATEST * count), task.objectives
        if latest <= task.n:
            return
        added = growth(values, self.rows[-latest])
        # What N even points miss of a front with d dimensions falls as the d-th root of N.
        self.remaining = min(added / ((1 - LATEST) ** (-1 / (m - 1)) - 1), 1.0)
        is_little = added < NEGLIGIBLE_GROWTH * latest if task.ftol is None else self.remaining < task.ftol
        is_due = count >= PATIENCE * (task.n + m) and not task.is_global
        self.verdict = Verdict.F_TOLERANCE if is_little and is_due else None

    def approach(self, task: Task, violation: float) -> None:
        """For as long as no point is feasible."""
        if violation < CLEAR_PROGRESS * self.violation:
            self.violation, self.improved = violation, len(self.rows)
        is_stuck = len(self.rows) - self.improved >= PATIENCE * (task.n + task.objectives)
        self.verdict = Verdict.STALLED if is_stuck and not task.is_global else None
