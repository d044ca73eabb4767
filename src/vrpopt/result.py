"""The result of a run, at any moment."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.curvature.hessian import hessian_fields
from vrpopt.events import Measured
from vrpopt.history import History
from vrpopt.ledger import Ledger
from vrpopt.methods.protocol import Estimate
from vrpopt.printing import as_html, as_text
from vrpopt.problem import Problem
from vrpopt.space import key_of
from vrpopt.stopping import Status, Stopping


class Result(OptimizeResult):
    """SciPy's result, which prints as a summary. `dict(result)` shows every field."""

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def make_result(
    problem: Problem,
    ledger: Ledger,
    stopping: Stopping,
    status: Status,
    estimate: Estimate,
    measured: Measured | None,
) -> OptimizeResult:
    space, constraints = problem.space, problem.constraints
    x = None if ledger.best is None else np.frombuffer(ledger.told[ledger.best].key)
    result = Result(
        x=space.present(key_of(space.start)),
        fun=math.nan,
        nfev=len(ledger.told),
        nfail=len(ledger.told) - ledger.successes,
        success=stopping.is_success(status),
        status=status,
        message=stopping.message(status),
        maxcv=math.nan,
        constraints=np.full(len(constraints.equalities), math.nan),
        active=[],
        active_linear=[],
        x_fit=None,
        fun_fit=None,
        noise=None,
        **hessian_fields(problem, x, estimate.hessian, measured, wanted=ledger.limits.measure_hess),
        history=History(problem, ledger),
    )
    if ledger.best is None or x is None:
        return result
    best = ledger.told[ledger.best]
    outside = float(np.maximum(space.lower - x, x - space.upper).max())
    result.update(
        x=space.present(best.key),
        fun=best.fun,
        maxcv=max(constraints.violation(x, best.constraints), outside),
        constraints=np.array(best.constraints),
        active=constraints.active(best.constraints),
        active_linear=constraints.active_linear(x),
    )
    if estimate.noise and estimate.point is not None and estimate.value is not None:
        result.update(
            x_fit=space.present(key_of(space.unscaled(estimate.point))),
            fun_fit=problem.sign * float(estimate.value),
            noise=float(estimate.noise),
        )
    return result
