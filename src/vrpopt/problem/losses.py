"""Robust losses, as a smooth change of the residuals after which a fit is a sum of squares again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_positive

# Each is ρ(z) of a squared residual z, as `scipy.optimize.least_squares` defines it.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (np.sqrt(1 + z) + 1),  # This is 2 (√(1 + z) - 1) without the cancellation.
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}

# Only a residual of this sign counts, as for a measurement that is an inequality.
ONE_SIDED = {"excess": 1.0, "shortfall": -1.0}

_SLOPE_STEP = 1e-5  # A central difference over this share is good to about ten digits.


@dataclass(frozen=True)
class Loss:
    """A residual r counts as scale² ρ(r² / scale²), so `scale` is where outliers begin.

    Attributes:
        rho: A name in `LOSSES`, or a function of z that returns ρ, ρ′ and ρ″ as three rows.
        scale: In the units of the residuals.
    """

    rho: str | Callable[[Array], Any] = "linear"
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.rho) and not (isinstance(self.rho, str) and self.rho in LOSSES | ONE_SIDED):
            raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, not {self.rho!r}")
        object.__setattr__(self, "scale", as_positive("f_scale", self.scale))

    @property
    def name(self) -> str:
        return self.rho if isinstance(self.rho, str) else "custom"

    @property
    def falls_off(self) -> bool:
        """Whether a residual's pull on the fit shrinks again far out."""
        return self.rho in ("cauchy", "arctan")

    def soften(self, residuals: Array) -> Array:
        """Residuals of the same signs whose squares are the losses. Small ones stay as they are."""
        if self.rho == "linear":
            return residuals
        if isinstance(self.rho, str) and self.rho in ONE_SIDED:
            return np.where(ONE_SIDED[self.rho] * residuals > 0, residuals, 0.0)
        with np.errstate(all="ignore"):
            return np.copysign(self.scale * np.sqrt(self._rho(np.square(residuals / self.scale))), residuals)

    def slopes(self, residuals: Array) -> Array:
        """The derivative of each softened residual."""
        if self.rho == "linear":
            return np.ones_like(residuals)
        step = _SLOPE_STEP * np.maximum(np.abs(residuals), self.scale)
        return (self.soften(residuals + step) - self.soften(residuals - step)) / (2 * step)

    def _rho(self, z: Array) -> Array:
        if isinstance(self.rho, str):
            return LOSSES[self.rho](z)
        rows = as_array("the value of loss", self.rho(z.ravel()))
        if rows.shape != (3, z.size):
            raise ValueError(f"loss must return an array of shape {(3, z.size)}, not {rows.shape}")
        return rows[0].reshape(z.shape)
