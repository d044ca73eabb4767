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
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from vrpopt.cluster.slurm import VISIBLE_SECONDS
from vrpopt.core import locks
from vrpopt.core.outcome import Outcome
from vrpopt.core.pauses import WATCH_SECONDS
from vrpopt.simulator.errors import Stopped
from vrpopt.simulator.execution import shared_files
from vrpopt.simulator.execution.shared_files import write_whole
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program import processes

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
        self._revoke()
        write_whole(self._permit, run)
        return run

    def permitted_run(self) -> str | None:
        """None means that all evaluations are to stop."""
        return _read_text(self._permit)

    def withdraw_permit(self) -> None:
        self._revoke()
        shared_files.remove(self._permit)

    def stop_all(self) -> None:
        """End every evaluation, whichever run started it."""
        self.withdraw_permit()
        self.wait(STOP_SECONDS)
        for number in set(self.numbers()) - set(self.running()):
            if not self._file(number, "json").exists():  # its worker may have died and left it running
                processes.end_all_attempts(self.folder(number))
                self.forget(number)

    def wait(self, seconds: float) -> None:
        """Wait until no evaluation is running, or for so long."""
        deadline = time.monotonic() + seconds
        while self.running() and time.monotonic() < deadline:
            time.sleep(locks.RETRY_SECONDS)

    def numbers(self) -> list[int]:
        """The evaluations that are queued or have started, and whose outcome is not yet in the checkpoint."""
        names = shared_files.names_in(self._permit.parent)
        return sorted({int(stem) for name in names if (stem := name.partition(".")[0]).isdigit()})

    def finished(self) -> set[int]:
        """Those that have left an outcome, or are doing so."""
        names = shared_files.names_in(self._permit.parent)
        return {int(name[:-5]) for name in names if name.endswith(".json") and name[:-5].isdigit()}

    def running(self) -> list[int]:
        return [number for number in self.numbers() if locks.is_held(self._file(number, "lock"))]

    @contextlib.contextmanager
    def claim(self, number: int, run: str) -> Iterator[Callable[[], bool]]:
        """Wait until nobody else works on this evaluation. Gives a function that tells whether to stop."""
        lock, owner, name = self._file(number, "lock"), self._file(number, "owner"), uuid.uuid4().hex

        def is_known() -> bool:
            return self.permitted_run() == run or run in (_read_text(self._revoked) or "")

        def may_start() -> bool:
            return self.permitted_run() == run and not processes.shutdown.is_set()

        def must_stop() -> bool:
            # Where locks do not work, or not between machines, the last to claim it has the evaluation.
            is_ours = os.path.lexists(lock) and _read_text(owner) == name
            return processes.shutdown.is_set() or self.permitted_run() is None or not is_ours

        if not (may_start() or (await_file(is_known) and may_start())):
            raise Stopped
        with locks.hold(lock, may_start) as held:
            if not (held and may_start()):
                raise Stopped
            owner.write_text(name, "ascii")
            yield must_stop

    def call_file(self, number: int) -> Path:
        """Where a batch job finds what it is to do, for as long as that is wanted."""
        return self._file(number, "call")

    def outcome(self, number: int, asked: Point) -> Outcome | None:
        try:
            record = json.loads(shared_files.read(self._file(number, "json")) or b"")
        except ValueError:  # there is none, or it is being written
            return None
        return Outcome(**record["outcome"]) if record["asked"] == asked else None

    def leave(self, number: int, asked: Point, outcome: Outcome) -> None:
        record = {"asked": asked, "outcome": vars(outcome)}
        self._file(number, "json").write_bytes(json.dumps(record).encode())

    def forget(self, number: int) -> None:
        # The lock goes before the outcome, so whoever has waited for it and finds no outcome knows why.
        for suffix in ("call", "lock", "json", "owner"):
            with contextlib.suppress(OSError):  # on Windows, while someone looks at it
                self._file(number, suffix).unlink()

    @cached_property
    def _permit(self) -> Path:
        return self.root / "jobs" / "permit"

    @property
    def _revoked(self) -> Path:
        return self._permit.with_name("revoked")

    def _revoke(self) -> None:
        """Lets a job tell a permit that is gone from one that its machine does not see yet."""
        if run := self.permitted_run():
            # The permit must go even if the disk is full.
            with contextlib.suppress(OSError), self._revoked.open("a", encoding="ascii") as file:
                print(run, file=file)

    def _file(self, number: int, suffix: str) -> Path:
        return self._permit.with_name(f"{number}.{suffix}")


def await_file(is_there: Callable[[], object]) -> bool:
    """Wait for what another machine has written to show on this one. Returns whether it did."""
    deadline = time.monotonic() + VISIBLE_SECONDS
    while not is_there():
        if time.monotonic() > deadline or processes.shutdown.wait(WATCH_SECONDS):
            return False
    return True


def _read_text(path: Path) -> str | None:
    content = shared_files.read(path)
    return None if content is None else content.decode("ascii", "replace")
