"""How the constraints stand at the best point. The commands and the report all judge them here."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.history import History, problem_of

# A constraint that has taken at most two values at so many points is a flag, and measures no distance.
_POINTS_FOR_A_FLAG = 4


@dataclass(frozen=True)
class Standing:
    """
    Attributes:
        excess: By how much it is missed; negative where there is room to spare.
        is_active: Whether it is just met, so that easing it may give a better design. A flag never is.
    """

    name: str
    condition: str
    excess: float
    is_met: bool
    is_active: bool
    is_flag: bool

    @property
    def limit(self) -> tuple[float, float] | None:
        """The number on one side of the condition, and 1 if it caps the other side or -1 if it is a floor."""
        words = self.condition.split()
        for number, sign, side in ((words[-1:], words[-2:-1], 1.0), (words[:1], words[1:2], -1.0)):
            with contextlib.suppress(ValueError):
                if sign in (["<="], ["=="]):
                    return float(number[0]), side
        return None


def standings(
    result: OptimizeResult, evaluated: Sequence[Sequence[str]] = (), linear: Sequence[Sequence[str]] = ()
) -> list[Standing]:
    """`evaluated` and `linear` give a name and a condition for each constraint, where these are known."""
    constraints, history = problem_of(result).constraints, result.history
    values = np.where(constraints.equalities, np.abs(result.constraints), result.constraints).tolist()
    seen = history.constraints[~history.failed].T
    flags = [len(each) >= _POINTS_FOR_A_FLAG and len(set(each.tolist())) <= 2 for each in seen]
    rows = constraints.excess(history.x[history.best]).tolist()
    kinds = [
        ("constraint", evaluated, values, history._tolerances, result.active, flags),
        (
            "linear row",
            linear,
            rows,
            constraints.row_tolerances.tolist(),
            result.active_linear,
            [False] * len(rows),
        ),
    ]
    found = []
    for kind, described, excesses, tolerances, active, are_flags in kinds:
        for i, (excess, is_flag) in enumerate(zip(excesses, are_flags, strict=True)):
            name, condition = described[i] if described else (f"{kind} {i}", "")
            is_met = excess <= tolerances[i]
            found.append(Standing(name, condition, excess, is_met, i in active and not is_flag, is_flag))
    return found


def is_feasible(result: OptimizeResult) -> bool:
    """Whether there is a best point, which lies within the bounds and meets all constraints."""
    history = result.history
    return history.best is not None and history._rank(history._entries()[history.best])[:2] == (0, 0)


def broken(history: History, index: int, description: Mapping[str, Any]) -> list[str]:
    """The names of a study's constraints that an evaluation breaks."""
    problem, told = history._problem, history._told[index]
    constraints, x = problem.constraints, np.frombuffer(told.key)
    excesses = [
        abs(v) if equal else v for v, equal in zip(told.constraints, constraints.equalities, strict=True)
    ]
    misses = zip(
        description["constraints"] + description["linear constraints"],
        [*excesses, *constraints.excess(x)],
        [*history._tolerances, *constraints.row_tolerances],
        strict=True,
    )
    names = [name for (name, _), excess, tolerance in misses if excess > tolerance]
    return list(dict.fromkeys(names + ["the bounds"] * bool(history._rank(told)[0])))
