"""The one reader of tables, for measurements, outputs and earlier results, in text files and workbooks."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from math import inf
from pathlib import Path

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells, text, workbooks
from vrpopt.simulator.formats.blocks import Row, Scanner
from vrpopt.simulator.formats.heads import Block, Column, Content
from vrpopt.simulator.formats.numerals import EITHER_WAY, PROVES_MARK, parse_number, plain_spelling
from vrpopt.simulator.formats.summaries import find_summaries, statistics_of
from vrpopt.simulator.names import suggest

BATCH_ROWS = 4096  # So many rows are held as text at a time.


class Table:
    """The table of a file that fits `block` and has `columns`. What is amiss raises ValueError.

    `indices` has the cell of each of `columns`, and `notes` tells the user which lines are left out.
    """

    def __init__(self, path: Path, columns: Sequence[Column], block: Block, most_rows: float = inf) -> None:
        self._path, self.columns, self._block = path, columns, block
        self._sheet = workbooks.read_sheet(path, block.sheet)
        self._summaries, self._verdicts = set[int](), dict[tuple[int, str], bool]()
        scanner = self._scan_from(1)
        for shape in scanner.shapes():
            fault = shape if isinstance(shape, ValueError) else None
            try:
                if not isinstance(shape, ValueError):
                    self._shape, labelled = shape, self._survey(scanner.rows(shape), most_rows)
            except ValueError as error:
                fault = error  # It does no harm unless this is the table that is meant.
            if block.first:
                break
        if fault:
            raise fault
        self.indices, lines = self._shape.head.indices, excerpt(", ".join(map(str, scanner.skipped)))
        self.notes = [f"text is left out in line{'s' * (',' in lines)} {lines}."] if lines else []
        if labelled:
            self._judge(labelled)

    def _scan_from(self, line: int) -> Scanner:
        lines = enumerate(text.read_lines(self._path) if self._sheet is None else self._sheet, 1)
        delimiter = None if self._sheet is None else workbooks.DELIMITER
        return Scanner(itertools.islice(lines, line - 1, None), self._block, self.columns, delimiter)

    def _survey(self, rows: Iterator[Row], most_rows: float) -> dict[int, Row]:
        """Learn which decimal marks are used. Returns the rows that are labelled like summaries."""
        self._marks, self._tail, labelled, count = set[str](), list[Row](), dict[int, Row](), 0
        while batch := list(itertools.islice(rows, BATCH_ROWS)):
            self._tail = [*self._tail, *batch][-BATCH_ROWS:]
            content = "\n".join([cell for row in batch for cell in row.cells])
            self._marks |= {mark for mark in {".", ","} - self._marks if PROVES_MARK[mark].search(content)}
            labelled |= {i: row for i, row in enumerate(batch, count) if statistics_of(row.cells)}
            if (count := count + len(batch)) > most_rows:
                raise ValueError(f"there are more rows than the limit of {most_rows:,}")
        return labelled

    def _judge(self, labelled: dict[int, Row]) -> None:
        plain = next((row for row in self.rows() if not statistics_of(row.cells)), None)
        contents = {i: row.cells for i, row in labelled.items()}
        found = find_summaries((row.cells for row in self.rows()), contents, self._block.decimal)
        for i, row in labelled.items():
            place, label = next((place, cell) for place, cell in enumerate(row.cells) if cell)
            if i not in found and plain and cells.is_value(plain.cells[place]):
                until = f', or give until = "{label}"' * (self._block.content is not Content.RECORDS)
                raise ValueError(f"{row.place} is no {label!r} of the other rows. Remove it{until}.")
            verdict = "is a summary, and is left out" if i in found else "is no summary, and is kept"
            self.notes.append(f"{row.place} {verdict}.")
        self._summaries = {labelled[i].line for i in found}

    def rows(self, *, from_end: bool = False) -> Iterator[Row]:
        """They are read anew each time, and have equally many cells. `from_end` gives only the last ones."""
        rows = reversed(self._tail) if from_end else self._scan_from(self._shape.line).rows(self._shape)
        return (row for row in rows if row.line not in self._summaries) if self._summaries else rows

    @property
    def headings(self) -> list[str]:
        return self._shape.head.names

    def quote(self, row: Row) -> str:
        """The row for a person who checks what was read, with the notes."""
        return excerpt(row.text) + f" ({' '.join(self.notes)})" * bool(self.notes)

    def find_column(self, name: str, others: Collection[str] = ()) -> int | None:
        """Where `name` is, in another letter case if need be, unless one of `others` is spelled so."""
        return cells.find_heading(name, self._shape.head.names, {*others, *self.columns}, units=False)

    def column(self, name: str, others: Collection[str] = ()) -> int:
        if (index := self.find_column(name, others)) is None:
            raise ValueError(f"there is no column {name!r}. {suggest(name, self._shape.head.names)}")
        return index

    def number(self, row: Row, index: int, within: tuple[float, float] = (-inf, inf)) -> float:
        """A cell such as "1.200" is refused where the file suggests 1200, or only that lies `within`."""
        cell, stated = row.cell(index), self._block.decimal
        value = float(plain_spelling(cell, stated))
        if not stated and (doubtful := EITHER_WAY.fullmatch(cell)):
            other, (low, high) = parse_number(cell.replace(doubtful["mark"], "")), within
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
            delimiter = self._shape.head.delimiter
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
