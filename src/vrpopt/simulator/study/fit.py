"""Measured curves, and how far a simulation is from them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc

from vrpopt.problem.likelihood import Likelihood
from vrpopt.problem.losses import Loss
from vrpopt.simulator.dates import Kind, show
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.expressions.evaluation import evaluate
from vrpopt.simulator.expressions.parsing import Expression
from vrpopt.simulator.vectors import Array, OutsideError, interpolate
from vrpopt.text.layout import counted

_BY_CHANCE = 0.05  # Of a few residuals one often outweighs the rest. It is named if that is rarer than this.


@dataclass(frozen=True, eq=False)
class Curve:
    """One entry of `[fit]`, with its gaps left out.

    Attributes:
        along: None where the output is compared row by row. Then `places` are the rows, from 1.
        rows: How many the data has, with the gaps.
        sigma: In the units of `measured`; None if the study gives none.
        origin: For dated places and a simulation that counts seconds, the moment at which it has 0.
        source: The data's file and lines, for a person to read.
        lines: Where each measurement stands in that file; 0 for a single reading.
        omits: Whether any line or row of that file's table is left out.
        group: Without a sigma, the curves of one group share a level, by which the search weighs them.
        is_fitted: False for validation data, and for a forecast, whose residuals are its values.
    """

    name: str
    output: Expression
    along: Expression | None
    places: Array
    kind: Kind
    measured: Array
    sigma: Array | None
    log: bool
    loss: Loss
    rows: int
    source: str
    lines: Array
    omits: bool
    origin: float | None = None
    group: str | None = None
    is_fitted: bool = True

    @property
    def is_reading(self) -> bool:
        return not self.output.tree.is_vector

    @property
    def scale(self) -> Array | float:
        """The difference, of values or of their logarithms, that makes a residual of 1."""
        if self.sigma is None:
            return 1.0
        return self.sigma / np.abs(self.measured) if self.log else self.sigma

    def residuals(self, values: Mapping[str, Any]) -> Array:
        """Raises EvaluationFailed where the simulation gives no value to compare with."""
        try:
            simulated = self._simulated(values)
            with np.errstate(all="ignore"):
                difference = np.log(simulated / self.measured) if self.log else simulated - self.measured
                residuals: Array = difference / self.scale
            for i in np.flatnonzero(~np.isfinite(residuals))[:1]:
                place = "" if self.is_reading else f"at {show(self.places[i], self.kind)}, "
                raise ValueError(
                    f"{place}the simulated {simulated[i]:.6g} cannot be "
                    f"compared with the measured {self.measured[i]:.6g}{' on a log scale' * self.log}"
                )
        except OutsideError as error:
            ends = (error.place, error.low, error.high)
            place, low, high = (show(value + (self.origin or 0), self.kind) for value in ends)
            raise EvaluationFailed(
                f"{self.name} does not cover the data",
                f"there is a measurement at {place}, but the simulated curve runs from {low} to {high}",
            ) from None
        except (ArithmeticError, ValueError) as error:
            raise EvaluationFailed(f"cannot compare {self.name}", str(error)) from None
        return residuals

    def fitted(self, residuals: Array) -> Array:
        """The simulated values that have these residuals."""
        difference = residuals * self.scale
        return self.measured * np.exp(difference) if self.log else self.measured + difference

    def _simulated(self, values: Mapping[str, Any]) -> Array:
        output = evaluate(self.output.tree, values)
        if self.is_reading:
            return np.array([output], dtype=float)
        if self.along is None:
            if len(output) != self.rows:
                raise ValueError(
                    f"the simulation has {len(output)} rows and the data {self.rows}. "
                    "To compare them at the same places, give `along` and `at`."
                )
            return np.asarray(output[:][self.places.astype(int) - 1])
        kinds = [getattr(values[name], "kind", Kind.NUMBERS) for name in self.along.names]
        kind = next((kind for kind in kinds if kind is not Kind.NUMBERS), Kind.NUMBERS)
        if kind is not (self.kind if self.origin is None else Kind.NUMBERS):
            advice = " Give the `origin` from which it counts seconds." if kind is Kind.NUMBERS else ""
            raise ValueError(
                f"the data has {self.kind.value}, but {self.along.source} has {kind.value}.{advice}"
            )
        return interpolate(self.places - (self.origin or 0), evaluate(self.along.tree, values), output)


@dataclass(frozen=True)
class Fit:
    """The objective of a study with `[fit]`: the sum of the curves' losses."""

    curves: tuple[Curve, ...]
    forecasts: tuple[Curve, ...] = ()
    parameters: int = 0  # how many variables are free
    has_prior: bool = False

    @property
    def entries(self) -> tuple[Curve, ...]:
        return self.curves + self.forecasts

    @cached_property
    def likelihood(self) -> Likelihood:
        """Each curve's residuals are over its own sigma already."""
        counts, ends = [len(curve.measured) for curve in self.entries], [0]
        ends += np.cumsum(counts).tolist()
        sigma = np.repeat([1.0 if curve.is_fitted else np.inf for curve in self.entries], counts)
        groups = tuple(
            name for curve in self.entries for name in [self.group_of(curve)] * len(curve.measured)
        )
        losses = tuple(
            (slice(start, end), curve.loss)
            for curve, start, end in zip(self.entries, ends, ends[1:], strict=False)
            if curve.loss.rho != "linear" and curve.is_fitted
        )
        weighs = any(groups) and (self.has_prior or any(curve.group for curve in self.curves))
        return Likelihood(sigma, groups, losses, weighs, self.parameters)

    def group_of(self, curve: Curve) -> str | None:
        """Entries that are too short to show a level of their own share one."""
        if curve.sigma is not None or not curve.is_fitted:
            return None
        return curve.group or (curve.name if len(curve.measured) > self.parameters else "the short entries")

    @property
    def names(self) -> list[str]:
        parts = (part for curve in self.entries for part in (curve.output, curve.along) if part)
        return list(dict.fromkeys(name for part in parts for name in part.names))

    @property
    def size(self) -> int:
        return sum(len(curve.measured) for curve in self.entries)

    def canonical(self) -> str:
        first, *others = fitted = [curve for curve in self.curves if curve.is_fitted]
        kinds = Counter("reading" if curve.is_reading else "curve" for curve in fitted)
        counts = " and ".join(counted(count, kind) for kind, count in sorted(kinds.items()))
        return f"the misfit of {counts if others else first.name}"

    def residuals(self, values: Mapping[str, Any]) -> Array:
        return np.concatenate([curve.residuals(values) for curve in self.entries])

    def parts(self, residuals: Array) -> Iterator[tuple[Curve, Array]]:
        """Each entry with its own part of the last axis."""
        start = 0
        for curve in self.entries:
            yield curve, residuals[..., start : start + len(curve.measured)]
            start += len(curve.measured)

    def outlier(self, residuals: Array) -> str | None:
        """A sentence that names the measurement whose residual outweighs all others together, if one does."""
        fitted = self.likelihood.is_fitted(len(residuals))
        sizes = self.likelihood.weights(residuals) * self.likelihood.softened(residuals) * fitted
        losses = np.square(sizes / (np.abs(sizes).max() or 1.0))
        count, share = fitted.sum(), float(losses.max() / (losses.sum() or 1.0))
        # Under normal noise, one square's share of the sum has a beta distribution.
        if count < 2 or share <= 0.5 or count * betainc((count - 1) / 2, 0.5, 1 - share) > _BY_CHANCE:
            return None
        curve, own = max(self.parts(losses), key=lambda part: part[1].max())
        line, value = curve.lines[own.argmax()], f"{curve.measured[own.argmax()]:.10g}"
        place = f", in line {line:.0f} of its data," if line else ""
        advice = f"If it stands for no reading, add missing = [{value}]." if line else "Check its sigma."
        return f"The measurement {value} of {curve.name}{place} makes {share:.0%} of the misfit. {advice}"

    def misfit(self, residuals: Array) -> float:
        return self.likelihood.misfit(residuals)
