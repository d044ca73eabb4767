"""A variable of a study that is a choice: among the names of a list, or the rows of a table."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vrpopt import Variable
from vrpopt.problem.catalogue import Cell
from vrpopt.simulator.formats import cells, text, workbooks
from vrpopt.simulator.formats.heads import Block, Content
from vrpopt.simulator.formats.tables import Table
from vrpopt.simulator.names import find_name, suggest
from vrpopt.simulator.study.coupling import existing_path
from vrpopt.simulator.study.document import Section

MOST_ROWS = 5000  # The checkpoint holds the whole table, and each proposal looks through it.
_KEYS = ("start", "choices", "fixed", "was")
_UNIT = re.compile(r"\s*(?:\[.*\]|\(.*\))$")


def read_choice(section: Section, home: Path) -> tuple[Variable, str | None]:
    """The variable, and what it `was`."""
    for key in section.content.keys() - set(_KEYS):
        raise section.error(key, "does not go with `choices`, which have no order or size")
    rows = _read_rows(section, home)
    for cell in (each for name, row in rows.items() for each in (name, *row.values())):
        if isinstance(cell, str) and not (cell.strip() and cell.isprintable()):
            raise section.error("choices", f"{cell!r} must be one line of visible text")
    start = _listed(section, "start", rows) or next(iter(rows), None)
    if section.flag("fixed") and start is not None:
        rows = {start: rows[start]}
    was = section.text("was")
    return Variable(start, choices=rows), was and (find_name(was, rows) or was)


def find_choice(variable: Variable, typed: str) -> str:
    """The name that was meant. Raises ValueError."""
    if (name := find_name(typed.strip(), variable.choices)) is None:
        raise ValueError(f"{typed!r} is not among the choices. {suggest(typed, variable.choices)}")
    return name


def is_value_of(variable: Variable, value: Any) -> bool:
    """Whether a stored value is still one of the choices, or a number if there are none."""
    return value in variable.choices if variable.choices else not isinstance(value, str)


def _listed(section: Section, key: str, rows: Mapping[str, Any]) -> str | None:
    if (typed := section.text(key)) is None:
        return None
    if (name := find_name(typed, rows)) is None:
        raise section.error(key, f"{typed!r} is not among the choices. {suggest(typed, rows)}")
    return name


def _read_rows(section: Section, home: Path) -> dict[str, dict[str, Cell]]:
    given = section.content["choices"]
    if isinstance(given, list):
        if not all(isinstance(name, str) for name in given):
            raise section.error(
                "choices", "must be names in quotes. For numbers in their order, use `values`."
            )
        return _by_name(section, [(name, {}) for name in given])
    block = Block(content=Content.RECORDS, is_saved=True)
    if isinstance(given, dict):
        own = section.section("choices", ("file", "decimal", "sheet"))
        if (file := own.text("file")) is None:
            raise own.error("", "`file` is missing")
        decimal, sheet = own.choice("decimal", (".", ",")), own.text("sheet")
        block = Block(decimal=decimal, sheet=sheet, content=Content.RECORDS, is_saved=True)
    else:
        file = section.text("choices") or ""
    path = existing_path(section, "choices", home, file)
    try:
        listed = _read_table(Table(path, [_first_heading(path, block)], block, MOST_ROWS))
    except (OSError, ValueError) as error:
        raise section.error("choices", f"in {path.name}, {error}") from None
    return _by_name(section, listed)


def _by_name(section: Section, listed: list[tuple[str, dict[str, Cell]]]) -> dict[str, dict[str, Cell]]:
    rows: dict[str, dict[str, Cell]] = {}
    for name, row in listed:
        if rows.setdefault(name, row) is not row:
            raise section.error("choices", f"{name!r} is there twice")
    return rows


def _first_heading(path: Path, block: Block) -> str:
    """A row of names and units could pass for the headings, so those must come first."""
    lines = workbooks.read_sheet(path, block.sheet) or text.read_lines(path)
    line = next((line for line in lines if not cells.is_noise(line)), "")
    split = (cells.split(line, delimiter) for delimiter in (workbooks.DELIMITER, *cells.DELIMITERS[:-1]))
    headings = max(split, key=len)
    if len(headings) < 2 or not headings[0] or cells.is_value(headings[1]):
        raise ValueError("the first line must name each column. Names alone are written as a list.")
    return headings[0]


def _read_table(table: Table) -> list[tuple[str, dict[str, Cell]]]:
    """The first column has the names. Any other has numbers, unless most of its cells are text."""
    headings, rows = [_UNIT.sub("", heading) for heading in table.headings], list(table.rows())
    for note in table.notes:
        raise ValueError(f"{note} Each line must be a choice with some number. Units go in the headings.")
    listed: list[tuple[str, dict[str, Cell]]] = [(row.cell(0), {}) for row in rows]
    for row in rows:
        if not row.cell(0):
            raise ValueError(f"{row.place} has no name in its first cell")
    for index, heading in list(enumerate(headings))[1:]:
        if heading and headings[1:].count(heading) > 1:
            raise ValueError(f"several columns are named {heading!r}")
        filled = [row.cell(index) for row in rows if heading and not cells.is_gap(row.cell(index))]
        is_numeric = 2 * sum(map(cells.is_value, filled)) > len(filled)
        for row, (_, found) in zip(rows, listed, strict=True) if heading else ():
            try:
                is_gap = cells.is_gap(row.cell(index))
                found[heading] = (
                    None if is_gap else table.number(row, index) if is_numeric else row.cell(index)
                )
            except ValueError as error:
                raise ValueError(f"{row.place}, column {heading!r}: {error}") from None
    return listed
