"""The moves of a poll to one side: further and further, until they visibly do harm."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.stages.moves import FIRST_GROWTH, Move, levels_of
from vrpopt.stages.noise_level import NoiseLevel

# A move that rises by more than this many visible changes may have stepped over a dip, and is shortened,
MAX_RISE = 30.0
# unless it is within this share of the way that its variable has come, or its square of what was gained.
SETTLED_SHARE = 1e-5
# A few near-replicates often underrate the noise, and a rise that is luck would end a move that has yet to
# find its gain. So under noise it takes this many visible changes.
SURE_RISE = 2.0
AIMED_RISE = 4.0  # A move is aimed to rise by this many visible changes.


@saved
@dataclass
class Side:
    """What the moves along `direction` have shown. Lengths are multiples of it."""

    move: Move
    direction: Array
    step: float  # The method's first step along it was this long. A stepped variable has infinity.
    settled: float  # No dip that matters fits into this length,
    harmless: float  # nor under this rise.
    change: float = 0.0  # The value changed by this much at the length `seen`.
    seen: float = 0.0  # This is the move of the greatest fall, or else the shortest that did visible harm.
    rise: float = 0.0  # This is the change in the value there, even if a constraint did the harm.
    end: Array | None = None  # The shortest move that did harm was evaluated here.
    failed: bool = False  # The latest move failed, perhaps by chance.
    faint: float = 0.0  # The value changed by this much at the longest move that showed nothing.
    tied: bool = False  # A move has changed nothing at all.

    def is_lost(self, told: Told | None) -> bool:
        """It takes two failures in a row to show an edge."""
        failed_before, self.failed = self.failed, bool(told and told.failed)
        return told is None or (self.failed and not failed_before and self.move.long == math.inf)

    def glance(self, told: Told, noise: NoiseLevel) -> None:
        """Ends after one move, whatever that shows."""
        self.rise = noise.changes(levels_of(noise.problem, told))[0]
        self.seen, self.end, self.move.done = self.move.length, np.frombuffer(told.key), True

    def judge(self, told: Told, noise: NoiseLevel) -> None:
        move, levels = self.move, levels_of(noise.problem, told)
        change, visible, blocked = noise.changes(levels)
        if noise.is_gain(levels) and change < min(self.change, 0):
            self.seen, self.change, move.growth = move.length, change, FIRST_GROWTH
            move.lengthen()
        elif self.change < 0:
            move.done = True  # It has passed the lowest point on its line.
        elif told.failed or blocked or change > visible * (SURE_RISE if noise.shows_noise() else 1):
            self.seen, self.change, self.rise = move.length, change if change > 0 else 0.0, change
            self.end = np.frombuffer(told.key)
            # A dip can lie between a plateau and a wall, as where a rate of decay is far too high.
            move.resolution = math.inf if move.length <= self.step else self.step * (change <= noise.gained)
            if self._is_close_enough(change, visible):
                move.done = True
            elif change > MAX_RISE * visible > 0:
                move.shorten(change / (AIMED_RISE * visible))
            else:
                move.retreat()
        else:
            self.faint = float(levels[0] - noise.samples[0][0])
            self.tied |= bool((levels == noise.samples[0]).all())
            move.lengthen()

    def _is_close_enough(self, change: float, visible: float) -> bool:
        """Whether no dip that matters can lie between the centre and a move that did harm."""
        if abs(change) <= MAX_RISE * visible:
            return True
        return not self.move.short and (self.move.length <= self.settled or change <= self.harmless)
