"""Vectors that may be too long for memory, and are therefore handled a chunk at a time."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Collection, Iterator
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vrpopt.core.rounding import COMPUTED_ROUNDING
from vrpopt.simulator.dates import Kind

Array: TypeAlias = NDArray[np.float64]

ENTRY = np.dtype("<f8")
CHUNK_ROWS = 2**15  # This is what is held in memory of a long vector.


class Vector(Protocol):
    """A NumPy array is one."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Array: ...


class Spool:
    """A vector that grows at its end, and moves to a temporary file once it is long."""

    def __init__(self, values: ArrayLike = ()) -> None:
        self._file = tempfile.SpooledTemporaryFile(CHUNK_ROWS * ENTRY.itemsize)  # noqa: SIM115
        self._length = 0
        self.kind = Kind.NUMBERS
        weakref.finalize(self, self._file.close)
        self.extend(np.asarray(values, dtype=float))

    def extend(self, values: Array) -> None:
        self._file.seek(self._length * ENTRY.itemsize)
        self._file.write(values.astype(ENTRY).tobytes())
        self._length += len(values)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, rows: slice, /) -> Array:
        span = range(self._length)[rows]
        self._file.seek(span.start * ENTRY.itemsize)
        return np.frombuffer(self._file.read(len(span) * ENTRY.itemsize), ENTRY)

    def first_row_among(self, values: Collection[float]) -> int | None:
        """Counted from 1."""
        for index, chunk in enumerate(chunks(self)):
            for row in np.flatnonzero(np.isin(chunk, list(values))):
                return index * CHUNK_ROWS + int(row) + 1
        return None


def chunks(vector: Vector, overlap: int = 0) -> Iterator[Array]:
    for start in range(0, max(len(vector) - overlap, 1), CHUNK_ROWS):
        yield vector[start : start + CHUNK_ROWS + overlap]


def block_extremes(vector: Vector, extreme: np.ufunc, most_blocks: int) -> Array:
    """The largest or least entry in each of some blocks of neighbouring rows."""
    size = -(-len(vector) // most_blocks)
    blocks = (vector[start : start + size] for start in range(0, len(vector), size))
    return np.array([extreme.reduce(block) for block in blocks])


class OutsideError(ValueError):
    """A place lies beyond the ends of a curve."""

    def __init__(self, place: float, low: float, high: float) -> None:
        super().__init__(f"{place:.10g} lies outside the simulated range, {low:.10g} to {high:.10g}")
        self.place, self.low, self.high = place, low, high


def interpolate(places: ArrayLike, along: Vector, values: Vector) -> Array:
    """The curve at `places`, on straight lines between its rows. `along` may rise or fall, but not both."""
    if len(along) != len(values):
        raise ValueError(f"the curve has {len(values)} values for {len(along)} places")
    first, last = float(along[:1][0]), float(along[-1:][0])
    low, high = sorted((first, last))
    direction = 1.0 if first <= last else -1.0
    wanted = np.atleast_1d(np.asarray(places, dtype=float))
    inside = np.clip(wanted, low, high)
    result = np.empty(len(wanted))
    for index, (grid, heights) in enumerate(zip(chunks(along, 1), chunks(values, 1), strict=True)):
        grid = direction * grid
        if len(turns := np.flatnonzero(np.diff(grid) < 0)):
            row = index * CHUNK_ROWS + turns[0] + 2
            raise ValueError(
                f"its places turn back in row {row}, so the curve has several values at one place"
            )
        here = (grid[0] <= direction * inside) & (direction * inside <= grid[-1])
        result[here] = np.interp(direction * inside[here], grid, heights)
    if len(outside := wanted[np.abs(wanted - inside) > COMPUTED_ROUNDING * (high - low)]):
        raise OutsideError(outside[0], low, high)
    return result
