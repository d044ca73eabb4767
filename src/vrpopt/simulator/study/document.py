"""A TOML file as people type it, and typed access to its tables with errors that name the key."""

from __future__ import annotations

import contextlib
import math
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from vrpopt.simulator.errors import StudyError, excerpt
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.names import find_name, suggest

MAX_BYTES = text.MEGABYTE
MAX_DEPTH = 32

_UNDECODED = re.compile(r"[\udc80-\udcff]")
# tomllib takes time and memory by the square of the number of parts in a dotted key.
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")
_SYNTAX_HINTS = {
    r"[“”„‘’]": 'Use straight quotes, as in "text".',
    r"[\u2000-\u200b\u202f\u3000\ufeff]": "The line holds an invisible character; type it anew.",
    r'"[^"]*\\': "A backslash is special in double quotes: use single quotes, or / in a path.",
    r"=\s*(?:True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b": "Write true or false, in small letters.",
    r"=\s*[+-]?\d+,\d": "Write numbers with a decimal point and no thousands separator.",
    r"=\s*[+-]?(?:\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side, as in 0.5 and 5.0.",
    r"=\s*[+-]?[\d.]+\s*(?![eE][+-]?\d)[^\W\d_]": "Write numbers without a unit or suffix, as in 1e3.",
    r"""(?:^|[{,])\s*[^\s"'=#{,]*[^\x00-\x7f][^\s"'=]*\s*=""": "Put a name with such letters in quotes.",
    r"""^[^"'=]*=\s*(?!true|false|inf)[A-Za-z./]""": "Text needs quotes around it.",
}

T = TypeVar("T")


def read_document(path: Path) -> dict[str, Any]:
    # No-break spaces come with text copied from a web page.
    source = text.tidy(text.read_verbatim(path, MAX_BYTES)[0]).replace("\u00a0", " ")
    too_deep = StudyError(f"{path} is nested deeper than the limit of {MAX_DEPTH} levels")
    if _DEEP_KEY.search(source):
        raise too_deep
    try:
        document = tomllib.loads(source)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise StudyError(f"{path} is not valid TOML: {error}{_show_line(source, str(error))}") from None
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        # Another code page does no harm in a comment. Anywhere else it cannot be told which one it is.
        for item in level:
            if isinstance(item, str) and _UNDECODED.search(item):
                shown = excerpt(_UNDECODED.sub("?", item))
                raise StudyError(f"{path} is not in UTF-8, so {shown!r} cannot be read. Save it as UTF-8.")
        level = [child for item in level for child in _children(item)]
    if level:
        raise too_deep
    return document


def _children(item: Any) -> list[Any]:
    if isinstance(item, dict):
        return [*item, *item.values()]
    return item if isinstance(item, list) else []


def _show_line(source: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = source.split("\n")[int(place[1]) - 1] if place else source.rstrip().rpartition("\n")[2]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line[: text.MARGIN]))
    hint = "Save the file as UTF-8." if _UNDECODED.search(line) else next(hints, "")
    return f"\n    {excerpt(_UNDECODED.sub('?', line))}\n{hint}".rstrip()


class Section:
    """A table of the file. With `keys`, it may hold only those, in any letter case."""

    def __init__(self, content: Any, keys: Collection[str] | None, file: Path, name: str = "") -> None:
        self._file, self._name, self._keys = file, name, keys
        if not isinstance(content, dict):
            raise self.error("", f"must be a table, not {excerpt(repr(content))}")
        self.content: dict[str, Any] = {}
        for typed, value in content.items():
            key = typed if keys is None else find_name(typed.replace("-", "_"), keys)
            if key is None:
                raise self.error("", f"unknown key {typed!r}. {suggest(typed, keys or ())}")
            if key in self.content:
                raise self.error(key, "is given twice")
            self.content[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.content

    @property
    def home(self) -> Path:
        """The folder that its paths are relative to."""
        return self._file.parent.resolve()

    def updated(self, settings: Mapping[str, Any]) -> Section:
        """With these keys set. A table among them adds to the one of its name."""
        content = dict(self.content)
        for key, value in Section(dict(settings), self._keys, self._file, self._name).content.items():
            are_tables = isinstance(value, dict) and isinstance(content.get(key), dict)
            content[key] = content[key] | value if are_tables else value
        return Section(content, self._keys, self._file, self._name)

    def error(self, key: str, problem: str) -> StudyError:
        return StudyError(": ".join(filter(None, (str(self._file), self._path_to(key), problem))))

    @contextlib.contextmanager
    def blame(self, key: str) -> Iterator[None]:
        """Report a ValueError as a mistake in `key`."""
        try:
            yield
        except ValueError as error:
            raise self.error(key, str(error)) from None

    def section(self, key: str, keys: Collection[str] | None = None) -> Section:
        return Section(self.content.get(key, {}), keys, self._file, self._path_to(key))

    def flag(self, key: str) -> bool:
        return self._typed(key, bool, "true or false") or False

    def text(self, key: str) -> str | None:
        value = self._typed(key, str, "text in quotes")
        if value is not None and (not value.strip() or "\0" in value):
            raise self.error(key, "must not be empty or hold a null character")
        return value

    def texts(self, key: str) -> list[str]:
        """A list of texts, of which a single one may stand without brackets."""
        return [item.text(key) or "" for item in self.items(key)]

    def choice(self, key: str, choices: Collection[str]) -> str | None:
        typed = self.text(key)
        choice = typed and find_name(typed, choices)
        if typed and choice is None:
            raise self.error(key, f"{typed!r} is not known. {suggest(typed, choices)}")
        return choice

    def number(self, key: str, *, positive: bool = False) -> float | None:
        value = self.content.get(key)
        if value is None:
            return None
        with self.blame(key):
            # This reads a number in quotes too, and refuses true, nan and an integer beyond all floats.
            number = value if value in (math.inf, -math.inf) else parse_number(str(value))
        if positive and number <= 0:
            raise self.error(key, f"must be more than 0, not {value}")
        return float(number)

    def numbers(self, key: str) -> list[float]:
        """Those typed as integers stay so."""
        numbers = [(item.number(key) or 0.0, item.content[key]) for item in self.items(key)]
        return [typed if isinstance(typed, int) else number for number, typed in numbers]

    def count(self, key: str, least: int) -> int | None:
        number = self.number(key)
        if number is None:
            return None
        if not number.is_integer() or number < least:
            raise self.error(key, f"must be a whole number of at least {least}, not {self.content[key]}")
        return int(number)

    def items(self, key: str) -> list[Section]:
        """For each item of a list, this section as if `key` held only that item."""
        value = self.content.get(key, [])
        items = value if isinstance(value, list) else [value]
        return [Section({key: item}, None, self._file, self._name) for item in items]

    def _typed(self, key: str, kind: type[T], description: str) -> T | None:
        value = self.content.get(key)
        if value is not None and not isinstance(value, kind):
            raise self.error(key, f"must be {description}, not {excerpt(repr(value))}")
        return value

    def _path_to(self, key: str) -> str:
        return ".".join(filter(None, (self._name, key)))
