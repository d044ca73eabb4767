"""One descent of a global search: how it is getting on, and where it is going."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vrpopt.core.noise import VISIBLE
from vrpopt.core.protocol import Array, Verdict
from vrpopt.core.state import saved
from vrpopt.methods.model.descent import Descent
from vrpopt.methods.model.numerics import length, row_squares
from vrpopt.methods.model.strategies.confirmation import confirmed, second_descent
from vrpopt.methods.model.strategies.discrete.stepped import SteppedDescent
from vrpopt.methods.model.strategies.global_search.domain import Domain
from vrpopt.methods.model.subproblem.step import ON_BALL

RESOLUTION = 1e-3  # A minimum is located once it is known to this share of each range.
CATCH_UP = 3.0  # The gains of a converging descent fall off, so all that remain are a few times the latest.
ON_COURSE = 0.3  # A step that leaves this share of the way to a known minimum is headed there.
RIPPLE = 1e-3  # Smaller misfits, as a share of the depth, also occur on the way down a single valley.
WORTHWHILE_GAIN = 0.02  # Among ripples, less than this share of the depth is likelier to come from elsewhere.
LEVELLING_GAIN = 0.01  # Basins seldom differ by less than this share of the depth.
ROUNDS_PER_SPAN = 3  # With several points pending, a gain takes this many rounds to show.


@saved
class Progress(enum.IntEnum):
    OPEN = enum.auto()  # The descent may still be on a slope.
    LOCATED = enum.auto()  # Its model has a minimum close by.
    CONVERGED = enum.auto()  # It has passed the test of convergence.


@saved
@dataclass(eq=False)
class Basin:
    """One descent, and what is left of it after it has been dropped."""

    domain: Domain
    descent: Descent | None
    row: int | None = None  # This is its best evaluation.
    progress: Progress = Progress.OPEN
    ended: bool = False
    is_rugged: bool = False  # Its fit has put sizeable ripples down to noise.
    doubted: Descent | None = None  # The descent is checking this one's ending.
    noise: float = 0.0  # This is the most that a descent has found at its minimum.
    clearance: float = np.inf  # A barrier this far away parts it from the nearest better basin.
    barrier: float = np.inf  # That has this value.
    arrivals: int = 1
    age: int = 0  # So many of its evaluations have been told.
    pending: int = 0
    most_pending: int = 0
    trail: list[int] = field(default_factory=list)  # These rows were the centre, for the last two spans.

    @property
    def span(self) -> int:
        """The evaluations over which progress is measured."""
        return max(self.domain.size + 2, ROUNDS_PER_SPAN * self.most_pending)

    @property
    def _is_past_opening(self) -> bool:
        """A descent is judged once its trail is full, since its opening takes the first span."""
        return len(self.trail) > 2 * self.span

    @property
    def rank(self) -> tuple[float, float]:
        return (np.inf, np.inf) if self.row is None else self.domain.rank(self.row)

    @property
    def point(self) -> Array:
        assert self.row is not None
        return self.domain.points[self.row]

    @property
    def _working(self) -> Descent:
        """With stepped variables, a descent on one slice does the fine work."""
        assert self.descent is not None
        return (
            self.descent
            if isinstance(self.descent, SteppedDescent) and self.descent.polished
            else self.descent.finest
        )

    def propose(self, id: int) -> Array:
        assert self.descent is not None
        self.pending += 1
        self.most_pending = max(self.most_pending, self.pending)
        return self.descent.propose(id)

    def abandon(self, id: int) -> None:
        self.pending -= 1
        if self.descent is not None:
            self.descent.abandon(id)

    def observe(self, id: int | None, row: int) -> None:
        self.pending -= id is not None
        if self.domain.rank(row) < self.rank:
            self.row = row
        if self.descent is None or self.ended or not (id is None or self.descent.awaits(id)):
            return
        self.descent.observe(id, row)
        if id is not None:
            self.age += 1
            self.trail = [*self.trail[-2 * self.span :], self._working.row]
            self.progress = Progress.LOCATED if self._is_located() else self._progress_if_unmoved()
            if not self.is_rugged and (plan := self._working.plan) and plan.lagrangian.noisy:
                self.is_rugged = plan.noise > RIPPLE * self.domain.depth()
            if (test := self._working.noise_test).upheld and test.noise:
                self.domain.noise = test.noise
                if self.progress is not Progress.OPEN:  # On a slope, misfit can pass for noise.
                    self.noise = max(self.noise, test.noise)
            self._note_ending()

    def is_idle(self) -> bool:
        """On smooth ground any gain may lead down a long valley. Among ripples only a large one counts."""
        least = WORTHWHILE_GAIN * self.domain.depth() if self.is_rugged else 0.0
        return self._is_past_opening and self._gain_since(self.trail[0]) <= least

    def is_levelling_off(self) -> bool:
        """Whether its value is known well enough to compare it with another basin's."""
        plan = self._working.plan
        if plan is None or len(self.trail) <= self.span:
            return False
        gain = max(self._gain_since(self.trail[-1 - self.span]), plan.reduction)
        return gain < LEVELLING_GAIN * self.domain.depth()

    def _gain_since(self, row: int) -> float:
        working = self._working
        if working.levels is None:
            return 0.0
        return np.inf if row < 0 else working.merit.gain(self.domain.levels[row], working.levels)

    def deficit(self) -> float:
        """How far it is behind the best evaluation, in its own merit."""
        working, best = self._working, self.domain.best
        if working.levels is None or best is None:
            return np.inf
        return 0.0 if self.row == best else working.merit.gain(working.levels, self.domain.levels[best])

    def is_hopeless(self) -> bool:
        if not self._is_past_opening:
            return False
        plan, gain = self._working.plan, self._gain_since(self.trail[-1 - self.span])
        return self.deficit() > CATCH_UP * max(gain, plan.reduction if plan else 0.0)

    def leads_to(self, points: Array) -> NDArray[np.bool_]:
        """For each of these points, whether the descent is there or on its way there."""
        there = self.domain.distances(self.point, points) <= RESOLUTION
        descent = self.descent
        if descent is None or isinstance(descent, SteppedDescent) or (plan := descent.plan) is None:
            return there
        feasible = descent.feasible
        moves = ((points - feasible.origin) @ feasible.basis - plan.centre) @ descent.metric.inverse.T
        return there | (row_squares(moves - plan.step.s) <= ON_COURSE**2 * row_squares(moves))

    def _progress_if_unmoved(self) -> Progress:
        is_luck = self._gain_since(self.trail[0]) < VISIBLE * self.domain.noise
        return self.progress if is_luck or self._travel() <= RESOLUTION else Progress.OPEN

    def _travel(self) -> float:
        """The distance that the centre has gone in the last span."""
        then, now = self.trail[-1 - self.span :][0], self.trail[-1]
        return np.inf if then < 0 else float(self.domain.distances(*self.domain.points[[then, now]]))

    def _is_located(self) -> bool:
        descent = self._working
        if descent.task.grids or (plan := descent.plan) is None or len(self.trail) <= self.span:
            return False
        if length(plan.step.s) >= ON_BALL or not self.domain.is_feasible(descent.row):
            return False
        if plan.lagrangian.noisy:
            is_real = descent.noise_test.upheld and plan.hidden_by_noise
            return is_real and self._gain_since(self.trail[0]) <= VISIBLE * plan.noise
        step = descent.feasible.basis @ descent.metric.axes @ plan.step.s
        doubt = (1 + plan.uncertainty.size) ** 0.5
        return max(self._travel(), doubt * float(self.domain.distances(0 * step, step))) <= RESOLUTION

    def _note_ending(self) -> None:
        descent = self.descent
        assert descent is not None
        if (ending := descent.ending()) is None:
            return
        doubted, self.doubted = self.doubted, None
        if (verdict := confirmed(descent, ending, doubted)) is None:
            self.descent = second_descent(descent, self.domain.starts.window)
            self.doubted, self.trail = descent, []
            return
        self.ended = True
        if verdict is not Verdict.STALLED:
            self.progress = Progress.CONVERGED
        if not ending.sure and doubted and doubted.noise_test.believed:
            self.descent = doubted  # It has seen the noise on the wider scale.
