"""The arithmetic of a measurement. Steps are the rows of a matrix S, and differences stand for S H Sᵀ."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from vrpopt.core.protocol import Array

_LINE_DEGREE = 3


def fit_line(nodes: Array, values: Array) -> tuple[float, float, float]:
    """The value and second derivative at zero, and the standard deviation of what a cubic leaves."""
    powers = np.vander(nodes, _LINE_DEGREE + 1, increasing=True)
    changes = values - values[0]
    coefficients = np.linalg.lstsq(powers, changes, rcond=None)[0]
    noise = np.hypot.reduce(changes - powers @ coefficients) / np.sqrt(len(nodes) - _LINE_DEGREE - 1)
    return float(values[0] + coefficients[0]), float(2 * coefficients[2]), float(noise)


def fit_axes(shares: Array, rises: Array) -> tuple[Array, Array]:
    """First and second differences, from the rises forward along each step and then backward."""
    (ahead, behind), (forward, backward) = shares.reshape(2, -1), (rises / shares).reshape(2, -1)
    seconds = 2 * (forward + backward) / (ahead + behind)
    return forward - seconds * ahead / 2, seconds


def pair_weights(signs: Array, order: int, *, central: bool) -> Array:
    """The sum or difference of every two steps, as rows of weights.

    Random signs keep the errors of the axes from adding up: they then grow with √order, not with order.
    """
    first, second = np.triu_indices(order, 1)
    weights = np.zeros((len(first), order))
    weights[np.arange(len(first)), first], weights[np.arange(len(first)), second] = signs
    return np.vstack([weights, -weights]) if central else weights


def fit_pairs(weights: Array, rises: Array, firsts: Array, seconds: Array) -> Array:
    """All second differences. Where a pair was taken both ways, the mean is free of cubic terms."""
    order = len(seconds)
    first, second = np.nonzero(weights)[1].reshape(-1, 2).T
    rows = np.arange(len(weights))
    mixed = rises - weights @ firsts - weights**2 @ seconds / 2
    sums, counts = np.zeros((order, order)), np.zeros((order, order))
    np.add.at(sums, (first, second), mixed / (weights[rows, first] * weights[rows, second]))
    np.add.at(counts, (first, second), 1)
    upper = sums / np.maximum(counts, 1)
    return upper + upper.T + np.diag(seconds)


def asymmetry(weights: Array, rises: Array, firsts: Array, seconds: Array) -> float:
    """How far the forward pairs disagree with the backward: roughly, the Hessian's change over a step."""
    halves = zip(np.split(weights, 2), np.split(rises, 2), strict=True)
    return disagreement(*(fit_pairs(*half, firsts, seconds) for half in halves))


def unit_steps(steps: Array, differences: Array, least: float) -> Array:
    """The Hessian's eigenvectors, each so long that its second difference is ±1.

    Eigenvalues of `differences` count as at least `least`. Working on the steps, never on H itself, keeps
    soft directions accurate beside stiff ones.
    """
    eigenvalues, vectors = np.linalg.eigh(differences)
    conjugate = (vectors / np.sqrt(np.maximum(np.abs(eigenvalues), least))).T @ steps
    _, lengths, directions = np.linalg.svd(conjugate)
    return np.maximum(lengths, np.finfo(float).eps * lengths[0])[:, None] * directions


def in_steps(offsets: Array, steps: Array) -> Array:
    """The weights that make up `offsets` from `steps`, which are at right angles to each other."""
    return offsets @ steps.T / np.square(steps).sum(axis=1)


def disagreement(differences: Array, other: Array) -> float:
    """The largest relative gap between two curvatures, over all directions."""
    eigenvalues, vectors = np.linalg.eigh(differences)
    if not np.abs(eigenvalues).min() > np.finfo(float).eps * np.abs(eigenvalues).max():
        return np.inf
    whitening = vectors / np.sqrt(np.abs(eigenvalues))
    return float(np.abs(np.linalg.eigvalsh(whitening.T @ (other - differences) @ whitening)).max())


def independence(differences: Array) -> float:
    """1 for conjugate steps, and near 0 where they are so far from it that errors are magnified."""
    sizes = np.sqrt(np.abs(np.diag(differences)))
    if not sizes.all():
        return 0.0
    return float(np.abs(np.linalg.eigvalsh(differences / np.outer(sizes, sizes))).min())


def inverse_root(matrix: Array) -> Array | None:
    """R with R Rᵀ = matrix⁻¹; None unless the matrix is positive definite."""
    factor, fault = dpotrf(matrix)
    return None if fault or not np.isfinite(factor).all() else dtrtri(factor)[0]
