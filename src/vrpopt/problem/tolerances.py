"""How far the made parts may lie from their design: each variable anywhere within its tolerance."""

from __future__ import annotations

from typing import Any

import numpy as np

from vrpopt.core.events import StoppingCriteria
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_number
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import Space

MOST_VARIABLES = 100  # Beyond this, the models around a design would hold up a status for many seconds.
HIGHEST_PASS_RATE = 0.999  # Rarer rejects lie in corners that a few evaluations say little about.
PARTS_PER_VARIABLE = 3  # One shows a variable's slope, one its curvature, and one is to spare for the check.
FEW_PARTS = 12  # So many make a check, which variables without a tolerance help to pay for.
ROBUST_ROUNDS = 3  # The way to a design that passes mostly costs no more than so many checks.
_SAME_DESIGN = 1e-2  # In steps. Over so short a move, the response to the tolerances stays as it is.


def read_tolerances(problem: Problem, pass_rate: Any) -> dict[str, Any]:
    """As fields of the stopping criteria, which can change without disturbing the search."""
    space, linear = problem.space, problem.constraints.linear
    given = [i for i, variable in enumerate(space.variables) if variable.tolerance is not None]
    if not given:
        if pass_rate is not None:
            raise ValueError("pass_rate needs a tolerance on at least one variable")
        return {}
    continuous, rows = np.delete(space.free, list(space.grids)), []
    for i in given:
        name, tolerance = space.label(i), space.variables[i].tolerance
        if i not in continuous:
            raise ValueError(
                f"{name} has a tolerance, but is fixed or stepped, so no part around it could be evaluated"
            )
        if linear is not None and linear.matrix[linear.lower == linear.upper, i].any():
            raise ValueError(
                f"{name} has a tolerance, but a linear equality ties it, which no evaluation may leave. "
                "Work one variable out from the others instead"
            )
        rows.append(
            [i, 0.0, float(tolerance[:-1]) / 100] if isinstance(tolerance, str) else [i, tolerance, 0.0]
        )
    if problem.signs:
        raise ValueError("tolerances need one objective. Choose a design from the front, and start from it")
    if len(continuous) > MOST_VARIABLES:
        raise ValueError(f"tolerances take at most {MOST_VARIABLES} continuous variables")
    if pass_rate is not None:
        pass_rate = as_number("pass_rate", pass_rate)
        if not 0.5 <= pass_rate <= HIGHEST_PASS_RATE:
            raise ValueError(f"pass_rate must be a share from 0.5 to {HIGHEST_PASS_RATE}, not {pass_rate:g}")
        if all(problem.constraints.equalities) and (linear is None or (linear.lower == linear.upper).all()):
            raise ValueError("pass_rate needs an inequality constraint for the parts to pass")
    return {"tolerances": rows, "pass_rate": pass_rate}


def half_widths(limits: StoppingCriteria, x: Array) -> Array:
    """The tolerance of each variable at a design, in the user's units."""
    widths = np.zeros(len(x))
    for i, absolute, share in limits.tolerances or ():
        widths[int(i)] = absolute + share * abs(x[int(i)])
    return widths


def is_within(space: Space, limits: StoppingCriteria, design: Array, x: Array, reach: float = 1.0) -> bool:
    """Whether `x` lies within so many tolerances of a design."""
    room = reach * half_widths(limits, design)
    room[space.free] += _SAME_DESIGN * space.slopes(design)
    room[space.free[list(space.grids)]] = 0
    return bool((abs(x - design) <= room)[space.free].all())


def part_count(space: Space, limits: StoppingCriteria) -> int:
    """The evaluations that check one design."""
    wanted = max(PARTS_PER_VARIABLE * len(limits.tolerances or ()), FEW_PARTS)
    return min(wanted, PARTS_PER_VARIABLE * (len(space.free) - len(space.grids))) if limits.tolerances else 0
