"""Notices a search that crawls: it goes on gaining, at a pace that will get it nowhere."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vrpopt.core.protocol import Array
from vrpopt.core.state import saved

LAP_PER_VARIABLE = 12  # Over so many evaluations for each variable, a converging search gains ever less.
STEADY_GAIN = 0.2  # A lap that gains this share of the one before is not converging,
SHORT_LAP = 0.1  # and it crawls if it has covered less than this share of the way so far.


@saved
@dataclass
class Pace:
    lap: int  # This doubles with each alarm, so that false ones cost little.
    due: int
    point: Array
    value: float = math.inf
    gain: float = math.inf

    @classmethod
    def begin(cls, count: int, start: Array) -> Pace:
        lap = LAP_PER_VARIABLE * (len(start) + 1)
        return cls(lap, count + lap, start)

    def crawl(self, count: int, point: Array, value: float, start: Array) -> Array | None:
        """Ends a lap at the best point. Returns how far each variable has moved in it, if that is a crawl."""
        moves, gain = abs(point - self.point), self.value - value
        crawls = gain > STEADY_GAIN * self.gain > 0 and moves.max() < SHORT_LAP * abs(point - start).max()
        self.lap *= 2 if crawls else 1
        self.due, self.point, self.value, self.gain = count + self.lap, point, value, gain
        return moves if crawls else None
