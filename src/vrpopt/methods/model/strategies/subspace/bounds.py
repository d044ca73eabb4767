"""Brings a point back within the bounds, at the least cost in some metric.

Clipping would put creases into a smooth field, and would undo a part of a step that the rest relies on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from vrpopt.core.protocol import Array
from vrpopt.methods.model.strategies.subspace.whitening import Whitening

MAX_PASSES = 6  # Each pass takes in the bounds that the last one broke. What is left is clipped.
MAX_HELD = 200  # The time for a pass grows with the cube of the bounds that it holds.
NUGGET = 1e-10  # This share of the diagonal keeps apart the bounds of variables that are all but the same.


@dataclass(frozen=True)
class Stiffness:
    """A unit move costs `inside` along each of the `axes` of a span with this `basis`, and else `outside`."""

    basis: Array
    axes: Array
    inside: Array
    outside: float

    def gram(self, products: Array, spanned: Array) -> Array:
        """How far each force moves along the others, from their products and their parts in the span."""
        spanned = spanned @ self.axes
        return products / self.outside + spanned * self._softer @ spanned.T

    def move(self, force: Array) -> Array:
        return (
            force / self.outside + self.axes @ (self._softer * (self.basis @ force @ self.axes)) @ self.basis
        )

    @property
    def _softer(self) -> Array:
        return 1 / self.inside - 1 / self.outside


def within_bounds(whitening: Whitening, z: Array, stiffness: Stiffness | None = None) -> Array:
    """By default in the prior's metric. It solves the dual problem, with a multiplier for each bound held."""
    lower, upper, units = whitening.task.lower, whitening.task.upper, whitening.units
    near, held, signs = z, np.zeros(0, dtype=np.intp), np.zeros(0)
    for _ in range(MAX_PASSES if stiffness or not whitening.prior.root.is_identity else 0):
        excess = np.maximum(lower - near, near - upper) / units
        excess[held] = 0
        broken = np.argsort(-excess, kind="stable")[: min(np.count_nonzero(excess > 0), MAX_HELD - len(held))]
        if not len(broken):
            break
        held, signs = np.r_[held, broken], np.r_[signs, np.where(near[broken] < lower[broken], 1.0, -1.0)]
        gram = _gram(whitening, held, stiffness) * np.outer(signs, signs)
        gaps = signs * (np.where(signs > 0, lower[held], upper[held]) - z[held]) / units[held]
        try:
            factor = np.linalg.cholesky(gram + NUGGET * np.diag(gram.diagonal()))
            multipliers = nnls(factor.T, solve_triangular(factor, gaps, lower=True))[0]
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            break
        force = whitening.gradient(np.bincount(held, signs * multipliers, len(z)).astype(float))
        near = z + units * whitening.changes(stiffness.move(force) if stiffness else force)
        held, signs = held[multipliers > 0], signs[multipliers > 0]
    return np.clip(near, lower, upper)


def _gram(whitening: Whitening, held: NDArray[np.intp], stiffness: Stiffness | None) -> Array:
    if stiffness and whitening.prior.root.is_identity:
        return stiffness.gram(np.eye(len(held)), stiffness.basis[:, held].T)
    normals = np.zeros((len(held), whitening.task.n))
    normals[np.arange(len(held)), held] = 1
    normals = whitening.gradient(normals)
    products = normals @ normals.T
    return stiffness.gram(products, normals @ stiffness.basis.T) if stiffness else products
