"""Error bars of a fit, from its Jacobian or its Hessian."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.protocol import Array
from vrpopt.history import problem_of
from vrpopt.inference.covariance import Covariance
from vrpopt.inference.hessian import OUTCOMES
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import Space
from vrpopt.stages.measurement.coordinates import LocalCoordinates, at_bound, covers
from vrpopt.stages.measurement.sensitivity import Sensitivity, residual_changes
from vrpopt.text.layout import Table, wrap
from vrpopt.text.markup import tag

# The rise of the objective at one standard error.
_RISES = {"chi2": 1.0, "nll": 0.5}

# In standard errors. Farther than this from the minimum, the errors can be those of another place.
_LONGEST_SHIFT = 0.3

_JACOBIAN_OUTCOMES = OUTCOMES | {
    "reliable": "From the measured Jacobian, which further evaluations have confirmed.",
    "inconsistent": (
        "Forward and backward differences of the residuals disagree. The outputs have a kink here, or too "
        "much noise or too few digits for these errors."
    ),
    "hidden": (
        "The response to some move of the parameters is hidden by noise, rounding or a kink in the outputs. "
        "The true errors can be far larger."
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBars:
    """What `error_bars` returns. It prints as a table.

    Attributes:
        x: The best point: an array, or a dict for named variables.
        errors: The standard errors, in the form of `x`. Zero for a fixed variable, and NaN for one that is
            stepped or at a bound. Infinite for one that the data do not determine.
        at_bound: Whether each variable is at a bound, in the form of `x`. The other errors are those with
            these variables held there.
        covariance: A row and a column for each variable; zeros for those that are held.
        correlation: The same, with NaN for those that are held or not determined.
        reliable: Whether they have been measured to 5%, and nothing else speaks against them.
        message: The reasons, and any warnings.
        undetermined: From a Jacobian: a tuple of names or indices for each parameter that the data do not
            determine, and for each group of which they determine only a combination.
    """

    x: Any
    errors: Any
    at_bound: Any
    covariance: Array
    correlation: Array
    reliable: bool
    message: str
    undetermined: Sequence[tuple[Any, ...]] = ()

    def __repr__(self) -> str:
        return f"{self._table().text()}\n{wrap(self.message)}"

    def _repr_html_(self) -> str:
        return tag("div", self._table().html(), tag("p", self.message))

    def _table(self) -> Table:
        keys = self.x if isinstance(self.x, dict) else range(len(self.x))
        rows = [
            [
                key if isinstance(key, str) else f"x[{key}]",
                f"{self.x[key]:.8g}",
                f"{self.errors[key]:.3g}" if 0 < self.errors[key] < math.inf else "",
                self._remark(key),
            ]
            for key in keys
        ]
        return Table(["variable", "value", "error", ""], rows, numeric=(1, 2))

    def _remark(self, key: Any) -> str:
        if self.errors[key] == math.inf:
            return "not determined"
        return "at a bound" if self.at_bound[key] else "" if self.errors[key] > 0 else "held"


@dataclass
class _Basis:
    """A covariance, and what there is to say about its source."""

    covariance: Array
    reliable: bool
    message: str
    undetermined: Array  # a row for each move that changes no residual


def error_bars(result: OptimizeResult, objective: Literal["chi2", "squares", "nll"]) -> ErrorBars:
    """Standard errors, covariances and correlations of a fit. `measure_hess=True` makes sure of them.

    With `combine="squares"` they come from the Jacobian of the residuals, and otherwise from the Hessian.

    Args:
        result: From `minimize`, `least_squares` or `VRPOptimizer.result`.
        objective: `"chi2"` for a sum of squared residuals, each divided by its standard deviation;
            `"squares"` where they share one unknown standard deviation, which is estimated from their
            scatter; `"nll"` for a negative log-likelihood. With `maximize`, the objective is the negative
            of one of these.

    Raises:
        ValueError: The result has no Jacobian, and no Hessian that describes a minimum; or `"squares"` has
            no residuals to spare.
    """
    if objective not in (*_RISES, "squares"):
        raise ValueError(f"objective must be 'squares', 'chi2' or 'nll', not {objective!r}")
    problem, result = problem_of(result), result.get("details", result)
    basis = _from_jacobian(problem, result, objective) or _from_hessian(problem, result, objective)
    space, x, covariance = problem.space, result.history.x[result.history.best], basis.covariance
    errors, marked = np.sqrt(np.diag(covariance)), at_bound(space, x)
    held = np.setdiff1d(space.free, LocalCoordinates(problem, x).movable)
    errors[held] = np.nan

    doubts = [_describe_undetermined(space, move) for move in basis.undetermined]
    if not result.success:
        doubts.append("The search has not converged, so this may not be the minimum.")
    if result.active:
        doubts.append("These errors ignore the evaluated constraints, of which some are active.")
    loose = basis.undetermined.any(axis=0)
    near = np.flatnonzero((np.minimum(x - space.lower, space.upper - x) < errors) & ~loose)
    warnings = [f"{space.label(i)} is within one error of a bound." for i in near.tolist()]

    covariance[loose] = covariance[:, loose] = 0
    correlation = correlation_of(covariance)
    covariance[loose] = covariance[:, loose] = np.nan
    errors[loose] = covariance[loose, loose] = np.inf
    keys = space.names or range(space.n)

    def like_x(values: Any) -> Any:
        return values if space.names is None else dict(zip(space.names, values.tolist(), strict=True))

    return ErrorBars(
        x=result.x.copy(),
        errors=like_x(errors),
        at_bound=like_x(marked),
        covariance=covariance,
        correlation=correlation,
        reliable=basis.reliable and not doubts,
        message=" ".join([basis.message, *doubts, *warnings]),
        undetermined=[tuple(keys[i] for i in np.flatnonzero(move)) for move in basis.undetermined],
    )


def _from_hessian(problem: Problem, result: OptimizeResult, objective: str) -> _Basis:
    if objective == "squares":
        advice = "Run the fit with combine='squares' and measure_hess=True"
        cause = result.hess_message if problem.is_fit and result.hess_inv is None else advice
        raise ValueError(f"error bars for 'squares' need the Jacobian of the residuals. {cause}")
    if result.hess_inv is None:
        raise ValueError(f"error bars need the Hessian at a minimum. {result.hess_message}")
    covariance = 2 * _RISES[objective] * problem.sign * result.hess_inv
    return _Basis(covariance, result.hess_reliable, result.hess_message, np.empty((0, problem.space.n)))


def _from_jacobian(problem: Problem, result: OptimizeResult, objective: str) -> _Basis | None:
    if (found := _sensitivity(problem, result)) is None:
        return None
    (sensitivity, outcome), space = found, problem.space
    if objective == "squares":
        determined = int((sensitivity.responses > sensitivity.thresholds).sum())
        if sensitivity.count <= determined:
            raise ValueError(
                f"{sensitivity.count} residuals leave no scatter once {determined} parameters are fitted. "
                "Divide each by its known standard deviation, and ask for 'chi2'"
            )
        variance = sensitivity.rest / (sensitivity.count - determined)
    else:
        variance = _RISES[objective]
    x = result.history.x[result.history.best]
    sizes = np.maximum(np.abs(x), space.steps)
    covariance = Covariance.of(sensitivity, math.sqrt(variance), sizes)

    if not covariance.is_resolved and outcome in ("reliable", "inconsistent"):
        outcome = "hidden"
    reliable, message = outcome == "reliable", _JACOBIAN_OUTCOMES.get(outcome, "")
    if not reliable:
        message = f"A rough estimate. {message}"
    elif sensitivity.gain > _LONGEST_SHIFT**2 * variance:
        reliable = False
        message += f" It puts the minimum more than {_LONGEST_SHIFT} errors away from this point."
    return _Basis(covariance.matrix, reliable, message, covariance.undetermined)


def _sensitivity(problem: Problem, result: OptimizeResult) -> tuple[Sensitivity, str] | None:
    """The measured one if it holds at the best point, else the method's; and the measurement's outcome."""
    history = result.history
    if history.best is None:
        return None
    x, measured = history.x[history.best], history._measured
    outcome = measured.outcome if measured else "waiting" if history._limits.measure_hess else "unwanted"
    outcome = "unfinished" if history._is_measuring else outcome
    if measured is not None and (sensitivity := Sensitivity.of(measured)):
        if covers(problem, measured, x):
            return sensitivity, measured.outcome
        outcome = "moved"
    local, outputs = LocalCoordinates(problem, x), history[history.best].outputs
    if not (problem.is_fit and local.dimension) or result.get("jac") is None or outputs is None:
        return None
    assert problem.combination is not None
    moves, outputs = local.moves(np.eye(local.dimension)), outputs.ravel()
    changes = result.jac.reshape(outputs.size, -1)[:, local.movable] @ moves[:, local.movable].T
    changes = residual_changes(problem, x, outputs, moves, changes)
    if not np.isfinite(changes).all():
        return None
    residuals = problem.combination.residuals(x, outputs)
    return Sensitivity.analyse(moves, changes, np.zeros_like(changes), residuals), outcome


def _describe_undetermined(space: Space, move: Array) -> str:
    involved = np.flatnonzero(move).tolist()
    *others, last = names = [space.label(i) for i in involved]
    if not others:
        return f"The data do not determine {last}: it has no effect that can be seen."
    rates = (move[involved] / move[involved[0]]).tolist()
    changes = ", ".join(f"{name} by {rate:+.3g}" for name, rate in zip(names, rates, strict=True))
    return (
        f"The data do not determine {', '.join(others)} and {last} separately: changing them in the "
        f"proportion {changes} has no effect that can be seen."
    )


def correlation_of(inverse: Array) -> Array:
    """From a covariance or a multiple of one, of either sign. NaN for variables that are held."""
    diagonal = np.diag(inverse)
    sizes = np.sqrt(np.where(diagonal == 0, np.nan, np.abs(diagonal)))
    return np.clip(np.sign(diagonal.sum()) * inverse / sizes / sizes[:, None], -1, 1)
