"""Text in a table that a spreadsheet will open."""

import csv
import os
from collections.abc import Iterable

CSV_ENCODING = "utf-8-sig"  # Without the mark, Excel assumes the local code page.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text_cell(content: str) -> str:
    """`content` in a form that no spreadsheet takes for a formula."""
    return "'" + content if content.startswith(FORMULA_STARTS) else content


def write_rows(path: str | os.PathLike[str], header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """A CSV file in which every text stays text."""
    with open(path, "w", encoding=CSV_ENCODING, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text_cell, header))
        for row in rows:
            writer.writerow(as_text_cell(cell) if isinstance(cell, str) else cell for cell in row)
