"""Where a simulator rounds its inputs, a valley can lead out through the corner of a cell."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from vrpopt.core.protocol import Array
from vrpopt.stages.polling.side import MAX_RISE, Side

CORNERS = ((1, 1), (1, 2), (2, 1))  # Two variables at a time go this many cells.


def corner_shifts(pairs: Sequence[tuple[Side, Side]], visible: float) -> list[Array]:
    """Moves of two variables whose own moves each ended in a jump. The most hopeful comes last."""
    jumps = [
        (side, up.seen + down.seen)
        for up, down in pairs
        for side in (up, down)
        if side.tied and side.change > MAX_RISE * visible
    ]
    corners = (
        list(zip(two, cells, strict=True))
        for two in combinations(jumps, 2)
        if two[0][0].move.variable != two[1][0].move.variable
        for cells in CORNERS
    )
    lowest = heapq.nsmallest(
        2 * len(pairs) * len(CORNERS),
        corners,
        key=lambda corner: sum(count * side.change for (side, _), count in corner),
    )
    return [
        np.sum([(side.seen + (count - 1) * width) * side.direction for (side, width), count in corner], 0)
        for corner in reversed(lowest)
    ]
