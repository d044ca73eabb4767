"""Reading a vector from a simulator's output: a column, a JSON array, or all numbers of a result."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import outputs
from vrpopt.simulator.formats.blocks import Block, Column, Row
from vrpopt.simulator.formats.columns import read_columns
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
        return VectorReading(vector, tuple((row.line, excerpt(row.text)) for row in ends), table.notes)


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
        spellings = [_spelling(outputs.follow(item, inner) if inner else item) for item in items]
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
        ends = [place.reading(self.decimal) for place in (places[0], places[-1])]
        vector = _parse_all([place.spelling(self.decimal) for place in places])
        return VectorReading(vector, tuple((end.line_number, end.line) for end in ends))


def _check_rows(found: int, expected: int | None) -> None:
    if expected is not None and found != expected:
        cause = "it is cut short: " if found < expected else ""
        raise ValueError(f"{cause}there are {found} values, and there should be {expected}")


def _spelling(item: Any) -> str:
    return item if isinstance(item, str) else json.dumps(item, default=str)


def _parse_all(spellings: Sequence[str]) -> Spool:
    values = np.empty(len(spellings))
    for i, spelling in enumerate(spellings):
        try:
            values[i] = parse_number(spelling)
        except ValueError as error:
            raise ValueError(f"value {i + 1} of {len(values)}: {error}") from None
    vector = Spool()
    vector.extend(values)
    return vector
