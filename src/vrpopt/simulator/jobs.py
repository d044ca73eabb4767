"""Evaluations that outlive the run that asked for them.

Whoever evaluates holds that evaluation's lock, and leaves its outcome in a file. So a resumed run can simply
ask for it again: it waits while the first attempt lasts, and then finds the outcome. This goes through the
file system alone, and works alike for a local worker and for one on a cluster.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from vrpopt.driver import Outcome
from vrpopt.simulator import processes
from vrpopt.simulator.errors import EvaluationFailed, Stopped
from vrpopt.simulator.outputs import Reading
from vrpopt.simulator.simulation import Simulation, error_output
from vrpopt.simulator.study import Study
from vrpopt.simulator.templates import Point, round_to_fields
from vrpopt.variable import limits

STOP_SECONDS = 5 * processes.GRACE_SECONDS  # the longest wait for stopped evaluations to end themselves


@dataclass(frozen=True)
class Jobs:
    """The evaluations in flight under the folder `root`."""

    root: Path

    def folder(self, number: int) -> Path:
        return self.root / "evaluations" / f"{number:05d}"

    def permit(self) -> str:
        """Begin a run, and name it. Jobs of earlier runs go on if they have started, but none starts."""
        run = uuid.uuid4().hex
        self._permit.parent.mkdir(parents=True, exist_ok=True)
        write_whole(self._permit, run)
        return run

    def permitted_run(self) -> str | None:
        """None means that all evaluations are to stop."""
        try:
            return self._permit.read_text("ascii")
        except FileNotFoundError:
            return None

    def withdraw_permit(self) -> None:
        self._permit.unlink(missing_ok=True)

    def stop_all(self) -> None:
        """End every evaluation, whichever run started it."""
        self.withdraw_permit()
        self.wait(STOP_SECONDS)
        for number in self.numbers():
            if not self._file(number, "json").exists():  # its worker may have died and left it running
                processes.end_tree(str(self.folder(number)))

    def wait(self, seconds: float) -> None:
        """Wait until no evaluation is running, or for so long."""
        deadline = time.monotonic() + seconds
        while self.running() and time.monotonic() < deadline:
            time.sleep(processes.WATCH_SECONDS)

    def numbers(self) -> list[int]:
        """The evaluations that have started, and whose outcome is not yet in the checkpoint."""
        names = os.listdir(self._permit.parent) if self._permit.parent.is_dir() else []
        return sorted({int(stem) for name in names if (stem := name.partition(".")[0]).isdigit()})

    def running(self) -> list[int]:
        return [number for number in self.numbers() if is_locked(self._file(number, "lock"))]

    @contextlib.contextmanager
    def claim(self, number: int, run: str) -> Iterator[None]:
        """Wait until nobody else works on this evaluation."""
        lock = filelock.FileLock(self._file(number, "lock"))
        while not lock.is_locked and self.permitted_run() == run:
            with contextlib.suppress(filelock.Timeout):
                lock.acquire(timeout=processes.WATCH_SECONDS)
        try:
            if self.permitted_run() != run:
                raise Stopped
            yield
        finally:
            lock.release()

    def outcome(self, number: int, asked: Point) -> Outcome | None:
        try:
            record = json.loads(self._file(number, "json").read_bytes())
        except (FileNotFoundError, ValueError):  # a power failure can leave the file empty
            return None
        return Outcome(**record["outcome"]) if record["asked"] == asked else None

    def leave(self, number: int, asked: Point, outcome: Outcome) -> None:
        record = {"asked": asked, "outcome": dataclasses.asdict(outcome)}
        write_whole(self._file(number, "json"), json.dumps(record))

    def forget(self, number: int) -> None:
        for suffix in ("json", "lock"):
            with contextlib.suppress(OSError):  # on Windows, while someone looks at it
                self._file(number, suffix).unlink()

    @property
    def _permit(self) -> Path:
        return self.root / "jobs" / "permit"

    def _file(self, number: int, suffix: str) -> Path:
        return self.root / f"jobs/{number}.{suffix}"


def is_locked(path: Path, patience: float = 0) -> bool:
    if not path.exists():
        return False
    try:
        with filelock.FileLock(path, timeout=patience):
            return False
    except filelock.Timeout:
        return True
    except PermissionError:  # someone else's study, which we may only read
        return False


def write_whole(path: Path, content: str) -> None:
    draft = path.with_suffix(".draft")
    draft.write_text(content, "ascii")
    draft.replace(path)


def judge(study: Study, point: Point, outputs: Mapping[str, float], **notes: Any) -> Outcome:
    """What the optimizer is told about a point with these outputs."""
    notes["outputs"] = dict(outputs)
    try:
        value, constraints = study.goal({**point, **outputs})
    except EvaluationFailed as failure:
        return failed(point, failure, **notes)
    return Outcome(value, constraints or None, point, notes)


def failed(point: Point, failure: EvaluationFailed, **notes: Any) -> Outcome:
    return Outcome(None, None, point, {**notes, "error": failure.cause, "message": failure.message})


def as_written(study: Study, simulation: Simulation, asked: Point) -> Point:
    """The point that the simulator gets, once its formats have rounded it."""
    point = dict(asked)
    for name, fields in simulation.fields.items():
        if formatted := [field for field in fields if field.format]:
            point[name] = round_to_fields(asked[name], formatted, *limits(study.variables[name]))
    return point


@dataclass(frozen=True)
class Evaluator:
    """The function that the driver sends to the workers."""

    study: Study
    simulation: Simulation
    jobs: Jobs
    run: str

    def __call__(self, number: int, x: Mapping[str, float]) -> Outcome:
        asked = self.study.point(x)
        with self.jobs.claim(number, self.run):
            outcome = self.jobs.outcome(number, asked)
            if outcome is None:
                for _ in range(1 + self.simulation.retries):
                    outcome = self._attempt(number, asked)
                    if outcome.value is not None:
                        break
                assert outcome is not None
                self.jobs.leave(number, asked, outcome)
            return outcome

    def _attempt(self, number: int, point: Point) -> Outcome:
        folder, began = self.jobs.folder(number), time.monotonic()
        try:
            point = as_written(self.study, self.simulation, point)
            readings = self.simulation.run(folder, point, number, lambda: self.jobs.permitted_run() is None)
        except EvaluationFailed as failure:
            return failed(point, failure, outputs={}, seconds=round(time.monotonic() - began, 4))
        seconds = round(time.monotonic() - began, 4)
        outputs = {name: reading.value for name, reading in readings.items() if isinstance(reading, Reading)}
        for unread in readings.values():
            if isinstance(unread, EvaluationFailed):
                message = f"{unread.message}\n{error_output(folder)}".strip()
                return failed(
                    point, EvaluationFailed(unread.cause, message), outputs=outputs, seconds=seconds
                )
        return judge(self.study, point, outputs, seconds=seconds)
