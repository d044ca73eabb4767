"""Where evaluations fail: a Gaussian process that is negative there, learned from its signs alone.

Its correlation length says what kind of failure this is. Below the spacing of the points they strike by
chance, near it they come in patches, and above it there is an edge, which is the straighter the longer it is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from vrpopt._kernels.model_failures import propagate
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY, middle, row_squares

# The length is the usual distance between the points, times 3 to a power in this range.
LENGTH_BASE, POWERS = 3.0, range(-6, 5)
# Each power must lose this much in the log of the evidence, since only near points can show a short length.
SMOOTHNESS_PRIOR = 0.2
CHANCE = 0.15  # Failures that strike anywhere, beside those at an edge, are taken to be this frequent.
CHANCE_PRIOR = 1.0  # They must gain this much in the log of the evidence, since they would explain anything.
NUGGET = 1e-12  # This lets a failure and a success lie within rounding of each other.


@saved
@dataclass(frozen=True)
class Hypothesis:
    power: int = 0
    by_chance: bool = False  # Some failures have struck where the process is positive.
    turn: int = 0  # So many fits have led to it.

    @property
    def log_prior(self) -> float:
        return SMOOTHNESS_PRIOR * self.power - CHANCE_PRIOR * self.by_chance

    def rivals(self) -> Iterator[Hypothesis]:
        """In turn the ever longer lengths, the ever shorter ones, and the other view of chance."""
        if self.turn % 3 == 2:
            yield Hypothesis(max(self.power, 1), not self.by_chance and self.turn % 2 == 0)
            return
        way = -1 if self.turn % 3 else 1
        power = self.power + way
        while power in POWERS:
            yield replace(self, power=power)
            power += way


class _Sites(NamedTuple):
    """The Gaussian observations that stand in for the signs, under one hypothesis."""

    hypothesis: Hypothesis
    covariance: Array
    precisions: Array
    shifts: Array
    evidence: float


@saved
@dataclass(frozen=True)
class FailureModel:
    """Distances are Euclidean, so the caller chooses the coordinates."""

    points: Array
    hypothesis: Hypothesis
    length: float
    mean: float
    weights: Array
    root: Array  # Its square is the inverse of the covariance of the sites.

    @classmethod
    def fit(
        cls, points: Array, failed: NDArray[np.bool_], last: Hypothesis, *, hopeful: bool = True
    ) -> FailureModel:
        """Goes on from the `last` hypothesis while its rivals are likelier. The last point sets the scale."""
        distances, signs = cdist(points, points), np.where(failed, -1.0, 1.0)
        spacing = middle(distances[-1]) + TINY
        # Far from all points a success is as likely as it has been. A descent's points crowd at an edge,
        # and say little of that, so it is `hopeful` of at least an even chance.
        mean = float(ndtri((np.count_nonzero(~failed) + 1) / (len(failed) + 2)))
        mean = max(mean, 0.0) if hopeful else mean

        def sites_under(hypothesis: Hypothesis) -> _Sites:
            covariance = _matern(distances / (spacing * LENGTH_BASE**hypothesis.power))
            covariance.flat[:: len(points) + 1] += NUGGET
            precisions, shifts, evidence = propagate(covariance, signs, mean, CHANCE * hypothesis.by_chance)
            return _Sites(hypothesis, covariance, precisions, shifts, evidence + hypothesis.log_prior)

        best = sites_under(last)
        for sites in map(sites_under, last.rivals()):
            if not sites.evidence > best.evidence:
                break
            best = sites
        roots = np.sqrt(best.precisions)
        factor, fault = dpotrf(np.eye(len(roots)) + roots[:, None] * best.covariance * roots, lower=True)
        if fault:
            raise np.linalg.LinAlgError("the model of failures is not positive definite")
        root = np.ascontiguousarray(dtrtri(factor, lower=True)[0] * roots)
        weights = best.shifts - (root @ (best.covariance @ best.shifts)) @ root
        hypothesis = replace(best.hypothesis, turn=last.turn + 1)
        return cls(points, hypothesis, spacing * LENGTH_BASE**hypothesis.power, mean, weights, root)

    def margins(self, points: Array) -> Array:
        """By how many standard deviations the process is positive at each of these."""
        near = _matern(cdist(points, self.points) / self.length)
        variances = np.maximum(1 - row_squares(near @ self.root.T), 0) + NUGGET
        return np.asarray((self.mean + near @ self.weights) / np.sqrt(variances))

    def slope(self, point: Array) -> Array:
        """The direction of the margin's gradient."""
        moves = point - self.points
        distances = np.sqrt(row_squares(moves)) / self.length
        seen = self.root @ (near := _matern(distances))
        variance = max(1 - float(seen @ seen), 0.0) + NUGGET
        pulls = self.weights + (self.mean + near @ self.weights) / variance * (seen @ self.root)
        return np.asarray(-(pulls * np.exp(-distances)) @ moves)


def _matern(distances: Array) -> Array:
    """Of order 3/2, since a smoother kernel rounds off the corners in which edges meet."""
    return np.asarray((1 + distances) * np.exp(-distances))
