"""A fit's intervals, forecasts and validation in a study's status, and its draws as a table."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.inference.posterior import format_interval
from vrpopt.report import Subject
from vrpopt.report.intervals import Intervals
from vrpopt.simulator.commands.prices import finite
from vrpopt.text.layout import Table, shortened, wrap


def summarize_intervals(subject: Subject, intervals: Intervals) -> dict[str, Any]:
    """The keys that a fit adds to `vrpopt status --json`."""
    result, posterior = intervals.result, intervals.result.posterior
    forecasts = {
        label: {"value": value, "interval": _finite(ends)}
        for curve in subject.forecasts
        for label, value, ends in zip(
            curve.labels, curve.fitted.tolist(), intervals.band(curve).tolist(), strict=True
        )
    }
    validation = {
        curve.name: {
            "measurements": len(curve.residuals),
            "rms": curve.rms,
            "within": intervals.share_within(curve),
        }
        for curve in subject.validation
    }
    return {
        "intervals": {
            name: _finite(intervals.variables[i].tolist())
            for i, name in enumerate(result.history.names)
            if i not in problem_of(result).space.catalogues
        },
        "posterior": posterior and {"reliable": posterior.reliable, "message": posterior.message},
        "forecasts": forecasts,
        "validation": validation,
    }


def format_intervals(fit: Mapping[str, Any]) -> list[str]:
    lines, rows = [], []
    if posterior := fit.get("posterior"):
        rows += shortened([[name, "", *_cells(*ends)] for name, ends in fit["intervals"].items()])
    forecasts = fit.get("forecasts", {}).items()
    rows += shortened([[name, *_cells(each["value"], *each["interval"])] for name, each in forecasts])
    if rows:
        table = Table(["", "forecast" if forecasts else "", "2.5%", "97.5%"], rows, numeric=(1, 2, 3))
        lines.append("From the posterior:" if posterior else "With linear intervals:")
        lines += [f"  {line}" for line in table.text().splitlines()]
    if posterior:
        lines.append(wrap(posterior["message"], "Posterior: " if posterior["reliable"] else "Not reliable: "))
    for name, each in fit.get("validation", {}).items():
        within = "" if each["within"] is None else f", {each['within']:.0%} within their 95% intervals"
        lines.append(f"Validation of {name}: RMS residual {each['rms']:.3g}{within}")
    return lines


def write_draws(result: OptimizeResult, subject: Subject, target: Path) -> None:
    columns = {
        label: values
        for curve in subject.forecasts
        for label, values in zip(
            curve.labels, result.posterior._outputs(slice(None), curve.outputs).T, strict=True
        )
    }
    result.posterior._write(target, columns)


def _finite(numbers: list[float]) -> list[float | None]:
    return list(map(finite, numbers))


def _cells(*numbers: Any) -> list[str]:
    if None in numbers:
        return ["unknown" if number is None else f"{number:.6g}" for number in numbers]
    return format_interval(*numbers)
