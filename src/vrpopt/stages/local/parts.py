"""The parts that would be made to one design, as its models predict them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.events import StoppingCriteria, Told
from vrpopt.core.protocol import Array
from vrpopt.problem.definition import Problem
from vrpopt.problem.tolerances import half_widths
from vrpopt.stages.local.neighbourhood import Neighbourhood, Unknown
from vrpopt.stages.local.pieces import PieceTable

LEAST_PARTS, LEAST_REJECTS = 4096, 32  # So many parts are predicted, and so many are expected to fail.
FIRST_RADIUS = 2.0  # In tolerances. The design that passes mostly lies within this of the optimum.
FOLDS = 3  # Each real part is predicted by models that have not seen it, or a third of the others.


def first_radius(problem: Problem, limits: StoppingCriteria, x: Array) -> float:
    """In steps."""
    widths = half_widths(limits, x)[problem.space.free] / problem.space.slopes(x)
    return FIRST_RADIUS * float(np.linalg.norm(widths)) or 1.0


class Parts:
    """Limits are the evaluated constraints, then the upper and then the lower sides of the linear rows.

    Args:
        made: The evaluations that were asked for the tolerances. The models keep all of them.
        allowed: Up to which value each evaluated constraint is met.

    Raises:
        Unknown: The evaluations support no model.
    """

    def __init__(
        self,
        problem: Problem,
        limits: StoppingCriteria,
        evaluations: Sequence[Told],
        design: Told,
        made: Sequence[Told],
        allowed: Sequence[float],
    ) -> None:
        self.problem, self.limits, self._allowed = problem, limits, np.array(allowed)
        radius = first_radius(problem, limits, np.frombuffer(design.key))
        self.around = around = Neighbourhood(problem, evaluations, design, made, radius)
        self.widths = half_widths(limits, around.x)
        table = PieceTable.of(around)
        self.terms, self.table, self.model = table.terms, table.values, around.fit(table.values)
        self.shares = _scatter(self.widths > 0, limits.pass_rate)
        self.points = around.x + self.widths * self.shares
        steps = around.steps_to(self.points)
        if not np.isfinite(steps).all():
            raise Unknown("A tolerance reaches below zero on a log scale.")
        self.pieces = np.where(self._is_unmoved, self.table[0], self.model.at(steps))
        if not np.isfinite(self.pieces).all():
            raise Unknown("The evaluations around this design fit no smooth model.")

    @cached_property
    def _is_unmoved(self) -> NDArray[np.bool_]:
        """The pieces that no tolerance has changed. On its limit, a model's least error would fail half."""
        points = np.array([np.frombuffer(told.key) for told in self.around.told])
        groups: dict[bytes, list[int]] = {}
        for row in self.around.kept.tolist():
            groups.setdefault(points[row, self.widths == 0].tobytes(), []).append(row)
        spans = [np.ptp(self.table[rows], axis=0) for rows in groups.values() if len(rows) > 2]
        return ~np.any(spans, axis=0) if spans else np.zeros(self.table.shape[1], dtype=bool)

    def row_excesses(self, points: Array) -> Array:
        """Of the sides of the linear rows. An equality has none."""
        if (linear := self.problem.constraints.linear) is None:
            return points[..., :0]
        sums, is_open = points @ linear.matrix.T, np.tile(linear.lower < linear.upper, 2)
        return np.where(
            is_open, np.concatenate([sums - linear.upper, linear.lower - sums], axis=-1), -math.inf
        )

    @cached_property
    def levels(self) -> Array:
        """The value and the evaluated constraints of each part."""
        return self.terms.levels(self.pieces)

    def passes(self, shifts: Array | float = 0.0) -> NDArray[np.bool_]:
        """Which parts meet each evaluated constraint, if raised by its shift, and then each linear row.

        No part meets an equality exactly, so equalities reject none.
        """
        constraints = self.problem.constraints
        evaluated = (self.levels[:, 1:] + shifts <= self._allowed) | np.array(
            constraints.equalities, dtype=bool
        )
        upper, lower = np.split(self.row_excesses(self.points), 2, axis=1)
        return np.hstack([evaluated, np.maximum(upper, lower) <= constraints.row_tolerances])

    def pass_rate(self, shifts: Array | float = 0.0) -> float:
        return float(self.passes(shifts).all(axis=1).mean())

    def surprises(self, rows: Sequence[int]) -> Array:
        """The real levels at these rows of the neighbourhood, less those predicted without them."""
        found = []
        for fold in filter(None, (list(rows[i::FOLDS]) for i in range(FOLDS))):
            predicted = self.around.fit(self.table, without=fold).at(self.around.steps[fold])
            predicted = np.where(self._is_unmoved, self.table[0], predicted)
            found.append(self.terms.levels(self.table[fold]) - self.terms.levels(predicted))
        return np.vstack(found)


def _scatter(is_toleranced: NDArray[np.bool_], pass_rate: float | None) -> Array:
    """Rows that fill the tolerances evenly, and the same each time."""
    from scipy.stats import qmc  # It is slow to import.

    power = math.ceil(math.log2(max(LEAST_PARTS, LEAST_REJECTS / (1 - (pass_rate or 0)))))
    shares = np.zeros((2**power, len(is_toleranced)))
    cells = qmc.Sobol(int(is_toleranced.sum()), scramble=False).random_base2(power)
    shares[:, is_toleranced] = 2 * cells - 1 + 2.0**-power
    return shares
