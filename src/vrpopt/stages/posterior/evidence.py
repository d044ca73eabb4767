"""The evaluations that a posterior's models learn from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.events import Told
from vrpopt.core.penalties import penalty_thresholds
from vrpopt.core.points import rows_of
from vrpopt.core.protocol import Array
from vrpopt.problem.definition import Problem
from vrpopt.stages.posterior.deviance import Deviance
from vrpopt.stages.posterior.region import Region

MOST_POINTS, MOST_POINTS_EACH = 700, 15  # Kriging takes the larger of these, in all and for each variable.
_PLAUSIBLE = 100.0  # Up to this rise for each variable no value is a penalty, whatever gap lies below it.
_WATCHED = 16  # So many forecasts are held to the accuracy of the parameters, which covers a smooth curve.

# A point whose residuals differ by a squared length d from the best fit's has this much more noise, times
# (1 + d / (_NEAR n))². The models then spend their precision where the posterior has weight.
_SLACK, _NEAR = 1e-10, 10.0


class Evidence:
    """
    Attributes:
        tried: The coordinates of every evaluation in the region.
        barred: Which of these failed, met a penalty or tripped a flag.
        indices: Where the others stand among those told. The following have a row for each of them.
        columns: The `deviance`'s, then the `forecasts` that are watched, and then the `constraints`.
    """

    def __init__(self, problem: Problem, region: Region, told: Sequence[Told], fit: int) -> None:
        assert problem.likelihood is not None
        self._problem, self._told = problem, told
        coordinates = region.coordinates(rows_of([each.key for each in told], problem.space.n))
        is_known = np.array([each.failed or each.outputs is not None for each in told])
        is_known &= np.isfinite(coordinates).all(axis=1)
        known = np.union1d(_thinned(np.flatnonzero(is_known), told, region.dimension), [fit])
        succeeded = np.array([i for i in known.tolist() if not told[i].failed])
        outputs = np.array([problem.modelled(told[i]) for i in succeeded])
        fitted = problem.likelihood.is_fitted(outputs.shape[1])
        levels = np.c_[np.square(outputs[:, fitted]).sum(axis=1), [told[i].constraints for i in succeeded]]
        thresholds = _thresholds(levels, coordinates[succeeded] - coordinates[fit])
        lowest = float(levels[succeeded == fit][0, 0])
        variance = 1.0 if problem.likelihood.is_known else lowest / fitted.sum()
        thresholds[0] = max(thresholds[0], lowest + _PLAUSIBLE * region.dimension * variance)
        is_valid = (levels <= thresholds).all(axis=1) | (succeeded == fit)

        self.indices = succeeded[is_valid]
        self.tried, self.barred = coordinates[known], ~np.isin(known, self.indices)
        self.coordinates, self.fit = coordinates[self.indices], int(np.searchsorted(self.indices, fit))
        self.deviance = Deviance(problem.likelihood, outputs[is_valid], self.fit)
        forecasts = np.flatnonzero(~fitted[: problem.likelihood.size(len(fitted))])
        spaced = np.linspace(0, len(forecasts) - 1, min(len(forecasts), _WATCHED)).round().astype(int)
        limits = np.where(thresholds[1:] == 0, -1.0, levels[is_valid, 1:])
        blocks = self.deviance.columns, self.outputs()[:, forecasts[spaced]], limits
        self.columns, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks]).tolist()
        self.residuals, self.forecasts, self.constraints = map(slice, [0, *ends], ends)

    def outputs(self) -> Array:
        """As they were told, but flat."""
        return np.array([np.ravel(self._told[i].outputs) for i in self.indices.tolist()])  # type: ignore[arg-type]

    @property
    def slack(self) -> Array:
        distances = np.square(self.deviance.columns - self.deviance.columns[self.fit]).sum(axis=1)
        return _SLACK * np.square(1 + np.minimum(distances / (_NEAR * self.coordinates.shape[1]), 1 / _SLACK))


def _thinned(indices: NDArray[np.intp], told: Sequence[Told], n: int) -> NDArray[np.intp]:
    """Of too many evaluations, the latest and an even choice by value among the others."""
    if len(indices) <= (most := max(MOST_POINTS, MOST_POINTS_EACH * n)):
        return indices
    earlier, latest = np.split(indices, [len(indices) - 3 * most // 4])
    ranked = earlier[np.argsort([told[i].fun for i in earlier], kind="stable")]
    return np.r_[ranked[np.linspace(0, len(ranked) - 1, most - len(latest)).astype(int)], latest]


def _thresholds(levels: Array, offsets: Array) -> Array:
    order = np.argsort(squares := np.square(offsets).sum(axis=1), kind="stable")
    equalities = [False] * (levels.shape[1] - 1)
    return penalty_thresholds(
        levels[order], squares[order], levels[order[0]], equalities, offsets.shape[1], len(order)
    )
