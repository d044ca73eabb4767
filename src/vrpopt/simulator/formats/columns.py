"""Whole columns of a table, as numbers."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from vrpopt.simulator import dates
from vrpopt.simulator.dates import Kind
from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import tables
from vrpopt.simulator.formats.blocks import Row
from vrpopt.simulator.formats.cells import is_gap
from vrpopt.simulator.formats.numerals import EITHER_WAY
from vrpopt.simulator.formats.tables import Table
from vrpopt.simulator.vectors import Array


def read_columns(
    table: Table, order: str | None, gaps: Collection[str] | None = None
) -> Iterator[tuple[list[Row], list[Array], list[Kind]]]:
    """Some rows at a time, with the values and the kind of each column. `order` is that of day and month.

    With `gaps`, a cell that says that it has no value, or holds one of these texts, gives NaN.
    """
    parsers = [_CellParser(table, place, order, gaps) for place in range(len(table.indices))]
    rows = table.rows()
    while batch := list(itertools.islice(rows, tables.BATCH_ROWS)):
        yield batch, [each.parse(batch) for each in parsers], [each.kind or Kind.NUMBERS for each in parsers]


class _CellParser:
    """The cells of one column hold numbers, or all hold dates."""

    def __init__(self, table: Table, place: int, order: str | None, gaps: Collection[str] | None) -> None:
        self._table, self._index, self._order, self._gaps = table, table.indices[place], order, gaps
        self._name = f"column {table.columns[place]!r}"
        self.kind: Kind | None = None

    def parse(self, batch: Sequence[Row]) -> Array:
        cells = [row.cells[self._index] for row in batch]
        content = "\n".join(cells)
        is_plain = not EITHER_WAY.search(content) or self._table.has_decimal_mark(self._index, ".")
        if is_plain and self.kind in (None, Kind.NUMBERS) and "_" not in content:
            with contextlib.suppress(ValueError):
                if np.isfinite(values := np.array(list(map(float, cells)))).all():
                    self.kind = Kind.NUMBERS
                    return values
        return np.array(list(map(self._value, batch)))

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

    def _value(self, row: Row) -> float:
        cell = self._with_its_neighbour(row.cells)
        if self._gaps is not None and (is_gap(cell) or cell in self._gaps):
            return np.nan
        try:
            is_moment = self.kind not in (None, Kind.NUMBERS)
            if is_moment or (dates.MOMENT.fullmatch(cell) and not re.fullmatch(r"\d+(?:\.\d{3})+", cell)):
                if not is_moment and self._order is None:
                    every = (self._with_its_neighbour(each.cells) for each in self._table.rows())
                    self._order = dates.proven_order(every)
                value, kind = dates.parse_moment(cell, self._order)
            else:
                value, kind = self._table.number(row, self._index), Kind.NUMBERS
            if self.kind not in (None, kind):
                raise ValueError(f"{excerpt(cell)!r} stands among {self.kind.value}")
        except ValueError as error:
            raise ValueError(f"{row.place}, {self._name}: {error}") from None
        self.kind = kind
        return value
