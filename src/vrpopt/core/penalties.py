"""The one judgement of penalties: large numbers that a function returns beyond an edge, in place of failing.

It keeps no state. It is made afresh from the evaluations around a point, so later ones can revise it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vrpopt._kernels.model_window import highest_rise
from vrpopt.core.protocol import Array

# A rise this many times all lower ones, with no greater distance to explain it, is no measurement. For a
# constant that is returned again and again, the second gap is enough.
PENALTY_GAP, CONSTANT_GAP = 1e4, 10.0
MAX_RISE = 1e40  # More than this, relative to the typical rise, would overflow in a fit.


def penalty_thresholds(
    levels: Array, squares: Array, centre: Array, equalities: Sequence[bool], n: int, nearest: int
) -> Array:
    """The highest value and constraints that are no penalty, seen from the levels at a centre.

    `levels` has a row for each evaluation, in ascending order of their squared distances. The first
    `nearest` of them decide. A constraint that is met is never a penalty. An inequality that has had a single
    value wherever it was met, as a flag has, gives no warning of its limit, so each violation is one.
    """
    thresholds = np.full(len(centre), np.inf)
    for i in (0, *(1 + np.flatnonzero((levels[:, 1:] > 0).any(axis=0)))) if len(centre) > 1 else (0,):
        column = np.ascontiguousarray(levels[:, i])
        if i and not equalities[i - 1] and _is_flag(column, n):
            thresholds[i] = 0.0
        else:
            rise = highest_rise(column, squares, centre[i], nearest, n, PENALTY_GAP, CONSTANT_GAP, MAX_RISE)
            thresholds[i] = max(centre[i] + rise, 0.0) if i else centre[i] + rise
    return thresholds


def _is_flag(constraint: Array, n: int) -> bool:
    """In n + 2 evaluations every variable has moved, so a constraint that measures anything has changed."""
    met, violated = constraint[constraint <= 0], constraint[constraint > 0]
    if not len(met) or (met != met[0]).any():
        return False
    return len(met) >= n + 2 or (len(met) + len(violated) >= n + 2 and bool((violated == violated[0]).all()))
