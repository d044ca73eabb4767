"""The values that variables had while they were not variables of the study."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.study.definition import Study

# For each name, its periods as a constant: the "value", and the number "until" which it held, or None.
Constants: TypeAlias = dict[str, list[dict[str, Any]]]


def constants_at(constants: Constants, number: int) -> Point:
    """Their values in an evaluation, where its own point lacks them."""
    return {
        name: period["value"]
        for name, periods in constants.items()
        for period in reversed(periods)
        if period["until"] is None or number < period["until"]
    }


def held(constants: Constants, study: Study) -> Point:
    """The values that the study gives to names that are no variables."""
    now = {name: periods[-1]["value"] for name, periods in constants.items() if periods[-1]["until"] is None}
    return now | study.goal.constants


def revised(
    constants: Constants, study: Study, before: Collection[str], found: Mapping[str, float], number: int
) -> Constants:
    """From evaluation `number` on, the study's variables replace those `before`.

    `found` has the numbers that stand, or stood, in the place of a variable in the simulator's input.
    """
    constants, now = copy.deepcopy(constants), study.goal.constants
    for name in dict.fromkeys([*study.variables, *before, *constants]) if number else ():
        periods = constants.setdefault(name, [])
        latest = periods[-1] if periods and periods[-1]["until"] is None else None
        if name not in study.variables:
            value = found.get(name, now.get(name, latest and latest["value"]))
            if value is None:
                raise StudyError(
                    f"{name} is no longer a variable, and the study does not say what it is now. Keep it "
                    f"with `fixed = true`, or write `{name} = NUMBER` in [define]."
                )
            if latest and latest["value"] != value:
                latest["until"] = number
            if not latest or latest["until"] is not None:
                periods.append({"value": value, "until": None})
        elif name not in before:
            known = latest["value"] if latest else found.get(name)
            value = study.was.get(name, known)
            if value is None:
                raise StudyError(
                    f"{name} is a new variable. Say what it was in the stored evaluations, by adding "
                    "`was = NUMBER` to it."
                )
            if known not in (None, value):
                raise StudyError(f"variables.{name}.was is {value!r}, but the simulator got {known!r}.")
            periods[len(periods) - bool(latest) :] = [{"value": value, "until": number}]
        elif periods and name in study.was:
            periods[-1]["value"] = study.was[name]
    return {name: periods for name, periods in constants.items() if periods}
