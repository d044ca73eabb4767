"""The step in one trust region that adds most hypervolume."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from vrpopt.core.noise import VISIBLE
from vrpopt.core.protocol import Array
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.window import Window
from vrpopt.methods.model.numerics import MAX_RATIO, TINY, length, require_finite, row_squares
from vrpopt.methods.model.strategies.front.candidates import confine, evolve, log_success
from vrpopt.methods.model.strategies.front.local_model import LocalModel
from vrpopt.methods.model.strategies.front.regions import Region, Step
from vrpopt.methods.model.strategies.front.volume import Frame
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet
from vrpopt.methods.model.subproblem.step import Limits

SHARES = (1.0, 0.5, 0.2)  # The best compromise may lie anywhere along a step for one weighting.
NEIGHBOURS = 6  # The gaps to so many points nearby are tried as well.
CORRECTIONS = 3  # So many Newton steps bring a candidate onto the models of the equalities.
RESTORING_BONUS = 1.5  # A point that is almost on the equalities needs far fewer evaluations than a new one.
PENDING_REACH = 0.5  # A pending point lowers the worth of a step that ends within this share of its length.
SAME_POINT = 1e-9  # A candidate within this share of the radius of a known point is that point.


class Subproblem:
    """Maximizes the volume that a step adds, times the chance that it is feasible and succeeds."""

    def __init__(
        self,
        scores: Scores,
        feasible: FeasibleSet,
        region: Region,
        window: Window,
        frame: Frame,
        pending: Array,
    ) -> None:
        self._task, self._feasible, self._frame = scores.task, feasible, frame
        self._region, self._window, self._row = region, window, int(window.rows[0])
        self._centre = feasible.reduce(scores.archive.points[self._row])
        self._pending = (pending - self._centre) @ region.metric.inverse.T
        self._model = LocalModel.fit(scores, feasible, window, region.krigings)
        self._levels, self._gradients, self._hessians = self._model.derivatives()
        self._slopes = np.sqrt(row_squares(np.ascontiguousarray(self._gradients))) + TINY
        self._equal = np.array(self._task.equalities, dtype=bool)
        self._restores = not scores.tolerance.admits(
            np.where(self._equal, scores.levels[self._row, self._task.objectives :], 0)
        )

    def solve(self, rng: np.random.Generator) -> Step:
        m, metric = self._task.objectives, self._region.metric
        if self._restores:  # An equality is met only after several ever shorter steps.
            (s,), (score,) = self._judge(np.zeros((1, self._feasible.size)))
            score += RESTORING_BONUS
        else:
            s, score = evolve(self._first_moves(rng), self._judge, rng)
        levels = self._model.levels(s[None])
        hessian = np.tensordot(1 / self._slopes[:m], self._hessians[:m], 1) / m
        require_finite(s, hessian)
        return Step(
            self._centre + metric.axes @ s,
            score,
            levels[0],
            self._row,
            length(s),
            max(float(self._frame.gains(levels[:, :m])[0]), 0.0),
            self._slopes[m:] * cdist(s[None], self._window.s).min(),
            metric.inverse.T @ hessian @ metric.inverse,
            any(model.noisy for model, _ in self._model.models),
        )

    def _first_moves(self, rng: np.random.Generator) -> Array:
        """The trust-region steps for several weightings of the objectives, and moves into nearby gaps."""
        m, limits = self._task.objectives, self._limits()
        weightings = np.vstack([np.eye(m), np.ones(m), rng.dirichlet(np.ones(m), 2 * m)]) / self._slopes[:m]
        hessians = np.tensordot(weightings, self._hessians[:m], 1)
        steps = [
            limits.step(*model, 1.0).s
            for model in zip(weightings @ self._gradients[:m], hessians, strict=True)
        ]
        gaps = self._window.s[: 1 + NEIGHBOURS] / 2
        return np.vstack([*(share * np.array(steps) for share in SHARES), gaps])

    def _limits(self) -> Limits:
        """With the tangent planes of the constraints that are in reach."""
        m, own = self._task.objectives, self._feasible.limits(self._centre, self._region.metric.axes)
        rooms = np.maximum(-self._levels[m:] / self._slopes[m:], 0)
        near = np.flatnonzero((rooms < 1) & (self._slopes[m:] > 2 * TINY) & ~self._equal)
        normals = self._gradients[m + near] / self._slopes[m + near, None]
        lower = np.r_[own.lower, np.full(len(near), -np.inf)]
        return Limits(np.vstack([own.normals, normals]), lower, np.r_[own.upper, rooms[near]])

    def _confined(self, steps: Array) -> Array:
        metric = self._region.metric
        steps = steps / np.maximum(np.sqrt(row_squares(steps)), 1)[:, None]
        points = confine(self._task, self._feasible, self._centre, self._centre + steps @ metric.axes.T)
        return (points - self._centre) @ metric.inverse.T

    def _judge(self, steps: Array) -> tuple[Array, Array]:
        m, window = self._task.objectives, self._window
        levels = self._model.levels(steps := self._confined(steps))
        if self._equal.any():
            normals = self._gradients[m:][self._equal] / self._slopes[m:, None][self._equal]
            inverse = np.linalg.pinv(normals).T / self._slopes[m:, None][self._equal]
            for _ in range(CORRECTIONS):
                steps = self._confined(steps - np.nan_to_num(levels[:, m:][:, self._equal]) @ inverse)
                levels = self._model.levels(steps)
        scores = self._frame.log_gains(levels[:, :m]) + log_success(steps, window.s, window.failures)
        gaps = cdist(steps, window.s).min(axis=1)
        if len(self._equal):
            errors = self._region.doubts * self._slopes[m:] * gaps[:, None] + TINY
            excess = np.clip(levels[:, m:] / errors, -MAX_RATIO, MAX_RATIO)
            scores += log_ndtr(-np.where(self._equal, abs(excess) - VISIBLE, excess)).sum(axis=1)
        if len(self._pending):
            apart = cdist(steps, self._pending).min(axis=1)
            scores += np.log(-np.expm1(-((apart / PENDING_REACH) ** 2) / (row_squares(steps) + TINY)))
            gaps = np.minimum(gaps, apart)
        return steps, np.where((gaps > SAME_POINT) & np.isfinite(levels).all(axis=1), scores, -np.inf)
