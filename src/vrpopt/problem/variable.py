"""`Variable`, and the reading of `x0`, `step` and `bounds` into a list of them."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from vrpopt.core.noise import VALUE_ROUNDING
from vrpopt.problem.arguments import as_array, as_finite, as_number, as_plain, as_positive
from vrpopt.problem.catalogue import Catalogue
from vrpopt.problem.labels import as_named, row_labels

RELATIVE_STEP = 0.3  # of the start; also the step itself at zero
_LOG_STEP = math.log(2)  # a log variable first moves by a factor of two
STEPS_IN_RANGE = 3  # so that a step to either side fits from most starts

# A start says nothing of its variable's scale when it is this small beside the other starts (the
# rounding residue of an earlier computation) or beside its own range (a guard against dividing by zero).
_NEGLIGIBLE_IN_RANGE = 1e-6

# At zero only a wide range hints at a large scale. It is a weak hint, and none from the width at which
# bounds are a way to write infinity.
_WIDE_RANGE_STEP = 1e-4
_ENDLESS_RANGE = 1e15


@dataclass(frozen=True)
class Variable:
    """One variable of the problem, for use in `x0`.

    Args:
        start: Where the search begins. A stepped variable begins at the nearest allowed value.
        lower: No point asked lies below it. Equal bounds fix the variable.
        upper: No point asked lies above it.
        step: The size of a first move that makes sense, in the variable's own units. It takes
            precedence over the optimizer's `step`.
        log: Search on a logarithmic scale, for a positive quantity that may change by factors.
        integer: Allow whole numbers only.
        values: Allow these numbers only, such as a series of standard resistors.
        prior: For a fit, the `(mean, sd)` of what is known beforehand. On a log scale the mean is in the
            variable's own units, and the standard deviation in decades.
        choices: Allow these names only, which have no order; `start` is one of them. For a catalogue give a
            dict of rows by name, each a dict by column, or a DataFrame. The search learns from its columns.
            It goes with no other argument, and needs a dict as `x0`.
        tolerance: How far the made part may lie from its design, to either side: in the variable's own units,
            or a text such as `"5%"`.

    Raises:
        ValueError: The start is outside the bounds, or the arguments contradict each other.
    """

    start: Any
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    step: float | None = None
    log: bool = False
    integer: bool = False
    values: Sequence[float] | None = None
    prior: tuple[float, float] | None = None
    choices: Any = None
    tolerance: float | str | None = None

    def __post_init__(self) -> None:
        if self.choices is not None:
            self._check_choices()
            return
        if isinstance(self.start, str):
            raise TypeError(f"start must be a number, or one of the `choices`, not {self.start!r}")
        start = as_finite("start", self.start)
        lower, upper = _as_bound("lower", self.lower, -math.inf), _as_bound("upper", self.upper, math.inf)
        checked: dict[str, Any] = {"start": start, "lower": lower, "upper": upper}
        checked |= {"log": bool(self.log), "integer": bool(self.integer)}
        if self.step is not None:
            checked["step"] = as_positive("step", self.step)
        if self.values is not None:
            checked["values"] = _as_values(self.values)
        if self.prior is not None:
            checked["prior"] = _as_prior(self.prior, self.log)
        if self.tolerance is not None:
            checked["tolerance"] = _as_tolerance(self.tolerance)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

        low, high = limits(self)
        if low > high:
            raise ValueError(f"the lower bound {low} is above the upper bound {high}")
        if not low <= start <= high:
            raise ValueError(f"the start {start} is outside the bounds [{low}, {high}]")
        if self.log and min(start, start if lower is None else lower, *(self.values or ())) <= 0:
            raise ValueError("on a log scale the start, the lower bound and any values must be positive")
        if self.values is not None:
            if self.integer and not all(float(value).is_integer() for value in self.values):
                raise ValueError("integer=True contradicts values that are not whole numbers")
            if not any(low <= value <= high for value in self.values):
                raise ValueError(f"none of the values lies within the bounds [{low}, {high}]")
        elif self.integer and np.ceil(low) > high:
            raise ValueError(f"no whole number lies within the bounds [{low}, {high}]")

    def _check_choices(self) -> None:
        for field in fields(self):
            if field.name not in ("start", "choices") and getattr(self, field.name) is not field.default:
                raise ValueError(f"choices have no order or size, so they cannot have `{field.name}`")
        catalogue = self.choices if isinstance(self.choices, Catalogue) else Catalogue(self.choices)
        object.__setattr__(self, "choices", catalogue)
        object.__setattr__(self, "start", catalogue.names[catalogue.index(self.start, "the start")])


def numbered(variable: Variable) -> Variable:
    """A variable with choices as a whole number, which counts its rows from 0. Any other stays."""
    if (catalogue := variable.choices) is None:
        return variable
    return Variable(catalogue.index(variable.start, "the start"), 0, len(catalogue) - 1, step=1, integer=True)


def limits(variable: Variable) -> tuple[float, float]:
    """The bounds, infinite where there is none."""
    return (
        -math.inf if variable.lower is None else variable.lower,
        math.inf if variable.upper is None else variable.upper,
    )


def read_variables(x0: Any, step: Any, bounds: Any) -> tuple[tuple[str, ...] | None, list[Variable]]:
    """The names, if any, and the variables: each with a step, and with start and bounds on its grid."""
    names = tuple(x0) if isinstance(x0, Mapping) else None
    if names is not None and not all(isinstance(name, str) for name in names):
        raise TypeError("the names in x0 must be strings")
    entries = list(x0.values()) if names is not None else _entries(x0)
    if not entries:
        raise ValueError("x0 must have at least one variable")
    n = len(entries)
    labels = read_labels(x0)
    steps, pairs = _steps(as_named(step, labels), labels, n), _pairs(as_named(bounds, labels), labels, n)
    variables = []
    for i, key in enumerate(names or range(n)):
        try:
            variables.append(_on_grid(_combine(entries[i], steps[i], pairs[i])))
        except (TypeError, ValueError) as error:
            raise type(error)(f"x0[{key!r}]: {error}") from None
    if names is None and any(variable.choices for variable in variables):
        raise TypeError("an array cannot hold a choice, so x0 must be a dict that names the variables")
    largest = max((abs(variable.start) for variable in variables if not variable.choices), default=0.0)
    return names, [
        variable if variable.choices else replace(variable, step=_choose_step(variable, largest))
        for variable in variables
    ]


def read_labels(x0: Any) -> tuple[str, ...] | None:
    """What labelled data is matched to. A pandas Series has labels, though its points are arrays."""
    labels = list(x0) if isinstance(x0, Mapping) else row_labels(x0)
    if (
        labels is None
        or not all(isinstance(label, str) for label in labels)
        or len(set(labels)) < len(labels)
    ):
        return None
    return tuple(labels)


def _as_bound(name: str, given: Any, absent: float) -> float | None:
    bound = absent if given is None else as_number(f"the {name} bound", given)
    if math.isnan(bound):
        raise ValueError(f"the {name} bound is NaN; write None for no bound")
    return None if bound == absent else bound


def _as_prior(given: Any, log: bool) -> tuple[float, float]:
    pair = as_array("prior", given)
    if pair.shape != (2,):
        raise ValueError(f"prior must be a mean and a standard deviation, not {given!r}")
    mean = as_positive("on a log scale, the prior's mean", pair[0]) if log else pair[0]
    return as_finite("the prior's mean", mean), as_positive("the prior's standard deviation", pair[1])


def _as_tolerance(given: Any) -> float | str:
    if not isinstance(given, str | bool):
        return as_positive("tolerance", given)
    if isinstance(given, bool) or not (
        re.fullmatch(r"[0-9]*\.?[0-9]+%", given) and 0 < float(given[:-1]) < 100
    ):
        raise ValueError(f'tolerance must be a positive number, or a share such as "5%", not {given!r}')
    return given


def _as_values(given: Any) -> tuple[float, ...]:
    listed = list(given) if np.iterable(given) else given
    array = as_array("values", listed)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError("values must be a list of finite numbers, with at least one")
    kind = int if all(isinstance(value, numbers.Integral) for value in listed) else float
    return tuple(kind(value) for value in np.unique(array))


def _entries(x0: Any) -> list[Any]:
    array = np.atleast_1d(np.array(as_plain("x0", x0), dtype=object))
    if array.ndim != 1:
        raise ValueError(f"x0 must be one-dimensional, but it has shape {array.shape}")
    return list(array)


def _by_name(argument: str, given: Mapping[str, Any], names: tuple[str, ...] | None) -> list[Any]:
    unknown = [name for name in given if name not in (names or ())]
    if unknown or names is None:
        raise ValueError(f"{argument} names variables that x0 does not: {unknown}")
    return [given.get(name) for name in names]


def _steps(step: Any, names: tuple[str, ...] | None, n: int) -> list[Any]:
    if isinstance(step, Mapping):
        return _by_name("step", step, names)
    steps = np.array(as_plain("step", step), dtype=object)
    if steps.shape not in ((), (1,), (n,)):
        raise ValueError(f"step must be one number or one for each of {n} variables, not shape {steps.shape}")
    return list(np.broadcast_to(steps, n))


def _pairs(bounds: Any, names: tuple[str, ...] | None, n: int) -> list[Any]:
    if bounds is None:
        return [None] * n
    if isinstance(bounds, Mapping):
        return _by_name("bounds", bounds, names)
    if isinstance(bounds, Bounds):
        pairs = list(zip(*np.broadcast_arrays(bounds.lb, bounds.ub), strict=True))
        pairs *= n if len(pairs) == 1 else 1
    else:
        pairs = list(bounds) if np.iterable(bounds) else []
    if len(pairs) != n:
        raise ValueError(
            f"bounds must have one (lower, upper) pair for each of {n} variables, not {bounds!r}"
        )
    return pairs


def _combine(entry: Any, step: Any, pair: Any) -> Variable:
    variable = entry if isinstance(entry, Variable) else Variable(entry)
    if variable.choices:
        if pair is not None and any(bound is not None and math.isfinite(bound) for bound in np.ravel(pair)):
            raise ValueError("choices have no order, so they cannot have bounds")
        return variable
    if variable.step is None and step is not None:
        variable = replace(variable, step=step)
    if pair is None:
        return variable
    if np.array(as_plain("a bound", pair), dtype=object).shape != (2,):
        raise ValueError(f"bounds must hold a (lower, upper) pair for it, not {pair!r}")
    given = Variable(variable.start, *pair)
    lowers, uppers = zip(limits(variable), limits(given), strict=True)
    return replace(variable, lower=max(lowers), upper=min(uppers))


def _on_grid(variable: Variable) -> Variable:
    low, high = limits(variable)
    if variable.values is not None:
        values = [value for value in variable.values if low <= value <= high]
        start = min(values, key=lambda value: abs(value - variable.start))
        integer = variable.integer or isinstance(start, int)
        return replace(
            variable, start=start, lower=values[0], upper=values[-1], values=values, integer=integer
        )
    if variable.integer:
        low, high = np.ceil(max(low, 1) if variable.log else low), np.floor(high)
        return replace(variable, start=min(max(round(variable.start), low), high), lower=low, upper=high)
    return variable


def _choose_step(variable: Variable, largest_start: float) -> float:
    step = variable.step or _default_step(variable, largest_start)
    # A move shorter than the gap to the next allowed value would go nowhere.
    if variable.values is not None:
        gaps = [abs(value - variable.start) for value in variable.values if value != variable.start]
        return max(step, min(gaps, default=0))
    return max(step, 1) if variable.integer else step


def _default_step(variable: Variable, largest_start: float) -> float:
    low, high = limits(variable)
    if low == high:
        return 1.0
    if variable.log:
        width = math.log(high / low) if low > 0 else math.inf
        return variable.start * math.expm1(min(_LOG_STEP, width / STEPS_IN_RANGE))
    width = high - low
    negligible = VALUE_ROUNDING * min(1, largest_start)
    least = RELATIVE_STEP
    if width < _ENDLESS_RANGE:
        negligible = _NEGLIGIBLE_IN_RANGE * min(1, width)
        least = max(least, _WIDE_RANGE_STEP * width)
    size = abs(variable.start)
    return min(RELATIVE_STEP * size if size > negligible else least, width / STEPS_IN_RANGE)
