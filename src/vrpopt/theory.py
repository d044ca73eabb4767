"""The analysis in Stich, Müller and Gärtner, "Variable Metric Random Pursuit", as functions.

Throughout, `upper` and `lower` are the paper's L and M: matrices that bound the Hessian of a convex function
from above and below. `cov` is the covariance Σ of the directions, by default the identity. `accuracy` is
the share μ of the possible decrease that a line search achieves, 1 if it is exact. Equations and
theorems are numbered as in the version of 30 September 2014.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_count, as_definite, as_finite, as_positive

__all__ = [
    "condition_bound",
    "convergence_factor",
    "convex_iterations",
    "hessian_error",
    "iterations",
    "kappa_e",
    "kappa_t",
    "replay_factor",
]


def kappa_e(
    upper: ArrayLike, gradient: ArrayLike, *, lower: ArrayLike | None = None, cov: ArrayLike | None = None
) -> float:
    """κ_E(L, Σ, ML⁻¹, ∇f): how much slower than with a perfect metric a step from here can be (equation 12).

    With M = L, the default, a step gains at least μ ∇f' L⁻¹ ∇f / (2 n κ_E) on average (Lemma 5).
    """
    matrix, floor, covariance = _read_problem(upper, lower, cov)
    y = as_array("gradient", gradient)
    if y.shape != (len(matrix),) or not np.isfinite(y).all() or not y.any():
        raise ValueError(f"gradient must be {len(matrix)} finite numbers, not all zero")
    newton = np.linalg.solve(matrix, y)
    sigma = newton @ np.linalg.solve(covariance, newton) / (y @ newton)
    return _kappa(matrix, floor, covariance, sigma)


def kappa_t(upper: ArrayLike, *, lower: ArrayLike | None = None, cov: ArrayLike | None = None) -> float:
    """κ_T(LΣ, ML⁻¹): the largest κ_E over all gradients (equation 13, Lemma 4).

    It is 1 if Σ is a multiple of L⁻¹ and M = L.
    """
    matrix, floor, covariance = _read_problem(upper, lower, cov)
    root = np.linalg.cholesky(covariance)
    return _kappa(matrix, floor, covariance, 1 / np.linalg.eigvalsh(root.T @ matrix @ root)[0])


def convergence_factor(
    upper: ArrayLike,
    *,
    lower: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    accuracy: float = 1.0,
    strongly_convex: bool = True,
) -> float:
    """The factor by which an iteration of F-RP at least shrinks the expected f - f* (Theorems 2 and 3).

    That is equation (20). With `strongly_convex=False` it is equation (22), and M need only satisfy
    f(x) - f* ≥ ½ (x - x*)' M (x - x*).
    """
    return 1 - _rate(upper, lower, cov, accuracy, strongly_convex)


def iterations(
    upper: ArrayLike,
    reduction: float,
    *,
    lower: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    accuracy: float = 1.0,
    strongly_convex: bool = True,
) -> int:
    """The iterations after which the expected f - f* is at most `reduction` times the first one."""
    logarithm = math.log(_share("reduction", reduction))
    rate = _rate(upper, lower, cov, accuracy, strongly_convex)
    return math.ceil(logarithm / math.log1p(-rate)) if rate < 1 else int(logarithm < 0)


def convex_iterations(
    upper: ArrayLike,
    tolerance: float,
    *,
    radius: float,
    gap: float,
    cov: ArrayLike | None = None,
    accuracy: float = 1.0,
) -> int:
    """The iterations after which the expected f - f* is at most `tolerance`, for any convex f (Theorem 1).

    Args:
        upper: L.
        tolerance: In the units of f.
        radius: The largest distance, in the norm of L, from a minimizer to a point as good as the start.
        gap: f - f* at the start.
        cov: Σ.
        accuracy: μ.
    """
    rate = _rate(upper, None, cov, accuracy, strongly_convex=True)
    constant = max(2 * as_positive("radius", radius) ** 2 / rate, as_positive("gap", gap, or_zero=True))
    return math.ceil(constant / as_positive("tolerance", tolerance)) - 1


def hessian_error(difference: ArrayLike, updates: int) -> float:
    """The exact expectation of |B - H|², in the Frobenius norm, after so many updates (Theorem 4).

    Args:
        difference: B - H at the start, a symmetric matrix.
        updates: The number of unguarded updates by equation (24), each along a new random direction.
    """
    error = as_array("difference", difference)
    if error.ndim != 2 or error.shape[0] != error.shape[1] or not error.size or not np.isfinite(error).all():
        raise ValueError("difference must be a square matrix of finite numbers")
    n, count = len(error), as_count("updates", updates, 0)
    omega = math.sqrt(4 * n * n + 4 * n - 7)
    fast, slow = (((2 * n * n + 2 * n - 5 + w) / (2 * n * (n + 2))) ** count for w in (-omega, omega))
    squares, trace = np.sum((error + error.T) ** 2) / 4, np.trace(error)
    return float((slow + fast) * squares / 2 + (slow - fast) * ((n + 0.5) * squares - trace**2) / omega)


def condition_bound(error: float, smallest: float, largest: float, *, mismatch: float = 1.0) -> float:
    """A bound on κ(H⁻¹B) for an estimate B of a matrix X that resembles H (Theorem 5).

    Args:
        error: |B - X| in the Frobenius norm. The bound is infinite from `smallest`² / `largest` on.
        smallest: A lower bound on the eigenvalues of B, X and H.
        largest: An upper bound on them.
        mismatch: κ(H⁻¹X), which is 1 if X is H itself.
    """
    smallest, largest = as_positive("smallest", smallest), as_positive("largest", largest)
    if largest < smallest:
        raise ValueError(f"largest must be at least smallest, but {largest} < {smallest}")
    if as_finite("mismatch", mismatch) < 1:
        raise ValueError(f"mismatch is a condition number and must be at least 1, not {mismatch}")
    share = as_positive("error", error, or_zero=True) * largest / smallest**2
    return (mismatch + share) / (1 - share) if share < 1 else math.inf


def replay_factor(directions: ArrayLike) -> float:
    """The factor by which an update along a random one of these rows at least shrinks the expected |B - H|².

    It is 1 below n (n + 1) / 2 rows. For a growing store of random rows it approaches the factor of new
    directions, 1 - 2 / (n (n + 2)), which is Theorem 6. The cost is that of a matrix of order n² / 2.
    """
    rows = as_array("directions", directions)
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise ValueError("directions must be a matrix of finite rows, none of them zero")
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    i, j = np.triu_indices(rows.shape[1])
    outer = rows[:, i] * rows[:, j] * np.where(i == j, 1, math.sqrt(2))
    return 1 - max(float(np.linalg.eigvalsh(outer.T @ outer)[0]), 0.0) / len(rows)


def _read_problem(
    upper: ArrayLike, lower: ArrayLike | None, cov: ArrayLike | None
) -> tuple[Array, float, Array]:
    """L, the smallest eigenvalue of ML⁻¹, and Σ."""
    matrix = np.atleast_1d(as_array("upper", upper))
    n = max(len(matrix), 1)
    matrix = as_definite("upper", matrix, n)
    floor = 1.0
    if lower is not None:
        spectrum = scipy.linalg.eigvalsh(as_definite("lower", lower, n), matrix)
        if spectrum[-1] > 1 + _rounding(matrix):
            raise ValueError("lower must not exceed upper in any direction")
        floor = min(spectrum[0], 1.0)
    return matrix, floor, np.eye(n) if cov is None else as_definite("cov", cov, n)


def _rounding(matrix: Array) -> float:
    return 10 * len(matrix) * float(np.finfo(float).eps * np.linalg.cond(matrix))


def _kappa(upper: Array, floor: float, cov: Array, sigma: float) -> float:
    return float((np.vdot(upper, cov) * sigma + 2) / (floor * (len(upper) + 2)))


def _rate(
    upper: ArrayLike, lower: ArrayLike | None, cov: ArrayLike | None, accuracy: float, strongly_convex: bool
) -> float:
    kappa = kappa_t(upper, lower=lower, cov=cov)
    return _share("accuracy", accuracy) / ((1 if strongly_convex else 4) * np.shape(upper)[0] * kappa)


def _share(name: str, given: float) -> float:
    share = as_positive(name, given)
    if share > 1:
        raise ValueError(f"{name} must be at most 1, not {given}")
    return share
