"""A study's evaluations as tasks of a Dask cluster, whose scheduler and workers may come and go."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vrpopt.cluster.dask import DaskExecutor, DaskTask
from vrpopt.cluster.errors import JobLost, WorkerDied
from vrpopt.simulator.errors import Stopped, StudyError
from vrpopt.simulator.execution.supervisor import Supervisor, SupervisorDied


class DaskTasks:
    """An executor."""

    def __init__(self, address: str, log: Path) -> None:
        self._address, self._log = address, log
        try:
            self._executor = self._connect()
        except JobLost as error:
            raise StudyError(f"run.dask: {error}") from None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> _Simulating:
        if self._executor.client.status not in ("running", "connecting"):  # it has given its scheduler up
            self._executor = self._connect()
        return _Simulating(self._executor.submit(_supervised, self._log, function, *arguments))

    def close(self) -> None:
        self._executor.client.close()

    def _connect(self) -> DaskExecutor:
        try:
            from distributed import Client
        except ImportError:
            raise StudyError("run.dask needs the package distributed: pip install 'vrpopt[dask]'") from None
        try:
            return DaskExecutor(Client(self._address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise JobLost(f"cannot reach a scheduler at {self._address}: {error}") from None


class _Simulating:
    """The simulator is a process of its own, so it is never why a worker dies."""

    def __init__(self, task: DaskTask) -> None:
        self._task = task
        self.add_done_callback, self.done, self.cancel = task.add_done_callback, task.done, task.cancel

    def result(self) -> Any:
        try:
            return self._task.result()
        except WorkerDied:
            raise JobLost("its Dask worker died") from None
        except (Stopped, SupervisorDied):
            raise JobLost("it was ended on its Dask worker") from None


def _supervised(log: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """A worker exits when it loses its scheduler. The simulation goes on, and leaves its outcome."""
    with contextlib.closing(Supervisor(1, log)) as supervisor:
        return supervisor.submit(function, *arguments).result()
