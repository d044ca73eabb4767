"""A Dask client as an executor, with the cluster's faults told apart from the function's."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from vrpopt.cluster.errors import ClusterError, JobLost, WorkerDied

_REASONS = {
    "scheduler-connection-lost": "the connection to Dask's scheduler was lost",
    "scheduler-restart": "the Dask cluster was restarted",
}


class DaskExecutor:
    """Unlike Dask's own, it keeps the reason of a cancellation, and no future of it waits for ever."""

    def __init__(self, client: Any, **options: Any) -> None:
        self.client = client
        self._options = options | {"pure": False}  # or a second try would get the first one's fate

    def submit(self, function: Callable[..., Any], *arguments: Any) -> DaskTask:
        if self.client.status == "connecting":
            raise JobLost("Dask's scheduler does not answer")
        if self.client.status != "running":
            raise ClusterError("the Dask client has closed, as it does when its scheduler stays away")
        return DaskTask(self.client, self.client.submit(function, *arguments, **self._options))


class DaskTask:
    def __init__(self, client: Any, future: Any) -> None:
        self._client, self._future = client, future

    def add_done_callback(self, callback: Callable[[Any], object]) -> None:
        self._future.add_done_callback(callback)

    def done(self) -> bool:
        return bool(self._future.done() or self._client.status == "closed")

    def cancel(self) -> None:
        if self._client.status == "running":
            self._future.cancel()

    def result(self) -> Any:
        if self._client.status != "running":
            raise JobLost(_REASONS["scheduler-connection-lost"])
        try:
            return self._future.result()
        except Exception as error:
            if type(error).__name__ == "KilledWorker":
                raise WorkerDied(f"KilledWorker: {error}") from error
            if self._future.status == "error" or not isinstance(error, CancelledError | OSError):
                raise
            reason = getattr(error, "reason", "scheduler-connection-lost")
            raise JobLost(_REASONS.get(reason, "Dask cancelled the task")) from error
