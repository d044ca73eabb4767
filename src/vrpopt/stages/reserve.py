"""The part of the budget that the search must leave to the stages after it."""

from __future__ import annotations

import math

from vrpopt.core.noise import LINE_NODES
from vrpopt.problem.definition import Problem
from vrpopt.problem.tolerances import ROBUST_ROUNDS, part_count
from vrpopt.record import Record

_POSTERIOR_COST = 40  # So many evaluations for each variable are enough for nearly every posterior.
MEMBERS, _MEMBER_COST = 100, 5  # An ensemble has at most so many members, and each takes about so many.


def is_at_reserve(problem: Problem, record: Record) -> bool:
    """Whether what is left of the budget belongs to those stages."""
    budget = record.limits.max_evals
    if not (budget and record.feasible):
        return False
    kept = _reserve(problem, record, budget)
    return kept > 0 and record.budget_left <= kept


def evaluations_left(problem: Problem, record: Record) -> float:
    """How many more points the search may ask for. Infinite without a budget."""
    if (budget := record.limits.max_evals) is None:
        return math.inf
    return record.budget_left - _reserve(problem, record, budget)


def _reserve(problem: Problem, record: Record, budget: int) -> int:
    """The evaluations to keep from the search: what mostly suffices under noise, and at most half of all."""
    limits = record.limits
    parts = part_count(problem.space, limits) * (ROBUST_ROUNDS if limits.pass_rate else 1)
    if not (limits.measure_hess or limits.posterior):
        return min(parts, budget // 2)
    if problem.in_subspace and limits.posterior:
        return min(MEMBERS * _MEMBER_COST, budget // 2)
    n, line = len(problem.space.free) - len(problem.space.grids), len(LINE_NODES)
    least, ample = line + n * (n + 3), 4 * line + 2 * n * (n + 5)
    if problem.is_fit:
        # What a posterior leaves goes back to a local search. A global one could find minima that it lacks.
        is_done = record.sampled and record.sampled.outcome != "spent" and not problem.is_global
        least, ample = n + 1, (3 * n + 1) * limits.measure_hess
        ample += _POSTERIOR_COST * n * (limits.posterior and not is_done)
    return min(parts + (ample if n and least <= budget // 2 else 0), budget // 2)
