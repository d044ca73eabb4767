"""How much each residual of a fit scatters, going by its sigma or by the residuals at the best point."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from vrpopt.core.protocol import Array
from vrpopt.problem.likelihood import Indices, Likelihood
from vrpopt.problem.losses import Loss

# Under a robust loss the residuals say how they scatter. A known sigma counts as so many more of them.
_SIGMA_WORTH = 10


@dataclass(frozen=True)
class Stratum:
    """Residuals that scatter alike. A residual's pull is the slope of half its loss: itself, for squares.

    Attributes:
        group: The name of their level, or None if their sigma is known.
        variance: The mean square of the pull.
        slope: The mean of its derivative. The fit is as sure as one of squares with the deviation `level`.
    """

    members: Indices
    group: str | None
    loss: Loss
    variance: float
    slope: float
    freedom: float

    @property
    def level(self) -> float:
        return float(self.variance**0.5 / self.slope)


def strata_of(
    likelihood: Likelihood, outputs: Array, counted: NDArray[np.bool_], leverages: Array | None = None
) -> list[Stratum]:
    """From the modelled outputs at the best point. A leverage is the share of a residual that is fitted."""
    strata = []
    for members, group, loss in _partition(likelihood, counted):
        freedom = len(members) - (0.0 if leverages is None else float(leverages[members].sum()))
        residuals, variance, slope = outputs[members], 1.0, 1.0
        if loss.rho != "linear":
            known = _SIGMA_WORTH * (group is None)
            residuals = np.r_[residuals, ndtri((np.arange(known) + 0.5) / _SIGMA_WORTH)]
            variance, slope = _pull(loss, residuals, max(freedom + known, 1))
        elif group is not None:
            variance = float(residuals @ residuals) / max(freedom, 1)
        strata.append(Stratum(members, group, loss, variance, slope, freedom))
    return strata


def counted_in(likelihood: Likelihood, outputs: Array) -> NDArray[np.bool_]:
    """Which outputs are data, given a row for each evaluation. One that is masked or weighed by 0 is none."""
    return likelihood.is_fitted(outputs.shape[1]) & (outputs.any(axis=0) | (len(outputs) == 1))


def _partition(
    likelihood: Likelihood, counted: NDArray[np.bool_]
) -> Iterator[tuple[Indices, str | None, Loss]]:
    groups, losses = likelihood.members(len(counted)), [Loss()]
    labels = np.zeros((2, len(counted)), dtype=np.intp)
    for number, own in enumerate(groups.values(), 1):
        labels[0, own] = number
    for at, loss in likelihood.losses:
        losses += [loss] * (loss not in losses)
        labels[1, at] = losses.index(loss)
    names = [None, *groups]
    for group, loss in np.unique(labels[:, counted], axis=1).T.tolist():
        yield np.flatnonzero(counted & (labels[0] == group) & (labels[1] == loss)), names[group], losses[loss]


def _pull(loss: Loss, residuals: Array, freedom: float) -> tuple[float, float]:
    """The slope is taken over the width of a kernel estimate of their density, since few may lie on it."""

    def pull(at: Array) -> Array:
        return loss.soften(at) * loss.slopes(at)

    count = len(residuals)
    spread = float(np.median(abs(residuals)) / ndtri(0.75) * (count / freedom) ** 0.5) or loss.scale
    width = spread * count**-0.2
    slope = float(np.mean(pull(residuals + width) - pull(residuals - width))) / (2 * width)
    return float(np.square(pull(residuals)).sum()) / freedom, slope
