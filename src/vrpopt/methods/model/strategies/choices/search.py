"""What the searches among choices share: the methods on their slices, and the rivals that have had one."""

from __future__ import annotations

import abc
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.protocol import Array, Estimate, LocalMinimum, Method, Observation, State, Task, Verdict
from vrpopt.core.state import pack, saved, unpack
from vrpopt.methods.model.archive import Scores
from vrpopt.methods.model.kriging.stationary import StationaryKriging
from vrpopt.methods.model.numerics import Rows
from vrpopt.methods.model.strategies.choices.exploration import Aim, Exploration, Gain, Reach
from vrpopt.methods.model.strategies.choices.slices import Choice, Slice, Slicing
from vrpopt.methods.model.strategies.choices.standings import Standings
from vrpopt.methods.model.strategies.choices.surrogate import lookalikes
from vrpopt.methods.model.strategies.discrete.lattice import is_on_grids
from vrpopt.methods.model.subproblem.feasible_set import meets_linear

RIVALS = 3  # A search ends only after so many slices for each choice variable have lost in a row.
ROUNDS_PER_SPAN = 3  # With several points pending, a gain takes this many rounds to show.
NEAR = 1.5  # A method is given the known points within so many steps of its start.


@saved
@dataclass(frozen=True)
class Request:
    """A pending point. Without a slice the model has proposed it, perhaps as the start of a rival."""

    z: Array
    slice: Slice | None = None
    is_rival: bool = False


@saved
@dataclass
class Trials:
    """Which slices have had their chance. This outlasts a new start of the search with other steps."""

    judged: list[Choice] = field(default_factory=list)
    losses: int = 0  # So many rivals have lost in a row.
    misses: int = 0  # So many of the model's points have gained nothing, in a row.


class ChoiceSearch(abc.ABC):
    """A `Method`. `begin` starts the one that the task would have if its choices were made."""

    def __init__(self, task: Task, rng: np.random.Generator, begin: Callable[[Task], Method]) -> None:
        self._task, self._rng, self._begin, self._slicing = task, rng, begin, Slicing(task)
        self._exploration = Exploration(self._slicing, rng)
        # Nothing can be inferred of a row that has the same properties as another.
        self._unknowable = {
            (place, row)
            for place, properties in enumerate(task.choices.values())
            for row in lookalikes(properties)
        }
        self._methods: dict[Choice, Method] = {}
        self._fixed = set(vars(self)) | {"_fixed"}

        self._standings, self.trials = Standings(Scores(task)), Trials()
        self._slices: dict[Choice, Slice] = {}
        self._requests: dict[int, Request] = {}
        self._krigings: list[StationaryKriging] = []
        self._fresh: list[int] = []  # No method has gone on from these rows.
        self._minima: list[LocalMinimum] = []  # A global search has these from methods that have ended.
        self._turns = np.zeros(3)  # Each evaluation adds the inverse of a share, and the least goes next.
        self._asked = 0
        self.evaluations_left = np.inf
        with np.errstate(all="ignore"), one_blas_thread():
            self._first = self._open(task.start)

    def propose(self, id: int) -> Array:
        with np.errstate(all="ignore"), one_blas_thread():
            # The run checks the first steps by the first points, which must then share a slice.
            opening = self._task.n + 1 if len(self._slicing.rest) else 1
            is_opening = self._asked < opening and self._standings.scores.count <= self._asked
            if is_opening and self._first in self._slices.values():
                request = self._from_slice(id, self._first)
            else:
                request = self._next(id)
        self._requests[id], self._asked = request, self._asked + 1
        return request.z.copy()

    def observe(self, id: int | None, observation: Observation) -> None:
        standings, choice = self._standings, self._slicing.choice(observation.z)
        if id is not None and choice != self._slicing.choice(self._requests[id].z):
            self.abandon(id)  # Another point was evaluated in its place.
            id = None
        row, request = standings.scores.add(observation), None if id is None else self._requests.pop(id)
        if request is None and not self._allows(observation.z):
            standings.strays.append(row)
        elif request is None or request.slice is None:
            self._fresh.append(row)
        if not self._asked and self._first in self._slices.values() and len(standings.ranked()):
            self._drop(self._first)  # Where to begin is chosen once all earlier evaluations are in.
        with np.errstate(all="ignore"), one_blas_thread():
            if (slice := self._slices.get(choice)) is not None:
                is_own = request is not None and request.slice is slice
                slice.pending -= is_own
                self._tell(slice, id if is_own else None, row)
            elif request is not None and request.is_rival:
                self._open_at_best(choice, row)
            self._review(request, row)

    def abandon(self, id: int) -> None:
        request = self._requests.pop(id)
        choice = self._slicing.choice(request.z)
        if request.slice is not None and request.slice is self._slices.get(choice):
            request.slice.pending -= 1
            self._methods[choice].abandon(id)

    @abc.abstractmethod
    def verdict(self) -> Verdict | None: ...

    @abc.abstractmethod
    def estimate(self) -> Estimate: ...

    def remaining(self) -> float | None:
        """Of one value no model can say how much another choice would gain."""
        return None

    def state(self) -> State:
        parts = {name: part for name, part in vars(self).items() if name not in self._fixed}
        methods = [self._methods[choice].state() for choice in self._slices]
        return {"parts": pack(parts, {"task": self._task}), "methods": methods}

    def restore(self, state: State) -> None:
        vars(self).update(unpack(state["parts"], {"task": self._task}))
        self._methods.clear()
        for (choice, slice), own in zip(self._slices.items(), state["methods"], strict=True):
            self._start_method(choice, slice)
            self._methods[choice].restore(own)

    @abc.abstractmethod
    def _next(self, id: int) -> Request: ...

    @abc.abstractmethod
    def _review(self, request: Request | None, row: int) -> None:
        """Draws the consequences of an evaluation, which its slice has been told."""

    @abc.abstractmethod
    def _goal(self) -> tuple[Rows, Gain | None]:
        """The leading rows, and how a gain over them is measured."""

    def _from_slice(self, id: int, slice: Slice) -> Request:
        method = self._methods[self._slicing.choice(slice.start)]
        if hasattr(method, "evaluations_left"):
            method.evaluations_left = self.evaluations_left
        slice.pending, slice.verdict = slice.pending + 1, None
        slice.most_pending = max(slice.most_pending, slice.pending)
        return Request(self._slicing.point(slice.start, method.propose(id)), slice)

    def _from_model(self, wants: Callable[[Choice], bool], *reaches: Reach) -> tuple[Array, float]:
        """Within the first of the reaches that has a wanted point, or else anywhere."""
        pending = np.array([each.z for each in self._requests.values()]).reshape(-1, self._task.n)
        for reach in (*reaches, Reach.ALL):
            aim = Aim(*self._goal(), wants, reach)
            z, score = self._exploration.propose(self._standings, self._krigings, aim, pending)
            if score > -np.inf:
                break
        return z, score

    def _nominate(self) -> Request:
        """The start of a rival. Every other is a leading point with the next row, as in a pattern search."""
        is_next = self.trials.losses % 2 == 0 or self._untried_names(self._tried())
        reach = Reach.SWAP if is_next else Reach.NEAR
        return Request(self._from_model(self._rival_filter(), reach)[0], is_rival=True)

    def _whose_turn(self, is_due: list[bool]) -> int:
        kind = int(np.where(is_due, self._turns, np.inf).argmin())
        # Whoever has had nothing to ask saves up no turns.
        self._turns = np.where(is_due, self._turns, np.maximum(self._turns, self._turns[kind]))
        return kind

    def _rival_filter(self) -> Callable[[Choice], bool]:
        """Which slices may become the next rival. Untried names come first."""
        tried = self._tried()
        if untried := self._untried_names(tried):
            return lambda choice: not untried.isdisjoint(enumerate(choice))
        if self._task.is_global:  # A slice can have more minima than the one that was found.
            tried = self._running()
        return lambda choice: choice not in tried

    def _running(self) -> set[Choice]:
        coming = (self._slicing.choice(each.z) for each in self._requests.values() if each.is_rival)
        return {*self._slices, *coming}

    def _tried(self) -> set[Choice]:
        return self._running().union(self.trials.judged)

    def _untried_names(self, tried: Collection[Choice]) -> set[tuple[int, int]]:
        return self._unknowable.difference(*map(enumerate, tried))

    def _is_rival_due(self, racing: int) -> bool:
        """With so many that have begun, and have neither won nor lost."""
        tried = self._tried()
        if self._task.is_global and len(self._slicing.rest):
            return len(self._running()) < self._slicing.count
        is_early = self.trials.losses + racing < RIVALS * len(self._slicing.places)
        return (is_early and len(tried) < self._slicing.count) or bool(self._untried_names(tried))

    def _span(self, slice: Slice) -> int:
        """The evaluations over which progress is measured."""
        return max(len(self._slicing.rest) + 2, ROUNDS_PER_SPAN * slice.most_pending)

    def _is_past_opening(self, slice: Slice) -> bool:
        """A method spends its first span on a model, unless it was given one."""
        span = self._span(slice)
        return len(slice.rows) - max(slice.given - span, 0) >= 2 * span

    def _has_room(self, slice: Slice) -> bool:
        """Whether its method can use another worker."""
        return slice.verdict is None and slice.pending <= len(self._slicing.rest)

    def _rows_on(self, choice: Choice) -> Rows:
        """Those that count, the best first."""
        ranked = self._standings.ranked()
        return ranked[(self._standings.points[ranked][:, self._slicing.places].round() == choice).all(axis=1)]

    def _open_at_best(self, choice: Choice, row: int) -> Slice:
        """From the best point that no method has left behind, or else from this row."""
        rows = self._rows_on(choice)
        if choice in self.trials.judged:
            rows = rows[np.isin(rows, self._fresh)]
        return self._open_at(int(rows[0]) if len(rows) else row)

    def _open_at(self, row: int, *, is_global: bool = False) -> Slice:
        points = self._standings.points
        slice = self._open(np.clip(points[row], self._task.lower, self._task.upper), is_global=is_global)
        choice = self._slicing.choice(slice.start)
        rows = self._rows_on(choice)
        rows = rows[rows != row]
        if self._task.objectives == 1 and not is_global:
            # A better point would draw the method back to a minimum that is known.
            rows = rows[np.isin(rows, self._fresh)] if choice in self.trials.judged else rows
            rows = rows[abs(points[rows] - points[row]).max(axis=1) <= NEAR]
        for each in [row, *rows.tolist()]:
            self._tell(slice, None, each)
        slice.given, self._fresh = len(slice.rows), [each for each in self._fresh if each not in slice.rows]
        return slice

    def _open(self, start: Array, *, is_global: bool = False) -> Slice:
        choice = self._slicing.choice(start)
        slice = self._slices[choice] = Slice(
            start.copy(), is_global or (self._task.is_global and self._task.objectives > 1)
        )
        self._start_method(choice, slice)
        return slice

    def _start_method(self, choice: Choice, slice: Slice) -> None:
        task = self._slicing.through(slice.start, is_global=slice.is_global)
        self._methods[choice] = self._begin(task) if task.n else _OnePoint()

    def _tell(self, slice: Slice, id: int | None, row: int) -> None:
        method = self._methods[self._slicing.choice(slice.start)]
        method.observe(id, self._standings.observation(row, self._slicing.rest))
        slice.rows.append(row)
        slice.verdict = method.verdict()

    def _drop(self, slice: Slice) -> None:
        choice = self._slicing.choice(slice.start)
        method, _ = self._methods.pop(choice), self._slices.pop(choice)
        if slice.is_global:
            self._minima += self._slicing.minima(slice.start, method.estimate())

    def _dismiss(self, slice: Slice) -> None:
        """It has had its chance, and lost."""
        self._drop(slice)
        self.trials.losses += 1
        if (choice := self._slicing.choice(slice.start)) not in self.trials.judged:
            self.trials.judged.append(choice)

    def _allows(self, z: Array) -> bool:
        task = self._task
        inside = (task.lower <= z).all() and (z <= task.upper).all() and meets_linear(task, z)
        return bool(inside) and is_on_grids(task, z)


class _OnePoint:
    """The method for a slice that has no variables left."""

    def __init__(self) -> None:
        self._is_known = False

    def propose(self, id: int) -> Array:
        return np.empty(0)

    def observe(self, id: int | None, observation: Observation) -> None:
        self._is_known = True

    def abandon(self, id: int) -> None:
        pass

    def verdict(self) -> Verdict | None:
        return Verdict.X_TOLERANCE if self._is_known else None

    def estimate(self) -> Estimate:
        return Estimate(metric=np.empty((0, 0)))

    def state(self) -> State:
        return {"known": self._is_known}

    def restore(self, state: State) -> None:
        self._is_known = state["known"]
