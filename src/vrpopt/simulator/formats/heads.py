"""The head of a table: its headings, its first row, and what separates its cells."""

from __future__ import annotations

import enum
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells
from vrpopt.simulator.formats.cells import BLANKS, is_noise, values_in
from vrpopt.simulator.formats.summaries import statistics_of
from vrpopt.simulator.names import suggest

Cells = list[str]
Span = tuple[int, int]  # the first and last character of a column of fixed width
Column = int | str | Span  # A text is a heading. Numbers count from 1.
_LABEL = re.compile(r'\s*"?(?:#\d+[\s,;|"]|\w+"?[,;\t|])')


class Content(enum.Enum):
    LISTING = "tables among other text, whose rows have all their cells"
    MEASUREMENTS = "one table, whose rows may lack cells, and perhaps remarks below it"
    RECORDS = "one table with headings, below which every line is a row"


@dataclass(frozen=True)
class Block:
    """Where a table stands in its file, and how it is written."""

    after: str | None = None
    until: str | None = None
    first: bool = False  # whether the first of several is meant, and not the last
    decimal: str | None = None
    sheet: str | None = None
    content: Content = Content.LISTING
    is_saved: bool = False  # whether a person hands the file over, whose spreadsheet may set off thousands


class Head(NamedTuple):
    top: int  # the line of the headings among those that were looked at, or -1
    start: int  # that of the first row
    delimiter: str
    values: tuple[bool, ...]  # which cells of the first row hold one
    names: list[str]
    indices: list[int]  # the cell of each wanted column


class NoTableError(ValueError):
    """No table with the wanted headings begins here."""


def read_head(texts: list[str], columns: Sequence[Column], block: Block, delimiter: str | None) -> Head:
    """`texts` begin with the line that holds the table's label or a heading, or else with a blank one."""
    wanted = [column for column in columns if isinstance(column, str)]
    spans = [column for column in columns if isinstance(column, tuple)]
    is_records = block.content is Content.RECORDS

    def find(names: list[str]) -> list[int | None]:
        return [cells.find_heading(heading, names, wanted, units=not is_records) for heading in wanted]

    top, own, names = _find_headings(texts, find) if wanted else (0, BLANKS, [])
    below = texts[top + 1 :]
    numeric = next((t for t in below if re.search(r"\d", t) and (not is_noise(t) or _LABEL.match(t))), "")
    fits_blanks = values_in(cells.split(numeric, BLANKS)) == (True,) * len(names) and "\t" not in numeric
    if len(names) > 1 and (fits_blanks if own == BLANKS else own in numeric):
        delimiter = delimiter or own
    delimiter = BLANKS if spans else delimiter or cells.find_delimiter(texts[top], below, block.decimal)
    start = _first_row(below, delimiter, texts[top] if wanted else "", spans, is_records)
    if start is None:
        is_empty = names and not any(values_in(names)) and all(map(is_noise, below))
        if is_empty and is_records:
            return Head(top, len(texts), own, (), names, [index or 0 for index in find(names)])
        label = f" below {block.after!r}" if block.after else ""
        raise (ValueError if is_empty else NoTableError)(f"there is no row of numbers{label}")
    start += top + 1
    first, row = texts[start], cells.split_carefully(texts[start], delimiter)
    if spans:  # Their cells follow the line's first word, which may be a label.
        return Head(-1, start, BLANKS, values_in(row), [], [*range(1, len(spans) + 1)])

    above = [*range(start)] if wanted else [i for i in range(1, start) if re.search(r"\w", texts[i])][-1:]
    ways = [(i, names) for i in above[::-1] for names in cells.headings(texts[i], delimiter, first)]
    if wanted and delimiter == BLANKS:
        ways += [(i, names) for i in above[::-1] for names in cells.headings_by_place(texts[i], first)]
    if not wanted or (is_records and own == BLANKS):  # "mass 2.5" is a label and its value.
        ways = [(i, names) for i, names in ways if not (any(values_in(names)) or is_noise(texts[i]))]
    top, names = next((way for way in ways if None not in find(way[1])), (-1, []))
    if wanted and not names:
        known = [*{name: 0 for _, names in ways for name in names if name}] or cells.words_in(texts[:start])
        if absent := next((h for h, index in zip(wanted, find(known), strict=True) if index is None), None):
            raise NoTableError(f"there is no column {absent!r}. {suggest(absent, known)}".strip())
        raise NoTableError(f"the headings do not match the cells of {excerpt(first)!r}. Choose by number.")
    # R quotes its row names, and no number, and gives them no heading or an empty one.
    is_from_r = texts[top].startswith('"') and first.startswith('"') and first.count('"') < 2 * len(row)
    names = [""] * (is_from_r and len(names) == len(row) - 1) + names
    numbers = [column for column in columns if isinstance(column, int)]
    has_row_names = is_from_r and names[:1] == [""]
    if numbers and has_row_names and 1 not in numbers and len(row) not in numbers:
        raise ValueError("a column's number may count the row names or not. Give its heading.")
    if numbers and delimiter != BLANKS and not has_row_names:
        _refuse_doubt([cells.split(text, delimiter) for text in texts[start:]], first, names, numbers, block)
    offset, found = has_row_names and 1 in numbers, iter(find(names))
    indices = [column - 1 + offset if isinstance(column, int) else next(found) or 0 for column in columns]
    if max(indices, default=0) >= max(len(row), len(names) * (block.content is not Content.LISTING)):
        raise ValueError(f"there is no column {max(indices) + 1}: the first row has {len(row)}")
    return Head(top, start, delimiter, values_in(row), names, indices)


def _find_headings(texts: list[str], find: Callable[[list[str]], list[Any]]) -> tuple[int, str, list[str]]:
    """The line, delimiter and cells that have the wanted headings. A title may have the same words."""
    found: list[tuple[int, str, list[str]]] = []
    for i, text in enumerate(texts):
        if found and not any(values_in(found[-1][2])) and re.search(r"\d", text):
            break
        ways = ((i, each, cells.split(text.lstrip("#%!"), each)) for each in cells.DELIMITERS)
        found += [way for way in ways if None not in find(way[2])][:1]
    return min(found[::-1], key=lambda way: any(values_in(way[2])), default=(0, BLANKS, []))


def _refuse_doubt(rows: list[Cells], first: str, names: Cells, numbers: list[int], block: Block) -> None:
    """Where no heading is asked for, the first rows may allow another reading."""
    cell, width = rows[0][0], len(rows[0])
    if not (names or cells.is_value(cell) or cells.is_gap(cell)) and cells.is_value(rows[:2][-1][0]):
        raise ValueError(f"{excerpt(first)!r} may be a row or the headings. Choose by heading.")
    if block.is_saved and 1 in numbers and names[:1] == [""] and cell in ("0", "1") and width > len(numbers):
        raise ValueError("the first column has no heading, and may be row names. Choose by heading.")
    are_pairs = "," in first and all(re.fullmatch(r"(?:-?\d+(?:,\d+)?)?", ",".join(row)) for row in rows)
    if block.is_saved and numbers == [1] and are_pairs and not (names or block.decimal):
        raise ValueError(f"{excerpt(first)!r} may be one number or two. Say which with `decimal`.")


def _first_row(
    texts: list[str], delimiter: str, heading: str, spans: list[Span], is_records: bool
) -> int | None:
    """Most of its cells are values, or it has some and fits the headings or the next row."""
    # A row may be labelled "#1" or "note", unless the others begin with a number.
    has_labels = not any(re.match(r'\s*"?[-+.]?\d', text) for text in texts)
    filled = [(i, t) for i, t in enumerate(texts) if not is_noise(t) or (has_labels and _LABEL.match(t))]
    for (i, text), (_, following) in itertools.pairwise([*filled, (0, "")]):
        row = cells.split_carefully(text, delimiter)
        values, next_values = values_in(row), values_in(cells.split_carefully(following, delimiter))
        is_summary = statistics_of(row) and delimiter == BLANKS and following and next_values != values
        is_count = re.fullmatch(r"\s*\d+\s*", text) and sum(next_values) > 1  # that of the rows to come
        is_title = delimiter != BLANKS and delimiter in following and delimiter not in text
        if is_summary or is_title or (is_count and not spans) or cells.is_banner(text, following):
            continue
        named = next(cells.headings(heading, delimiter, text), ()) if heading else ()
        fits = len(named) == len(row) or (delimiter != BLANKS and (named or len(next_values) == len(row)))
        # A row of units may hold a "1", so a lone value must not be that.
        has_value = any(cells.is_value(cell) and (cell != "1" or is_records or not following) for cell in row)
        gaps = sum(map(cells.is_gap, row))
        is_row = 2 * sum(values) > len(row) - gaps or (any(values) and values == next_values)
        is_row = is_row or (fits and has_value) or gaps == len(row) == len(next_values)
        if cells.at_spans(text, spans, values == next_values) if spans else is_row:
            return i
    return None
