"""A sheet of a workbook, as the lines of a table."""

from __future__ import annotations

import csv
import datetime
import io
from pathlib import Path

from vrpopt.simulator.formats.numerals import EITHER_WAY
from vrpopt.simulator.names import find_name, suggest

DELIMITER = ";"  # It leaves the decimal mark open, as it is in a number that someone has stored as text.


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_sheet(path: Path, sheet: str | None) -> list[str]:
    """One line for each row. Without `sheet`, only one may hold anything."""
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise ValueError("a workbook needs python-calamine: pip install 'vrpopt[sheets]'") from None
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if sheet is None:
                names = [name for name in names if book.get_sheet_by_name(name).start] or names[:1]
                if len(names) > 1:
                    raise ValueError(f"there are the sheets {', '.join(names)}. Say which with `sheet`.")
            name = find_name(sheet or names[0], names)
            if name is None:
                raise ValueError(f"there is no sheet {sheet!r}. {suggest(sheet or '', names)}")
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise ValueError(f"the workbook is damaged, or has a password: {error}") from None
    lines = io.StringIO()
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
