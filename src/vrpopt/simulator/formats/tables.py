"""The one reader of tables, for measurements, outputs and earlier results, in text files and workbooks."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells, text, workbooks
from vrpopt.simulator.formats.blocks import Block, Column, Content, Row, Scanner, Shape
from vrpopt.simulator.formats.numerals import EITHER_WAY, PROVES_MARK, plain_spelling
from vrpopt.simulator.formats.summaries import find_summaries, statistics_of
from vrpopt.simulator.names import suggest

BATCH_ROWS = 4096  # So many rows are held as text at a time.


class Table:
    """The table of a file that fits `block` and has `columns`. What is amiss raises ValueError.

    Attributes:
        indices: The cell of each of `columns` in a row.
        notes: Sentences for the user on the lines that are left out, or that might have been.
    """

    def __init__(
        self, path: Path, columns: Sequence[Column], block: Block, most_rows: float = math.inf
    ) -> None:
        self._path, self.columns, self._block = path, columns, block
        self._sheet = workbooks.read_sheet(path, block.sheet) if workbooks.is_workbook(path) else None
        if block.sheet and self._sheet is None:
            raise ValueError("`sheet` needs a workbook, and this is a text file")
        scanner = self._scan_from(1)
        for shape in scanner.shapes():
            fault = None
            try:
                if isinstance(shape, ValueError):
                    raise shape
                self._shape, labelled = shape, self._survey(scanner.rows(shape), shape, most_rows)
            except ValueError as error:
                fault = error  # It does no harm unless this is the table that is meant.
            if block.first:
                break
        if fault:
            raise fault
        self.indices, self._summaries = self._shape.indices, set[int]()
        self._verdicts: dict[tuple[int, str], bool] = {}
        self.notes = [f"{_list_lines(scanner.skipped)} left out."] if scanner.skipped else []
        if labelled:
            self._judge(labelled)

    def _scan_from(self, line: int) -> Scanner:
        lines = enumerate(text.read_lines(self._path) if self._sheet is None else self._sheet, 1)
        delimiter = None if self._sheet is None else workbooks.DELIMITER
        return Scanner(itertools.islice(lines, line - 1, None), self._block, self.columns, delimiter)

    def _survey(self, rows: Iterator[Row], shape: Shape, most_rows: float) -> dict[int, Row]:
        """Learn which decimal marks are used. Returns the rows that are labelled like summaries."""
        self._marks, labelled, count = set[str](), dict[int, Row](), 0
        while batch := list(itertools.islice(rows, BATCH_ROWS)):
            content = "\n".join([cell for row in batch for cell in row.cells[shape.has_row_names :]])
            for mark in {".", ","} - self._marks:
                if PROVES_MARK[mark].search(content):
                    self._marks.add(mark)
            labelled |= {
                i: r
                for i, r in enumerate(batch, count)
                if not r.cells[0].isdigit() and statistics_of(r.cells)
            }
            if (count := count + len(batch)) > most_rows:
                raise ValueError(f"there are more rows than the limit of {most_rows:,}")
        return labelled

    def _judge(self, labelled: dict[int, Row]) -> None:
        plain = next((row for row in self.rows() if not statistics_of(row.cells)), None)
        found = find_summaries(
            (row.cells for row in self.rows()),
            {i: row.cells for i, row in labelled.items()},
            self._block.decimal,
        )
        for i, row in labelled.items():
            place, label = next((place, cell) for place, cell in enumerate(row.cells) if cell)
            if i in found:
                self._summaries.add(row.line)
                self.notes.append(f"{row.place} is a summary, and is left out.")
            elif plain and cells.is_value(plain.cells[place]) and self._block.content is not Content.RECORDS:
                raise ValueError(
                    f"{row.place} begins with {label!r}, but does not sum up the other rows. "
                    f'Remove it, or end the table with until = "{label}".'
                )
            else:
                self.notes.append(f"{row.place} does not sum up the other rows, and is read as one of them.")

    def rows(self) -> Iterator[Row]:
        """They are read anew each time, and all have the same number of cells."""
        rows = self._scan_from(self._shape.start).rows(self._shape)
        return (row for row in rows if row.line not in self._summaries) if self._summaries else rows

    def find_column(self, name: str, others: Collection[str] = ()) -> int | None:
        """Where `name` is, in another letter case if need be, unless one of `others` is spelled so."""
        return cells.find_heading(name, self._shape.names, {*others, *self.columns}, units=False)

    def column(self, name: str, others: Collection[str] = ()) -> int:
        if (index := self.find_column(name, others)) is None:
            raise ValueError(f"there is no column {name!r}. {suggest(name, self._shape.names)}")
        return index

    def number(self, row: Row, index: int, within: tuple[float, float] = (-math.inf, math.inf)) -> float:
        """A cell such as "1.200" is refused where the file suggests 1200, or only that lies `within`."""
        cell, stated = row.cell(index), self._block.decimal
        value = float(plain_spelling(cell, stated))
        if not stated and (doubtful := EITHER_WAY.fullmatch(cell)):
            other, (low, high) = float(cell.replace(doubtful["mark"], "")), within
            is_outside = low <= other <= high and not low <= value <= high and not self._marks
            if is_outside or not self.has_decimal_mark(index, doubtful["mark"]):
                raise ValueError(
                    f"{excerpt(cell)!r} may mean {value:g} or {other:g}. Say which with `decimal`, "
                    "or save the file with decimal points and no thousands separators."
                )
        return value

    def has_decimal_mark(self, index: int, mark: str) -> bool:
        """Whether `mark` is decimal in the column's cells such as "1.200", and does not set off thousands."""
        if self._block.decimal or self._marks:
            return {mark} == ({self._block.decimal} if self._block.decimal else self._marks)
        if (index, mark) not in self._verdicts:
            wholes = (re.fullmatch(r"[+\-−]?(\d+)", row.cells[index]) for row in self.rows())
            digits = max((len(whole[1]) for whole in wholes if whole), default=0)
            delimiter = self._shape.delimiter
            # Thousands are suggested by "925" in the same column, by a person's spreadsheet, and by
            # semicolons, which go with decimal commas. "1750" in the same column rules them out.
            signs = bool(digits) + self._block.is_saved + (delimiter == ";")
            is_usual = (delimiter == "," or signs < 2) if mark == "." else (delimiter == ";" and not digits)
            self._verdicts[index, mark] = is_usual or digits > len("925")
        return self._verdicts[index, mark]


def read_records(
    path: Path, headings: Sequence[str], decimal: str | None = None, sheet: str | None = None
) -> Table:
    """A person's table that has these headings, and in which every line below them is a row."""
    return Table(path, headings, Block(decimal=decimal, sheet=sheet, content=Content.RECORDS, is_saved=True))


def as_text_cell(content: str) -> str:
    """`content` in a form that no spreadsheet takes for a formula."""
    return "'" + content if content.startswith(cells.FORMULA_STARTS) else content


def _list_lines(lines: list[int]) -> str:
    return (
        f"line {lines[0]} is no row, and is"
        if len(lines) == 1
        else f"lines {excerpt(', '.join(map(str, lines)))} are no rows, and are"
    )


# The rest serves earlier.py until it calls `read_records`, whose table leaves out units and summaries, has
# `notes` on them, and takes a variable's bounds in `number(row, index, within)`. `is_gap` is in cells.py.
is_gap = cells.is_gap


def is_summary(row: Sequence[str]) -> bool:
    return bool(statistics_of(row))


class CsvTable:
    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        self._table = table = read_records(path, wanted[:1])
        table._summaries = set()
        self.rows, self.find_column, self.column = table.rows, table.find_column, table.column

    def number(self, cell: str) -> float:
        self._table._verdicts |= {(0, mark): mark == "." for mark in ".,"}
        return self._table.number(Row(0, cell, [cell]), 0)
