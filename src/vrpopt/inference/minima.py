"""What a result says about the minima that were found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, LocalMinimum
from vrpopt.problem.definition import Problem
from vrpopt.run.stopping import Status

_CONVERGED = (Status.X_TOLERANCE, Status.F_TOLERANCE, Status.NOISE_FLOOR)
_BUDGET_SPENT = (Status.MAX_EVALS, Status.MAX_TIME)


def minima_fields(
    problem: Problem, result: OptimizeResult, x: Array, found: Sequence[LocalMinimum], *, feasible: bool
) -> dict[str, Any]:
    """The fields to update. A global search is meant to spend its budget, and can then be a success."""
    if not problem.is_global:
        best = OptimizeResult(x=result.x.copy(), fun=result.fun, count=1, converged=True)
        return {"minima": [best] if result.success and result.status in _CONVERGED else []}
    space = problem.space
    minima = [
        OptimizeResult(
            x=space.present(key_of(space.unscaled(minimum.point))),
            fun=problem.sign * minimum.value,
            count=minimum.arrivals,
            converged=minimum.converged,
        )
        for minimum in found
    ]
    best = minima[0] if minima and minima[0].fun == result.fun else None
    if best is not None and np.allclose(found[0].point, space.scaled(x)):
        best.x = result.x.copy()  # Scaling may have changed its last bit.
    if result.status not in _BUDGET_SPENT or not feasible:
        return {"minima": minima}
    return {
        "minima": minima,
        "success": best is not None and best.converged,
        "message": f"{_findings(len(minima), best, problem.sign < 0)} {result.message}",
    }


def _findings(count: int, best: OptimizeResult | None, maximize: bool) -> str:
    one, several = ("maximum", "maxima") if maximize else ("minimum", "minima")
    found = f"The search found {count or 'no'} local {several if count > 1 else one}"
    if best is None or not best.converged:
        return f"{found}. It has not converged at its best point, and a better one may exist."
    times = "once" if best.count == 1 else f"{best.count} times"
    return f"{found}, and reached {'the best' if count > 1 else 'it'} {times}. A better one may exist."
