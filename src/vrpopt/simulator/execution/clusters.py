"""Where evaluations run: on this machine, on a Dask cluster, or as Slurm jobs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from vrpopt.simulator.execution.dask_tasks import DaskTasks
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.execution.slurm_jobs import SlurmJobs
from vrpopt.simulator.execution.slurm_settings import read_slurm_settings
from vrpopt.simulator.execution.supervisor import Supervisor
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import Workspace


def open_executor(
    study: Study, simulation: Simulation, workspace: Workspace, say: Callable[[str], object]
) -> contextlib.AbstractContextManager[Any]:
    if study.dask:
        return contextlib.closing(DaskTasks(study.dask, workspace.log))
    if study.slurm is not None:
        settings = read_slurm_settings(study.slurm, study.path, simulation.timeout, simulation.retries)
        return contextlib.closing(SlurmJobs(settings, workspace.jobs, say))
    return contextlib.closing(Supervisor(study.workers, workspace.log))
