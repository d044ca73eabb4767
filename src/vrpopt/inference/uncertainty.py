"""Error bars of a fit, from its Jacobian or its Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.core.protocol import Array
from vrpopt.history import problem_of
from vrpopt.inference.bars import ErrorBars, one_sided_limit
from vrpopt.inference.covariance import BOUNDLESS, Covariance
from vrpopt.inference.hessian import OUTCOMES
from vrpopt.inference.linear import LinearFit
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import Space
from vrpopt.stages.measurement.coordinates import LocalCoordinates, at_bound, covers
from vrpopt.stages.measurement.sensitivity import Sensitivity, residual_changes
from vrpopt.text.layout import listing

# The rise of the objective at one standard error.
_RISES = {"chi2": 1.0, "nll": 0.5}

# In standard errors. Farther than this from the minimum, the errors can be those of another place.
_LONGEST_SHIFT = 0.3

# The errors are those with a variable held at its bound. They mislead if it can drag another by so many.
_LONGEST_DRAG = 5.0

# A loss that falls off beyond its scale has many minima, and no steady error, if most residuals lie there.
_LEAST_LOSS_SCALE = 0.5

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


@dataclass
class _Basis:
    """A covariance, and what there is to say about its source."""

    covariance: Array
    reliable: bool
    message: str
    undetermined: Array  # a row for each move that changes no residual
    variance: float = 1.0  # The objective rises by at least this over one standard error.
    doubts: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # further fields of the error bars


def error_bars(
    result: OptimizeResult, objective: Literal["chi2", "squares", "nll"] | None = None
) -> ErrorBars:
    """Standard errors, covariances and correlations of a fit. `measure_hess=True` makes sure of them.

    With `combine="squares"` they come from the Jacobian of the residuals, and otherwise from the Hessian.

    Args:
        result: From `minimize`, `least_squares` or `VRPOptimizer.result`.
        objective: `"chi2"` for a sum of squared residuals, each divided by its standard deviation;
            `"squares"` where they share one unknown standard deviation, which is estimated from their
            scatter; `"nll"` for a negative log-likelihood. With `maximize`, the objective is the negative
            of one of these. A fit from residuals needs none: it goes by its `sigma`.

    Raises:
        ValueError: The result has no Jacobian, and no Hessian that describes a minimum; or `"squares"` has
            no residuals to spare.
    """
    if objective not in (*_RISES, "squares", None):
        raise ValueError(f"objective must be 'squares', 'chi2' or 'nll', not {objective!r}")
    problem, result = problem_of(result), result.get("details", result)
    basis = _from_jacobian(problem, result, objective) or _from_hessian(problem, result, objective)
    space, x, covariance = problem.space, result.history.x[result.history.best], basis.covariance
    errors, marked = np.sqrt(np.diag(covariance)), at_bound(space, x)
    held = np.setdiff1d(space.free, LocalCoordinates(problem, x).movable)
    errors[held] = np.nan

    doubts = [*(_describe_undetermined(space, move) for move in basis.undetermined), *basis.doubts]
    if not result.success:
        doubts.append("The search has not converged, so this may not be the minimum.")
    if result.active:
        doubts.append("These errors ignore the evaluated constraints, of which some are active.")
    loose, z = np.asarray(basis.undetermined.any(axis=0)), space.scaled(x)
    room = np.minimum(z - space.z_lower, space.z_upper - z) * space.slopes(x)
    near = [space.label(i) for i in space.free[(room < errors[space.free]) & ~loose[space.free]].tolist()]
    warnings = [f"{listing(near)} {'are' if near[1:] else 'is'} within one error of a bound."] if near else []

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
        _logs=frozenset(key for key, variable in zip(keys, space.variables, strict=True) if variable.log),
        _ranges=dict(zip(keys, zip(space.lower.tolist(), space.upper.tolist(), strict=True), strict=True)),
        **basis.details,
    )


def _from_hessian(problem: Problem, result: OptimizeResult, objective: str | None) -> _Basis:
    if objective is None and not problem.is_fit:
        raise ValueError("error bars from one value need to know what it is: give 'chi2' or 'nll'")
    if objective in ("squares", None):
        advice = "Run the fit with combine='squares' and measure_hess=True"
        cause = result.hess_message if problem.is_fit and result.hess_inv is None else advice
        raise ValueError(f"error bars for 'squares' need the Jacobian of the residuals. {cause}")
    variance, none = _RISES[objective], np.empty((0, problem.space.n))
    measured, x = result.history._measured, result.history.x[result.history.best or 0 :][:1].ravel()
    if measured and measured.outcome == "flat" and measured.steps and covers(problem, measured, x):
        sensitivity = Sensitivity.of_curvature(
            np.array(measured.steps), problem.sign * np.array(measured.differences)
        )
        if sensitivity is not None:
            covariance = Covariance.of(
                sensitivity, math.sqrt(variance), np.maximum(abs(x), problem.space.steps)
            )
            return _Basis(
                variance * covariance.root.T @ covariance.root,
                False,
                result.hess_message,
                covariance.undetermined,
            )
    if result.hess_inv is None:
        raise ValueError(f"error bars need the Hessian at a minimum. {result.hess_message}")
    return _Basis(
        2 * variance * problem.sign * result.hess_inv, result.hess_reliable, result.hess_message, none
    )


def _from_jacobian(problem: Problem, result: OptimizeResult, objective: str | None) -> _Basis | None:
    fit = LinearFit.of(problem, result)
    if (found := _sensitivity(problem, result, fit)) is None:
        return None
    (sensitivity, outcome), x = found, result.history.x[result.history.best]
    seen, sizes = sensitivity.responses > sensitivity.thresholds, np.maximum(np.abs(x), problem.space.steps)
    count = int(fit.counted.sum()) if fit else sensitivity.count
    if objective == "squares" and count <= seen.sum():
        raise ValueError(
            f"{count} residuals leave no scatter once {seen.sum()} parameters are fitted. "
            "Divide each by its known standard deviation, and ask for 'chi2'"
        )
    variance = _RISES.get(objective or "", sensitivity.rest / max(count - seen.sum(), 1))
    if fit is not None:
        fit = fit.with_levels(known=objective != "squares") if objective else fit
        if objective is None and (problem.prior or not fit.likelihood.members(len(fit.outputs))):
            variance = 1.0
    covariance = Covariance.of(sensitivity, math.sqrt(variance), sizes)
    basis = _Basis(
        variance * covariance.root.T @ covariance.root, False, "", covariance.undetermined, variance
    )
    if fit is not None:
        _add_scatter(basis, fit, covariance.root, _RISES.get(objective or "", 1.0))
        basis.details["output_errors"] = basis.details["output_errors"].reshape(result.outputs.shape)

    if not covariance.is_resolved and outcome in ("reliable", "inconsistent"):
        outcome = "hidden"
    basis.reliable, basis.message = outcome == "reliable", _JACOBIAN_OUTCOMES.get(outcome, "")
    if not basis.reliable:
        basis.message = f"A rough estimate. {basis.message}"
    elif sensitivity.gain > _LONGEST_SHIFT**2 * basis.variance:
        basis.doubts.append(f"It puts the minimum more than {_LONGEST_SHIFT} errors away from this point.")
    return basis


def _add_scatter(basis: _Basis, fit: LinearFit, moves: Array, factor: float) -> None:
    """Each row of `moves` changes the residuals of the search by a length of 1."""
    inner, strata = fit.covariance(moves)
    basis.covariance = factor * moves.T @ inner @ moves
    basis.variance = factor * float(np.linalg.eigvalsh(inner).min(initial=math.inf))
    estimated = [stratum for stratum in strata if stratum.group is not None]
    basis.details = {
        "levels": {stratum.group: stratum.level for stratum in estimated if stratum.slope > 0},
        "_spare": sum(stratum.freedom for stratum in strata),
        "_freedom": min((max(stratum.freedom, 1) for stratum in estimated), default=math.inf),
    }
    if names := fit.likelihood.unlevelled(len(fit.outputs)):
        subject = listing([name or "the fit" for name in names])
        basis.doubts.append(f"There are too few residuals to show their scatter in {subject}. Give a sigma.")
    for stratum in strata:
        typical = np.median(abs(fit.outputs[stratum.members]))
        if not stratum.slope > 0 or (
            stratum.loss.falls_off and stratum.loss.scale < _LEAST_LOSS_SCALE * typical
        ):
            basis.doubts.append("The loss takes most residuals for outliers. Give it a larger scale.")
            break
    _release_bounds(basis, fit, moves, factor)

    variances = (fit.jacobian @ basis.covariance * fit.jacobian).sum(axis=1)
    drifts = (
        abs(fit.jacobian @ basis.undetermined.T) > abs(fit.jacobian) @ abs(basis.undetermined.T) / BOUNDLESS
    )
    errors = np.where(drifts.any(axis=1), np.inf, np.sqrt(np.maximum(variances, 0)))
    basis.details["output_errors"] = errors * fit.likelihood.units(len(errors))


def _release_bounds(basis: _Basis, fit: LinearFit, moves: Array, factor: float) -> None:
    """A bound settles a variable only as far as the data press against it."""
    space, errors, released, weak = fit.problem.space, np.sqrt(np.diag(basis.covariance)), {}, []
    marked, sizes = at_bound(space, fit.x), np.maximum(abs(fit.x), space.steps)
    marked[space.free[list(space.grids)]] = False
    for i in np.flatnonzero(marked & fit.jacobian.any(axis=0)).tolist():
        move, depth, error = fit.released(i, moves)
        limit = one_sided_limit(depth, math.sqrt(factor) * error, 0.95)
        others = np.where(errors > 0, abs(move), 0)
        if not error < BOUNDLESS * sizes[i]:
            is_involved = abs(move) / sizes > abs(move[i]) / sizes[i] / BOUNDLESS
            basis.undetermined = np.vstack([basis.undetermined, move * is_involved])
            continue
        released[space.names[i] if space.names else i] = depth, math.sqrt(factor) * error
        weak += [space.label(i)] * bool((limit * others > _LONGEST_DRAG * errors).any())
    basis.details["_released"] = released
    if weak:
        basis.doubts.append(
            f"The data allow {listing(weak)} to leave the bound and drag others far beyond their errors."
        )


def _sensitivity(
    problem: Problem, result: OptimizeResult, fit: LinearFit | None
) -> tuple[Sensitivity, str] | None:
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
    local = LocalCoordinates(problem, x)
    if fit is None or not local.dimension:
        return None
    moves = local.moves(np.eye(local.dimension))
    changes = residual_changes(fit.problem, x, fit.outputs, moves, fit.jacobian @ moves.T)
    if not np.isfinite(changes).all():
        return None
    residuals = fit.problem.residuals(x, fit.outputs, fit.likelihood.weights(fit.outputs))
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
