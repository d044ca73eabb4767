"""Evaluations that outlive the run that asked for them.

Whoever evaluates holds that evaluation's lock, and leaves its outcome in a file. So a resumed run can simply
ask for it again: it waits while the first attempt lasts, and then finds the outcome. This goes through the
file system alone, and works alike for a local worker and for one on a cluster.
"""

from __future__ import annotations

import contextlib
import json
import os
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from vrpopt.run.outcome import Outcome
from vrpopt.simulator.errors import Stopped
from vrpopt.simulator.execution import locks, processes
from vrpopt.simulator.files.templates import Point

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
        for number in set(self.numbers()) - set(self.running()):
            if not self._file(number, "json").exists():  # its worker may have died and left it running
                processes.end_tree(str(self.folder(number)))
                self.forget(number)

    def wait(self, seconds: float) -> None:
        """Wait until no evaluation is running, or for so long."""
        deadline = time.monotonic() + seconds
        while self.running() and time.monotonic() < deadline:
            time.sleep(locks.RETRY_SECONDS)

    def numbers(self) -> list[int]:
        """The evaluations that have started, and whose outcome is not yet in the checkpoint."""
        names = os.listdir(self._permit.parent) if self._permit.parent.is_dir() else []
        return sorted({int(stem) for name in names if (stem := name.partition(".")[0]).isdigit()})

    def running(self) -> list[int]:
        return [number for number in self.numbers() if locks.is_held(self._file(number, "lock"))]

    @contextlib.contextmanager
    def claim(self, number: int, run: str) -> Iterator[None]:
        """Wait until nobody else works on this evaluation."""
        with locks.hold(self._file(number, "lock"), lambda: self.permitted_run() == run) as held:
            if not held or self.permitted_run() != run:
                raise Stopped
            yield

    def outcome(self, number: int, asked: Point) -> Outcome | None:
        try:
            record = json.loads(self._file(number, "json").read_bytes())
        except (FileNotFoundError, ValueError):  # the second while it is being written
            return None
        return Outcome(**record["outcome"]) if record["asked"] == asked else None

    def leave(self, number: int, asked: Point, outcome: Outcome) -> None:
        record = {"asked": asked, "outcome": vars(outcome)}
        self._file(number, "json").write_bytes(json.dumps(record).encode())

    def forget(self, number: int) -> None:
        for suffix in ("json", "lock"):
            with contextlib.suppress(OSError):  # on Windows, while someone looks at it
                self._file(number, suffix).unlink()

    @cached_property
    def _permit(self) -> Path:
        return self.root / "jobs" / "permit"

    def _file(self, number: int, suffix: str) -> Path:
        return self._permit.with_name(f"{number}.{suffix}")


def write_whole(path: Path, content: str) -> None:
    draft = path.with_suffix(".draft")
    draft.write_text(content, "ascii")
    draft.replace(path)
