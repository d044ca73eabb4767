"""What follows from the events of a run, whatever the method: what is told, pending, used and best."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vrpopt.core.events import (
    Abandoned,
    Asked,
    Converged,
    Event,
    Measured,
    Measuring,
    Rescaled,
    Reserved,
    Sampled,
    Sampling,
    Spectrum,
    Started,
    StoppingCriteria,
    Told,
    ToleranceCheck,
)
from vrpopt.core.front import Undominated
from vrpopt.core.protocol import Verdict
from vrpopt.core.tolerance import ConstraintTolerance
from vrpopt.problem.agreement import Agreement
from vrpopt.problem.combination import Shape
from vrpopt.problem.definition import Problem
from vrpopt.problem.substitutes import enumerate_grid
from vrpopt.problem.tolerances import is_within

_UNRANKED = (math.inf, math.inf, math.inf)


class Record:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self.events: list[Event] = []
        self.told: list[Told] = []
        self.spectra: list[Spectrum] = []
        self.limits = StoppingCriteria()
        self.started: Started | None = None
        self.output_shape: Shape | None = None  # that of the first evaluation that succeeded

        self.next_id = 0
        self.pending: dict[int, bytes] = {}
        self.pending_ids: dict[bytes, int] = {}
        self.waiting: list[int] = []  # pending points that were lost with a process, to be offered again
        self.used: dict[bytes, Told | None] = {}  # every point asked or told, with its evaluation if any
        self.unused = enumerate_grid(problem)  # None unless there are only a few points to choose from
        self.abandoned: set[bytes] = set()  # given up, and not told after all

        self.best: int | None = None  # an index into `told`
        self.feasible = False  # whether the best is
        self._lowest: int | None = None  # This is the best, unless `agreement` chooses another.
        self._best_rank = _UNRANKED
        self.agreement = Agreement(problem, self.told)
        self.front = Undominated.empty(problem.objectives)  # With several, `best` is its compromise.
        self._forget_sizes(0)
        self.successes = 0
        self.first: Told | None = None  # the success that was asked first, whenever its result came
        self.last_success = 0  # the number of evaluations when the latest succeeded
        self.flat = True  # whether all evaluations that succeeded gave the same numbers
        self.verdict: Verdict | None = None
        self.best_at_verdict: int | None = None
        self.no_effect: list[int] = []

        self.measuring = False  # whether points are asked for the Hessian, not for the search
        self.paused = False  # a measurement was switched off, and can go on as long as nothing else is asked
        self.first_measuring_id = 0
        self.measured: Measured | None = None
        self.told_when_measured = 0
        self.sampling = False  # whether points are asked for the posterior
        self.sampled: Sampled | None = None
        self.tolerance_check: ToleranceCheck | None = None

    @property
    def out(self) -> int:
        """The number of points that someone is evaluating."""
        return len(self.pending) - len(self.waiting)

    @property
    def budget_left(self) -> float:
        """Pending points count as spent. It is infinite without `max_evals`."""
        return (self.limits.max_evals or math.inf) - len(self.told) - self.out

    @property
    def gained(self) -> float:
        """How far the value has come. From an infeasible start it can have risen."""
        return 0.0 if self.first is None else abs(self._problem.sign * self.first.fun - self._best_rank[2])

    @property
    def best_told(self) -> Told:
        assert self.best is not None
        return self.told[self.best]

    @property
    def is_checking_tolerances(self) -> bool:
        return self.tolerance_check is not None and not self.tolerance_check.finished

    @property
    def valid_tolerance_check(self) -> ToleranceCheck | None:
        """The latest, unless the best point has since left the tolerances of its centre."""
        if (check := self.tolerance_check) is None:
            return None
        centre, best = np.frombuffer(self.told[check.centre].key), np.frombuffer(self.best_told.key)
        return check if is_within(self._space, self.limits, centre, best) else None

    @property
    def chosen(self) -> int | None:
        """The evaluation that the result reports: the best, or the best that has the pass rate asked for."""
        check = self.valid_tolerance_check
        return self.best if check is None or check.design is None else check.design

    @property
    def lacks_pass_rate(self) -> bool:
        check = self.valid_tolerance_check
        return self.limits.pass_rate is not None and (check is None or check.design is None)

    @property
    def is_held(self) -> bool:
        """Whether a constraint, other than a bound, is active at the best point."""
        constraints, best = self._problem.constraints, self.best_told
        active = constraints.active(best.constraints, self.tolerance.active_margins)
        return bool(active or constraints.active_linear(np.frombuffer(best.key)))

    @property
    def at_target(self) -> bool:
        target, sign = self.limits.target, self._problem.sign
        is_low = target is not None and self.feasible and self._best_rank[2] <= sign * target
        return is_low or self.agreement.at_target

    def add(self, event: Event) -> None:
        if isinstance(event, Asked):
            self.add_asked(event)
        elif isinstance(event, Told):
            self.add_told(event)
        else:
            self.events.append(event)
            self._note(event)

    def add_asked(self, asked: Asked) -> None:
        self.events.append(asked)
        self.next_id, self.paused = asked.id + 1, False
        self.pending[asked.id] = asked.key
        self.pending_ids[asked.key] = asked.id
        self.used[asked.key] = None
        if self.unused:
            self.unused.discard(asked.key)

    def add_told(self, told: Told) -> None:
        self.events.append(told)
        self.told.append(told)
        self.used[told.key] = told
        if told.id in self.pending:
            self.used[self._settle(told.id)] = told
        if self.unused:
            self.unused.discard(told.key)
        if self.abandoned:
            self.abandoned.discard(told.key)
        if told.failed:
            self._choose()
            return
        if self.output_shape is None and told.outputs is not None:
            self.output_shape = told.outputs.shape
        self.successes += 1
        if self.first is None or (told.id or 0) < (self.first.id or 0):
            self.first = told
        self.last_success = len(self.told)
        if self.flat and self.best is not None:
            best = self.told[self.best]
            self.flat = (told.fun, told.values, told.constraints) == (best.fun, best.values, best.constraints)
        is_sized = told.constraints and (told.id is None or told.id >= self._first_sized_id)
        self._rank(afresh=bool(is_sized and self.tolerance.note(told.constraints)))

    def _forget_sizes(self, first_id: int) -> None:
        constraints, self._first_sized_id = self._problem.constraints, first_id
        self.tolerance = ConstraintTolerance(
            len(self._space.free), constraints.equalities, constraints.ctol, constraints.limits
        )
        self.tolerances: list[float] = self.tolerance.each.tolist()

    def _rank(self, *, afresh: bool) -> None:
        """Takes in the latest evaluation, or all of them under new tolerances."""
        first = len(self.told) - 1
        if afresh:
            first, self._best_rank, self.tolerances = 0, _UNRANKED, self.tolerance.each.tolist()
            self.front = Undominated.empty(self._problem.objectives)
        for index, each in enumerate(self.told[first:], start=first):
            if each.failed:
                continue
            rank = self._problem.rank(each, self.tolerances)
            if each.values and rank[:2] == (0, 0):
                self.front = self.front.with_row(index, np.multiply(each.values, self._problem.signs))
            if rank < self._best_rank or (rank == self._best_rank and self._only_undoes_moves(each)):
                self._lowest, self._best_rank, self.feasible = index, rank, rank[:2] == (0, 0)
        self._choose()

    def _choose(self) -> None:
        choice = self.front.compromise() if self._problem.signs and self.front else self.agreement.choice()
        self.best = self._lowest if choice is None else choice

    def _only_undoes_moves(self, told: Told) -> bool:
        """Whether it is the best point with some variables back at their start, which wins a tie."""
        x, best = np.frombuffer(told.key), np.frombuffer(self.told[self._lowest or 0].key)
        return bool((x != best).any() and ((x == best) | (x == self._space.start)).all())

    def lacks_outputs(self, told: Told) -> bool:
        """Whether only the value is known of an evaluation, where the method needs its outputs."""
        return told.outputs is None and not told.failed and self._problem.models_outputs

    def _note(self, event: Event) -> None:
        if isinstance(event, Abandoned) and event.id in self.pending:
            self.abandoned.add(self._settle(event.id))
        elif isinstance(event, Reserved):
            self.next_id = max(self.next_id, event.next_id)
        elif isinstance(event, Started):
            self.started = event
        elif isinstance(event, ToleranceCheck):
            self.tolerance_check = event
        elif isinstance(event, StoppingCriteria):
            if (event.tolerances, event.pass_rate) != (self.limits.tolerances, self.limits.pass_rate):
                self.tolerance_check = None
            self.limits, begun = event, self.measuring or self.paused
            self.measuring, self.paused = begun and event.measure_hess, begun and not event.measure_hess
            self.agreement.limits = event
            if not self.sampling and not (self.sampled and event.max_evals is None):
                self.agreement.search_end = math.inf
            self._choose()
            self.sampling &= event.posterior
        elif isinstance(event, Sampling):
            self.sampling, self.agreement.search_end = True, len(self.told)
        elif isinstance(event, Sampled):
            self.sampling, self.sampled = False, event
        elif isinstance(event, Measuring):
            if not self.measuring:
                self.measuring, self.first_measuring_id = True, self.next_id
        elif isinstance(event, Measured):
            self.measuring, self.measured, self.told_when_measured = False, event, len(self.told)
        elif isinstance(event, Converged):
            self.verdict = None if event.verdict is None else Verdict[event.verdict]
            self.best_at_verdict, self.no_effect = self.best, event.no_effect
        elif isinstance(event, Rescaled):
            self._forget_sizes(event.first_id)
            self._rank(afresh=True)
        elif isinstance(event, Spectrum):
            self.spectra.append(event)

    def _settle(self, id: int) -> bytes:
        key = self.pending.pop(id)
        self.pending_ids.pop(key, None)
        if self.waiting and id in self.waiting:
            self.waiting.remove(id)
        return key

    def match(self, keys: Sequence[bytes]) -> list[int | None]:
        """For each point the id of the pending one that it is, or is a rounded form of. No id comes twice."""
        unclaimed = dict(self.pending_ids)
        ids = [unclaimed.pop(key, None) for key in keys]
        for i, key in enumerate(keys):
            if ids[i] is None and unclaimed and (original := self._space.original_of(key, list(unclaimed))):
                ids[i] = unclaimed.pop(original)
        return ids
