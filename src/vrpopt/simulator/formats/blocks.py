"""Finding the rows of a table among the other lines of a file.

A table begins at its first row of values, below its label or its headings. Between two rows there may be
blank lines, rules, comments, warnings, summary rows and page headers. Any other text ends the table.
"""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells
from vrpopt.simulator.formats.numerals import Notation
from vrpopt.simulator.formats.tables import HEAD_ROWS, is_comment, is_gap, is_summary, read_lines
from vrpopt.simulator.formats.text import find_label
from vrpopt.simulator.names import fold, suggest

_HEADER_LINES = 30  # So many lines above a table's first row may come again as a page header.
_QUOTED_LINES = 20  # A cell in quotes may run over so many lines.
_SNIFFED_LINES = 12  # So many lines with digits decide what separates the cells.
_PAGE_MARK = re.compile(r"\f|\bpage\W{0,12}\d", re.IGNORECASE)
_RULE = re.compile(r"[\s\-=_+|,;\"]*")
_MESSAGE = re.compile(r"\W*(?:warning|note|info)\b|\s*(?:%|!|//)", re.IGNORECASE)


@dataclass(frozen=True)
class Span:
    """A column of fixed width: its first and last character, counted from 1."""

    first: int
    last: int


Column = int | str | Span  # A number counts from 1, and a text is a heading.


@dataclass(frozen=True)
class Block:
    """Where a table stands in its file."""

    after: str | None = None
    until: str | None = None
    first: bool = False  # whether the first of several is meant, and not the last
    decimal: str | None = None


class TextLine(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True)
class Shape:
    """What the first row and the lines above it say about a table."""

    delimiter: str
    values: tuple[bool, ...]  # which cells hold one
    indices: tuple[int, ...]  # the cell of each wanted column
    heading: str | None
    header: frozenset[str]
    notation: Notation


Record = tuple[TextLine, list[str]]


class _Lines:
    """The lines of a file, with a look at those to come and a memory of the last."""

    def __init__(self, path: Path) -> None:
        self._rest = itertools.starmap(TextLine, enumerate(read_lines(path), 1))
        self._ahead: collections.deque[TextLine] = collections.deque()
        self.behind: collections.deque[TextLine] = collections.deque(maxlen=_HEADER_LINES)

    def __iter__(self) -> _Lines:
        return self

    def __next__(self) -> TextLine:
        line = self._ahead.popleft() if self._ahead else next(self._rest)
        self.behind.append(line)
        return line

    def peek(self, count: int) -> list[TextLine]:
        self._ahead.extend(itertools.islice(self._rest, max(count - len(self._ahead), 0)))
        return list(itertools.islice(self._ahead, count))

    def put_back(self, lines: Sequence[TextLine]) -> None:
        self._ahead.extendleft(reversed(lines))
        while self.behind and lines and self.behind[-1].number >= lines[0].number:
            self.behind.pop()


class TableFinder:
    """The tables of a file that fit `block` and have the wanted columns. What is amiss raises ValueError.

    With `has_gaps`, the file is one table that a person has saved, whose rows may lack cells.
    """

    def __init__(self, path: Path, block: Block, columns: Sequence[Column], has_gaps: bool) -> None:
        self._lines, self._block, self._columns, self._has_gaps = _Lines(path), block, columns, has_gaps
        self._headings = [column for column in columns if isinstance(column, str)]
        self._spans = [column for column in columns if isinstance(column, Span)]
        self._path, self._found = path, False
        self.summary_lines: list[int] = []
        self.ends_in_fragment = False

    def advance(self) -> bool:
        """Go to the start of the next table, if there is one."""
        label = self._block.after
        if label is None and (self._has_gaps or not self._headings):
            self._found, was_found = True, self._found
            return not was_found
        word = fold(self._headings[0]) if label is None else ""
        for line in self._lines:
            if _has_label(line, label) if label else word in fold(line.text) and self._is_heading(line):
                self._found = True
                return True
        if self._found:
            return False
        if label:
            raise ValueError(f"there is no label {label!r}")
        words = _words(itertools.islice(read_lines(self._path), HEAD_ROWS))
        raise ValueError(
            f"there is no column {self._headings[0]!r}. {suggest(self._headings[0], words)}".strip()
        )

    def _is_heading(self, line: TextLine) -> bool:
        """Whether the wanted headings stand in this line, above rows that they fit."""
        if re.search(r"=\s*[-+.]?\d", line.text) and not re.search(r"[,;|\t]", line.text):
            return False  # This is a statement such as "elapsed time = 3".
        ahead = [each.text for each in self._lines.peek(_HEADER_LINES)]
        delimiter = self._delimiter([line.text], ahead)
        start = self._first_row(ahead, delimiter, line.text)
        if start is None:
            # An empty table is reported as such.
            return (
                all(map(self._is_noise, ahead))
                and self._names_all(line.text)
                and not any(_values(line.text.split()))
            )
        try:
            self._indices([line.text], delimiter, ahead[start])
        except _NoHeadingError:
            return False
        return True

    def _delimiter(self, above: list[str], ahead: list[str]) -> str:
        with_digits = [i for i, text in enumerate(ahead) if re.match(r"(?:\W*|.*[,;\t|] *\"?)[-+.]?\d", text)]
        sample = [ahead[i] for i in with_digits if not is_comment(ahead[i])][:_SNIFFED_LINES]
        titles = [text for text in above + ahead[: min(with_digits, default=0)] if text.strip()]
        return cells.find_delimiter(titles[-1:] + (sample or ahead[:_SNIFFED_LINES]), self._block.decimal)

    def _first_row(self, texts: list[str], delimiter: str, heading: str | None) -> int | None:
        """Most of its cells are values, or it has some and fits the headings or the next row."""
        filled = [(i, text) for i, text in enumerate(texts) if not self._is_noise(text)]
        for (i, text), (_, following) in itertools.pairwise([*filled, (0, "")]):
            if _is_banner(text, following):
                continue
            if self._spans:
                if _is_mostly_digits(text):
                    return i
                continue
            row = cells.split_carefully(text, delimiter)
            values, next_values = _values(row), _values(cells.split_carefully(following, delimiter))
            if not any(values) or (is_summary(row) and next_values != values):
                continue
            if re.fullmatch(r"\s*\d+\s*", text) and sum(next_values) > 1:
                continue  # This is the number of rows, which some programs print first.
            if delimiter != cells.BLANKS and delimiter in following and delimiter not in text:
                continue
            if 2 * sum(values) > sum(not is_gap(cell) for cell in row) or values == next_values:
                return i
            # A row of units may hold a "1", so a lone value must not be that.
            named = heading and next(cells.headings(heading, delimiter, row), None)
            fits = len(named or ()) == len(row) or (
                delimiter != cells.BLANKS and len(next_values) == len(row)
            )
            if fits and any(cells.is_value(cell) and cell != "1" for cell in row):
                return i
        return None

    def shape(self) -> Shape:
        """Go to the table's first row."""
        above = [line.text for line in self._lines.behind][-1:]
        ahead = [line.text for line in self._lines.peek(HEAD_ROWS)]
        for i, text in enumerate(ahead):
            if any(
                label and any(find_label(label, text)) for label in (self._block.until, self._block.after)
            ):
                ahead = ahead[:i] if any(map(_is_mostly_digits, ahead[:i])) or self._block.until else ahead
                break
        # The table of a wanted heading begins below it, whatever the titles above look like.
        named = (i for i, text in enumerate(ahead) if self._names_all(text))
        top = 0 if not self._headings or any(map(self._names_all, above)) else next(named, -1) + 1
        heading = (above + ahead[:top])[-1] if self._headings and (above or top) else None
        delimiter = self._delimiter(above + ahead[:top], ahead[top:])
        start = self._first_row(ahead[top:], delimiter, heading)
        if start is None:
            label = f" below {self._block.after!r}" if self._block.after else ""
            raise ValueError(f"there is no row of numbers{label}")
        start += top
        between = [text for text in ahead[:start] if not self._is_noise(text)]
        if self._block.after and between and _has_same_form(between[-1], above[0]):
            raise ValueError(f"there is no row below {self._block.after!r} before {excerpt(between[-1])!r}")
        row = cells.split_carefully(ahead[start], delimiter)
        heading, indices = self._indices(above + ahead[:start], delimiter, ahead[start])
        if heading and delimiter != cells.BLANKS and self._has_gaps:
            row += [""] * (len(cells.split(heading, delimiter)) - len(row))
        for _ in range(start):
            next(self._lines)
        # Without a comma there is no doubt about the decimal mark that more rows could settle.
        end = None if any("," in text for text in ahead[start:]) else start + _SNIFFED_LINES
        sample = (cell for text in ahead[start:end] for cell in cells.split_carefully(text, delimiter))
        return Shape(
            delimiter,
            _values(row),
            indices,
            heading and fold(heading),
            frozenset(fold(line.text) for line in self._lines.behind),
            Notation.of(sample, delimiter, self._block.decimal),
        )

    def _names_all(self, text: str) -> bool:
        for delimiter in (";", "\t", "|", ",", cells.BLANKS):
            names = cells.split(text.lstrip("#%!"), delimiter)
            if all(cells.find_heading(wanted, names) is not None for wanted in self._headings):
                return True
        return False

    def _indices(
        self, above: list[str], delimiter: str, first_row: str
    ) -> tuple[str | None, tuple[int, ...]]:
        """The line of the headings, and the cell of each wanted column."""
        if self._spans:
            return None, tuple(range(len(self._spans)))
        row = cells.split_carefully(first_row, delimiter)
        ways = [(text, names) for text in reversed(above) for names in cells.headings(text, delimiter, row)]
        if delimiter == cells.BLANKS:
            ways += [
                (text, names) for text in above[::-1] if (names := cells.headings_by_place(text, first_row))
            ]
        for text, names in ways if self._headings else [("", [])]:
            found = [cells.find_heading(c, names) if isinstance(c, str) else c for c in self._columns]
            if None not in found:
                numbered = zip(found, self._columns, strict=True)
                indices = tuple(i - isinstance(c, int) for i, c in numbered if isinstance(i, int))
                if max(indices) >= max(len(row), len(names) * self._has_gaps):
                    raise ValueError(f"there is no column {max(indices) + 1}: the first row has {len(row)}")
                return text or None, indices
        words = [_words([text]) for text in above if not self._is_noise(text)]
        names = max([n for _, n in ways] or words or [[]], key=lambda n: len(set(filter(None, n))))
        wanted = next((h for h in self._headings if cells.find_heading(h, names) is None), None)
        if wanted is None:
            raise _NoHeadingError(
                f"the headings do not match the {len(row)} cells of a row. Choose by number."
            )
        advice = suggest(wanted, names) or "The table has no headings. Choose by number."
        raise _NoHeadingError(f"there is no column {wanted!r}. {advice}")

    def records(self, shape: Shape) -> Iterator[Record]:
        """The rows of the table, each with all its cells."""
        delimiter, width, until = shape.delimiter, len(shape.values), self._block.until
        anchor = shape.values.index(True) if True in shape.values else 0
        gap: list[TextLine] = []
        is_new_page = False
        for line in self._lines:
            if until and _has_label(line, until):
                return
            if delimiter != cells.BLANKS and '"' in line.text:
                line = self._with_quoted_lines(line)
            row = cells.split(line.text, delimiter)
            # Nearly every line passes this quick test, and the others get the full one.
            if self._spans or anchor or len(row) != width or not row[0].lstrip("-")[:1].isdigit() or gap:
                try:
                    row = self._row(line, shape)
                except ValueError:
                    if until or self._continues(gap, is_new_page, shape):
                        raise
                    self._end_at(gap, line)
                    return
            # What is left of a row that was cut before its first digit is a sign, blanks, or its label.
            self.ends_in_fragment = not (row or gap or line.text.endswith("\n")) and bool(
                anchor or re.fullmatch(r"[\s+\-]+", line.text)
            )
            if row:
                if gap and not until and not self._continues(gap, is_new_page, shape):
                    self._end_at(gap, line)
                    return
                gap, is_new_page = [], False
                yield line, row
            elif _PAGE_MARK.search(line.text):
                is_new_page = True
                gap += [line] * _has_label(line, self._block.after)
            elif not self._is_noise(line.text) or _has_label(line, self._block.after):
                if _is_summary(line.text, delimiter) and not _has_label(line, self._block.after):
                    self.summary_lines = [*self.summary_lines[:_HEADER_LINES], line.number]
                elif len(gap) < HEAD_ROWS:
                    gap.append(line)
                elif not until and (self._block.after or self._headings) and not self._has_gaps:
                    self._lines.put_back([*gap, line])
                    return
        if until:
            raise ValueError(f"the table is cut short: {until!r} does not follow it")
        if is_new_page and gap and self._continues(gap, is_new_page, shape) and not self._has_gaps:
            raise ValueError(f"the table is cut short after the page header in line {gap[-1].number}")
        self._lines.put_back(gap)

    def _end_at(self, gap: list[TextLine], line: TextLine) -> None:
        if self._block.after is None and (self._has_gaps or not self._headings):
            raise ValueError(
                f"more rows follow the text {excerpt(gap[0].text)!r} in line {gap[0].number}. "
                "If the file has several tables, say which with `after`."
            )
        self._lines.put_back([*gap, line])

    def _continues(self, gap: list[TextLine], is_new_page: bool, shape: Shape) -> bool:
        """Whether the text between two rows only repeats the table's header."""
        if not is_new_page and any(_has_label(line, self._block.after) for line in gap):
            return False
        texts = [fold(line.text) for line in gap]
        return shape.header.issuperset(texts) or (self._block.after is None and shape.heading in texts)

    def _row(self, line: TextLine, shape: Shape) -> list[str]:
        """The cells of a row, or none for a line of text."""
        text = line.text
        if is_comment(text.lstrip()) or _RULE.fullmatch(text):
            return []
        if "**" in text and self._is_banner_here(text):
            return []
        if self._spans:
            if not _is_mostly_digits(text) or _is_summary(text, cells.BLANKS):
                return []
            return [text[span.first - 1 : span.last].strip() for span in self._spans]
        row = cells.split_carefully(text, shape.delimiter)
        values, width = _values(row), len(shape.values)
        agreeing = sum(a and b for a, b in zip(values, shape.values, strict=False))
        if self._has_gaps and shape.delimiter != cells.BLANKS:
            agreeing = sum(values)  # The first row may have had gaps where this one has values.
        if _is_summary(text, shape.delimiter) or fold(text) in shape.header:
            return []
        # A row may have a label such as "Note" or "Page 2", if it has the form of the others.
        if values != shape.values and (self._is_noise(text) or _PAGE_MARK.search(text.strip())):
            return []
        if len(row) == width:
            is_sentence = (
                shape.delimiter == cells.BLANKS and not values[0] and 2 * agreeing < sum(shape.values)
            )
            return row if (agreeing and not is_sentence) or (self._has_gaps and width == 1) else []
        if shape.delimiter != cells.BLANKS and len(row) > 1 and agreeing:
            if not any(row[width:]) and (len(row) > width or self._has_gaps):
                return (row + [""] * width)[:width]
        elif self._has_gaps and len(row) == 1 and agreeing:
            return row + [""] * (width - 1)
        elif not agreeing or (values[:width] != shape.values[: len(row)] and 2 * sum(values) <= len(row)):
            return []
        cause = (
            "It is cut short, a cell is empty or two touch"
            if len(row) < width
            else "A cell holds a separator"
        )
        raise ValueError(
            f"line {line.number} has {len(row)} cells where the first row has {width}: "
            f"{excerpt(text)!r}. {cause}."
        )

    def _is_banner_here(self, text: str) -> bool:
        """Below a row, or at the end of the file, asterisks are a row too."""
        before, after = list(self._lines.behind)[-2:-1], self._lines.peek(1)
        return (
            bool(before and after)
            and not _is_mostly_digits(before[0].text)
            and _is_banner(text, after[0].text)
        )

    def _with_quoted_lines(self, line: TextLine) -> TextLine:
        text = line.text
        if text.count('"') % 2 and re.search(r'(?:^|[,;\t|])"[^"]*$', text):
            for count, more in enumerate(self._lines.peek(_QUOTED_LINES), 1):
                text += more.text
                if more.text.count('"') % 2:
                    collections.deque(itertools.islice(self._lines, count), maxlen=0)
                    return TextLine(line.number, text.replace("\n", " ") + "\n")
            raise ValueError(f"line {line.number} opens a quote that is never closed")
        return line

    @staticmethod
    def _is_noise(text: str) -> bool:
        return bool(_RULE.fullmatch(text) or _MESSAGE.match(text)) or is_comment(text.lstrip())


class _NoHeadingError(ValueError):
    pass


def _has_label(line: TextLine, label: str | None) -> bool:
    return label is not None and any(find_label(label, line.text))


def _words(texts: Iterable[str]) -> list[str]:
    """Those that may be headings."""
    return list(
        dict.fromkeys(word for text in texts for word in re.findall(r'(?<![\w.])[^\W\d][^\s,;|"]*', text))
    )


def _is_banner(text: str, following: str) -> bool:
    """Whether a line of asterisks sets off a title, and is no row whose numbers have overflowed."""
    return set(text.strip()) == {"*"} and not _is_mostly_digits(following)


def _values(row: list[str]) -> tuple[bool, ...]:
    return tuple(map(cells.is_value, row))


def _is_summary(text: str, delimiter: str) -> bool:
    """A title such as "total volume for set A" is none."""
    row = cells.split(text, delimiter)
    return is_summary(row) and (delimiter != cells.BLANKS or 2 * sum(_values(row)) >= len(row) - 1)


def _is_mostly_digits(text: str) -> bool:
    return 2 * len(re.findall(r"[\d.*]", text)) > len("".join(text.split()))


def _has_same_form(text: str, label: str) -> bool:
    """Whether `text` is the label of the next table, since it ends in the same words as `label`."""
    ending = label.split()[-3:]
    return len(ending) == 3 and text.split()[-3:] == ending and fold(text) != fold(label)
