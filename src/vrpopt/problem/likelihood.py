"""What is known of a fit's residuals: their standard deviations, or the groups that share one."""

from __future__ import annotations

import itertools
import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.events import json_numbers
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_plain
from vrpopt.problem.losses import Loss

Indices = NDArray[np.intp]

# A forecast is modelled as a residual with this sigma. So it weighs nothing in any sum, norm or estimate of
# noise, and still gets its derivatives. A power of two loses no digit.
_FORECAST_SIGMA = 2.0**200


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Outputs are flat here, along the last axis. Those beyond a `sigma` of several entries are no residuals.

    Attributes:
        sigma: One for all outputs, or one for each. It is 1 in a group, and infinite for a forecast.
        groups: In the same form, the name of the group whose level is estimated, or None.
        losses: The ranges of outputs that have a robust loss.
        weighs_levels: Whether the search weighs each group by its level. Otherwise it minimizes the plain sum
            of squares, and the levels count only for the intervals.
        parameters: How many variables are free.
    """

    sigma: Array = field(default_factory=lambda: np.ones(()))
    groups: tuple[str | None, ...] = ("",)
    losses: tuple[tuple[slice, Loss], ...] = ()
    weighs_levels: bool = False
    parameters: int = 0

    @classmethod
    def read(cls, given: Any) -> Likelihood:
        """From the argument `sigma`. The package's own callers can pass a `Likelihood` as that."""
        if given is None or isinstance(given, Likelihood):
            return given or cls()
        entries = np.array(as_plain("sigma", given), dtype=object)
        groups = tuple(str(entry) if isinstance(entry, str) else None for entry in entries.flat)
        numbers = [1.0 if isinstance(entry, str) else entry for entry in entries.flat]
        sigma = as_array("sigma", numbers)
        if sigma.shape != (entries.size,) or not (sigma > 0).all():
            raise ValueError(
                "each sigma must be a positive number, inf for a forecast, or the name of a group, not "
                + reprlib.repr(given)
            )
        if not np.isfinite(sigma).any():
            raise ValueError("sigma leaves no output to fit, since inf marks a forecast")
        for name in {name for name in groups if name is not None and _is_number(name)}:
            raise ValueError(f"sigma has the text {name!r}, which would name a group. Give it as a number")
        return cls(sigma if entries.ndim else sigma.reshape(()), groups, weighs_levels=len(set(groups)) > 1)

    def describe(self) -> dict[str, Any] | None:
        """As JSON; None where there is nothing to say."""
        if self.groups == ("",) and not self.sigma.ndim and not self.losses:
            return None
        runs = itertools.groupby(zip(json_numbers(self.sigma.flat), self.groups, strict=True))
        return {
            "outputs": [[len(list(run)) if self.sigma.ndim else None, *entry] for entry, run in runs],
            "losses": [[at.start, at.stop, loss.name, loss.scale] for at, loss in self.losses],
            "weighs_levels": self.weighs_levels,
        }

    @classmethod
    def rebuild(cls, stored: dict[str, Any] | None) -> Likelihood | None:
        """The inverse of `describe`; None for a loss that was a function."""
        if stored is None or any(name == "custom" for _, _, name, _ in stored["losses"]):
            return None
        losses = tuple((slice(start, stop), Loss(*loss)) for start, stop, *loss in stored["losses"])
        entries = [
            (float(sigma), name) for count, sigma, name in stored["outputs"] for _ in range(count or 1)
        ]
        sigma, groups = zip(*entries, strict=True)
        shape = () if stored["outputs"][0][0] is None else -1
        return cls(np.reshape(sigma, shape), groups, losses, stored["weighs_levels"])

    @property
    def is_known(self) -> bool:
        """Whether every sigma is a number."""
        return all(name is None for name in self.groups)

    def check_size(self, count: int) -> None:
        if self.sigma.ndim and count != len(self.sigma):
            raise ValueError(f"there are {count} outputs, but sigma has {len(self.sigma)} entries")

    def units(self, count: int) -> Array:
        """What each of so many outputs is divided by, before it is modelled."""
        if not self.sigma.ndim:
            return np.full(count, self.sigma)
        return np.r_[
            np.where(np.isinf(self.sigma), _FORECAST_SIGMA, self.sigma), np.ones(count - self.size(0))
        ]

    def size(self, count: int) -> int:
        """How many of so many outputs, from the first, are residuals or forecasts."""
        return len(self.sigma) if self.sigma.ndim else count

    def is_fitted(self, count: int) -> NDArray[np.bool_]:
        fitted = np.zeros(count, dtype=bool)
        fitted[: self.size(count)] = np.isfinite(self.sigma)
        return fitted

    def members(self, count: int) -> dict[str, Indices]:
        """The outputs of each group. One that the parameters could fit exactly has no level to show."""
        members = self._members if self.sigma.ndim else dict.fromkeys(self._members, np.arange(count))
        return {name: own for name, own in members.items() if len(own) > self.parameters}

    @cached_property
    def _members(self) -> dict[str, Indices]:
        places: dict[str | None, list[int]] = {}
        for place, name in enumerate(self.groups):
            places.setdefault(name, []).append(place)
        return {name: np.array(own) for name, own in places.items() if name is not None}

    def unlevelled(self, count: int) -> list[str]:
        """The groups that are too small for a level of their own, and count as if their sigma were 1."""
        return [name for name in self._members if name not in self.members(count)]

    def softened(self, outputs: Array) -> Array:
        """From modelled outputs, the residuals whose squares are the losses."""
        residuals = outputs[..., : self.size(outputs.shape[-1])]
        if self.losses:
            residuals = residuals.copy()
            for at, loss in self.losses:
                residuals[..., at] = loss.soften(residuals[..., at])
        return residuals

    def weights(self, outputs: Array) -> Array:
        """The factor that the search gives each residual at these modelled outputs."""
        weights = np.ones(len(residuals := self.softened(outputs)))
        for own in self._weighed(len(outputs)):
            weights[own] = _mean_square(residuals[own]) ** -0.5
        return weights

    def split(self, outputs: Array) -> tuple[Array, Array]:
        """The residuals whose squares count as they are, and what each weighed group adds to those.

        With its level at the likeliest, a group of N residuals adds N log(mean square) to -2 log likelihood.
        """
        residuals, groups = self.softened(outputs), self._weighed(len(outputs))
        if not groups:
            return residuals, residuals[:0]
        logs = [len(own) * math.log(_mean_square(residuals[own])) for own in groups]
        return np.delete(residuals, np.concatenate(groups)), np.array(logs)

    def misfit(self, outputs: Array) -> float:
        """From the outputs as they were told."""
        with np.errstate(over="ignore"):  # An infinite value is a failure like any other.
            residuals, logs = self.split(np.where(self.is_fitted(len(outputs)), self.modelled(outputs), 0))
            return float(np.square(residuals).sum() + logs.sum())

    def modelled(self, outputs: Array) -> Array:
        """The outputs as a method sees them."""
        is_plain = not self.sigma.ndim and self.sigma == 1
        return outputs if is_plain else outputs / self.units(outputs.shape[-1])

    def _weighed(self, count: int) -> Sequence[Indices]:
        return list(self.members(count).values()) if self.weighs_levels else ()


def _mean_square(residuals: Array) -> float:
    """It is kept above zero, which exact data can reach."""
    return float(residuals @ residuals / len(residuals)) + _FORECAST_SIGMA**-2


def _is_number(text: str) -> bool:
    try:
        float(text.removesuffix("%"))
    except ValueError:
        return False
    return True
