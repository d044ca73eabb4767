"""CSV files as programs and spreadsheets save them, read row by row."""

from __future__ import annotations

import collections
import csv
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import Notation
from vrpopt.simulator.names import fold, suggest

HEAD_ROWS = 200  # searched for the header, and for signs of the decimal mark
MAX_LINE_LENGTH = text.MEGABYTE
# The semicolon comes first so that, in a file of one column, "0,5" stays one cell.
_DELIMITERS = ";\t|,"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|sums?|means?|averages?|avg|median|min|max|minimum|maximum|count"
    r"|std|st(?:d|andard)?\.? ?dev(?:iation)?"
    r"|summe|gesamt|mittel(?:wert)?|somme|moyenne|totale|totaal|suma|∑|Σ)"
    r"\.?(?: \(.*\))? ?[:=]?",
    re.IGNORECASE,
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_NO_VALUE = frozenset(
    ["", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "inf", "-inf", "none", "null", "missing"]
)


def is_summary(cells: Iterable[str]) -> bool:
    """Whether a row begins with a label such as "Total"."""
    return bool(_SUMMARY.fullmatch(next(filter(None, map(str.strip, cells)), "")))


def is_gap(cell: str) -> bool:
    """Whether a cell says that there is no value, as a spreadsheet's "#DIV/0!" does."""
    return cell.lower() in _NO_VALUE or cell.startswith("#")


def is_comment(line: str) -> bool:
    # "#N/A" and "#DIV/0!" are a spreadsheet's values, not comments.
    return line.startswith("#") and not re.match(r"#[A-Z/0]+[!?A](?:$|[,;|\t])", line)


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a text file of any size and encoding, each with its end."""
    with path.open("rb") as binary:
        start = binary.read(text.SNIFF_BYTES)
    if start.startswith(_WORKBOOK_SIGNATURES):
        raise ValueError("this is a workbook or an archive. Save it as CSV.")
    with path.open(encoding=text.detect_encoding(start), errors=text.WESTERN) as file:
        while line := file.readline(MAX_LINE_LENGTH):
            if len(line) == MAX_LINE_LENGTH:
                raise ValueError(f"a line is longer than the limit of {MAX_LINE_LENGTH} characters")
            line = _COLOUR.sub("", line) if "\x1b" in line else line
            yield line.strip(text.BYTE_ORDER_MARK + text.END_OF_FILE_MARK)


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


class CsvTable:
    """A CSV file whose header is the row that holds most of `wanted`. What is amiss raises ValueError."""

    def __init__(self, path: Path, wanted: Collection[str]) -> None:
        self._path = path
        self._wanted = wanted
        self.delimiter, self._header = self._find_header()
        self._names = [from_text_cell(cell).removeprefix("#").strip() for cell in self._header.cells]
        sample = (cell for row in itertools.islice(self._body(), HEAD_ROWS) for cell in row.cells)
        self.number = Notation.of(sample, self.delimiter).read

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

    def _find_header(self) -> tuple[str, Row]:
        folded = {fold(name) for name in self._wanted}

        def fitness(candidate: tuple[str, Row]) -> tuple[int, int]:
            cells = [fold(from_text_cell(cell).removeprefix("#")) for cell in candidate[1].cells]
            return len(folded.intersection(cells)), sum(map(bool, cells))

        candidates = [
            (delimiter, row)
            for delimiter in _DELIMITERS
            for row in itertools.islice(_parse(read_lines(self._path), delimiter), HEAD_ROWS)
        ]
        if not candidates:
            raise ValueError("the file is empty")
        return max(candidates, key=fitness)

    def _body(self) -> Iterator[Row]:
        rows = _parse(read_lines(self._path), self.delimiter)
        return filter(self._is_data, itertools.dropwhile(lambda row: row != self._header, rows))

    def _is_data(self, row: Row) -> bool:
        return row.cells != self._header.cells and not is_comment(row.cells[0])

    def _checked(self, row: Row) -> Row:
        if any(cell.strip() for cell in row.cells[len(self._names) :]):
            raise ValueError(
                f"{row.place} has more cells than the header. Are commas its separator and its decimal mark?"
            )
        return row


def _parse(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None
