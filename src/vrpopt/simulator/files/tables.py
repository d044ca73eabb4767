"""CSV files as programs and spreadsheets save them, read row by row."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from vrpopt.simulator.files import text
from vrpopt.simulator.files.numerals import parse_number
from vrpopt.simulator.names import fold, suggest

HEAD_ROWS = 200  # searched for the header, and for signs of the decimal mark
MAX_LINE_LENGTH = text.MEGABYTE
# The semicolon comes first so that, in a file of one column, "0,5" stays one cell.
_DELIMITERS = ";\t|,"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_THOUSANDS = r"[+\-−]?[1-9]\d{0,2}(?:%s\d{3})+"
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPACED = re.compile(_THOUSANDS % r"[ \u00a0\u202f\u2009'’]" + r"(?:[.,]\d+)?")
_EITHER_WAY = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_DECIMAL_MARK = {
    ".": re.compile(rf"[+\-−]?\d*\.\d+{_EXPONENT}|{_THOUSANDS % ','}(?:\.\d+)?"),
    ",": re.compile(rf"[+\-−]?\d*,\d+{_EXPONENT}|{_THOUSANDS % '[.]'}(?:,\d+)?"),
}


def as_text_cell(content: str) -> str:
    """`content` in a form that no spreadsheet takes for a formula."""
    return "'" + content if content.startswith(_FORMULA_STARTS) else content


def from_text_cell(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


@dataclass(frozen=True)
class Row:
    line: int | None  # not counted at the end of a large file
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.line}" if self.line else "the last row"

    def cell(self, index: int) -> str:
        return from_text_cell(self.cells[index]) if index < len(self.cells) else ""


class Table:
    """A CSV file whose header is the row that holds most of `wanted`. What is amiss raises ValueError."""

    def __init__(self, path: Path, wanted: Collection[str]) -> None:
        self._path = path
        self._wanted = wanted
        with path.open("rb") as file:
            start = file.read(text.SNIFF_BYTES)
        if start.startswith(_WORKBOOK_SIGNATURES):
            raise ValueError("this is a workbook or an archive. Save it as CSV.")
        self._encoding = text.detect_encoding(start)
        self.delimiter, self._header = self._find_header()
        self._names = [from_text_cell(cell).removeprefix("#").strip() for cell in self._header.cells]
        self._decimal_marks = {
            mark
            for row in itertools.islice(self._body(), HEAD_ROWS)
            for cell in map(str.strip, row.cells)
            for mark, pattern in _WITH_DECIMAL_MARK.items()
            if pattern.fullmatch(cell) and not _EITHER_WAY.fullmatch(cell)
        }

    def find_column(self, name: str) -> int | None:
        """Where `name` is, in another letter case if need be, unless that spelling is wanted for itself."""
        found = [i for i, heading in enumerate(self._names) if heading == name] or [
            i
            for i, heading in enumerate(self._names)
            if fold(heading) == fold(name) and heading not in self._wanted
        ]
        if len(found) > 1:
            raise ValueError(f"{self._header.place} has {len(found)} columns named {name!r}")
        return found[0] if found else None

    def column(self, name: str) -> int:
        index = self.find_column(name)
        if index is None:
            raise ValueError(f"there is no column {name!r}. {suggest(name, self._names)}")
        return index

    def rows(self) -> Iterator[Row]:
        """The rows below the header, without blank ones, comments and repeats of the header."""
        return map(self._checked, self._body())

    def last_row(self) -> Row | None:
        tail = next(text.windows(self._path, backwards=True))
        lines = tail.text.split("\n")[1:]
        # The end of a large file can be read by itself, unless a quoted cell runs over several lines.
        if not tail.starts_file and not any(line.count('"') % 2 for line in lines):
            for row in collections.deque(filter(self._is_data, _parse(lines, self.delimiter)), maxlen=1):
                return self._checked(Row(None, row.cells))
        return next(map(self._checked, collections.deque(self._body(), maxlen=1)), None)

    def number(self, cell: str) -> float:
        if _SPACED.fullmatch(cell):
            return parse_number(re.sub(r"[^\d.,+\-−]", "", cell).replace(",", "."))
        marks = [mark for mark, pattern in _WITH_DECIMAL_MARK.items() if pattern.fullmatch(cell)]
        if len(marks) == 2:
            marks = [self._decimal_mark_in(cell)]
        if marks == [","]:
            return parse_number(cell.replace(".", "").replace(",", "."))
        return parse_number(cell.replace(",", "") if marks else cell)

    def _decimal_mark_in(self, cell: str) -> str:
        """The mark in a cell such as "1,234", if the rest of the file leaves no doubt that it is decimal."""
        own = "," if "," in cell else "."
        usual = {".", ","} if self.delimiter == ";" else {"."}
        if self._decimal_marks == {own} or (not self._decimal_marks and own in usual):
            return own
        raise ValueError(
            f"the mark in {cell!r} may be decimal or set off thousands. "
            "Save the file with decimal points and no thousands separators."
        )

    def _find_header(self) -> tuple[str, Row]:
        folded = {fold(name) for name in self._wanted}

        def fitness(candidate: tuple[str, Row]) -> tuple[int, int]:
            cells = [fold(from_text_cell(cell).removeprefix("#")) for cell in candidate[1].cells]
            return len(folded.intersection(cells)), sum(map(bool, cells))

        candidates = [
            (delimiter, row)
            for delimiter in _DELIMITERS
            for row in itertools.islice(_parse(self._lines(), delimiter), HEAD_ROWS)
        ]
        if not candidates:
            raise ValueError("the file is empty")
        return max(candidates, key=fitness)

    def _body(self) -> Iterator[Row]:
        rows = _parse(self._lines(), self.delimiter)
        return filter(self._is_data, itertools.dropwhile(lambda row: row != self._header, rows))

    def _is_data(self, row: Row) -> bool:
        # "#N/A" and "#DIV/0!" are a spreadsheet's values, not comments.
        is_comment = row.cells[0].startswith("#") and not re.match(r"#[A-Z/0]+[!?A]$", row.cells[0])
        return row.cells != self._header.cells and not is_comment

    def _checked(self, row: Row) -> Row:
        if any(cell.strip() for cell in row.cells[len(self._names) :]):
            raise ValueError(
                f"{row.place} has more cells than the header. Are commas its separator and its decimal mark?"
            )
        return row

    def _lines(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors=text.WESTERN) as file:
            while line := file.readline(MAX_LINE_LENGTH):
                if len(line) == MAX_LINE_LENGTH:
                    raise ValueError(f"a line is longer than the limit of {MAX_LINE_LENGTH} characters")
                yield line.strip(text.BYTE_ORDER_MARK + text.END_OF_FILE_MARK)


def _parse(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
