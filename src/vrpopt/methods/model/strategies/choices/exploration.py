"""Proposes a slice and a point on it, by the gain that the model across slices expects there."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from vrpopt._kernels.model_front import far_apart
from vrpopt.core.protocol import Array
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.stationary import StationaryKriging
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.numerics import MAX_RATIO, TINY, Rows, row_squares
from vrpopt.methods.model.strategies.choices.slices import Choice, Slicing
from vrpopt.methods.model.strategies.choices.standings import Standings
from vrpopt.methods.model.strategies.choices.surrogate import ERROR_DRAWS, Chart, Surrogate, models_outputs
from vrpopt.methods.model.strategies.front.candidates import are_measured, confine, groups, log_success
from vrpopt.methods.model.strategies.starts import Starts

# From the means, errors and warps of the objectives: the logarithm of the gain that is expected.
Gain: TypeAlias = Callable[[Array, Array, Sequence[Warp]], Array]

REACH = 3.0  # A local search lets the other variables adapt to a choice by so many steps at a time.
LANDMARKS = 120  # So many evaluations stand for all, which keeps the time for an ask flat.
RESOLUTION = 0.01  # Within this share of the box from a known point, the slice's own method knows better.
PASSES = 3  # A fit climbs the likelihood so many times, since other evaluations come between two fits.
MOST_TRIED = 300  # So many slices are tried at the best point, and half as many at random points.
OVERSHOOT = 1.3  # Random points come from a box this much larger, so that many land on its faces.
ELITE, OFFSPRING = 10, 80  # Each of the elite is on a slice of its own, so that each gets to adapt.
MUTATIONS = (0.2, 0.1, 0.04, 0.015)  # These are for one generation each, as shares of the box.
SWAP_CHANCE = 0.25  # So often a mutation also takes another row of a catalogue, mostly a similar one.


@dataclass(frozen=True)
class Aim:
    """What a proposal is for. Without a `gain` it is only to be feasible."""

    leaders: Rows
    gain: Gain | None
    wants: Callable[[Choice], bool]
    caution: float = 1.0  # The model's errors count for this share, so that less of it seeks the unknown.


class Exploration:
    """It has no state of its own: the `krigings` belong to the caller."""

    def __init__(self, slicing: Slicing, rng: np.random.Generator) -> None:
        self._slicing, self._rng, self._chart = slicing, rng, Chart(slicing)
        whole = slicing.task
        self._starts = Starts.of(Scores(slicing.through(whole.start)), rng, None)

    def propose(
        self, standings: Standings, krigings: list[StationaryKriging], aim: Aim, pending: Array
    ) -> tuple[Array, float]:
        """The point, and the logarithm of its expected gain. That is -inf if no wanted point was found."""
        whole, known = self._slicing.task, standings.points
        anchors = known[aim.leaders] if len(aim.leaders) else whole.start[None]
        box = self._box(anchors)
        taken, waiting = self._chart(known, box), self._chart(pending, box)
        promise = self._promise(standings, krigings, aim, taken, waiting)
        taken = np.vstack([taken, waiting])
        occupied = {each.tobytes() for each in np.round(taken / RESOLUTION) + 0.0}

        def judge(points: Array) -> tuple[Array, Array]:
            points = self._confined(points, anchors[0], box)
            places = self._chart(points, box)
            choices = map(tuple, points[:, self._slicing.places].round().astype(int).tolist())
            is_new = [each.tobytes() not in occupied for each in np.round(places / RESOLUTION) + 0.0]
            kept = np.array(list(map(aim.wants, choices))) & (is_new if len(box[0]) else True)
            scores = np.full(len(points), -np.inf)
            if kept.any():
                scores[kept] = np.nan_to_num(promise(points[kept], places[kept]), nan=-(MAX_RATIO**2))
            return points, scores

        points, scores = judge(self._first_candidates(anchors, box))
        for mutation in MUTATIONS if len(box[0]) or self._slicing.count > MOST_TRIED else ():
            elite = self._elite(points, scores)
            new, new_scores = judge(self._mutated(points[elite], mutation * (box[1] - box[0])))
            points, scores = np.vstack([points[elite], new]), np.r_[scores[elite], new_scores]
        return self._allowed(points[scores.argmax()], anchors[0]), float(scores.max())

    def _promise(
        self, standings: Standings, krigings: list[StationaryKriging], aim: Aim, known: Array, waiting: Array
    ) -> Callable[[Array, Array], Array]:
        """Scores points and their places. Where no model can be had, the most remote is best."""
        task, m = self._slicing.task, self._slicing.task.objectives

        def remoteness(points: Array, places: Array) -> Array:
            others = np.vstack([known, waiting])[-LANDMARKS:]
            return cdist(places, others).min(axis=1, initial=MAX_RATIO) * self._rng.random(len(places))

        if not len(aim.leaders):
            return remoteness
        rows, failures = _landmarks(standings, known, aim.leaders)
        if len(rows) < 2:
            return remoteness
        outputs = standings.scores.archive.outputs[rows]
        columns, signs = standings.levels[rows], None
        if models_outputs(task, outputs.shape[1]):
            columns, signs = outputs, self._rng.choice((-1.0, 1.0), (ERROR_DRAWS, outputs.shape[1]))
        parts = groups(columns.shape[1])
        krigings[:] = krigings or [StationaryKriging.begin(known.shape[1]) for _ in parts]
        try:
            pairs = zip(krigings, parts, strict=True)
            surfaces = [
                each.fit(known[rows], columns[:, part], waiting[-LANDMARKS:], PASSES) for each, part in pairs
            ]
        except (np.linalg.LinAlgError, ZeroDivisionError, OverflowError):
            krigings.clear()
            return remoteness
        surrogate = Surrogate(task, surfaces, signs)
        warps = surrogate.warps
        limits = np.array([warp.limit(0.0) for warp in warps[m:]])

        def promise(points: Array, places: Array) -> Array:
            means, errors = surrogate.predict(points, places)
            errors = aim.caution * errors + TINY
            margins = np.clip((limits - means[:, m:]) / errors[:, m:], -MAX_RATIO, MAX_RATIO)
            scores = log_ndtr(np.where(task.equalities, -abs(margins), margins)).sum(axis=1)
            scores += log_success(places, known[rows], known[failures])
            return scores + aim.gain(means[:, :m], errors[:, :m], warps[:m]) if aim.gain else scores

        return promise

    def _box(self, anchors: Array) -> Array:
        """The lowest and highest values to try, of the variables that are no choices."""
        task, rest = self._starts.task, anchors[:, self._slicing.rest]
        reach = np.inf if task.is_global else REACH
        rest = np.clip(rest, task.lower, task.upper)
        return np.clip([rest.min(axis=0) - reach, rest.max(axis=0) + reach], task.lower, task.upper)

    def _first_candidates(self, anchors: Array, box: Array) -> Array:
        """Other choices at the leading points, and at random ones."""
        slicing, rng = self._slicing, self._rng
        if slicing.count <= MOST_TRIED:
            choices = np.array(list(itertools.product(*map(range, slicing.sizes))), dtype=float)
            kept = anchors[rng.integers(len(anchors), size=len(choices))]
            kept[:, slicing.places] = choices
        else:
            swaps = np.array(
                [
                    (i, row)
                    for i, size in zip(slicing.places, slicing.sizes, strict=True)
                    for row in range(size)
                ]
            )
            # Without other variables nothing is spent on adapting them, so every row can be tried.
            swaps = rng.permutation(swaps)[: MOST_TRIED * (2 if len(slicing.rest) else 10)]
            kept = anchors[rng.integers(len(anchors), size=len(swaps))]
            kept[np.arange(len(swaps)), swaps[:, 0]] = swaps[:, 1]
        random = kept[rng.integers(len(kept), size=MOST_TRIED // 2)]
        random[::2, slicing.places] = rng.integers(slicing.sizes, size=(len(random[::2]), len(slicing.sizes)))
        shares = OVERSHOOT * rng.uniform(-0.5, 0.5, (len(random), len(slicing.rest)))
        random[:, slicing.rest] = box.mean(axis=0) + shares * (box[1] - box[0])
        return np.vstack([kept, random])

    def _elite(self, points: Array, scores: Array) -> Rows:
        """The best points, and the best on each of the best slices."""
        order = np.argsort(-scores, kind="stable")
        firsts = np.unique(points[order][:, self._slicing.places], axis=0, return_index=True)[1]
        return np.r_[order[: ELITE // 2], order[np.sort(firsts)[:ELITE]]]

    def _mutated(self, parents: Array, spreads: Array) -> Array:
        rng, rest = self._rng, self._slicing.rest
        points = parents[rng.integers(len(parents), size=OFFSPRING)]
        shape = OFFSPRING, len(rest)
        points[:, rest] += (
            spreads
            * rng.standard_normal(shape)
            * (rng.random(shape) < rng.random((OFFSPRING, 1)) + 1 / max(len(rest), 1))
        )
        for index, places in self._chart.embeddings.items():
            swapped = np.flatnonzero(rng.random(OFFSPRING) < (SWAP_CHANCE if len(rest) else 0.5))
            distances = cdist(places[points[swapped, index].round().astype(int)], places)
            distances[distances == 0] = np.inf
            points[swapped, index] = (distances * rng.lognormal(size=distances.shape)).argmin(axis=1)
        return points

    def _confined(self, points: Array, anchor: Array, box: Array) -> Array:
        rest, feasible = self._slicing.rest, self._starts.feasible
        if len(rest):
            inside = (np.clip(points[:, rest], *box) - feasible.origin) @ feasible.basis
            inside = confine(self._starts.task, feasible, feasible.reduce(anchor[rest]), inside)
            points[:, rest] = feasible.origin + inside @ feasible.basis.T
        return points

    def _allowed(self, z: Array, anchor: Array) -> Array:
        rest = self._slicing.rest
        if not len(rest):
            return z
        allowed = self._starts.allowed(z[rest])
        return self._slicing.point(z, anchor[rest] if allowed is None else allowed)


def _landmarks(standings: Standings, known: Array, leaders: Rows) -> tuple[Rows, Rows]:
    """The rows to fit, and some that failed. Of a descent's cluster, the best stands for all."""
    squares = row_squares(known - known[leaders[0]])
    squares[leaders[0]] = -1
    nearest = squares.argsort(kind="stable")
    fine: NDArray[np.bool_] = np.zeros(len(known), dtype=bool)
    fine[nearest] = are_measured(
        standings.scores.task, standings.levels[nearest], np.maximum(squares[nearest], 0), len(nearest)
    )

    def thinned(rows: Rows) -> Rows:
        rows = rows[np.sort(np.unique(np.round(known[rows] / RESOLUTION), axis=0, return_index=True)[1])]
        weights = 1 / np.sqrt(1 + np.arange(len(rows)))
        return rows[far_apart(known[rows], weights, LANDMARKS)] if len(rows) > LANDMARKS else rows

    order = np.r_[leaders, standings.ranked(), standings.strays].astype(np.intp)
    return thinned(order[fine[order]]), thinned(np.flatnonzero(~fine))
