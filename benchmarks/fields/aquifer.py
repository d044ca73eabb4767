"""Steady flow with recharge toward a river on one edge. The unknowns are the cells' log conductivities."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import cholesky, solveh_banded
from scipy.linalg.blas import dtrmv
from scipy.spatial.distance import cdist

CORRELATION_LENGTH = 0.3  # of the square's side
NOISE = 0.01  # of the mean head at the wells
KINDS = [(20, 0.5), (20, 1.0), (50, 0.5), (50, 1.0), (100, 1.0), (50, 1.5)]  # wells, and the prior's spread


def correlations(side: int) -> np.ndarray:
    cells = np.indices((side, side)).reshape(2, -1).T / side
    distances = cdist(cells, cells)
    distances /= -CORRELATION_LENGTH
    return np.exp(distances, out=distances)


@lru_cache(maxsize=1)
def root(side: int) -> np.ndarray:
    return cholesky(correlations(side).T, lower=True, overwrite_a=True)


@dataclass(frozen=True)
class Aquifer:
    """A truth drawn from the prior, and its readings. `u` is standard normal under the prior."""

    side: int
    wells: int
    spread: float
    seed: int

    @property
    def n(self) -> int:
        return self.side**2

    @cached_property
    def _drawn(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        rng = np.random.default_rng(self.seed)
        wells, truth = rng.choice(self.n, self.wells, replace=False), rng.normal(size=self.n)
        heads = self.heads(self.field(truth))[wells]
        sigma = NOISE * heads.mean()
        return wells, truth, heads + sigma * rng.normal(size=self.wells), sigma

    @property
    def truth(self) -> np.ndarray:
        return self._drawn[1]

    def field(self, u: np.ndarray) -> np.ndarray:
        return self.spread * (dtrmv(root(self.side), u, lower=True) if u.ndim == 1 else u @ root(self.side).T)

    def heads(self, field: np.ndarray, recharge: np.ndarray | float = 1.0) -> np.ndarray:
        side = self.side
        k = np.exp(np.clip(field, -12, 12)).reshape(side, side)
        across, down = np.zeros((2, side, side))
        across[:, :-1], down[:-1] = 2 / (1 / k[:, 1:] + 1 / k[:, :-1]), 2 / (1 / k[1:] + 1 / k[:-1])
        diagonal = across + np.roll(across, 1, 1) + down + np.roll(down, 1, 0)
        diagonal[0] += 2 * k[0]
        bands = np.zeros((side + 1, self.n))
        bands[0], bands[1], bands[side] = diagonal.ravel(), -across.ravel(), -down.ravel()
        return solveh_banded(bands, recharge * np.full(self.n, 1 / self.n), lower=True, check_finite=False)

    def outputs(self, field: np.ndarray) -> np.ndarray:
        """The residuals over their sigma, and then the `FORECASTS`."""
        (wells, _, data, sigma), heads, side = self._drawn, self.heads(field), self.side
        middle = side // 2 * (side + 1)
        river = (heads[:side] * 2 * np.exp(field[:side]))[: side // 2].sum()
        return np.r_[(heads[wells] - data) / sigma, heads[-1], river, field[middle]]

    def residuals(self, field: np.ndarray) -> np.ndarray:
        return self.outputs(field)[: self.wells]


FORECASTS = ("head in the far corner", "flow into half of the river", "log conductivity in the middle")


def aquifers(side: int, first_seed: int = 0) -> list[Aquifer]:
    return [Aquifer(side, *kind, seed) for seed, kind in enumerate(KINDS, first_seed)]
