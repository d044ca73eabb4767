"""The Hessian that a result offers: a measured one if there is one for its point, else the method's."""

from __future__ import annotations

from typing import Any

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured
from vrpopt.core.protocol import Array
from vrpopt.problem.definition import Problem
from vrpopt.stages.measurement.coordinates import LocalCoordinates, covers
from vrpopt.stages.measurement.differences import in_steps, inverse_root

OUTCOMES = {
    "unwanted": "Set measure_hess to have it measured.",
    "waiting": "It is measured once the search has ended at a feasible point, if the limits leave room.",
    "reliable": "Measured: two rounds of differences agree in every direction.",
    "unfinished": "The measurement has not finished. If the run has ended, raise its limits to go on.",
    "inconsistent": (
        "Differences over shorter and longer steps disagree. The function has a kink here, or a curvature "
        "that vanishes, or more noise than its curvature stands out from."
    ),
    "flat": (
        "In some direction no curvature stands out from the noise, within the bounds. Look for variables "
        "that have no effect, or that only act together."
    ),
    "failed": "Too many evaluations around the best point failed for a measurement.",
    "held": "Every variable is fixed, stepped, at a bound or tied by linear constraints.",
    "moved": "The best point has moved since the measurement.",
}


def hessian_fields(
    problem: Problem,
    x: Array | None,
    estimated: Array | None,
    measured: Measured | None,
    *,
    wanted: bool = False,
) -> dict[str, Any]:
    """The result's `hess`, `hess_inv`, `hess_reliable` and `hess_message` at the best point `x`.

    `wanted` is whether `measure_hess` is set.
    """
    hess = inverse = None
    outcome = measured.outcome if measured else "waiting" if wanted else "unwanted"
    # The inverse of a curvature near the least float is infinite, which is as true as a float can say.
    with one_blas_thread(), np.errstate(over="ignore", invalid="ignore"):
        if x is not None and measured is not None and measured.steps and not covers(problem, measured, x):
            measured, outcome = None, outcome if outcome == "unfinished" else "moved"
        if measured is not None and measured.steps:
            local = LocalCoordinates(problem, np.array(measured.x))
            steps, differences = local.offsets(np.array(measured.steps)), np.array(measured.differences)
            weights = in_steps(np.eye(len(steps)), steps)
            hess = local.hessian_for_user(weights @ differences @ weights.T)
            if (root := inverse_root(problem.sign * differences)) is not None:
                inverse = local.inverse_for_user(problem.sign * (steps.T @ root) @ (root.T @ steps))
        elif x is not None and estimated is not None and (local := LocalCoordinates(problem, x)).dimension:
            # On a log scale this leaves out a term in the slope, which vanishes at a minimum.
            estimated = local.restrict(estimated)
            hess = local.hessian_for_user(problem.sign * estimated)
            if (root := inverse_root(estimated)) is not None:
                inverse = local.inverse_for_user(problem.sign * root @ root.T)

    reliable = outcome == "reliable"
    reason = OUTCOMES.get(outcome, "")  # A later release may know more outcomes.
    if measured is not None and measured.sensitivity is not None:
        reliable, reason = False, "It is 2 JᵀJ from the fit's measured Jacobian, which `error_bars` uses."
    words = ["" if reliable else "No estimate." if hess is None else "A rough estimate.", reason]
    if hess is not None and inverse is None:
        words.append(f"It does not describe a {'minimum' if problem.sign > 0 else 'maximum'}.")
    return {
        "hess": hess,
        "hess_inv": inverse,
        "hess_reliable": reliable,
        "hess_message": " ".join(words).strip(),
    }
