"""The queue of stages: which of them a run has at present, and whose turn it is."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrpopt.core.events import (
    Abandoned,
    Event,
    Measured,
    Measuring,
    Rescaled,
    Sampled,
    Sampling,
    Told,
    ToleranceCheck,
)
from vrpopt.core.protocol import Array, Estimate, Method, State, Verdict
from vrpopt.core.state import pack, unpack
from vrpopt.methods.model import ModelPursuit
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.ensemble import EnsembleStage, is_ensemble_due
from vrpopt.stages.local.stage import ToleranceStage, due_tolerance_check
from vrpopt.stages.measurement.coordinates import covers
from vrpopt.stages.measurement.stage import Measurement, is_measurement_due
from vrpopt.stages.noise_level import NoiseLevel
from vrpopt.stages.polling.model_check import ModelCheck
from vrpopt.stages.polling.pace import Pace
from vrpopt.stages.polling.poll import Poll
from vrpopt.stages.polling.valley import ValleySearch
from vrpopt.stages.polling.vertex import VertexTest
from vrpopt.stages.posterior.stage import PosteriorStage, is_sampling_due
from vrpopt.stages.protocol import Stage, SuccessTest
from vrpopt.stages.scaling import Scaling
from vrpopt.stages.search import Search
from vrpopt.stages.tolerance import MARGIN, can_stop_early, is_settled


class StageQueue:
    """The first stage that has a point to ask gets the worker. The search comes last, and always has one.

    Checks begin and end only in `propose`. There the record is the same in a replay, however the results
    were grouped when they were told. Like its stages, the queue reads the record and never writes to it.
    """

    def __init__(self, problem: Problem, record: Record, rng: np.random.Generator) -> None:
        self._problem, self._record, self._rng = problem, record, rng
        self.search = Search(problem, record, rng)
        self._measurement: Measurement | None = None  # the latest
        self._posterior: PosteriorStage | EnsembleStage | None = None
        self._tolerances: ToleranceStage | None = None
        self._scaling: Scaling | None = None
        self._test: SuccessTest | None = None
        self._opening = True  # whether the first steps have yet to be checked
        self._claim: Verdict | None = None  # one that came and went while the method proposed
        self._was_refuted = False
        self._refuted_value = math.inf  # the value at the latest poll that sent the method back
        self._next_check = 0  # the model is not checked before there are so many evaluations
        self._rescaled_from: int | None = None  # Steps were shortened from this id on, as yet unrecorded.
        self._pace = Pace.begin(len(record.told), problem.space.z_start)

    @property
    def _stages(self) -> list[Stage]:
        stages = self._measurement, self._posterior, self._tolerances, self._scaling, self._test, self.search
        return [stage for stage in stages if stage]

    @property
    def method(self) -> Method:
        return self.search.method

    def catch_up(self) -> None:
        """Begin from all evaluations so far."""
        self._opening = not self._record.next_id
        for told in self._record.told:
            self.search.observe(told.id, told)
        if self._record.measuring or self._record.paused:
            self.follow(Measuring())
        if self._record.sampling:
            self.follow(Sampling())
        if check := self._record.tolerance_check:
            self.follow(check)

    def propose(self, id: int) -> bytes:
        """The key of a point that has been neither asked nor told."""
        while True:
            if all(
                not stage or stage.finished
                for stage in (self._measurement, self._posterior, self._tolerances)
            ):
                self._advance()
            stage, key = next((each, key) for each in self._stages if (key := each.propose(id)) is not None)
            if stage is self.search:
                self._claim = self.search.passing_verdict
            if key not in self._record.used:
                return key
            stage.observe(id, self._record.used[key])

    def follow(self, event: Event) -> None:
        """Take in an event that has been added to the record."""
        if isinstance(event, Told | Abandoned):
            for stage in self._stages:
                if stage.observe(event.id, event if isinstance(event, Told) else None):
                    break
        elif isinstance(event, Rescaled):
            self._rescaled_from = None
        elif isinstance(event, Measured) and self._test:
            self._test.finding = None
        elif isinstance(event, Measuring):
            self._measurement = Measurement.begin(self._problem, self._record, self.search, self._rng)
        elif isinstance(event, Sampling) and self._problem.in_subspace:
            self._posterior = EnsembleStage.begin(self._problem, self._record, self._rng)
        elif isinstance(event, Sampling):
            self._posterior = PosteriorStage.begin(self._problem, self._record, self.estimate(), self._rng)
        elif isinstance(event, ToleranceCheck):
            is_due = self._record.is_checking_tolerances
            self._tolerances = ToleranceStage.begin(self._problem, self._record) if is_due else None
        elif isinstance(event, Sampled):
            self._posterior = None

    def transitions(self) -> Iterator[Event]:
        """The events that are due. Each must be recorded and followed before the next is taken."""
        if self._rescaled_from is not None:
            yield Rescaled(self._rescaled_from)
        if self._test and self._test.confirmed and (finding := self._test.finding):
            best = np.frombuffer(self._record.best_told.key)
            if not self._record.measuring and covers(self._problem, finding, best):
                yield finding
        if is_measurement_due(self._problem, self._record, self._measurement):
            yield Measuring()
        if self._record.measuring and self._measurement and self._measurement.finished:
            yield self._measurement.differences.finding
        if (is_ensemble_due if self._problem.in_subspace else is_sampling_due)(self._problem, self._record):
            yield Sampling()
        if self._record.sampling and self._posterior and self._posterior.finished:
            yield self._posterior.finding
        for _ in range(2):  # A check can end with its best point elsewhere, which calls for the next.
            if check := due_tolerance_check(self._problem, self._record):
                yield check
            if self._record.is_checking_tolerances and self._tolerances and self._tolerances.finished:
                yield self._tolerances.finding

    def verdict(self) -> Verdict | None:
        """The method's, from when it has passed the test until a better point turns up."""
        if self._problem.signs:
            return self.search.verdict()  # A front is judged by how it has grown, which needs no test.
        return self._test.confirmed if self._test else None

    @property
    def reopened(self) -> bool:
        """Whether a verdict has been proved wrong, and no other has been confirmed since."""
        if self._problem.signs:
            return self.search.verdict() is None
        return self._test.refuted if self._test else self._was_refuted

    @property
    def no_effect(self) -> list[int]:
        return self._problem.space.free[self._test.idle].tolist() if self._test else []

    def estimate(self) -> Estimate:
        return self.search.estimate()

    @property
    def finding(self) -> Measured | None:
        """What the latest measurement has found, or has found so far."""
        record, measurement = self._record, self._measurement
        return measurement.differences.finding if record.measuring and measurement else record.measured

    @property
    def sampled(self) -> Sampled | None:
        """The models of the posterior, or those that it has so far."""
        return self._posterior.finding if self._record.sampling and self._posterior else self._record.sampled

    @property
    def awaits_results(self) -> bool:
        """Whether a further point would only stand in for one that is being evaluated."""
        return (
            next(stage for stage in self._stages if not stage.finished).waiting and not self._record.waiting
        )

    def _advance(self) -> None:
        """Draws the consequences of a check that has finished, and begins the one that is due."""
        record, search = self._record, self.search
        if self._problem.is_global or self._problem.signs:
            return  # It covers the box whatever the steps, and never has a verdict to test.
        if search.is_in_subspace:
            self._opening = False  # Its steps are the prior's, and it leaves verdicts to the full method.
            return
        if record.best is None or any(each and not each.finished for each in (self._scaling, self._test)):
            return
        if self._scaling:
            search.start_again(self._scaling.stretch, record.told)
            self._rescaled_from = record.next_id if (self._scaling.stretch < 1).any() else None
            self._scaling = self._claim = None
        elif self._test and (self._test.refuted or not self._test.confirmed):
            self._conclude(self._test)
        elif self._test is None or self._test.confirmed is Verdict.STALLED:
            self._begin_test()
        if self._test is None and self._opening and (opening := self._opening_evaluations()) is not None:
            self._opening, self._scaling = False, Scaling.of(self._problem, opening, record.best_told)

    def _conclude(self, test: SuccessTest) -> None:
        """Where a poll finds fault, the method starts again from the best point with measured steps."""
        record, self._test = self._record, None
        self._next_check = len(record.told) + len(self._problem.space.free)
        self._was_refuted |= test.refuted
        if isinstance(test, ModelCheck):
            if not test.refuted:
                self._begin_poll(test.verdict)
        elif isinstance(test, Poll | VertexTest | ValleySearch):
            poll = test if isinstance(test, Poll) else test.poll
            if poll.refuted or (isinstance(test, ValleySearch) and test.refuted):
                self.search.start_again((test if isinstance(test, ValleySearch) else poll).stretch(), [])
                self._claim, self._pace = None, Pace.begin(len(record.told), poll.origin)
                self._refuted_value = poll.noise.samples[0][0] - poll.noise.visible()[0]
            elif poll.on_kink and not isinstance(test, ValleySearch):
                if test is poll and poll.verdict and len(poll.kinks()) > 2 and not record.is_held:
                    self._test = VertexTest.begin(poll)
                else:
                    is_wide = test is not poll or bool(poll.at_edge)
                    self._test = ValleySearch.begin(poll, self._rng, is_wide=is_wide, gained=test.refuted)

    def _begin_test(self) -> None:
        problem, record, search = self._problem, self._record, self.search
        verdict, remaining = search.verdict() or self._claim, search.remaining()
        if self._test and verdict in (None, Verdict.STALLED):
            return  # A stall stands until the method has more to say.
        if (
            len(record.told) >= self._next_check
            and remaining is not None
            and (verdict or can_stop_early(problem, record, remaining))
        ):
            noise = NoiseLevel.at_best(problem, record, estimate := search.estimate())
            if remaining < MARGIN * noise.resolution and (
                verdict or is_settled(problem, estimate, remaining)
            ):
                if verdict is None or verdict is Verdict.STALLED:
                    by_point = problem.xtol is not None and problem.ftol is None
                    verdict = Verdict.X_TOLERANCE if by_point else Verdict.F_TOLERANCE
                # Where a poll has refuted the method before, its model is no evidence.
                if self._refuted_value == math.inf and (
                    check := ModelCheck.begin(problem, record, verdict, estimate, noise, self._rng)
                ):
                    self._test, self._opening = check, False
                    return
        if verdict:
            self._begin_poll(verdict)
        elif len(record.told) >= self._pace.due:
            # A search can crawl along a valley without ever ending. The paper's methods are slow by nature.
            best, space = record.best_told, problem.space
            point = space.scaled(np.frombuffer(best.key))
            crawl = self._pace.crawl(len(record.told), point, problem.sign * best.fun, space.z_start)
            if crawl is not None and isinstance(problem.method, ModelPursuit):
                self._begin_poll(None, crawl)

    def _begin_poll(self, verdict: Verdict | None, crawl: Array | None = None) -> None:
        noise = NoiseLevel.at_best(self._problem, self._record, estimate := self.search.estimate())
        is_repeat = bool(noise.samples[0][0] >= self._refuted_value)
        self._opening, self._claim = False, None
        self._test = Poll.begin(
            self._record,
            noise,
            verdict,
            estimate,
            self.search.steps,
            self._rng,
            crawl=crawl,
            is_repeat=is_repeat,
        )

    def _opening_evaluations(self) -> list[Told] | None:
        """The start and one move for each variable, once all are in."""
        record, count = self._record, len(self._problem.space.free) + 1
        if record.next_id < count or min(record.pending, default=count) < count:
            return None
        asked = {told.id: told for told in record.told if told.id is not None and told.id < count}
        return [asked[id] for id in sorted(asked)]

    def state(self) -> State:
        parts = {name: part for name, part in vars(self).items() if name != "search"}
        return {"search": self.search.state(), "stages": pack(parts, self._outside)}

    def restore(self, state: State) -> None:
        vars(self).update(unpack(state["stages"], self._outside))
        self.search.restore(state["search"])

    @property
    def _outside(self) -> dict[str, Any]:
        problem = self._problem
        parts = {"problem": problem, "space": problem.space, "record": self._record, "rng": self._rng}
        return parts | {"search": self.search}
