"""vrpopt as a generator of the gest-api standard, which libEnsemble, Xopt and optimas run."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from gest_api.generator import Generator
from gest_api.vocs import (
    VOCS,
    BoundsConstraint,
    ContextualVariable,
    DiscreteVariable,
    GreaterThanConstraint,
    MaximizeObjective,
    MinimizeObjective,
)

from vrpopt import Variable, VRPOptimizer
from vrpopt.core.front import MAX_OBJECTIVES
from vrpopt.core.protocol import Settings
from vrpopt.integrations.ranges import variable_in_range
from vrpopt.methods import DEFAULT_METHOD


class VRPGenerator(Generator):
    """Suggests points for one to six objectives, with continuous or discrete variables and any constraints.

    Each variable starts at its `default_value`, or else in the middle of its domain. A discrete one whose
    values are not all numbers is a choice, and starts at the first in the order of the alphabet.

    Args:
        vocs: The problem.
        step: The size of a first move, for some or all of the variables by name. By default a sixth of
            the domain.
        method: As for `VRPOptimizer`.
        seed: As for `VRPOptimizer`.

    Attributes:
        optimizer: The `VRPOptimizer` behind the generator, for its `result` and `history`. With several
            objectives, `result.front` has them in the order of `vocs.objective_names`.
    """

    def __init__(
        self,
        vocs: VOCS,
        *,
        step: Mapping[str, float] | None = None,
        method: str | Settings = DEFAULT_METHOD,
        seed: int | None = None,
    ) -> None:
        super().__init__(vocs)
        self.vocs = vocs
        self._limits = [limit for item in vocs.constraints.items() for limit in _limits(*item)]
        self.optimizer = VRPOptimizer(
            {name: _variable(field, (step or {}).get(name)) for name, field in vocs.variables.items()},
            step,  # only to have its names checked
            method=method,
            objectives=len(vocs.objectives),
            maximize=[isinstance(vocs.objectives[name], MaximizeObjective) for name in vocs.objective_names],
            n_constraints=len(self._limits),
            seed=seed,
        )

    def _validate_vocs(self, vocs: VOCS) -> None:
        is_directed = [isinstance(o, MinimizeObjective | MaximizeObjective) for o in vocs.objectives.values()]
        if not (1 <= len(is_directed) <= MAX_OBJECTIVES and all(is_directed)):
            raise ValueError(f"VRPGenerator needs 1 to {MAX_OBJECTIVES} objectives, to MINIMIZE or MAXIMIZE")
        for name, field in (vocs.variables | vocs.objectives | vocs.constraints).items():
            if isinstance(field, ContextualVariable):
                raise ValueError(f"VRPGenerator cannot take the contextual variable {name!r}")
            if not _is_choice(field) and np.dtype(field.dtype).kind not in "fiu":
                raise ValueError(f"VRPGenerator needs {name!r} to be a single number")

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        """Exactly `num_points` points, by default one, whatever is pending and also after convergence."""
        constants = {name: constant.value for name, constant in self.vocs.constants.items()}
        return [self._next_point() | constants for _ in range(1 if num_points is None else num_points)]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Learn from evaluations, suggested or not. One with a missing or NaN output has failed."""
        for row in results:
            if row.get("_id") is not None:
                raise ValueError(f"unknown _id {row['_id']!r}: VRPGenerator gives its points no ids")
            if missing := [name for name in self.vocs.variables if name not in row]:
                raise ValueError(f"a result lacks the variables {missing}")
        for row in results:
            values = [_output(row, name) for name in self.vocs.objective_names]
            self.optimizer.tell(
                {name: row[name] for name in self.vocs.variables},
                values if values[1:] else values[0],
                [sign * (_output(row, name) - limit) for name, sign, limit in self._limits],
            )

    # Xopt calls these two in places where it does not follow the standard yet.

    def add_data(self, data: Any) -> None:
        """`ingest` for a DataFrame, as Xopt's `data=` hands it over."""
        self.ingest(data.to_dict(orient="records"))

    def generate(self, n_candidates: int) -> list[dict[str, Any]]:
        """`suggest`, as `AsynchronousXopt` calls it."""
        return self.suggest(n_candidates)

    def _next_point(self) -> dict[str, Any]:
        try:
            return self.optimizer.ask()
        except RuntimeError:  # every discrete choice has been tried; an error would abort the host's run
            return self.optimizer.result.x


def _is_choice(field: Any) -> bool:
    return isinstance(field, DiscreteVariable) and not all(isinstance(v, numbers.Real) for v in field.values)


def _variable(field: Any, step: float | None) -> Variable:
    start = field.default_value
    if _is_choice(field):
        names = sorted(field.values, key=repr)  # They come as a set, whose order differs between processes.
        return Variable(names[0] if start is None else start, choices=names)
    if isinstance(field, DiscreteVariable):
        values = sorted(field.values)
        return Variable(values[len(values) // 2] if start is None else start, step=step, values=values)
    lower, upper = field.domain
    return variable_in_range(lower, upper, start, step, integer=np.dtype(field.dtype).kind in "iu")


def _limits(name: str, constraint: Any) -> list[tuple[str, int, float]]:
    """Triples (name, sign, limit), each met where `sign * (output - limit) <= 0`."""
    if isinstance(constraint, BoundsConstraint):
        sides = zip((-1, 1), constraint.range, strict=True)
        return [(name, sign, limit) for sign, limit in sides if math.isfinite(limit)]
    return [(name, -1 if isinstance(constraint, GreaterThanConstraint) else 1, constraint.value)]


def _output(row: Mapping[str, Any], name: str) -> float:
    value = row.get(name)
    return math.nan if value is None else value
