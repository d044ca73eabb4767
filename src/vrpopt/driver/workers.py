"""Where evaluations run: in processes of our own, or on the executor that the user brings."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from vrpopt.cluster.dask import DaskExecutor
from vrpopt.cluster.submitit import SubmititExecutor
from vrpopt.core.outcome import Outcome
from vrpopt.core.pauses import MOMENT_SECONDS

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def adapted(executor: Any, say: Callable[[str], object]) -> contextlib.AbstractContextManager[Any]:
    """`executor`, made to report a cluster's faults as such. Its kind is known by name, to import nothing."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(executor).__mro__}
    if ("submitit", "Executor") in kinds:
        return contextlib.closing(SubmititExecutor(executor, _has_failed, say))
    if ("distributed", "Client") in kinds:
        executor = DaskExecutor(executor)
    elif ("distributed", "ClientExecutor") in kinds:
        with contextlib.suppress(AttributeError):  # should Dask rename these, its own futures serve
            executor = DaskExecutor(executor._client, **executor._kwargs)
    return contextlib.nullcontext(executor)


def _has_failed(outcome: Outcome) -> bool:
    parts = (outcome.value, () if outcome.constraints is None else outcome.constraints)
    try:
        return not all(np.isfinite(np.asarray(part, dtype=float)).all() for part in parts)
    except (RuntimeError, TypeError, ValueError):  # the optimizer will say what it makes of this
        return True


class MapExecutor:
    """The `map` of a pool as an executor. A map waits for its results, so each call gets a thread."""

    def __init__(self, mapper: Callable[..., Any]) -> None:
        self._map = mapper
        while isinstance(mapper, partial):
            mapper = mapper.func
        pool = getattr(mapper, "__self__", None)
        size = getattr(pool, "_max_workers", None) or getattr(pool, "_processes", None)
        if not size and mapper is not map:  # It may not bear calls from several threads.
            warnings.warn(
                "workers is not the map of a pool whose size is known, so it gets one point at a time. To "
                "evaluate in parallel, give workers a number, and executor if you have one",
                stacklevel=3,
            )
        self.size: int = size or 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()

        def wait() -> None:
            try:
                future.set_result(next(iter(self._map(partial(_apply, function), [arguments]))))
            except BaseException as error:
                future.set_exception(error)

        # After Ctrl-C a pool may never answer, which must not keep the program from ending.
        threading.Thread(target=wait, daemon=True).start()
        return future


def _apply(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return function(*arguments)


class Processes:
    """Worker processes that share no fate.

    In a process pool the death of one worker fails every task. So each worker here is a pool of its own.
    """

    def __init__(self, count: int) -> None:
        import loky

        self._loky = loky
        # The workers share the cores, unless the user has decided otherwise.
        threads = str(max(loky.cpu_count() // count, 1))
        self._environment = {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES}
        self._latest: dict[Any, Future[Any]] = {}  # each pool, and the task it was last given

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        for pool in [pool for pool, future in self._latest.items() if future.done()]:
            try:
                self._latest[pool] = pool.submit(function, *arguments)
                return self._latest[pool]
            except self._loky.BrokenProcessPool:
                del self._latest[pool]
                pool.shutdown()
        pool = self._loky.ProcessPoolExecutor(
            max_workers=1, initializer=_prepare_worker, initargs=(os.getpid(),), env=self._environment
        )
        self._latest[pool] = pool.submit(function, *arguments)
        return self._latest[pool]

    def close(self) -> None:
        """End the workers, and with them any evaluation that still runs."""
        # Shutting a pool down takes as long as its interpreter needs to exit, so they do it side by side.
        closers = [
            threading.Thread(target=pool.shutdown, kwargs={"kill_workers": not future.done()})
            for pool, future in self._latest.items()
        ]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join()


def _prepare_worker(parent: int) -> None:
    # Ctrl-C reaches the whole process group, and the parent decides what becomes of the workers. A handler,
    # unlike SIG_IGN, is not inherited by the programs that an objective starts.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    if os.getppid() == parent:
        threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()


def _exit_when_orphaned(parent: int) -> None:
    """After `kill -9` of the parent, nobody could take the result. Windows does not tell an orphan."""
    while os.getppid() == parent:
        time.sleep(MOMENT_SECONDS)
    os._exit(1)
