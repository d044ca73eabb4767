"""An aquifer as a modeller would parameterize it: groups of independent multipliers, some of no effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .aquifer import NOISE, Aquifer

BANDS = 10  # Recharge has a multiplier for each of so many strips.
IDLE_LAYERS = 3  # Storage, for one, has no effect on steady flow.


@dataclass(frozen=True)
class Catchment:
    """The variables are standard normal under the prior. Shuffled, their order tells nothing."""

    side: int
    wells: int
    spread: float
    seed: int
    is_shuffled: bool = False

    @property
    def n(self) -> int:
        return (1 + IDLE_LAYERS) * self.side**2 + BANDS + 5

    @cached_property
    def _drawn(self) -> tuple[np.ndarray, ...]:
        rng, cells = np.random.default_rng([self.seed, 1]), self.side**2
        wells, truth = rng.choice(cells, self.wells, replace=False), rng.normal(size=self.n)
        noise = rng.normal(size=self.wells)
        order = rng.permutation(self.n) if self.is_shuffled else np.arange(self.n)
        heads = self._heads(truth)[wells]
        sigma = NOISE * heads.mean()
        return wells, truth[np.argsort(order)], heads + sigma * noise, sigma, order

    @property
    def truth(self) -> np.ndarray:
        return self._drawn[1]

    @property
    def idle(self) -> np.ndarray:
        """The variables that have no effect."""
        return np.delete(self._drawn[4], np.r_[self.side**2 : 2 * self.side**2 + BANDS + 5])

    def field(self, u: np.ndarray) -> np.ndarray:
        return u[..., self._drawn[4]]

    def outputs(self, field: np.ndarray) -> np.ndarray:
        wells, _, data, sigma, _ = self._drawn
        return (self._heads(field)[wells] - data) / sigma

    residuals = outputs

    def _heads(self, u: np.ndarray) -> np.ndarray:
        side, cells = self.side, self.side**2
        _, own, strips, quarters, whole, _ = np.split(u, np.cumsum([cells, cells, BANDS, 4, 1]))
        zones = np.kron(quarters.reshape(2, 2), np.ones((side // 2, side // 2))).ravel()
        recharge = np.tile(np.exp(0.3 * np.clip(strips, -12, 12)).repeat(side // BANDS), side)
        return Aquifer(side, 0, 1, 0).heads(self.spread * (own + zones / 2 + whole / 2), recharge)
