"""Kriging over a whole box: a Matérn kernel with a length for each variable, and a linear term.

Unlike the polynomial kernels of a trust region, it stays bounded far from its points, and says how little it
knows there. Points are in units of the box.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.numerics import TINY, row_squares

# The parameters are the logarithms of the lengths, and of the variances of the linear term and of the noise,
# both over that of the Matérn term. Each has a normal prior, with this mean and standard deviation.
LENGTH_PRIOR, LINEAR_PRIOR, NOISE_PRIOR = (-0.5, 1.0), (0.0, 2.0), (-10.0, 4.0)
LEAST_NOISE = 1e-8  # This keeps the kernel matrix positive definite.
# Resilient propagation: a parameter's stride grows while its slope keeps its sign, within these limits.
STRIDE_GROWTH, STRIDE_CUT, STRIDES = 1.3, 0.5, (0.03, 0.6)


@dataclass(frozen=True)
class Surface:
    """A fit of several columns with one kernel."""

    points: Array
    lengths: Array
    linear: float
    whitener: Array  # This is the inverse of the kernel matrix's Cholesky factor.
    weights: Array
    means: Array
    scales: Array
    warps: list[Warp]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The means and standard deviations of the warped columns."""
        kernel = _matern(points / self.lengths, self.points / self.lengths)[0]
        kernel += self.linear * (points @ self.points.T + 1)
        left = 1 + self.linear * (row_squares(points) + 1) - row_squares(kernel @ self.whitener.T)
        return self.means + kernel @ self.weights, np.sqrt(np.maximum(left, LEAST_NOISE))[
            :, None
        ] * self.scales


@saved
@dataclass
class StationaryKriging:
    """What is carried from one fit to the next. Each fit climbs the likelihood a little further."""

    logs: Array
    strides: Array
    signs: Array

    @classmethod
    def begin(cls, n: int) -> Self:
        return cls(_prior(n)[0], np.full(n + 2, STRIDES[1] / 2), np.zeros(n + 2))

    def fit(self, points: Array, columns: Array, pending: Array, passes: int) -> Surface:
        """The `pending` points have no values yet, but the fit is as sure at them as it will be."""
        count, n = points.shape
        everywhere = np.vstack([points, pending])
        for turn in range(max(passes, 1)):
            lengths, (linear, noise) = np.exp(self.logs[:n]), np.exp(self.logs[n:])
            kernel, slopes = _matern(everywhere / lengths, everywhere / lengths)
            products = linear * (everywhere @ everywhere.T + 1)
            kernel += products
            kernel.flat[:: len(kernel) + 1] += noise + LEAST_NOISE * (1 + linear)
            factor, failed = lapack.dpotrf(kernel, lower=True)
            if failed:
                raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
            whitener = lapack.dtrtri(factor, lower=True)[0]
            known = whitener[:count, :count]

            def misfits(table: Array, known: Array = known) -> Array:
                return np.square(known @ (table - table.mean(axis=0))).sum(axis=0)

            warps = [Warp.likeliest(column, n, misfits) for column in columns.T]
            warped = np.column_stack([warp(column) for warp, column in zip(warps, columns.T, strict=True)])
            means, units = warped.mean(axis=0), np.ptp(warped, axis=0) + TINY
            whitened = known @ ((warped - means) / units)
            scales = np.sqrt(np.square(whitened).mean(axis=0)) + TINY
            weights = known.T @ whitened
            if turn < passes:
                pulls = (weights / scales) @ (weights / scales).T - len(scales) * (known.T @ known)
                by_distance, by_linear = (pulls * each[:count, :count] for each in (slopes, products))
                self._climb(points / lengths, by_distance, by_linear, noise * np.trace(pulls))
        weights = np.vstack([weights * units, np.zeros((len(pending), len(units)))])
        return Surface(everywhere, lengths, linear, whitener, weights, means, scales * units, warps)

    def _climb(self, scaled: Array, by_distance: Array, by_linear: Array, by_noise: float) -> None:
        by_length = by_distance.sum(axis=1) @ scaled**2 - (by_distance @ scaled * scaled).sum(axis=0)
        mean, deviation = _prior(scaled.shape[1])
        signs = np.sign(
            np.r_[by_length, by_linear.sum() / 2, by_noise / 2] - (self.logs - mean) / deviation**2
        )
        factors = np.where(signs * self.signs < 0, STRIDE_CUT, STRIDE_GROWTH)
        self.strides, self.signs = np.clip(self.strides * factors, *STRIDES), signs
        self.logs = self.logs + self.strides * signs


def _prior(n: int) -> Array:
    """Distances in a box grow with the root of n, and so does the length that is expected."""
    lengths = LENGTH_PRIOR[0] + math.log(n) / 2, LENGTH_PRIOR[1]
    return np.array([*[lengths] * n, LINEAR_PRIOR, NOISE_PRIOR]).T.copy()


def _matern(points: Array, others: Array) -> tuple[Array, Array]:
    """The kernel of order 5/2, and its derivative by minus half the squared distance."""
    r = math.sqrt(5) * cdist(points, others)
    decay = np.exp(-r)
    slopes = (1 + r) * decay
    return slopes + r * r * decay / 3, 5 / 3 * slopes
