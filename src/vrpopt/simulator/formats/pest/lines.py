"""The numbered lines of a PEST file, and faults that name them."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import parse_number

MAX_BYTES = 256 * text.MEGABYTE  # A file is held in memory, at several times its size.

_WORD = re.compile(r""""([^"]*)"|'([^']*)'|“([^”]*)”|(\S+)""")


class Line(NamedTuple):
    file: Path
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        """One with blanks stands in quotes."""
        return ["".join(groups) for groups in _WORD.findall(self.text)]

    def error(self, problem: str) -> StudyError:
        return StudyError(f"{self.file}, line {self.number}: {problem}")

    def parse(self, what: str, word: str) -> float:
        try:
            return parse_number(word)
        except ValueError as error:
            raise self.error(f"{what}: {error}") from None


def read_lines(path: Path) -> list[Line]:
    """Those that are not blank."""
    source, _ = text.read_verbatim(path, MAX_BYTES)
    source = text.tidy(text.encode_verbatim(source, "utf-8").decode("utf-8", text.WESTERN))
    return [Line(path, number, line) for number, line in enumerate(source.split("\n"), 1) if line.strip()]


def header_mark(path: Path, first_line: str, *keywords: str) -> str:
    """The character that the first line of a template or an instruction file declares."""
    header = re.fullmatch(rf"(?i)\s*(?:{'|'.join(keywords)})\s*([^\w\s])\s*", first_line)
    if header is None:
        raise Line(path, 1, first_line).error(
            f"it must be {keywords[0]} and one sign, as in '{keywords[0]} ~'"
        )
    return header[1]
