"""Brings a point back within the bounds, at the least cost in some metric.

Clipping would put creases into a smooth field, and would undo a part of a step that the rest relies on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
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

    def yields(self, forces: Array) -> Array:
        spanned = forces @ self.basis.T @ self.axes
        return (
            forces / self.outside
            + (spanned * (1 / self.inside - 1 / self.outside)) @ self.axes.T @ self.basis
        )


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
        normals = np.zeros((len(held), len(z)))
        normals[np.arange(len(held)), held] = signs
        normals = whitening.gradient(normals)
        moves = stiffness.yields(normals) if stiffness else normals
        gaps = signs * (np.where(signs > 0, lower[held], upper[held]) - z[held]) / units[held]
        try:
            gram = moves @ normals.T
            factor = np.linalg.cholesky(gram + NUGGET * np.diag(gram.diagonal()))
            multipliers = nnls(factor.T, solve_triangular(factor, gaps, lower=True))[0]
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            break
        near = z + units * whitening.changes(multipliers @ moves)
        held, signs = held[multipliers > 0], signs[multipliers > 0]
    return np.clip(near, lower, upper)
