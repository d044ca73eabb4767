"""Performs the runs that are not yet cached, in one process or several."""

import multiprocessing
import sys
from collections.abc import Iterable

from tqdm import tqdm

from .trial import Run

_queue: list[Run] = []  # inherited by forked workers, since problems and solvers do not pickle


def _perform(index: int) -> str:
    run = _queue[index]
    error = run.record().error
    return error and f"{run.solver.label} on {run.problem.name}, seed {run.seed}, raised {error}"


def perform(runs: Iterable[Run], processes: int = 1) -> None:
    _queue[:] = [run for run in runs if run.cached() is None]
    indices = range(len(_queue))
    if processes == 1:
        _follow(map(_perform, indices))
    else:
        with multiprocessing.get_context("fork").Pool(processes) as pool:
            _follow(pool.imap_unordered(_perform, indices))


def _follow(outcomes: Iterable[str]) -> None:
    for complaint in tqdm(outcomes, total=len(_queue), unit="run", disable=None, leave=False):
        if complaint:
            tqdm.write(complaint, file=sys.stderr)
