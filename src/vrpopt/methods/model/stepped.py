"""A descent with stepped variables: on the grid, then in the continuous variables, then to the neighbours."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.lattice import Lattice, dive, spacings
from vrpopt.methods.model.metric import Metric
from vrpopt.methods.model.numerics import TINY, length
from vrpopt.methods.model.opening import random_direction
from vrpopt.methods.model.plan import Plan
from vrpopt.methods.model.probe import LEAST_CURVATURE
from vrpopt.methods.model.progress import PATIENCE_ROUNDS, Ending
from vrpopt.methods.model.region import Region
from vrpopt.methods.model.trial import Trial
from vrpopt.methods.protocol import Array, Verdict
from vrpopt.methods.state import saved

PATIENCE_PER_VARIABLE = 4  # evaluations in which the stepped variables stay, before they count as settled
LONGEST_STEP = 2.0  # in the metric, after rounding
HELD_FREEDOM = 1e-6  # lets rounding leave the face of the step where nothing else works
SEARCH_TRIES, SEARCH_GROWTH = 16, 1.25  # for an unused point, ever further away


@saved
@dataclass
class SteppedDescent(Descent):
    """The region always reaches the next grid points, so fine work is left to a descent on one slice."""

    moved: int = 0  # the number of samples when the stepped variables last changed
    polish: Descent | None = None
    polished: str | None = None  # the name of the verdict on the centre's slice
    unasked: list[Array] = field(default_factory=list)  # of the centre's neighbours
    checking: list[int] = field(default_factory=list)  # the ids of those that are pending

    def propose(self, id: int) -> Array:
        if self.polish is None and self.polished is None and self._settled():
            self._begin_polish()
        if self.polish is not None and self.polished is None:
            return self.polish.propose(id)
        if self.unasked:
            self.checking.append(id)
            self.pending.append(Trial(id, self.unasked.pop(0), self.centre))
            return self.pending[-1].point
        return super().propose(id)

    def observe(self, id: int | None, x: Array, outputs: Array) -> None:
        if self.polish is not None and id is not None and self.polish.awaits(id):
            self.polish.observe(id, x, outputs)
            if self.polished is None and (ending := self.polish.ending()):
                self._end_polish(ending.verdict)
            return
        before = self._stepped_values()
        super().observe(id, x, outputs)
        if (self._stepped_values() != before).any():
            self.moved, self.polish, self.polished, self.unasked = self.samples.count, None, None, []

    def abandon(self, id: int | None) -> Trial | None:
        self.checking = [other for other in self.checking if other != id]
        return super().abandon(id) or (self.polish.abandon(id) if self.polish else None)

    def awaits(self, id: int) -> bool:
        return super().awaits(id) or (self.polish is not None and self.polish.awaits(id))

    def ending(self) -> Ending | None:
        if self.polished is None or self.unasked or self.checking:
            return None
        return Ending(Verdict[self.polished], sure=True)

    def _stepped_values(self) -> Array:
        x = self.region.embed(self.centre)
        return np.array([grid.nearest(x[index]) for index, grid in self.task.grids.items()])

    def _centre_on_grid(self) -> Array:
        x = self.region.embed(self.centre)
        x[list(self.task.grids)] = self._stepped_values()
        return x

    def _settled(self) -> bool:
        patience = max(PATIENCE_PER_VARIABLE * (self.region.size + 1), PATIENCE_ROUNDS * self.crowd)
        return self.levels is not None and self.samples.count - self.moved >= patience

    def _begin_polish(self) -> None:
        assert self.levels is not None
        x = self._centre_on_grid()
        region = Region.of(self.task, x, list(self.task.grids))
        if not region.size:
            self._end_polish(Verdict.X_TOLERANCE)
            return
        # The slice's part of the trust region.
        _, widths, directions = np.linalg.svd(self.metric.inverse @ self.region.basis.T @ region.basis, False)
        metric = Metric.with_axes(directions.T / widths)
        self.polish = Descent.begin(self.task, self.rng, None, region, x, metric)
        self.polish.observe(None, x, self.levels)

    def _end_polish(self, verdict: Verdict) -> None:
        self.polished, lattice = verdict.name, self._lattice(self.plan)
        if self.polish is not None and self.polish.levels is not None:
            self.centre = self.region.reduce(self.polish.region.embed(self.polish.centre))
            self.levels = self.polish.levels
            self.samples.add(self.centre, self.levels, self.centre)
            self.plan = None
        x, self.unasked = self._centre_on_grid(), []
        for point in lattice.neighbours(x, alone=True) + lattice.neighbours(x, alone=False):
            if self._is_new(point) and not any((point == other).all() for other in self.unasked):
                self.unasked.append(point)

    def _move_metric(self) -> None:
        super()._move_metric()
        for index, spacing in spacings(self.task, self._centre_on_grid()).items():
            self.metric.stretch(self.region.basis[index], spacing)

    def _lattice(self, plan: Plan | None = None) -> Lattice:
        """With a plan, moves cost what its model says; otherwise, their length in the metric."""
        axes = self.region.basis @ self.metric.axes
        if plan is None or not len(plan.step.directions):
            return Lattice(self.task, axes @ axes.T)
        stiffness = (
            np.maximum(plan.step.curvatures + plan.step.damping, 0) + LEAST_CURVATURE * plan.slope + TINY
        )
        face = axes @ plan.step.directions.T * np.sqrt(stiffness.min() / stiffness)
        return Lattice(self.task, face @ face.T + HELD_FREEDOM * axes @ axes.T)

    def _is_new(self, x: Array) -> bool:
        pending = any((trial.point == x).all() for trial in self.pending)
        return not pending and not self.samples.has(self.region.reduce(x))

    def _place(self, z: Array) -> Array:
        lattice, limits = self._lattice(), self.region.limits(self.centre, self.metric.axes)
        aim, radius = super()._place(z), length(z) or 1.0
        for _ in range(SEARCH_TRIES):
            x = lattice.round(super()._place(z))
            if x is not None and self._is_new(x):
                return x
            z = limits.move(0 * z, random_direction(len(z), self.rng), radius)
            radius *= SEARCH_GROWTH
        # A point that is known is answered from the history, at no cost.
        x = dive(self.task, aim, self.rng)
        return self._centre_on_grid() if x is None else x

    def _place_step(self, plan: Plan, z: Array) -> Array:
        """The best by the model among the unused grid points around the step."""
        lattice, aim = self._lattice(plan), super()._place(z)
        nearest = lattice.round(aim)
        centre = self._centre_on_grid()
        options = lattice.neighbours(centre, alone=False) if nearest is None else [nearest]
        if nearest is not None:
            options += lattice.neighbours(nearest, alone=False)
        best, lowest = centre, np.inf
        for x in options:
            move = self.metric.inverse @ (self.region.reduce(x) - self.centre)
            if length(move) <= LONGEST_STEP and (rise := plan.rise(move)) < lowest and self._is_new(x):
                best, lowest = x, rise
        return best

    def _allows(self, x: Array, w: Array) -> bool:
        on_grid = all(grid.nearest(x[index]) == x[index] for index, grid in self.task.grids.items())
        return on_grid and super()._allows(x, w)
