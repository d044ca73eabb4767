"""Reading one number from a simulator's output.

Each reader finds the place where its number should be, and only then tries to read it. So an unreadable
value is a failure, and never makes way for another number nearby.
"""

from __future__ import annotations

import collections
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from vrpopt.simulator.errors import EvaluationFailed, excerpt
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.heads import Block, Content, NoTableError
from vrpopt.simulator.formats.numerals import TOKEN, parse_number
from vrpopt.simulator.formats.tables import Table
from vrpopt.simulator.names import find_name, suggest

if TYPE_CHECKING:
    from vrpopt.simulator.vectors import Spool

MAX_JSON_BYTES = 32 * text.MEGABYTE  # parsed whole, which takes up to thirty times this in memory

_BLANK = r"[^\S\n]"
_FREE_TOKEN = re.compile(rf"(?<![\w.+\-−*])(?:{TOKEN.pattern})", re.IGNORECASE)
_TOKEN_OR_GAP = re.compile(rf"{_FREE_TOKEN.pattern}|(?<=[=:]){_BLANK}*$", re.IGNORECASE | re.MULTILINE)
_LABEL_TO_VALUE = re.compile(r"\s*(?:=>|->|[=:,;|])?\s*[\"'(\[]?\s*")
# In a Dakota result, the word after a value is its label, whatever it holds, and brackets hold derivatives.
_LABELLED = rf"(?P<value>{TOKEN.pattern})(?(named)|(?:{_BLANK}+(?!{TOKEN.pattern})(?:[^\s\[]|\[\S*\])+)?)"
_DAKOTA_VALUE = re.compile(rf"\[+[^\[\]]*\]|(?:(?P<named>[=:])|(?<![^\s,;])){_LABELLED}", re.IGNORECASE)
_COMPLAINT = re.compile(r"(?i)\b(?:err(?:or|ors|no)?|fail(?:ed|ure)?|fatal|abort(?:ed)?|exception|warning)\b")
# This is how a program states a misfit, and never a complaint.
_STATED_ERROR = re.compile(r"error\s*[=:]\s*[+-]?\d*(?:\.\d|\d[eEdD])\S*\s*", re.IGNORECASE)
_REST_OF_EXPONENT = re.compile(r"[eEdD][+-]?\d|[+-]\d{3}(?![\d.])")


@dataclass(frozen=True)
class Reading:
    value: float
    line: str
    line_number: int | None = None  # not counted beyond the first window of a large file


@dataclass(frozen=True)
class VectorReading:
    value: Spool
    sources: tuple[tuple[int | None, str], ...]  # the number and text of its first and last line


@dataclass(frozen=True)
class Place:
    window: text.Excerpt
    match: re.Match[str]

    def read(self, offset: int, token: str, decimal: str) -> Reading:
        """The reading of `token`, which stands on the line of `offset`."""
        content = self.window.text
        start, end = _line_at(content, offset)
        line = excerpt(content[start:end])
        try:
            value = parse_number(token, decimal)
        except ValueError as error:
            raise ValueError(f"{error}, in the line {line!r}") from None
        return Reading(value, line, content.count("\n", 0, start) + 1 if self.window.starts_file else None)

    def reading(self, decimal: str) -> Reading:
        return self.read(self.match.start(), word_of(self.match), decimal)

    def refuse_complaint(self) -> None:
        """A number that the study does not point to must not be part of a message such as "ERROR 13"."""
        content, offset = self.window.text, self.match.start()
        start, end = _line_at(content, offset)
        for word in _COMPLAINT.finditer(content, start, offset):
            if not _STATED_ERROR.fullmatch(content, word.start(), end):
                raise ValueError(
                    f"the number follows the word {word[0]!r}, in the line {excerpt(content[start:end])!r}. "
                    "If it is the result, give its label as `after` in [outputs]."
                )


def _line_at(content: str, offset: int) -> tuple[int, int]:
    end = content.find("\n", offset)
    return content.rfind("\n", 0, offset) + 1, len(content) if end < 0 else end


def _search(path: Path, matches: Callable[[str], Iterator[re.Match[str]]], first: bool) -> Place | None:
    for window in text.windows(path, backwards=not first):
        whole = (match for match in matches(window.text) if match.start() in window.trusted)
        for match in whole if first else collections.deque(whole, maxlen=1):
            return Place(window, match)
    return None


def word_of(token: re.Match[str]) -> str:
    """The token without the full stop that ends a sentence."""
    return token[0].removesuffix(".") if re.search(r"[.eEdD].*\d\.$", token[0]) else token[0]


@dataclass(frozen=True)
class LastNumber:
    decimal: str = "."

    def read(self, path: Path) -> Reading:
        place = _search(path, _TOKEN_OR_GAP.finditer, first=False)
        if place is None:
            raise ValueError("there is no number")
        place.refuse_complaint()
        return place.reading(self.decimal)


def numbers_in(path: Path, has_labels: bool, *, whole: bool = False) -> Iterator[Place]:
    """Those of the file's first window, which with `whole` must be all of it."""
    if whole and path.stat().st_size > text.WINDOW_BYTES:
        raise ValueError(f"it is larger than the limit of {text.WINDOW_BYTES:,} bytes. Read a `column`.")
    window = next(text.windows(path))
    tokens = _FREE_TOKEN.finditer(window.text)
    if has_labels:
        values = (entry.span("value") for entry in _DAKOTA_VALUE.finditer(window.text) if entry["value"])
        tokens = filter(None, (TOKEN.match(window.text, *span) for span in values))
    for count, token in enumerate(tokens):
        if token.start() in window.trusted:
            place = Place(window, token)
            if whole and not (count and has_labels):
                place.refuse_complaint()
            yield place


@dataclass(frozen=True)
class NthNumber:
    position: int
    decimal: str = "."
    has_labels: bool = False  # as a Dakota result has

    def read(self, path: Path) -> Reading:
        for place in itertools.islice(numbers_in(path, self.has_labels), self.position - 1, None):
            if self.position == 1:
                place.refuse_complaint()
            return place.reading(self.decimal)
        raise ValueError(f"there is no number at position {self.position}")


@dataclass(frozen=True)
class AfterLabel:
    label: str
    first: bool = False
    below: int = 0
    position: int | None = None
    characters: tuple[int, int] | None = None
    decimal: str = "."

    def read(self, path: Path) -> Reading:
        place = _search(path, self._matches, self.first)
        if place is None:
            other = next(self._matches(next(text.windows(path, backwards=True)).text, re.IGNORECASE), None)
            hint = f", but there is {other[0]!r}, and letter case matters" if other else ""
            raise ValueError(f"there is no label {self.label!r}{hint}")
        content, start = place.window.text, place.match.end()
        for _ in range(min(self.below, len(content))):
            start = min(_line_at(content, start)[1] + 1, len(content))
        left, right = _line_at(content, start)
        return place.read(start, self._token(content[left:right], content[start:right]), self.decimal)

    def _token(self, line: str, rest: str) -> str:
        if self.characters:
            return line[self.characters[0] - 1 : self.characters[1]]
        if self.position:
            tokens = [word_of(token) for token in _FREE_TOKEN.finditer(rest)]
            return tokens[self.position - 1] if self.position <= len(tokens) else ""
        rest = _LABEL_TO_VALUE.sub("", rest, count=1)
        token = TOKEN.match(rest)
        return word_of(token) if token else rest

    def _matches(self, content: str, flags: int = 0) -> Iterator[re.Match[str]]:
        return text.find_label(self.label, content, flags)


@dataclass(frozen=True)
class RegexMatch:
    pattern: str
    first: bool = False
    decimal: str = "."

    def read(self, path: Path) -> Reading:
        pattern = re.compile(self.pattern, re.MULTILINE)
        place = _search(path, pattern.finditer, self.first)
        if place is None:
            raise ValueError(f"nothing matches {self.pattern!r}")
        match, group = place.match, pattern.groups
        reading = place.read(max(match.start(group), match.start()), match[group] or "", self.decimal)
        if _REST_OF_EXPONENT.match(place.window.text, match.end(group)):
            raise ValueError(f"the pattern cuts the exponent off {match[group]!r}, in {reading.line!r}")
        return reading


@dataclass(frozen=True)
class CsvColumn:
    name: str
    first: bool = False
    block: Block = Block(content=Content.RECORDS)  # noqa: RUF009

    def read(self, path: Path) -> Reading:
        table = Table(path, [self.name], self.block)
        for row in table.rows(from_end=not self.first):
            try:
                return Reading(table.number(row, table.indices[0]), table.quote(row), row.line)
            except ValueError as error:
                raise ValueError(f"{row.place}, column {self.name!r}: {error}") from None
        raise ValueError("there is no row below the header")


@dataclass(frozen=True)
class JsonKey:
    key: str

    def read(self, path: Path) -> Reading:
        node = follow(load_json(path), self.key)
        node = node[0] if isinstance(node, list) and len(node) == 1 else node
        if isinstance(node, dict | list):
            advice = f' For all its items, write "{self.key}[*]".' * isinstance(node, list)
            raise ValueError(f"{self.key!r} holds a list or an object, not a number.{advice}")
        return Reading(parse_number(spell(node)), f"{self.key}: {spell(node)}")


@dataclass(frozen=True)
class Named:
    """An output of which the study gives only the name: a key of JSON, a label, or a column's heading."""

    name: str

    def read(self, path: Path) -> Reading:
        if next(text.windows(path)).text.lstrip().startswith("{"):
            return JsonKey(self.name).read(path)
        try:
            return CsvColumn(self.name, block=Block(content=Content.RECORDS, is_saved=True)).read(path)
        except ValueError as fault:
            try:  # A line such as "mass,2.5" looks like headings.
                return AfterLabel(self.name).read(path)
            except ValueError as error:
                raise (error if isinstance(fault, NoTableError) else fault) from None


_REPEATED = object()


def follow(node: Any, key: str) -> Any:
    """What a path such as "runs[-1].drag" leads to."""
    for step in [key] if isinstance(node, dict) and key in node else re.findall(r"[^.\[\]]+", key):
        if isinstance(node, list) and re.fullmatch(r"-?\d+", step) and -len(node) <= int(step) < len(node):
            node = node[int(step)]
        elif (name := find_name(step, keys := node if isinstance(node, dict) else {})) is None:
            raise ValueError(f"there is no key {step!r}. {suggest(step, keys)}".strip())
        elif (node := node[name]) is _REPEATED:
            raise ValueError(f"the key {name!r} is there twice, with different values")
    return node


def spell(node: Any) -> str:
    return node if isinstance(node, str) else json.dumps(node, default=str)


def _mark_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        members[key] = value if members.get(key, value) == value else _REPEATED
    return members


def load_json(path: Path) -> Any:
    """The file as JSON or, failing that, its last line: the end of a log or of a JSON Lines file."""
    decoder = json.JSONDecoder(object_pairs_hook=_mark_repeats, parse_constant=str)
    try:
        try:
            if path.stat().st_size > MAX_JSON_BYTES:
                raise ValueError(f"it is larger than the limit of {MAX_JSON_BYTES // text.MEGABYTE} MB")
            return decoder.decode(text.decode(path.read_bytes()))
        except ValueError as error:
            last_line = next(text.windows(path, backwards=True)).text.rstrip().rpartition("\n")[2]
            if not (last_line.startswith("{") and last_line.endswith("}")):
                raise error
            return decoder.decode(last_line)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"cannot be read as JSON in UTF-8: {error}") from None


class Reader(Protocol):
    def read(self, path: Path) -> Reading | VectorReading:
        """Raises ValueError for what is amiss."""


@dataclass(frozen=True)
class Output:
    file: str  # relative to the evaluation's folder
    reader: Reader
    definition: dict[str, Any]  # as the study file gives it
    unit: str = ""

    def read(self, name: str, path: Path, failure_values: Collection[float] = ()) -> Reading | VectorReading:
        """Raises EvaluationFailed if it cannot be had."""
        try:
            reading = self.reader.read(path)
        except (ValueError, OSError) as error:
            raise EvaluationFailed(f"cannot read {name}", f"{self.file}: {error}") from None
        if isinstance(reading, Reading):
            if reading.value in failure_values:
                raise EvaluationFailed(f"failure value in {name}", f"{self.file}: {reading.line}")
        elif failure_values and (row := reading.value.first_row_among(failure_values)):
            raise EvaluationFailed(f"failure value in {name}", f"{self.file}: it stands in row {row}")
        return reading
