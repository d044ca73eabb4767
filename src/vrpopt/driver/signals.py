"""Holding back Ctrl-C for the moment in which an evaluation is being recorded."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any


class SignalGate:
    """Within `installed`, the Python handlers of SIGINT and SIGTERM run only outside of `with gate:`.

    A second signal goes through at once, so that a disk that hangs cannot make the run unstoppable.
    """

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._shut = False
        self._held: int | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            for number in (
                signal.SIGINT,
                signal.SIGTERM,
                *([signal.Signals["SIGBREAK"]] if sys.platform == "win32" else []),
            ):
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        try:
            yield
        finally:
            for taken, original in self._handlers.items():
                signal.signal(taken, original)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._shut and self._held is None:
            self._held = number
        else:
            self._held = None
            self._handlers[number](number, frame)

    def __enter__(self) -> None:
        self._shut = True

    def __exit__(self, *exception: object) -> None:
        self._shut = False
        if self._held is not None:
            self._receive(self._held, None)
