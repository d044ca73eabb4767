"""Where evaluations run: on this machine, on a Dask cluster, or as Slurm jobs."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.supervisor import Supervisor
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import Workspace


def open_executor(study: Study, workspace: Workspace) -> contextlib.AbstractContextManager[Any]:
    if study.dask:
        return _dask(study.dask)
    if study.slurm is not None:
        return contextlib.closing(_Slurm(study.slurm, workspace.root / "slurm"))
    return contextlib.closing(Supervisor(workspace.jobs, study.workers, workspace.log))


@contextlib.contextmanager
def _dask(address: str) -> Iterator[Any]:
    try:
        client = _import("distributed", extra="dask").Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(f"run.dask: cannot reach a scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


class _Slurm:
    """submitit, with jobs cancelled last: a simulation that Slurm ends unannounced would count as failed."""

    def __init__(self, settings: Mapping[str, Any], logs: Path) -> None:
        submitit = _import("submitit", extra="slurm")
        self._failed_job = submitit.core.utils.FailedJobError
        self._jobs: set[Any] = set()
        parameters = dict(settings)
        try:
            self._executor = submitit.AutoExecutor(logs, cluster=parameters.pop("cluster", "slurm"))
            self._executor.update_parameters(**parameters)
        except (
            AssertionError,
            NameError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:  # it raises all these
            raise StudyError(f"run.slurm: {error}") from None

    def submit(self, function: Callable[..., Any], *arguments: Any) -> SimpleNamespace:
        with self._plain_errors():
            job = self._executor.submit(function, *arguments)
        self._jobs.add(job)

        def result() -> Any:
            self._jobs.discard(job)
            with self._plain_errors():
                return job.result()

        return SimpleNamespace(done=job.done, result=result)

    def close(self) -> None:
        for job in self._jobs:
            job.cancel(check=False)

    @contextlib.contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except self._failed_job as error:
            raise StudyError(f"run.slurm: {error}") from None


def _import(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise StudyError(f"run.{extra} needs the package {name}: pip install 'vrpopt[{extra}]'") from None
