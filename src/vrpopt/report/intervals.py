"""The 95% intervals of a fit, from its posterior if it has one, and otherwise from its error bars."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import ndtri

from vrpopt.core.protocol import Array
from vrpopt.history import problem_of
from vrpopt.inference.uncertainty import ErrorBars
from vrpopt.report.subject import FittedCurve

PROBABILITY = 0.95
_REACH = float(ndtri((1 + PROBABILITY) / 2))


@dataclass(frozen=True)
class Intervals:
    """Each array has a row with the lower and the upper end. NaN stands for an end that is not known."""

    result: OptimizeResult
    bars: ErrorBars | None

    @property
    def is_linear(self) -> bool:
        return self.result.posterior is None

    @property
    def caveat(self) -> str:
        if not self.is_linear:
            return "" if self.result.posterior.reliable else "These intervals are not reliable."
        if self.bars is None:
            return "There are no intervals without standard errors."
        return "These intervals are linear: they take the model for a straight line through the best fit."

    @cached_property
    def variables(self) -> Array:
        if (source := self.result.posterior or self.bars) is None:
            return np.full((problem_of(self.result).space.n, 2), math.nan)
        ends = source.interval(PROBABILITY)
        return np.array(list(ends.values()) if isinstance(ends, dict) else ends)

    @cached_property
    def _outputs(self) -> Array:
        if not self.is_linear:
            return np.asarray(self.result.posterior.output_interval(PROBABILITY).reshape(-1, 2))
        outputs = self.result.outputs.reshape(-1, 1)
        if self.bars is None or self.bars.output_errors is None:
            return np.full((len(outputs), 2), math.nan)
        reach = self.bars._reach(PROBABILITY) * self.bars.output_errors.reshape(-1, 1)
        return np.asarray(outputs + reach * [-1, 1])

    def band(self, curve: FittedCurve) -> Array:
        """Of the simulated curve, in its own units."""
        with np.errstate(over="ignore"):
            return np.sort(curve.values_at(self._outputs[curve.outputs].T).T, axis=1)

    def share_within(self, curve: FittedCurve) -> float | None:
        """How many measurements lie within the band, once that is widened by their own sigma."""
        ends = self._outputs[curve.outputs]
        if curve.sigma is None or np.isnan(ends).any():
            return None
        below, above = np.hypot(ends.T - curve.residuals, _REACH)
        return float(np.mean((curve.residuals <= below) & (-curve.residuals <= above)))

    def narrowing(self) -> dict[int, float]:
        """For each variable with a prior or two bounds, its interval's width over theirs, least first."""
        problem = problem_of(self.result)
        space, is_log = problem.space, np.array([variable.log for variable in problem.space.variables])
        with np.errstate(all="ignore"):
            before, after = (
                np.where(is_log, np.log10(upper) - np.log10(lower), upper - lower)
                for lower, upper in ((space.lower, space.upper), self.variables.T)
            )
            before *= PROBABILITY
            if prior := problem.prior:
                before[prior.indices] = np.minimum(before[prior.indices], 2 * _REACH * prior.deviations)
            shares = after / before
        known = np.flatnonzero(np.isfinite(before) & (shares > 0))
        return {i: float(min(shares[i], 1)) for i in known[np.argsort(shares[known], kind="stable")].tolist()}
