"""The folder beside a study file that holds all its results."""

from __future__ import annotations

import contextlib
import io
import itertools
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from vrpopt import CheckpointError, VRPOptimizer
from vrpopt.core import locks
from vrpopt.history import Evaluation
from vrpopt.run.checkpoint import Checkpoint, CheckpointMismatchError, read_fingerprint
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.jobs import Jobs, write_whole
from vrpopt.simulator.optimizer import StudyOptimizer
from vrpopt.simulator.results import CSV_ENCODING, write_csv
from vrpopt.simulator.study import fingerprint
from vrpopt.simulator.study.definition import Study, read_study

CHECKPOINT, SIMULATOR, ARCHIVED_TABLE = "checkpoint.jsonl", "simulator.json", "results.csv"
QUEUE_SECONDS = 600  # how long `ask` and `tell` wait for their turn
GLANCE_SECONDS = 1.0  # whoever only looks at the run's lock has let go of it within this time


class StudyChanged(StudyError):
    """The stored results do not belong to the study as it is now."""


class Workspace:
    def __init__(self, study_path: Path) -> None:
        self.study_path = study_path
        self.root = study_path.parent.resolve() / f"{study_path.stem}.vrpopt"
        self.checkpoint = self.root / CHECKPOINT
        self.log = self.root / "log.txt"
        self.jobs = Jobs(self.root)
        self._simulator = self.root / SIMULATOR
        self._run_lock = self.root / "run.lock"

    def is_running(self) -> bool:
        return locks.is_held(self._run_lock)

    def refuse_if_running(self) -> None:
        if self.is_running():
            raise self._busy()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.root.mkdir(exist_ok=True)
        deadline = time.monotonic() + GLANCE_SECONDS
        with locks.hold(self._run_lock, lambda: time.monotonic() < deadline) as held:
            if not held:
                raise self._busy()
            yield

    def read(self) -> VRPOptimizer:
        """The results so far, without disturbing a run."""
        if not self.checkpoint.exists():
            if not self.study_path.exists():
                raise StudyError(f"there is no file {self.study_path}")
            raise StudyError(
                f"{self.study_path} has no results yet. Start with `vrpopt run` or `vrpopt ask`."
            )
        return VRPOptimizer.load(self.checkpoint)

    def read_with_study(self) -> tuple[VRPOptimizer, Study | None]:
        """The results so far, and the study if its file still fits them."""
        with contextlib.suppress(StudyError, CheckpointMismatchError, OSError):
            study = read_study(self.study_path)
            if self.description() == json.loads(json.dumps(fingerprint.of_goal(study))):
                return StudyOptimizer.read(study, self.checkpoint), study
        return self.read(), None

    def folder_of(self, evaluation: Evaluation) -> Path | None:
        """Where its files are, if it has any."""
        if "folder" in evaluation.notes:
            folder = self.root / evaluation.notes["folder"]
        elif evaluation.id is not None:
            folder = self.jobs.folder(evaluation.id)
        else:
            return None
        return folder if folder.is_dir() else None

    def description(self) -> dict[str, Any]:
        """The outputs, objective and constraints that the stored results belong to."""
        return read_fingerprint(self.checkpoint)

    def open(self, study: Study, *, by_hand: bool = False, accept: bool = False) -> VRPOptimizer:
        """The optimizer, for writing. With `by_hand`, pending points stay with those who asked for them."""
        self.root.mkdir(exist_ok=True)
        checkpoint = Checkpoint(
            self.checkpoint, fingerprint=fingerprint.of_goal(study), wait=QUEUE_SECONDS, reoffer=not by_hand
        )
        try:
            optimizer = StudyOptimizer.begin(study, checkpoint)
        except CheckpointMismatchError as error:
            raise self._changed(error.difference) from None
        try:
            self._compare_simulator(study, accept)
        except BaseException:
            optimizer.close()
            raise
        return optimizer

    def export(self, file: IO[str], *, is_relative: bool = False) -> None:
        """With `is_relative`, the evaluations' folders are named from this folder."""
        history, description = self.read().history, self.description()
        vectors = description.get("vectors", {})

        def name_folder(evaluation: Evaluation) -> str:
            folder = self.folder_of(evaluation)
            if folder is None or not is_relative:
                return str(folder or "")
            # Older archives stay where they are, while the rest moves into the next.
            start = self.next_archive() if folder.is_relative_to(self.root / "archive") else self.root
            return os.path.relpath(folder, start) if folder.is_relative_to(self.root) else str(folder)

        numbers = [name for name in description["outputs"] if name not in vectors]
        write_csv(file, history, history.names or (), numbers, name_folder if vectors else None)

    def next_archive(self) -> Path:
        return next(p for n in itertools.count(1) if not (p := self.root / "archive" / str(n)).exists())

    def archive(self) -> Path:
        """Set the results aside, so that the study begins anew."""
        self.jobs.stop_all()
        target, table = self.next_archive(), io.StringIO()
        with contextlib.suppress(CheckpointError):
            self.export(table, is_relative=True)
        target.mkdir(parents=True)
        (target / ARCHIVED_TABLE).write_text(table.getvalue(), CSV_ENCODING, errors="replace")
        # The checkpoint goes last: if this is cut short, no folder is left that a new study would overwrite.
        for path in sorted(self.root.iterdir(), key=lambda path: path == self.checkpoint):
            if path not in (target.parent, self._run_lock):
                path.rename(target / path.name)
        return target

    def _compare_simulator(self, study: Study, accept: bool) -> None:
        if study.simulation is None:
            return
        now = fingerprint.of_simulator(study.simulation)
        if self._simulator.exists() and not accept:
            before = json.loads(self._simulator.read_bytes())
            if changes := fingerprint.changes(before, now):
                raise self._changed(
                    f"the simulator has changed ({', '.join(changes[:5])})",
                    "if the change leaves the results as they are, go on with `vrpopt run --accept`",
                )
        write_whole(self._simulator, json.dumps(now, indent=2))

    def _changed(self, reason: str, *more_ways: str) -> StudyChanged:
        ways = [
            "undo the change",
            *more_ways,
            f"begin anew with `vrpopt run --restart`, which moves the results to {self.root / 'archive'}. "
            "If their outputs still hold, name the results.csv there as `earlier` in [run]",
        ]
        return StudyChanged(
            f"the stored results do not fit {self.study_path}: {reason}.\nYou can:\n"
            + "\n".join(f"  - {way}" for way in ways)
        )

    def _busy(self) -> StudyError:
        return StudyError(
            f"{self.study_path} is being run by another process. `vrpopt status` shows how far."
        )
