"""Checks each variable's first step against the first evaluations, and measures those that are far off."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.penalties import PENALTY_GAP
from vrpopt.core.points import key_of, rows_of
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.stages.moves import Move, levels_of, moved

# A move is too short if its effect is below this share of another variable's. A search copes with more.
FAINT_EFFECT = 1e-5
# A new length is good if its effect is between these multiples of the typical one.
LEAST_EFFECT, MOST_EFFECT = 0.01, 30.0
AIMED_EFFECT = 0.3
# An effect that a much longer move raises by less than this factor has levelled off, or is only noise.
LEAST_GROWTH = 2.0


@saved
@dataclass
class Scaling:
    """A method opens by moving one variable at a time, so good steps are confirmed at no cost."""

    problem: Problem
    centre: Array
    levels: Array
    typical: Array  # A good move changes the value and each constraint by about this much.
    moves: list[Move]
    stretch: Array  # The steps should be this many times as long.
    effects: dict[int, float] = field(default_factory=dict)  # Each variable's latest move had this effect.

    @classmethod
    def of(cls, problem: Problem, evaluations: Sequence[Told], best: Told) -> Scaling | None:
        """None if the steps are good."""
        space = problem.space
        overflowed = any(problem.sign * told.fun == math.inf for told in evaluations)
        if not (evaluations := [told for told in evaluations if not told.failed]):
            return None
        points = np.array([space.scaled(x) for x in rows_of([told.key for told in evaluations], space.n)])
        levels = np.array([levels_of(problem, told) for told in evaluations])
        readings = _readings(points, levels)
        first, lowest = float(levels[0, 0]), float(levels[:, 0].min())
        size = abs(first) + first - lowest
        rises = levels[:, 0] - first
        size = size or float(rises[rises > 0].min(initial=math.inf))
        # The size depends on an arbitrary offset, but a step that ends up too short costs little.
        wild = size < math.inf and (overflowed or (rises > PENALTY_GAP * size).any())
        changes = [abs(change) for _, change in readings.values()]
        if any(0 < change[0] <= PENALTY_GAP * abs(lowest) < first - lowest for change in changes):
            size, wild = abs(lowest), True  # The start was on a penalty, which is no measure of anything.
        tame = [change for change in changes if change[0] <= PENALTY_GAP * size]
        typical = np.max([0 * levels[0], *tame], axis=0)
        flat = len(levels) > 1 and (levels == levels[0]).all()
        if wild or not typical.any():
            typical[0] = size if size < math.inf else 1.0
        n = len(space.free)
        check = cls(problem, np.frombuffer(best.key), levels_of(problem, best), typical, [], np.ones(n))
        for variable in range(n):
            if variable in space.grids:
                continue
            if variable not in readings:
                if wild or flat:
                    check._begin(variable, 1.0, None)
                continue
            shift, change = readings[variable]
            if change[0] > MOST_EFFECT * float(typical[0]) or check._effect(change) < FAINT_EFFECT:
                check._begin(variable, shift, change)
        return check if any(not move.done for move in check.moves) else None

    @property
    def finished(self) -> bool:
        return all(move.done for move in self.moves)

    @property
    def waiting(self) -> bool:
        return not self.finished and all(move.done or move.id is not None for move in self.moves)

    def propose(self, id: int) -> bytes | None:
        """None while all that it needs is pending."""
        for move in self.moves:
            if not move.done and move.id is None:
                move.id, shift = id, np.zeros(len(self.stretch))
                shift[move.variable] = move.sign * move.length
                return moved(self.problem, self.centre, shift, self.stretch)
        return None

    def observe(self, id: int | None, told: Told | None) -> bool:
        """Whether it had asked for this evaluation. None stands for one that cannot be had."""
        for move in self.moves:
            if id is not None and move.id == id:
                move.id = None
                if told is None or told.key == key_of(self.centre):
                    move.done = True
                else:
                    self._judge(move, levels_of(self.problem, told) - self.levels)
                return True
        return False

    def _begin(self, variable: int, shift: float, change: Array | None) -> None:
        space = self.problem.space
        z = space.scaled(self.centre)[variable]
        rooms = {1.0: space.z_upper[variable] - z, -1.0: z - space.z_lower[variable]}
        sign = max(rooms, key=lambda side: rooms[side])
        limit = min(rooms[sign], (space.z_upper - space.z_lower)[variable] / 3)
        if variable in space.logs:
            limit = min(limit, max(abs(shift), self._step_from_zero(variable)))
        self.moves.append(move := Move(variable, sign, min(abs(shift), limit), limit))
        if change is not None:
            self._judge(move, change)

    def _step_from_zero(self, variable: int) -> float:
        return float(RELATIVE_STEP / self.problem.space.scale[variable])

    def _effect(self, change: Array) -> float:
        """Over the typical one. A constraint can show that a move matters, but not that it went too far."""
        with np.errstate(over="ignore"):  # A penalty can be the largest float.
            shares = abs(change) / np.where(self.typical > 0, self.typical, math.inf)
        return max(float(shares[0]), min(float(shares.max()), 1.0))

    def _judge(self, move: Move, change: Array) -> None:
        effect = self._effect(change)
        grew = effect > LEAST_GROWTH * self.effects.get(move.variable, 0.0)
        self.effects[move.variable] = effect
        if math.isnan(effect):
            move.retreat()
        elif effect > MOST_EFFECT and change[0] > 0:
            move.shorten(effect)
        elif effect < 1 and move.long < math.inf and not move.short:
            # The value rose faster than a square, as at a wall, so the good length lies between the two.
            move.lengthen(math.inf)
        elif effect < LEAST_EFFECT:
            if grew:
                self.stretch[move.variable] = max(move.length, 1.0)
            elif move.limit == move.long == math.inf:
                # It may never matter here, so without bounds it goes only as far as from a start at zero.
                move.limit = max(move.length, self._step_from_zero(move.variable))
            move.lengthen(AIMED_EFFECT / effect if effect else math.inf)
        else:
            move.done = True
        # An effect that stays faint leaves the step at the last length that made it grow.
        if move.done and (effect >= LEAST_EFFECT or move.long < math.inf):
            self.stretch[move.variable] = move.length


def _readings(points: Array, levels: Array) -> dict[int, tuple[float, Array]]:
    """For each variable that was moved by itself, the first such move and the change that it made."""
    readings: dict[int, tuple[float, Array]] = {}
    for later in range(1, len(points)):
        shifts = points[later] - points[:later]
        for earlier in np.flatnonzero(np.count_nonzero(shifts, axis=1) == 1):
            variable = int(np.flatnonzero(shifts[earlier])[0])
            readings.setdefault(variable, (float(shifts[earlier, variable]), levels[later] - levels[earlier]))
    return readings
