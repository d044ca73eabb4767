"""Several objectives: their directions, and the values that are told for them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vrpopt.core.front import MAX_OBJECTIVES
from vrpopt.core.protocol import Array
from vrpopt.problem.arguments import as_array, as_count


def read_signs(objectives: Any, maximize: Any) -> tuple[float, ...]:
    """For each objective, -1 if it is maximized and otherwise 1."""
    count = as_count("objectives", objectives, 1)
    if count > MAX_OBJECTIVES:
        raise ValueError(
            f"there are {count} objectives, and the limit is {MAX_OBJECTIVES}. Make constraints of the others"
        )
    if not np.ndim(maximize):
        return (-1.0 if maximize else 1.0,) * count
    if len(maximize) != count or not all(isinstance(each, bool | np.bool_) for each in maximize):
        raise ValueError(
            f"maximize must be True or False, or a list with one of them for each objective. It is "
            f"{maximize!r}, with objectives={count}"
        )
    return tuple(-1.0 if each else 1.0 for each in maximize)


def refuse_for_front(**options: Any) -> None:
    """These options are about one best point."""
    for name, given in options.items():
        if given is not None:
            hint = ". A constraint on an objective narrows the front" * (name == "target")
            raise ValueError(f"{name} has no meaning with several objectives, so leave it out{hint}")


def as_values(name: str, given: Any, count: int) -> Array:
    """All are NaN for a failure, which a single None or NaN can stand for."""
    values = as_array(name, given).ravel()
    if len(values) != count and not (len(values) == 1 and not math.isfinite(values[0])):
        raise ValueError(f"{name} must have a value for each of the {count} objectives, not {len(values)}")
    return values if np.isfinite(values).all() else np.full(count, math.nan)
