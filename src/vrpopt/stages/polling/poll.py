"""The test of success: each variable moves both ways from the best point, until that visibly does harm."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from vrpopt.core.events import Told
from vrpopt.core.noise import VISIBLE, last_digit
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array, Estimate, Verdict
from vrpopt.core.state import saved
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.record import Record
from vrpopt.stages.moves import FIRST_GROWTH, Move, levels_of, moved
from vrpopt.stages.polling.gauss_newton import Secants, is_fitted
from vrpopt.stages.polling.noise_level import NoiseLevel
from vrpopt.stages.polling.penalties import PenaltyThreshold

# A move that rises by more than this many visible changes may have stepped over a dip, and is shortened,
MAX_RISE = 30.0
# unless it is within this share of the way that its variable has come, or of what the run has gained.
SETTLED_SHARE, SETTLED_GAIN = 1e-5, 1e-10
# A few near-replicates often underrate the noise, and a rise that is luck would end a move that has yet to
# find its gain. So under noise it takes this many visible changes.
SURE_RISE = 2.0
AIMED_RISE = 4.0  # A move is aimed to rise by this many visible changes.

# Near-replicates measure the noise. They lie at this share of the first moves, and of the way come at most.
REPLICATE_SHARE, FARTHEST_REPLICATE = 1e-3, 3e-5
NOISY_REPLICATES = 4

# A variable has no effect if it has none over this many of its own units, and over so many first steps.
FARTHEST_MOVE, FARTHEST_STEPS = 1e13, 1e4
FARTHEST_LOG_MOVE = 30.0  # On a log scale, that is about the same factor.
# Among the cells of rounded inputs, two variables at a time go this many cells. So many such moves are tried
# for each variable.
CORNERS, MAX_DIAGONALS = ((1, 1), (1, 2), (2, 1)), 6

# Over a move this many times as long, a kink rises that many times as much, and a bowl by the square.
# The exponent lies between the two.
KINK_REACH, SMOOTH_ORDER = 12.0, 1.5


@saved
@dataclass
class Side:
    """What the moves of one variable to one side have shown."""

    move: Move
    change: float = 0.0  # The value changed by this much at the length `seen`.
    seen: float = 0.0  # This is the move of the greatest fall, or else the shortest that did visible harm.
    rise: float = 0.0  # This is the change in the value there, even if a constraint did the harm.
    levels: Array | None = None  # These were told at the shortest move that did harm.
    failed: bool = False  # The latest move failed, perhaps by chance.
    tied: bool = False  # A move has changed nothing at all.


@saved
@dataclass
class Poll:
    """The method's fit suggests the first lengths, and has no say in the outcome. Lengths are in steps."""

    problem: Problem
    rng: np.random.Generator
    verdict: Verdict | None  # Without one, the poll only looks for a kink, with one move to each side.
    centre: Array
    noise: NoiseLevel
    penalties: PenaltyThreshold
    gained: float
    way: Array  # Each variable has come this far from the start.
    steps: Array  # The method worked with these.
    lengths: Array
    replicates: int  # So many are still to be asked.
    spare_replicates: int  # These are asked if one is lost, or shows noise that the method did not see.
    sides: list[Side] = field(default_factory=list)
    secants: Secants | None = None
    diagonals: list[Array] | None = None  # These move several variables at once.
    pending: dict[int, str] = field(default_factory=dict)  # The other points have these purposes.
    reaches: list[Array] = field(default_factory=list)  # These longer moves tell a kink from a bowl.
    far_rises: list[float] = field(default_factory=list)
    edge_is_known: bool = False  # The method has been getting penalties as failures.
    refuted: bool = False
    lowest: float = math.inf

    @classmethod
    def begin(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        verdict: Verdict | None,
        record: Record,
        estimate: Estimate,
        steps: Array,
        crawl: Array | None = None,
    ) -> Poll:
        assert record.best is not None
        best = record.told[record.best]
        space, levels = problem.space, levels_of(problem, best)
        # The start comes first, even if the result of an overshoot arrived before its own.
        successes = sorted((told for told in record.told if not told.failed), key=lambda told: told.id or 0)
        told_levels = np.array([levels_of(problem, told) for told in successes])
        values = told_levels[:, 0]
        way = abs(space.scaled(np.frombuffer(best.key)) - space.z_start)
        noise, quantum = estimate.noise or 0.0, last_digit(values, levels[0])
        quantum *= len(space.grids) < len(way)  # On a grid, round values are more likely exact.
        lengths = SETTLED_SHARE * np.where(way > 0, way, steps)
        if estimate.hessian is not None:
            rise = AIMED_RISE * max(VISIBLE * noise, quantum, problem.ftol or 0.0)
            with np.errstate(all="ignore"):
                lengths = np.fmax(lengths, np.minimum(np.sqrt(2 * rise / estimate.hessian.diagonal()), steps))
        lengths = np.maximum(lengths, (problem.xtol or 0.0) / space.scale.max())
        replicates = NOISY_REPLICATES if noise or verdict in (Verdict.NOISE_FLOOR, Verdict.STALLED) else 1
        if verdict is Verdict.STALLED and is_fitted(problem, best, estimate):
            verdict = Verdict.NOISE_FLOOR
        if crawl is not None:
            lengths, replicates = np.maximum(lengths, crawl / KINK_REACH), 0
        poll = cls(
            problem,
            rng,
            verdict,
            centre=np.frombuffer(best.key),
            noise=NoiseLevel(problem, record.feasible, record.tolerances, [levels], noise, quantum),
            penalties=PenaltyThreshold.around(levels, told_levels, len(way)),
            gained=max(float(values[0] - levels[0]), 0.0),
            way=way,
            steps=steps,
            lengths=lengths,
            replicates=replicates,
            spare_replicates=NOISY_REPLICATES - replicates if verdict else 0,
            secants=Secants.at(problem, best) if verdict else None,
            lowest=float(levels[0]),
        )
        poll.sides = [poll._side(variable, sign) for variable in range(len(way)) for sign in (1.0, -1.0)]
        return poll

    @property
    def finished(self) -> bool:
        if self.pending or self.replicates or not all(side.move.done for side in self.sides):
            return False
        return self.refuted or not (self.diagonals is None or self._has_further_moves)

    @property
    def waiting(self) -> bool:
        if self.finished or self.replicates:
            return False
        free = any(not side.move.done and side.move.id is None for side in self.sides)
        return "replicate" in self.pending.values() or not (free or self._has_further_moves)

    @property
    def idle(self) -> list[int]:
        """The free variables that were moved as far as they can go, to no visible effect."""
        pairs = zip(self.sides[::2], self.sides[1::2], strict=True)
        return [i for i, (a, b) in enumerate(pairs) if not (a.seen or b.seen) and a.move.short + b.move.short]

    def propose(self, id: int) -> bytes | None:
        """None while all that it needs is pending."""
        shift = np.zeros(len(self.way))
        if self.replicates:
            self.replicates, self.pending[id] = self.replicates - 1, "replicate"
            spread = np.minimum(REPLICATE_SHARE * self.lengths, FARTHEST_REPLICATE * self.way)
            shift = (spread + 4 * np.spacing(abs(self.origin))) * self.rng.standard_normal(len(shift))
            space = self.problem.space
            shift[list(space.grids)] = 0
            inside = shift * ((space.z_lower < self.origin) & (self.origin < space.z_upper))
            # One that is best by luck should still be on its bounds.
            shift = inside if inside.any() else shift
        elif "replicate" in self.pending.values():
            return None
        elif move := next((s.move for s in self.sides if not s.move.done and s.move.id is None), None):
            move.id, shift[move.variable] = id, move.sign * move.length
        elif self._has_further_moves:
            self.pending[id] = "diagonal" if self.diagonals else "reach"
            shift = (self.diagonals or self.reaches).pop()
        else:
            return None
        return moved(self.problem, self.centre, shift, self.lengths)

    def observe(self, id: int | None, told: Told | None) -> bool:
        """Whether it had asked for this evaluation. None stands for one that cannot be had."""
        side = next((side for side in self.sides if id is not None and side.move.id == id), None)
        asked = side is not None or id in self.pending
        if side is not None and (self._is_lost(side, told) or self._needs_replicates(told)):
            side.move.id = None
            side.move.repeat()
            return True
        told = None if told and told.key == key_of(self.centre) else told
        purpose = None if id is None else self.pending.pop(id, None)
        if purpose == "reach" and told:
            self.far_rises.append(self.noise.changes(levels_of(self.problem, told))[0])
        if purpose == "replicate":
            if told and not (told.failed or self.penalties.penalized(levels_of(self.problem, told)).any()):
                self.noise.samples.append(levels_of(self.problem, told))
            elif self.spare_replicates:
                self.replicates, self.spare_replicates = self.replicates + 1, self.spare_replicates - 1
        elif side is not None:
            side.move.id = None
            self._judge(side, told)
            if side.move.done and side.levels is not None and self._meets_penalty(side.move, side.levels):
                self.penalties.note(side.move.variable, side.levels)
        elif (
            self.verdict
            and told
            and (asked or self._is_elsewhere(told))
            and self.noise.is_gain(levels_of(self.problem, told))
        ):
            self.refuted = True
        if self.diagonals is None and all(side.move.done for side in self.sides):
            new_edge = self.penalties.ceilings() is not None and not self.edge_is_known
            self.refuted |= bool(self.verdict and (self._unexplored() or new_edge))
            self.diagonals, self.reaches = self._corners() + self._valley(), self._reaches()
        if asked and told and self.noise.is_feasible(told) and self.problem.sign * told.fun < self.lowest:
            self.lowest = self.problem.sign * told.fun
            self.replicates += self.finished and not self.refuted  # No run ends on a fresh gain.
        return asked

    def kinks(self) -> dict[int, tuple[float, float]]:
        """For each continuous variable that moved both ways, the shorter move, and the mean rise over it."""
        found = {}
        for i, (a, b) in enumerate(zip(self.sides[::2], self.sides[1::2], strict=True)):
            if a.seen and b.seen and i not in self.problem.space.grids and i not in self.penalties.beyond:
                length = min(a.seen, b.seen)
                if (rise := (a.rise / a.seen + b.rise / b.seen) * length / 2) > self.noise.visible()[0] / 2:
                    found[i] = length, rise
        return found

    @property
    def on_kink(self) -> bool:
        """Whether the value rises in proportion to the move, in which case a slope can hide between them."""
        if len(self.far_rises) < 2 or not self.kinks():
            return False
        return bool(np.mean(self.far_rises) < KINK_REACH**SMOOTH_ORDER * self._sharpest()[2])

    def _sharpest(self) -> tuple[int, float, float]:
        kinks = self.kinks()
        variable = max(kinks, key=lambda i: kinks[i][1] / kinks[i][0] * (self.way[i] or 1))
        return variable, *kinks[variable]

    def _reaches(self) -> list[Array]:
        """There are none where the method knows the kinks, or the rise is too slight to be one."""
        space, combination = self.problem.space, self.problem.combination
        known = self.problem.models_outputs and combination and combination.name in ("abs", "max")
        if known or not self.noise.feasible or len(self.way) - len(space.grids) < 2 or not self.kinks():
            return []
        variable, length, rise = self._sharpest()
        slight = rise < self.gained * (length / max(self.way[variable], length)) ** SMOOTH_ORDER
        if slight and self.verdict in (Verdict.X_TOLERANCE, Verdict.F_TOLERANCE):
            return []
        reach, z = KINK_REACH * length, self.origin[variable]
        if not space.z_lower[variable] <= z - reach <= z + reach <= space.z_upper[variable]:
            return []
        return [sign * reach * np.eye(len(self.way))[variable] for sign in (1, -1)]

    @property
    def _has_further_moves(self) -> bool:
        return bool(self.diagonals or self.reaches) and not self.refuted

    def _unexplored(self) -> dict[int, float]:
        """The variables that first matter far beyond where the method took them, and that distance.

        Moved alone, such a variable can be held by a constraint, though it could gain beside the others.
        """
        pairs = zip(self.sides[::2], self.sides[1::2], strict=True)
        nearest = {
            i: min((side.seen for side in pair if side.seen), default=0) for i, pair in enumerate(pairs)
        }
        covered, grids = FIRST_GROWTH * np.maximum(self.steps, self.way), self.problem.space.grids
        return {i: seen for i, seen in nearest.items() if seen > covered[i] and i not in grids}

    def stretch(self) -> Array:
        """New steps after a refutation, at which each variable matters about as much as the best fall."""
        steps = self.steps
        fall, stretch = -min(side.change for side in self.sides), np.maximum(steps, RELATIVE_STEP * self.way)
        for variable in range(len(steps) if fall > 0 else 0):
            pair = [side for side in self.sides[2 * variable : 2 * variable + 2] if side.seen]
            if falls := [side.seen for side in pair if side.change < 0]:
                stretch[variable] = max(falls) / 2
            elif rises := [(side.seen, side.change) for side in pair if side.change > 0]:
                wanted = max(length * max(fall / rise, 1) ** 0.5 for length, rise in rises)
                stretch[variable] = min(
                    wanted, max(steps[variable], self.way[variable], *(s.seen for s in pair))
                )
        for variable, seen in self._unexplored().items():
            stretch[variable] = max(stretch[variable], seen)
        for variable in self.problem.space.grids:
            stretch[variable] = max(stretch[variable], steps[variable])
        return stretch

    @property
    def origin(self) -> Array:
        return self.problem.space.scaled(self.centre)

    def _side(self, variable: int, sign: float) -> Side:
        space, z = self.problem.space, float(self.origin[variable])
        farthest = FARTHEST_LOG_MOVE if variable in space.logs else FARTHEST_MOVE
        limit = farthest / space.scale[variable]
        limit = limit if variable in space.logs else max(limit, FARTHEST_STEPS)
        limit = min(limit, sign * ((space.z_upper if sign > 0 else space.z_lower)[variable] - z))
        length = max(self.lengths[variable], 4 * math.ulp(z))
        if variable in space.grids:
            length = max([0, *(sign * (other - z) for other in space.grids[variable].neighbours(z))])
        return Side(Move(variable, sign, min(length, limit), limit, done=not min(length, limit) > 0))

    def _is_elsewhere(self, told: Told) -> bool:
        """Whether a point is allowed, and beyond the distance to which the centre counts as settled."""
        space, x = self.problem.space, np.frombuffer(told.key)
        return space.allows(x) and bool((abs(space.scaled(x) - self.origin) > self.lengths / 2).any())

    @staticmethod
    def _is_lost(side: Side, told: Told | None) -> bool:
        """It takes two failures in a row to show an edge."""
        failed_before, side.failed = side.failed, bool(told and told.failed)
        return told is None or (side.failed and not failed_before and side.move.long == math.inf)

    def _needs_replicates(self, told: Told | None) -> bool:
        """One near-replicate can show noise but not measure it, so a move that is close to that must wait."""
        if self.spare_replicates and told and self.noise.shows_noise():
            change, visible, _ = self.noise.changes(levels_of(self.problem, told))
            if abs(change) <= MAX_RISE * visible:
                self.replicates, self.spare_replicates = self.spare_replicates, 0
        return bool(self.replicates) or "replicate" in self.pending.values()

    def _judge(self, side: Side, told: Told | None) -> None:
        move = side.move
        if told is None:
            move.done = True
            return
        levels = levels_of(self.problem, told)
        change, visible, blocked = self.noise.changes(levels)
        if self.verdict is None:
            side.seen, side.rise, side.levels, move.done = move.length, change, levels, True
        elif self.noise.is_gain(levels) and change < min(side.change, 0):
            self.refuted, side.seen, side.change, move.growth = True, move.length, change, FIRST_GROWTH
            move.lengthen()
        elif side.change < 0:
            move.done = True  # It has passed the lowest point on its line.
        elif told.failed or blocked or change > visible * (SURE_RISE if self.noise.shows_noise() else 1):
            side.seen, side.change, side.rise = move.length, change if change > 0 else 0.0, change
            side.levels = levels
            if self.secants:
                self.secants.note(move.variable, move.sign, move.length, told)
            move.resolution = self._resolution(move, change)
            if self._is_close_enough(move, change, visible) and not self._may_be_slope(move, levels):
                move.done = True
            else:
                move.shorten(change / (AIMED_RISE * visible) if change > MAX_RISE * visible > 0 else 1e4)
        else:
            side.tied |= bool((levels == self.noise.samples[0]).all())
            move.lengthen()

    def _may_be_slope(self, move: Move, levels: Array) -> bool:
        """Over a long move, a smooth constraint can rise as high as a penalty."""
        settled = SETTLED_SHARE * max(self.way[move.variable], self.steps[move.variable])
        return move.length > settled and self._meets_penalty(move, levels)

    def _meets_penalty(self, move: Move, levels: Array) -> bool:
        is_continuous = move.variable not in self.problem.space.grids
        return is_continuous and self.noise.feasible and bool(self.penalties.penalized(levels).any())

    def _resolution(self, move: Move, rise: float) -> float:
        """A dip can lie between a plateau and a wall, as where a rate of decay is far too high."""
        step = float(self.steps[move.variable])
        if move.length <= step or move.variable in self.problem.space.grids:
            return math.inf
        return step if rise <= self.gained else 0.0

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
        # From a bound the value rises with the length itself, and not with its square.
        on_bound = not min(side.move.limit for side in self.sides if side.move.variable == move.variable) > 0
        share = SETTLED_SHARE * MAX_RISE if on_bound else SETTLED_GAIN
        return on_grid or move.length <= settled or not change > share * self.gained

    @property
    def _largest_step(self) -> float:
        return float(self.problem.space.scale.max())

    def _valley(self) -> list[Array]:
        step = self.secants.step(self.noise.visible()[0]) if self.secants else None
        self.secants = None  # It holds many outputs, and a poll that was passed is kept.
        return [] if step is None else [step]

    def _corners(self) -> list[Array]:
        """Where a simulator rounds its inputs, a valley can lead out through the corner of a cell."""
        jumps = [s for s in self.sides if s.tied and s.change > MAX_RISE * self.noise.visible()[0]]
        moves: list[tuple[float, Array]] = []
        for a, b in combinations(jumps, 2):
            for cells in CORNERS if a.move.variable != b.move.variable else ():
                shift = np.zeros(len(self.way))
                for side, count in zip((a, b), cells, strict=True):
                    i = side.move.variable
                    width = self.sides[2 * i].seen + self.sides[2 * i + 1].seen
                    shift[i] = side.move.sign * (side.seen + (count - 1) * width)
                moves.append((cells[0] * a.change + cells[1] * b.change, shift))
        moves.sort(key=lambda move: -move[0])
        return [shift for _, shift in moves[-MAX_DIAGONALS * len(self.way) :]]
