"""Tables and paragraphs, for a terminal and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from vrpopt.text.markup import Html, printable, tag

_LINE_WIDTH = 100
FEW = 6  # So many examples are taken in at a glance.
MOST_LISTED = 30  # A longer list no longer fits a screen.
LONGEST_MESSAGE = 1000  # Some simulators and executors put a whole log into their errors.


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[int] = ()  # the columns that are aligned to the right

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in [self.header, *self.rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join(
                cell.rjust(widths[j]) if j in self.numeric else cell.ljust(widths[j])
                for j, cell in enumerate(line)
            ).rstrip()
            for line in lines
        )

    def html(self) -> Html:
        def line(kind: str, cells: Sequence[str]) -> Html:
            sides = ("right" if j in self.numeric else "left" for j in range(len(cells)))
            styled = zip(cells, sides, strict=True)
            return tag("tr", *(tag(kind, cell, style=f"text-align:{side}") for cell, side in styled))

        body = (line("td", row) for row in self.rows)
        return tag("table", tag("thead", line("th", self.header)), tag("tbody", *body))

    def scrolling(self, *, ranked: bool = False) -> Html:
        """For the report, where a wide table scrolls by itself. A `ranked` one has room for bars."""
        return tag("div", self.html(), class_="table ranked" if ranked else "table")


def wrap(text: str, label: str = "") -> str:
    """A paragraph that hangs beside its label."""
    indents = {"initial_indent": label, "subsequent_indent": " " * len(label)}
    return textwrap.fill(printable(text), _LINE_WIDTH, **indents)  # type: ignore[arg-type]


def shortened(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """Without the middle of a table that is too long for a screen."""
    if len(rows) <= MOST_LISTED + 1:
        return list(rows)
    kept = MOST_LISTED // 2
    return [*rows[:kept], [f"({len(rows) - 2 * kept} more)", *[""] * (len(rows[0]) - 1)], *rows[-kept:]]


def listing(names: Sequence[str]) -> str:
    """As in "a, b and c", or "a, b, ... and 20 more"."""
    *others, last = names if len(names) <= FEW + 1 else [*names[:FEW], f"{len(names) - FEW} more"]
    return f"{', '.join(others)} and {last}" if others else last


def shown(value: object, digits: int) -> str:
    """A variable's value, which is a number or the name of a choice."""
    return f"{value:.{digits}g}" if isinstance(value, float) or type(value) is int else str(value)


def roughly(number: float) -> str:
    """To one digit, as "20" and not "2e+01"."""
    return f"{float(f'{number:.1g}'):g}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
