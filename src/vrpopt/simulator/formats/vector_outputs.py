"""Reading a vector from a simulator's output: a column, a JSON array, or all numbers of a result."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import outputs
from vrpopt.simulator.formats.blocks import Row
from vrpopt.simulator.formats.columns import read_columns
from vrpopt.simulator.formats.heads import Block, Column
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.formats.outputs import VectorReading
from vrpopt.simulator.formats.tables import Table
from vrpopt.simulator.vectors import Spool


@dataclass(frozen=True)
class TableColumn:
    column: Column
    block: Block
    rows: int | None = None  # how many there must be
    order: str | None = None  # of day and month

    def read(self, path: Path) -> VectorReading:
        table, vector, ends = Table(path, [self.column], self.block), Spool(), list[Row]()
        for rows, (values,), (vector.kind,) in read_columns(table, self.order):
            vector.extend(values)
            ends = [(ends or rows)[0], rows[-1]]
        _check_rows(len(vector), self.rows)
        first, last = ends
        return VectorReading(vector, ((first.line, excerpt(first.text)), (last.line, table.quote(last))))


@dataclass(frozen=True)
class JsonArray:
    """`key` leads to an array, or has one step `[*]` for all items of one."""

    key: str
    rows: int | None = None

    def read(self, path: Path) -> VectorReading:
        outer, _, inner = re.sub(r"\[:\]", "[*]", self.key).partition("[*]")
        items = outputs.follow(outputs.load_json(path), outer)
        if not isinstance(items, list) or not items:
            raise ValueError(f"{self.key!r} holds no array of numbers")
        _check_rows(len(items), self.rows)
        spellings = [outputs.spell(outputs.follow(item, inner) if inner else item) for item in items]
        labels = {i: f"{outer}[{i}]{inner}: {spellings[i]}" for i in (0, len(items) - 1)}
        return VectorReading(_parse_all(spellings), tuple((None, label) for label in labels.values()))


@dataclass(frozen=True)
class NumberRange:
    """The numbers of a file from one position to another, counted from 1."""

    first: int = 1
    last: int | None = None
    decimal: str = "."
    rows: int | None = None
    has_labels: bool = False  # as a Dakota result has

    def read(self, path: Path) -> VectorReading:
        places = list(outputs.numbers_in(path, self.has_labels, whole=True))[self.first - 1 : self.last]
        _check_rows(len(places), self.rows if self.last is None else self.last - self.first + 1)
        if not places:
            raise ValueError("there is no number")
        ends = (places[0].reading(self.decimal), places[-1].reading(self.decimal))
        vector = _parse_all([outputs.word_of(place.match) for place in places], self.decimal)
        return VectorReading(vector, tuple((end.line_number, end.line) for end in ends))


def _check_rows(found: int, expected: int | None) -> None:
    if expected is not None and found != expected:
        cause = "it is cut short: " if found < expected else ""
        raise ValueError(f"{cause}there are {found} values, and there should be {expected}")


def _parse_all(spellings: list[str], decimal: str = ".") -> Spool:
    values: list[float] = []
    try:
        values.extend(parse_number(spelling, decimal) for spelling in spellings)
    except ValueError as error:
        raise ValueError(f"value {len(values) + 1} of {len(spellings)}: {error}") from None
    return Spool(values)
