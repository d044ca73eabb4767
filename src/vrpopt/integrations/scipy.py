"""vrpopt as a method of `scipy.optimize.minimize`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from vrpopt.driver import minimize
from vrpopt.optimizer import VRPOptimizer
from vrpopt.run.stopping import Status

_SCIPY_NAMES = {"maxfev": "max_evals", "tol": "xtol", "disp": "progress"}
_CALLER = 4  # the stack level of the user's line, seen from a helper of scipy_method


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Pass this as the `method` of `scipy.optimize.minimize`, or of the local search in `basinhopping`.

    `shgo` takes only the names of SciPy's own methods.

    Args:
        fun: The objective, called as `fun(x, *args)`.
        x0: The start. It is moved inside the bounds if it lies outside.
        args: Further arguments of `fun`.
        bounds: Pairs, with None for an open side, or a `scipy.optimize.Bounds`. A single pair in a list
            holds for all variables.
        callback: Called after each evaluation, as `callback(intermediate_result)` if that is the name of its
            only parameter, and otherwise with the best point. It may raise `StopIteration`.
        **options: Those of `vrpopt.minimize`, and SciPy's names `maxfev`, `tol` and `disp` for `max_evals`,
            `xtol` and `progress`. Others, such as `jac`, are ignored with a warning.

    Returns:
        The result of `vrpopt.minimize`, with `nit` equal to `nfev`.
    """
    bounds = _for_all(bounds, np.size(x0))
    if isinstance(options.get("constraints"), Iterable) and not isinstance(options["constraints"], Mapping):
        options["constraints"] = list(options["constraints"])
    result = minimize(
        partial(_call, fun, args),
        _inside(x0, bounds),
        bounds=bounds,
        callback=None if callback is None else _on_result(callback),
        **_own_options(options),
    )
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt  # or a caller such as basinhopping would start its next run
    result.nit = result.nfev
    return result


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x, *args)


def _for_all(bounds: Any, n: int) -> Any:
    """As in SciPy's own methods, the pairs may come from any iterable, and one stands for all."""
    if not isinstance(bounds, Iterable) or isinstance(bounds, Mapping):
        return bounds
    pairs = list(bounds)
    return pairs * n if len(pairs) == 1 else pairs


def _inside(x0: ArrayLike, bounds: Any) -> ArrayLike:
    """SciPy's own methods accept a start outside the bounds, and basinhopping relies on it."""
    if bounds is None:
        return x0
    try:
        lower, upper = (
            (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else np.array(bounds, dtype=float).T
        )
        # None has become NaN, which fmax and fmin pass over. A NaN in x0 stays, to be refused.
        return np.clip(x0, np.fmax(lower, -np.inf), np.fmin(upper, np.inf), out=np.empty(np.shape(x0)))
    except (TypeError, ValueError):
        return x0  # VRPOptimizer says what is wrong with the bounds


def _on_result(callback: Callable[..., Any]) -> Callable[[OptimizeResult], None]:
    """Either form of callback as one of `minimize`. As in SciPy, what it returns means nothing."""
    try:
        takes_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # some built-in functions have no signature
        takes_result = False

    def on_result(result: OptimizeResult) -> None:
        if takes_result:
            callback(intermediate_result=result)
        else:
            callback(result.x.copy())

    return on_result


def _own_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options under vrpopt's names, which win where both are given."""
    known = {*inspect.signature(minimize).parameters, *inspect.signature(VRPOptimizer).parameters}
    given = {
        name: value for name, value in options.items() if value is not None
    }  # SciPy passes jac=None, ...
    if ignored := sorted(given.keys() - known - _SCIPY_NAMES.keys()):
        warnings.warn(f"vrpopt does not use: {', '.join(ignored)}", OptimizeWarning, stacklevel=_CALLER)
    renamed = {own: given[name] for name, own in _SCIPY_NAMES.items() if name in given}
    return renamed | {name: value for name, value in given.items() if name in known}
