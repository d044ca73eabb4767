"""The `[fit]` table of a study file, and the data files that it names."""

from __future__ import annotations

import datetime
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vrpopt.problem.combination import MAX_OUTPUTS
from vrpopt.problem.losses import LOSSES, Loss
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.formats import dates
from vrpopt.simulator.formats.blocks import Column, Span
from vrpopt.simulator.formats.columns import Columns, read_columns
from vrpopt.simulator.formats.dates import Kind
from vrpopt.simulator.formats.numerals import NUMBER_CELL, parse_number
from vrpopt.simulator.study.coupling import existing_path
from vrpopt.simulator.study.document import Section
from vrpopt.simulator.study.fit import Curve, Fit
from vrpopt.simulator.study.readers import BLOCK_KEYS, read_block, read_column
from vrpopt.simulator.vectors import Array
from vrpopt.text.layout import counted

_KEYS = (
    "output",
    "along",
    "data",
    "column",
    "at",
    "sigma",
    "log",
    "loss",
    "loss_scale",
    "origin",
    *BLOCK_KEYS,
)
_MOST_MEASUREMENTS = MAX_OUTPUTS // 2  # The rest is left for the constraints.


def read_fit(table: Section, home: Path, scope: Scope) -> Fit:
    if not table.content:
        raise table.error("", 'it needs a curve, such as I = { along = "V", data = "measured.csv" }')
    fit = Fit(tuple(_read_curve(name, table.section(name, _KEYS), home, scope) for name in table.content))
    if fit.size > _MOST_MEASUREMENTS:
        raise table.error("", f"it has {fit.size:,} measurements, and the limit is {_MOST_MEASUREMENTS:,}")
    return fit


def _read_curve(name: str, section: Section, home: Path, scope: Scope) -> Curve:
    output = _read_vector(section, "output", section.text("output") or f"`{name}`", scope)
    along = _read_vector(section, "along", section.text("along") or "", scope) if "along" in section else None
    for key in ("at", "origin"):
        if key in section and along is None:
            raise section.error(key, "needs `along`, the output that holds the simulation's places")
    if "data" not in section:
        raise section.error("", "`data` is missing: name the file of measurements")
    path = existing_path(section, "data", home, section.text("data") or "")
    floor, share, sigma_column = _read_sigma(section)
    wanted = {
        "column": read_column(section, "column") or (2 if along else 1),
        "at": along and (read_column(section, "at") or 1),
        "sigma": sigma_column,
    }
    columns = {key: column for key, column in wanted.items() if column}
    table = _read_table(section, path, list(columns.values()))
    data = {key: vector[:] for key, vector in zip(columns, table.vectors, strict=True)}
    kinds = {key: vector.kind for key, vector in zip(columns, table.vectors, strict=True)}
    rows, kind = len(data["column"]), kinds.pop("at", Kind.NUMBERS)
    for key in kinds:
        if kinds[key] is not Kind.NUMBERS:
            raise section.error(key, f"in {path.name}, this column holds {kinds[key].value}")

    kept = np.isfinite(list(data.values())).all(axis=0)
    if not kept.any():
        raise section.error("data", f"no row of {path.name} has a value in all the columns that are used")
    measured, places = data["column"][kept], data.get("at", np.arange(1.0, rows + 1))[kept]
    sigma = None
    if "sigma" in section:
        listed = data["sigma"][kept] if sigma_column else np.zeros(len(measured))
        sigma = np.hypot(np.hypot(floor, share * measured), listed)
        advice = ' Add a least value, as in sigma = ["2%", 0.01].' if share else ""
        _refuse(section, "sigma", (sigma <= 0) | (listed < 0), places, kind, f"it is not above 0.{advice}")
    if section.flag("log"):
        _refuse(section, "log", measured == 0, places, kind, "the measured value is 0.")
    origin = _read_origin(section, kind) if "origin" in section else None

    left_out = [counted(rows - len(measured), "row") + " with a gap"] * (rows > len(measured))
    left_out += [f"the summary in line {line}" for line in table.summary_lines]
    source = f"{path.name}, lines {table.first.number} to {table.last.number}"
    source += f", without {' and '.join(left_out)}" * bool(left_out)
    loss = Loss(
        section.choice("loss", LOSSES) or "linear", section.number("loss_scale", positive=True) or 1.0
    )
    return Curve(
        name, output, along, places, kind, measured, sigma, section.flag("log"), loss, rows, source, origin
    )


def _read_vector(section: Section, key: str, source: str, scope: Scope) -> Expression:
    with section.blame(key):
        # A name with blanks or signs needs no backticks where it stands alone.
        expression = Expression(f"`{source}`" if source in scope.names else source, scope)
        scope.require_vector(expression.tree, f"{source} must be")
    return expression


def _read_table(section: Section, path: Path, columns: list[Column]) -> Columns:
    if len(set(columns)) < len(columns):
        raise section.error("", "`column`, `at` and `sigma` must name different columns")
    if len({isinstance(column, Span) for column in columns}) > 1:
        raise section.error("", "give all columns of a table of fixed width as [first, last]")
    try:
        order = section.choice("dates", dates.ORDERS)
        return read_columns(path, read_block(section), columns, order, has_gaps=True)
    except OSError as error:
        raise section.error("data", f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise section.error("data", f"in {path.name}, {error}") from None


def _read_sigma(section: Section) -> tuple[float, float, Column | None]:
    """A number, a share of the value and a column, which add in quadrature."""
    floor, share, column = 0.0, 0.0, None
    for item in section.items("sigma"):
        value = item.content["sigma"]
        if isinstance(value, dict):
            column = read_column(item.section("sigma", ["column"]), "column")
        elif isinstance(value, str) and (percent := re.fullmatch(r"\s*([\d.,eE+-]+)\s*%\s*", value)):
            with item.blame("sigma"):
                share = parse_number(percent[1]) / 100
        elif isinstance(value, str) and not NUMBER_CELL.fullmatch(value.strip()):
            column = item.text("sigma")
        else:
            floor = item.number("sigma", positive=True) or 0.0
    return floor, share, column


def _read_origin(section: Section, kind: Kind) -> float:
    value = section.content["origin"]
    typed = value.isoformat() if isinstance(value, datetime.date | datetime.time) else str(value)
    with section.blame("origin"):
        seconds, own = dates.parse_moment(typed, section.choice("dates", dates.ORDERS))
        if own is not kind:
            raise ValueError(f"it must be of the same kind as the data's places, which are {kind.value}")
    return seconds


def _refuse(
    section: Section, key: str, faulty: NDArray[np.bool_], places: Array, kind: Kind, problem: str
) -> None:
    if faulty.any():
        where = "at" if "along" in section else "in row"
        raise section.error(key, f"{where} {dates.show(places[faulty][0], kind)}, {problem}")
