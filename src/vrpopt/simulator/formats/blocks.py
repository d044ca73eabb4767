"""Finding the rows of a table among the other lines of a file.

Between rows there may be blank lines, rules, comments, warnings and page headers. Other text ends a table.
"""

from __future__ import annotations

import collections
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import cells
from vrpopt.simulator.formats.cells import BLANKS, is_noise, values_in
from vrpopt.simulator.formats.heads import Block, Column, Content, Head, NoTableError, read_head
from vrpopt.simulator.formats.summaries import statistics_of
from vrpopt.simulator.formats.text import find_label
from vrpopt.simulator.names import fold, suggest

HEAD_LINES = 200  # A table's first row is looked for in so many lines, and a cell in quotes may be as long.
_PAGE_MARK = re.compile(r"\f|\bpage\W{0,12}\d", re.IGNORECASE)
_STATEMENT = re.compile(r"(?=[^,;|\t]*$).*=\s*[-+.]?\d")  # such as "elapsed time = 3"
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*+$')

Line = tuple[int, str]


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.line}"

    def cell(self, index: int) -> str:
        return cells.from_text_cell(self.cells[index])


class Shape(NamedTuple):
    head: Head
    line: int  # that of the first row
    heading: str
    header: frozenset[str]  # the lines above the first row, which may come again on each page


class Scanner:
    """Goes once through the lines of a file. `skipped` has the present table's lines that are no rows."""

    def __init__(self, lines: Iterable[Line], block: Block, columns: Sequence[Column], delimiter: str | None):
        self._rest, self._ahead = _join_quoted(lines), collections.deque[Line]()
        self._block, self._columns, self._delimiter = block, columns, delimiter
        self._heading = next((column for column in columns if isinstance(column, str)), "")
        self._spans = [column for column in columns if isinstance(column, tuple)]
        self._is_listing = block.content is Content.LISTING
        self._is_alone = block.after is None and not (self._is_listing and self._heading)
        self.skipped: list[int] = []

    def _lines(self) -> Iterator[Line]:
        while line := self._ahead.popleft() if self._ahead else next(self._rest, None):
            yield line

    def _peek(self, count: int) -> list[Line]:
        self._ahead.extend(itertools.islice(self._rest, max(count - len(self._ahead), 0)))
        return list(itertools.islice(self._ahead, count))

    def shapes(self) -> Iterator[Shape | ValueError]:
        """Stops at the first row of each table that may be meant, or says what is wrong with it."""
        label, word, start = self._block.after, fold(self._heading), self._peek(HEAD_LINES)
        reach, fault = HEAD_LINES if label or self._is_alone else cells.NEAR_LINES, None
        behind, found = collections.deque[str](maxlen=cells.NEAR_LINES), False
        for _, text in [(0, "")] if self._is_alone else self._lines():
            behind.append(text)
            is_heading = word in fold(text) and not _STATEMENT.match(text)
            if self._is_alone or (_has_label(text, label) if label else is_heading):
                try:
                    yield self._shape(list(behind), reach)
                except ValueError as error:
                    if not label and isinstance(error, NoTableError):
                        fault = error
                        continue
                    yield error
                found = True
                behind.clear()
        if not found:
            advice = suggest(word, cells.words_in(text for _, text in start))
            absent = f"label {label!r}" if label else f"column {self._heading!r}. {advice}".strip()
            limit = f" (The limit for the first row is line {HEAD_LINES}.)" * (len(start) == HEAD_LINES)
            raise NoTableError(f"{fault or f'there is no {absent}'}{limit * self._is_alone}")

    def _shape(self, behind: list[str], reach: int) -> Shape:
        block, lines = self._block, [(0, behind[-1]), *self._peek(reach)]
        texts = [text for _, text in lines]
        for i, text in enumerate(texts[1:], 1):
            if _has_label(text, block.until) or _has_label(text, block.after):
                texts = texts[:i] if any(map(cells.is_mostly_digits, texts[1:i])) or block.until else texts
                break
        head = read_head(texts, self._columns, block, self._delimiter)
        above = texts[1 : head.start]
        # The label of the next table ends in the same words as this one's.
        for text in [text for text in above if block.after and not is_noise(text)][-1:]:
            if len(text.split()) > 2 and text.split()[-3:] == texts[0].split()[-3:] and text != texts[0]:
                raise ValueError(f"there is no row below {block.after!r} before {excerpt(text)!r}")
        collections.deque(itertools.islice(self._lines(), len(above)), maxlen=0)
        # Above the headings stand titles. Without headings, only a line with a digit can have been a row.
        pattern = r"\w" if head.names else r"\d"
        self.skipped = [n for n, text in lines[max(head.top, 0) + 1 : head.start] if re.search(pattern, text)]
        line = lines[head.start][0] if head.values else lines[-1][0] + 1
        return Shape(head, line, fold(texts[head.top]), frozenset(map(fold, behind + above)))

    def rows(self, shape: Shape) -> Iterator[Row]:
        """The rows of the table that begins here, each with all its cells."""
        head, until, width = shape.head, self._block.until, len(shape.head.values)
        is_plain = head.values[:1] == (True,) and len(head.names) in (0, width) and not self._spans
        since: list[Line] = []  # the lines since the last row
        for number, text in self._lines():
            if until and _has_label(text, until):
                return
            row = cells.split(text, head.delimiter)
            # Nearly every line passes this quick test, and the others get the full one.
            is_quick = is_plain and len(row) == width and row[0].lstrip("-")[:1].isdigit()
            if since or not is_quick or text.count('"') % 2:
                row = self._cells(text, shape, is_apart=bool(since))
                if not row or not self._goes_on(since, row, shape):
                    since.append((number, text))
                    if row or (len(since) > HEAD_LINES and not (until or self._is_alone or is_noise(text))):
                        break
                    continue
                self._skip(since, shape)
                since, row = [], row if self._spans else self._padded(Row(number, text, row), head)
            yield Row(number, text, row)
        else:
            if until:
                raise ValueError(f"the table is cut short: {until!r} does not follow it")
            texts, rest = self._foreign(since, head), "".join(text for _, text in since)
            ends_in_header = texts and _PAGE_MARK.search(rest) and shape.header.issuperset(texts)
            if self._is_listing and (ends_in_header or rest.lstrip(BLANKS) in ("+", "-")):
                raise ValueError(f"the table is cut short in line {since[-1][0]}")
        self._skip([line for line in since if not self._is_listing or _is_summary(line[1], head)], shape)
        self._ahead.extendleft(reversed(since))

    def _skip(self, lines: list[Line], shape: Shape) -> None:
        self.skipped += [n for n, text in lines if re.search(r"\w", text) and fold(text) not in shape.header]

    def _foreign(self, lines: list[Line], head: Head) -> dict[str, Line]:
        """The lines that may end a table."""
        return {
            fold(text): (number, text)
            for number, text in lines
            if _has_label(text, self._block.after)
            or not (is_noise(text) or _PAGE_MARK.search(text) or _is_summary(text, head))
        }

    def _goes_on(self, since: list[Line], row: list[str], shape: Shape) -> bool:
        """Whether `row` belongs to the table, in spite of the lines between it and the last."""
        head, label, foreign = shape.head, self._block.after, self._foreign(since, shape.head)
        if self._block.until or not foreign:
            return True
        new = [line for text, line in foreign.items() if text not in shape.header]
        is_new_page = any(_PAGE_MARK.search(text) for _, text in since)
        if label:
            return not new and (is_new_page or not any(_has_label(text, label) for _, text in since))
        if not new or (is_new_page and shape.heading in foreign):
            return True
        first = head.delimiter.join(row)
        has_headings = any(any(cells.headings(text, head.delimiter, first)) for _, text in new)
        if self._is_alone or shape.heading in foreign or (values_in(row) == head.values and not has_headings):
            raise ValueError(
                f"more rows follow the text {excerpt(new[0][1])!r} in line {new[0][0]}. If the file has "
                "several tables, say which with `after`. If they are one, give its end as `until`."
            )
        return False

    def _cells(self, text: str, shape: Shape, is_apart: bool) -> list[str]:
        """The cells of a row, or none for another line. `is_apart` if the line above is no row."""
        form, is_spaced = shape.head.values, shape.head.delimiter == BLANKS
        is_comment = cells.COMMENT.match(text) and (form[:1] == (True,) or not re.match(r"\s*#\d", text))
        is_banner = is_apart and any(cells.is_banner(text, following) for _, following in self._peek(1))
        if is_comment or is_banner or cells.RULE.fullmatch(text):
            return []
        row = cells.split_carefully(text, shape.head.delimiter)
        values, width = values_in(row), len(form)
        if fold(text) in shape.header and (values != form or (is_apart and not form[0])):
            return []
        if self._block.content is Content.RECORDS:  # Blanks alone do not make cells of a sentence.
            fits = all(b or cells.is_gap(c) for a, b, c in zip(form, values, row, strict=False) if a)
            return row if fits or not is_spaced else [text.strip()]
        # A row may have a label such as "Note", "Page 2" or "max", if it has the form of the others.
        is_remark = (is_noise(text) or _PAGE_MARK.search(text.strip())) and not cells.COMMENT.match(text)
        if values != form and ((is_remark and not self._spans) or (is_spaced and statistics_of(row))):
            return []
        if self._spans:
            return cells.at_spans(text, self._spans, values == form)
        agreeing = sum(a and b for a, b in zip(values, form, strict=False))
        if len(row) == width and (all(map(cells.is_gap, row)) or (width == 1 and not self._is_listing)):
            return row
        if not is_spaced and (len(row) > 1 or not self._is_listing):
            return row if agreeing or (any(values) and not self._is_listing) else []
        if len(row) == width:
            is_title = form[0] and row[0].isalpha() and is_apart
            is_text = not values[0] and (is_title or 2 * agreeing < sum(form))
        else:
            is_text = values[:width] != form[: len(row)] and 2 * sum(values) <= len(row)
        return row if agreeing and not is_text else []

    def _padded(self, row: Row, head: Head) -> list[str]:
        count, width, is_spaced = len(row.cells), len(head.values), head.delimiter == BLANKS
        most = len(head.names) or width
        if row.text.count('"') % 2 and not is_spaced and _OPEN_QUOTE.search(row.text):
            raise ValueError(f"{row.place} opens a quote that is never closed")
        if any(row.cells[most:]):
            problem = f"more cells than the {'headings' if head.names else 'first row'}"
            cause = "A heading is missing, or a cell holds a separator"
        elif count < min(width, most) and (self._is_listing or (is_spaced and count > 1)):
            problem = f"{count} cells where the first row has {width}"
            cause = "It is cut short, a cell is empty or two touch"
        else:
            return (row.cells + [""] * max(width, most))[: max(width, most)]
        raise ValueError(f"{row.place} has {problem}: {excerpt(row.text)!r}. {cause}.")


def _join_quoted(lines: Iterable[Line]) -> Iterator[Line]:
    """The lines, with those that a cell in quotes runs over as one."""
    (rest,) = itertools.tee(lines, 1)
    for number, text in rest:
        if '"' in text and text.count('"') % 2 and _OPEN_QUOTE.search(text):
            ahead = (more for _, more in itertools.islice(itertools.tee(rest)[1], HEAD_LINES))
            count, end = next(((n, more) for n, more in enumerate(ahead, 1) if more.count('"') % 2), (0, ""))
            if re.search(r'"(?:[,;\t|]|$)', end):
                text += "".join(more for _, more in itertools.islice(rest, count))
                text = text.replace("\n", " ")
        yield number, text


def _has_label(text: str, label: str | None) -> bool:
    return label is not None and any(find_label(label, text))


def _is_summary(text: str, head: Head) -> bool:
    """A title such as "total volume for set A" is none."""
    row = cells.split(text, head.delimiter)
    return bool(statistics_of(row)) and 2 * sum(values_in(row)) >= len(row) - 1
