"""The objectives and constraints around one evaluation, from models of the outputs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from vrpopt._kernels.model_window import nearest_first
from vrpopt.core.protocol import Array
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.outputs import OutputKriging, OutputModel
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.kriging.window import RECENT_WINDOWS, Window
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import TINY
from vrpopt.methods.model.strategies.front.candidates import are_measured, groups
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet
from vrpopt.methods.model.subproblem.pieces import signs

# A window takes one point from a cell of this share of the radius, or the cluster that an earlier search has
# left at its minimum would fill it.
CELL = 0.02
# Hundreds of candidates are predicted for each step. Beyond so many outputs, only the levels are modelled.
MAX_OUTPUTS = 2000
DIFFERENCE_STEP = 0.01  # This share of the radius keeps a second difference well above rounding.


def window_around(scores: Scores, points: Array, row: int, metric: Metric, size: int) -> Window:
    s, squares, rows = nearest_first(points, points[row], metric.inverse)
    first = int(np.flatnonzero(rows == row)[0])
    rows[[0, first]] = rows[[first, 0]]  # Another evaluation may lie at the same point.
    kept = np.arange(len(rows))
    if len(rows) > size:
        cells = np.rint(s / CELL) @ (signs(s.shape[1]) / np.sqrt(np.arange(s.shape[1]) + np.pi))
        kept = np.sort(np.unique(cells, return_index=True)[1])[: RECENT_WINDOWS * size]
        if any(scores.task.equalities):  # The last steps toward an equality all lie in one cell.
            kept = np.union1d(kept, np.arange(s.shape[1] + 1))
    fine = are_measured(scores.task, scores.levels[rows[kept]], squares[kept], size)
    near, failures = kept[fine][:size], s[kept[~fine][:size]]
    return Window(s[near], squares[near], rows[near], metric.axes, np.empty(0), failures, lambda: (s, rows))


@dataclass
class LocalModel:
    """A step s leads to the task's point `origin + moves s`."""

    scores: Scores
    origin: Array
    moves: Array
    models: list[tuple[OutputModel, Warp]]
    is_linked: bool

    @classmethod
    def fit(
        cls, scores: Scores, feasible: FeasibleSet, window: Window, krigings: list[OutputKriging]
    ) -> LocalModel:
        """`krigings` is filled if it is empty."""
        archive, moves = scores.archive, feasible.basis @ window.axes
        is_linked = scores.task.formula.link is not None and archive.outputs.shape[1] <= MAX_OUTPUTS
        table = (archive.outputs if is_linked else scores.levels)[window.rows]
        parts, models = groups(table.shape[1]), []
        krigings.extend(OutputKriging() for _ in parts[len(krigings) :])
        for kriging, part in zip(krigings, parts, strict=True):
            warp, columns = Warp(), table[:, part]
            if columns.shape[1] == 1:
                warp = Warp.likeliest(columns[:, 0], feasible.size, partial(kriging.misfits, window, moves))
            rises = (warped := warp(columns)) - warped[0]
            spreads = abs(rises).mean(axis=0)
            weights = 1 / np.where(spreads > TINY, spreads, 1.0)
            models.append((kriging.fit(window, moves, rises, warped[0], weights, learn=True), warp))
        return cls(scores, archive.points[window.rows[0]], moves, models, is_linked)

    def levels(self, steps: Array) -> Array:
        """A row of the objectives and constraints for each step."""
        steps = np.ascontiguousarray(steps)
        table = np.hstack(
            [
                warp.inverse(each.basis().at(steps) @ each.coefficients + each.level)
                for each, warp in self.models
            ]
        )
        if not self.is_linked:
            return table
        task, points = self.scores.task, self.origin + steps @ self.moves.T
        return np.array(
            [task.formula.levels(*row, len(task.equalities)) for row in zip(points, table, strict=True)]
        )

    def derivatives(self) -> tuple[Array, Array, Array]:
        """The levels at the centre, and the gradient and Hessian of each. Where one is undefined it is 0."""
        n = self.moves.shape[1]
        nudges, (first, second) = DIFFERENCE_STEP * np.eye(n), np.tril_indices(n, -1)
        levels = self.levels(np.vstack([np.zeros(n), nudges, -nudges, nudges[first] + nudges[second]]))
        forward, backward, corners = np.split(np.nan_to_num(levels[1:] - levels[0]).T, [n, 2 * n], axis=1)
        hessians = np.zeros((len(forward), n, n))
        hessians[:, first, second] = hessians[:, second, first] = (
            corners - forward[:, first] - forward[:, second]
        )
        hessians[:, range(n), range(n)] = forward + backward
        return levels[0], (forward - backward) / (2 * DIFFERENCE_STEP), hessians / DIFFERENCE_STEP**2
