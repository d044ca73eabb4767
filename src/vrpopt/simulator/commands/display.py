"""The progress of a run: a live line on a terminal, and plain lines everywhere else."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from pathlib import Path

from tqdm import tqdm

from vrpopt import VRPOptimizer
from vrpopt.history import Evaluation, cause_of
from vrpopt.text.markup import printable

REFRESH_SECONDS = 1.0  # so that the clock moves while evaluations take hours


class Display:
    def __init__(
        self, optimizer: VRPOptimizer, log: Path, budget: int | None, max_time: float | None
    ) -> None:
        self._optimizer, history = optimizer, optimizer.history
        self._log = log.open("a", encoding="utf-8", errors="replace", buffering=1)
        self._budget, self._max_time = budget, max_time
        self._began, self._done_before = time.monotonic(), len(history)
        self._failed = int(history.failed.sum())
        self._running = 0
        self._closed = threading.Event()
        self._bar = None
        if sys.stderr.isatty():
            self._bar = tqdm(desc=self._state(), bar_format="{desc}", leave=False, dynamic_ncols=True)
            threading.Thread(target=self._keep_fresh, daemon=True).start()

    def started(self, number: int) -> None:
        self._running += 1
        self._refresh()

    def finished(self, evaluation: Evaluation) -> None:
        self._running = max(self._running - 1, 0)
        self._failed += evaluation.failed
        outcome = f"failed, {cause_of(evaluation)}" if evaluation.failed else f"{evaluation.fun:.10g}"
        self.say(f"evaluation {evaluation.id}: {outcome} ({self._state()})", on_terminal=evaluation.failed)
        self._refresh()

    def say(self, line: str, *, on_terminal: bool = True) -> None:
        self.log(line)
        # A reader that has gone, as `head` does, is no reason to end a run.
        with contextlib.suppress(OSError):
            if self._bar is None or on_terminal:
                tqdm.write(printable(line), file=sys.stderr)

    def log(self, line: str) -> None:
        self._log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {printable(line)}\n")

    def close(self) -> None:
        self._closed.set()
        if self._bar is not None:
            self._bar.close()
        self._log.close()

    def _state(self) -> str:
        history = self._optimizer.history
        done = len(history)
        parts = [
            f"{done}/{self._budget} done" if self._budget else f"{done} done",
            f"{self._running} running",
            f"{self._failed} failed",
        ]
        if history.best is not None:
            parts.append(f"best {history[history.best].fun:.6g}")
        elapsed = time.monotonic() - self._began
        limits = [] if self._max_time is None else [self._max_time - elapsed]
        if self._budget and done > self._done_before:
            limits.append(elapsed * (self._budget - done) / (done - self._done_before))
        if limits:
            parts.append(f"up to {tqdm.format_interval(max(min(limits), 0))} left")
        return ", ".join(parts)

    def _refresh(self) -> None:
        if self._bar is not None:
            self._bar.set_description_str(self._state())

    def _keep_fresh(self) -> None:
        while not self._closed.wait(REFRESH_SECONDS):
            self._refresh()
