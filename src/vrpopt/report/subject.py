"""What a study knows beyond its checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.protocol import Array


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A measured curve beside the best simulation.

    Attributes:
        places: Numbers, or NumPy's dates.
        measured: None for a forecast, whose residuals are its values.
        residuals: Simulated less measured, or the logarithm of their ratio with `log`; in units of `sigma`.
        outputs: Where the residuals stand among the run's outputs.
        values_at: The simulated values that go with some residuals.
    """

    name: str
    place_label: str
    value_label: str
    source: str
    places: Array
    measured: Array | None
    residuals: Array
    outputs: slice
    values_at: Callable[[Array], Array]
    sigma: Array | None = None
    log: bool = False
    is_reading: bool = False  # one number, which has no place

    @property
    def fitted(self) -> Array:
        return self.values_at(self.residuals)

    @property
    def labels(self) -> list[str]:
        """One for each place."""
        return [self.name] if self.is_reading else [f"{self.name}({at:.10g})" for at in self.places.tolist()]

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.residuals))))

    def sized(self, residual: float) -> str:
        return f"{residual:.3g}{' σ' * (self.sigma is not None)}"


@dataclass(frozen=True)
class Subject:
    """Constraints are pairs of a name and a condition."""

    title: str
    objective: str = "the objective"
    constraints: Sequence[Sequence[str]] = ()
    linear_constraints: Sequence[Sequence[str]] = ()
    running: bool = False
    units: Mapping[str, str] = field(default_factory=dict)
    curves: Sequence[FittedCurve] = ()
    remark: str = ""  # on what the report lacks
    outlier: str = ""  # on a measurement that outweighs all others
    set_aside: int = 0  # the evaluations that do not apply to the study as it is now
    objectives: Sequence[str] = ()  # their names, where there are several
    validation: Sequence[FittedCurve] = ()
    forecasts: Sequence[FittedCurve] = ()
    groups: Mapping[str, str] = field(default_factory=dict)  # of the variables that have one

    def with_unit(self, name: str) -> str:
        return f"{name} ({self.units[name]})" if name in self.units else name
