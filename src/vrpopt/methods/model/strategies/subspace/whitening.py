"""Between a task's points and the coordinates in which its prior is standard normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vrpopt.core.protocol import Array, ScaledPrior, Task
from vrpopt.core.state import saved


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
        """The standard deviations."""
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
