"""Matrices with named rows and columns, in PEST's text and binary forms and as CSV."""

from __future__ import annotations

import csv
import itertools
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import sparse

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.pest.lines import Line, read_lines
from vrpopt.simulator.vectors import Array

MAX_BINARY_BYTES = 512 * text.MEGABYTE  # A file is held in memory, at about three times its size.

_HEADER = struct.Struct("<3i")
_INDEXED = np.dtype([("index", "<i4"), ("value", "<f8")])
_PAIRED = np.dtype([("row", "<i4"), ("column", "<i4"), ("value", "<f8")])
_TOUCHING = re.compile(r"-(?<=\d-)(?=\d\.)")  # A negative number can fill its whole field.
_SHORT_COLUMN, _SHORT_ROW, _LONG_NAME = 12, 20, 200  # the bytes of a name


class Matrix(NamedTuple):
    """Names are in small letters. `values` is an array, which is sparse where the file is."""

    rows: list[str]
    columns: list[str]
    values: Any


def read_matrix(path: Path) -> Matrix:
    suffix = path.suffix.lower()
    if suffix not in (".jcb", ".jco", ".bin"):
        return _read_csv(path) if suffix == ".csv" else _read_text(path)
    if path.stat().st_size > MAX_BINARY_BYTES:
        raise StudyError(f"{path} is larger than the limit of {MAX_BINARY_BYTES // text.MEGABYTE} MB")
    try:
        matrix = _read_binary(path.read_bytes())
    except (struct.error, ValueError, IndexError):
        raise StudyError(f"{path} is no binary matrix of PEST, or is cut short") from None
    if not np.isfinite(matrix.values.sum()):
        raise StudyError(f"{path} holds numbers that are not finite")
    return matrix


def diagonal(entries: Array) -> Any:
    return sparse.diags_array(entries, format="csr")


def _name(data: bytes) -> str:
    return data.decode("utf-8", text.WESTERN).strip().lower()


def _read_binary(data: bytes) -> Matrix:
    columns, rows, count = _HEADER.unpack_from(data)
    if columns == 0:
        return _read_dense(data, -rows)
    is_long, columns, rows = columns > 0, abs(columns), abs(rows)
    record = _PAIRED if is_long else _INDEXED
    names_size = (columns + rows) * _LONG_NAME if is_long else columns * _SHORT_COLUMN + rows * _SHORT_ROW
    if count < 0 or _HEADER.size + count * record.itemsize + names_size > len(data):
        raise ValueError
    sizes = [_LONG_NAME] * (columns + rows) if is_long else [_SHORT_COLUMN] * columns + [_SHORT_ROW] * rows
    entries = np.frombuffer(data, record, count, _HEADER.size)
    places = (entries["row"], entries["column"]) if is_long else np.divmod(entries["index"] - 1, rows)[::-1]
    values = sparse.csr_array((entries["value"], places), shape=(rows, columns))
    ends = itertools.accumulate(sizes, initial=_HEADER.size + entries.nbytes)
    names = [_name(data[start:end]) for start, end in itertools.pairwise(ends)]
    return Matrix(names[columns:], names[:columns], values)


def _read_dense(data: bytes, count: int) -> Matrix:
    """PEST++ appends one row at a time to this form."""
    sizes = np.frombuffer(data, "<u4", max(count, 0), _HEADER.size)
    ends = list(itertools.accumulate(sizes.tolist(), initial=_HEADER.size + sizes.nbytes))
    rows, values, place = [], [], ends[-1]
    while place < len(data):
        end = place + 4 + struct.unpack_from("<I", data, place)[0]
        rows.append(_name(data[place + 4 : end]))
        values.append(np.frombuffer(data, "<f8", count, end))
        place = end + values[-1].nbytes
    return Matrix(
        rows, [_name(data[start:end]) for start, end in itertools.pairwise(ends)], np.vstack(values)
    )


def _numbers(line: Line, words: Sequence[str]) -> Array:
    try:
        if np.isfinite(numbers := np.array(words, dtype=float)).all():
            return numbers
    except ValueError:
        pass  # Fortran's exponents and faults are left to the slower way.
    return np.array([line.parse("an entry", word) for word in words])


def _read_text(path: Path) -> Matrix:
    first, *lines = read_lines(path) or [Line(path, 1, "")]
    if len(words := first.text.split()) != 3 or not all(word.lstrip("-").isdecimal() for word in words):
        raise first.error("a matrix must begin with its numbers of rows and columns, and 1, 2 or -1")
    rows, columns, code = map(int, words)
    numbers = [
        _numbers(line, _TOUCHING.sub(" -", line.text).split())
        for line in itertools.takewhile(lambda each: "*" not in each.text, lines)
    ]
    names = [
        line.text.strip().lower() for line in lines[len(numbers) :] if not line.text.lstrip().startswith("*")
    ]
    values, shape = np.concatenate([[], *numbers]), (rows,) if code == -1 else (rows, columns)
    if values.size != np.prod(shape) or len(names) != rows + columns * (code == 2):
        raise first.error(
            f"this size does not fit the {values.size} numbers and {len(names)} names that follow"
        )
    return Matrix(names[:rows], names[-columns:], diagonal(values) if code == -1 else values.reshape(shape))


def _read_csv(path: Path) -> Matrix:
    first, *lines = read_lines(path) or [Line(path, 1, ",")]
    columns = [name.strip().lower() for name in next(csv.reader([first.text]))[1:]]
    rows, values = [], np.empty((len(lines), len(columns)))
    for i, line in enumerate(lines):
        name, *cells = next(csv.reader([line.text]))
        if len(cells) != len(columns):
            raise line.error(f"there are {len(cells)} numbers under {len(columns)} names")
        rows.append(name.strip().lower())
        values[i] = _numbers(line, cells)
    return Matrix(rows, columns, values)


def write_binary(file: IO[bytes], matrix: Matrix) -> None:
    """In PEST's own form where the names fit it, and else in that of PEST++."""
    (height, width), (columns, rows) = matrix.values.shape, np.nonzero(matrix.values.T)
    names = [name.encode() for name in (*matrix.columns, *matrix.rows)]
    sizes = [_SHORT_COLUMN] * width + [_SHORT_ROW] * height
    is_long = any(len(name) > size for name, size in zip(names, sizes, strict=True))
    entries = np.empty(len(rows), _PAIRED if is_long else _INDEXED)
    entries["value"] = matrix.values[rows, columns]
    if is_long:
        entries["row"], entries["column"], sizes = rows, columns, [_LONG_NAME] * len(names)
    else:
        entries["index"] = columns * height + rows + 1
    sign = 1 if is_long else -1
    file.write(_HEADER.pack(sign * width, sign * height, len(entries)) + entries.tobytes())
    file.write(b"".join(name[:size].ljust(size) for name, size in zip(names, sizes, strict=True)))
