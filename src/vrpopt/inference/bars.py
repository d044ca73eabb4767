"""The error bars of a fit, as the user reads them."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_probability
from vrpopt.text.layout import Table, shortened, wrap
from vrpopt.text.markup import tag

_SYMMETRIC = 0.1  # Up to this relative error, a log variable's interval is as good as symmetric.


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBars:
    """What `error_bars` returns. It prints as a table. All of it takes the model to be linear.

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
        undetermined: A tuple of names or indices for each parameter that the data do not determine, and for
            each group of which they determine only a combination.
        output_errors: From a Jacobian: the standard error of each output, forecasts among them.
        levels: The estimated standard deviation of each group of residuals, by its name.
    """

    x: Any
    errors: Any
    at_bound: Any
    covariance: Array
    correlation: Array
    reliable: bool
    message: str
    undetermined: Sequence[tuple[Any, ...]] = ()
    output_errors: Array | None = None
    levels: Mapping[str, float] = field(default_factory=dict)
    _logs: Container[Any] = ()
    _ranges: Mapping[Any, tuple[float, float]] = field(default_factory=dict)
    _freedom: float = math.inf  # that of the least sure level
    _spare: float = 0.0  # the number of measurements, less the share of them that the parameters take up
    # For a variable at a bound: how far inside it the best fit would lie without it, and with what error.
    _released: Mapping[Any, tuple[float, float]] = field(default_factory=dict)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A pickle from an earlier release has fewer fields."""
        vars(self).update(vars(ErrorBars(**fields)))

    def interval(self, probability: float = 0.95) -> Any:
        """The `(lower, upper)` ends for each variable, in the form of `x`, cut at the bounds.

        A log variable's interval is symmetric on its own scale. One at a bound gets a one-sided limit.
        """
        probability = as_probability("probability", probability)
        ends = {key: self._ends(key, probability) for key in self._keys}
        return ends if isinstance(self.x, dict) else np.array(list(ends.values()))

    def _reach(self, probability: float) -> float:
        """Half the width of an interval, in standard errors."""
        return float(stdtrit(self._freedom, (1 + probability) / 2))

    def _ends(self, key: Any, probability: float) -> tuple[float, float]:
        if not isinstance(self.x[key], Real):  # It is a choice.
            return math.nan, math.nan
        x, error = float(self.x[key]), float(self.errors[key])
        lower, upper = self._ranges.get(key, (-math.inf, math.inf))
        below = above = self._reach(probability) * error
        if key in self._released and error != math.inf:
            depth = one_sided_limit(*self._released[key], probability)
            below, above = (0.0, depth) if x - lower <= upper - x else (depth, 0.0)
        with np.errstate(over="ignore"):
            ends = (
                x * np.exp([-below / x, above / x]) if key in self._logs else np.array([x - below, x + above])
            )
        low, high = np.clip(ends, lower, upper).tolist()
        return low, high

    def _describe(self, key: Any) -> str:
        """In a few words, what is known of one variable."""
        x, error = self.x[key], self.errors[key]
        if error == math.inf:
            return "not determined"
        if key in self._released:
            low, high = self._ends(key, 0.95)
            return f"95% below {high:.3g}" if abs(high - x) > abs(low - x) else f"95% above {low:.3g}"
        if not error > 0:
            return ""
        if key in self._logs and error > _SYMMETRIC * x:
            return f"×/÷ {math.exp(min(error / x, 700)):.3g}"
        return f"± {error:.2g}" + (f" ({100 * error / abs(x):.2g}%)" if error < abs(x) else "")

    @property
    def _keys(self) -> Sequence[Any]:
        return list(self.x) if isinstance(self.x, dict) else range(len(self.x))

    def __repr__(self) -> str:
        return f"{self._table().text()}\n{wrap(self.message)}"

    def _repr_html_(self) -> str:
        return tag("div", self._table().html(), tag("p", self.message))

    def _table(self) -> Table:
        rows = [
            [
                key if isinstance(key, str) else f"x[{key}]",
                f"{x:.8g}" if isinstance(x := self.x[key], Real) else str(x),
                self._error(key),
                self._remark(key),
            ]
            for key in self._keys
        ]
        return Table(["variable", "value", "error", ""], shortened(rows), numeric=(1, 2))

    def _error(self, key: Any) -> str:
        if not 0 < self.errors[key] < math.inf:
            return ""
        return words if (words := self._describe(key)).startswith("×") else f"{self.errors[key]:.3g}"

    def _remark(self, key: Any) -> str:
        if self.errors[key] == math.inf:
            return "not determined"
        if self.at_bound[key]:
            return ", ".join(filter(None, ["at a bound", self._describe(key)]))
        return "" if self.errors[key] > 0 else "held"


def one_sided_limit(depth: float, error: float, probability: float) -> float:
    """The distance from a bound at which the misfit's profile has risen as far as the probability allows."""
    return depth + math.hypot(min(depth, 0.0), float(ndtri(probability)) * error)
