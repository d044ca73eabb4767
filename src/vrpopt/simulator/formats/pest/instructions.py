"""PEST's instruction files, which say how to walk through an output file and where its numbers stand."""

from __future__ import annotations

import contextlib
import enum
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from vrpopt.simulator.errors import excerpt
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.formats.outputs import Reading, VectorReading
from vrpopt.simulator.formats.pest.lines import Line, header_mark, read_lines
from vrpopt.simulator.vectors import Spool

DISCARDED = "dum"


class Kind(enum.Enum):
    MARKER = enum.auto()
    ADVANCE = r"l(?P<first>\d+)"
    BLANKS = r"w"
    TAB = r"t(?P<first>\d+)"
    FIXED = r"\[(?P<name>.+)\](?P<first>\d+):(?P<last>\d+)"
    SEMI_FIXED = r"\((?P<name>.+)\)(?P<first>\d+):(?P<last>\d+)"
    FREE = r"!(?P<name>[^!]+)!"


_PATTERNS = {kind: re.compile(kind.value) for kind in reversed(Kind) if isinstance(kind.value, str)}
_READS = (Kind.FIXED, Kind.SEMI_FIXED, Kind.FREE)


class Step(NamedTuple):
    kind: Kind
    text: str  # a marker, or an observation's name
    first: int
    last: int
    line: int


@dataclass(frozen=True)
class Instructions:
    """A reader of all observations, as one vector in the order of `names`.

    Attributes:
        rows: The steps for one line of the output each.
        names: In small letters, each with its line in the instruction file.
        separators: What counts as a blank, besides blanks and tabs.
    """

    file: str
    rows: tuple[tuple[Step, ...], ...]
    names: dict[str, int]
    separators: str = ""

    @property
    def digest(self) -> str:
        steps = [[(step.kind.name, *step[1:4]) for step in row] for row in self.rows]
        return hashlib.sha256(repr((steps, self.separators)).encode()).hexdigest()[:10]

    def read(self, path: Path) -> VectorReading:
        readings = list(self.readings(path))
        ends = tuple((each.line_number, excerpt(each.line)) for each in (readings[0], readings[-1]))
        return VectorReading(Spool([each.value for each in readings]), ends)

    def readings(self, path: Path) -> Iterator[Reading]:
        with contextlib.closing(lines := text.read_lines(path)):
            cursor = _Cursor(lines, self.separators)
            for row in self.rows:
                yield from self._follow(row, cursor)

    def _follow(self, row: tuple[Step, ...], cursor: _Cursor) -> Iterator[Reading]:
        leading = next((i for i, step in enumerate(row) if step.kind is not Kind.MARKER), len(row))
        step = row[0]
        try:
            if leading:
                cursor.search([marker.text for marker in row[:leading]])
            for step, following in zip(row[leading:], [*row[leading + 1 :], None], strict=False):
                word = cursor.take(
                    step, following.text if following and following.kind is Kind.MARKER else ""
                )
                if step.kind in _READS and step.text != DISCARDED:
                    yield Reading(parse_number(word), cursor.line, cursor.number)
        except ValueError as error:
            subject = f"{step.text}: " if step.kind in _READS else ""
            place = f", in line {cursor.number}: {excerpt(cursor.line)!r}" if cursor.line else ""
            raise ValueError(f"{subject}{error}{place} ({self.file}, line {step.line})") from None


@dataclass(frozen=True)
class Observation:
    """A reader of one of them."""

    instructions: Instructions
    name: str

    @property
    def digest(self) -> str:
        return self.instructions.digest

    def read(self, path: Path) -> Reading:
        pairs = zip(self.instructions.names, self.instructions.readings(path), strict=True)
        reading = next(reading for name, reading in pairs if name == self.name)
        return Reading(reading.value, excerpt(reading.line), reading.line_number)


class _Cursor:
    """It only moves forwards. `column` is the number of characters behind it."""

    def __init__(self, lines: Iterator[str], separators: str) -> None:
        self._lines, self.line, self.number, self.column = lines, "", 0, 0
        blank = rf"\s{re.escape(separators)}"
        self._to_next_word = re.compile(rf"[^{blank}]*+[{blank}]++(?=.)")
        self._word = re.compile(rf"([{blank},]*+)([^{blank},]*)")
        self._boundary = re.compile(rf"[{blank},]")

    def search(self, markers: list[str]) -> None:
        """Go to the next line that has all of them, in this order."""
        start = self.number
        while self._advance():
            if all(map(self._pass, markers)):
                return
        raise ValueError(
            f"no line{f' after line {start}' * bool(start)} has {' and '.join(map(repr, markers))}"
        )

    def take(self, step: Step, next_marker: str) -> str:
        """Move by one step, and return the word that it reads."""
        match step.kind:
            case Kind.FREE:
                return self._free(next_marker, is_discarded=step.text == DISCARDED)
            case Kind.MARKER if not self._pass(step.text):
                raise ValueError(f"{step.text!r} does not follow")
            case Kind.ADVANCE if not all(self._advance() for _ in range(step.first)):
                raise ValueError(f"the file ends after line {self.number}")
            case Kind.BLANKS:
                if not (gap := self._to_next_word.match(self.line, self.column)):
                    raise ValueError("no further word follows")
                self.column = gap.end()
            case Kind.TAB:
                if not self.column <= step.first <= len(self.line):
                    raise ValueError(f"column {step.first} is not in the rest of the line")
                self.column = step.first
            case Kind.FIXED:
                self.column = step.last
                return self.line[step.first - 1 : step.last]
            case Kind.SEMI_FIXED:
                return self._overlapping(step.first - 1, step.last)
        return ""

    def _advance(self) -> bool:
        line = next(self._lines, None)
        self.line, self.column = (line or "").rstrip("\n"), 0
        self.number += line is not None
        return line is not None

    def _pass(self, marker: str) -> bool:
        if (start := self.line.find(marker, self.column)) >= 0:
            self.column = start + len(marker)
        return start >= 0

    def _free(self, next_marker: str, *, is_discarded: bool) -> str:
        found = self._word.match(self.line, self.column)
        assert found is not None
        start, end = found.span(2)
        # An empty cell must not make way for the number after it.
        is_skipping = self.line.count(",", max(self.column - 1, 0), start) > 1 and not is_discarded
        if start == end or is_skipping:
            raise ValueError("the value is missing")
        cut = self.line.find(next_marker, start + 1, end + len(next_marker)) if next_marker else -1
        self.column = end if cut < 0 else cut
        return self.line[start : self.column]

    def _overlapping(self, start: int, end: int) -> str:
        found = self._word.match(self.line, start := max(start, self.column))
        if found is None or not found[2] or found.start(2) >= end:
            raise ValueError(f"columns {start + 1} to {end} are empty")
        start = found.start(2)
        while start > self.column and not self._boundary.match(self.line, start - 1):
            start -= 1
        self.column = found.end()
        return self.line[start : self.column]


def read_instructions(path: Path, separators: str = "") -> Instructions:
    first, *lines = read_lines(path) or [Line(path, 1, "")]
    mark = header_mark(path, first.text, "pif", "jif")
    if mark in "![]():&":
        raise first.error(f"{mark} has another meaning, and cannot enclose markers")
    rows: list[list[Step]] = []
    names: dict[str, int] = {}
    for line in lines:
        goes_on = bool(rows) and line.text.lstrip().startswith("&")
        steps = list(_steps(line._replace(text=line.text.lstrip()[goes_on:]), mark))
        if goes_on:
            rows[-1] += steps
        elif steps[0].kind in (Kind.MARKER, Kind.ADVANCE):
            rows.append(steps)
        else:
            raise line.error("a line must begin with a marker, a line advance such as l1, or &")
        for step in steps:
            if step.kind in _READS and step.text != DISCARDED:
                if step.text in names:
                    raise line.error(f"{step.text} is read in line {names[step.text]} already")
                names[step.text] = line.number
    return Instructions(path.name, tuple(map(tuple, rows)), names, separators)


def _steps(line: Line, mark: str) -> Iterator[Step]:
    parts = line.text.split(mark)
    if not len(parts) % 2:
        raise line.error(f"a marker that begins with {mark} does not end")
    for i, part in enumerate(parts):
        if i % 2 and not part:
            raise line.error("a marker is empty")
        if i % 2:
            yield Step(Kind.MARKER, part, 0, 0, line.number)
        else:
            yield from (_step(line, word) for word in re.findall(r"![^!]*!|[^\s!]+|!", part.lower()))


def _step(line: Line, word: str) -> Step:
    for kind, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(word):
            parts = found.groupdict()
            first = int(parts.get("first", 1))
            last = int(parts.get("last", first))
            if not 1 <= first <= last:
                raise line.error(f"in {word}, the numbers must rise from 1 or more")
            return Step(kind, parts.get("name", "").strip(), first, last, line.number)
    raise line.error(f"{excerpt(word)!r} is no instruction")
