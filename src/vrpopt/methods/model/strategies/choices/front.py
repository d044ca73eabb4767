"""The front over all choices: the slices that hold a part of it, their rivals and the model take turns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from vrpopt.core.front import Undominated
from vrpopt.core.protocol import Array, Estimate, Method, Task, Verdict
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.numerics import TINY, Rows
from vrpopt.methods.model.strategies.choices.exploration import Gain
from vrpopt.methods.model.strategies.choices.search import ChoiceSearch, Request
from vrpopt.methods.model.strategies.choices.slices import Choice, Slice
from vrpopt.methods.model.strategies.front.progress import Progress
from vrpopt.methods.model.strategies.front.volume import DRAWS, Frame

HOLDERS, MODEL, RIVAL = range(3)
MEMORY = 0.8  # The weight of the past in the recent gain of an evaluation.
LEAST_SHARE = 0.2  # The holders and the model share by their recent gains, and each gets at least this.
RIVAL_SHARE = 0.5


class ChoiceFront(ChoiceSearch):
    """A slice keeps its method while it holds a point of the front."""

    def __init__(self, task: Task, rng: np.random.Generator, begin: Callable[[Task], Method]) -> None:
        super().__init__(task, rng, begin)
        self._front, self._progress = Undominated.empty(task.objectives), Progress()
        self._paces = np.ones(2)  # These are the recent gains of the holders and of the model.

    def verdict(self) -> Verdict | None:
        return None if self._racing or self._is_rival_due(0) else self._progress.verdict

    def remaining(self) -> float | None:
        """The share of the hypervolume that is left to gain, going by its latest growth."""
        return self._progress.remaining

    def estimate(self) -> Estimate:
        return Estimate(metric=np.eye(self._task.n))

    def _leaders(self) -> Rows:
        return self._front.rows if self._front else self._standings.ranked()[:1]

    def _holders(self) -> dict[Choice, int]:
        """Each with one of its leading rows."""
        return {self._slicing.choice(self._standings.points[row]): row for row in self._leaders().tolist()}

    @property
    def _rivals(self) -> list[Slice]:
        holders = self._holders()
        return [slice for choice, slice in self._slices.items() if choice not in holders]

    @property
    def _racing(self) -> int:
        return len(self._rivals) + sum(each.is_rival for each in self._requests.values())

    def _next(self, id: int) -> Request:
        holders, free = self._holders(), [slice for slice in self._rivals if self._has_room(slice)]
        is_due = [
            bool(holders and len(self._slicing.rest)),
            True,
            bool(free) or self._is_rival_due(self._racing),
        ]
        kind = self._whose_turn(is_due)
        shares = np.maximum(self._paces / (self._paces.max() + TINY), LEAST_SHARE)
        self._turns[kind] += 1 / (*shares, RIVAL_SHARE)[kind]
        if kind == MODEL:
            return Request(self._from_model(lambda choice: True)[0])
        if kind == RIVAL:
            return self._from_slice(id, free[0]) if free else self._nominate()
        # Gains are rough, so they are blurred, and all holders get their turn.
        usual = self._paces[HOLDERS]
        hopes = {
            choice: (slice.pace / (1 + slice.pending) + LEAST_SHARE * usual if slice else usual)
            * self._rng.lognormal()
            for choice in holders
            for slice in [self._slices.get(choice)]
        }
        choice = max(hopes, key=lambda choice: hopes[choice])
        if choice not in self._slices:
            self._open_at(holders[choice]).pace = usual
        return self._from_slice(id, self._slices[choice])

    def _review(self, request: Request | None, row: int) -> None:
        standings, m = self._standings, self._task.objectives
        misses, gain = standings.misses(), 0.0
        if misses[row] == 0:
            if request is not None and self._front:
                gain = float(np.clip(self._frame().gains(standings.levels[row, None, :m])[0], 0, 1))
            holders, self._front = self._holders(), self._front.with_row(row, standings.levels[row, :m])
            if request is not None and self._holders().keys() - holders.keys():
                self.trials.losses = 0
        if request is None:
            return
        if request.slice is not None:
            request.slice.pace = MEMORY * request.slice.pace + (1 - MEMORY) * gain
        kind = MODEL if request.slice is None else HOLDERS
        self._paces[kind] = MEMORY * self._paces[kind] + (1 - MEMORY) * gain
        for slice in self._rivals:
            if slice.verdict or len(slice.rows) - slice.given >= 3 * self._span(slice):
                self._dismiss(slice)
        if self._progress.note(row) and self._front:
            self._progress.measure(
                self._task, np.where(misses[:, None] == 0, standings.levels[:, :m], math.nan)
            )
        elif not self._front and len(ranked := standings.ranked()):
            self._progress.approach(self._task, float(misses[ranked[0]]))

    def _frame(self) -> Frame:
        m, recent = self._task.objectives, np.sort(self._standings.ranked())[-2 * self._task.n :]
        frame = Frame.around(self._front.values, self._standings.levels[recent, :m], self._rng.random(m - 1))
        return frame.covering(self._front.values)

    def _goal(self) -> tuple[Rows, Gain | None]:
        if not self._front:
            return self._leaders(), None
        frame, quantiles = self._frame(), ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
        draws = np.array([self._rng.permutation(quantiles) for _ in range(self._task.objectives)])

        def added_volume(means: Array, errors: Array, warps: Sequence[Warp]) -> Array:
            values = [
                warp.inverse(means[:, k, None] + errors[:, k, None] * draws[k])
                for k, warp in enumerate(warps)
            ]
            return frame.log_gains(np.nan_to_num(np.stack(values, axis=-1), nan=np.inf))

        return self._leaders(), added_volume
