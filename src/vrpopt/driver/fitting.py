"""`least_squares`: a fit, called and answered as in SciPy."""

from __future__ import annotations

import dataclasses
import inspect
import math
import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from vrpopt.core.protocol import Array
from vrpopt.driver.api import minimize
from vrpopt.driver.workers import MapExecutor
from vrpopt.history import problem_of
from vrpopt.problem.arguments import as_array, as_count, as_positive
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.losses import Loss
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.run.stopping import Status
from vrpopt.stages.measurement.coordinates import at_bound

_SCIPY_TOLERANCE = 1e-8
_SCIPY_METHODS = ("trf", "dogbox", "lm")

# SciPy's codes. Any other ending without success is -1.
_CODES = {
    Status.CALLBACK: -2,
    Status.MAX_EVALS: 0,
    Status.MAX_TIME: 0,
    Status.TARGET: 2,
    Status.F_TOLERANCE: 2,
    Status.NOISE_FLOOR: 2,
    Status.X_TOLERANCE: 3,
    Status.EXHAUSTED: 3,
}


def least_squares(
    fun: Callable[..., ArrayLike | None],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = _SCIPY_TOLERANCE,
    xtol: float | None = _SCIPY_TOLERANCE,
    gtol: float | None = _SCIPY_TOLERANCE,
    x_scale: Any = None,
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    jac_sparsity: Any = None,
    max_nfev: float | None = None,
    verbose: int = 0,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: int | Callable[..., Any] | None = None,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | np.random.Generator | None = 0,
    **options: Any,
) -> OptimizeResult:
    """Fit with few evaluations, in place of `scipy.optimize.least_squares`.

    SciPy's `jac`, `method`, `ftol`, `gtol`, `diff_step`, `tr_solver`, `tr_options` and `jac_sparsity` steer
    its own solvers. They are accepted, and have no effect.

    Args:
        fun: Called as `fun(x, *args, **kwargs)`, and returns the residuals. None, or one that is not finite,
            means that the evaluation failed.
        x0: The start.
        bounds: `(lower, upper)`, each a number or an array, or a `scipy.optimize.Bounds`.
        xtol: The point must be settled to `xtol * (xtol + norm(x))`, for the shortest `x` within the bounds.
            At its default, or None, the method decides.
        x_scale: The sizes of the variables relative to each other. By default they follow from `x0`.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"`, `"arctan"`, or a function as in SciPy.
        f_scale: The residual at which a robust loss begins to count it as an outlier.
        max_nfev: The most calls of `fun`. Unlike SciPy's, it includes those for the Jacobian.
        verbose: 1 prints the outcome, and 2 also shows progress.
        args: Further arguments of `fun`.
        kwargs: Further keyword arguments of `fun`.
        callback: Called after each evaluation, as `callback(intermediate_result)` if that is the name of its
            only parameter, and otherwise with the best point. It may raise `StopIteration`.
        workers: How many evaluations run at once, with -1 for one on each core; or the `map` of a pool.
        checkpoint: A file that keeps every evaluation, and from which the fit resumes.
        seed: An integer or a `numpy.random.Generator`. With None, each fit takes another path.
        **options: Others of `minimize`, such as `step`, `executor` and `on_error`. `measure_hess=False` saves
            a few evaluations, and can leave `jac` rough. `posterior=True` adds the key `posterior`.

    Returns:
        SciPy's keys `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`, `nfev`, `njev`, `status`,
        `message` and `success`; the `history`; and the result of `minimize` as `details`. A run that ended
        without success before its limits has the status -1. `error_bars` takes this result.

    Raises:
        KeyboardInterrupt: After Ctrl-C. The checkpoint has every evaluation that finished.
    """
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {fun!r}")
    if method not in _SCIPY_METHODS:
        raise ValueError(f"method must be 'trf', 'dogbox' or 'lm', not {method!r}")
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    if callable(jac):
        warnings.warn("vrpopt does not use jac; with one, SciPy is the faster", OptimizeWarning, stacklevel=2)
    start, robust = np.atleast_1d(_read_array("x0", x0)), Loss(loss, f_scale)
    box = _read_bounds(bounds, start)
    own: dict[str, Any] = {
        "step": _read_scale(x_scale, start),
        "measure_hess": True,
        "progress": verbose == 2,
    }
    if max_nfev not in (None, math.inf):
        own["max_evals"] = as_count("max_nfev", max_nfev, 1)
    if xtol and xtol != _SCIPY_TOLERANCE:
        # A run's tolerance is one distance. This one meets SciPy's relative test wherever the fit ends.
        shortest = float(np.linalg.norm(np.clip(0 * start, box.lb, box.ub)))
        own["xtol"] = as_positive("xtol", xtol) * (xtol + shortest)
    if callback is not None:
        own["callback"] = _on_result(callback, robust)
    if callable(workers):
        own["executor"] = executor = MapExecutor(workers)
        workers = executor.size
    likelihood = Likelihood.read(options.pop("sigma", None))
    if robust.rho != "linear":
        likelihood = dataclasses.replace(likelihood, losses=((slice(None), robust),))
    details = minimize(
        partial(_residuals, fun, tuple(args), dict(kwargs or {})),
        start,
        bounds=box,
        combine="squares",
        sigma=likelihood,
        workers=os.cpu_count() if workers == -1 else workers,
        checkpoint=checkpoint,
        seed=seed,
        **(own | options),
    )
    if details.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    result = _in_scipys_terms(details, robust)
    if options.get("posterior"):
        result.posterior = details.posterior
    if verbose:
        print(f"{result.message}\nEvaluations: {result.nfev}. Final cost: {result.cost:.4e}.")
    return result


def _residuals(fun: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], x: Array) -> Array:
    value = fun(x, *args, **kwargs)
    residuals = np.atleast_1d(value if np.ma.isMaskedArray(value) else as_array("the value of fun", value))
    if residuals.ndim != 1:
        raise ValueError(f"fun must return at most a 1-D array, not one of shape {residuals.shape}")
    return residuals


def _read_array(name: str, given: Any) -> Array:
    """SciPy's error for what is not a real number is a ValueError."""
    try:
        return as_array(name, given)
    except TypeError as error:
        raise ValueError(str(error)) from None


def _read_bounds(bounds: Any, start: Array) -> Bounds:
    if isinstance(bounds, Bounds):
        return bounds
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper) or a scipy.optimize.Bounds, not {bounds!r}")
    sides = [as_array("bounds", side) for side in bounds]
    if any(side.shape not in ((), start.shape) for side in sides):
        raise ValueError(f"each side of bounds must be one number or {start.size}, one for each variable")
    return Bounds(*sides)


def _read_scale(x_scale: Any, start: Array) -> Array | None:
    """The steps. As in SciPy, the start says how long they are, and `x_scale` only how they compare."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    scale = _read_array("x_scale", x_scale)
    if scale.shape not in ((), start.shape) or not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(
            f"x_scale must be 'jac', or positive numbers with one for each variable, not {x_scale!r}"
        )
    if not scale.ndim:
        return None
    # One large start must not carry the others far beyond both their own size and their scale.
    length = math.sqrt(np.mean(np.square(start / scale))) or 1.0
    return RELATIVE_STEP * np.minimum(length * scale, np.maximum(np.abs(start), scale))


def _on_result(callback: Callable[..., Any], loss: Loss) -> Callable[[OptimizeResult], None]:
    try:
        takes_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # Some built-in functions have no signature.
        takes_result = False

    def on_result(details: OptimizeResult) -> None:
        if takes_result:
            result = _in_scipys_terms(details, loss)
            callback(intermediate_result=OptimizeResult(result, nit=result.nfev))
        else:
            callback(details.x.copy())

    return on_result


def _in_scipys_terms(details: OptimizeResult, loss: Loss) -> OptimizeResult:
    space, x = problem_of(details).space, details.x.copy()
    residuals = np.full(1, math.nan) if details.outputs is None else details.outputs.copy()
    jacobian = np.full((len(residuals), len(x)), math.nan) if details.jac is None else details.jac
    gradient = residuals @ jacobian
    if loss.rho != "linear" and details.jac is not None and np.isfinite(residuals).all():
        # Allowed one call, SciPy only weighs these by the loss.
        weighed = scipy.optimize.least_squares(
            lambda _: residuals, x, lambda _: jacobian.copy(), loss=loss.rho, f_scale=loss.scale, max_nfev=1
        )
        jacobian, gradient = weighed.jac, weighed.grad
    sides = np.where(x - space.lower <= space.upper - x, -1, 1)
    active = np.where(at_bound(space, x) | (space.lower == space.upper), sides, 0)
    is_blocked = (active * gradient < 0) | ((active != 0) & np.isnan(gradient))
    code = _CODES.get(details.status, -1)
    return OptimizeResult(
        message=details.message,
        success=details.success,
        status=code if details.success or code <= 0 else -1,
        fun=residuals,
        x=x,
        cost=details.fun / 2,
        jac=jacobian,
        grad=gradient,
        optimality=float(np.abs(gradient[~is_blocked]).max(initial=0)),
        active_mask=active,
        nfev=details.nfev,
        njev=0,
        history=details.history,
        details=details,
    )
