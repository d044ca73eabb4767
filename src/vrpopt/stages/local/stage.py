"""The stage that evaluates parts within the tolerances, and moves the design until enough of them pass."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from vrpopt.core.events import Told, ToleranceCheck
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.numerics import TINY
from vrpopt.problem.definition import Problem
from vrpopt.problem.tolerances import PARTS_PER_VARIABLE, half_widths, is_within, part_count
from vrpopt.record import Record
from vrpopt.stages.local.neighbourhood import Unknown, modelling
from vrpopt.stages.local.parts import Parts, first_radius
from vrpopt.stages.local.robust import MARGIN_SCALE, RobustProblem
from vrpopt.stages.moves import moved
from vrpopt.stages.reserve import is_at_reserve

SPARE_REJECTS = 0.1  # A step aims at this share fewer rejects than are allowed, so that it need not be exact.
# A design is good enough if a step gains less than this share of what the tolerances cost and scatter.
NEGLIGIBLE_GAIN = 0.02
CHECKED_REACH = 0.5  # In tolerances. Parts around one design also speak for another that is so near.
# A step that misses its prediction by less than the first share of what it changed may grow, and one that
# misses it by more than the second shrinks.
GOOD, POOR = 0.1, 0.4
# Three steps are usual. After so many, any design that passes will do, and after twice as many none does.
PATIENCE = 12


@saved
@dataclass
class ToleranceStage:
    """It works in batches: the parts around a design, or the next design.

    Its models see only the evaluations from before it and its own, in the order of asking. So it does the
    same on any number of workers, and after a restart it finds its points known.
    """

    problem: Problem
    record: Record
    design: Array
    radius: float  # in steps
    points: list[Array] = field(default_factory=list)  # All that it has wanted, of which
    due: list[int] = field(default_factory=list)  # these have yet to be asked,
    pending: dict[int | None, int] = field(default_factory=dict)
    answered: list[int] = field(default_factory=list)  # and these have an evaluation.
    explored: list[Array] = field(default_factory=list)  # Parts have been made to these designs,
    checked: list[Array] = field(default_factory=list)  # and to these enough for a check.
    passed: Array | None = None  # the best design that has passed one
    # If the latest point is a design, these are the levels before the step to it, and their prediction there.
    expected: tuple[Array, Array] | None = None
    length: float = 0.0  # of that step
    steps: int = 0
    is_over: bool = False

    @classmethod
    def begin(cls, problem: Problem, record: Record) -> ToleranceStage:
        assert record.tolerance_check is not None
        x = np.frombuffer(record.told[record.tolerance_check.centre].key).copy()
        stage = cls(problem, record, x, first_radius(problem, record.limits, x))
        # On the way to another design, the first parts need only show how the constraints bend.
        stage._make_parts(is_check=record.limits.pass_rate is None)
        stage._go_on()
        return stage

    @property
    def finished(self) -> bool:
        return self.is_over or not self.record.is_checking_tolerances

    @property
    def waiting(self) -> bool:
        return not (self.finished or self.due)

    @property
    def finding(self) -> ToleranceCheck:
        assert self.record.tolerance_check is not None
        design = None if self.passed is None else self._told(self.passed)
        index = next((i for i, told in enumerate(self.record.told) if told is design), None)
        return replace(self.record.tolerance_check, finished=True, design=index)

    def propose(self, id: int) -> bytes | None:
        if self.finished or not self.due:
            return None
        self.pending[id] = self.due.pop(0)
        return key_of(self.points[self.pending[id]])

    def observe(self, id: int | None, told: Told | None) -> bool:
        if id in self.pending and not self.finished:
            place = self.pending.pop(id)
            self.answered += [place] * (told is not None)
            self._go_on()
        return False

    def _want(self, x: Array) -> None:
        key, place = key_of(x), len(self.points)
        self.points.append(x)
        if self.record.used.get(key) is not None:
            self.answered.append(place)
        elif (id := self.record.pending_ids.get(key)) is not None:
            self.pending.setdefault(id, place)
        elif key not in self.record.used:
            self.due.append(place)

    def _make_parts(self, *, is_check: bool) -> None:
        """A Latin hypercube. A part beyond a bound or a linear row gives way to its mirror image."""
        problem, design, space = self.problem, self.design, self.problem.space
        count, rng = part_count(space, self.record.limits), np.random.default_rng(len(self.points))
        count = count if is_check else count // PARTS_PER_VARIABLE
        cells = rng.permuted(np.tile(np.arange(count), (space.n, 1)), axis=1).T + rng.random((count, space.n))
        widths = half_widths(self.record.limits, design)
        units = (widths[space.free] / space.slopes(design)).clip(min=self.radius / 1000)
        for offset in widths * (2 * cells / count - 1):
            is_outside = (design + offset < space.lower) | (design + offset > space.upper)
            offset = np.where(is_outside, -offset, offset)
            images = [np.clip(design + side * offset, space.lower, space.upper) for side in (1, -1)]
            part = min(images, key=lambda x: float(problem.constraints.linear_violation(x)))
            if problem.constraints.linear_violation(part) or not space.allows(part):
                shifts = ((x - design)[space.free] / space.slopes(design) for x in images)
                images = [np.frombuffer(moved(problem, design, shift, units)).copy() for shift in shifts]
                part = max(
                    images,
                    key=lambda x: float(
                        np.linalg.norm((x - design)[space.free] / space.slopes(design) / units)
                    ),
                )
            self._want(part)
        self.explored.append(design)
        self.checked += [design] * is_check
        if is_check and len(self.checked) == 1:  # Better models get another chance at a long step.
            self.radius = max(self.radius, first_radius(problem, self.record.limits, design) / 2)

    def _go_on(self) -> None:
        while not (self.finished or self.due or self.pending):
            if self.record.limits.pass_rate is None:
                self.is_over = True
                return
            try:
                with modelling():
                    self._review(self.record.limits.pass_rate)
            except Unknown:
                self.is_over = True

    def _review(self, pass_rate: float) -> None:
        problem, record, check = self.problem, self.record, self.record.tolerance_check
        assert check is not None
        expected = self._take_step()
        design, made = self._told(self.design), [self._told(self.points[i]) for i in sorted(self.answered)]
        known = list({told.key: told for told in [*record.told[: check.first], *made]}.values())
        parts = Parts(problem, record.limits, known, design, made, check.allowed)
        robust = RobustProblem(parts, pass_rate + SPARE_REJECTS * (1 - pass_rate))
        levels, scatter = np.array([problem.sign * design.fun, robust.shortfall]), parts.levels[:, 0].std()
        at_stake = abs(design.fun - record.told[check.centre].fun) + scatter
        if (
            expected is not None
            and self._resize(levels, *expected, at_stake) > POOR
            and not self._is_near(self.explored)
        ):
            self._make_parts(is_check=False)  # The models have come too far from the parts that they know.
            return
        shift, hoped = robust.step(self.radius)

        passes = parts.pass_rate() >= pass_rate and problem.rank(design, check.allowed)[:2] == (0, 0)
        if passes and self._is_near(self.checked):
            rivals = [self.design, *([] if self.passed is None else [self.passed])]
            self.passed = min(rivals, key=lambda x: problem.sign * self._told(x).fun)
        is_settled = levels[0] - hoped[0] <= NEGLIGIBLE_GAIN * at_stake or self.steps >= PATIENCE
        is_wide = 2 * self.radius >= parts.around.unit
        is_stuck = is_wide and hoped[1] > max((1 - GOOD) * levels[1], GOOD * MARGIN_SCALE)
        if passes and is_settled and not self._is_near(self.checked):
            self._make_parts(is_check=True)
        elif (is_settled if passes else is_stuck) or self.steps == 2 * PATIENCE:
            self.is_over = True
        else:
            self.expected, self.length, self.steps = (
                (levels, hoped),
                float(np.linalg.norm(shift)),
                self.steps + 1,
            )
            self._want(np.frombuffer(moved(problem, self.design, shift, np.ones(len(shift)))).copy())

    def _is_near(self, designs: list[Array]) -> bool:
        return any(
            is_within(self.problem.space, self.record.limits, x, self.design, CHECKED_REACH) for x in designs
        )

    def _take_step(self) -> tuple[Array, Array] | None:
        """Moves to the latest design, unless its evaluation failed or was lost. Returns what was expected."""
        expected, self.expected = self.expected, None
        if expected is None:
            return None
        if len(self.points) - 1 not in self.answered or self._told(self.points[-1]).failed:
            self.radius = (self.length or self.radius) / 2
            return None
        self.design = self.points[-1]
        return expected

    def _resize(self, levels: Array, before: Array, hoped: Array, at_stake: float) -> float:
        """Returns by what share of its change the step has fallen short."""
        sizes = abs(hoped - before) + np.array([NEGLIGIBLE_GAIN * at_stake + TINY, MARGIN_SCALE])
        miss = ((levels - np.maximum(hoped, [-np.inf, 0])) / sizes).max()
        if miss > POOR:
            self.radius = max(self.length / 2, self.radius / 4)
        elif miss < GOOD:
            self.radius = max(self.radius, 2 * self.length)
        return float(miss)

    def _told(self, x: Array) -> Told:
        told = self.record.used[key_of(x)]
        assert told is not None
        return told


def due_tolerance_check(problem: Problem, record: Record) -> ToleranceCheck | None:
    """Only other tolerances, or a best point beyond them, call for another."""
    if not (record.limits.tolerances and record.feasible) or record.flat:
        return None
    if record.measuring or record.sampling or record.is_checking_tolerances or record.valid_tolerance_check:
        return None
    if not (record.verdict or record.at_target or is_at_reserve(problem, record)):
        return None
    assert record.best is not None
    return ToleranceCheck(record.best, len(record.told), list(record.tolerances))
