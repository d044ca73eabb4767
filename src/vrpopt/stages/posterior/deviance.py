"""Minus twice the log likelihood of a fit, for many predictions at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY
from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.losses import ONE_SIDED, Loss
from vrpopt.problem.scatter import counted_in, strata_of

_NEGLIGIBLE = 1e-6  # A direction is dropped if it holds less than this share of any evaluation's residuals.


@dataclass(frozen=True)
class _Part:
    columns: slice
    loss: Loss
    factor: float  # of its sum of losses, or with an estimated level of that sum's logarithm
    is_estimated: bool
    level: float


class Deviance:
    """An estimated level is integrated out, with a prior that is flat in its logarithm.

    A robust loss is no likelihood. It is tempered so that its curvature agrees with the scatter of its pulls.

    Attributes:
        columns: For each evaluation, its residuals over their level. Those that are only squared have been
            rotated into as few columns as the evaluations span.
    """

    def __init__(self, likelihood: Likelihood, outputs: Array, best: int) -> None:
        self._parts: list[_Part] = []
        blocks, start = [np.empty((len(outputs), 0))], 0
        for stratum in strata_of(likelihood, outputs[best], counted_in(likelihood, outputs)):
            block, loss, factor = outputs[:, stratum.members], stratum.loss, 1.0
            total, is_estimated = float(np.square(loss.soften(block[best])).sum()), stratum.group is not None
            if loss.rho == "linear" or loss.rho in ONE_SIDED:
                factor = len(stratum.members) if is_estimated else 1.0
            elif stratum.slope > 0:
                factor = stratum.slope / stratum.variance * (total if is_estimated else 1.0)
            level = ((total if is_estimated else 1.0) / factor) ** 0.5 or 1.0
            blocks.append((_rotated(block) if loss.rho == "linear" else block) / level)
            columns = slice(start, start := start + blocks[-1].shape[1])
            self._parts.append(_Part(columns, loss, factor, is_estimated, level))
        self.columns = np.hstack(blocks)

    def __call__(self, columns: Array) -> Array:
        """Up to a constant. Further columns are ignored."""
        deviance = np.zeros(len(columns))
        for part in self._parts:
            total = np.square(part.loss.soften(part.level * columns[:, part.columns])).sum(axis=1)
            deviance += part.factor * (np.log(total + TINY) if part.is_estimated else total)
        return deviance


def _rotated(block: Array) -> Array:
    if block.shape[1] < 2:
        return block
    units = block / (np.linalg.norm(block, axis=1, keepdims=True) + TINY)
    if len(block) >= block.shape[1]:
        squares, axes = np.linalg.eigh(units.T @ units)
        return block @ axes[:, squares > _NEGLIGIBLE**2]
    squares, mixtures = np.linalg.eigh(units @ units.T)
    return block @ np.linalg.qr(units.T @ mixtures[:, squares > _NEGLIGIBLE**2]).Q
