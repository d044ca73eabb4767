"""Every evaluation of a run, kept once for all its descents."""

from __future__ import annotations

import math

import numpy as np

from vrpopt.core.protocol import Array, Observation, Task
from vrpopt.core.state import saved
from vrpopt.core.tolerance import ConstraintTolerance

FIRST_CAPACITY = 16  # Rows can be very long, so few are reserved at first.
CAPACITY_GROWTH = 1.5  # Adding a row takes constant time on average, and at most a third of the room is idle.


@saved
class Archive:
    """Rows are only ever appended, so a row's number names an evaluation for good.

    `levels` has the value and then the constraints, all NaN for a failure. Points are compared by them.
    `outputs` has what is modelled, and means nothing for a failure.
    """

    def __init__(self, task: Task) -> None:
        self.count = 0
        self.points = np.zeros((FIRST_CAPACITY, task.n))
        self.levels = np.zeros((FIRST_CAPACITY, 1 + len(task.equalities)))
        self.outputs = np.zeros((FIRST_CAPACITY, 0))
        self.tolerance = ConstraintTolerance(task.n, task.equalities, task.ctol, task.limits)

    def add(self, observation: Observation) -> int:
        """Returns the new row."""
        row = self.count
        if row == len(self.points):
            self.points, self.levels, self.outputs = map(_grown, (self.points, self.levels, self.outputs))
        self.points[row] = observation.z
        if math.isnan(observation.value):
            self.levels[row] = math.nan
        else:
            if not self.outputs.size:  # Only a success shows how many outputs there are.
                self.outputs = np.zeros((len(self.points), len(observation.outputs)))
            self.levels[row, 0], self.levels[row, 1:] = observation.value, observation.constraints
            self.outputs[row] = observation.outputs
            if len(observation.constraints):
                self.tolerance.note(observation.constraints)
        self.count += 1
        return row


def _grown(table: Array) -> Array:
    larger = np.zeros((int(CAPACITY_GROWTH * len(table)), table.shape[1]))
    larger[: len(table)] = table
    return larger
