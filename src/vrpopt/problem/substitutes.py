"""Points not yet used, for when a method has nothing new to propose."""

from __future__ import annotations

from collections.abc import Container

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from vrpopt.core.points import key_of, rows_of
from vrpopt.core.protocol import Array, LinearRows
from vrpopt.core.rounding import COMPUTED_ROUNDING
from vrpopt.problem.definition import Problem

# Up to this many points a grid is listed in full, at a few megabytes. No run uses up a larger one.
_LARGEST_LISTED_GRID = 50_000
_LARGEST_PARTIAL_GRID = 500_000  # So many may be drawn up before the linear constraints thin them out.
_BLOCKED_SHARE = 1e-6  # If the constraints leave less than this of a move, what is left is rounding.

# The random search for an unused point begins so close, in steps, that the point can stand in for the
# proposal, and widens until it has passed any gap in a grid or between floating-point numbers.
_FIRST_RADIUS = 1e-3
_WIDENING = 1.1
_TRIES = 500


def enumerate_grid(problem: Problem) -> set[bytes] | None:
    """The keys of all points that may be asked, or None if they are too many."""
    space = problem.space
    if len(space.grids) < len(space.free):
        return None
    points = space.start[None]
    lower, upper = _tightened_bounds(problem)
    for index, grid in zip(space.free.tolist(), space.grids.values(), strict=True):
        values = grid.values_between(lower[index], upper[index], _LARGEST_PARTIAL_GRID // max(len(points), 1))
        if values is None:
            return None
        points = np.repeat(points, len(values), axis=0)
        points[:, index] = np.resize(values, len(points))
        points = points[_can_be_completed(problem.constraints.linear, points, index + 1, lower, upper)]
        if len(points) > _LARGEST_LISTED_GRID:
            return None
    points = points[problem.constraints.linear_violation(points) == 0]
    if not len(points):
        raise ValueError("no combination of the variables' allowed values meets the linear constraints")
    return set(map(key_of, points))


def _term_ranges(matrix: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the most that each variable can add to each row."""
    with np.errstate(invalid="ignore"):
        ends = np.where(matrix == 0, 0.0, [matrix * lower, matrix * upper])
    return ends.min(axis=0), ends.max(axis=0)


def _tightened_bounds(problem: Problem) -> tuple[Array, Array]:
    """What the linear constraints leave of each variable's range, given the ranges of the others."""
    rows, lower, upper = problem.constraints.linear, problem.space.lower.copy(), problem.space.upper.copy()
    for index in problem.space.free.tolist() if rows else ():
        assert rows is not None
        involved = rows.matrix[:, index] != 0
        ranges = _term_ranges(rows.matrix[involved], lower, upper)
        least, most = (np.delete(terms, index, axis=1).sum(axis=1) for terms in ranges)
        ends = np.array([rows.lower[involved] - most, rows.upper[involved] - least])
        low, high = np.sort(ends / rows.matrix[involved, index], axis=0)
        lower[index] = (low - COMPUTED_ROUNDING * (1 + abs(low))).max(initial=lower[index])
        upper[index] = (high + COMPUTED_ROUNDING * (1 + abs(high))).min(initial=upper[index])
    return lower, upper


def _can_be_completed(
    rows: LinearRows | None, points: Array, chosen: int, lower: Array, upper: Array
) -> NDArray[np.bool_]:
    """Whether each row can still hold, once the first `chosen` variables have their values."""
    if rows is None:
        return np.ones(len(points), dtype=bool)
    least, most = (terms[:, chosen:].sum(axis=1) for terms in _term_ranges(rows.matrix, lower, upper))
    sums = points[:, :chosen] @ rows.matrix[:, :chosen].T
    slack = COMPUTED_ROUNDING * (1 + abs(sums))  # The exact test judges what this keeps.
    return np.all((sums + least <= rows.upper + slack) & (sums + most >= rows.lower - slack), axis=1)


def nearest_listed(problem: Problem, z: Array, unused: set[bytes]) -> bytes:
    space = problem.space
    keys = list(unused)
    points = rows_of(keys, space.n)[:, space.free]
    for j in space.logs:
        points[:, j] = np.log(points[:, j])
    distances = np.square(points / space.scale - z).sum(axis=1)
    # The order of a set differs between processes, so it must not decide a tie.
    return min(keys[i] for i in np.flatnonzero(distances == distances.min()))


def random_nearby(problem: Problem, z: Array, used: Container[bytes], rng: np.random.Generator) -> bytes:
    """An unused point near `z` that meets the linear constraints or, failing that, comes closest."""
    space, constraints = problem.space, problem.constraints
    rows = constraints.scaled_rows(space)
    everything = np.arange(len(z))
    continuous = np.setdiff1d(everything, list(space.grids))
    spacing = np.spacing(np.abs(z))
    found: list[tuple[float, bytes]] = []
    for attempt in range(_TRIES):
        radius = np.maximum(_FIRST_RADIUS, spacing) * _WIDENING**attempt
        # Beyond the width of the box, clipping would give nothing but its corners.
        radius = np.minimum(radius, space.z_upper - space.z_lower)
        trial = np.clip(z + radius * rng.standard_normal(len(z)), space.z_lower, space.z_upper)
        if rows is not None:
            trial = _project(trial, everything, rows, space.z_lower, space.z_upper)
            if 0 < len(continuous) < len(z):
                on_grid = space.scaled(space.unscaled(trial))
                trial = _project(on_grid, continuous, rows, space.z_lower, space.z_upper)
        x = space.unscaled(trial)
        key, violation = key_of(x), float(constraints.linear_violation(x))
        if key not in used:
            if violation == 0:
                return key
            found.append((violation, key))
    if not found:
        raise RuntimeError("every point within the bounds and the linear constraints has been asked")
    return min(found)[1]


def nearest_allowed(problem: Problem, origin: Array, z: Array, units: Array) -> Array:
    """Within the bounds and the linear constraints, by a distance in these units. `origin` is within them."""
    space, rows = problem.space, problem.constraints.scaled_rows(problem.space)
    z = np.clip(z, space.z_lower, space.z_upper)
    if rows is None:
        return z
    for index, grid in space.grids.items():
        z[index] = grid.nearest(z[index])
    continuous = np.setdiff1d(np.arange(len(z)), list(space.grids))
    sums, wanted = rows.matrix @ origin, (z - origin) / units
    rows = LinearRows(rows.matrix * units, rows.lower - sums, rows.upper - sums)
    box = (space.z_lower - origin) / units, (space.z_upper - origin) / units
    move = _project(_project(wanted, continuous, rows, *box), continuous, rows, *box)  # The second polishes.
    return origin + move * units if abs(move).max() > _BLOCKED_SHARE * abs(wanted).max() else origin


def _project(z: Array, movable: NDArray[np.intp], rows: LinearRows, lower: Array, upper: Array) -> Array:
    """The nearest point within the rows and bounds that differs from `z` only in `movable`; else `z`.

    This is least distance programming by nonnegative least squares (Lawson and Hanson, Solving Least
    Squares Problems, chapter 23): minimize |d| subject to normals @ d >= needs.
    """
    matrix = np.vstack([rows.matrix, np.eye(len(z))])
    sums = matrix @ z
    normals = np.vstack([matrix, -matrix])[:, movable]
    needs = np.concatenate([np.r_[rows.lower, lower] - sums, sums - np.r_[rows.upper, upper]])
    lengths = np.linalg.norm(normals, axis=1)
    kept = np.isfinite(needs) & (lengths > 0)
    if not (needs[kept] > 0).any():
        return z
    system = np.vstack([normals[kept].T, needs[kept]]) / lengths[kept]
    unit = np.r_[np.zeros(len(movable)), 1.0]
    try:
        residual = system @ nnls(system, unit)[0] - unit
    except (RuntimeError, np.linalg.LinAlgError):
        return z
    if not -residual[-1] > np.finfo(float).eps:  # the constraints contradict each other
        return z
    moved = z.copy()
    moved[movable] -= residual[:-1] / residual[-1]
    return moved
