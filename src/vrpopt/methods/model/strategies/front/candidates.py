"""Where candidates may lie, how likely they are to be evaluated at all, and the search for the best one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from vrpopt.core.penalties import penalty_thresholds
from vrpopt.core.protocol import Array, Task
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, row_squares
from vrpopt.methods.model.subproblem.feasible_set import ROUNDING, FeasibleSet

ELITE, OFFSPRING = 5, 30  # A generation this small costs little more than a single prediction.
MUTATIONS = (0.3, 0.15, 0.07, 0.03)  # These are for one generation each, as shares of the best move.
OWN_KERNELS = 8  # Further columns share one kernel, which bounds the time for a fit.
FAILURE_DECAY = 3  # An evaluation's say in whether a candidate fails falls with this power of its square.


@saved
@dataclass
class Proposal:
    """A point in the coordinates of the feasible set, and what a model expects of it."""

    w: Array
    score: float  # This is the logarithm of the hypervolume that it is expected to add.
    levels: Array | None = None


def groups(count: int) -> list[slice]:
    """The columns that are fitted together."""
    own = min(count, OWN_KERNELS)
    return [slice(i, i + 1 if i < own - 1 else count) for i in range(own)]


def are_measured(task: Task, levels: Array, squares: Array, nearest: int) -> NDArray[np.bool_]:
    """Which rows neither failed nor hold a penalty. They ascend by their squared distance from the first."""
    m, fine = task.objectives, np.ones(len(levels), dtype=bool)
    for first in range(m):
        own = levels[:, first:] if first == m - 1 else levels[:, first : first + 1]
        fine &= (own <= penalty_thresholds(own, squares, own[0], task.equalities, task.n, nearest)).all(
            axis=1
        )
    return fine


def log_success(candidates: Array, successes: Array, failures: Array) -> Array:
    """The logarithm of the chance of a success, by weights that fall with the distance."""
    if not len(failures):
        return np.zeros(len(candidates))
    squares = cdist(candidates, np.vstack([successes, failures]), "sqeuclidean") + TINY
    weights = (squares.min(axis=1)[:, None] / squares) ** FAILURE_DECAY
    return np.log(weights[:, : len(successes)].sum(axis=1) / weights.sum(axis=1) + TINY)


def confine(task: Task, feasible: FeasibleSet, anchor: Array, points: Array) -> Array:
    """Moves points into the bounds, back toward `anchor` into the linear constraints, and onto the grids."""
    if task.linear is None:
        x = np.clip(points, task.lower, task.upper)
    else:
        x = np.clip(feasible.origin + points @ feasible.basis.T, task.lower, task.upper)
        moves, values = (x - feasible.origin) @ feasible.basis - anchor, feasible.rows @ anchor
        rates = moves @ feasible.rows.T
        rooms = np.maximum(np.where(rates > 0, feasible.upper - values, values - feasible.lower), 0)
        shares = ((rooms + ROUNDING * (1 + abs(values))) / (abs(rates) + TINY)).min(axis=1, initial=1.0)
        x = feasible.origin + (anchor + shares[:, None] * moves) @ feasible.basis.T
    for index, grid in task.grids.items():
        x[:, index] = [grid.nearest(value) for value in x[:, index].tolist()]
    return x if task.linear is None else (x - feasible.origin) @ feasible.basis


def evolve(
    moves: Array, judge: Callable[[Array], tuple[Array, Array]], rng: np.random.Generator
) -> tuple[Array, float]:
    """The best move and its score, by differential evolution. `judge` mends moves, and scores them."""
    moves, scores = judge(moves)
    for mutation in MUTATIONS:
        best = np.argsort(-scores)[:ELITE]
        moves, scores = moves[best], scores[best]
        a, b, c = moves[rng.integers(len(moves), size=(3, OFFSPRING))]
        spread = mutation * np.sqrt(row_squares(a) / a.shape[1])[:, None]
        new, new_scores = judge(
            a + rng.random((OFFSPRING, 1)) * (b - c) + spread * rng.standard_normal(a.shape)
        )
        moves, scores = np.vstack([moves, new]), np.r_[scores, new_scores]
    winner = np.argsort(-scores)[0]  # This puts NaN last.
    return moves[winner], float(np.nan_to_num(scores[winner], nan=-np.inf))
