"""The hypervolume that a front dominates, on scales that the front itself sets."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from vrpopt._kernels.model_front import added_volumes, longest_reaches, undominated
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY

MARGIN = 0.3  # The reference point lies this share of the front's extent beyond its worst values.
# A new record in one objective counts as this much volume for each extent that it gains, even beyond the
# reference point. So the ends come early, and a front that has only been found in part grows outward.
END_WORTH = 1.0
# A point does not widen the extent if it gains less than this share of what it loses.
LEAST_TRADE = 0.01
# A front of one point has no extent. It is at least this share of the usual distance to recent values.
LEAST_EXTENT = 0.1
RAYS_PER_DIMENSION = 512  # With so many for each dimension of the front, a gap spans several rays.
DRAWS = 16  # The rays are divided among so many draws from an uncertain prediction.
NO_GAIN = -25.0  # This is the logarithm of a gain that rounding would hide.


@saved
@dataclass(frozen=True)
class Frame:
    """Volumes are in units of the box that the front spans."""

    ideal: Array
    extent: Array
    inverse_rays: Array
    covered: Array
    best: Array  # These are the lowest values that are covered.

    @classmethod
    def around(cls, front: Array, recent: Array, shift: Array) -> Self:
        """With nothing covered yet. The rays are shifted by m - 1 numbers between 0 and 1."""
        ideal = front.min(axis=0)
        least = LEAST_EXTENT * np.median(abs(recent - front[-1]), axis=0) + 1e-12 * abs(ideal) + TINY
        extent = np.maximum(front.max(axis=0) - ideal, least)
        for _ in range(3):
            scaled = (front - ideal) / extent
            proper = undominated(scaled + LEAST_TRADE * scaled.sum(axis=1)[:, None])
            extent = np.maximum(front[proper].max(axis=0) - ideal, least)
            if proper.all():
                break
        inverse = _inverse_rays(shift)
        return cls(ideal, extent, inverse, np.zeros(inverse.shape[1]), ideal)

    def covering(self, values: Array, belief: float = 1.0) -> Frame:
        """Values that are only expected push the front forward by the share `belief` of the way."""
        added = np.maximum(longest_reaches(self._rooms(values), self.inverse_rays) - self.covered, 0)
        lowered = np.fmin.reduce(np.vstack([self.best, values])) - self.best
        return replace(self, covered=self.covered + belief * added, best=self.best + belief * lowered)

    @property
    def volume(self) -> float:
        m = len(self.ideal)
        return float(np.mean(self.covered**m)) / math.factorial(m)

    def gains(self, values: Array) -> Array:
        """For each row, or each stack of `DRAWS` rows. One that adds nothing gets its shortfall, below 0."""
        m = len(self.ideal)
        rooms = self._rooms(values).reshape(len(values), -1, m)
        added = added_volumes(rooms, self.inverse_rays, self.covered)
        records = rooms - self._rooms(self.best)
        losses = LEAST_TRADE * np.maximum(-rooms, 0).sum(axis=2, keepdims=True)
        ends = END_WORTH * np.maximum(records - losses, 0).sum(axis=(1, 2)) / rooms.shape[1]
        return np.where((added > 0) | (ends > 0), np.maximum(added, 0) / math.factorial(m) + ends, added)

    def log_gains(self, values: Array) -> Array:
        """It goes on falling with the distance behind the front, which leads a search toward it."""
        gains = self.gains(values)
        return np.log(np.maximum(gains, 0) + math.exp(NO_GAIN)) - np.log1p(-np.minimum(gains, 0))

    def _rooms(self, values: Array) -> Array:
        return np.ascontiguousarray(1 + MARGIN - (values - self.ideal) / self.extent)


def _inverse_rays(shift: Array) -> Array:
    """Breaks a stick at the points of a shifted lattice, which spreads the rays evenly over the simplex."""
    places = (_lattice(len(shift)) + shift[:, None]) % 1
    left = np.cumprod(places ** (1 / np.arange(len(shift), 0, -1))[:, None], axis=0)
    return 1 / (-np.diff(left, axis=0, prepend=1, append=0) + 1e-12)


@cache
def _lattice(dimensions: int) -> Array:
    """A Kronecker sequence, of which every run of consecutive points is spread evenly too."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimensions + 1))
    strides = root ** -np.arange(1.0, dimensions + 1)
    return np.array([stride * np.arange(RAYS_PER_DIMENSION * dimensions) % 1 for stride in strides])
