"""The tables `[fit]` and `[forecast]` of a study file, and the data files that they name."""

from __future__ import annotations

import datetime
import operator
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vrpopt.problem.combination import MAX_OUTPUTS
from vrpopt.problem.losses import LOSSES, Loss
from vrpopt.problem.variable import Variable, limits
from vrpopt.simulator import dates
from vrpopt.simulator.dates import Kind
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.formats.columns import read_columns
from vrpopt.simulator.formats.heads import Column, Content
from vrpopt.simulator.formats.numerals import NUMBER_CELL, parse_number
from vrpopt.simulator.formats.tables import Table
from vrpopt.simulator.study.coupling import existing_path
from vrpopt.simulator.study.document import Section
from vrpopt.simulator.study.fit import Curve, Fit
from vrpopt.simulator.study.readers import BLOCK_KEYS, read_block, read_column
from vrpopt.simulator.vectors import Array
from vrpopt.text.layout import counted

_SHARED_KEYS = ("output", "sigma", "log", "loss", "loss_scale", "group", "validate")
_DATA_KEYS = ("along", "data", "column", "at", "missing", "origin", *BLOCK_KEYS)
_MOST_MEASUREMENTS = MAX_OUTPUTS // 2  # The rest is left for the constraints.
_VECTOR_FORECAST = '{ output = "flow", along = "t", at = [10, 20] }'


class _Data(NamedTuple):
    """What an entry has measured, without the gaps."""

    columns: dict[str, Array]  # by the key that names each
    lines: Array  # where each measurement stands in its file
    rows: int
    kind: Kind
    source: str
    omits: bool = False


def read_fit(document: Section, home: Path, scope: Scope, variables: Mapping[str, Variable]) -> Fit:
    table, forecast = document.section("fit"), document.section("forecast")
    if not table.content:
        raise table.error("", 'it needs a curve, such as I = { along = "V", data = "measured.csv" }')
    keys = (*_SHARED_KEYS, *_DATA_KEYS, "value")
    free = [variable for variable in variables.values() if operator.lt(*limits(variable))]
    fit = Fit(
        tuple(_read_curve(name, table.section(name, keys), home, scope) for name in table.content),
        tuple(_read_forecast(name, forecast, scope) for name in forecast.content),
        len(free),
        any(variable.prior for variable in free),
    )
    if not any(curve.is_fitted for curve in fit.curves):
        raise table.error("", "every entry has `validate`, so none is left to fit")
    if fit.size > _MOST_MEASUREMENTS:
        raise table.error("", f"it has {fit.size:,} measurements, and the limit is {_MOST_MEASUREMENTS:,}")
    return fit


def _read_curve(name: str, section: Section, home: Path, scope: Scope) -> Curve:
    if ("data" in section) == ("value" in section):
        raise section.error("", "give either `data`, a file of measurements, or `value`, a single reading")
    if "sigma" in section and "group" in section:
        raise section.error("group", "names a level that is estimated, and does not go with `sigma`")
    floor, share, sigma_column = _read_sigma(section)
    data = (
        _read_data(name, section, home, sigma_column)
        if "data" in section
        else _read_value(section, sigma_column)
    )
    output = _read_output(section, "output", section.text("output") or f"`{name}`", scope)
    along = _read_output(section, "along", section.text("along") or "", scope) if "along" in section else None
    measured, places, kind = data.columns["column"], data.columns["at"], data.kind
    sigma = None
    if "sigma" in section:
        listed = data.columns.get("sigma", np.zeros(len(measured)))
        sigma = np.hypot(np.hypot(floor, share * measured), listed)
        advice = ' Add a least value, as in sigma = ["2%", 0.01].' if share else ""
        _refuse(section, "sigma", (sigma <= 0) | (listed < 0), places, kind, f"it is not above 0.{advice}")
    if section.flag("log"):
        _refuse(section, "log", measured == 0, places, kind, "the measured value is 0.")
    origin = _read_origin(section, kind) if "origin" in section else None
    loss = Loss(
        section.choice("loss", LOSSES) or "linear", section.number("loss_scale", positive=True) or 1.0
    )
    log, rows, source = section.flag("log"), data.rows, data.source
    return Curve(
        name,
        output,
        along,
        places,
        kind,
        measured,
        sigma,
        log,
        loss,
        rows,
        source,
        data.lines,
        data.omits,
        origin,
        section.text("group"),
        is_fitted=not section.flag("validate"),
    )


def _read_forecast(name: str, table: Section, scope: Scope) -> Curve:
    """One number, or a vector at listed places. It is compared with zero, so its residuals are its values."""
    along, places = None, np.ones(1)
    if isinstance(table.content[name], dict):
        section = table.section(name, ("output", "along", "at"))
        if "along" not in section or not len(places := np.array(section.numbers("at"), dtype=float)):
            raise section.error("", f"a vector needs its places, as in {_VECTOR_FORECAST}")
        if not np.isfinite(places).all():
            raise section.error("at", "must be finite")
        output = _read_output(section, "output", section.text("output") or f"`{name}`", scope)
        along = _read_output(section, "along", section.text("along") or "", scope)
    else:
        output = _read_output(table, name, table.text(name) or "", scope, f" Or write {_VECTOR_FORECAST}.")
    zeros = np.zeros(len(places))
    return Curve(
        name, output, along, places, Kind.NUMBERS, zeros, None, False, Loss(), len(places), "", zeros, False,
        is_fitted=False,
    )  # fmt: skip


def _read_output(section: Section, key: str, source: str, scope: Scope, advice: str = "") -> Expression:
    with section.blame(key):
        # A name with blanks or signs needs no backticks where it stands alone.
        expression = Expression(f"`{source}`" if source in scope.names else source, scope)
        if not advice and ("data" in section or "at" in section):
            scope.require_vector(expression.tree, f"{source} must be")
        elif expression.tree.is_vector:
            raise ValueError(f"{source} is a vector. Make it one number, as with max() or interp().{advice}")
    return expression


def _read_value(section: Section, sigma_column: Column | None) -> _Data:
    for key in (*_DATA_KEYS, "sigma") if sigma_column else _DATA_KEYS:
        if key in section:
            raise section.error(key, "needs `data`, and does not go with a single `value`")
    value = np.array([section.number("value")])
    if not np.isfinite(value).all():
        raise section.error("value", "must be finite")
    return _Data({"column": value, "at": np.ones(1)}, np.zeros(1), 1, Kind.NUMBERS, "the study file")


def _read_data(name: str, section: Section, home: Path, sigma_column: Column | None) -> _Data:
    for key in ("at", "origin"):
        if key in section and "along" not in section:
            raise section.error(key, "needs `along`, the output that holds the simulation's places")
    path = existing_path(section, "data", home, section.text("data") or "")
    has_places = "along" in section
    named = {
        "column": read_column(section, "column") or 1 + has_places,
        "at": has_places and (read_column(section, "at") or 1),
        "sigma": sigma_column,
    }
    wanted = {key: column for key, column in named.items() if column}
    if len({isinstance(column, tuple) for column in wanted.values()}) > 1:
        raise section.error("", "give all columns of a table of fixed width as [first, last]")
    texts, numbers = _read_missing(section)
    try:
        block = read_block(section, Content.MEASUREMENTS)
        table = Table(path, list(wanted.values()), block, MAX_OUTPUTS)
        if len(set(table.indices)) < len(wanted):
            raise section.error("", "`column`, `at` and `sigma` must name different columns")
        _refuse_other_order(section, table, dict(zip(wanted, table.indices, strict=True)), name)
        parts, kinds = [np.empty((len(wanted) + 1, 0))], {}
        for batch, values, found in read_columns(table, section.choice("dates", dates.ORDERS), texts):
            parts.append(np.array([[row.line for row in batch], *values]))
            kinds = dict(zip(wanted, found, strict=True))
    except OSError as error:
        raise section.error("data", f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise section.error("data", f"in {path.name}, {error}") from None
    kind = kinds.pop("at", Kind.NUMBERS)
    for key in kinds:
        if kinds[key] is not Kind.NUMBERS:
            raise section.error(key, f"in {path.name}, this column holds {kinds[key].value}")

    lines, *cells = np.hstack(parts)
    columns = {"at": np.arange(1.0, len(lines) + 1)} | dict(zip(wanted, cells, strict=True))
    # A place is no reading, so a time of 0 stays where 0 marks a missing value.
    is_marked = np.isin([columns[key] for key in kinds], numbers).any(axis=0)
    kept = np.isfinite(cells).all(axis=0) & ~is_marked
    if not kept.any():
        raise section.error("data", f"no row of {path.name} has a value in all the columns that are used")
    source = f"{path.name}, lines {lines[0]:.0f} to {lines[-1]:.0f}"
    source += f", without {counted(int((~kept).sum()), 'row')} with a gap" * (not kept.all())
    source = "; ".join([source, *(note.removesuffix(".") for note in table.notes)])
    columns = {key: column[kept] for key, column in columns.items()}
    return _Data(columns, lines[kept], len(lines), kind, source, bool(table.notes) or not kept.all())


def _refuse_other_order(section: Section, table: Table, indices: dict[str, int], name: str) -> None:
    """A column that is taken by default must not be another than the one with the output's own name."""
    for key, heading in [("column", section.text("output") or name), ("at", section.text("along"))]:
        if heading and key not in section and table.find_column(heading) not in (None, indices[key]):
            raise ValueError(f"{heading!r} is not column {indices[key] + 1}. Choose with `{key}`.")


def _read_missing(section: Section) -> tuple[set[str], list[float]]:
    """The texts and the numbers that stand for no reading."""
    texts, numbers = set(), []
    for item in section.items("missing"):
        if isinstance(value := item.content["missing"], str) and not re.fullmatch(r"[-+.\d]*\d", value):
            texts.add(value.strip())
        else:
            numbers += item.numbers("missing")
    return texts, numbers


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
        where = f"{'at' if 'along' in section else 'in row'} {dates.show(places[faulty][0], kind)}, "
        raise section.error(key, where * ("data" in section) + problem)
