"""The front of a study with several objectives, as `vrpopt status` gives it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt.history import NUMBER_NAME, number_of, problem_of
from vrpopt.inference.front import front_table
from vrpopt.report import Subject
from vrpopt.text.layout import counted


def summarize_front(result: OptimizeResult, subject: Subject) -> dict[str, Any] | None:
    if result.front is None:
        return None
    senses = zip(subject.objectives, problem_of(result).signs, strict=True)
    return {
        "objectives": [{"name": name, "maximize": sign < 0} for name, sign in senses],
        "points": [
            {
                "evaluation": number_of(each),
                "objective": each.fun.tolist(),
                "variables": each.x,
                "outputs": each.notes.get("outputs", {}),
                "defined": each.notes.get("defined", {}),
            }
            for each in result.front
        ],
    }


def format_front(front: Mapping[str, Any]) -> list[str]:
    if not (points := front["points"]):
        return []
    names = [each["name"] for each in front["objectives"]]
    variables = [name for name in points[0]["variables"] if name not in names]
    rows = [[p["evaluation"], *p["objective"], *map(p["variables"].get, variables)] for p in points]
    table = front_table([NUMBER_NAME, *names, *variables], rows).text()
    return [f"The front, of {counted(len(points), 'point')}:", *(f"  {line}" for line in table.splitlines())]
