"""A run: the record and the search kept in step with each other and with the checkpoint."""

from __future__ import annotations

import contextlib
import json
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from vrpopt.core.events import (
    Abandoned,
    Asked,
    Converged,
    Held,
    Spectrum,
    Started,
    StoppingCriteria,
    Told,
)
from vrpopt.core.protocol import Verdict
from vrpopt.problem.constraints import rivalry
from vrpopt.problem.definition import Problem
from vrpopt.record import Record
from vrpopt.run.checkpoint.files import CheckpointError
from vrpopt.run.checkpoint.journal import Contents, Journal
from vrpopt.run.queue import StageQueue
from vrpopt.version import __version__

# The metric's spectrum is recorded whenever the count of evaluations has grown by this factor, which makes
# about 100 records in 1e5 evaluations; and no more than once in n, since it takes O(n³) operations.
_SPECTRUM_SPACING = 1.1
_SPECTRUM_DIGITS = 4

# A verdict from before a restart is withdrawn when there is a better point this many steps away.
_ANOTHER_MINIMUM = 0.01

_OLD_DEFAULT = 1e-6  # Where none was given, 0.1 stored this as ctol, and 0.2 as the ftol of a study's fit.


class Run:
    def __init__(self, problem: Problem, rng: np.random.Generator, stored: Contents | None = None) -> None:
        self.problem, self.rng = problem, rng
        self.record = Record(problem)
        self._ctol_unchecked = bool(problem.constraints.ctol and problem.constraints.equalities)
        self.journal: Journal | None = None
        self._search: StageQueue | None = None  # None after an interruption left the method half updated
        if stored is not None:
            self._resume(stored)
        self._next_spectrum = self._spectrum_due()
        if self._search is None:
            self._restart()
        self._take_transitions()

    @property
    def search(self) -> StageQueue:
        return self._search or self._restart()

    def set_limits(self, limits: StoppingCriteria) -> None:
        if limits != self.record.limits:
            self.record.add(limits)
            self._take_transitions()

    def ask(self, count: int) -> list[int]:
        """The ids of `count` pending points that nobody is evaluating."""
        record, search = self.record, self._search or self._restart()
        if self.journal:
            self.journal.check_open()
        if self.problem.combination:
            self.problem.combination.check_usable()
        ids: list[int] = []
        if record.waiting:
            ids, record.waiting = record.waiting[:count], record.waiting[count:]
        try:
            while len(ids) < count:
                id = record.next_id
                self._search = None
                record.add_asked(Asked(id, search.propose(id)))
                self._search = search
                ids.append(id)
                if verdict := search.verdict():  # The history may have answered the last of its test.
                    self._judge(verdict)
                self._take_transitions()
            if self.journal:
                self.journal.write(record.events)
        except BaseException:
            record.waiting[:0] = ids
            raise
        return ids

    def tell(self, evaluations: Sequence[Told]) -> None:
        """If the checkpoint cannot be written, this raises and nothing has changed."""
        record, search = self.record, self._search or self._restart()
        if self.journal:
            self.journal.write(record.events, evaluations)
        self._search = None
        for told in evaluations:
            record.add_told(told)
        for told in evaluations:
            search.follow(told)
        self._search = search

        verdict = search.verdict()
        if verdict or record.verdict:
            self._judge(verdict)
        if verdict or record.limits.measure_hess or record.limits.posterior or record.limits.tolerances:
            self._take_transitions()
        if len(record.told) >= self._next_spectrum:
            self._record_spectrum()
        if self.journal:
            with contextlib.suppress(OSError):  # the evaluations are safe, and the rest can wait
                self.flush(snapshot=self.journal.snapshot_due)
        if self._ctol_unchecked and not record.tolerance.values_wanted.any():
            self._check_ctol()

    def hold(self, held: Held) -> None:
        assert self.journal is not None
        self.journal.write(self.record.events, [held])
        self.record.add(held)

    def abandon(self, ids: Sequence[int]) -> None:
        events, search = [Abandoned(id) for id in ids], self.search
        if self.journal:
            self.journal.write(self.record.events, events)
        self._search = None
        for event in events:
            self.record.add(event)
            search.follow(event)
        self._search = search

    def flush(self, *, snapshot: bool) -> None:
        assert self.journal is not None
        self.journal.write(self.record.events)
        if snapshot and self._search is not None:
            self.journal.snapshot(self._search.state)

    def close(self) -> None:
        if self.journal is not None and self.journal.is_open:
            # Every evaluation is on disk already.
            with contextlib.closing(self.journal), contextlib.suppress(OSError, CheckpointError):
                self.flush(snapshot=True)

    def _check_ctol(self) -> None:
        self._ctol_unchecked, sizes = False, self.record.tolerance.first_sizes
        what = f"the largest of the first values of constraint {sizes.argmin()}"
        if message := rivalry(self.problem.constraints.ctol, sizes.min(), what):
            warnings.warn(message, stacklevel=4)

    def _judge(self, verdict: Verdict | None) -> None:
        """A verdict lasts until it is proved wrong, even through a restart of the search."""
        record, space = self.record, self.problem.space
        if record.best is None:
            return
        if verdict is not None:
            if record.verdict is None or (
                record.verdict is Verdict.STALLED and verdict is not Verdict.STALLED
            ):
                record.add(Converged(verdict.name, self.search.no_effect))
        elif record.verdict and self.search.reopened:
            record.add(Converged(None))
        elif record.best_at_verdict is not None and record.best != record.best_at_verdict:
            then, now = (np.frombuffer(record.told[i].key) for i in (record.best_at_verdict, record.best))
            if np.abs(space.scaled(now) - space.scaled(then)).max() > _ANOTHER_MINIMUM:
                record.add(Converged(None))

    def _take_transitions(self) -> None:
        search, record = self.search, self.record
        for event in search.transitions():
            self._search = None
            record.add(event)
            search.follow(event)
            self._search = search

    def _spectrum_due(self) -> float:
        n, spectra = len(self.problem.space.free), self.record.spectra
        last = spectra[-1].nfev if spectra else 0
        return max(last + n, last * _SPECTRUM_SPACING) if n else math.inf

    def _record_spectrum(self) -> None:
        metric = self.search.estimate().metric
        # A search in a subspace has no metric, and steps can shrink until their inverse squares overflow.
        if not metric.size or not np.isfinite(metric).all():
            return
        eigenvalues = np.linalg.eigvalsh(metric).tolist()
        rounded = [float(f"{value:.{_SPECTRUM_DIGITS}g}") for value in eigenvalues]
        self.record.add(Spectrum(len(self.record.told), rounded))
        self._next_spectrum = self._spectrum_due()

    def _restart(self) -> StageQueue:
        """Start the method afresh, from all evaluations so far."""
        started = Started(__version__, self._tuning(), dict(self.rng.bit_generator.state))
        self._search = self._begin()
        self.record.add(started)
        return self._search

    def _begin(self) -> StageQueue:
        search = StageQueue(self.problem, self.record, self.rng)
        search.catch_up()
        return search

    def _tuning(self) -> dict[str, Any]:
        return json.loads(json.dumps(self.problem.tuning()))

    def _resume(self, stored: Contents) -> None:
        """Fill the record and, if that is possible, bring the method to exactly where it was."""
        events, record = stored.events, self.record
        starts = [(i + 1, event) for i, event in enumerate(events) if isinstance(event, Started)]
        retuned = old_default = False
        if starts:
            position, started = starts[-1]
            changed = {name for name, value in self._tuning().items() if started.tuning.get(name) != value}
            harmless = {"outputs", "sigma"}  # A sigma that changes the stored values does not get this far.
            if started.release != __version__:  # The same settings can read differently in another release.
                then, now = started.tuning, self.problem
                old_default = then.get("ctol") == _OLD_DEFAULT and now.constraints.ctol is None
                harmless |= {"method", "ctol"} if old_default else {"method"}
                if then.get("ftol") == _OLD_DEFAULT and now.ftol is None and now.is_fit:
                    harmless.add("ftol")
            retuned = bool(changed - harmless)
            if not changed and started.release == __version__:
                with contextlib.suppress(Exception):  # whatever goes wrong, a restart mends it
                    self._search = self._replay(stored, position, started)
        for event in events[len(record.events) :]:
            record.add(event)
        if record.verdict and (retuned or (old_default and self._had_other_best())):
            record.add(Converged(None))
        if self._search is not None and (verdict := self._search.verdict()):
            self._judge(verdict)  # the process may have died between a tell and its verdict

    def _had_other_best(self) -> bool:
        """Whether the verdict was on a point that met its constraints only by the first release's default."""
        record, tolerances = self.record, [_OLD_DEFAULT] * len(self.record.tolerances)
        ranks = [self.problem.rank(told, tolerances) for told in record.told if not told.failed]
        return record.best is not None and min(ranks) < self.problem.rank(
            record.told[record.best], tolerances
        )

    def _replay(self, stored: Contents, position: int, started: Started) -> StageQueue | None:
        """None if the method does not ask what it asked before, as on a machine that rounds differently."""
        record, state = self.record, None
        # Without a snapshot the replay is longer, but no less exact.
        if stored.snapshot is not None and stored.snapshot[0] >= position:
            position, state = stored.snapshot
        for event in stored.events[:position]:
            record.add(event)
        self.rng.bit_generator.state = started.generator
        if state is None:
            search = self._begin()
        else:
            search = StageQueue(self.problem, record, self.rng)
            search.restore(state)
        for event in stored.events[position:]:
            if isinstance(event, Asked) and search.propose(event.id) != event.key:
                return None
            record.add(event)
            search.follow(event)
        return search
