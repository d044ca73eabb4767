"""The progress of a run: live lines on a terminal, and plain lines everywhere else."""

from __future__ import annotations

import contextlib
import itertools
import os
import sys
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tqdm import tqdm

from vrpopt.core.pauses import MOMENT_SECONDS
from vrpopt.history import Evaluation, cause_of, number_of
from vrpopt.inference.front import describe_growth, format_values
from vrpopt.optimizer import history_of
from vrpopt.report.constraints import broken
from vrpopt.simulator.store.session import StudySession
from vrpopt.text.layout import FEW, roughly, shown
from vrpopt.text.markup import printable

_USUAL_SIZE = os.terminal_size((80, 24))  # A terminal may not know its own.


class Display:
    def __init__(self, session: StudySession, log: Path) -> None:
        self._session, history = session, history_of(session)
        self._log = log.open("a", encoding="utf-8", errors="replace", buffering=1)
        self._budget, self._max_time = session.scorer.limits.max_evals, session.scorer.limits.max_time
        self._began, self._done_before = time.monotonic(), len(session.log.facts)
        self._failed = int(history.failed.sum())
        self._running = 0
        self._closed = threading.Event()
        self._drawing = threading.Lock()
        self._bars: list[tqdm[Any]] = []
        if sys.stderr.isatty():
            size = _terminal_size()
            needed = wrap_values(
                dict.fromkeys(history.names or (), -sys.float_info.max), size.columns - 1, FEW
            )
            for i in range(1 + min(len(needed), size.lines // 3)):
                self._bars.append(
                    tqdm(
                        bar_format="{desc}", leave=False, position=i, ncols=size.columns - 1, nrows=size.lines
                    )
                )
            self._refresh()
            threading.Thread(target=self._keep_fresh, daemon=True).start()

    def started(self, number: int) -> None:
        self._running += 1
        self._refresh()

    def finished(self, evaluation: Evaluation) -> None:
        self._running = max(self._running - 1, 0)
        self._failed += evaluation.failed
        outcome = (
            f"failed, {cause_of(evaluation)}" if evaluation.failed else format_values(evaluation.fun, 10)
        )
        if not evaluation.failed and (
            names := broken(history_of(self._session), -1, self._session.fingerprint)
        ):
            outcome += f", but it breaks {', '.join(names)}"
        line = f"evaluation {number_of(evaluation)}: {outcome} ({self._state()})"
        self.say(line, on_terminal=evaluation.failed)
        self._refresh()

    def say(self, line: str, *, on_terminal: bool = True) -> None:
        self.log(line)
        # A reader that has gone, as `head` does, is no reason to end a run.
        with contextlib.suppress(OSError):
            if not self._bars or on_terminal:
                tqdm.write(printable(line), file=sys.stderr)

    def log(self, line: str) -> None:
        self._log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {printable(line)}\n")

    def close(self) -> None:
        self._closed.set()
        with self._drawing:
            while self._bars:
                self._bars.pop().close()
        self._log.close()

    def _state(self) -> str:
        history = history_of(self._session)
        done = len(self._session.log.facts)
        parts = [
            f"{done}/{self._budget} done" if self._budget else f"{done} done",
            f"{self._running} running",
            f"{self._failed} failed",
        ]
        if history._front:
            parts.append(describe_growth(history, self._session.remaining))
        elif history.best is not None and history._problem.in_subspace:
            parts.append(f"best misfit {history._misfit(history.best):.6g}")
        elif history.best is not None:
            names = broken(history, history.best, self._session.fingerprint)
            parts.append(
                f"none feasible, closest breaks {names[0]}"
                if names
                else f"best {history[history.best].fun:.6g}"
            )
        if self._session.record.sampling:
            parts.append("now for the posterior")
        elif (remaining := self._session.remaining) is not None and not history._front:
            parts.append(f"about {roughly(remaining)} to gain")
        elapsed = time.monotonic() - self._began
        limits = [] if self._max_time is None else [self._max_time - elapsed]
        if self._budget and done > self._done_before:
            limits.append(elapsed * (self._budget - done) / (done - self._done_before))
        if limits:
            parts.append(f"up to {tqdm.format_interval(max(min(limits), 0))} left")
        return ", ".join(parts)

    def _refresh(self) -> None:
        with self._drawing:
            if not self._bars:
                return
            # A line that reached the last column would wrap, and leave a copy behind at each refresh.
            history, width = history_of(self._session), _terminal_size().columns - 1
            best = {} if history.best is None else history[history.best].x
            lines = [self._state(), *wrap_values(best, width, len(self._bars) - 1)]
            for bar, line in zip(self._bars, itertools.chain(lines, itertools.repeat(" ")), strict=False):
                bar.ncols = width
                bar.set_description_str(line)

    def _keep_fresh(self) -> None:
        while not self._closed.wait(MOMENT_SECONDS):
            self._refresh()


def wrap_values(values: Mapping[str, float], width: int, most_lines: int) -> list[str]:
    """As many of the values as fit, and then how many more there are."""
    pairs = [
        f"  {' '.join(printable(name).split())} = {printable(shown(value, 6))}"
        for name, value in values.items()
    ]
    lines: list[str] = []
    for i, pair in enumerate(pairs):
        rest = len(pairs) - i - 1
        reserve = len(f"  and {rest} more") if rest and len(lines) == most_lines else 0
        if lines and len(lines[-1]) + len(pair) + reserve <= width:
            lines[-1] += pair
        elif len(lines) < most_lines:
            lines.append(pair)
        else:
            return [*lines[:-1], f"{''.join(lines[-1:])}  and {rest + 1} more"]
    return lines


def _terminal_size() -> os.terminal_size:
    with contextlib.suppress(OSError, ValueError):
        if all(size := os.get_terminal_size(sys.stderr.fileno())):
            return size
    return _USUAL_SIZE
