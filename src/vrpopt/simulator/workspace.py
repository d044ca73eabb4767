"""The folder beside a study file that holds all its results."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import json
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

from vrpopt import CheckpointError
from vrpopt.core import locks
from vrpopt.core.pauses import MOMENT_SECONDS, patiently
from vrpopt.optimizer import history_of
from vrpopt.run.checkpoint.files import replacing
from vrpopt.run.checkpoint.journal import FORMAT, Contents, Journal, read_checkpoint, read_header
from vrpopt.run.session import Session
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.jobs import Jobs
from vrpopt.simulator.names import RESULTS_SUFFIX
from vrpopt.simulator.results import write_csv
from vrpopt.simulator.store.constants import Constants, revised
from vrpopt.simulator.store.facts import ARCHIVE, FACTS, Fact, FactLog, fallbacks_used
from vrpopt.simulator.store.notes import common_rows, facts_in, next_id, numbered, rows_in
from vrpopt.simulator.store.scoring import Scorer
from vrpopt.simulator.store.session import StudySession, is_current
from vrpopt.simulator.study import fingerprint
from vrpopt.simulator.study.definition import Study, read_study
from vrpopt.simulator.study.pest.translation import translate
from vrpopt.text.cells import CSV_ENCODING
from vrpopt.text.layout import FEW

CHECKPOINT, SIMULATOR, ARCHIVED_TABLE = "checkpoint.jsonl", "simulator.json", "results.csv"
CONTROL_SUFFIX = ".pst"
QUEUE_SECONDS = 600  # how long `ask` and `tell` wait for their turn


class StudyChanged(StudyError):
    """The stored results do not belong to the study as it is now."""


@dataclass(frozen=True)
class Results:
    """A study's results as they were last scored.

    Attributes:
        study: None if its file cannot be read, or has changed since.
        edits: How it has changed.
    """

    session: Session
    facts: dict[int, Fact]
    study: Study | None
    edits: list[str]


class Workspace:
    def __init__(self, study_path: Path) -> None:
        self.study_path = study_path
        self.root = study_path.parent.resolve() / f"{study_path.stem}{RESULTS_SUFFIX}"
        self.checkpoint = self.root / CHECKPOINT
        self.log = self.root / "log.txt"
        self.jobs = Jobs(self.root)
        self._moving = self.root / ARCHIVE / "moving"
        self._run_lock = self.root / "run.lock"

    def study(self, settings: Mapping[str, Any] | None = None, *, anew: bool = False) -> Study:
        """`settings` are for its `[run]`. Unless `anew`, a regularization goes on from where it stands."""
        if self.study_path.suffix.lower() != CONTROL_SUFFIX:
            return read_study(self.study_path, settings)
        header = None if anew else read_header(self.checkpoint)
        return translate(self.study_path, settings or {}, header.fingerprint.get("prior") if header else None)

    def is_running(self) -> bool:
        return locks.is_held(self._run_lock)

    def refuse_if_running(self) -> None:
        if self.is_running():
            raise self._busy()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.root.mkdir(exist_ok=True)
        deadline = time.monotonic() + MOMENT_SECONDS  # Whoever only looks at the lock lets go by then.
        with locks.hold(self._run_lock, lambda: time.monotonic() < deadline) as held:
            if not held:
                raise self._busy()
            self._finish_archive()
            yield

    @property
    def is_begun(self) -> bool:
        return self.checkpoint.exists() or (self.root / FACTS).exists()

    def read(self, study: Study | None = None) -> Results:
        """The results so far, without disturbing a run. `study` is its file, if that has been read."""
        if not self.checkpoint.exists():
            if not self.study_path.exists():
                raise StudyError(f"there is no file {self.study_path}")
            raise StudyError(
                f"{self.study_path} has no results yet. Start with `vrpopt run` or `vrpopt ask`."
            )
        stored, edits = read_checkpoint(self.checkpoint), []
        facts = read_facts(self.root)  # They are read last, so that they are never behind.
        with contextlib.suppress(StudyError, OSError):
            scorer = Scorer(study or self.study(), stored.fingerprint.get("constants"))
            if is_current(stored, scorer):
                problem = scorer.problem(scorer.layout(common_rows(rows_in(stored.events))))
                return Results(Session.read(self.checkpoint, stored, scored=problem), facts, scorer.study, [])
            edits = scorer.edits_since(stored)
        return Results(Session.read(self.checkpoint, stored), facts, None, edits)

    def open(self, study: Study, *, by_hand: bool = False, accept: bool = False) -> StudySession:
        """The run, for writing. With `by_hand`, pending points stay with those who asked for them."""
        self._finish_archive()
        journal = Journal(self.checkpoint, QUEUE_SECONDS, is_derived=True)
        try:
            stored, log = journal.open(), FactLog(self.root)
            scorer = Scorer(study, self._compare_simulator(study, stored, log, accept))
            is_migrated = stored is not None and self._adopt(study, stored, log)
            return StudySession(
                scorer, log, journal, stored, by_hand=by_hand, accept=accept, is_migrated=is_migrated
            )
        except BaseException:
            journal.close()
            raise

    def export(self, file: IO[str], *, is_relative: bool = False) -> None:
        """With `is_relative`, the evaluations' folders are named from the next archive."""

        def name_folder(folder: Path | None) -> str:
            folder = folder if folder and folder.is_dir() else self.root
            # Older archives stay where they are, while the rest moves into the next.
            start = self.next_archive() if folder.is_relative_to(self.root / ARCHIVE) else self.root
            return os.path.relpath(folder, start) if is_relative else str(folder)

        results = self.read()
        session, groups = results.session, results.study.groups if results.study else {}
        write_csv(file, history_of(session), results.facts, session.fingerprint, name_folder, groups)

    def next_archive(self) -> Path:
        return next(p for n in itertools.count(1) if not (p := self.root / ARCHIVE / str(n)).exists())

    def archive(self) -> Path:
        """Set the results aside, so that the study begins anew."""
        self.jobs.stop_all()
        table = io.StringIO()
        with contextlib.suppress(CheckpointError, StudyError):
            self.export(table, is_relative=True)
        (self.root / ARCHIVED_TABLE).write_text(table.getvalue(), CSV_ENCODING, errors="replace")
        self._moving.mkdir(parents=True)
        target = self.next_archive()
        self._finish_archive()
        return target

    def _finish_archive(self) -> None:
        """Also one that was cut short, so that results never part from the record of their simulator."""
        if self._moving.exists():
            for path in self.root.iterdir():
                if path not in (self._moving.parent, self._run_lock):
                    patiently(functools.partial(path.rename, self._moving / path.name))
            patiently(lambda: self._moving.rename(self.next_archive()))

    def _adopt(self, study: Study, stored: Contents, log: FactLog) -> bool:
        """Add to the facts what only the checkpoint has, as all in an older format. Returns whether any."""

        def kept(fact: Fact) -> Fact:
            whole = fact.completed(study)[0]
            return replace(whole, score=None) if len(whole.outputs(study)) == len(study.outputs) else whole

        if lacking := numbered(stored.events).keys() - log.facts.keys():
            log.add(kept(fact) for fact in facts_in(self.root, stored) if fact.number in lacking)
        return bool(lacking) or stored.format < FORMAT

    def _compare_simulator(
        self, study: Study, stored: Contents | None, log: FactLog, accept: bool
    ) -> Constants:
        """Refuse another simulator, and note this one. Returns the constants that were or are variables."""
        before, events = read_simulator(self.root), stored.events if stored else []
        number = max(log.next_number, next_id(events), max(numbered(events), default=-1) + 1)
        changes, found = fingerprint.compare(before, study, fallbacks_used(log.facts))
        if changes and number and not accept:
            raise StudyChanged(
                f"the stored results do not fit {self.study_path}: the simulator has changed "
                f"({', '.join(changes[:FEW])}).\nYou can:\n  - undo the change\n"
                "  - keep the results with `vrpopt run --accept`, if the change leaves them as they are\n"
                f"  - begin anew with `vrpopt run --restart`, which moves them to {self.root / ARCHIVE}"
            )
        try:
            variables = before.get("variables", study.variables)
            constants = revised(before.get("constants", {}), study, variables, found, number)
        except StudyError as error:
            raise StudyChanged(f"{error} Or begin anew with `vrpopt run --restart`.") from None
        now = fingerprint.of_simulator(study, study.simulation) if study.simulation else before
        now = fingerprint.with_former_cells(now, before)
        now = fingerprint.without_newcomers(now, before if number and not changes else {})
        now = now | {"variables": list(study.variables), "constants": constants}
        if now != before or (stored and stored.format < FORMAT):
            with replacing(self.root / SIMULATOR) as file:
                file.write(json.dumps(now, indent=2).encode())
        return constants

    def _busy(self) -> StudyError:
        return StudyError(
            f"{self.study_path} is being run by another process. `vrpopt status` shows how far."
        )


def read_simulator(root: Path) -> dict[str, Any]:
    """What made the results under `root`, as far as that is known."""
    known = json.loads((root / SIMULATOR).read_bytes()) if (root / SIMULATOR).exists() else {}
    if "variables" not in known and (header := read_header(root / CHECKPOINT)):
        known["variables"] = header.problem["names"]
    return known


def read_facts(root: Path) -> dict[int, Fact]:
    """Those under `root`, in any format. This writes nothing."""
    facts, header = FactLog(root).facts, read_header(root / CHECKPOINT)
    if header and header.format < FORMAT:
        return {fact.number: fact for fact in facts_in(root, read_checkpoint(root / CHECKPOINT))} | facts
    return facts
