"""The result of a run, at any moment."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.events import Measured, Sampled, decode_array
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Estimate
from vrpopt.history import History
from vrpopt.inference.front import Front, describe_front
from vrpopt.inference.hessian import hessian_fields
from vrpopt.inference.minima import minima_fields
from vrpopt.inference.posterior import posterior_of
from vrpopt.inference.prices import Prices
from vrpopt.inference.sensitivities import Sensitivities
from vrpopt.inference.summary import as_html, as_text
from vrpopt.inference.tolerances import Tolerances
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.run.stopping import Status, Stopping
from vrpopt.stages.measurement.coordinates import LocalCoordinates, covers
from vrpopt.stages.measurement.differences import in_steps


class Result(OptimizeResult):
    """SciPy's result, which prints as a summary. `dict(result)` shows every field.

    What takes a fit of its own is worked out when it is first read.
    """

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.history, is_optimum=self._is_optimum)

    @property
    def _is_optimum(self) -> bool:
        return bool(self.success and self.status is not Status.TARGET)

    @property
    def multipliers(self) -> Array:
        count = len(self.prices) - len(self.prices._bounded)
        return np.array([each.price for each in self.prices[:count]])

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return Sensitivities(self.history, is_optimum=self._is_optimum)

    @cached_property
    def tolerances(self) -> Tolerances | None:
        return Tolerances(self.history) if self.history._limits.tolerances else None

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """The status goes by its number, so that a pickle names no class that might move.

        The front and the posterior follow from the history.
        """
        return (
            Result,
            (),
            {name: int(part) if isinstance(part, Status) else part for name, part in self.items()}
            | {"front": None, "posterior": None},
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.update({"minima": [], "remaining": None, "front": None, "misfit": None} | fields)
        if "history" in fields and self.history._problem.signs:
            self.front = Front(self.history)
        if "history" in fields:
            self.posterior = posterior_of(self.history)
        if "status" in fields:
            self.status = Status(fields["status"])


def make_result(
    problem: Problem,
    record: Record,
    stopping: Stopping,
    status: Status,
    estimate: Estimate,
    measured: Measured | None,
    remaining: float | None,
    sampled: Sampled | None,
) -> OptimizeResult:
    space, constraints = problem.space, problem.constraints
    chosen = record.chosen
    x = None if chosen is None else np.frombuffer(record.told[chosen].key)
    result = Result(
        x=space.present(key_of(space.start)),
        fun=math.nan,
        outputs=None,
        jac=None,
        misfit=None,
        minima=[],
        front=None,
        nfev=len(record.told),
        nfail=len(record.told) - record.successes,
        success=stopping.is_success(status),
        status=status,
        message=stopping.message(status),
        maxcv=math.nan,
        constraints=np.full(len(constraints.equalities), math.nan),
        active=[],
        active_linear=[],
        no_effect=[space.names[i] if space.names else i for i in record.no_effect],
        remaining=remaining,
        x_fit=None,
        fun_fit=None,
        noise=None,
        **hessian_fields(problem, x, estimate.hessian, measured, wanted=record.limits.measure_hess),
        history=History(problem, record, sampled),
    )
    result.posterior = posterior_of(result.history)
    if (
        problem.in_subspace
        and record.limits.posterior
        and not result.posterior
        and status is not Status.RUNNING
    ):
        result.message += " There is no ensemble, since fewer than two draws from the prior have been fitted."
    if record.agreement.is_early:
        result.hess_message = "There is none with fewer evaluations than variables."
    if problem.signs:
        result.update(fun=np.full(problem.objectives, math.nan), front=Front(result.history))
        result.hess_message = "There is none with several objectives."
    if chosen is None or x is None:
        return result
    best = record.told[chosen]
    outside = float(np.maximum(space.lower - x, x - space.upper).max())
    result.update(
        x=space.present(best.key),
        fun=np.array(best.values) if best.values else best.fun,
        maxcv=max(constraints.violation(x, best.constraints), outside),
        constraints=np.array(best.constraints),
        active=constraints.active(best.constraints, record.tolerance.active_margins),
        active_linear=constraints.active_linear(x),
    )
    if not problem.signs:
        result.update(minima_fields(problem, result, x, estimate.minima, feasible=record.feasible))
    elif result.front:
        result.message += f" {describe_front(result.front, remaining)}"
    if best.outputs is not None:
        result.outputs = best.outputs.copy()
        result.misfit = problem.likelihood and problem.likelihood.misfit(best.outputs.ravel())
        if (jacobian := _jacobian(problem, x, best.outputs.size, estimate, measured)) is not None:
            if problem.likelihood:
                jacobian *= problem.likelihood.units(best.outputs.size)[:, None]
            jacobian[:, list(space.catalogues)] = math.nan
            result.jac = jacobian.reshape(*best.outputs.shape, space.n)
    if chosen == record.best and estimate.noise and estimate.point is not None and estimate.value is not None:
        result.update(
            x_fit=space.present(key_of(space.unscaled(estimate.point))),
            fun_fit=problem.sign * float(estimate.value),
            noise=float(estimate.noise),
        )
    return result


def _jacobian(
    problem: Problem, x: Array, count: int, estimate: Estimate, measured: Measured | None
) -> Array | None:
    """The method's estimate, corrected along the moves that have been measured. NaN where neither knows."""
    space, jacobian = problem.space, None
    if estimate.jacobian is not None and problem.models_outputs:
        jacobian = np.full((count, space.n), math.nan)
        jacobian[:, space.free] = estimate.jacobian[:count] / space.slopes(x)
    if measured is None or measured.output_changes is None or not covers(problem, measured, x):
        return jacobian
    local, moves = LocalCoordinates(problem, np.array(measured.x)), np.array(measured.steps)
    weights = in_steps(local.offsets(np.eye(space.n)), local.offsets(moves))[local.movable]
    if jacobian is None:
        jacobian = np.full((count, space.n), math.nan)
    known = np.nan_to_num(jacobian[:, local.movable])
    surprises = decode_array(measured.output_changes).T - known @ moves[:, local.movable].T
    jacobian[:, local.movable] = known + surprises @ weights.T
    return jacobian
