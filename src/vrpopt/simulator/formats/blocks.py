"""Finding the rows of a table among the other lines of a file.

A table begins at its first row of values, below its label or its headings. Between two rows there may be
blank lines, rules, comments, warnings and page headers. Any other text ends the table.
"""

from __future__ import annotations

import collections
import enum
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells
from vrpopt.simulator.formats.cells import BLANKS
from vrpopt.simulator.formats.summaries import statistics_of
from vrpopt.simulator.formats.text import find_label
from vrpopt.simulator.names import fold, suggest

HEAD_LINES = 200  # A table's first row is looked for in so many lines, and a cell in quotes may be as long.
NEAR_LINES = 30  # So many lines make a page header, and so many rows show what separates the cells.
_PAGE_MARK = re.compile(r"\f|\bpage\W{0,12}\d", re.IGNORECASE)
_RULE = re.compile(r"[\s\-=_+|,;\"]*|\|[\s|:-]*|```\w*\s*")
# "#N/A" and "#DIV/0!" are a spreadsheet's values, not comments.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?A](?:$|[,;|\t]))")
_NUMBERED = re.compile(r"\s*#\d+[\s,;|]")
_MESSAGE = re.compile(r"\W*(?:warning|note|info)\b|\s*(?:%|!|//)", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')


class Span(NamedTuple):
    """A column of fixed width: its first and last character, counted from 1."""

    first: int
    last: int


Column = int | str | Span  # A number counts from 1, and a text is a heading.
Line = tuple[int, str]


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


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.line}"

    def cell(self, index: int) -> str:
        return cells.from_text_cell(self.cells[index])


@dataclass(frozen=True)
class Shape:
    """What the first row and the lines above it say about a table."""

    start: int  # the first row's line
    delimiter: str
    values: tuple[bool, ...]  # which cells of the first row hold one
    names: list[str]  # the headings, if there are any
    indices: list[int]  # the cell of each wanted column
    has_row_names: bool = False
    header: frozenset[str] = frozenset()
    heading: str = ""


class NoHeadingError(ValueError):
    pass


class Scanner:
    """Goes once through the lines of a file. What is amiss raises ValueError.

    Attributes:
        skipped: The lines of the present table that hold something, but are no rows.
    """

    def __init__(self, lines: Iterable[Line], block: Block, columns: Sequence[Column], delimiter: str | None):
        self._rest, self._block, self._columns = _join_quoted(lines), block, columns
        self._delimiter = delimiter
        self._ahead: collections.deque[Line] = collections.deque()
        self._behind: collections.deque[str] = collections.deque(maxlen=NEAR_LINES)
        self._headings = [column for column in columns if isinstance(column, str)]
        self._spans = [column for column in columns if isinstance(column, Span)]
        self._is_listing = block.content is Content.LISTING
        self._is_alone = block.after is None and not (self._is_listing and self._headings)
        self.skipped: list[int] = []

    def _lines(self) -> Iterator[Line]:
        while line := self._ahead.popleft() if self._ahead else next(self._rest, None):
            yield line

    def _peek(self, count: int) -> list[Line]:
        self._ahead.extend(itertools.islice(self._rest, max(count - len(self._ahead), 0)))
        return list(itertools.islice(self._ahead, count))

    def shapes(self) -> Iterator[Shape | ValueError]:
        """Stops at the first row of each table that may be meant, or says what is wrong with it."""
        if self._is_alone:
            yield self._shape([], HEAD_LINES)
            return
        label, heading, found = self._block.after, "".join(self._headings[:1]), False
        words = _words(text for _, text in self._peek(HEAD_LINES))
        absent = f"label {label!r}" if label else f"column {heading!r}. {suggest(heading, words)}".strip()
        error, word = ValueError(f"there is no {absent}"), fold(heading)
        for _, text in self._lines():
            self._behind.append(text)
            # A statement such as "elapsed time = 3" is no heading.
            if _has_label(text, label) if label else word in fold(text) and not _is_statement(text):
                try:
                    yield self._shape([text], HEAD_LINES if label else NEAR_LINES)
                except ValueError as fault:
                    if not label and isinstance(fault, NoHeadingError):
                        error = fault if heading in words else error
                        continue
                    yield fault
                found = True
        if not found:
            raise error

    def _shape(self, above: list[str], reach: int) -> Shape:
        block, lines = self._block, self._peek(reach)
        ahead = [text for _, text in lines]
        limit = f" within the limit of {reach} lines" * (len(ahead) == reach)
        for i, text in enumerate(ahead):
            if _has_label(text, block.until) or _has_label(text, block.after):
                ahead = ahead[:i] if any(map(_is_mostly_digits, ahead[:i])) or block.until else ahead
                break
        # The table of a wanted heading begins below it, whatever the titles above look like.
        named = [i for i, text in enumerate(above + ahead) if self._headings and self._split_headings(text)]
        named.sort(key=lambda i: any(map(cells.is_value, self._split_headings((above + ahead)[i]))))
        top = named[0] + 1 - len(above) if named and (block.after or not above) else 0
        titles = above + ahead[:top]
        delimiter = self._find_delimiter(titles, ahead[top:])
        start = self._first_row(ahead[top:], delimiter, titles[-1] if titles and self._headings else "")
        if start is None:
            names = self._split_headings(titles[-1]) if titles and self._headings else []
            is_empty = names and not any(map(cells.is_value, names)) and all(map(_is_noise, ahead[top:]))
            if is_empty and block.content is Content.RECORDS and not limit:
                return Shape(len(lines) + lines[-1][0], delimiter, (), names, self._indices(names) or [])
            label = f" below {block.after!r}" if block.after else ""
            raise (ValueError if is_empty else NoHeadingError)(f"there is no row of numbers{label}{limit}")
        start += top
        between = [text for text in ahead[:start] if not _is_noise(text)]
        if block.after and between and _has_same_form(between[-1], above[0]):
            raise ValueError(f"there is no row below {block.after!r} before {excerpt(between[-1])!r}")
        row = cells.split_carefully(ahead[start], delimiter)
        heading, names = self._find_headings(above + ahead[:start], delimiter, ahead[start], limit)
        has_row_names = _has_row_names(heading, names, ahead[start], row)
        names = [""] * (has_row_names and len(names) < len(row)) + names
        indices = self._indices(names) or []
        following = cells.split_carefully("".join(ahead[start + 1 : start + 2]), delimiter)
        if (
            not heading
            and delimiter != BLANKS
            and _values(row)[:1] < _values(following)[:1]
            and not statistics_of(row)
        ):
            raise ValueError(f"line {lines[start][0]} may be a row or headings. Give each column a name.")
        if has_row_names and (numbers := [c for c in self._columns if isinstance(c, int)]):
            if 1 in numbers:
                indices = [i + isinstance(c, int) for i, c in zip(indices, self._columns, strict=True)]
            elif len(row) not in numbers:
                raise ValueError("a column's number may count the row names or not. Give its heading.")
        width = max(len(row), len(names) * (not self._is_listing))
        if not self._spans and max(indices, default=0) >= width:
            raise ValueError(f"there is no column {max(indices) + 1}: the first row has {len(row)}")
        self._behind.extend(text for _, text in itertools.islice(self._lines(), start))
        header = frozenset(map(fold, self._behind))
        self._behind.clear()
        # Above the headings stand titles, and without headings only a line with a value can be a row.
        is_below = [
            heading in ahead[:i] or (not heading and any(_values(t.split())))
            for i, t in enumerate(ahead[:start])
        ]
        self.skipped = [
            n
            for (n, text), below in zip(lines, is_below, strict=False)
            if below and not _RULE.fullmatch(text)
        ]
        return Shape(
            lines[start][0], delimiter, _values(row), names, indices, has_row_names, header, fold(heading)
        )

    def _split_headings(self, text: str) -> list[str]:
        """The cells of the line, if the wanted headings are among them."""
        for delimiter in cells.DELIMITERS:
            names = [cells.from_text_cell(name) for name in cells.split(text.lstrip("#%!"), delimiter)]
            if self._indices(names) is not None:
                return names
        return []

    def _indices(self, names: Sequence[str]) -> list[int] | None:
        """The cell of each wanted column. Those of fixed width follow the line's first word."""
        indices = []
        for place, column in enumerate(self._columns, 1):
            if not isinstance(column, str):
                indices.append(column - 1 if isinstance(column, int) else place)
            elif (index := self._find(column, names)) is None:
                return None
            else:
                indices.append(index)
        return indices

    def _find(self, heading: str, names: Sequence[str]) -> int | None:
        units = self._block.content is not Content.RECORDS
        return cells.find_heading(heading, names, self._headings, units=units)

    def _find_delimiter(self, titles: list[str], ahead: list[str]) -> str:
        if self._delimiter or self._spans:
            return self._delimiter or BLANKS
        with_digits = [i for i, text in enumerate(ahead) if re.match(r"(?:\W*|.*[,;\t|] *\"?)[-+.]?\d", text)]
        sample = [ahead[i] for i in with_digits if not _COMMENT.match(ahead[i])] or ahead
        for delimiter in cells.DELIMITERS[:-1] if titles and self._headings else ():
            names = cells.split(titles[-1].lstrip("#%!"), delimiter)
            if len(names) > 1 and self._indices(names) and delimiter in "".join(sample[:1]):
                return delimiter
        titles = [text for text in titles + ahead[: min(with_digits, default=0)] if text.strip()]
        return cells.find_delimiter(titles[-1:] + sample[:NEAR_LINES], self._block.decimal)

    def _first_row(self, texts: list[str], delimiter: str, heading: str) -> int | None:
        """Most of its cells are values, or it has some and fits the headings or the next row."""
        # Among rows that begin with a number, "#1" is one that has been commented out.
        has_numbers = any(re.match(r'\s*"?[-+.]?\d', text) for text in texts)
        filled = [
            (i, t)
            for i, t in enumerate(texts)
            if not _is_noise(t) or self._is_labelled_row(t, delimiter, has_numbers)
        ]
        for (i, text), (_, following) in itertools.pairwise([*filled, (0, "")]):
            row = cells.split_carefully(text, delimiter)
            values, next_values = _values(row), _values(cells.split_carefully(following, delimiter))
            if _is_banner(text, following) or (
                statistics_of(row) and delimiter == BLANKS and next_values != values
            ):
                continue
            if self._spans:
                if _is_mostly_digits(text) or (values == next_values and self._fills_spans(text)):
                    return i
                continue
            if all(map(cells.is_gap, row)) and len(row) == len(next_values) and any(row):
                return i
            if not any(values) or (re.fullmatch(r"\s*\d+\s*", text) and sum(next_values) > 1):
                continue  # Some programs print the number of rows first.
            if delimiter != BLANKS and delimiter in following and delimiter not in text:
                continue
            if 2 * sum(values) > sum(not cells.is_gap(cell) for cell in row) or values == next_values:
                return i
            # A row of units may hold a "1", so a lone value must not be that.
            named = next(cells.headings(heading, delimiter, row), ()) if heading else ()
            fits = len(named) == len(row) or (delimiter != BLANKS and (named or len(next_values) == len(row)))
            is_units = any(values) < any(next_values) or sum(next_values) > sum(values)
            if fits and any(cells.is_value(cell) and (cell != "1" or not is_units) for cell in row):
                return i
        return None

    @staticmethod
    def _is_labelled_row(text: str, delimiter: str, has_numbers: bool) -> bool:
        """Whether a line that begins like a comment or a message is a row, such as "#1,5" or "note,5"."""
        row = cells.split(text, delimiter)
        is_label = _NUMBERED.match(text) or (delimiter != BLANKS and row[0].isalpha())
        return bool(is_label) and not has_numbers and any(_values(row))

    def _fills_spans(self, text: str) -> bool:
        return all(cells.is_value(text[first - 1 : last].strip()) for first, last in self._spans)

    def _find_headings(
        self, above: list[str], delimiter: str, first: str, limit: str
    ) -> tuple[str, list[str]]:
        """The line of the headings and its cells, or nothing where there are none and none is wanted."""
        row = cells.split_carefully(first, delimiter)
        ways = [(text, names) for text in above[::-1] for names in cells.headings(text, delimiter, row)]
        if first.lstrip().startswith('"'):  # R leaves out the heading of its row names.
            ways += [
                (text, names) for text in above[-1:] for names in cells.headings(text, delimiter, row[1:])
            ]
        if delimiter == BLANKS:
            ways += [(text, names) for text in above[::-1] for names in cells.headings_by_place(text, first)]
        if not self._headings:
            near = [text for text in above if not _is_noise(text) and not _has_label(text, self._block.after)]
            ways = [way for way in ways if way[0] in near[-2:] and not self._spans]
            return max(ways, key=lambda way: (len(way[1]), way[0] == near[-1]), default=("", []))
        for text, names in ways:
            is_prose = self._block.content is Content.RECORDS and delimiter == BLANKS and any(_values(names))
            if self._indices(names) is not None and not is_prose:
                return text, names
        options = [names for _, names in ways] + [_words([text]) for text in above if not _is_noise(text)]
        names = max(
            options,
            key=lambda n: (sum(self._find(h, n) is not None for h in self._headings), len(n)),
            default=[],
        )
        for wanted in self._headings:
            if self._find(wanted, names) is None:
                advice = suggest(wanted, list(filter(None, names))) or "The table has no headings."
                raise NoHeadingError(f"there is no column {wanted!r}{limit}. {advice}")
        raise NoHeadingError(
            f"the headings do not match the {len(row)} cells of the row {excerpt(first)!r}. "
            "Give each column one heading, or choose by number."
        )

    def rows(self, shape: Shape) -> Iterator[Row]:
        """The rows of the table that begins here, each with all its cells."""
        block, delimiter, until = self._block, shape.delimiter, self._block.until
        width = len(shape.values) if len(shape.values) <= len(shape.names or shape.values) else -1
        is_plain = (
            not self._spans
            and shape.values[:1] == (True,)
            and (self._is_listing or width >= len(shape.names))
        )
        since: list[Line] = []  # the lines since the last row
        for number, text in self._lines():
            if until and _has_label(text, until):
                return
            row = cells.split(text, delimiter)
            # Nearly every line passes this quick test, and the others get the full one.
            if since or not (is_plain and len(row) == width and row[0].lstrip("-")[:1].isdigit()):
                row = self._cells(text, shape, is_below_row=not since)
                if not row:
                    since.append((number, text))
                    if len(since) > HEAD_LINES and not (until or self._is_alone or _is_noise(text)):
                        break
                    continue
                if since and not self._goes_on(since, row, shape):
                    since.append((number, text))
                    break
                self._skip(since, shape)
                since, row = [], self._padded(Row(number, text, row), shape)
            yield Row(number, text, row)
        else:
            if until:
                raise ValueError(f"the table is cut short: {until!r} does not follow it")
            texts = self._foreign(since, shape)
            if self._is_listing and texts and _turns_page(since) and shape.header.issuperset(texts):
                raise ValueError(f"the table is cut short after the page header in line {since[-1][0]}")
            if self._is_listing and len(since) == 1 and since[0][1].lstrip(BLANKS) in ("+", "-"):
                raise ValueError(f"the table is cut short in line {since[0][0]}")
        is_remark = block.after is None and not self._is_listing
        self._skip([line for line in since if is_remark or _is_summary(line[1], delimiter)], shape)
        self._ahead.extendleft(reversed(since))

    def _skip(self, lines: list[Line], shape: Shape) -> None:
        self.skipped += [
            n for n, text in lines if not _RULE.fullmatch(text) and fold(text) not in shape.header
        ]

    def _foreign(self, lines: list[Line], shape: Shape) -> list[str]:
        """The text that may end a table."""
        return [
            fold(text)
            for _, text in lines
            if _has_label(text, self._block.after)
            or not (_is_noise(text) or _PAGE_MARK.search(text) or _is_summary(text, shape.delimiter))
        ]

    def _goes_on(self, since: list[Line], row: list[str], shape: Shape) -> bool:
        """Whether `row` belongs to the table, in spite of the lines between it and the last."""
        block, texts, is_new_page = self._block, self._foreign(since, shape), _turns_page(since)
        if block.until or not texts:
            return True
        if block.after:
            is_next = not is_new_page and any(_has_label(text, block.after) for _, text in since)
            return not is_next and shape.header.issuperset(texts)
        if shape.header.issuperset(texts) or (is_new_page and shape.heading in texts):
            return True
        has_headings = any(
            any(cells.headings(text, shape.delimiter, row)) for _, text in since if fold(text) in texts
        )
        if self._is_alone or shape.heading in texts or (_values(row) == shape.values and not has_headings):
            number, text = next(line for line in since if fold(line[1]) in set(texts) - shape.header)
            raise ValueError(
                f"more rows follow the text {excerpt(text)!r} in line {number}. If the file has several "
                "tables, say which with `after`. If they are one, give its end as `until`."
            )
        return False

    def _cells(self, text: str, shape: Shape, *, is_below_row: bool) -> list[str]:
        """The cells of a row, or none for another line."""
        is_label = _NUMBERED.match(text) and not shape.values[0]
        if _RULE.fullmatch(text) or (_COMMENT.match(text) and not is_label) or fold(text) in shape.header:
            return []
        if not is_below_row and "**" in text and any(_is_banner(text, more) for _, more in self._peek(1)):
            return []
        row = cells.split_carefully(text, shape.delimiter)
        values, width, is_spaced = _values(row), len(shape.values), shape.delimiter == BLANKS
        if self._block.content is Content.RECORDS:
            return row
        if self._spans:
            is_row = _is_mostly_digits(text) or (values == shape.values and self._fills_spans(text))
            if not is_row or (statistics_of(row) and shape.values[0]):
                return []
            return [row[0], *(text[first - 1 : last].strip() for first, last in self._spans)]
        # A row may have a label such as "Note", "Page 2" or "max", if it has the form of the others.
        is_remark = (
            _MESSAGE.match(text) or _PAGE_MARK.search(text.strip()) or (is_spaced and statistics_of(row))
        )
        if values != shape.values and is_remark:
            return []
        agreeing = sum(a and b for a, b in zip(values, shape.values, strict=False))
        if len(row) == width and (all(map(cells.is_gap, row)) or (width == 1 and not self._is_listing)):
            return row
        if not is_spaced and (len(row) > 1 or not self._is_listing):
            return row if agreeing or (any(values) and not self._is_listing) else []
        if len(row) == width:
            is_apart = shape.values[0] and row[0].isalpha() and not is_below_row
            is_text = not values[0] and (is_apart or 2 * agreeing < sum(shape.values))
        else:
            is_text = values[:width] != shape.values[: len(row)] and 2 * sum(values) <= len(row)
        return row if agreeing and not is_text else []

    def _padded(self, row: Row, shape: Shape) -> list[str]:
        if self._spans:
            return row.cells
        count, width, is_spaced = len(row.cells), len(shape.values), shape.delimiter == BLANKS
        most = width if is_spaced else len(shape.names) or width
        if row.text.count('"') % 2 and not is_spaced and _OPEN_QUOTE.search(row.text):
            raise ValueError(f"{row.place} opens a quote that is never closed")
        if any(row.cells[most:]):
            raise ValueError(
                f"{row.place} has more cells than the {'headings' if shape.names else 'first row'}: "
                f"{excerpt(row.text)!r}. A column lacks its heading, or a cell holds a separator."
            )
        is_log = self._block.content is Content.RECORDS and not self._block.is_saved and not is_spaced
        if count < min(width, most) and not is_log and (self._is_listing or (is_spaced and count > 1)):
            raise ValueError(
                f"{row.place} has {count} cells where the first row has {width}: {excerpt(row.text)!r}. "
                "It is cut short, a cell is empty or two touch."
            )
        return (row.cells + [""] * max(width, most))[: max(width, most)]


def _join_quoted(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines, with those that a cell in quotes runs over as one."""
    (rest,) = itertools.tee(lines, 1)
    for line in rest:
        if '"' in line[1] and line[1].count('"') % 2 and _OPEN_QUOTE.search(line[1]):
            text = line[1]
            for count, (_, more) in enumerate(itertools.islice(itertools.tee(rest)[1], HEAD_LINES), 1):
                text = f"{text.rstrip()} {more}"
                if more.count('"') % 2:
                    if re.search(r'"(?:[,;\t|]|$)', more):
                        line = line[0], text
                        collections.deque(itertools.islice(rest, count), maxlen=0)
                    break
        yield line


def _has_row_names(heading: str, names: list[str], text: str, row: list[str]) -> bool:
    """R quotes them, and no number, and gives them no heading or an empty one."""
    is_unnamed = len(names) == len(row) - 1 or (len(names) == len(row) and names[0] == "")
    is_quoted = text.lstrip().startswith('"') and text.count('"') < 2 * len(row)
    return is_unnamed and is_quoted and heading.lstrip().startswith('"')


def _has_label(text: str, label: str | None) -> bool:
    return label is not None and any(find_label(label, text))


def _is_noise(text: str) -> bool:
    return bool(_RULE.fullmatch(text) or _MESSAGE.match(text) or _COMMENT.match(text))


def _is_statement(text: str) -> bool:
    return bool(re.search(r"=\s*[-+.]?\d", text)) and not re.search(r"[,;|\t]", text)


def _turns_page(lines: list[Line]) -> bool:
    return any(_PAGE_MARK.search(text) for _, text in lines)


def _words(texts: Iterable[str]) -> list[str]:
    """Those that may be headings."""
    return list(dict.fromkeys(re.findall(r'(?<![\w.])[^\W\d][^\s,;|"]*', "\n".join(texts))))


def _is_banner(text: str, following: str) -> bool:
    """Whether a line of asterisks sets off a title, and is no row whose numbers have overflowed."""
    return set(text.strip()) == {"*"} and not _is_mostly_digits(following)


def _values(row: list[str]) -> tuple[bool, ...]:
    return tuple(map(cells.is_value, row))


def _is_summary(text: str, delimiter: str) -> bool:
    """A title such as "total volume for set A" is none."""
    row = cells.split(text, delimiter) or [""]
    return bool(statistics_of(row)) and 2 * sum(_values(row)) >= len(row) - 1


def _is_mostly_digits(text: str) -> bool:
    return 2 * len(re.findall(r"[\d.*]", text)) > len("".join(text.split()))


def _has_same_form(text: str, label: str) -> bool:
    """Whether `text` is the label of the next table, since it ends in the same words as `label`."""
    ending = label.split()[-3:]
    return len(ending) == 3 and text.split()[-3:] == ending and fold(text) != fold(label)
