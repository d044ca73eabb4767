"""The trust regions along the front. Each evaluation inherits that of the one it was a step from."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from vrpopt.core.front import Undominated
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.outputs import OutputKriging
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import TINY, length, row_squares
from vrpopt.methods.model.strategies.front.candidates import Proposal
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet

FIRST_RADIUS = 2.5  # In first moves, as for a descent on outputs.
RADII = (1e-6, 4.0)  # In first moves. The larger spans the box.
METRIC_RATE = 0.1  # As in a descent, a faster metric chases the errors of the fit.
POOR, GOOD = 0.1, 0.5  # A step that keeps these shares of its promise shrinks or widens the region.
SHRINK, LEAST_SHRINK, GROWTH = 0.7, 0.8, 2.0
HOPE_FACTORS = (0.3, 2.0)  # The next promise is expected to be the last, times the share kept, within these.
FIRST_DOUBT = 0.1  # A constraint's model is first taken to err by this share of its change,
DOUBTS = (1e-4, 1.0)  # and later by what it has erred, within these.


@saved
@dataclass
class Step(Proposal):
    """What a region needs to learn from the result."""

    row: int = -1
    length: float = 1.0
    gain: float = 0.0  # It adds this much if the models are right.
    errors: Array | None = None  # The constraints err by this much where the doubt is 1.
    hessian: Array | None = None  # This is in the coordinates of the feasible set.
    noisy: bool = False


@saved
@dataclass
class Region:
    metric: Metric
    doubts: Array
    hope: float = 0.0  # This is the score that its next step is expected to have.
    krigings: list[OutputKriging] = field(default_factory=list)

    def copy(self) -> Region:
        return Region(replace(self.metric), self.doubts, self.hope, [replace(each) for each in self.krigings])

    def resize(self, factor: float) -> None:
        self.metric.resize(factor)
        for kriging in self.krigings:
            kriging.resize(factor)

    def learn(self, step: Step, levels: Array, gain: float, first_move: float) -> None:
        """From the levels at a step, and the volume that they add."""
        kept, reach = gain / (step.gain + TINY), min(step.length, 1)
        if kept < POOR:
            factor = 1.0 if step.noisy and not math.isnan(levels[0]) else SHRINK * max(reach, 0.5)
        else:
            factor = max(LEAST_SHRINK, reach * (GROWTH if kept > GOOD else 1))
        if step.hessian is not None:
            curvatures, directions = np.linalg.eigh(self.metric.axes.T @ step.hessian @ self.metric.axes)
            self.metric.bend(curvatures, directions.T, 1.0, METRIC_RATE)
        self.resize(float(np.clip(factor, *np.multiply(RADII, first_move / self.metric.reach))))
        self.hope = step.score + math.log(min(max(kept, HOPE_FACTORS[0]), HOPE_FACTORS[1]))
        if step.levels is not None and step.errors is not None and not math.isnan(levels[0]):
            misses = abs(levels - step.levels)[len(levels) - len(self.doubts) :] / (step.errors + TINY)
            self.doubts = np.clip(np.sqrt((self.doubts**2 + np.nan_to_num(misses) ** 2) / 2), *DOUBTS)


@saved
@dataclass
class Regions:
    """By the row of their centre. `first` is the metric of the first moves."""

    scores: Scores
    feasible: FeasibleSet
    first: Metric
    by_row: dict[int, Region] = field(default_factory=dict)

    def add(self, row: int) -> None:
        """For a point that was no step: like the nearest region, and large enough to get halfway there."""
        if not self.by_row:
            doubts = np.full(len(self.scores.task.equalities), FIRST_DOUBT)
            self.by_row[row] = Region(Metric.with_axes(FIRST_RADIUS * self.first.axes), doubts)
            return
        rows, points = list(self.by_row), self.scores.archive.points
        moves = (points[rows] - points[row]) @ self.feasible.basis
        nearest = row_squares(moves @ self.first.inverse.T).argmin()
        region = self.by_row[row] = replace(self.by_row[rows[nearest]].copy(), hope=0.0)
        widest = FIRST_RADIUS * self.first.reach / region.metric.reach
        region.resize(max(1, min(length(region.metric.inverse @ moves[nearest]) / 2, widest)))

    def prune(self, front: Undominated) -> None:
        """Beside the front, the latest infeasible points that would add to it keep theirs."""
        m, members = self.scores.task.objectives, set(front.rows.tolist())
        others = [row for row in self.by_row if row not in members]
        hopeful = [row for row in others if not front.covers(self.scores.levels[row, :m])]
        for row in set(others).difference(hopeful[-self.feasible.size :]):
            del self.by_row[row]
