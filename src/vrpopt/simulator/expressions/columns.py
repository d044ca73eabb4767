"""The columns of catalogues, as `material.E` names them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from vrpopt.simulator.expressions import tree
from vrpopt.simulator.names import find_name, suggest

Rows: TypeAlias = Mapping[str, Mapping[str, Any]]


def catalogues_of(variables: Collection[str]) -> dict[str, Rows]:
    """Of the variables that are choices. Bare names have none."""
    named = variables.items() if isinstance(variables, Mapping) else ()
    return {name: dict(each.choices) for name, each in named if getattr(each, "choices", None)}


def find_column(variable: str, rows: Rows, typed: str) -> tree.Column:
    """Raises ValueError unless there is one, with a cell in every row."""
    headings = list(next(iter(rows.values())))
    if (heading := find_name(typed, headings)) is None:
        advice = suggest(typed, headings) or "Its choices are a list, and columns need a table."
        raise ValueError(f"{variable} has no column {typed!r}. {advice}")
    for name, row in rows.items():
        if row[heading] is None:
            raise ValueError(f"{variable}.{heading} is empty in the row {name!r}")
    return tree.Column(variable, heading, tuple(rows), tuple(row[heading] for row in rows.values()))
