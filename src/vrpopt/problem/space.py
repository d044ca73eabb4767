"""The user's variables, and the scaled free coordinates that a method searches.

`x` is an array of all variables in the user's units, `z` one of the free variables in steps. In both, a
choice is the number of its row.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vrpopt.core.points import FLOAT, Point, key_of, rows_of
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_number
from vrpopt.problem.axis import Axis, ChoiceAxis, SteppedAxis
from vrpopt.problem.catalogue import Catalogue
from vrpopt.problem.labels import order_columns
from vrpopt.problem.variable import Variable, limits, numbered

# A pending point may be settled by a rounded form of it that keeps three significant digits, or that is
# within a small part of a step. Anything coarser is more likely another point.
_COARSEST_RELATIVE_ROUNDING = 1e-2
_COARSEST_ROUNDING_IN_STEPS = 0.05
_SINGLE_PRECISION = float(np.finfo(np.float32).eps)

_LONGEST_LOG_STEP = 30.0  # A measured step stays a finite factor.


class Space:
    def __init__(
        self,
        names: tuple[str, ...] | None,
        variables: Sequence[Variable],
        labels: tuple[str, ...] | None = None,
    ) -> None:
        self.names = names
        self.labels = names or labels  # what the labels of a table are matched to
        self._given = variables
        self.catalogues: dict[int, Catalogue] = {i: v.choices for i, v in enumerate(variables) if v.choices}
        self.variables = variables = [numbered(variable) for variable in variables]
        self.n = len(variables)
        self.start = np.array([variable.start for variable in variables])
        self.lower, self.upper = np.array([limits(variable) for variable in variables]).T.copy()
        self.free = np.flatnonzero(self.lower < self.upper)
        self._fixed = np.flatnonzero(self.lower == self.upper)
        self._any_fixed = len(self._fixed) > 0
        self.steps = np.array([variable.step for variable in variables])
        self._integers = [i for i, variable in enumerate(variables) if variable.integer]

        axes = [self._axis(i) for i in self.free.tolist()]
        self.scale = np.array([axis.scale for axis in axes])
        self.logs = {j: axis for j, axis in enumerate(axes) if axis.log}
        self.grids = {j: axis for j, axis in enumerate(axes) if isinstance(axis, SteppedAxis)}
        self.choices = {j: axis.properties for j, axis in enumerate(axes) if isinstance(axis, ChoiceAxis)}
        self._low, self._high = self.lower[self.free], self.upper[self.free]
        self._bounded = bool(np.isfinite([self._low, self._high]).any())

        # Scaling and unscaling can change the last bit. At these points that must not happen.
        marks = (self.start, self.lower, self.upper)
        self.z_start, self.z_lower, self.z_upper = z_marks = [self.scaled(x) for x in marks]
        self._exact = [
            (z, x[self.free])
            for z, x in zip(z_marks, marks, strict=True)
            if (np.isfinite(z) & (self._stretch(z) != x[self.free])).any()
        ]

    def _axis(self, index: int) -> Axis:
        variable = self.variables[index]
        if index in self.catalogues:
            return ChoiceAxis(variable, self.catalogues[index])
        return SteppedAxis(variable) if variable.integer or variable.values else Axis(variable)

    def rescaled(self, start: Array, stretch: Array) -> Space:
        """The same variables from another start. Each free one has a step `stretch` times as long in z."""
        variables, start = list(self._given), self.unscaled(self.scaled(start))
        for j, i in enumerate(self.free.tolist()):
            if i in self.catalogues:
                variables[i] = replace(variables[i], start=self._choice(i, start[i]))
                continue
            step = self.scale[j] * stretch[j]
            step = start[i] * math.expm1(min(step, _LONGEST_LOG_STEP)) if j in self.logs else step
            variables[i] = replace(variables[i], start=start[i], step=step)
        return Space(self.names, variables, self.labels)

    def scaled(self, x: Array) -> Array:
        free = x[self.free]
        z = free / self.scale
        for j, axis in self.logs.items():
            z[j] = axis.scaled(free[j])
        return z

    def unscaled(self, z: Array) -> Array:
        """The allowed point for `z`: inside the bounds and on the grids."""
        free = self._stretch_exactly(z)
        if self._bounded:
            free = np.minimum(np.maximum(free, self._low), self._high)
        if self.grids:
            for j, grid in self.grids.items():
                free[j] = grid.value_near(z[j])
        return self._with_fixed(free)

    def relaxed(self, z: Array) -> Array:
        """Like `unscaled`, but smooth in `z`: it can leave the bounds and the grids, but for choices."""
        free = self._stretch_exactly(z)
        for j, grid in self.grids.items():
            # Unscaling can miss an allowed value by its last bit, and int(2.9999999999999996) is 2.
            if math.isfinite(z[j]):
                value = grid.value_near(z[j])
                if j in self.choices or grid.scaled(value) == z[j]:
                    free[j] = value
        return self._with_fixed(free)

    def _stretch_exactly(self, z: Array) -> Array:
        free = self._stretch(z)
        for z_mark, x_mark in self._exact:
            np.putmask(free, z == z_mark, x_mark)
        return free

    def _with_fixed(self, free: Array) -> Array:
        if not self._any_fixed:
            return free
        x = self.start.copy()
        x[self.free] = free
        return x

    def _stretch(self, z: Array) -> Array:
        free = z * self.scale
        if self.logs:
            for j, axis in self.logs.items():
                free[j] = axis.unscaled(z[j])
        return free

    def slopes(self, x: Array) -> Array:
        """dx/dz of each free variable at `x`."""
        slopes = self.scale.copy()
        for j in self.logs:
            slopes[j] *= x[self.free[j]]
        return slopes

    def label(self, index: int) -> str:
        return f"x[{index}]" if self.names is None else self.names[index]

    def show(self, index: int, value: float, digits: int) -> str:
        """One entry of `x` as text."""
        return str(self._choice(index, value)) if index in self.catalogues else f"{value:.{digits}g}"

    def describe_choices(self, index: int) -> dict[str, Any]:
        """As JSON, the arguments in which a variable differs from its entry in `variables`."""
        if index not in self.catalogues:
            return {}
        start, rows = self._given[index].start, self.catalogues[index].describe()
        return {"start": start, "lower": None, "upper": None, "integer": False, "choices": rows}

    def describe_coverage(self, keys: Sequence[bytes]) -> str:
        """For a message, with a blank in front. Nothing unless these points leave some choices out."""
        places = self.free[list(self.choices)].tolist()
        count = math.prod(len(self.catalogues[i]) for i in places)
        if not places or (tried := len(np.unique(rows_of(keys, self.n)[:, places], axis=0))) == count:
            return ""
        return f" {tried} of the {count:,} {'combinations of ' * (len(places) > 1)}choices were evaluated."

    def refuse_choices(self, indices: Iterable[int], what: str) -> None:
        if (
            self.catalogues
            and (index := next((i for i in indices if i in self.catalogues), None)) is not None
        ):
            raise ValueError(
                f"{self.label(index)} is a choice, which has no size, so {what} cannot involve it"
            )

    def _choice(self, index: int, value: float) -> Any:
        return self.catalogues[index].names[round(value)]

    def is_pinned(self, x: Array) -> bool:
        """Whether the fixed variables have their values in `x`."""
        return bool((x[self._fixed] == self.start[self._fixed]).all())

    def allows(self, x: Array) -> bool:
        """Whether `x` is inside the bounds and on the grids."""
        if (x < self.lower).any() or (x > self.upper).any() or any(x[self.free[j]] <= 0 for j in self.logs):
            return False
        stepped = ((x[self.free[j]], grid) for j, grid in self.grids.items())
        return all(grid.value_near(grid.scaled(value)) == value for value, grid in stepped)

    def original_of(self, key: bytes, candidates: Sequence[bytes]) -> bytes | None:
        """The nearest of the `candidates` that can have become `key` by losing digits."""
        x, originals = np.frombuffer(key), rows_of(candidates, self.n)
        error, size = np.abs(x - originals), np.abs(originals)
        coarsest = np.maximum(_COARSEST_RELATIVE_ROUNDING * size, _COARSEST_ROUNDING_IN_STEPS * self.steps)
        written = np.minimum([_last_digit(value) for value in x], coarsest)
        written[:, list(self.catalogues)] = 0
        possible = np.flatnonzero((error <= np.maximum(written, _SINGLE_PRECISION * size)).all(axis=1))
        if not len(possible):
            return None
        return candidates[possible[np.argmin((error[possible] / self.steps).max(axis=1))]]

    def present(self, key: bytes) -> Point:
        """A point as the user gets it."""
        x = np.frombuffer(key, FLOAT)
        if self.names is None:
            return x.copy()
        values = x.tolist()
        for i in self._integers:
            if values[i].is_integer():
                values[i] = int(values[i])
        for i in self.catalogues:
            values[i] = self._choice(i, values[i])
        return dict(zip(self.names, values, strict=True))

    def present_all(self, keys: Sequence[bytes]) -> Any:
        return rows_of(keys, self.n) if self.names is None else [self.present(key) for key in keys]

    def read(self, argument: str, given: Any) -> tuple[list[bytes], bool]:
        """The keys of one point or of several from the user, and whether it was one."""
        if isinstance(given, Mapping):
            x = self._read_named(argument, given)
        elif isinstance(given, Sequence) and given and isinstance(given[0], Mapping):
            x = np.array([self._read_named(argument, point) for point in given])
        elif self.catalogues and hasattr(given, "to_dict"):  # This is a table or a row of pandas.
            return self.read(argument, given.to_dict(orient="records") if given.ndim > 1 else given.to_dict())
        elif self.catalogues and np.size(given):
            raise TypeError(
                f"{argument} must be a dict or a list of dicts, since an array cannot hold a choice"
            )
        else:
            x = np.atleast_1d(as_array(argument, order_columns(argument, given, self.labels)))
        if x.shape == (0,):
            return [], False
        if x.ndim > 2 or x.shape[-1] != self.n:
            raise ValueError(f"{argument} must have shape ({self.n},) or (k, {self.n}), not {x.shape}")
        if not np.isfinite(x).all():
            raise ValueError(f"{argument} must be finite, not {reprlib.repr(given)}")
        return [key_of(row) for row in np.atleast_2d(x)], x.ndim == 1

    def _read_named(self, argument: str, point: Mapping[str, Any]) -> Array:
        if self.names is None:
            raise TypeError(f"{argument} must be an array, since the variables in x0 have no names")
        missing = [name for name in self.names if name not in point]
        if missing or len(point) != self.n:
            unknown = [name for name in point if name not in self.names]
            raise ValueError(
                f"{argument} must name the variables of x0; missing: {missing}, unknown: {unknown}"
            )
        return np.array(
            [self._number(i, f"{argument}[{name!r}]", point[name]) for i, name in enumerate(self.names)]
        )

    def _number(self, index: int, subject: str, given: Any) -> float:
        catalogue = self.catalogues.get(index)
        return float(catalogue.index(given, subject)) if catalogue else as_number(subject, given)


def _last_digit(value: float) -> float:
    """The worth of the last digit that is needed to write `value`."""
    if value == 0:
        return math.inf
    digits, _, exponent = np.format_float_scientific(value).partition("e")
    return 10.0 ** (int(exponent) - len(digits.partition(".")[2]))
