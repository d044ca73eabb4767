"""The effect of a study's tolerances, as `vrpopt status` gives it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt.inference.tolerances import Spread, cells
from vrpopt.report import Subject
from vrpopt.report.tolerances import spreads_of
from vrpopt.simulator.commands.prices import finite, indented
from vrpopt.text.layout import wrap


def summarize_tolerances(result: OptimizeResult, subject: Subject) -> dict[str, Any] | None:
    if (tolerances := result.tolerances) is None:
        return None
    return {
        "pass_rate": finite(tolerances.pass_rate),
        "error": finite(tolerances.error),
        "reliable": tolerances.reliable,
        "checks": tolerances.checks,
        "spreads": [asdict(spread) for spread, _ in spreads_of(result, subject)],
        "message": tolerances.message,
    }


def format_tolerances(tolerances: Mapping[str, Any] | None) -> list[str]:
    if tolerances is None:
        return []
    rows = [[each["name"], *cells(Spread(**each))] for each in tolerances["spreads"]]
    table = indented(["", "design", "std", "99% of parts", "pass"], rows) if rows else []
    return [wrap(tolerances["message"], "Tolerances: "), *table]
