"""Markov chains on a cheap density that can be bent, thin and in several parts."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.cluster.vq import kmeans2

from vrpopt.core.protocol import Array
from vrpopt.methods.model.numerics import EPSILON, TINY, Rows

LogDensity: TypeAlias = Callable[[Array], Array]
Normal: TypeAlias = tuple[
    Array, Array
]  # a mean, and a root whose product with its transpose is the covariance

_FREEDOM = 5  # Proposals have the heavy tails of Student's t, so that no walker is stranded beyond them.
_CLUSTER_SIZE = 8  # A cluster has so many walkers for each dimension, which its covariance needs.
_MOST_CLUSTERS, _STRETCH = 10, 3.0
_SHORTEST_MOVE = 0.03  # Moves are between this share of the distance of two walkers, and all of it.


@dataclass(frozen=True)
class Mixture:
    """Student's t distributions in equal shares."""

    means: Array
    roots: Array

    @classmethod
    def covering(cls, walkers: Array, others: Sequence[Normal], rng: np.random.Generator) -> Mixture:
        """One part for all walkers, one for each of their clusters, and the `others`.

        Each comes again drawn out along its longest axis, which is where a valley goes on.
        """
        count, n = walkers.shape
        parts = [whole := _normal(walkers), *others]
        if (clusters := min(count // (_CLUSTER_SIZE * n), _MOST_CLUSTERS)) > 1:
            whitened = np.linalg.solve(whole[1], (walkers - whole[0]).T).T
            with warnings.catch_warnings(action="ignore"):  # An empty cluster does no harm.
                labels = kmeans2(whitened, whitened[rng.permutation(count)[:clusters]], minit="matrix")[1]
            parts += [_normal(own) for i in range(clusters) if len(own := walkers[labels == i]) > 2 * n]
        parts += [(mean, _stretched(root, np.linalg.norm(whole[1], axis=1))) for mean, root in parts]
        means, roots = zip(*parts, strict=True)
        return cls(np.array(means), np.array(roots))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        parts = rng.integers(len(self.means), size=count)
        moves = rng.standard_normal((count, self.means.shape[1]))
        moves /= np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.means[parts] + np.einsum("ijk,ik->ij", self.roots[parts], moves)

    def log_density(self, points: Array) -> Array:
        """Up to a constant."""
        moves = np.linalg.inv(self.roots) @ (points.T - self.means[:, :, None])
        logs = -(_FREEDOM + points.shape[1]) / 2 * np.log1p(np.square(moves).sum(axis=1) / _FREEDOM)
        logs -= np.linalg.slogdet(self.roots)[1][:, None]
        top = logs.max(axis=0)
        return np.asarray(top + np.log(np.exp(logs - top).sum(axis=0)))


def walk(
    log_density: LogDensity, walkers: Array, modes: Sequence[Normal], sweeps: int, rng: np.random.Generator
) -> Array:
    """The walkers after so many sweeps, each of which makes two Metropolis moves.

    A draw from a mixture carries a walker along tails and between modes, and keeps the `modes` from dying
    out. A move of differential evolution follows a shape that the mixture misses. Each half of the walkers
    takes its moves from the other, since a walker that shapes its own moves shuns the tails.
    """
    walkers, levels = walkers.copy(), log_density(walkers)

    def move(own: Rows, trials: Array, bias: Array | float = 0.0) -> None:
        new = log_density(trials)
        accepted = new + bias + rng.exponential(size=len(own)) > levels[own]
        walkers[own[accepted]], levels[own[accepted]] = trials[accepted], new[accepted]

    for own, other in itertools.permutations(np.array_split(rng.permutation(len(walkers)), 2)):
        mixture = Mixture.covering(walkers[other], modes, rng)
        for _ in range(sweeps):
            trials = mixture.draw(len(own), rng)
            here, there = np.split(mixture.log_density(np.vstack([walkers[own], trials])), 2)
            move(own, trials, here - there)
            first, second = walkers[rng.choice(other, (2, len(own)))]
            move(own, walkers[own] + _SHORTEST_MOVE ** rng.random((len(own), 1)) * (first - second))
    if (alive := np.isfinite(levels)).any():
        walkers[~alive] = rng.choice(walkers[alive], (~alive).sum())
    return walkers


def _stretched(root: Array, units: Array) -> Array:
    axis = np.linalg.svd(root / units[:, None]).Vh[0]
    return np.asarray(root + (_STRETCH - 1) * np.outer(root @ axis, axis))


def _normal(points: Array) -> Normal:
    """Walkers can coincide, so the covariance gets a floor."""
    mean = points.mean(axis=0)
    floor = np.diag(np.sqrt(EPSILON) * points.std(axis=0) + EPSILON * abs(mean) + np.sqrt(TINY))
    return mean, np.linalg.qr(np.vstack([(points - mean) / np.sqrt(len(points)), floor])).R.T
