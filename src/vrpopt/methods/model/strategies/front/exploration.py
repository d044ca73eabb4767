"""Proposes points anywhere in the box, by the hypervolume that a global model expects them to add."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtri

from vrpopt._kernels.model_front import far_apart
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.stationary import StationaryKriging, Surface
from vrpopt.methods.model.numerics import MAX_RATIO, TINY, Rows, row_squares
from vrpopt.methods.model.strategies.front.candidates import (
    Proposal,
    are_measured,
    confine,
    evolve,
    groups,
    log_success,
)
from vrpopt.methods.model.strategies.front.volume import DRAWS, Frame
from vrpopt.methods.model.subproblem.feasible_set import FeasibleSet

LANDMARKS = 120  # So many evaluations stand for all, which keeps the time for an ask flat.
FRONT_WEIGHT = 10.0  # Among them, those of the front lie closer by the root of this.
MAX_PASSES = 4  # A fit climbs the likelihood once for each new evaluation, up to so many times.
SAMPLES = 100  # So many random points, and as many variations of the front, begin the search for the best.
OVERSHOOT = 1.3  # Samples come from a box this much larger, so that many land on faces and corners.
VARIATION = 0.15  # A variation moves by about this share of the box.
SAME_POINT = 1e-3  # Within this share of the box from a known point, a trust region knows better.

# No model expects a part of the front that it has seen no trace of. So the k-th probe of a gap counts as this
# volume over k². Gaps in a front close at the same rate, and probes get about a tenth of the points.
BLIND_WORTH = 0.005
CANDIDATES = 8  # The most remote of more random points would always lie in a corner.


@saved
@dataclass
class Exploration:
    scores: Scores
    feasible: FeasibleSet
    rng: np.random.Generator
    krigings: list[StationaryKriging] = field(default_factory=list)
    count: int = 0  # There were so many evaluations at the last fit.
    probes: int = 0

    @property
    def blind_score(self) -> float:
        return math.log(BLIND_WORTH / (self.probes + 1) ** 2)

    def probe(self, known: Array, anchor: Array, box: Array) -> Proposal:
        """A point far from those that are known."""
        widths, score = box[1] - box[0], self.blind_score
        points = box[0] + widths * self.rng.random((CANDIDATES, len(widths)))
        points = confine(self.scores.task, self.feasible, anchor, points)
        self.probes += 1
        return Proposal(points[cdist(points / widths, known / widths).min(axis=1).argmax()], score)

    def propose(self, points: Array, leaders: Rows, box: Array, frame: Frame, pending: Array) -> Proposal:
        """`leaders` are the rows of the front, and `box` has the lowest and highest coordinates to try."""
        task, rng, m = self.scores.task, self.rng, self.scores.task.objectives
        middle, widths = box.mean(axis=0), box[1] - box[0]
        known, waiting, anchor = (points - middle) / widths, (pending - middle) / widths, points[leaders[-1]]
        rows, failures = self._landmarks(known, leaders)
        surfaces = self._fit(known[rows], self.scores.levels[rows], waiting)
        warps = [warp for surface in surfaces for warp in surface.warps]
        quantiles = ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
        draws = np.array([rng.permutation(quantiles) for _ in range(m)])
        limits = np.array([warp.limit(0.0) for warp in warps[m:]])
        taken = np.vstack([known[rows], waiting])

        def predict(places: Array) -> list[Array]:
            return [
                np.hstack(part) for part in zip(*(each.predict(places) for each in surfaces), strict=True)
            ]

        def judge(places: Array) -> tuple[Array, Array]:
            inside = middle + widths * np.clip(places, -0.5, 0.5)
            places = (confine(task, self.feasible, anchor, inside) - middle) / widths
            means, errors = predict(places)
            values = [warps[k].inverse(means[:, k, None] + errors[:, k, None] * draws[k]) for k in range(m)]
            scores = frame.log_gains(np.stack(values, axis=-1))
            scores += log_success(places, known[rows], known[failures])
            margins = np.clip((limits - means[:, m:]) / (errors[:, m:] + TINY), -MAX_RATIO, MAX_RATIO)
            scores += log_ndtr(np.where(task.equalities, -abs(margins), margins)).sum(axis=1)
            return places, np.where(cdist(places, taken).min(axis=1) > SAME_POINT, scores, -np.inf)

        samples = OVERSHOOT * rng.uniform(-0.5, 0.5, (SAMPLES, len(widths)))
        a, b = known[rng.choice(leaders, (2, SAMPLES))]
        variations = a + rng.uniform(-0.5, 1, (SAMPLES, 1)) * (b - a)
        variations += VARIATION * rng.standard_normal(a.shape) * rng.random((SAMPLES, 1))
        place, score = evolve(np.vstack([samples, variations]), judge, rng)
        levels = [warp.inverse(mean) for warp, mean in zip(warps, predict(place[None])[0][0], strict=True)]
        return Proposal(middle + widths * place, score, np.array(levels))

    def _landmarks(self, known: Array, leaders: Rows) -> tuple[Rows, Rows]:
        """The rows to fit, and some that failed."""
        squares = row_squares(known - known[leaders[-1]])
        squares[leaders[-1]] = -1
        rows = squares.argsort()
        fine = are_measured(
            self.scores.task, self.scores.levels[rows], np.maximum(squares[rows], 0), len(rows)
        )
        weights = np.ones(len(known))
        weights[leaders] = FRONT_WEIGHT
        successes, failures = (
            each[far_apart(known[each], weights[each], LANDMARKS)] if len(each) > LANDMARKS else each
            for each in (rows[fine], rows[~fine])
        )
        return successes, failures

    def _fit(self, places: Array, levels: Array, waiting: Array) -> list[Surface]:
        parts, passes = groups(levels.shape[1]), min(self.scores.count - self.count, MAX_PASSES)
        self.krigings = self.krigings or [StationaryKriging.begin(places.shape[1]) for _ in parts]
        self.count = self.scores.count
        pairs = zip(self.krigings, parts, strict=True)
        return [kriging.fit(places, levels[:, part], waiting[-LANDMARKS:], passes) for kriging, part in pairs]
