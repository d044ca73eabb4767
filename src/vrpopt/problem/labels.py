"""Data that carries names, such as a pandas table, put in the order of the variables."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np


def row_labels(given: Any) -> list[Any] | None:
    """The index of a pandas Series or DataFrame."""
    return list(given.index) if hasattr(given, "loc") and hasattr(given, "index") else None


def column_labels(given: Any) -> list[Any] | None:
    """The labels along the last axis of a table, a Series or a structured array."""
    if isinstance(given, np.ndarray | np.void):
        return None if given.dtype.names is None else list(given.dtype.names)
    return list(given.columns) if hasattr(given, "columns") else row_labels(given)


def refers_to(labels: Sequence[Any] | None, names: Sequence[str] | None) -> bool:
    """Labels that name no variable, such as 0, 1, 2, leave the data to be read by position."""
    return labels is not None and names is not None and any(label in names for label in labels)


def order_columns(argument: str, given: Any, names: Sequence[str] | None) -> Any:
    """One point or several, with an entry for each variable along the last axis."""
    if isinstance(given, list | tuple) and given and column_labels(given[0]) is not None:
        return [order_columns(argument, point, names) for point in given]
    labels = column_labels(given)
    if labels is None or names is None or not refers_to(labels, names):
        return given
    _check_complete(argument, labels, names)
    if isinstance(given, np.ndarray | np.void):
        return np.stack([given[name] for name in names], axis=-1)
    return given[list(names)]


def order_matrix(argument: str, given: Any, names: Sequence[str] | None) -> Any:
    """A symmetric matrix. If only its rows or only its columns are labelled, the others are in that order."""
    rows, columns = (
        labels if refers_to(labels, names) else None for labels in (row_labels(given), column_labels(given))
    )
    rows, columns = rows or columns, columns or rows
    if rows is None or columns is None or names is None or np.shape(given) != (len(rows), len(columns)):
        return given
    for labels in (rows, columns):
        _check_complete(argument, labels, names)
    places = ({label: i for i, label in enumerate(labels)} for labels in (rows, columns))
    return np.asarray(given)[np.ix_(*([place[name] for name in names] for place in places))]


def order_rows(argument: str, given: Any, points: Any) -> Any:
    """What is told about a table of `points`, in the order of that table's rows."""
    own, wanted = row_labels(given), row_labels(points)
    if own is None or wanted is None or own == wanted or set(own) != set(wanted) or len(set(own)) < len(own):
        return given
    if own == list(range(len(own))):  # This may be the index that pandas gives to anything.
        warnings.warn(
            f"x and {argument} have the same row labels in different orders, and were paired by position. To "
            f"pair them by label, tell {argument}.loc[x.index]",
            stacklevel=4,
        )
        return given
    return given.loc[wanted]


def as_named(given: Any, names: Sequence[str] | None) -> Any:
    """A dict for a Series or table that has an entry, row or column under the names of variables."""
    if refers_to(labels := row_labels(given), names):
        return dict(zip(labels or (), given.to_numpy(dtype=object), strict=True))
    if refers_to(labels := column_labels(given), names):
        return {label: given[label] for label in labels or ()}
    return given


def _check_complete(argument: str, labels: Sequence[Any], names: Sequence[str]) -> None:
    present = set(labels)
    missing = [name for name in names if name not in present]
    if missing or len(labels) != len(names):
        unknown = [label for label in labels if label not in names]
        raise ValueError(f"{argument} must name the variables of x0; missing: {missing}, unknown: {unknown}")
