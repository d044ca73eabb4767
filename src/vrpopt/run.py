"""A run: the ledger and the search kept in step with each other and with the checkpoint."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vrpopt.checkpoint.files import CheckpointError
from vrpopt.checkpoint.journal import Journal, Stored
from vrpopt.curvature.hessian import covers
from vrpopt.events import Abandoned, Asked, Converged, Limits, Measured, Measuring, Spectrum, Started, Told
from vrpopt.ledger import Ledger
from vrpopt.methods.protocol import Verdict
from vrpopt.problem import Problem
from vrpopt.search import Search
from vrpopt.version import __version__

# The metric's spectrum is recorded whenever the count of evaluations has grown by this factor, which makes
# about 100 records in 1e5 evaluations; and no more than once in n, since it takes O(n³) operations.
_SPECTRUM_SPACING = 1.1
_SPECTRUM_DIGITS = 4

# A verdict is withdrawn when the search has gone on to a better point this many steps away.
_ANOTHER_MINIMUM = 0.01


class Run:
    def __init__(self, problem: Problem, rng: np.random.Generator, stored: Stored | None = None) -> None:
        self.problem, self._rng = problem, rng
        self.ledger = Ledger(problem)
        self.journal: Journal | None = None
        self._search: Search | None = None  # None after an interruption left the method half updated
        if stored is not None:
            self._resume(stored)
        self._next_spectrum = self._spectrum_due()
        if self._search is None:
            self._restart()
        self._tend_measurement()

    @property
    def search(self) -> Search:
        return self._search or self._restart()

    @property
    def finding(self) -> Measured | None:
        """What the latest measurement has found, or has found so far."""
        measurement = self.search.measurement
        return measurement.finding if self.ledger.measuring and measurement else self.ledger.measured

    def set_limits(self, limits: Limits) -> None:
        if limits != self.ledger.limits:
            self.ledger.add(limits)
            self._tend_measurement()

    def ask(self, count: int) -> list[int]:
        """The ids of `count` pending points that nobody is evaluating."""
        ledger, search = self.ledger, self._search or self._restart()
        if self.journal:
            self.journal.check_open()
        ids: list[int] = []
        if ledger.waiting:
            ids, ledger.waiting = ledger.waiting[:count], ledger.waiting[count:]
        try:
            while len(ids) < count:
                id = ledger.next_id
                self._search = None
                ledger.add_asked(Asked(id, search.propose(id)))
                self._search = search
                ids.append(id)
                if search.passing_verdict:
                    self._judge(search.passing_verdict)
                if ledger.limits.measure_hess:
                    self._tend_measurement()
            if self.journal:
                self.journal.write(ledger.events)
        except BaseException:
            ledger.waiting[:0] = ids
            raise
        return ids

    def tell(self, evaluations: Sequence[Told]) -> None:
        """If the checkpoint cannot be written, this raises and nothing has changed."""
        ledger, search = self.ledger, self._search or self._restart()
        if self.journal:
            self.journal.write(ledger.events, evaluations)
        self._search = None
        for told in evaluations:
            ledger.add_told(told)
        for told in evaluations:
            search.observe(told)
        self._search = search

        verdict = search.method.verdict()
        if verdict or ledger.verdict:
            self._judge(verdict)
        if ledger.limits.measure_hess:
            self._tend_measurement()
        if len(ledger.told) >= self._next_spectrum:
            self._record_spectrum()
        if self.journal:
            with contextlib.suppress(OSError):  # the evaluations are safe, and the rest can wait
                self.flush(snapshot=self.journal.snapshot_due)

    def abandon(self, ids: Sequence[int]) -> None:
        events, search = [Abandoned(id) for id in ids], self.search
        if self.journal:
            self.journal.write(self.ledger.events, events)
        self._search = None
        for event in events:
            self.ledger.add(event)
            search.abandon(event.id)
        self._search = search

    def flush(self, *, snapshot: bool) -> None:
        assert self.journal is not None
        self.journal.write(self.ledger.events)
        if snapshot and self._search is not None:
            self.journal.snapshot(self._search.state())

    def close(self) -> None:
        if self.journal is not None and self.journal.is_open:
            # Every evaluation is on disk already.
            with contextlib.closing(self.journal), contextlib.suppress(OSError, CheckpointError):
                self.flush(snapshot=True)

    def _judge(self, verdict: Verdict | None) -> None:
        """A method's verdict lasts until its next proposal. The run's lasts until it is proved wrong."""
        ledger, space = self.ledger, self.problem.space
        if ledger.best is None:
            return
        if verdict is not None:
            if ledger.verdict is None or (
                ledger.verdict is Verdict.STALLED and verdict is not Verdict.STALLED
            ):
                ledger.add(Converged(verdict.name))
        elif ledger.best_at_verdict is not None and ledger.best != ledger.best_at_verdict:
            then, now = (np.frombuffer(ledger.told[i].key) for i in (ledger.best_at_verdict, ledger.best))
            if np.abs(space.scaled(now) - space.scaled(then)).max() > _ANOTHER_MINIMUM:
                ledger.add(Converged(None))

    def _tend_measurement(self) -> None:
        """Begin a measurement where one is due, and record one that has finished."""
        ledger, search = self.ledger, self.search
        if self._is_measurement_due():
            self._search = None
            search.begin_measurement()
            ledger.add(Measuring())
            self._search = search
        if ledger.measuring and search.measurement and search.measurement.finished:
            ledger.add(search.measurement.finding)

    def _is_measurement_due(self) -> bool:
        """Only a best point from elsewhere calls for another: a measurement must not chase its own."""
        ledger, measurement = self.ledger, self.search.measurement
        if not (ledger.limits.measure_hess and ledger.feasible):
            return False
        assert ledger.best is not None
        best = ledger.told[ledger.best]
        if ledger.measuring and measurement:
            is_own = best.id is not None and best.id >= ledger.first_measuring_id
            return not (is_own or measurement.covers(np.frombuffer(best.key)))
        if not (ledger.at_target or ((ledger.verdict or ledger.at_reserve) and not ledger.flat)):
            return False
        if ledger.measured is None:
            return True
        is_later = ledger.best >= ledger.told_when_measured
        return is_later and not covers(self.problem, ledger.measured, np.frombuffer(best.key))

    def _spectrum_due(self) -> float:
        n, spectra = len(self.problem.space.free), self.ledger.spectra
        last = spectra[-1].nfev if spectra else 0
        return max(last + n, last * _SPECTRUM_SPACING) if n else math.inf

    def _record_spectrum(self) -> None:
        eigenvalues = np.linalg.eigvalsh(self.search.method.estimate().metric).tolist()
        rounded = [float(f"{value:.{_SPECTRUM_DIGITS}g}") for value in eigenvalues]
        self.ledger.add(Spectrum(len(self.ledger.told), rounded))
        self._next_spectrum = self._spectrum_due()

    def _restart(self) -> Search:
        """Start the method afresh, from all evaluations so far."""
        started = Started(__version__, self._tuning(), dict(self._rng.bit_generator.state))
        self._search = self._begin()
        self.ledger.add(started)
        return self._search

    def _begin(self) -> Search:
        search = Search(self.problem, self.ledger, self._rng)
        for told in self.ledger.told:
            search.observe(told)
        if self.ledger.measuring or self.ledger.paused:
            search.begin_measurement()
        return search

    def _tuning(self) -> dict[str, Any]:
        return json.loads(json.dumps(self.problem.tuning()))

    def _resume(self, stored: Stored) -> None:
        """Fill the ledger and, if that is possible, bring the method to exactly where it was."""
        events, ledger = stored.events, self.ledger
        starts = [(i + 1, event) for i, event in enumerate(events) if isinstance(event, Started)]
        retuned = False
        if starts:
            position, started = starts[-1]
            changed = {name for name, value in self._tuning().items() if started.tuning.get(name) != value}
            # The same settings can read differently in another release.
            retuned = bool(changed if started.release == __version__ else changed - {"method"})
            if not changed and started.release == __version__:
                with contextlib.suppress(Exception):  # whatever goes wrong, a restart mends it
                    self._search = self._replay(stored, position, started)
        for event in events[len(ledger.events) :]:
            ledger.add(event)
        if retuned and ledger.verdict:
            ledger.add(Converged(None))
        if self._search is not None and (verdict := self._search.method.verdict()):
            self._judge(verdict)  # the process may have died between a tell and its verdict

    def _replay(self, stored: Stored, position: int, started: Started) -> Search | None:
        """None if the method does not ask what it asked before, as on a machine that rounds differently."""
        ledger, state = self.ledger, None
        # Without a snapshot the replay is longer, but no less exact.
        if stored.snapshot is not None and stored.snapshot[0] >= position:
            position, state = stored.snapshot
        for event in stored.events[:position]:
            ledger.add(event)
        self._rng.bit_generator.state = started.generator
        if state is None:
            search = self._begin()
        else:
            search = Search(self.problem, ledger, self._rng)
            search.restore(state)
        for event in stored.events[position:]:
            if isinstance(event, Asked) and search.propose(event.id) != event.key:
                return None
            ledger.add(event)
            if isinstance(event, Told):
                search.observe(event)
            elif isinstance(event, Abandoned):
                search.abandon(event.id)
            elif isinstance(event, Measuring):
                search.begin_measurement()
        return search

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no checkpoint, since that has one writer."""
        state = self.search.state()
        return self.__dict__ | {"journal": None, "_search": state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._search = Search(self.problem, self.ledger, self._rng)
        self._search.restore(state["_search"])
