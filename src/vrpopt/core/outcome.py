"""What an evaluation hands to the driver. A worker that only reports needs neither NumPy nor SciPy for it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vrpopt.core.points import Point


@dataclass(frozen=True)
class Outcome:
    """But for `drawn`, the fields are those of `VRPOptimizer.tell`."""

    value: Any
    constraints: Any = None
    x: Point | None = None  # where the function was really evaluated, if not at the point asked
    notes: Mapping[str, Any] | None = None
    drawn: tuple[bytes, ...] = ()  # the random states that a worker's copy of the objective drew from
