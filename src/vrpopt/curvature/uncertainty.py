"""Error bars of a fit, from its Hessian."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.curvature.site import at_bound
from vrpopt.history import problem_of
from vrpopt.methods.protocol import Array
from vrpopt.text.layout import Table, wrap
from vrpopt.text.markup import tag

# The rise of the objective at one standard error.
_RISES = {"chi2": 1.0, "nll": 0.5}


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBars:
    """What `error_bars` returns. It prints as a table.

    Attributes:
        x: The best point: an array, or a dict for named variables.
        errors: The standard errors, in the form of `x`. Zero for a fixed variable, and NaN for one that is
            stepped or at a bound.
        at_bound: Whether each variable is at a bound, in the form of `x`. The other errors are those with
            these variables held there.
        covariance: A row and a column for each variable; zeros for those that are held.
        correlation: The same, with NaN for those that are held.
        reliable: Whether the Hessian is reliable, and nothing else speaks against these errors.
        message: The reasons, and any warnings.
    """

    x: Any
    errors: Any
    at_bound: Any
    covariance: Array
    correlation: Array
    reliable: bool
    message: str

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
                f"{self.errors[key]:.3g}" if self.errors[key] > 0 else "",
                "at a bound" if self.at_bound[key] else "" if self.errors[key] > 0 else "held",
            ]
            for key in keys
        ]
        return Table(["variable", "value", "error", ""], rows, numeric=(1, 2))


def error_bars(result: OptimizeResult, objective: Literal["chi2", "nll"]) -> ErrorBars:
    """Standard errors, covariances and correlations of a fit. Run it with `measure_hess=True`.

    Args:
        result: From `minimize` or `VRPOptimizer.result`.
        objective: `"chi2"` for a sum of squared residuals, each divided by its standard deviation; `"nll"`
            for a negative log-likelihood. With `maximize`, the objective is the negative of one of these.

    Raises:
        ValueError: The result has no Hessian, or one that does not describe a minimum.
    """
    if objective not in _RISES:
        raise ValueError(f"objective must be 'chi2' or 'nll', not {objective!r}")
    problem = problem_of(result)
    if result.hess_inv is None:
        raise ValueError(f"error bars need the Hessian at a minimum. {result.hess_message}")
    space, x = problem.space, result.history.x[result.history.best]
    covariance = 2 * _RISES[objective] * problem.sign * result.hess_inv
    errors, marked = np.sqrt(np.diag(covariance)), at_bound(space, x)
    errors[np.isnan(np.diag(result.hess)) & (space.lower < space.upper)] = np.nan

    doubts = []
    if not result.success:
        doubts.append("The search has not converged, so this may not be the minimum.")
    if result.active:
        doubts.append("These errors ignore the evaluated constraints, of which some are active.")
    near = np.flatnonzero(np.minimum(x - space.lower, space.upper - x) < errors)
    warnings = [f"{space.label(i)} is within one error of a bound." for i in near.tolist()]

    def like_x(values: Any) -> Any:
        return values if space.names is None else dict(zip(space.names, values.tolist(), strict=True))

    return ErrorBars(
        x=result.x.copy(),
        errors=like_x(errors),
        at_bound=like_x(marked),
        covariance=covariance,
        correlation=correlation_of(covariance),
        reliable=result.hess_reliable and not doubts,
        message=" ".join([result.hess_message, *doubts, *warnings]),
    )


def correlation_of(inverse: Array) -> Array:
    """From a covariance or a multiple of one, of either sign. NaN for variables that are held."""
    diagonal = np.diag(inverse)
    sizes = np.sqrt(np.where(diagonal == 0, np.nan, np.abs(diagonal)))
    return np.clip(np.sign(diagonal.sum()) * inverse / sizes / sizes[:, None], -1, 1)
