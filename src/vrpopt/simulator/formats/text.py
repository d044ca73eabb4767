"""Text files in the encodings that editors, spreadsheets and simulators write, of any size."""

from __future__ import annotations

import codecs
import functools
import os
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

from vrpopt.simulator.errors import StudyError

MEGABYTE = 2**20
WINDOW_BYTES = MEGABYTE  # what is held in memory of a large file
MARGIN = 8192  # the characters around a match that are sure to be in the same window
_OVERLAP_BYTES = 4 * 4 * MARGIN  # two margins of four-byte characters, twice over for CRLF
SNIFF_BYTES = 4096
_INSIDE_WORD = re.compile(r"\w\w")

BYTE_ORDER_MARK = "\ufeff"
END_OF_FILE_MARK = "\x1a"  # from DOS, and still appended by `copy` on Windows


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Bytes that are not UTF-8 are taken for Windows-1252. Digits are the same in every code page, so a wrong
# guess can make a name go unfound, but cannot change a value.
WESTERN = "vrpopt-western"
codecs.register_error(WESTERN, _as_western)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins with `head`. UTF-8 also stands for the 8-bit code pages."""
    # The mark of UTF-32-LE begins with that of UTF-16-LE, so the order matters.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if head.startswith(BYTE_ORDER_MARK.encode(encoding)):
            return encoding
    head = head[:SNIFF_BYTES]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    # Latin text in UTF-16 has a zero in every second byte.
    if abs(even_zeros - odd_zeros) > len(head) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def tidy(text: str) -> str:
    """`text` with plain line ends, and without the marks at its start and end."""
    return text.lstrip(BYTE_ORDER_MARK).rstrip(END_OF_FILE_MARK).replace("\r\n", "\n").replace("\r", "\n")


def decode(data: bytes) -> str:
    return tidy(data.decode(detect_encoding(data), WESTERN))


def read_lines(path: Path) -> Generator[str]:
    """The lines of a file of any size, each with its end, and without a terminal's colours."""
    with path.open("rb") as binary:
        encoding = detect_encoding(binary.read(SNIFF_BYTES))
    with path.open(encoding=encoding, errors=WESTERN) as file:
        while line := file.readline(WINDOW_BYTES):
            if len(line) == WINDOW_BYTES:
                raise ValueError(f"a line is longer than the limit of {WINDOW_BYTES} characters")
            line = re.sub(r"\x1b\[[\d;]*m", "", line) if "\x1b" in line else line
            yield line.strip(BYTE_ORDER_MARK + END_OF_FILE_MARK)


def read_verbatim(path: Path, limit: int) -> tuple[str, str]:
    """The text and encoding of a user's file, from which `encode_verbatim` gives back the same bytes."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise StudyError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise StudyError(f"{path} is larger than the limit of {limit // MEGABYTE} MB")
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding, "surrogateescape"), encoding
    except UnicodeDecodeError:
        raise StudyError(f"{path} is {encoding} text only in part. Save it as UTF-8.") from None


def encode_verbatim(text: str, encoding: str) -> bytes:
    return text.encode(encoding, "surrogateescape")


@dataclass(frozen=True)
class Excerpt:
    """A part of a file. A match is whole if it starts in `trusted`; any other is in a neighbour too."""

    text: str
    trusted: range
    starts_file: bool


def windows(path: Path, *, backwards: bool = False) -> Iterator[Excerpt]:
    """Overlapping parts that cover the file, from its start or from its end."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(SNIFF_BYTES))
        size = os.fstat(file.fileno()).st_size
        offsets = range(0, max(size - _OVERLAP_BYTES, 1), WINDOW_BYTES - _OVERLAP_BYTES)
        for offset in reversed(offsets) if backwards else offsets:
            file.seek(offset)
            text = tidy(file.read(min(WINDOW_BYTES, size - offset)).decode(encoding, WESTERN))
            first = 0 if offset == 0 else MARGIN
            last = len(text) if offset == offsets[-1] else len(text) - MARGIN
            yield Excerpt(text, range(first, last + 1), offset == 0)


@functools.cache
def _label_pattern(label: str, flags: int) -> re.Pattern[str]:
    pattern = r"[^\S\n]*".join(map(re.escape, re.findall(r"\w+|\S", label)))
    return re.compile(pattern + r"(?!\w)" * bool(re.search(r"\w\Z", label.rstrip())), flags)


def find_label(label: str, content: str, flags: int = 0) -> Iterator[re.Match[str]]:
    """The label as whole words, however many blanks pad them."""
    # The start of the word is checked here, since a pattern that begins with a literal is much faster.
    for match in _label_pattern(label, flags).finditer(content):
        if match.start() == 0 or not _INSIDE_WORD.match(content, match.start() - 1):
            yield match


def last_lines(path: Path, count: int) -> list[str]:
    """The last lines of a file that are not blank."""
    tail = next(windows(path, backwards=True)).text[-MARGIN:]
    return [line.rstrip() for line in tail.split("\n") if line.strip()][-count:]
