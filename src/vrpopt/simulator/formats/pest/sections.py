"""The sections of a control file, and its tables in either layout."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from vrpopt.simulator.formats.pest.lines import Line, read_lines
from vrpopt.simulator.names import local_path

_COMMENT = re.compile(r"""^((?:"[^"]*"|'[^']*'|[^#]|(?<=\S)#)*+)#.*""")
_OPTION = re.compile(r"[\s+]*(\w+)\s*\(([^()]*(?:\([^()]*\)[^()]*)*)\)")
_ALIASES = {
    "parnme": ("name",),
    "partrans": ("transform",),
    "parval1": ("value",),
    "parlbnd": ("lower_bound",),
    "parubnd": ("upper_bound",),
    "pargp": ("group",),
    "obsnme": ("name",),
    "obsval": ("value",),
    "obgnme": ("group",),
    "pilbl": ("name",),
}


@dataclass(frozen=True)
class Row:
    """`cells` are by PEST's name for each column, and lack those that are empty."""

    line: Line
    cells: dict[str, str]

    def text(self, column: str, default: str | None = None) -> str:
        if (cell := self.cells.get(column, default)) is None:
            raise self.line.error(f"{column.upper()} is missing")
        return cell

    def name(self, column: str, default: str | None = None) -> str:
        return self.text(column, default).lower()

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        return self.line.parse(column.upper(), self.text(column))


class Sections:
    """
    Attributes:
        headings: The line that opens each section, by its name in small letters.
        options: The line of each `++` option, with the option's value as its text.
        tables: The external files that have been read.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.tables = path, list[Path]()
        self.headings: dict[str, Line] = {}
        self.options: dict[str, Line] = {}
        self._lines: dict[str, list[Line]] = {}
        lines = [
            line._replace(text=content)
            for line in read_lines(path)
            if (content := (_COMMENT.sub(r"\1", line.text) if "#" in line.text else line.text).strip())
        ]
        if not lines or not lines[0].text.lower().startswith("pcf"):
            raise (lines[0] if lines else Line(path, 1, "")).error("a control file must begin with pcf")
        section = None
        for line in lines[1:]:
            if line.text.startswith("++"):
                self._read_options(line)
            elif line.text.startswith("*"):
                name = " ".join(line.text[1:].lower().split()).replace("regularisation", "regularization")
                name = name.removesuffix("s") if name.endswith(" keywords") else name
                if name in self.headings:
                    raise line.error(f"this section was opened in line {self.headings[name].number} already")
                self.headings[name], section = line, self._lines.setdefault(name, [])
            elif section is None:
                raise line.error("this stands before the first section")
            else:
                section.append(line)

    def lines(self, section: str) -> list[Line]:
        return self._lines.get(section, [])

    def rows(self, section: str, columns: Sequence[str]) -> Iterator[Row]:
        """Those in the section, whose words are `columns`, and those of its external tables."""
        for line in self.lines(section):
            yield Row(line, dict(zip(columns, line.words, strict=False)))
        yield from self.external_rows(section, columns)

    def external_rows(self, section: str, columns: Sequence[str]) -> Iterator[Row]:
        for line in self.lines(f"{section} external"):
            name, *rest = line.words
            settings = {
                key.lower(): value for key, value in re.findall(r"(\w+?)s?[\s=]+(\S+)", " ".join(rest))
            }
            if not (path := local_path(self.path.parent, name)).is_file():
                raise line.error(f"there is no file {path}")
            self.tables.append(path)
            yield from _read_table(path, columns, settings.get("sep", ","), settings.get("missing_value", ""))

    def _read_options(self, line: Line) -> None:
        rest = line.text[2:].partition("#")[0].rstrip()
        while rest.strip("+"):
            if not (found := _OPTION.match(rest)):
                raise line.error("an option must have the form ++name(value)")
            self.options[found[1].lower()] = line._replace(text=found[2].strip())
            rest = rest[found.end() :]


def _read_table(path: Path, columns: Sequence[str], separator: str, missing: str) -> Iterator[Row]:
    def cells(line: Line) -> list[str]:
        if separator.lower() == "w":
            return line.words
        try:
            return [cell.strip() for cell in next(csv.reader([line.text], delimiter=separator.strip("'\"")))]
        except (csv.Error, TypeError) as error:
            raise line.error(f"cannot split this at {separator!r}: {error}") from None

    first, *lines = [line for line in read_lines(path) if line.text[0] != "#"] or [Line(path, 1, "")]
    header = [cell.lower() for cell in cells(first)]
    for column in columns:
        for alias in _ALIASES.get(column, ()):
            if column not in header and alias in header:
                header[header.index(alias)] = column
    if columns[0] not in header:
        raise first.error(f"there is no column {columns[0]}")
    empty = {"", "nan", missing.lower()}
    for line in lines:
        if len(row := cells(line)) > len(header) and any(row[len(header) :]):
            raise line.error(f"there are {len(row)} cells under {len(header)} headings")
        if any(row):
            pairs = zip(header, row, strict=False)
            yield Row(line, {column: cell for column, cell in pairs if cell.lower() not in empty})
