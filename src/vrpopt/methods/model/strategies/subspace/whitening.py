"""Between a task's points and the coordinates in which its prior is standard normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from vrpopt.core.protocol import Array, ScaledPrior, Task
from vrpopt.core.state import saved

MAX_BOUND_PASSES = 8  # Each pass takes in the bounds that the last one broke. What is left is clipped.
MAX_HELD = 400  # The time for a pass grows with the cube of the bounds that it holds.


@saved
@dataclass(frozen=True)
class Whitening:
    """A variable without a prior is counted in first steps from its start, and is not `weighed`."""

    task: Task

    @property
    def prior(self) -> ScaledPrior:
        assert self.task.prior is not None
        return self.task.prior

    @property
    def weighed(self) -> Array:
        """1 for each variable that has a prior, and 0 for the others."""
        return np.bincount(self.prior.places, minlength=self.task.n).astype(float)

    @property
    def units(self) -> Array:
        units = np.ones(self.task.n)
        units[self.prior.places] = self.prior.deviations
        return units

    def whitened(self, z: Array) -> Array:
        prior, u = self.prior, z - self.task.start
        u[prior.places] = prior.root.solve((z[prior.places] - prior.mean) / prior.deviations)
        return u

    def changes(self, move: Array) -> Array:
        """What a move does to each variable, in its prior's standard deviations."""
        changes = move.copy()
        changes[..., self.prior.places] = self.prior.root.times(move[..., self.prior.places])
        return changes

    def gradient(self, slopes: Array) -> Array:
        """The chain rule, from slopes with respect to those changes."""
        gradient = slopes.copy()
        gradient[..., self.prior.places] = self.prior.root.transposed_times(slopes[..., self.prior.places])
        return gradient

    def unbounded(self, u: Array) -> Array:
        prior, z = self.prior, u + self.task.start
        z[..., prior.places] = prior.mean + prior.deviations * prior.root.times(u[..., prior.places])
        return z

    def point(self, u: Array) -> Array:
        return self.bounded(self.unbounded(u))

    def bounded(self, z: Array) -> Array:
        """The nearest within the bounds, by the prior's metric.

        Clipping would put creases into a smooth field, which its prior takes for all but impossible.
        """
        task, prior, z = self.task, self.prior, z.copy()
        if not prior.root.is_identity:
            places = prior.places
            z[places] = _nearest(prior, z[places], task.lower[places], task.upper[places])
        return np.clip(z, task.lower, task.upper)


def _nearest(prior: ScaledPrior, z: Array, lower: Array, upper: Array) -> Array:
    """By the dual problem, which has one nonnegative multiplier for each bound that is held."""
    near, held, signs = z, np.zeros(0, dtype=np.intp), np.zeros(0)
    for _ in range(MAX_BOUND_PASSES):
        excess = np.maximum(lower - near, near - upper) / prior.deviations
        excess[held] = 0
        broken = np.argsort(-excess, kind="stable")[: min(np.count_nonzero(excess > 0), MAX_HELD - len(held))]
        if not len(broken):
            break
        held, signs = np.r_[held, broken], np.r_[signs, np.where(near[broken] < lower[broken], 1.0, -1.0)]
        normals = np.zeros((len(held), len(z)))
        normals[np.arange(len(held)), held] = signs
        normals = prior.root.transposed_times(normals)
        gaps = signs * (np.where(signs > 0, lower[held], upper[held]) - z[held]) / prior.deviations[held]
        try:
            factor = np.linalg.cholesky(normals @ normals.T)
            multipliers = nnls(factor.T, np.linalg.solve(factor, gaps))[0]
        except (np.linalg.LinAlgError, RuntimeError):  # The variables held are all but the same.
            break
        near = z + prior.deviations * prior.root.times(multipliers @ normals)
        held, signs = held[multipliers > 0], signs[multipliers > 0]
    return near
