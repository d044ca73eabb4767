"""The points that are about to be proposed, and those that are being evaluated."""

from __future__ import annotations

import copy
import dataclasses
import zlib
from collections import OrderedDict, deque

import numpy as np

from vrpopt.methods.protocol import Array, State
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line

_REMEMBERED = 4096  # points. Only corners and the lines of a single variable come up twice, and soon.
_RETRIES = 60


class Agenda:
    """Hands out the points of any number of lines, and none of them twice."""

    def __init__(self, face: Face, rng: np.random.Generator) -> None:
        self._face, self._rng = face, rng
        self.ready: deque[tuple[Line, float]] = deque()
        self.pending: dict[int, tuple[Line, float, Array]] = {}
        self._seen: OrderedDict[int, None] = OrderedDict()

    def plan(self, line: Line, offsets: list[float]) -> None:
        line.waiting += len(offsets)
        for offset in offsets:
            self.ready.append((line, offset))

    def issue(self, ticket: int) -> Array:
        line, offset = self.ready.popleft()
        intended = offset
        for attempt in range(_RETRIES):
            z = self._face.clip(line.anchor + offset * line.direction)
            if self.remember(z):
                break
            # First shorter, which stays inside the bounds, then longer, in case the step is lost in rounding.
            offset = (intended or line.step) * self._rng.uniform(0.5, 2 ** (attempt // 4))
            offset = min(max(offset, line.low), line.high)
        self.pending[ticket] = (line, offset, z)
        return z.copy()

    def has_seen(self, z: Array) -> bool:
        return zlib.crc32(z.data) in self._seen

    def remember(self, z: Array) -> bool:
        """Says whether the point is new."""
        key = zlib.crc32(z.data)
        if key in self._seen:
            self._seen.move_to_end(key)
            return False
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        return True

    def state(self) -> State:
        lines = dict.fromkeys([line for line, _ in self.ready] + [line for line, *_ in self.pending.values()])
        number = {line: k for k, line in enumerate(lines)}
        return {
            "lines": [dataclasses.asdict(line) | {"purpose": int(line.purpose)} for line in lines],
            "ready": [[number[line], offset] for line, offset in self.ready],
            "pending": [[ticket, number[line], t, z.copy()] for ticket, (line, t, z) in self.pending.items()],
            "seen": np.array(list(self._seen), dtype=np.int64),
        }

    def restore(self, state: State) -> None:
        lines = [Line(**fields) for fields in copy.deepcopy(state["lines"])]
        self.ready = deque((lines[k], offset) for k, offset in state["ready"])
        self.pending = {ticket: (lines[k], offset, z.copy()) for ticket, k, offset, z in state["pending"]}
        self._seen = OrderedDict.fromkeys(state["seen"].tolist())
