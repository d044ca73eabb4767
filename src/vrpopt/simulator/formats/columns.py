"""Whole columns of a table, as numbers."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import dates
from vrpopt.simulator.formats.blocks import Block, Column, Record, Shape, Span, TableFinder, TextLine
from vrpopt.simulator.formats.cells import split_carefully
from vrpopt.simulator.formats.dates import Kind
from vrpopt.simulator.formats.tables import is_gap
from vrpopt.simulator.vectors import Array, Spool

_BATCH_ROWS = 4096  # So many rows are held as text at a time.
_ROWS_FOR_A_FORMAT = 5  # Fewer plain numbers can have equally many digits by chance.


@dataclass
class Columns:
    """What has been read of one table. A gap is NaN."""

    vectors: list[Spool]
    first: TextLine
    last: TextLine
    may_be_cut: bool = False  # whether the file ends within what may be a longer number
    summary_lines: list[int] = field(default_factory=list)


def read_columns(
    path: Path, block: Block, columns: Sequence[Column], order: str | None = None, *, has_gaps: bool = False
) -> Columns:
    """Raises ValueError for what is amiss in the table that is meant. `order` is that of day and month."""
    finder = TableFinder(path, block, columns, has_gaps)
    outcome: Columns | ValueError = ValueError("there is no table")
    while finder.advance():
        try:
            outcome = _read_table(finder, columns, order, has_gaps)
        except ValueError as error:
            outcome = error
        if block.first:
            break
    if isinstance(outcome, ValueError):
        raise outcome
    return outcome


def _read_table(finder: TableFinder, columns: Sequence[Column], order: str | None, has_gaps: bool) -> Columns:
    shape = finder.shape()
    parsers = [_CellParser(shape, i, c, order, has_gaps) for i, c in zip(shape.indices, columns, strict=True)]
    records = finder.records(shape)
    table = None
    tail: list[Record] = []
    while batch := list(itertools.islice(records, _BATCH_ROWS)):
        table = table or Columns([Spool() for _ in parsers], batch[0][0], batch[0][0])
        for vector, parser in zip(table.vectors, parsers, strict=True):
            vector.extend(parser.parse(batch))
            vector.kind = parser.kind or Kind.NUMBERS
        tail = [*tail[-_BATCH_ROWS:], *batch]
    if table is None:
        raise ValueError("the table has no rows")
    table.last, table.summary_lines = tail[-1][0], finder.summary_lines
    table.may_be_cut = finder.ends_in_fragment
    if not table.last.text.endswith("\n"):
        table.may_be_cut = not _has_fixed_format(
            [split_carefully(line.text, shape.delimiter) for line, _ in tail]
        )
    return table


def _has_fixed_format(rows: Sequence[list[str]]) -> bool:
    """Only that shows that the number at the very end of a file has all its digits."""
    formats = {(len(row), re.sub(r"[\d+-]", "0", re.sub(r"^[+-]?\d*(?=[.,])", "", row[-1]))) for row in rows}
    has_exponent = re.search(r"\d[eEdD][+-]?\d", rows[0][-1])
    return len(formats) == 1 and len(rows) >= (2 if has_exponent else _ROWS_FOR_A_FORMAT)


class _CellParser:
    """The cells of one column hold numbers, or all hold dates."""

    def __init__(self, shape: Shape, index: int, column: Column, order: str | None, has_gaps: bool) -> None:
        self._notation, self._index, self._order, self._has_gaps = shape.notation, index, order, has_gaps
        self._name = (
            f"characters {column.first} to {column.last}"
            if isinstance(column, Span)
            else f"column {column!r}"
        )
        self.kind: Kind | None = None

    def parse(self, batch: Sequence[Record]) -> Array:
        cells = [row[self._index] for _, row in batch]
        if self._notation.is_plain and self.kind in (None, Kind.NUMBERS) and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                if np.isfinite(values := np.array(list(map(float, cells)))).all():
                    self.kind = Kind.NUMBERS
                    return values
        cells = [self._with_its_neighbour(row) for _, row in batch]
        self._order = self._order or dates.proven_order(cells)
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            try:
                values[i] = np.nan if self._has_gaps and is_gap(cell) else self._value(cell)
            except ValueError as error:
                raise ValueError(f"line {batch[i][0].number}, {self._name}: {error}") from None
        return values

    def _with_its_neighbour(self, row: list[str]) -> str:
        """A date, its time and its AM or PM may stand in cells of their own."""
        start = end = self._index
        if start and dates.TIME.fullmatch(row[start]) and dates.DATE.fullmatch(row[start - 1]):
            start -= 1
        elif end + 1 < len(row) and dates.DATE.fullmatch(row[end]) and dates.TIME.fullmatch(row[end + 1]):
            end += 1
        if end + 1 < len(row) and row[end + 1].lower() in ("am", "pm") and dates.TIME.fullmatch(row[end]):
            end += 1
        return " ".join(row[start : end + 1])

    def _value(self, cell: str) -> float:
        is_moment = self.kind not in (None, Kind.NUMBERS)
        if is_moment or (dates.MOMENT.fullmatch(cell) and not re.fullmatch(r"\d+(?:\.\d{3})+", cell)):
            value, kind = dates.parse_moment(cell, self._order)
        else:
            value, kind = self._notation.read(cell), Kind.NUMBERS
        if self.kind not in (None, kind):
            raise ValueError(f"{excerpt(cell)!r} stands among {self.kind.value}")
        self.kind = kind
        return value
