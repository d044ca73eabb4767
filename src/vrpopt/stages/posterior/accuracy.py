"""How far the ends of the intervals may be off, and where an evaluation would help most."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import TINY
from vrpopt.stages.posterior.emulator import Emulator

TAIL = 0.025  # Accuracy is that of the 95% intervals.
_MOST_AXES = 30  # The models' errors have few directions that matter.
# The reach widens the scatter by at most this variance. Beyond that, walkers would flood all that is unknown.
_WIDEST = 9.0
_HEAT = 2.0  # At 1 + this / √n, about half of the walkers still count as draws from a normal posterior.
_DOUBTFUL = 0.7  # Within so many standard deviations of an edge, either outcome has one chance in four.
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
    """The models are taken to err by `ratios` times the variance that they claim, as in `surprises`."""

    emulator: Emulator
    ratios: Array

    @cached_property
    def _error_root(self) -> Array:
        scales = np.sqrt(
            np.r_[np.full(self.emulator.evidence.residuals.stop, self.ratios[0]), self.ratios[1:]]
        )
        return np.asarray(np.linalg.qr(self.emulator.kriging.error_root, mode="r") * scales)

    @cached_property
    def _error_axes(self) -> tuple[Array, Array]:
        """The residuals' largest variances, and a row for the direction of each."""
        _, sizes, axes = np.linalg.svd(
            self._error_root[:, self.emulator.evidence.residuals], full_matrices=False
        )
        return np.square(sizes[:_MOST_AXES]), axes[:_MOST_AXES]

    def log_reach(self, coordinates: Array) -> Array:
        """The log density of where the posterior may have weight, for all that the models know.

        It is the likelihood with their errors added to the scatter of the data, at a temperature. So it goes
        on along a valley beyond the place where they have lost it.
        """
        emulator, (sizes, axes) = self.emulator, self._error_axes
        levels = np.where(
            emulator.margins(coordinates) > -_DOUBTFUL, emulator.log_prior(coordinates), -np.inf
        )
        columns, variances = emulator.kriging.predict_with_variances(
            coordinates[inside := np.isfinite(levels)]
        )
        variances, own = (
            np.outer(np.minimum(variances, _WIDEST / (sizes.max(initial=0) + TINY)), sizes),
            emulator.evidence.residuals,
        )
        pulls = columns[:, own] @ axes.T / (1 + variances)
        columns[:, own] -= (variances * pulls) @ axes
        costs = (variances * np.square(pulls) + np.log1p(variances)).sum(axis=1)
        levels[inside] += emulator.log_likelihood(columns) - costs / 2
        return levels / (1 + _HEAT / math.sqrt(coordinates.shape[1]))

    def interval_error(self, walkers: Array, rng: np.random.Generator) -> float:
        """The worst end's error over its interval's width, from `walkers` that are drawn from the reach.

        They are weighed anew for each of several functions that the evaluations allow.
        """
        emulator, kriging = self.emulator, self.emulator.kriging
        x, predicted, margins = (
            emulator.region.points(walkers),
            kriging.predict(walkers),
            emulator.margins(walkers),
        )
        with np.errstate(invalid="ignore"):
            offsets = np.nan_to_num(emulator.log_prior(walkers) - self.log_reach(walkers), posinf=-np.inf)

        def ends(columns: Array, margins: Array) -> Array:
            levels = np.where(margins > 0, offsets + emulator.log_likelihood(columns), -np.inf)
            weights = np.exp(levels - levels.max()) if np.isfinite(levels).any() else np.ones(len(x))
            return weighted_ends(np.c_[x, columns[:, emulator.evidence.forecasts]], weights)

        among_walkers, among_margins = _root(kriging.covariance(walkers)), np.zeros((len(x), 0))
        # What passes for noise can be roughness, which holds as far as to the next evaluation.
        cells = cdist(walkers / emulator.kernel.spread, kriging.points / emulator.kernel.spread).argmin(
            axis=1
        )
        among_walkers = np.c_[
            among_walkers, emulator.kernel.noise**0.5 * (cells[:, None] == np.unique(cells))
        ]
        if emulator.failures:
            scaled = walkers / emulator.kernel.spread / emulator.failures.length
            among_margins = _root(np.exp(-cdist(scaled, scaled)))
        central, errors = ends(predicted, margins), []
        for _ in range(_REALIZATIONS):
            draw = rng.standard_normal((among_walkers.shape[1], len(self._error_root)))
            columns = predicted + np.linalg.multi_dot([among_walkers, draw, self._error_root])
            shifted = margins + among_margins @ rng.standard_normal(among_margins.shape[1])
            errors.append(difference(ends(columns, shifted), central))
        return float(np.mean(errors))

    def best_points(self, walkers: Array, count: int, pending: Array) -> Array:
        """The walkers whose evaluations, one after another, take away most of the variance at all walkers.

        Every second one lies where it is open whether an evaluation fails, and the others where it does not.
        """
        kriging, evidence = self.emulator.kriging, self.emulator.evidence
        taken = np.vstack([pending, evidence.tried[evidence.barred]])
        covariance = kriging.covariance(points := np.vstack([taken, walkers]))
        noise, margins = kriging.kernel.noise + kriging.slack.min(), self.emulator.margins(points)
        is_free = np.arange(len(points)) >= len(taken)
        chosen: list[int] = []
        for turn in range(len(taken) + min(count, len(walkers))):
            index, variances = turn, np.maximum(covariance.diagonal(), 0) + noise
            if turn >= len(taken):
                gains = np.einsum("ij,ij->i", own := covariance[:, len(taken) :], own) / variances
                wanted = is_free & (margins < _DOUBTFUL if len(chosen) % 2 else margins > 0)
                chosen.append(index := int(np.where(wanted if wanted.any() else is_free, gains, -1).argmax()))
                is_free[index] = False
            covariance -= np.outer(covariance[index], covariance[index] / variances[index])
        return points[chosen]


def tails(draws: Array) -> Array:
    """The lower and the upper end of the 95% interval of each column."""
    return np.asarray(np.quantile(draws, [TAIL, 1 - TAIL], axis=0))


def difference(ends: Array, others: Array) -> float:
    """The largest, as a share of its interval's width."""
    widths = (ends[1] - ends[0] + others[1] - others[0]) / 2
    return float((abs(ends - others)[:, widths > 0] / widths[widths > 0]).max(initial=0))


def weighted_ends(values: Array, weights: Array) -> Array:
    """Like `tails`, for draws that have weights."""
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
