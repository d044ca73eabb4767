"""The posterior of a fit with many variables: an ensemble whose every member has been evaluated."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from vrpopt.core.blas_threads import one_blas_thread
from vrpopt.core.events import Sampled, Told
from vrpopt.core.points import key_of
from vrpopt.core.protocol import Array
from vrpopt.core.state import saved
from vrpopt.methods.model.strategies.subspace.descent import is_penalty
from vrpopt.methods.model.strategies.subspace.evidence import Evidence
from vrpopt.methods.model.strategies.subspace.members import Linearization, Member
from vrpopt.methods.model.strategies.subspace.whitening import Whitening
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.stages.reserve import MEMBERS, is_at_reserve

MAX_TRIES = 10  # A member that does not fit by then is given up.
SIGNIFICANCE = 0.01  # A true draw from the posterior has too large a misfit this often.
LEAST_GIVEN_UP = 10  # The stage ends once so many members have been given up, and more than have fitted.


@saved
@dataclass
class EnsembleStage:
    """The search is not shown its evaluations, which lie far from the fit. A later round adds to it."""

    problem: Problem
    record: Record
    rng: np.random.Generator
    model: Linearization | None
    fit: int  # the index of the evaluation that was best at the beginning
    seen: int
    aim: float  # the misfit of a typical member
    limit: float  # the largest misfit of one that fits
    fitted: list[int]  # the ids of those that do
    asked: list[int]
    given_up: int
    idle: list[Member] = field(default_factory=list)
    pending: dict[int | None, Member] = field(default_factory=dict)

    waiting = False

    @classmethod
    def begin(cls, problem: Problem, record: Record, rng: np.random.Generator) -> EnsembleStage:
        assert record.best is not None
        earlier = record.sampled.arrays if record.sampled else {}
        fitted, asked = list(earlier.get("members", ())), list(earlier.get("asked", ()))
        # Members cannot be expected to fit better than the search did.
        readings, misfit = record.agreement.readings, record.agreement.misfits[record.best]
        aim = max(record.agreement.expected, readings, misfit)
        limit = float(chdtri(readings, SIGNIFICANCE)) * aim / readings
        model, count = _linearization(problem, record, set(asked)), len(record.told)
        given_up = earlier.get("given_up", 0)
        return cls(problem, record, rng, model, record.best, count, aim, limit, fitted, asked, given_up)

    @property
    def outcome(self) -> str:
        if len(self.fitted) >= MEMBERS:
            return "complete"
        if self.model is None or self.given_up >= max(LEAST_GIVEN_UP, len(self.fitted) + 1):
            return "stalled"
        return "spent" if self.seen >= (self.record.limits.max_evals or math.inf) else "unfinished"

    @property
    def finished(self) -> bool:
        return self.outcome != "unfinished" or not self.record.sampling

    @property
    def finding(self) -> Sampled:
        parts = {"members": list(self.fitted), "asked": list(self.asked), "given_up": self.given_up}
        return Sampled(self.outcome, self.fit, self.seen, 0, [], 0.0, parts)

    def propose(self, id: int) -> bytes | None:
        whitening = Whitening(self.problem.task())
        while not self.finished:
            assert self.model is not None
            with np.errstate(all="ignore"), one_blas_thread():
                member = self.idle.pop(0) if self.idle else Member(self.model, whitening, self.rng)
                try:
                    x = self.problem.space.unscaled(member.propose(whitening, self.aim))
                except np.linalg.LinAlgError:
                    x = np.array(math.nan)
            if np.isfinite(x).all() and key_of(x) not in self.record.used:
                self.pending[id] = member
                self.asked.append(id)
                return key_of(x)
            self.given_up += 1
        return None

    def observe(self, id: int | None, told: Told | None) -> bool:
        self.seen += told is not None
        if (member := self.pending.pop(id, None)) is None:
            return False
        if told is not None:
            z, residuals = _scaled(self.problem, told), _residuals(self.problem, told)
            if residuals is not None and residuals @ residuals <= self.limit and id is not None:
                self.fitted.append(id)
                return True
            with np.errstate(all="ignore"), one_blas_thread():
                member.observe(Whitening(self.problem.task()), z, residuals)
        # If its first evaluation fails, nothing says which way would be better.
        if member.tries >= MAX_TRIES or (member.tries and member.misfit == math.inf):
            self.given_up += 1
        else:
            self.idle.append(member)
        return True


def is_ensemble_due(problem: Problem, record: Record) -> bool:
    if not (record.limits.posterior and record.successes > 2) or record.sampling or record.measuring:
        return False
    if record.best_told.outputs is None or record.agreement.misfits[record.best or 0] == math.inf:
        return False
    if not (
        record.verdict or record.at_target or record.agreement.is_stalled or is_at_reserve(problem, record)
    ):
        return False
    return record.budget_left > 0 and (record.sampled is None or record.sampled.outcome == "spent")


def _linearization(problem: Problem, record: Record, members: set[int]) -> Linearization | None:
    whitening, evidence, row = Whitening(problem.task()), None, 0
    with np.errstate(all="ignore"), one_blas_thread():
        for told in record.told:
            is_best = told is record.best_told
            residuals = None if told.id in members and not is_best else _residuals(problem, told)
            if residuals is None or (evidence and is_penalty(evidence, residuals)):
                continue
            if evidence:
                evidence.add(whitening.whitened(_scaled(problem, told)), residuals)
            else:
                evidence = Evidence(whitening, whitening.whitened(_scaled(problem, told)), residuals)
            row = evidence.count - 1 if is_best else row
        try:
            return Linearization.of(evidence, row) if evidence and evidence.points.rank else None
        except np.linalg.LinAlgError:
            return None


def _scaled(problem: Problem, told: Told) -> Array:
    return problem.space.scaled(np.frombuffer(told.key))


def _residuals(problem: Problem, told: Told) -> Array | None:
    assert problem.likelihood is not None
    if told.failed or told.outputs is None or problem.rank(told, ())[0]:
        return None
    return problem.likelihood.softened(problem.modelled(told))
