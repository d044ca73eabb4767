"""A descent with stepped variables: on the grid, on one slice, then to the neighbours."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.convergence import PATIENCE_PER_VARIABLE, PATIENCE_ROUNDS, Ending
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import TINY, length, require_finite
from vrpopt.methods.model.opening import random_direction
from vrpopt.methods.model.strategies.discrete.lattice import Lattice, dive, is_on_grids, spacings
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet
from vrpopt.methods.model.subproblem.geometry import LEAST_CURVATURE
from vrpopt.methods.model.subproblem.plan import Plan
from vrpopt.methods.model.trial import Trial

# Rounding may lengthen a step to this many radii, where the model still means something.
MAX_ROUNDED_STEP = 2.0
HELD_FREEDOM = 1e-6  # This lets rounding leave the face of the step where nothing else works.
SEARCH_TRIES, SEARCH_GROWTH = 16, 1.25  # The near grid points may be used up, so each try goes further.


@saved
@dataclass
class SteppedDescent(Descent):
    """The trust region always reaches the next grid points, so a descent on one slice does the fine work."""

    count_at_move: int = 0  # The descent had so many samples when the stepped variables last changed.
    polish: Descent | None = None
    polished: Verdict | None = None  # This is the verdict on the centre's slice.
    unasked_neighbours: list[Array] = field(default_factory=list)
    pending_neighbours: list[int] = field(default_factory=list)

    @property
    def finest(self) -> Descent:
        return self.polish or self

    def observe(self, id: int | None, row: int) -> None:
        if self.polish is not None and id is not None and self.polish.awaits(id):
            self.polish.observe(id, row)
            if self.polished is None and (ending := self.polish.ending()):
                self._end_polish(ending.verdict)
            return
        before = _stepped_values(self, self.centre)
        super().observe(id, row)
        if (_stepped_values(self, self.centre) != before).any():
            self.count_at_move, self.polish, self.polished = self.samples.count, None, None
            self.unasked_neighbours = []

    def abandon(self, id: int | None) -> Trial | None:
        self.pending_neighbours = [other for other in self.pending_neighbours if other != id]
        if self.polish is not None and id is not None:
            self.polish.abandon(id)
        return super().abandon(id)

    def awaits(self, id: int) -> bool:
        return super().awaits(id) or (self.polish is not None and self.polish.awaits(id))

    def ending(self) -> Ending | None:
        if self.polished is None or self.unasked_neighbours or self.pending_neighbours:
            return None
        return Ending(self.polished, sure=True)

    def _priority_point(self, id: int) -> Array | None:
        if self.polish is None and self.polished is None and self._settled():
            self._begin_polish()
        if self.polish is not None and self.polished is None:
            return self.polish.propose(id)
        if not self.unasked_neighbours:
            return None
        self.pending_neighbours.append(id)
        self.pending.append(Trial(id, self.unasked_neighbours.pop(0), self.centre))
        return self.pending[-1].point

    def _move_metric(self) -> None:
        super()._move_metric()
        for index, spacing in spacings(self.task, _centre_on_grid(self)).items():
            self.metric.stretch(self.feasible.basis[index], spacing)

    @property
    def _first_move(self) -> float:
        return 1.0  # A short move would be rounded away.

    def _allows(self, x: Array, w: Array) -> bool:
        return is_on_grids(self.task, x) and super()._allows(x, w)

    def _place(self, s: Array) -> Array:
        """An unused grid point, as near to this move as can be found."""
        require_finite(s)
        lattice, limits = _lattice(self), self.feasible.limits(self.centre, self.metric.axes)
        aim, distance = self.point_at(s), length(s) or 1.0
        for _ in range(SEARCH_TRIES):
            x = lattice.round(self.point_at(s))
            if x is not None and _is_new(self, x):
                return x
            s = limits.move(0 * s, random_direction(len(s), self.rng), distance)
            distance *= SEARCH_GROWTH
        # A point that is known is answered from the history, at no cost.
        x = dive(self.task, aim, self.rng)
        return _centre_on_grid(self) if x is None else x

    def _place_step(self, plan: Plan, s: Array) -> Array:
        """The best by the model among the unused grid points around the step."""
        lattice, best, lowest = _lattice(self, plan), _centre_on_grid(self), np.inf
        nearest = lattice.round(self.point_at(s))
        options = [] if nearest is None else [nearest]
        for x in options + lattice.neighbours(best if nearest is None else nearest, alone=False):
            move = self.metric.inverse @ (self.feasible.reduce(x) - self.centre)
            if length(move) <= MAX_ROUNDED_STEP and (rise := plan.rise(move)) < lowest and _is_new(self, x):
                best, lowest = x, rise
        return best

    def _settled(self) -> bool:
        patience = max(PATIENCE_PER_VARIABLE * (self.feasible.size + 1), PATIENCE_ROUNDS * self.most_pending)
        return self.levels is not None and self.samples.count - self.count_at_move >= patience

    def _begin_polish(self) -> None:
        slice_ = FeasibleSet.of(self.task, _centre_on_grid(self), list(self.task.grids))
        if not slice_.size:
            self._end_polish(Verdict.X_TOLERANCE)
            return
        # The new trust region is the slice's part of the present one.
        to_steps = self.metric.inverse @ self.feasible.basis.T @ slice_.basis
        _, widths, directions = np.linalg.svd(to_steps, full_matrices=False)
        self.polish = self.branch(self.row, slice_, Metric.with_axes(directions.T / widths))

    def _end_polish(self, verdict: Verdict) -> None:
        self.polished, lattice, polish = verdict, _lattice(self, self.plan), self.polish
        if polish is not None and polish.levels is not None:
            self.move_centre(polish.row, self.feasible.reduce(polish.feasible.embed(polish.centre)))
            self.samples.add(self.centre, polish.row, self.centre)
            self.plan = None
        x, self.unasked_neighbours = _centre_on_grid(self), []
        for point in lattice.neighbours(x, alone=True) + lattice.neighbours(x, alone=False):
            if _is_new(self, point) and not any((point == other).all() for other in self.unasked_neighbours):
                self.unasked_neighbours.append(point)


def _stepped_values(descent: Descent, w: Array) -> Array:
    x = descent.feasible.embed(w)
    return np.array([grid.nearest(x[index]) for index, grid in descent.task.grids.items()])


def _centre_on_grid(descent: Descent) -> Array:
    x = descent.feasible.embed(descent.centre)
    x[list(descent.task.grids)] = _stepped_values(descent, descent.centre)
    return x


def _lattice(descent: Descent, plan: Plan | None = None) -> Lattice:
    """With a plan, moves cost what its model says; otherwise, their length in the metric."""
    axes = descent.feasible.basis @ descent.metric.axes
    if plan is None or not len(plan.step.directions):
        return Lattice(descent.task, axes @ axes.T)
    step = plan.step
    stiffness = np.maximum(step.curvatures + step.damping, 0) + LEAST_CURVATURE * plan.gradient_size + TINY
    face = axes @ step.directions.T * np.sqrt(stiffness.min() / stiffness)
    return Lattice(descent.task, face @ face.T + HELD_FREEDOM * axes @ axes.T)


def _is_new(descent: Descent, x: Array) -> bool:
    pending = any((trial.point == x).all() for trial in descent.pending)
    return not pending and not descent.samples.has(descent.feasible.reduce(x))
