"""The front of a run with several objectives, as the user reads it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.history import NUMBER_NAME, Evaluation, History, number_of
from vrpopt.methods.model.strategies.front.progress import growth
from vrpopt.text.cells import write_rows
from vrpopt.text.layout import MOST_LISTED, Table, counted, roughly, shown
from vrpopt.text.markup import Html

RECENT = 10  # The progress line says what so many evaluations have added.


class Front(Sequence[Evaluation]):
    """The feasible evaluations that no other dominates, from the best first objective to the worst.

    It is a sequence of `Evaluation`, has the same data as columns, and prints as a table.

    Attributes:
        indices: Where each stands in the history.
    """

    def __init__(self, history: History) -> None:
        front, self._history = history._front, history
        self.indices: list[int] = front.rows[np.lexsort(front.values.T[::-1])].tolist()

    def __len__(self) -> int:
        return len(self.indices)

    @overload
    def __getitem__(self, index: int) -> Evaluation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Evaluation]: ...
    def __getitem__(self, index: int | slice) -> Evaluation | list[Evaluation]:
        if isinstance(index, slice):
            return [self._history[i] for i in self.indices[index]]
        return self._history[self.indices[index]]

    @property
    def x(self) -> Array:
        """The points, one a row; for named variables the columns follow the history's `names`."""
        return self._history.x[self.indices]

    @property
    def fun(self) -> Array:
        """The objectives, one row for each point."""
        return self._history.fun[self.indices]

    @property
    def outputs(self) -> Array | None:
        """With `combine`, the outputs of each point along the first axis."""
        return None if (outputs := self._history.outputs) is None else outputs[self.indices]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each point: its evaluation's number, its objectives and its variables."""
        write_rows(path, self._header(), self._rows())

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> Html:
        return self._table().html()

    def _header(self) -> list[str]:
        space = self._history._space
        return [NUMBER_NAME, *objective_labels(self._history), *map(space.label, range(space.n))]

    def _table(self) -> Table:
        return front_table(self._header(), self._rows())

    def _rows(self) -> list[list[Any]]:
        points = ([*each.x.values()] if self._history.names else each.x.tolist() for each in self)
        return [[number_of(each), *each.fun.tolist(), *x] for each, x in zip(self, points, strict=True)]


def objective_labels(history: History) -> list[str]:
    return [f"fun[{i}]" for i in range(history._problem.objectives)]


def front_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> Table:
    """Each row begins with its evaluation's number. Of a long front it shows both ends, and some between."""
    kept = np.linspace(0, len(rows) - 1, min(len(rows), MOST_LISTED)).round().astype(int).tolist()
    cells = [
        ["" if rows[i][0] is None else str(rows[i][0]), *(shown(v, 6) for v in rows[i][1:])] for i in kept
    ]
    if len(kept) < len(rows):
        cells.append([f"({len(rows) - len(kept)} more)", *[""] * (len(header) - 1)])
    return Table(header, cells, numeric=range(len(header)))


def format_values(values: float | Array, digits: int) -> str:
    """One objective's value, or those of several."""
    return ", ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def format_share(share: float) -> str:
    return f"{roughly(100 * share)}%"


def describe_growth(history: History, remaining: float | None) -> str:
    """For a progress line."""
    text = f"front of {len(history._front)}"
    if len(history._front) and len(history) > RECENT:
        share = growth(minimized_values(history), len(history) - RECENT)
        text += f", +{format_share(share)} in the last {RECENT}"
    return text if remaining is None else f"{text}, about {format_share(remaining)} to gain"


def describe_front(front: Front, remaining: float | None) -> str:
    """For a result's message."""
    text = f"The front has {counted(len(front), 'point')}"
    if remaining is None:
        return f"{text}."
    share = format_share(remaining)
    return f"{text}. By its latest growth, about {share} of its hypervolume is left to gain."


def minimized_values(history: History) -> Array:
    """A row for each evaluation, with NaN for one that failed or is not feasible."""
    values = history.fun * history._problem.signs
    values[[told.failed or history._rank(told)[:2] != (0, 0) for told in history._entries()]] = np.nan
    return values
