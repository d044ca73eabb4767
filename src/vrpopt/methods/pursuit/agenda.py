"""The points that are about to be proposed, and those that are being evaluated."""

from __future__ import annotations

import copy
import dataclasses
from collections import deque

from vrpopt.methods.protocol import Array, State
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line


class Agenda:
    """Hands out the points of any number of lines."""

    def __init__(self, face: Face) -> None:
        self._face = face
        self.ready: deque[tuple[Line, float]] = deque()
        self.pending: dict[int, tuple[Line, float, Array]] = {}

    def plan(self, line: Line, offsets: list[float]) -> None:
        line.waiting += len(offsets)
        for offset in offsets:
            self.ready.append((line, offset))

    def issue(self, id: int) -> Array:
        line, offset = self.ready.popleft()
        z = line.direction * offset
        z += line.anchor
        if self._face.bounded:
            z = self._face.clip(z)
        self.pending[id] = (line, offset, z)
        return z

    def state(self) -> State:
        lines = dict.fromkeys([line for line, _ in self.ready] + [line for line, *_ in self.pending.values()])
        number = {line: k for k, line in enumerate(lines)}
        return {
            "lines": [dataclasses.asdict(line) for line in lines],
            "ready": [[number[line], offset] for line, offset in self.ready],
            "pending": [[id, number[line], t, z.copy()] for id, (line, t, z) in self.pending.items()],
        }

    def restore(self, state: State) -> None:
        lines = [Line(**fields) for fields in copy.deepcopy(state["lines"])]
        self.ready = deque((lines[k], offset) for k, offset in state["ready"])
        self.pending = {id: (lines[k], offset, z.copy()) for id, k, offset, z in state["pending"]}
