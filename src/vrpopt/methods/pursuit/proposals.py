"""The points that are about to be proposed, and those that are being evaluated."""

from __future__ import annotations

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.pursuit.face import Face
from vrpopt.methods.pursuit.line import Line


@saved
class Proposals:
    """Hands out the points of any number of lines."""

    def __init__(self, face: Face) -> None:
        self._face = face
        self.ready: list[tuple[Line, float]] = []  # each with its offset on the line
        self.pending: dict[int, tuple[Line, float, Array]] = {}  # by id, with the point itself

    def plan(self, line: Line, offsets: list[float]) -> None:
        line.waiting += len(offsets)
        for offset in offsets:
            self.ready.append((line, offset))

    def issue(self, id: int) -> Array:
        line, offset = self.ready.pop(0)
        z = line.direction * offset
        z += line.anchor
        if self._face.bounded:
            z = self._face.clip(z)
        self.pending[id] = (line, offset, z)
        return z
