"""A model of the whole box, and the point at which it expects the most improvement."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr

from vrpopt._kernels.model_front import far_apart
from vrpopt.core.penalties import penalty_thresholds
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.failures import FailureModel, Hypothesis
from vrpopt.methods.model.kriging.stationary import StationaryKriging, Surface
from vrpopt.methods.model.numerics import MAX_RATIO, TINY, Rows, row_squares
from vrpopt.methods.model.strategies.front.candidates import confine, evolve, groups
from vrpopt.methods.model.strategies.global_search.domain import Domain

MAX_POINTS = 120  # So many evaluations stand for all, which keeps the time for an ask flat.
MIN_POINTS = 3  # Fewer show no scale.
MAX_PASSES = 4  # A fit climbs the likelihood once for each new evaluation, up to so many times.
SAMPLES = 100  # So many candidates of each of three kinds begin the search for the best.
ELITE, VARIATION = 5, 0.15  # So many of the best points are varied, by up to about this share of the box.
REDRAWN, OVERSHOOT = (
    1.5,
    1.2,
)  # So many variables are drawn anew, from a range this much wider, to reach bounds.
# The chance of a success counts with this power. No value ever comes from where evaluations fail, so the
# improvement expected there stays large.
FAILURE_AVERSION = 3
DOUBT = 3.0  # No improvement counts as more standard deviations off than this, since the model can be wrong.
SAME_POINT = 0.01  # Within this share of the box from a known point, a descent knows better.


@saved
@dataclass
class GlobalModel:
    """Its places are moves from the middle of the box, in shares of each range."""

    domain: Domain
    krigings: dict[int, StationaryKriging] = field(default_factory=dict)  # Each starts at this column.
    hypotheses: dict[int, Hypothesis] = field(default_factory=dict)
    hazards: list[tuple[Array, FailureModel]] = field(default_factory=list)  # Each has its units of length.
    count: int = 0  # There were so many evaluations at the last fit.

    def best_bet(self, pending: Array) -> Array | None:
        """None if too little is known, or if no new point promises anything."""
        domain, starts = self.domain, self.domain.starts
        if (best := domain.best) is None:
            return None
        rows = self._landmarks(best)
        known, waiting, levels = self._places(domain.points[rows]), self._places(pending), domain.levels[rows]
        failed, flags = self._faults(known, levels)
        if len(measured := levels[~failed]) < MIN_POINTS:
            return None
        passes, self.count = min(starts.scores.count - self.count, MAX_PASSES), starts.scores.count
        is_violated = domain.merit.violations(measured[:, 1:]).any(axis=0)
        columns = np.array([0, *(i for i in 1 + np.flatnonzero(is_violated) if i not in flags)])
        surfaces = [
            self._fit(columns[part][0], known[~failed], measured[:, columns[part]], waiting, passes)
            for part in groups(len(columns))
        ]
        self.hazards = [self._hazard(-1, known, failed, passes)] if failed.any() else []
        for part in groups(len(flags)):
            tripped = measured[:, flags[part]].max(axis=1) > 0
            self.hazards.append(self._hazard(flags[part][0], known[~failed], tripped, passes))
        warps = [warp for surface in surfaces for warp in surface.warps]
        limits = np.array([warps[0].limit(levels[0, 0]), *(warp.limit(0.0) for warp in warps[1:])])
        equalities, taken = domain.merit.equalities[columns[1:] - 1] > 0, np.vstack([known, waiting])

        def judge(moves: Array) -> tuple[Array, Array]:
            places = self._places(self._allowed(known[0] + moves, best))
            parts = zip(*(surface.predict(places) for surface in surfaces), strict=True)
            means, errors = map(np.hstack, parts)
            z = np.clip((limits - means) / (errors + TINY), -MAX_RATIO, MAX_RATIO)
            scores = log_ndtr(np.where(equalities, -abs(z[:, 1:]), z[:, 1:])).sum(axis=1)
            if domain.is_feasible(best):  # Until then any feasible point is an improvement.
                scores += np.log(errors[:, 0] * expected_improvement(np.maximum(z[:, 0], -DOUBT)) + TINY)
            scores += FAILURE_AVERSION * self._log_success(places)
            return places - known[0], np.where(cdist(places, taken).min(axis=1) > SAME_POINT, scores, -np.inf)

        order = sorted(np.flatnonzero(~failed), key=lambda i: domain.rank(int(rows[i])))
        move, score = evolve(self._candidates(known[order[:ELITE]]) - known[0], judge, starts.rng)
        return self._allowed(known[:1] + move, best)[0] if score > -math.inf else None

    def expects_success(self, x: Array) -> bool:
        """A draw, with the chance of neither a failure nor a tripped flag that the latest fit gives."""
        if not self.hazards:
            return True
        return self.domain.starts.rng.random() < math.exp(self._log_success(self._places(x[None]))[0])

    def _log_success(self, places: Array) -> Array:
        logs = np.zeros(len(places))
        for lengths, model in self.hazards:
            logs += log_ndtr(model.margins(places / lengths))
        return logs

    def _places(self, points: Array) -> Array:
        return (points - self.domain.middle) / self.domain.widths

    def _allowed(self, places: Array, best: int) -> Array:
        domain, feasible = self.domain, self.domain.starts.feasible
        x = domain.middle + domain.widths * np.clip(places, -0.5, 0.5)
        w, anchor = (x - feasible.origin) @ feasible.basis, feasible.reduce(domain.points[best])
        return feasible.origin + confine(domain.starts.task, feasible, anchor, w) @ feasible.basis.T

    def _landmarks(self, best: int) -> Rows:
        """Rows that lie well apart, by their distance from the best, which is the first."""
        rows = np.r_[best, self.domain.landmarks()]
        places = self._places(self.domain.points[rows])
        order = far_apart(places, np.ones(len(rows)), min(len(rows), MAX_POINTS))
        is_twin = np.tril(cdist(places[order], places[order]) < SAME_POINT / 2, -1).any(axis=1)
        order = order[~is_twin]
        return rows[order[row_squares(places[order] - places[0]).argsort()]]

    def _faults(self, known: Array, levels: Array) -> tuple[NDArray[np.bool_], list[int]]:
        """Which rows failed or hold a penalty, and which columns are flags that have tripped.

        A tripped flag leaves the other columns of its row standing.
        """
        task, squares = self.domain.starts.task, row_squares(known - known[0])
        limits = penalty_thresholds(levels, squares, levels[0], task.equalities, task.n, len(levels))
        flags = [i for i in range(1, len(limits)) if limits[i] == 0 and (levels[:, i] > 0).any()]
        limits[flags] = np.inf
        failed = np.asarray(~(levels <= limits).all(axis=1))
        return failed, [i for i in flags if (levels[~failed, i] > 0).any()]

    def _fit(self, key: int, places: Array, columns: Array, waiting: Array, passes: int) -> Surface:
        kriging = self.krigings.setdefault(int(key), StationaryKriging.begin(places.shape[1]))
        return kriging.fit(places, columns, waiting[-MAX_POINTS:], passes)

    def _hazard(
        self, key: int, places: Array, failed: NDArray[np.bool_], passes: int
    ) -> tuple[Array, FailureModel]:
        """Few variables tend to decide a failure. The lengths of a kriging of the outcomes say which."""
        lengths = self._fit(key, places, failed[:, None].astype(float), places[:0], passes).lengths
        last = self.hypotheses.get(key, Hypothesis())
        model = FailureModel.fit(places[::-1] / lengths, failed[::-1], last, hopeful=False)
        self.hypotheses[key] = model.hypothesis
        return lengths, model

    def _candidates(self, elite: Array) -> Array:
        """Places anywhere, near the best ones, and like the best but for a few variables."""
        rng, n = self.domain.starts.rng, elite.shape[1]
        anywhere = rng.uniform(-0.5, 0.5, (SAMPLES, n))
        near = rng.choice(elite, SAMPLES) + VARIATION * rng.random((SAMPLES, 1)) * rng.standard_normal(
            (SAMPLES, n)
        )
        redrawn = np.where(rng.random((SAMPLES, n)) < REDRAWN / n, OVERSHOOT * anywhere, elite[0])
        return np.vstack([anywhere, near, redrawn])


def expected_improvement(z: Array) -> Array:
    """The mean of max(z + N, 0) for a standard normal N."""
    return np.asarray(z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
