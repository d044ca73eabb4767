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
from vrpopt.methods.model.numerics import TINY, Rows
from vrpopt.methods.model.strategies.choices.exploration import RESOLUTION, Gain, Reach
from vrpopt.methods.model.strategies.choices.search import ChoiceSearch, Request
from vrpopt.methods.model.strategies.choices.slices import Slice

LEADER, MODEL, RIVAL = range(3)
CATCH_UP = 3.0  # The gains of a converging descent fall off, so all that remain are a few times the latest.
# A leader that gains less than this share of the values' spread in a span has settled. Finishing it would be
# wasted if another slice won, so its share of the evaluations falls from the first of these to the second.
SETTLED, LEADER_SHARES = 1e-3, (2.0, 0.5)
# As the model's points keep missing, its share falls from 1 to this, and that of the rivals rises to 1.
LEAST_SHARES = {MODEL: 0.5, RIVAL: 0.15}
NO_HOPE = 1e-6  # The model passes if it expects less than this share of the spread. That counts as a miss.
MISSES_PER_VARIABLE, SPARE_MISSES = 2, 6  # After so many in a row it has lost all trust.


class BestChoice(ChoiceSearch):
    """The slice of the best point leads. A rival's method runs until it has won or cannot catch up."""

    def __init__(self, task: Task, rng: np.random.Generator, begin: Callable[[Task], Method]) -> None:
        super().__init__(task, rng, begin)
        self._best: int | None = None
        self._turns[RIVAL] = 1 / LEAST_SHARES[RIVAL]

    def verdict(self) -> Verdict | None:
        leader = self._leader
        if leader is None or self._task.is_global or self._is_model_due or self._racing:
            return None
        return None if self._is_rival_due(0) else leader.verdict

    def estimate(self) -> Estimate:
        estimate, minima = Estimate(np.eye(self._task.n)), list(self._minima)
        with np.errstate(all="ignore"), one_blas_thread():
            for choice, slice in self._slices.items() if len(self._slicing.rest) else ():
                if slice is self._leader or slice.is_global:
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
    def _trust(self) -> float:
        return max(1 - self.trials.misses / (MISSES_PER_VARIABLE * self._task.n + SPARE_MISSES), 0)

    @property
    def _is_model_due(self) -> bool:
        return self._task.is_global or (self._trust > 0 and len(self._tried()) < self._slicing.count)

    def _next(self, id: int) -> Request:
        leader, free = self._leader, [slice for slice in self._rivals if self._has_room(slice)]
        is_due = [
            self._best is not None and (leader is None or self._has_room(leader)),
            self._is_model_due,
            bool(free) or self._is_rival_due(self._racing),
        ]
        if not any(is_due):
            return (
                self._from_slice(id, leader) if leader and not self._racing else Request(self._explore()[0])
            )
        if (kind := self._whose_turn(is_due)) == MODEL:
            self._turns[MODEL] += 1 / max(self._trust, LEAST_SHARES[MODEL])
            z, score = self._explore()
            is_due[MODEL] = False
            if score > math.log(NO_HOPE) or not any(is_due):
                return Request(z)
            self.trials.misses += 1
            kind = self._whose_turn(is_due)
        is_settled = leader is not None and self._is_settled(leader)
        if kind == LEADER:
            assert self._best is not None
            self._turns[kind] += 1 / LEADER_SHARES[is_settled]
            return self._from_slice(id, leader or self._open_at(self._best))
        self._turns[RIVAL] += 1 / max(1 - self._trust, is_settled, LEAST_SHARES[RIVAL])
        return self._from_slice(id, free[0]) if free else self._new_rival(id)

    def _new_rival(self, id: int) -> Request:
        """Every other begins at a near miss. That need not be feasible, as it has yet to adapt."""
        is_free = len(self._slicing.rest) and not self._untried_names(self._tried())
        if self._best is not None and is_free and self.trials.losses % 2:
            wants, fresh, judged = self._rival_filter(), set(self._fresh), set(self.trials.judged)
            merits, spread = self._merits([])
            deficits = (merits - merits[self._best])[:, self._rng.integers(2)]
            for row in deficits.argsort(kind="stable")[: np.count_nonzero(deficits < spread)].tolist():
                choice = self._slicing.choice(self._standings.points[row])
                if wants(choice) and (row in fresh or choice not in judged):
                    return self._from_slice(id, self._open_at(row))
        return self._nominate()

    def _explore(self) -> tuple[Array, float]:
        tried = set() if self._task.is_global else self._tried()
        if len(tried) == self._slicing.count:
            tried = set()
        return self._from_model(lambda choice: choice not in tried, *[Reach.NEAR] * (self.trials.misses % 2))

    def _review(self, request: Request | None, row: int) -> None:
        points, ranked, before = self._standings.points, self._standings.ranked(), self._best
        best = self._best = int(ranked[0]) if len(ranked) else None
        is_models = request is not None and request.slice is None and not request.is_rival
        self.trials.misses += is_models
        if is_models and best == row:
            self._turns[MODEL], self.trials.misses = self._turns[MODEL] - 1, 0
        leading = {self._slicing.choice(points[each]) for each in (best, before) if each is not None}
        if len(leading) > 1 and request is not None:
            self.trials.losses = self.trials.misses = 0
        # A method would go on from where the model has just left it behind, unless it has hardly begun.
        for choice in leading & self._slices.keys() if is_models and best == row else ():
            if len(leading) > 1 or self._is_past_opening(self._slices[choice]):
                self._drop(self._slices[choice])
        if self._task.is_global and len(self._slicing.rest):
            self._note_minima()
        for slice in self._rivals:
            if slice.verdict or (self._is_past_opening(slice) and self._is_hopeless(slice)):
                self._dismiss(slice)

    def _note_minima(self) -> None:
        """Once the leader has converged, a global search goes on in its slice."""
        standings = self._standings
        for slice in [each for each in self._slices.values() if each.verdict]:
            row, is_leader = (
                next((row for row in standings.ranked() if row in slice.rows), None),
                slice is self._leader,
            )
            if row is not None and not standings.misses()[row]:
                # That search begins by finding the same minimum, which must not count twice.
                found = standings.points[row].copy(), float(standings.levels[row, 0]), int(not is_leader)
                self._minima.append(LocalMinimum(*found, slice.verdict is not Verdict.STALLED))
            if is_leader and self._best is not None:
                self._drop(slice)
                self._open_at(self._best, is_global=True)

    def _goal(self) -> tuple[Rows, Gain | None]:
        if (best := self._best) is None:
            return np.zeros(0, dtype=np.intp), None
        value, spread = float(self._standings.levels[best, 0]), self._merits([])[1]

        def improvement(means: Array, errors: Array, warps: Sequence[Warp]) -> Array:
            level = warps[0].limit(value)
            unit = min(warps[0].limit(value + spread) - level, spread) + TINY
            return np.log(errors[:, 0] / unit) + _log_excess((level - means[:, 0]) / errors[:, 0])

        return np.array([best]), None if self._standings.misses()[best] else improvement

    def _merits(self, opening: list[int]) -> tuple[Array, float]:
        """Their scales come from points that no descent has drawn together."""
        ranked = self._standings.ranked()
        typical = ranked[np.isin(ranked, [*self._fresh, *range(self._task.n + 1), *opening])]
        return self._standings.merits(typical if len(typical) else ranked)

    def _is_hopeless(self, slice: Slice) -> bool:
        """A slice that will win comes to beat the best at every price, and first at the lowest."""
        if self._best is None:
            return True
        span = self._span(slice)
        merits = self._merits(slice.rows[:span])[0]
        if not self._task.is_global:  # It has no second chance, and gains along a kink come in bursts.
            span = max(span, (len(slice.rows) - slice.given) // 2)
        now, then = (merits[rows].min(axis=0) for rows in (slice.rows[-span:], slice.rows[-2 * span : -span]))
        deficits = now - merits[self._best]
        is_stuck = deficits >= CATCH_UP * np.where(then > now, then - now, 0.0)
        return bool(is_stuck[0] or (is_stuck.any() and is_stuck[deficits >= 0].all()))

    def _is_settled(self, leader: Slice) -> bool:
        if not self._is_past_opening(leader):
            return False
        span = self._span(leader)
        merits, spread = self._merits(leader.rows[:span])
        now, then = (merits[rows, :2].min(axis=0) for rows in (leader.rows, leader.rows[:-span]))
        return bool((then - now).max() <= SETTLED * spread)

    def _distinct(self, minima: list[LocalMinimum]) -> tuple[LocalMinimum, ...]:
        """The best first. A slice that has had several methods may have shown each the same minimum."""
        near = RESOLUTION * (self._task.upper - self._task.lower)
        near[self._slicing.places] = 0
        kept: list[LocalMinimum] = []
        for minimum in sorted(minima, key=lambda each: each.value):
            same = [i for i, each in enumerate(kept) if (abs(each.point - minimum.point) <= near).all()]
            for i in same[:1]:
                converged = kept[i].converged or minimum.converged
                kept[i] = replace(kept[i], arrivals=kept[i].arrivals + minimum.arrivals, converged=converged)
            kept += [] if same else [minimum]
        return tuple(replace(each, arrivals=max(each.arrivals, 1)) for each in kept)


def _log_excess(t: Array) -> Array:
    """log E max(t + N, 0) for a standard normal N, without underflow far below zero."""
    size = np.minimum(abs(t), 1e6)  # Beyond this the difference below is all rounding.
    below = np.log1p(-size * math.sqrt(math.pi / 2) * erfcx(size / math.sqrt(2))) - t**2 / 2
    return np.logaddexp(np.log(np.maximum(t, 0)), below - math.log(2 * math.pi) / 2)
