"""The test of success: each variable moves both ways from the best point, until that visibly does harm."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from vrpopt.methods.protocol import Array, Estimate, Verdict
from vrpopt.methods.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.space import key_of
from vrpopt.run.events import Told
from vrpopt.run.record import Record
from vrpopt.run.scales.moves import FIRST_GROWTH, Move, levels_of, moved

VISIBLE = 4.0  # A change of this many standard deviations of the noise is not put down to luck.
VALUE_ROUNDING = 1e-13  # A value that is computed in many operations has up to this relative error.
# A move that rises by more than this many visible changes may have stepped over a dip, and is shortened,
MAX_RISE = 30.0
# unless it is within this share of the way that its variable has come, or of what the run has gained.
SETTLED_SHARE, SETTLED_GAIN = 1e-5, 1e-10
AIMED_RISE = 4.0  # A move is aimed to rise by this many visible changes.

# Near-replicates measure the noise. They lie at this share of the first moves, and of the way come at most.
REPLICATE_SHARE, FARTHEST_REPLICATE = 3e-3, 1e-3
NOISY_REPLICATES = 4
REFUTED_NOISE = 0.03  # Where they scatter by less than this share of the method's noise, that was a misfit.

# A variable has no effect if it has none over this many of its own units, and over so many first steps.
FARTHEST_MOVE, FARTHEST_STEPS = 1e13, 1e4
FARTHEST_LOG_MOVE = 30.0  # On a log scale, that is about the same factor.
MAX_DIAGONALS = 12  # Among the cells of rounded inputs, so many are tried for each variable.


@saved
@dataclass
class Side:
    """What the moves of one variable to one side have shown."""

    move: Move
    change: float = 0.0  # The value changed by this much at the length `seen`.
    seen: float = 0.0  # This is the move of the greatest fall, or else the shortest that did visible harm.
    tied: bool = False  # A move has changed nothing at all.


@saved
@dataclass
class Poll:
    """The method's fit suggests the first lengths, and has no say in the outcome. Lengths are in steps."""

    problem: Problem
    rng: np.random.Generator
    verdict: Verdict
    centre: Array
    feasible: bool
    tolerances: list[float]
    samples: list[Array]  # These are the levels at the centre and at its near-replicates.
    fitted_noise: float
    quantum: float  # The values are rounded to this.
    gained: float
    way: Array  # Each variable has come this far from the start.
    lengths: Array
    replicates: int  # So many are still to be asked.
    sides: list[Side] = field(default_factory=list)
    diagonals: list[Array] | None = None
    pending: dict[int, bool] = field(default_factory=dict)  # Of the other points, which are near-replicates.
    refuted: bool = False
    lowest: float = math.inf

    @classmethod
    def begin(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        verdict: Verdict,
        record: Record,
        estimate: Estimate,
        steps: Array,
    ) -> Poll:
        assert record.best is not None
        best = record.told[record.best]
        space, levels = problem.space, levels_of(problem, best)
        values = np.array([problem.sign * told.fun for told in record.told if not told.failed])
        way = abs(space.scaled(np.frombuffer(best.key)) - space.z_start)
        noise, quantum = estimate.noise or 0.0, _quantum(values, levels[0])
        lengths = SETTLED_SHARE * np.where(way > 0, way, steps)
        if estimate.hessian is not None:
            rise = AIMED_RISE * max(VISIBLE * noise, quantum, problem.ftol or 0.0)
            with np.errstate(all="ignore"):
                lengths = np.fmax(lengths, np.minimum(np.sqrt(2 * rise / estimate.hessian.diagonal()), steps))
        lengths = np.maximum(lengths, (problem.xtol or 0.0) / space.scale.max())
        replicates = NOISY_REPLICATES if noise or verdict in (Verdict.NOISE_FLOOR, Verdict.STALLED) else 1
        feasible, gained = record.feasible, max(float(values[0] - levels[0]), 0.0)
        facts = noise, quantum, gained, way, lengths, replicates
        centre = np.frombuffer(best.key), feasible, record.tolerances, [levels]
        poll = cls(problem, rng, verdict, *centre, *facts, lowest=levels[0])
        poll.sides = [poll._side(variable, sign) for variable in range(len(way)) for sign in (1.0, -1.0)]
        return poll

    @property
    def finished(self) -> bool:
        if self.pending or self.replicates or not all(side.move.done for side in self.sides):
            return False
        return self.refuted or self.diagonals == []

    @property
    def waiting(self) -> bool:
        if self.finished or self.replicates:
            return False
        free = any(not side.move.done and side.move.id is None for side in self.sides)
        return any(self.pending.values()) or not (free or (self.diagonals and not self.refuted))

    @property
    def idle(self) -> list[int]:
        """The free variables that were moved as far as they can go, to no visible effect."""
        pairs = zip(self.sides[::2], self.sides[1::2], strict=True)
        return [i for i, (a, b) in enumerate(pairs) if not (a.seen or b.seen) and a.move.short + b.move.short]

    def next_point(self, id: int) -> bytes | None:
        """None while all that it needs is pending."""
        shift = np.zeros(len(self.way))
        if self.replicates:
            self.replicates, self.pending[id] = self.replicates - 1, True
            spread = np.minimum(REPLICATE_SHARE * self.lengths, FARTHEST_REPLICATE * self.way)
            shift = (spread + 4 * np.spacing(abs(self._origin))) * self.rng.standard_normal(len(shift))
            shift[list(self.problem.space.grids)] = 0
        elif any(self.pending.values()):
            return None
        elif move := next((s.move for s in self.sides if not s.move.done and s.move.id is None), None):
            move.id, shift[move.variable] = id, move.sign * move.length
        elif self.diagonals and not self.refuted:
            self.pending[id], shift = False, self.diagonals.pop()
        else:
            return None
        return moved(self.problem, self.centre, shift, self.lengths)

    def observe(self, id: int | None, told: Told | None) -> bool:
        """Whether it had asked for this evaluation. None stands for one that cannot be had."""
        side = next((side for side in self.sides if id is not None and side.move.id == id), None)
        asked = side is not None or id in self.pending
        told = None if told and told.key == key_of(self.centre) else told
        if id is not None and self.pending.pop(id, False):
            if told and not told.failed:
                self.samples.append(levels_of(self.problem, told))
        elif side is not None:
            side.move.id = None
            self._judge(side, told)
        elif told and (asked or self._is_elsewhere(told)) and self._gain(levels_of(self.problem, told)):
            self.refuted = True
        if self.diagonals is None and all(side.move.done for side in self.sides):
            self.diagonals = self._diagonals()
        if (
            asked
            and told
            and not self.problem.rank(told, self.tolerances)[1]
            and self.problem.sign * told.fun < self.lowest
        ):
            self.lowest = self.problem.sign * told.fun
            self.replicates += self.finished and not self.refuted  # No run ends on a fresh gain.
        return asked

    def stretch(self, steps: Array) -> Array:
        """New steps after a refutation, at which each variable matters about as much as the best fall."""
        fall, stretch = -min(side.change for side in self.sides), steps.copy()
        for variable in range(len(steps) if fall > 0 else 0):
            pair = [side for side in self.sides[2 * variable : 2 * variable + 2] if side.seen]
            if falls := [side.seen for side in pair if side.change < 0]:
                stretch[variable] = max(falls) / 2
            elif rises := [(side.seen, side.change) for side in pair if side.change > 0]:
                wanted = max(length * max(fall / rise, 1) ** 0.5 for length, rise in rises)
                stretch[variable] = min(
                    wanted, max(steps[variable], self.way[variable], *(s.seen for s in pair))
                )
        for variable in self.problem.space.grids:
            stretch[variable] = max(stretch[variable], steps[variable])
        return stretch

    @property
    def _origin(self) -> Array:
        return self.problem.space.scaled(self.centre)

    def _side(self, variable: int, sign: float) -> Side:
        space, z = self.problem.space, float(self._origin[variable])
        farthest = FARTHEST_LOG_MOVE if variable in space.logs else FARTHEST_MOVE
        limit = farthest / space.scale[variable]
        limit = limit if variable in space.logs else max(limit, FARTHEST_STEPS)
        limit = min(limit, sign * ((space.z_upper if sign > 0 else space.z_lower)[variable] - z))
        length = max(self.lengths[variable], 4 * math.ulp(z))
        if variable in space.grids:
            length = max([0, *(sign * (other - z) for other in space.grids[variable].neighbours(z))])
        return Side(Move(variable, sign, min(length, limit), limit, done=not min(length, limit) > 0))

    def _visible(self) -> Array:
        """The least change of the value and of each constraint that means anything."""
        noises = np.std(self.samples, axis=0, ddof=1) if len(self.samples) > 1 else 0 * self.samples[0]
        if noises[0] >= REFUTED_NOISE * self.fitted_noise:
            noises[0] = max(noises[0], self.fitted_noise)
        visible = np.maximum(VISIBLE * noises, VALUE_ROUNDING * abs(self.samples[0]))
        visible[0] = max(visible[0], 1.5 * self.quantum, self.problem.ftol or 0.0)
        return visible

    def _violations(self, levels: Array) -> Array:
        return np.maximum(levels[1:], -levels[1:] * np.array(self.problem.constraints.equalities))

    def _changes(self, levels: Array) -> tuple[float, float, bool]:
        """The change in what counts, the least visible one, and whether a constraint visibly suffered."""
        level, visible = np.mean(self.samples, axis=0), self._visible()
        worsening = self._violations(levels) - self._violations(self.samples[0])
        if not self.feasible:
            return float(worsening.sum()), float(visible[1:].sum()), False
        return float(levels[0] - level[0]), float(visible[0]), bool((worsening > visible[1:]).any())

    def _gain(self, levels: Array) -> bool:
        change, visible, _ = self._changes(levels)
        no_worse = (self._violations(levels) <= self._violations(self.samples[0])).all()
        below_centre = levels[0] < self.samples[0][0]
        return bool(change < -visible and (not self.feasible or (no_worse and below_centre)))

    def _is_elsewhere(self, told: Told) -> bool:
        """Whether a point is allowed, and beyond the distance to which the centre counts as settled."""
        space, x = self.problem.space, np.frombuffer(told.key)
        return space.allows(x) and bool((abs(space.scaled(x) - self._origin) > self.lengths / 2).any())

    def _judge(self, side: Side, told: Told | None) -> None:
        move = side.move
        if told is None:
            move.done = True
            return
        levels = levels_of(self.problem, told)
        change, visible, blocked = self._changes(levels)
        if self._gain(levels) and change < min(side.change, 0):
            self.refuted, side.seen, side.change, move.growth = True, move.length, change, FIRST_GROWTH
            move.lengthen()
        elif side.change < 0:
            move.done = True  # It has passed the lowest point on its line.
        elif told.failed or blocked or change > visible:
            side.seen, side.change = move.length, change if change > 0 else 0.0
            if self._is_close_enough(move, change, visible):
                move.done = True
            else:
                move.shorten(change / (AIMED_RISE * visible) if change > MAX_RISE * visible > 0 else 1e4)
        else:
            side.tied |= bool((levels == self.samples[0]).all())
            move.lengthen()

    def _is_close_enough(self, move: Move, change: float, visible: float) -> bool:
        """Whether no dip that matters can lie between the centre and a move that did harm."""
        if abs(change) <= MAX_RISE * visible or (not move.short and change < 0):
            return True
        if move.short:
            return False
        settled = max(
            SETTLED_SHARE * self.way[move.variable], (self.problem.xtol or 0.0) / self._largest_step
        )
        on_grid = move.variable in self.problem.space.grids
        return on_grid or move.length <= settled or not change > SETTLED_GAIN * self.gained

    @property
    def _largest_step(self) -> float:
        return float(self.problem.space.scale.max())

    def _diagonals(self) -> list[Array]:
        """Where a simulator rounds its inputs, a valley can lead out through the corner of a cell."""
        jumps = [s for s in self.sides if s.tied and s.change > MAX_RISE * self._visible()[0]]
        pairs = [(a, b) for a, b in combinations(jumps, 2) if a.move.variable != b.move.variable]
        pairs.sort(key=lambda pair: -pair[0].change - pair[1].change)
        diagonals = []
        for pair in pairs[-MAX_DIAGONALS * len(self.way) :]:
            diagonals.append(np.zeros(len(self.way)))
            for side in pair:
                diagonals[-1][side.move.variable] = side.move.sign * side.seen
        return diagonals


def _quantum(values: Array, level: float) -> float:
    """The worth of the last digit at this level, if the values near it were printed with few digits."""
    near = np.unique(values[values >= level])[:8]
    digits = [len(np.format_float_scientific(abs(value)).partition("e")[0]) - 1 for value in near if value]
    if not level or len(digits) < 8:
        return 0.0
    return float(10.0 ** (math.floor(math.log10(abs(level))) + 1 - max(digits)))
