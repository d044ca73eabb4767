"""A prior's covariance, a root of it or an ensemble, as deviations and a root of the correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import bandwidth
from scipy.sparse.csgraph import connected_components

from vrpopt.core.events import decode_array, encode_array
from vrpopt.core.protocol import Array
from vrpopt.core.roots import BlockRoot, FactorRoot, Root
from vrpopt.core.rounding import SAVED_ROUNDING
from vrpopt.problem.arguments import as_array
from vrpopt.problem.labels import order_columns, order_matrix
from vrpopt.problem.space import Space

# A root with fewer columns than rows gives no density. This share of each variance, kept apart, mends that.
LEAST_OWN_VARIANCE = 1e-4


def read_covariance(given: Any, space: Space) -> tuple[Array, Root]:
    """Of the free variables, as are the others' results. A sparse matrix is never made dense as a whole."""
    name, n = "the prior's covariance", space.n
    is_sparse = sparse.issparse(given)
    matrix = (
        sparse.csr_array(given, dtype=float)
        if is_sparse
        else as_array(name, order_matrix(name, given, space.labels))
    )
    if matrix.shape != (n, n):
        raise ValueError(
            f"{name} must have shape {(n, n)}, a row for each variable, not {matrix.shape}. For draws from "
            'the prior, pass prior={"ensemble": draws}'
        )
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(f"{name} must be finite")
    if len(space.free) < n:
        matrix = matrix[space.free][:, space.free]
    deviations = _checked(np.sqrt(np.maximum(matrix.diagonal(), 0)), name, space)
    blocks = []
    for places in _correlated_sets(matrix):
        block: Any = matrix if len(places) == len(deviations) else matrix[places][:, places]
        block = block.toarray() if is_sparse else block
        block /= deviations[places]
        block /= deviations[places, None]
        if any(abs(block[i] - block[:, i]).max() > SAVED_ROUNDING for i in range(len(block))):
            raise ValueError(f"{name} must be symmetric")
        try:
            blocks.append((places, np.linalg.cholesky(block)))
        except np.linalg.LinAlgError:
            first = space.label(space.free[places[0]])
            raise ValueError(
                f"{name} must be positive definite, which it is not among {first} and the variables "
                "correlated with it. If it is singular, add a little to its diagonal"
            ) from None
    return deviations, BlockRoot(tuple(blocks))


def read_root(given: Any, space: Space) -> tuple[Array, Root]:
    name = "the prior's root"
    root = as_array(name, given.toarray() if sparse.issparse(given) else given)
    if root.ndim != 2 or len(root) != space.n or not np.isfinite(root).all():
        raise ValueError(f"{name} must be a finite matrix with {space.n} rows, one for each variable")
    deviations = _checked(np.sqrt(np.einsum("ij,ij->i", root, root))[space.free], name, space)
    if root.shape == (len(space.free),) * 2 and root.diagonal().all() and not bandwidth(root)[1]:
        root /= deviations[:, None]
        return deviations, BlockRoot(((np.arange(space.n), np.ascontiguousarray(root)),))
    if root.shape[1] >= len(space.free):
        return read_covariance(root @ root.T, space)
    return deviations, FactorRoot.of(root[space.free].T / deviations, LEAST_OWN_VARIANCE)


def read_ensemble(given: Any, space: Space) -> tuple[Array, Array, Root]:
    """Also its mean, for all variables in their own units.

    A prior that ruled out all that k draws do not span would be certain of far too much. So each variable
    keeps 1/k of its variance apart, which is the sampling variance of a correlation.
    """
    name = "the prior's ensemble"
    if isinstance(given, list | tuple) and given and isinstance(given[0], dict):
        given = [np.frombuffer(key) for key in space.read(name, given)[0]]
    draws = as_array(name, order_columns(name, given, space.labels))
    if draws.ndim != 2 or draws.shape[1] != space.n or len(draws) < 2:
        raise ValueError(
            f"{name} must have a row for each of two or more draws, and {space.n} columns, not the shape "
            f"{draws.shape}"
        )
    is_log = np.array([variable.log for variable in space.variables])
    for row, i in np.argwhere(~np.isfinite(draws) | (is_log & (draws <= 0)))[:1].tolist():
        wanted = "positive, in the variable's own units" if is_log[i] else "finite"
        raise ValueError(f"in row {row} of {name}, {space.label(i)} must be {wanted}")
    np.log10(draws, out=draws, where=is_log)
    mean = draws.mean(axis=0)
    factors = (draws - mean)[:, space.free] / (len(draws) - 1) ** 0.5
    deviations = _checked(
        np.linalg.norm(factors, axis=0) * (np.ptp(draws, axis=0) > 0)[space.free], name, space
    )
    mean[is_log] = 10 ** mean[is_log]
    return mean, deviations, FactorRoot.of(factors / deviations, 1 / len(draws))


def describe_root(root: Root) -> dict[str, Any]:
    """As JSON, without the zeros above a diagonal."""
    if isinstance(root, FactorRoot):
        return {"axes": encode_array(root.axes), "spreads": root.spreads.tolist(), "rest": root.rest}
    triangles = ((places, lower[np.tri(len(lower), dtype=bool)]) for places, lower in root.blocks)
    return {"blocks": [[places.tolist(), encode_array(entries)] for places, entries in triangles]}


def rebuild_root(stored: dict[str, Any]) -> Root:
    if "axes" in stored:
        return FactorRoot(decode_array(stored["axes"]).copy(), np.array(stored["spreads"]), stored["rest"])
    blocks = []
    for places, entries in stored["blocks"]:
        lower = np.zeros((len(places), len(places)))
        lower[np.tri(len(places), dtype=bool)] = decode_array(entries)
        blocks.append((np.array(places), lower))
    return BlockRoot(tuple(blocks))


def _checked(deviations: Array, name: str, space: Space) -> Array:
    for i in space.free[~(deviations > 0)][:1].tolist():
        raise ValueError(
            f"{name} gives {space.label(i)} no variance. Give it some, or fix it by equal bounds"
        )
    return deviations


def _correlated_sets(matrix: Any) -> list[NDArray[np.intp]]:
    if not sparse.issparse(matrix) and len(matrix) > 1 and matrix[0].all():
        return [np.arange(len(matrix))]  # As a graph, a full matrix would take more memory than it has.
    _, labels = connected_components(sparse.csr_array(matrix != 0), directed=False)
    sets = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return [places for places in sets if len(places) > 1]
