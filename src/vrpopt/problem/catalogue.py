"""The choices of one variable, each with the row of a table that describes it."""

from __future__ import annotations

import math
import numbers
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from vrpopt.core.protocol import Array

Name: TypeAlias = str | int | float | bool | None
Cell: TypeAlias = str | float | None

MOST_GROUPS = 12  # Each is an input of the model, and a text with more values is rather a remark.


class Catalogue(Mapping[Name, Mapping[str, Cell]]):
    """Rows by name, in the order given. A plain list of names has no columns. None is an empty cell."""

    def __init__(self, given: Any) -> None:
        listed = [(_as_name(name), _as_row(name, row)) for name, row in _entries(given)]
        if not listed:
            raise ValueError("choices must have at least one entry")
        self.names = tuple(name for name, _ in listed)
        self.columns = tuple(dict.fromkeys(column for _, row in listed for column in row))
        self._rows = [{column: row.get(column) for column in self.columns} for _, row in listed]
        self._indices = {name: index for index, name in enumerate(self.names)}
        for index, name in enumerate(self.names):
            if self._indices[name] != index:
                raise ValueError(f"choices has {name!r} twice")

    def __getitem__(self, name: Name) -> dict[str, Cell]:
        return dict(self._rows[self._indices[name]])

    def __iter__(self) -> Iterator[Name]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __hash__(self) -> int:
        return hash(frozenset(self.names))

    def __repr__(self) -> str:
        return reprlib.repr(dict(self) if self.columns else list(self))

    def describe(self) -> list[list[Any]]:
        """As JSON, from which it can be made again."""
        return [[name, dict(row)] for name, row in zip(self.names, self._rows, strict=True)]

    def index(self, name: Any, subject: str) -> int:
        """Raises ValueError, with `subject` as what has to be one of the names."""
        try:
            return self._indices[name]
        except (KeyError, TypeError):
            listed = reprlib.repr(list(self.names))
            raise ValueError(f"{subject} must be one of the choices {listed}, not {name!r}") from None

    def column(self, column: str) -> list[Cell]:
        return [row[column] for row in self._rows]

    def properties(self) -> Array:
        """What a model can know of each row beforehand: a column for each property, with a range of 1.

        A positive quantity is taken in its logarithm, in which a power law is linear. A text that groups
        the rows has a column for each group. Columns with empty cells are left out.
        """
        found = []
        for cells in map(self.column, self.columns):
            kinds = list(dict.fromkeys(cells))
            if all(isinstance(cell, float) for cell in cells):
                values = np.array(cells)
                found.append(np.log(values) if values.min() > 0 else values / 2)
            elif all(isinstance(cell, str) for cell in cells) and len(kinds) <= min(
                len(cells) / 2, MOST_GROUPS
            ):
                found += [np.array([cell == kind for cell in cells], dtype=float) for kind in kinds]
        spread = [(each - each.min()) / np.ptp(each) for each in found if np.ptp(each) > 0]
        return np.array(spread).reshape(-1, len(self)).T


def _entries(given: Any) -> list[tuple[Any, Any]]:
    if hasattr(given, "columns") and hasattr(given, "index"):  # This is a DataFrame.
        return list(zip(given.index, given.to_dict(orient="records"), strict=True))
    if isinstance(given, Mapping):
        return list(given.items())
    if isinstance(given, str | bytes | set | frozenset) or not np.iterable(given):
        # The order of a set differs between processes, and a checkpoint depends on it.
        raise TypeError(
            f"choices must be a list of names, a dict of rows or a DataFrame, not {reprlib.repr(given)}"
        )
    return [
        (each[0], each[1])
        if isinstance(each, list) and each[1:] and isinstance(each[1], dict)
        else (each, {})
        for each in given
    ]


def _as_name(given: Any) -> Name:
    name = given.item() if isinstance(given, np.generic) else given
    if name is None or isinstance(name, str | int) or (isinstance(name, float) and math.isfinite(name)):
        return name
    raise TypeError(
        f"a choice must be a text, a finite number, a bool or None, not {reprlib.repr(given)}. "
        "Give each a name, and look it up in your function"
    )


def _as_row(name: Any, given: Any) -> dict[str, Cell]:
    if not isinstance(given, Mapping) or not all(isinstance(column, str) for column in given):
        raise TypeError(f"the row of {name!r} must be a dict by column name, not {reprlib.repr(given)}")
    row: dict[str, Cell] = {}
    for column, cell in given.items():
        if cell is None or isinstance(cell, str):
            row[column] = cell
        elif isinstance(cell, numbers.Real | np.bool_) and not math.isinf(cell):
            row[column] = None if math.isnan(cell) else float(cell)
        else:
            raise TypeError(
                f"{column} of {name!r} must be a finite number or a text, not {reprlib.repr(cell)}"
            )
    return row
