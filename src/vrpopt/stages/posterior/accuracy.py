"""How far the ends of the intervals may be off, and where an evaluation would help most."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY
from vrpopt.stages.posterior.emulator import Emulator

TAIL = 0.025  # Accuracy is that of the 95% intervals.
_REALIZATIONS = 12  # So many functions that the evaluations allow give the mean error to about a fifth.


def surprises(emulator: Emulator, known: int, first: int) -> list[Array]:
    """How well the `known` first evaluations predicted each later one, from the index `first` on.

    Each has the ratios of its squared errors to those expected: of all residuals, and of each other column.
    """
    evidence, kriging = emulator.evidence, emulator.kriging
    old, new = evidence.indices < known, evidence.indices >= max(known, first)
    before = replace(
        kriging, points=kriging.points[old], columns=kriging.columns[old], slack=kriging.slack[old]
    )
    points = kriging.points[new]
    variances = (
        np.maximum(before.covariance(points).diagonal(), 0) + kriging.kernel.noise + kriging.slack[new]
    )
    found = np.square(before.predict(points) - kriging.columns[new])
    expected = np.outer(variances, np.square(before.error_root).sum(axis=0))

    def pooled(squares: Array) -> Array:
        return np.c_[squares[:, evidence.residuals].sum(axis=1), squares[:, evidence.residuals.stop :]]

    return list(pooled(found) / (pooled(expected) + TINY))


@dataclass(frozen=True)
class Assessment:
    """The walkers are draws from the posterior at a temperature, so they reach beyond its tails."""

    emulator: Emulator
    walkers: Array
    temperature: float

    @cached_property
    def _columns(self) -> Array:
        return self.emulator.kriging.predict(self.walkers)

    def interval_error(self, ratios: Array, rng: np.random.Generator) -> float:
        """The worst end's error over its interval's width, were the models off by these `ratios` of variance.

        The walkers are weighed anew for each of several functions that the evaluations allow.
        """
        emulator, evidence = self.emulator, self.emulator.evidence
        scales = np.sqrt(np.r_[np.full(evidence.residuals.stop, ratios[0]), ratios[1:]])
        among_columns = np.linalg.qr(emulator.kriging.error_root, mode="r") * scales
        among_walkers = _root(emulator.kriging.covariance(self.walkers))
        x, prior = emulator.region.points(self.walkers), emulator.log_prior(self.walkers)
        drawn = (prior + emulator.log_likelihood(self._columns)) / self.temperature

        def ends(columns: Array) -> Array:
            with np.errstate(invalid="ignore"):
                levels = np.nan_to_num(prior + emulator.log_likelihood(columns) - drawn, nan=-np.inf)
            return weighted_ends(np.c_[x, columns[:, evidence.forecasts]], np.exp(levels - levels.max()))

        central, errors = ends(self._columns), []
        widths = central[1] - central[0]
        for _ in range(_REALIZATIONS):
            draw = rng.standard_normal((among_walkers.shape[1], len(among_columns)))
            shifts = ends(self._columns + np.linalg.multi_dot([among_walkers, draw, among_columns])) - central
            errors.append((abs(shifts)[:, widths > 0] / widths[widths > 0]).max(initial=0))
        return float(np.mean(errors))

    def best_points(self, count: int, pending: Array) -> Array:
        """The walkers whose evaluations, one after another, take away most of the variance at all walkers."""
        kriging, taken = (
            self.emulator.kriging,
            np.vstack([pending, self.emulator.evidence.tried[self.emulator.evidence.barred]]),
        )
        covariance = kriging.covariance(points := np.vstack([taken, self.walkers]))
        noise = kriging.kernel.noise + kriging.slack.min()
        chosen: list[int] = []
        for turn in range(len(taken) + min(count, len(self.walkers))):
            index, variances = turn, np.maximum(covariance.diagonal(), 0) + noise
            if turn >= len(taken):
                gains = np.einsum("ij,ij->i", own := covariance[:, len(taken) :], own) / variances
                gains[: len(taken)] = gains[chosen] = -1
                chosen.append(index := int(gains.argmax()))
            covariance -= np.outer(covariance[index], covariance[index] / variances[index])
        return points[chosen]


def weighted_ends(values: Array, weights: Array) -> Array:
    """The lower and the upper end of the 95% interval of each column."""
    ends = []
    for column in values.T:
        order = np.argsort(column)
        shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        ends.append(np.interp([TAIL, 1 - TAIL], shares, column[order]))
    return np.transpose(ends)


def _root(covariance: Array) -> Array:
    """By Cholesky's method with pivoting, which takes a matrix that rounding has made indefinite."""
    factor, order, rank, _ = lapack.dpstrf(covariance, lower=True)
    return np.asarray(np.tril(factor)[np.argsort(order), :rank])
