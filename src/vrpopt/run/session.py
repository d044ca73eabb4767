"""A run as its callers see it: points go out and results come in by id, 0, 1, 2, ... as they are asked."""

from __future__ import annotations

import contextlib
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from vrpopt.core.events import Held, Saved, StoppingCriteria, Told
from vrpopt.core.points import Point
from vrpopt.methods import rebuild_method
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.run.checkpoint.journal import Checkpoint, Contents, Journal, check_same
from vrpopt.run.checkpoint.outputs import reconcile_outputs
from vrpopt.run.intake import Intake
from vrpopt.run.state import Run
from vrpopt.run.stopping import Status, Stopping


class Session:
    """What `VRPOptimizer`, the driver and the commands all work on. It may be called from several threads.

    Whoever reads `record`, `run` or `stopping` while another thread may write holds `lock`.
    """

    def __init__(self, run: Run, fingerprint: Any = None, *, resumed: bool = False) -> None:
        self.lock = threading.RLock()
        self.fingerprint = fingerprint
        self._take(run, resumed=resumed)

    def _take(self, run: Run, *, resumed: bool = False) -> None:
        self.run = run
        self.problem: Problem = run.problem
        self.record: Record = run.record
        self.stopping = Stopping(run.problem, run.record, resumed=resumed)
        self.intake = Intake(run.problem, run.record)
        # A script that is run again tells its earlier evaluations again, and the checkpoint has them.
        self._seeded = Counter(_content(told) for told in run.record.told if resumed and told.id is None)

    @classmethod
    def begin(cls, problem: Problem, rng: np.random.Generator, limits: StoppingCriteria) -> Self:
        """A run without a checkpoint."""
        run = Run(problem, rng)
        run.set_limits(limits)
        return cls(run)

    @classmethod
    def open(
        cls,
        problem: Problem,
        rng: np.random.Generator,
        limits: StoppingCriteria,
        journal: Journal,
        options: Checkpoint,
    ) -> Self:
        """Resume the run in `journal`, or begin one there. After an error the journal is closed."""
        try:
            stored = journal.open()
            if stored is not None:
                check_same(journal.path, stored.problem, problem.identity())
                if options.fingerprint is not None:
                    check_same(journal.path, stored.fingerprint, options.fingerprint)
                reconcile_outputs(journal.path, stored, problem)
            run = Run(problem, rng, stored)
            run.set_limits(limits)
            if stored is None:
                journal.create(problem.identity(), options.fingerprint, run.record.events)
            journal.write(run.record.events)
            run.journal = journal
            if options.reoffer:
                run.record.waiting = list(run.record.pending)
            session = cls(run, stored.fingerprint if stored else options.fingerprint, resumed=options.reoffer)
            for held in [event for event in run.record.events if isinstance(event, Held)]:
                if held.id in run.record.pending:
                    run.tell([session.intake.released(held)])
        except BaseException:
            journal.close()
            raise
        return session

    @classmethod
    def read(cls, log: Path, stored: Contents, combine: Any = None, scored: Problem | None = None) -> Self:
        """A copy of the run in a checkpoint, which does not write to it. A study knows how it is `scored`."""
        method = rebuild_method(stored.tuning.get("method"))
        problem = Problem.rebuild(stored.problem, stored.tuning, method, combine)
        if scored:
            problem = replace(
                problem, combination=scored.combination, likelihood=scored.likelihood, prior=scored.prior
            )
        check_same(
            log, {"combine": stored.problem.get("combine")}, {"combine": problem.identity().get("combine")}
        )
        reconcile_outputs(log, stored, problem)
        run = Run(problem, np.random.default_rng(), stored)
        last = stored.events[-1] if stored.events else None
        run.record.waiting = [
            id for id in run.record.pending if not isinstance(last, Saved) or id in last.waiting
        ]
        return cls(run, stored.fingerprint)

    def ask(self, count: int = 1) -> list[int]:
        """The ids of so many points to evaluate, or of fewer where the budget or a grid ends."""
        with self.lock:
            room = self.stopping.room()
            if room >= count:
                return self.run.ask(count)
            if room > 0:
                return self.run.ask(int(room))
            record = self.record
            cause = "the grid" if record.unused == set() else f"max_evals={record.limits.max_evals}"
            raise RuntimeError(
                f"no point is left to ask: {cause} is used up, with {len(record.told)} evaluations told "
                f"and {record.out} pending"
            )

    def point(self, id: int) -> Point:
        """A pending point, as the user gets it."""
        with self.lock:
            return self.problem.space.present(self._key(id))

    @property
    def pending(self) -> dict[int, Point]:
        with self.lock:
            return {id: self.point(id) for id in self.record.pending}

    def tell(
        self, id: int, y: Any, constraints: Any = None, x: Any = None, notes: Mapping[str, Any] | None = None
    ) -> None:
        """The result of a pending point. `x` is where it was really evaluated, if that was elsewhere."""
        with self.lock:
            asked = self._key(id)
            (key,) = [asked] if x is None else self.problem.space.read("x", x)[0]
            try:
                told = self.intake.evaluation(id, key, y, constraints, notes)
            except Exception as error:
                if self.problem.combination is not None and x is None:
                    self._hold(id, y, constraints, notes, error)
                raise
            self.run.tell([told])

    def tell_all(self, evaluations: Sequence[Told]) -> None:
        """Evaluations from `intake`, asked or not. Those that a resumed run had been told are left out."""
        with self.lock:
            new = []
            for told in evaluations:
                if self._seeded and self._seeded[_content(told)] > 0:
                    self._seeded[_content(told)] -= 1
                else:
                    new.append(told)
            self.run.tell(new)

    def abandon(self, *ids: int) -> None:
        with self.lock:
            for id in ids:
                self._key(id)
            self.run.abandon(ids)

    @property
    def status(self) -> Status:
        with self.lock:
            return self.stopping.status()

    @property
    def done(self) -> bool:
        return self.status is not Status.RUNNING

    @property
    def awaits_results(self) -> bool:
        """Whether a further point would only stand in for one that is being evaluated."""
        with self.lock:
            return self.run.search.awaits_results

    @property
    def remaining(self) -> float | None:
        """What the method's model thinks is left to gain."""
        with self.lock:
            return self.run.search.search.remaining()

    def save(self, log: Path) -> None:
        with self.lock:
            run = self.run
            if run.journal is not None and run.journal.is_open and run.journal.path == log:
                run.flush(snapshot=True)
                return
            state = run.search.state
            with contextlib.closing(Journal(log)) as journal:
                events = [*self.record.events, Saved(self.record.waiting)]
                journal.create(self.problem.identity(), self.fingerprint, events)
                journal.snapshot(state)

    def close(self) -> None:
        with self.lock:
            self.run.close()

    def transient_state(self) -> dict[str, Any]:
        """What a copy needs besides the problem, the events and the method's state."""
        return {
            "fingerprint": self.fingerprint,
            "generator": self.run.rng.bit_generator.state,
            "waiting": list(self.record.waiting),
            "began": self.stopping.began,
            "forgiven": self.stopping.forgiven,
            "seeded": dict(self._seeded),
        }

    @classmethod
    def restored(cls, problem: Problem, stored: Contents, transient: Mapping[str, Any]) -> Self:
        """A copy, which does not write to a checkpoint."""
        rng = np.random.default_rng()
        rng.bit_generator.state = transient["generator"]
        session = cls(Run(problem, rng, stored), transient["fingerprint"])
        session.record.waiting, session._seeded = list(transient["waiting"]), Counter(transient["seeded"])
        session.stopping.began, session.stopping.forgiven = transient["began"], transient["forgiven"]
        return session

    def _key(self, id: int) -> bytes:
        if id not in self.record.pending:
            raise ValueError(f"no point with the id {id!r} is pending")
        return self.record.pending[id]

    def _hold(self, id: int, y: Any, constraints: Any, notes: Any, error: Exception) -> None:
        """The driver's caller has not seen these outputs, so they must not vanish with the exception."""
        error.add_note(f"The outputs at {self.point(id)} were {y!r}")
        if self.run.journal and (held := self.intake.held(id, y, constraints, notes)):
            with contextlib.suppress(OSError):  # The first error matters more.
                self.run.hold(held)
                error.add_note("They are in the checkpoint, and will count once combine takes them.")


def _content(told: Told) -> tuple[bytes, str]:
    return told.key, repr((told.fun, told.constraints, *told.values))  # as text, NaN equals NaN
