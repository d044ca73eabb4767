"""A sheet of a workbook, as the lines of a table."""

from __future__ import annotations

import csv
import datetime
import io
from pathlib import Path

from vrpopt.simulator.formats.numerals import EITHER_WAY
from vrpopt.simulator.names import find_name, suggest

DELIMITER = ";"  # It leaves the decimal mark open, as it is in a number that someone has stored as text.


def read_sheet(path: Path, sheet: str | None) -> list[str] | None:
    """One line for each row, or None for a text file. Without `sheet`, only one may hold numbers."""
    with path.open("rb") as file:
        if file.read(4) not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            return None
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise ValueError("a workbook needs python-calamine: pip install 'vrpopt[sheets]'") from None
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = [find_name(sheet, book.sheet_names) or ""] if sheet else book.sheet_names
            if not all(names):
                raise ValueError(f"there is no sheet {sheet!r}. {suggest(sheet or '', book.sheet_names)}")
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except CalamineError as error:
        raise ValueError(f"the workbook is damaged, or has a password: {error}") from None
    names = [name for name in names if any(float in map(type, row) for row in sheets[name])] or names
    if len(names) > 1:
        raise ValueError(f"there are the sheets {', '.join(names)}. Say which with `sheet`.")
    lines, rows = io.StringIO(), sheets[names[0]]
    csv.writer(lines, delimiter=DELIMITER, lineterminator="\n").writerows(map(_spell, row) for row in rows)
    return lines.getvalue().splitlines(keepends=True)


def _spell(value: object) -> str:
    if isinstance(value, float):
        spelling = repr(value).removesuffix(".0")
        return spelling + "0" * bool(EITHER_WAY.fullmatch(spelling))  # A fourth decimal removes the doubt.
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return "{:.0f}:{:02.0f}:{:09.6f}".format(*divmod(minutes, 60), seconds)
    return " ".join(str(value).split())
