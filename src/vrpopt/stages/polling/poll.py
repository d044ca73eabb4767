"""The full test of success: each variable moves both ways from the best point, until that visibly does harm.

Near-replicates come first, and measure the noise. After the axes come moves along a valley, along the active
constraints, and through the corners of cells, since a gain can lie in any of these.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Measured, Told
from vrpopt.core.noise import SMOOTH_ORDER
from vrpopt.core.penalties import penalty_thresholds
from vrpopt.core.points import key_of, rows_of
from vrpopt.core.protocol import Array, Estimate, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.kriging.window import RECENT_WINDOWS, window_size
from vrpopt.methods.model.modelling import ValueModelling
from vrpopt.problem.definition import Problem
from vrpopt.problem.variable import RELATIVE_STEP
from vrpopt.record import Record
from vrpopt.stages.moves import FIRST_GROWTH, Move, farthest_move, levels_of, moved
from vrpopt.stages.noise_level import NoiseLevel
from vrpopt.stages.polling.cells import corner_shifts
from vrpopt.stages.polling.secants import Secants, is_fitted
from vrpopt.stages.polling.side import AIMED_RISE, MAX_RISE, SETTLED_SHARE, SURE_RISE, Side
from vrpopt.stages.tolerance import NEGLIGIBLE_ERROR

# So many near-replicates measure the noise, at this share of the first moves.
NOISY_REPLICATES, REPLICATE_SHARE = 5, 1e-3
KINK_REACH = 12.0  # A move this many times as long tells a kink from a bowl.


@saved
@dataclass
class Poll:
    """The method's fit suggests the first lengths, and has no say in the outcome. Lengths are in steps."""

    problem: Problem
    record: Record
    verdict: Verdict | None  # Without one, the poll only looks for a kink, with one move to each side.
    centre: Array
    noise: NoiseLevel
    way: Array  # Each variable has come this far from the start.
    steps: Array  # The method worked with these.
    lengths: Array
    metric: Array
    line: Array  # The near-replicates lie along this shift.
    replicates: int  # So many are still to be asked.
    spare_replicates: int  # These are asked if one is lost, or shows noise that the method did not see.
    is_repeat: bool  # The method has been sent back before, and has gained nothing since.
    sides: list[Side] = field(default_factory=list)  # Two for each variable come first.
    shots: list[tuple[str, Array]] | None = None  # These single moves follow the axes, each with its purpose.
    pending: dict[int, tuple[str, float]] = field(default_factory=dict)  # They have a purpose and a node.
    multipliers: Array | None = None
    far_rises: list[float] = field(default_factory=list)  # These longer moves tell a kink from a bowl.
    at_edge: list[int] = field(default_factory=list)  # Failures or penalties hold these variables.
    sees_gain: bool = False  # The Jacobian of a fit promises one.
    nodes: int = 0
    refuted: bool = False
    finding: Measured | None = None
    lowest: float = math.inf

    @classmethod
    def begin(
        cls,
        record: Record,
        noise: NoiseLevel,
        verdict: Verdict | None,
        estimate: Estimate,
        steps: Array,
        rng: np.random.Generator,
        *,
        crawl: Array | None = None,
        is_repeat: bool = False,
    ) -> Poll:
        problem, best = noise.problem, record.best_told
        space, centre = problem.space, np.frombuffer(best.key)
        way = abs((origin := space.scaled(centre)) - space.z_start)
        lengths = SETTLED_SHARE * np.where(way > 0, way, steps)
        # At an active constraint the objective's own curvature says nothing of when a move does harm.
        if estimate.hessian is not None and (noise.fitted_noise or not record.is_held):
            with np.errstate(all="ignore"):
                rise = AIMED_RISE * noise.visible()[0]
                lengths = np.fmax(lengths, np.minimum(np.sqrt(2 * rise / estimate.hessian.diagonal()), steps))
        lengths = np.maximum(lengths, (problem.xtol or 0.0) / space.scale.max())
        line = np.minimum(REPLICATE_SHARE * lengths, SETTLED_SHARE * way) + 8 * np.spacing(abs(origin))
        line *= rng.standard_normal(len(line))
        line[list(space.grids)] = 0
        # One that is best by luck should still be on its bounds.
        inside = line * ((space.z_lower < origin) & (origin < space.z_upper))
        is_noisy = noise.fitted_noise or verdict in (Verdict.NOISE_FLOOR, Verdict.STALLED)
        replicates = NOISY_REPLICATES if is_noisy else 1
        if verdict is Verdict.STALLED and is_fitted(problem, best, estimate):
            verdict = Verdict.NOISE_FLOOR  # Only rounding has stopped it.
        if crawl is not None:
            lengths, replicates = np.maximum(lengths, crawl / KINK_REACH), 0
        poll = cls(
            problem,
            record,
            verdict,
            centre,
            noise,
            way,
            steps,
            lengths,
            estimate.metric,
            line=inside if inside.any() else line,
            replicates=replicates,
            spare_replicates=NOISY_REPLICATES - replicates if verdict else 0,
            is_repeat=is_repeat,
            lowest=float(noise.samples[0][0]),
        )
        poll.sides = [poll._side(variable, sign) for variable in range(len(way)) for sign in (1.0, -1.0)]
        return poll

    @property
    def finished(self) -> bool:
        if self.pending or self.replicates or not all(side.move.done for side in self.sides):
            return False
        return self.refuted or self.shots == []

    @property
    def waiting(self) -> bool:
        if self.finished or self.replicates:
            return False
        return self._awaits_replicates or not (self._free_side or (self.shots and not self.refuted))

    @property
    def confirmed(self) -> Verdict | None:
        """At a kink, a slope can hide between the moves."""
        return self.verdict if self.finished and not (self.refuted or self.on_kink) else None

    @property
    def idle(self) -> list[int]:
        return [i for i, (a, b) in self._pairs if not (a.seen or b.seen) and a.move.short + b.move.short]

    @property
    def origin(self) -> Array:
        return self.problem.space.scaled(self.centre)

    @property
    def _pairs(self) -> list[tuple[int, tuple[Side, Side]]]:
        return [(i, (self.sides[2 * i], self.sides[2 * i + 1])) for i in range(len(self.way))]

    @property
    def _free_side(self) -> Side | None:
        return next((side for side in self.sides if not side.move.done and side.move.id is None), None)

    @property
    def _awaits_replicates(self) -> bool:
        return any(purpose == "replicate" for purpose, _ in self.pending.values())

    def propose(self, id: int) -> bytes | None:
        if self.finished or self.waiting:
            return None
        if self.replicates:
            # The nodes are uneven, so that neither symmetry nor a periodic error makes two values alike.
            self.replicates, self.nodes = self.replicates - 1, self.nodes + 1
            self.pending[id] = "replicate", math.cos(self.nodes)
            shift = math.cos(self.nodes) * self.line
        elif side := self._free_side:
            side.move.id, shift = id, side.move.length * side.direction
        else:
            assert self.shots
            purpose, shift = self.shots.pop()
            self.pending[id] = purpose, 0.0
            if purpose == "return":
                return self._returned()
        return moved(self.problem, self.centre, shift, self.lengths)

    def _returned(self) -> bytes:
        """The best point with its idle variables at their start, which wins a tie with it."""
        space, x = self.problem.space, np.frombuffer(self.record.best_told.key).copy()
        x[space.free[self.idle]] = space.start[space.free[self.idle]]
        return key_of(self.centre if self.problem.constraints.linear_violation(x) else x)

    def observe(self, id: int | None, told: Told | None) -> bool:
        side = next((side for side in self.sides if id is not None and side.move.id == id), None)
        asked = side is not None or id in self.pending
        if side is not None and (side.is_lost(told) or self._needs_replicates(told)):
            side.move.id = None
            side.move.repeat()
            return True
        told = None if told and told.key == key_of(self.centre) else told
        if side is not None:
            self._take_side(side, told)
        elif id is not None and asked:
            self._take_shot(*self.pending.pop(id), told)
        elif told and self._is_elsewhere(told):
            self.refuted |= bool(self.verdict) and self.noise.is_gain(levels_of(self.problem, told))
        if self.shots is None and all(side.move.done for side in self.sides):
            self._leave_axes()
        if asked and told and self.noise.is_feasible(told) and self.problem.sign * told.fun < self.lowest:
            self.lowest = self.problem.sign * told.fun
            self.replicates += self.finished and not self.refuted  # No run ends on a fresh gain.
        return asked

    def _take_side(self, side: Side, told: Told | None) -> None:
        side.move.id = None
        if told is None:
            side.move.done = True
        elif self.verdict is None:
            side.glance(told, self.noise)
        else:
            side.judge(told, self.noise)
            self.refuted |= side.change < 0

    def _take_shot(self, purpose: str, node: float, told: Told | None) -> None:
        noise, levels = self.noise, None if told is None else levels_of(self.problem, told)
        if purpose == "replicate" and levels is not None and (levels <= self._thresholds()).all():
            noise.add(node, levels)
        elif purpose == "replicate" and self.spare_replicates:
            self.replicates, self.spare_replicates = self.replicates + 1, self.spare_replicates - 1
        if purpose == "replicate" or levels is None:
            return
        self.refuted |= bool(self.verdict) and noise.is_gain(levels)
        if purpose == "reach":
            self.far_rises.append(noise.changes(levels)[0])
            # Across a kink the Gauss–Newton move misses the floor, so its failure is no evidence.
            if self.sees_gain and self.on_kink:
                self.verdict = Verdict.STALLED
        elif purpose == "tangent" and self.multipliers is not None:
            # The move leaves a curved constraint, so it pays for the way back: dearly, since multipliers from
            # secants across a kink can be far too small.
            prices, visible = KINK_REACH * abs(self.multipliers), noise.visible()
            cost = prices @ (np.maximum(noise.worsening(levels), 0) + visible[1:])
            if levels[0] - noise.level[0] + cost < -self._aim / AIMED_RISE:
                self.refuted, self.verdict = self.refuted or not self.is_repeat, Verdict.STALLED

    def _needs_replicates(self, told: Told | None) -> bool:
        """One near-replicate can show noise but not measure it, so a move that is close to that must wait."""
        if self.spare_replicates and told and self.noise.shows_noise():
            change, visible, _ = self.noise.changes(levels_of(self.problem, told))
            if abs(change) <= MAX_RISE * visible:
                self.replicates, self.spare_replicates = self.spare_replicates, 0
        return bool(self.replicates) or self._awaits_replicates

    def _side(self, variable: int, sign: float) -> Side:
        space, z, step = self.problem.space, float(self.origin[variable]), float(self.steps[variable])
        rooms = float(space.z_upper[variable]) - z, z - float(space.z_lower[variable])
        limit, length = farthest_move(space, variable, z, sign), max(self.lengths[variable], 4 * math.ulp(z))
        settled = max(SETTLED_SHARE * self.way[variable], (self.problem.xtol or 0.0) / space.scale.max())
        if variable in space.grids:
            length = max([0, *(sign * (other - z) for other in space.grids[variable].neighbours(z))])
            step = settled = math.inf
        # From a bound the value rises with the length itself, and not with its square.
        harmless = SETTLED_SHARE * (SETTLED_SHARE if min(rooms) > 0 else MAX_RISE) * self.noise.gained
        move = Move(variable, sign, min(length, limit), limit, done=not min(length, limit) > 0)
        return Side(move, sign * (np.arange(len(self.way)) == variable), step, settled, harmless)

    def _is_elsewhere(self, told: Told) -> bool:
        """Whether a point is allowed, and beyond the distance to which the centre counts as settled."""
        space, x = self.problem.space, np.frombuffer(told.key)
        return space.allows(x) and bool((abs(space.scaled(x) - self.origin) > self.lengths / 2).any())

    def _thresholds(self) -> Array:
        """Levels above these are penalties, by the evaluations so far."""
        problem, n = self.problem, len(self.way)
        size = window_size(n, ValueModelling.points_per_variable, None)
        recent = self.record.told[-RECENT_WINDOWS * size :]
        with np.errstate(all="ignore"):
            points = rows_of([told.key for told in recent], problem.space.n)
            shifts = (points - self.centre)[:, problem.space.free] / problem.space.slopes(self.centre)
            squares = np.nan_to_num((shifts @ self.metric * shifts).sum(axis=1), nan=math.inf)
        order = squares.argsort(kind="stable")
        levels = np.array([levels_of(problem, told) for told in recent])[order]
        equalities = problem.constraints.equalities
        return penalty_thresholds(levels, squares[order], self.noise.samples[0], equalities, n, size)

    def _leave_axes(self) -> None:
        """Draws the conclusions from the moves of single variables, and plans the moves that follow."""
        # The moves can be far longer than the method's last ones, but do not climb back to the first levels.
        successes = (told for told in self.record.told if not told.failed)
        first = [levels_of(self.problem, told) for told in islice(successes, len(self.sides) + 1)]
        heights = np.sort(abs(np.array(first) - self.noise.samples[0]), axis=0)[(len(first) - 1) // 2]
        thresholds, sides, ends = np.maximum(self._thresholds(), self.noise.samples[0] + heights / 2), [], []
        for i, pair in self._pairs:
            told = [
                each for side in pair if side.end is not None and (each := self.record.used[key_of(side.end)])
            ]
            if i in self.problem.space.grids:
                continue
            if not all((levels_of(self.problem, each) <= thresholds).all() for each in told):
                self.at_edge.append(i)
            elif len(told) == 2:
                sides.append(pair)
                ends.append((told[0], told[1]))
        self.shots = [("reach", shift) for shift in self._reaches()]
        if not self.verdict or self.refuted:
            return
        self.refuted = bool(self._unexplored()) and not self.is_repeat
        # Along a slanted edge no move of one variable can show a slope, and a fit takes the edge for noise.
        is_misfit = self.verdict is Verdict.NOISE_FLOOR and not self.noise.is_inexact
        if (len(self.at_edge) > 1 and is_misfit) or self._may_hide_effect():
            self.verdict = Verdict.STALLED
        corners = corner_shifts([pair for _, pair in self._pairs], self.noise.visible()[0])
        self.shots += [("corner", shift) for shift in corners]
        self.shots[:0] = [("return", np.zeros(0))] * bool(self.idle)
        if ends and self.noise.feasible and (best := self.record.used[key_of(self.centre)]):
            with (
                one_blas_thread(),
                np.errstate(all="ignore"),
                contextlib.suppress(np.linalg.LinAlgError, RuntimeError),
            ):
                self._combine_moves(Secants(self.problem, best, sides, ends))

    @property
    def _aim(self) -> float:
        """A move of several variables is aimed to gain this much."""
        return max(
            SURE_RISE * AIMED_RISE * self.noise.visible()[0],
            NEGLIGIBLE_ERROR**2 * min(self.noise.gained, abs(self.lowest)),
        )

    def _combine_moves(self, secants: Secants) -> None:
        assert self.shots is not None
        self.finding = secants.jacobian()
        if len(secants.ends) < 2:
            return
        aim = self._aim
        if self.problem.constraints.equalities and (tangent := secants.along_constraints(aim)):
            self.shots.append(("tangent", tangent[0]))
            self.multipliers = tangent[1]
        elif (shift := secants.gauss_newton(aim)) is not None:
            self.shots.append(("step", shift))
            self.sees_gain = True
        elif not self.problem.is_fit and not any(side.rise <= 0 for pair in secants.sides for side in pair):
            self._open_valley(secants)

    def _open_valley(self, secants: Secants) -> None:
        """Two more sides, along the direction in which the method's metric is longest beside the moves."""
        variables = [up.move.variable for up, _ in secants.sides]
        widths = np.array([min(up.seen, down.seen) for up, down in secants.sides])
        metric = self.metric[np.ix_(variables, variables)] * np.outer(widths, widths)
        if np.isfinite(metric).all():
            direction = np.zeros(len(self.way))
            direction[variables] = widths * np.linalg.eigh(metric)[1][:, 0]
            limit = float(1 / abs(direction / np.maximum(self.way, self.steps)).max())
            for sign in (1.0, -1.0):
                move = Move(-1, sign, min(FIRST_GROWTH, limit), limit)
                self.sides.append(Side(move, sign * direction, math.inf, FIRST_GROWTH, 0.0))

    def _may_hide_effect(self) -> bool:
        """Whether a variable without bounds may have an effect beyond its farthest move."""
        space, best = self.problem.space, self.record.best_told
        if np.isfinite((space.z_upper - space.z_lower)[self.idle]).all():
            return False
        x, ties = np.frombuffer(best.key), [told.key for told in self.record.told if told.fun == best.fun]
        shifts = (rows_of(ties, space.n) - x)[:, space.free] / space.slopes(x) / self.lengths
        is_rounded = (abs(np.delete(shifts, self.idle, axis=1)) > 1 / KINK_REACH).any()
        is_faint = any(side.faint < -self.noise.rounding for i in self.idle for side in self._pairs[i][1])
        return self.noise.is_inexact or is_faint or bool(is_rounded)

    def kinks(self) -> dict[int, tuple[float, float]]:
        """For each continuous variable that moved both ways, the shorter move, and the mean rise over it."""
        found, least = {}, self.noise.visible()[0] / 2
        for i, (a, b) in self._pairs:
            if a.seen and b.seen and i not in self.problem.space.grids and i not in self.at_edge:
                length = min(a.seen, b.seen)
                if (rise := (a.rise / a.seen + b.rise / b.seen) * length / 2) > least:
                    found[i] = length, rise
        return found

    @property
    def on_kink(self) -> bool:
        """Whether the value rises in proportion to the move."""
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
        slight = rise < self.noise.gained * (length / max(self.way[variable], length)) ** SMOOTH_ORDER
        if slight and self.verdict not in (None, Verdict.STALLED) and not self.noise.is_inexact:
            return []
        reach, z = KINK_REACH * length, self.origin[variable]
        if not space.z_lower[variable] <= z - reach <= z + reach <= space.z_upper[variable]:
            return []
        return [reach * side.direction for side in self._pairs[variable][1]]

    def _unexplored(self) -> dict[int, float]:
        """The variables that first matter far beyond where the method took them, and that distance.

        Moved alone, such a variable can be held by a constraint, though it could gain beside the others.
        """
        nearest = {i: min((side.seen for side in pair if side.seen), default=0) for i, pair in self._pairs}
        covered, grids = FIRST_GROWTH * np.maximum(self.steps, self.way), self.problem.space.grids
        return {i: seen for i, seen in nearest.items() if seen > covered[i] and i not in grids}

    def stretch(self) -> Array:
        """New steps after a refutation, at which each variable matters about as much as the best fall."""
        steps = self.steps
        fall, stretch = -min(side.change for side in self.sides), np.maximum(steps, RELATIVE_STEP * self.way)
        for variable, both in self._pairs if fall > 0 else ():
            pair = [side for side in both if side.seen]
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
