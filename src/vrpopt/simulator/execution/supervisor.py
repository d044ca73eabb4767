"""A detached process that runs evaluations on this machine, one thread each.

Only a program's parent learns its exit code. Were that the run itself or a worker of Dask, its death would
waste every simulation under way. The supervisor sees them to their end, time limits included, and then exits.
"""

from __future__ import annotations

import contextlib
import itertools
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from vrpopt.simulator.errors import Stopped, StudyError
from vrpopt.simulator.execution.jobs import STOP_SECONDS
from vrpopt.simulator.program import processes

# The package's __init__ is passed over: it loads NumPy and SciPy, which would hold up the first simulation
# by a second. So no module that an evaluation needs may import them.
_START = """
import importlib.util, sys
sys.modules["vrpopt"] = importlib.util.module_from_spec(importlib.util.find_spec("vrpopt"))
importlib.import_module(sys.argv[1]).serve(*sys.argv[2:])
"""


class SupervisorDied(StudyError):
    """The detached process was killed, or could not start."""


def serving(module: str, *arguments: str) -> list[str]:
    """The command that calls `serve(*arguments)` of this module in a new interpreter."""
    # -P keeps the user's own files from being imported in place of a library.
    return [sys.executable, "-P", "-c", _START, module, *arguments]


class Supervisor:
    """The run's end: an executor."""

    def __init__(self, workers: int, log: Path) -> None:
        with log.open("ab") as stderr:
            self._process = subprocess.Popen(
                serving(__name__, str(workers)),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                **processes.DETACHED,
            )
        assert self._process.stdin and self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        self._death = SupervisorDied(
            f"the process that runs the simulations has died. See {log}, and run again."
        )
        self._futures: dict[int, Future[Any]] = {}
        self._function: Callable[..., Any] | None = None
        self._keys = itertools.count()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        key = next(self._keys)
        future = self._futures[key] = Future()
        future.set_running_or_notify_cancel()
        # The function holds the templates, which may be large. None stands for the one sent last.
        if not _send(self._requests, (key, None if function is self._function else function, arguments)):
            raise self._death
        self._function = function
        return future

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._requests.close()
        try:
            self._process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._listener.join()
        self._replies.close()

    def _listen(self) -> None:
        for key, result, error in _receive(self._replies):
            future = self._futures.pop(key)
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)
        for future in list(self._futures.values()):
            future.set_exception(self._death)


def _send(pipe: IO[bytes], message: tuple[Any, ...]) -> bool:
    """Whether the other end is still there."""
    data = pickle.dumps(message)
    try:
        pipe.write(data)
        pipe.flush()
    except OSError:
        return False
    return True


def _receive(pipe: IO[bytes]) -> Iterator[Any]:
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # the other end is gone, perhaps in mid-word
        while True:
            yield pickle.load(pipe)


def serve(workers: str) -> None:
    """The supervisor's end: take calls from standard input until it closes, and answer on standard output."""
    one_reply_at_a_time = threading.Lock()

    def work(replies: IO[bytes], key: int, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        result, error = None, None
        try:
            result = function(*arguments)
        except (Stopped, StudyError, OSError) as expected:
            error = expected
        except Exception:
            error = StudyError(f"an evaluation ended in an internal error:\n{traceback.format_exc()}")
        with one_reply_at_a_time:
            _send(replies, (key, result, error))

    processes.shut_down_on_signals()
    with (
        contextlib.suppress(OSError),  # replies are left over if the run was killed
        open(sys.stdout.fileno(), "wb", closefd=False) as replies,
        ThreadPoolExecutor(int(workers)) as threads,
    ):
        function: Any = None
        for key, new_function, arguments in _receive(sys.stdin.buffer):
            function = new_function or function
            threads.submit(work, replies, key, function, arguments)
