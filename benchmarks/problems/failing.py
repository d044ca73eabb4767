"""Made-up simulators that often fail: by chance, in patches, or beyond curved edges that hold the minimum."""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.optimize

from .problem import Problem

KINDS = ("chance", "fine patches", "wide patches", "curved edges")
PATCH_SIZES = {"fine patches": 0.05, "wide patches": 0.5}  # in first steps
CONDITION, WAVES, BUDGET_MULTIPLE = 6, 30, 100
EDGE_BENDS = np.array([0.05, 0.015, 0.0])


@dataclass(frozen=True, eq=False)
class Terrain:
    """A bent valley with linear walls, and the random numbers that say where it cannot be evaluated."""

    axes: np.ndarray
    bottom: np.ndarray
    waves: np.ndarray
    phases: np.ndarray
    normals: np.ndarray

    @classmethod
    def drawn(cls, n: int, seed: int) -> "Terrain":
        rng = np.random.default_rng([seed, n])
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, CONDITION, n)
        bottom = 2 * rng.choice([-1, 1], n) * rng.uniform(0.5, 1.5, n)
        waves, phases = rng.normal(size=(WAVES, n)), rng.uniform(0, 7, WAVES)
        normals = rng.normal(size=(len(EDGE_BENDS), n)) / n**0.5 + bottom / np.linalg.norm(bottom)
        return cls(axes, bottom, waves, phases, normals)

    def value(self, x: np.ndarray) -> float:
        u = (x - self.bottom) @ self.axes
        return float(np.sum(np.sqrt(1 + u**2) - 1) + 0.3 * (u[1] - 0.1 * u[0] ** 2) ** 2)

    def margins(self, x: np.ndarray) -> np.ndarray:
        """Positive inside each of the edges, which cut off the last 40% of the way to the bottom."""
        return self.normals @ (0.6 * self.bottom - x) - EDGE_BENDS * np.sum(np.diff(x) ** 2)

    @cached_property
    def least_inside_edges(self) -> float:
        inside = {"type": "ineq", "fun": self.margins}
        return scipy.optimize.minimize(self.value, 0 * self.bottom, constraints=inside, tol=1e-12).fun

    def is_in_patch(self, x: np.ndarray, size: float) -> bool:
        """About a third of the space is, but neither the start nor the bottom."""
        clearance = min(np.linalg.norm(x), np.linalg.norm(x - self.bottom)) / size
        field = np.sum(np.cos(self.waves @ x / size + self.phases)) / math.sqrt(WAVES / 2)
        return field > 0.4 + 4 * math.exp(-(clearance**2))

    def failure_test(self, kind: str) -> Callable[[np.ndarray], bool]:
        if kind == "chance":  # Three points in ten fail, and the same ones in every run.
            return lambda x: x.any() and zlib.crc32(x.tobytes()) % 10 < 3
        if kind == "curved edges":
            return lambda x: self.margins(x).min() < 0
        return lambda x: self.is_in_patch(x, PATCH_SIZES[kind])


@cache
def failing(kind: str, n: int, seed: int) -> Problem:
    terrain = Terrain.drawn(n, seed)
    fails = terrain.failure_test(kind)

    def f(x: np.ndarray) -> float:
        return math.nan if fails(np.asarray(x, dtype=float)) else terrain.value(x)

    minimum = terrain.least_inside_edges if kind == "curved edges" else 0.0
    name = f"{kind.replace(' ', '-')}-{n}-s{seed}"
    return Problem(name, f, np.zeros(n), np.ones(n), BUDGET_MULTIPLE * n, minimum=minimum)
