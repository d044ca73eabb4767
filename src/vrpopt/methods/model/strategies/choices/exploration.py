"""Proposes a slice and a point on it, by the gain that the model across slices expects there."""

from __future__ import annotations

import enum
import itertools
import math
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
NEIGHBOURS = 10  # So many rows of a catalogue surround one, even if it has several columns that matter.
SAME_DISTANCE = 1 + 1e-9  # Rounding makes equal distances differ by less than this factor.
OVERSHOOT = 1.3  # Random points come from a box this much larger, so that many land on its faces.
ELITE, OFFSPRING = 10, 80  # Each of the elite is on a slice of its own, so that each gets to adapt.
MUTATIONS = (0.2, 0.1, 0.04, 0.015)  # These are for one generation each, as shares of the box.
SWAP_CHANCE = 0.25  # So often a mutation also takes another row of a catalogue, mostly a similar one.


class Reach(enum.Enum):
    ALL = "any point"
    NEAR = "with rows like those of a leading point, where the model's doubts about far ones cannot distract"
    SWAP = "a leading point with other choices, as like its own as are to be had"


@dataclass(frozen=True)
class Aim:
    """What a proposal is for. Without a `gain` it is only to be feasible."""

    leaders: Rows
    gain: Gain | None
    wants: Callable[[Choice], bool]
    reach: Reach


class Exploration:
    """It has no state of its own: the `krigings` belong to the caller."""

    def __init__(self, slicing: Slicing, rng: np.random.Generator) -> None:
        self._slicing, self._rng, self._chart = slicing, rng, Chart(slicing)
        whole = slicing.task
        self._starts = Starts.of(Scores(slicing.through(whole.start, is_global=whole.is_global)), rng, None)

    def propose(
        self, standings: Standings, krigings: list[StationaryKriging], aim: Aim, pending: Array
    ) -> tuple[Array, float]:
        """The point, and the logarithm of its expected gain. That is -inf if no wanted point was found."""
        slicing, known = self._slicing, standings.points
        anchors = known[aim.leaders] if len(aim.leaders) else slicing.task.start[None]
        anchor = anchors[self._rng.integers(len(anchors))]
        box, rows = self._box(anchors), self._rows(anchor, aim.reach)
        promise = self._promise(standings, krigings, aim, box, pending)
        occupied = {cell.tobytes() for cell in self._cells(np.vstack([known, pending]), box)}

        def judge(points: Array) -> tuple[Array, Array]:
            points = self._confined(points, anchors[0], box)
            choices, scores = points[:, slicing.places].round().astype(int), np.full(len(points), -np.inf)
            kept = np.all(
                [np.isin(chosen, each) for chosen, each in zip(choices.T, rows, strict=True)], axis=0
            )
            kept &= np.array([aim.wants(tuple(choice)) for choice in choices.tolist()])
            kept &= np.array([cell.tobytes() not in occupied for cell in self._cells(points, box)])
            if kept.any():
                scores[kept] = np.nan_to_num(
                    promise(points[kept]), nan=-(MAX_RATIO**2), neginf=-(MAX_RATIO**2)
                )
            return points, scores

        if aim.reach is Reach.SWAP:
            points, scores = judge(self._swaps(anchor[None], rows))
            distances = row_squares(self._chart(points, box) - self._chart(anchor[None], box))
            scores[distances > SAME_DISTANCE * distances[scores > -np.inf].min(initial=np.inf)] = -np.inf
            return self._allowed(points[scores.argmax()], anchor), float(scores.max())
        points = self._swaps(anchors, rows)
        points, scores = judge(np.vstack([points, self._random(points, rows, box)]))
        for mutation in MUTATIONS:
            elite = self._elite(points, scores)
            new, new_scores = judge(self._mutated(points[elite], mutation * (box[1] - box[0])))
            points, scores = np.vstack([points[elite], new]), np.r_[scores[elite], new_scores]
        return self._allowed(points[scores.argmax()], anchors[0]), float(scores.max())

    def _cells(self, points: Array, box: Array) -> Array:
        """The same for points that are too close to count as two. Those share their slice."""
        cells = points.copy()
        cells[:, self._slicing.rest] /= RESOLUTION * (box[1] - box[0])
        return cells.round() + 0.0

    def _rows(self, anchor: Array, reach: Reach) -> list[Rows]:
        """Of each catalogue, those that may be tried."""
        embeddings = self._chart.embeddings.items()
        distances = [row_squares(places - places[round(anchor[index])]) for index, places in embeddings]
        # Rows that are equally far are all near, as the names of a plain list are.
        limits = [
            np.sort(each)[: NEIGHBOURS + 1].max() * SAME_DISTANCE if reach is not Reach.ALL else np.inf
            for each in distances
        ]
        return [np.flatnonzero(each <= limit) for each, limit in zip(distances, limits, strict=True)]

    def _promise(
        self, standings: Standings, krigings: list[StationaryKriging], aim: Aim, box: Array, pending: Array
    ) -> Callable[[Array], Array]:
        """It scores points. Where no model can be had, a remote one is best."""
        task, m = self._slicing.task, self._slicing.task.objectives
        known, waiting = self._chart(standings.points, box), self._chart(pending, box)

        def remoteness(points: Array) -> Array:
            distances = cdist(self._chart(points, box), np.vstack([known, waiting])[-LANDMARKS:])
            return distances.min(axis=1, initial=MAX_RATIO) * self._rng.random(len(points))

        if not len(aim.leaders):
            return remoteness
        rows, failures = _landmarks(standings, known, self._cells(standings.points, box), aim.leaders)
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

        def promise(points: Array) -> Array:
            places = self._chart(points, box)
            means, errors = surrogate.predict(points, places)
            errors = errors + TINY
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

    def _swaps(self, anchors: Array, rows: list[Rows]) -> Array:
        """The leading points with other choices: all of them, or else with one changed at a time."""
        places, rng = self._slicing.places, self._rng
        if math.prod(map(len, rows)) <= MOST_TRIED:
            choices = np.array(list(itertools.product(*rows)), dtype=float)
            points = anchors[rng.integers(len(anchors), size=len(choices))]
            points[:, places] = choices
            return points
        swaps = np.array([(index, row) for index, each in zip(places, rows, strict=True) for row in each])
        swaps = rng.permutation(swaps)[: 2 * MOST_TRIED]
        points = anchors[rng.integers(len(anchors), size=len(swaps))]
        points[np.arange(len(swaps)), swaps[:, 0]] = swaps[:, 1]
        return points

    def _random(self, swaps: Array, rows: list[Rows], box: Array) -> Array:
        """Half of them have the choices of a swap."""
        slicing, rng = self._slicing, self._rng
        points = swaps[rng.integers(len(swaps), size=MOST_TRIED // 2)]
        for index, each in zip(slicing.places, rows, strict=True):
            points[::2, index] = rng.choice(each, len(points[::2]))
        shares = OVERSHOOT * rng.uniform(-0.5, 0.5, (len(points), len(slicing.rest)))
        points[:, slicing.rest] = box.mean(axis=0) + shares * (box[1] - box[0])
        return points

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


def _landmarks(standings: Standings, known: Array, cells: Array, leaders: Rows) -> tuple[Rows, Rows]:
    """The rows to fit, and some that failed. Of a descent's cluster, the best stands for all."""
    squares = row_squares(known - known[leaders[0]])
    squares[leaders[0]] = -1
    nearest = squares.argsort(kind="stable")
    fine: NDArray[np.bool_] = np.zeros(len(known), dtype=bool)
    fine[nearest] = are_measured(
        standings.scores.task, standings.levels[nearest], np.maximum(squares[nearest], 0), len(nearest)
    )

    def thinned(rows: Rows) -> Rows:
        rows = rows[np.sort(np.unique(cells[rows], axis=0, return_index=True)[1])]
        weights = 1 / np.sqrt(1 + np.arange(len(rows)))
        return rows[far_apart(known[rows], weights, LANDMARKS)] if len(rows) > LANDMARKS else rows

    order = np.r_[leaders, standings.ranked(), standings.strays].astype(np.intp)
    return thinned(order[fine[order]]), thinned(np.flatnonzero(~fine))
