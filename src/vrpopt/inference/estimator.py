"""The paper's randomized estimator of a Hessian, on its own."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from vrpopt._kernels.geometry import normalize
from vrpopt._kernels.metric import replay_unguarded
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_count, as_number

_RELATIVE_STEP = 1e-4  # about the fourth root of the rounding error, which suits a second difference

# Replays go on in rounds of so many passes, until as many rounds in a row bring no smaller change.
_PASSES, _PATIENCE, _MOST_ROUNDS = 10, 3, 200


def estimate_hessian(
    fun: Callable[[Array], float | None],
    x: ArrayLike,
    step: ArrayLike | None = None,
    *,
    probes: int | None = None,
    seed: int | np.random.Generator | None = None,
) -> Array:
    """Estimate the Hessian of `fun` at `x` from its curvature along random directions.

    Each probe costs two evaluations, and `x` one. A probe that fails is replaced by another.

    Args:
        fun: Takes an array of shape (n,). NaN, infinity or None mean that the evaluation failed.
        x: The point. It need not be a minimum.
        step: How far the probes go from `x`: one number or one for each variable. The default,
            1e-4 max(|x|, 1), suits values with full precision. Rounded or noisy ones need far more.
        probes: The number of directions, by default (n + 2)². It takes n (n + 1) / 2 to determine the
            matrix, and with fewer than twice as many the estimate can be poor.
        seed: An integer or a `numpy.random.Generator`, to make the estimate repeatable.

    Returns:
        A symmetric array of shape (n, n), which need not be positive definite.

    Raises:
        ValueError: An argument has a wrong shape or value, `fun` fails at `x`, or half of the probes fail.
    """
    centre = as_array("x", x)
    if centre.ndim != 1 or not centre.size or not np.isfinite(centre).all():
        raise ValueError(f"x must be a vector of finite numbers, not {x!r}")
    n = len(centre)
    scale = _read_step(step, centre)
    count = (n + 2) ** 2 if probes is None else as_count("probes", probes, 1)
    rng = np.random.default_rng(seed)
    directions, curvatures = _measure(fun, centre, scale, count, rng)
    return _fit(directions, curvatures, rng) / np.outer(scale, scale)


def _read_step(step: ArrayLike | None, centre: Array) -> Array:
    if step is None:
        return _RELATIVE_STEP * np.maximum(np.abs(centre), 1)
    scale = as_array("step", step)
    if scale.shape not in ((), centre.shape):
        raise ValueError(f"step must be one number or {len(centre)}, but it has shape {scale.shape}")
    if not (np.isfinite(scale).all() and (centre + scale > centre).all()):
        raise ValueError(f"step must be finite, positive and large enough to change x, not {step!r}")
    return np.broadcast_to(scale, centre.shape)


def _measure(
    fun: Callable[[Array], float | None], centre: Array, scale: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Unit vectors and the curvatures along them, both in units of `scale`."""

    def value(move: Array) -> float:
        return as_number("the value of fun", fun(centre + scale * move))

    middle = value(np.zeros_like(centre))
    if not math.isfinite(middle):
        raise ValueError(f"fun must have a finite value at x, not {middle}")
    directions, curvatures = np.empty((count, len(centre))), np.empty(count)
    measured = failed = 0
    while measured < count:
        direction = directions[measured]
        rng.standard_normal(out=direction)
        normalize(direction)
        rise = value(direction) - middle
        if math.isfinite(rise) and math.isfinite(curvature := rise + (value(-direction) - middle)):
            curvatures[measured] = curvature
            measured += 1
        elif (failed := failed + 1) > count:
            raise ValueError(f"fun failed on {failed} of {failed + measured} probes: try a smaller step")
    return directions, curvatures


def _fit(directions: Array, curvatures: Array, rng: np.random.Generator) -> Array:
    estimate = curvatures.mean() * np.eye(directions.shape[1])
    passes = np.tile(np.arange(len(curvatures), dtype=np.int64), (_PASSES, 1))
    changes: list[float] = []
    while len(changes) < _MOST_ROUNDS and not (changes and len(changes) - np.argmin(changes) > _PATIENCE):
        previous = estimate
        estimate = replay_unguarded(previous, directions, curvatures, rng.permuted(passes, axis=1).ravel())
        changes.append(float(np.abs(estimate - previous).max()))
    return estimate
