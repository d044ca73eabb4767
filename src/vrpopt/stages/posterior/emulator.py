"""The posterior's density by the models of the outputs, at no cost in evaluations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from vrpopt.core.protocol import Array
from vrpopt.methods.model.failures import FailureModel, Hypothesis
from vrpopt.methods.model.kriging.smooth import Kernel, SmoothKriging
from vrpopt.problem.definition import Problem
from vrpopt.stages.posterior.evidence import Evidence
from vrpopt.stages.posterior.region import Region
from vrpopt.stages.posterior.sampler import Normal

_SLOPE_STEP = 0.01  # The models are differenced over this share of a spread.
_FAILURE_FITS = 6  # The model of failures tries each of its rival hypotheses twice.
_LOOSEST = 0.2  # Before the walkers know better, the spread of a variable is at most this share of its range.


@dataclass(frozen=True)
class Emulator:
    problem: Problem
    region: Region
    evidence: Evidence
    kernel: Kernel

    def refitted(self, centre: Array, spread: Array) -> Self:
        evidence = self.evidence
        changes = evidence.deviance.columns - evidence.deviance.columns[evidence.fit]
        kernel = self.kernel.refitted(evidence.coordinates, changes, evidence.slack, centre, spread)
        return replace(self, kernel=kernel)

    @cached_property
    def kriging(self) -> SmoothKriging:
        return self.kriging_of(self.evidence.columns)

    def kriging_of(self, columns: Array) -> SmoothKriging:
        evidence = self.evidence
        return SmoothKriging(
            self.kernel, evidence.coordinates, columns, evidence.slack, columns[evidence.fit]
        )

    @cached_property
    def failures(self) -> FailureModel | None:
        """Distances are in spreads."""
        evidence, hypothesis, model = self.evidence, Hypothesis(), None
        order = np.argsort(
            -np.linalg.norm(points := evidence.tried / self.kernel.spread, axis=1), kind="stable"
        )
        for _ in range(_FAILURE_FITS * bool(evidence.barred.any())):
            model = FailureModel.fit(points[order], evidence.barred[order], hypothesis)
            hypothesis = model.hypothesis
        return model

    def margins(self, coordinates: Array) -> Array:
        """By how many standard deviations each point lies outside the regions in which evaluations fail."""
        if self.failures is None:
            return np.full(len(coordinates), math.inf)
        return self.failures.margins(coordinates / self.kernel.spread)

    def log_density(self, coordinates: Array) -> Array:
        levels = np.where(self.margins(coordinates) > 0, self.log_prior(coordinates), -math.inf)
        inside = np.isfinite(levels)
        levels[inside] += self.log_likelihood(self.kriging.predict(coordinates[inside]))
        return levels

    def log_prior(self, coordinates: Array) -> Array:
        """Without a normal prior a variable has a flat one, on its own scale."""
        x = self.region.points(coordinates)
        levels = np.where(self.region.contains(coordinates, x), 0.0, -math.inf)
        if self.problem.prior:
            levels[levels == 0] -= np.square(self.problem.prior.residuals(x[levels == 0])).sum(axis=1) / 2
        return levels

    def log_likelihood(self, columns: Array) -> Array:
        is_feasible = (columns[:, self.evidence.constraints] <= 0).all(axis=1)
        return np.where(is_feasible, -self.evidence.deviance(columns) / 2, -math.inf)

    def linearized(self, centre: Array) -> Normal:
        """The posterior near a minimum, were the models linear and the bounds a normal prior."""
        region, steps = self.region, _SLOPE_STEP * self.kernel.spread
        points = centre + np.vstack([np.diag(steps), -np.diag(steps)])
        residuals = self.kriging.predict(points)[:, self.evidence.residuals]
        if self.problem.prior:
            residuals = np.c_[residuals, self.problem.prior.residuals(region.points(points))]
        ahead, behind = np.split(residuals, 2)
        sizes = np.minimum(_LOOSEST * (region.upper - region.lower), region.sizes)
        root = np.linalg.qr(np.vstack([(ahead - behind).T / (2 * steps), np.diag(1 / sizes)]), mode="r")
        return centre, solve_triangular(root, np.eye(len(centre)))


def spreads_of(normal: Normal) -> Array:
    return np.asarray(np.linalg.norm(normal[1], axis=1))
