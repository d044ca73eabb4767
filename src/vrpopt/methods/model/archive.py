"""Every evaluation of a run, kept once for all its descents."""

from __future__ import annotations

import math

import numpy as np

from vrpopt.core.protocol import Array, Observation, Task
from vrpopt.core.state import saved
from vrpopt.core.tolerance import ConstraintTolerance


@saved
class Archive:
    """Points and their outputs, which are NaN for a failure. It has no value, and so no best point.

    Rows are only ever appended, so a row's number names an evaluation for good.
    """

    def __init__(self, n: int) -> None:
        self.count, self.points, self.outputs = 0, np.zeros((0, n)), np.zeros((0, 0))

    def add(self, observation: Observation) -> int:
        """Returns the new row."""
        row, failed = self.count, math.isnan(observation.value)
        if not (failed or self.outputs.shape[1]):  # Only a success shows how many outputs there are.
            self.outputs = np.full((len(self.outputs), len(observation.outputs)), math.nan)
        self.points, self.outputs = _with_room(self.points, row), _with_room(self.outputs, row)
        self.points[row], self.outputs[row] = observation.z, math.nan if failed else observation.outputs
        self.count += 1
        return row


@saved
class Scores:
    """What one task's formula makes of an archive. Several can share it, each with its own order of points.

    A row of `levels` has the value, or those of several objectives, and then the constraints. All
    are NaN for a failure.
    """

    def __init__(self, task: Task, archive: Archive | None = None) -> None:
        self.task, self.archive = task, archive or Archive(task.n)
        self.count, self.levels = 0, np.zeros((0, task.objectives + len(task.equalities)))
        self.tolerance = ConstraintTolerance(task.n, task.equalities, task.ctol, task.limits)

    def add(self, observation: Observation) -> int:
        """Takes an evaluation that comes with this task's levels, and returns its row."""
        row = self.archive.add(observation)
        value = observation.value if observation.values is None else observation.values
        self._enter(row, value, observation.constraints)
        return row

    def catch_up(self) -> None:
        """Works out the levels of the rows that have been added to the archive for another task."""
        formula, archive = self.task.formula, self.archive
        for row in range(self.count, archive.count):
            outputs, value, constraints = archive.outputs[row], math.nan, []
            if outputs.size and not math.isnan(outputs[0]):
                pieces = formula.pieces(archive.points[row], outputs, len(self.task.equalities))
                value, constraints = (
                    formula.value(pieces),
                    [part.max() for part in pieces[len(formula.terms) :]],
                )
            self._enter(row, value, np.array(constraints))

    def _enter(self, row: int, value: float | Array, constraints: Array) -> None:
        self.levels, self.count = _with_room(self.levels, row), row + 1
        if np.isnan(value).any():
            self.levels[row] = math.nan
            return
        count = self.task.objectives
        self.levels[row, :count], self.levels[row, count:] = value, constraints
        if len(constraints):
            self.tolerance.note(constraints)


def _with_room(table: Array, row: int) -> Array:
    """Growing by half keeps the time for a row constant on average, and at most a third of the room idle."""
    if row < len(table):
        return table
    return np.concatenate([table, np.zeros((row // 2 + 1, table.shape[1]))])
