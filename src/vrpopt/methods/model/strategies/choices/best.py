"""The best choice for one objective: the leading slice, its rivals and the model take turns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array, Estimate, LocalMinimum, Method, Task, Verdict
from vrpopt.methods.model.kriging.warp import Warp
from vrpopt.methods.model.numerics import Rows
from vrpopt.methods.model.strategies.choices.exploration import RESOLUTION, Gain
from vrpopt.methods.model.strategies.choices.search import ChoiceSearch, Request
from vrpopt.methods.model.strategies.choices.slices import Slice

LEADER, MODEL, RIVAL = range(3)
CATCH_UP = 3.0  # The gains of a converging descent fall off, so all that remain are a few times the latest.
# A leader that gains less than this share of the values' spread in a span has settled. Finishing it would be
# wasted if another slice won, so its share of the evaluations falls from the first of these to the second.
SETTLED, LEADER_SHARES = 1e-3, (2.0, 0.5)
RIVAL_SHARES = (0.3, 1.0)  # The model has a share of 1.
MISSES_PER_VARIABLE = 2  # A local search trusts the model until it has missed so often, and six times more.
SPARE_MISSES = 6


class BestChoice(ChoiceSearch):
    """The slice of the best point leads. A rival's method runs until it has won or cannot catch up."""

    def __init__(self, task: Task, rng: np.random.Generator, begin: Callable[[Task], Method]) -> None:
        super().__init__(task, rng, begin)
        self._best: int | None = None

    def verdict(self) -> Verdict | None:
        leader = self._leader
        if leader is None or self._task.is_global or self._is_model_due or self._racing:
            return None
        return None if self._is_rival_due(0) else leader.verdict

    def estimate(self) -> Estimate:
        estimate, minima = Estimate(np.eye(self._task.n)), list(self._minima)
        with np.errstate(all="ignore"), one_blas_thread():
            for choice, slice in self._slices.items() if len(self._slicing.rest) else ():
                if slice is self._leader or self._task.is_global:
                    own = self._methods[choice].estimate()
                    minima += self._slicing.minima(slice.start, own)
                    estimate = self._slicing.widened(slice.start, own) if slice is self._leader else estimate
        return replace(estimate, minima=self._distinct(minima))

    @property
    def _leader(self) -> Slice | None:
        """None also if it has no method yet."""
        if self._best is None:
            return None
        return self._slices.get(self._slicing.choice(self._standings.points[self._best]))

    @property
    def _rivals(self) -> list[Slice]:
        leader = self._leader
        return [slice for slice in self._slices.values() if slice is not leader]

    @property
    def _racing(self) -> int:
        return len(self._rivals) + sum(each.is_rival for each in self._requests.values())

    @property
    def _is_model_due(self) -> bool:
        if self._task.is_global:
            return True
        patience = MISSES_PER_VARIABLE * self._task.n + SPARE_MISSES
        return self.trials.misses < patience and len(self._tried()) < self._slicing.count

    def _next(self, id: int) -> Request:
        leader = self._leader
        if leader is None and self._best is not None:
            leader = self._open_at(self._best) if self._turns.argmin() == LEADER else None
        is_settled = leader is not None and self._is_settled(leader)
        free = [slice for slice in self._rivals if self._has_room(slice)]
        is_due = [
            self._best is not None and (leader is None or self._has_room(leader)),
            self._is_model_due,
            bool(free) or self._is_rival_due(self._racing),
        ]
        if not any(is_due):
            if self._racing or leader is None:
                return self._explore()
            return self._from_slice(id, leader)
        kind = int(np.where(is_due, self._turns, np.inf).argmin())
        # Whoever has had nothing to ask saves up no turns.
        self._turns = np.where(is_due, self._turns, np.maximum(self._turns, self._turns[kind]))
        self._turns[kind] += 1 / (LEADER_SHARES[is_settled], 1.0, RIVAL_SHARES[is_settled])[kind]
        if kind == LEADER:
            assert self._best is not None
            return self._from_slice(id, leader or self._open_at(self._best))
        if kind == MODEL:
            return self._explore()
        return self._from_slice(id, free[0]) if free else self._new_rival()

    def _explore(self) -> Request:
        tried = set() if self._task.is_global else self._tried()
        if len(tried) == self._slicing.count:
            tried = set()
        return self._from_model(lambda choice: choice not in tried)[0]

    def _review(self, request: Request | None, row: int) -> None:
        points, ranked, before = self._standings.points, self._standings.ranked(), self._best
        best = self._best = int(ranked[0]) if len(ranked) else None
        is_models = request is not None and request.slice is None and not request.is_rival
        self.trials.misses += is_models
        if is_models and best == row:
            self._turns[MODEL] -= 1
        leading = {self._slicing.choice(points[each]) for each in (best, before) if each is not None}
        if len(leading) > 1 and request is not None:
            self.trials.losses = self.trials.misses = 0
        for slice in self._rivals:
            if slice.verdict or (self._is_past_opening(slice) and self._is_hopeless(slice)):
                self._dismiss(slice)
            elif before in slice.rows and best != before and len(slice.rows) < self._span(slice):
                self._drop(slice)  # It has been overtaken before it had a model, so little is lost.

    def _goal(self) -> tuple[Rows, Gain | None]:
        if (best := self._best) is None:
            return np.zeros(0, dtype=np.intp), None
        value = float(self._standings.levels[best, 0])

        def improvement(means: Array, errors: Array, warps: Sequence[Warp]) -> Array:
            return np.log(errors[:, 0]) + _log_excess((warps[0].limit(value) - means[:, 0]) / errors[:, 0])

        return np.array([best]), None if self._standings.misses()[best] else improvement

    def _progress(self, slice: Slice) -> tuple[Array, Array, float]:
        """At each price: its gain in the last span, and how far it is behind. Then the values' spread."""
        standings, ranked = self._standings, self._standings.ranked()
        typical = ranked[
            np.isin(ranked, [*self._fresh, *range(self._task.n + 1), *slice.rows[: self._span(slice)]])
        ]
        merits, spread = standings.merits(typical if len(typical) else ranked)
        now, then = (
            merits[rows].min(axis=0, initial=np.inf)
            for rows in (slice.rows, slice.rows[: -self._span(slice)])
        )
        return np.where(then > now, then - now, 0.0), now - merits.min(axis=0), spread

    def _is_hopeless(self, slice: Slice) -> bool:
        if self._best is None:
            return True
        gains, deficits, _ = self._progress(slice)
        return not (CATCH_UP * gains > deficits).any()

    def _is_settled(self, leader: Slice) -> bool:
        if not self._is_past_opening(leader):
            return leader.verdict is not None
        gains, _, spread = self._progress(leader)
        return leader.verdict is not None or bool(gains.max() <= SETTLED * spread)

    def _distinct(self, minima: list[LocalMinimum]) -> tuple[LocalMinimum, ...]:
        """The best first. A slice that has had several methods may have shown each the same minimum."""
        near = RESOLUTION * (self._task.upper - self._task.lower)
        near[self._slicing.places] = 0
        kept: list[LocalMinimum] = []
        for minimum in sorted(minima, key=lambda each: each.value):
            same = [i for i, each in enumerate(kept) if (abs(each.point - minimum.point) <= near).all()]
            for i in same[:1]:
                kept[i] = replace(kept[i], arrivals=kept[i].arrivals + minimum.arrivals)
            kept += [] if same else [minimum]
        return tuple(kept)


def _log_excess(t: Array) -> Array:
    """log E max(t + N, 0) for a standard normal N, without underflow far below zero."""
    size = np.minimum(abs(t), 1e6)  # Beyond this the difference below is all rounding.
    below = np.log1p(-size * math.sqrt(math.pi / 2) * erfcx(size / math.sqrt(2))) - t**2 / 2
    return np.logaddexp(np.log(np.maximum(t, 0)), below - math.log(2 * math.pi) / 2)
