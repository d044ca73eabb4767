"""A study's prices and sensitivities, as `vrpopt status` gives them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.report import Subject
from vrpopt.report.prices import limits_of, responses_of
from vrpopt.text.layout import FEW, Table, shortened, wrap


def summarize_prices(result: OptimizeResult, subject: Subject) -> dict[str, Any]:
    """A fit has its error bars in place of sensitivities, and a front has neither."""
    summary: dict[str, Any] = {"prices": None, "sensitivities": None}
    if result.history.best is None or problem_of(result).signs:
        return summary
    limits = [
        {
            "name": each.standing.name,
            "condition": each.standing.condition,
            "is_bound": each.is_bound,
            "active": each.standing.is_active,
            "value": each.value,
            "slack": each.price.slack,
            "price": finite(each.price.price),
            "error": finite(each.price.error),
            "reliable": each.price.reliable,
            "in_words": each.cells,
        }
        for each in limits_of(result, subject)
    ]
    summary["prices"] = {"limits": limits, "message": result.prices.message}
    if not (subject.curves or subject.remark):
        outputs = {
            each.name: {
                name: {
                    "slope": finite(f.slope),
                    "error": finite(f.error),
                    "reliable": f.reliable,
                    "in_words": f.text,
                }
                for name, f in each.figures.items()
            }
            for each in responses_of(result, subject)
        }
        summary["sensitivities"] = {"outputs": outputs, "message": result.sensitivities.message}
    return summary


def format_prices(summary: Mapping[str, Any]) -> list[str]:
    """Bounds that have room are left to the report, and so is a table too wide for a terminal."""
    prices, sensitivities, lines = summary["prices"], summary["sensitivities"], []
    limits = [each for each in prices["limits"] if each["active"] or not each["is_bound"]] if prices else []
    if not limits:
        return []
    rows = [
        [each["name"], each["in_words"][0], f"{each['slack']:.3g}", *each["in_words"][1:]] for each in limits
    ]
    lines += [
        wrap(prices["message"], "Limits: "),
        *indented(["", "value", "slack", "price", "1% gains"], rows),
    ]
    if outputs := sensitivities and sensitivities["outputs"]:
        variables = list(next(iter(outputs.values())))
        if len(variables) > FEW + 2:
            return [*lines, "Sensitivities: `vrpopt report` has the table."]
        rows = [[name, *(each["in_words"] for each in row.values())] for name, row in outputs.items()]
        lines += [wrap(sensitivities["message"], "Sensitivities: "), *indented(["", *variables], rows)]
    return lines


def indented(header: list[str], rows: list[list[str]]) -> list[str]:
    table = Table(header, shortened(rows), numeric=range(1, len(header)))
    return [f"  {line}" for line in table.text().splitlines()]


def finite(number: float) -> float | None:
    """JSON has no NaN or infinity."""
    return float(number) if math.isfinite(number) else None
