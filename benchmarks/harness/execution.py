"""Performs the runs that are not yet cached, or any other jobs, in one process or several."""

import multiprocessing
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

from tqdm import tqdm

from .trial import Run

T = TypeVar("T")

_queue: list[Callable] = []  # inherited by forked workers, since problems and solvers do not pickle


def _do(index: int) -> object:
    return _queue[index]()


def outcomes(jobs: Iterable[Callable[[], T]], processes: int = 1) -> Iterator[T]:
    """What each job returns, in their order."""
    _queue[:] = jobs
    indices = range(len(_queue))
    follow = partial(tqdm, total=len(_queue), unit="run", disable=None, leave=False)
    if processes == 1:
        yield from follow(map(_do, indices))
    else:
        with multiprocessing.get_context("fork").Pool(processes) as pool:
            yield from follow(pool.imap(_do, indices))


def _complaint(run: Run) -> str:
    error = run.record().error
    return error and f"{run.solver.label} on {run.problem.name}, seed {run.seed}, raised {error}"


def perform(runs: Iterable[Run], processes: int = 1) -> None:
    jobs = [partial(_complaint, run) for run in runs if run.cached() is None]
    for complaint in filter(None, outcomes(jobs, processes)):
        tqdm.write(complaint, file=sys.stderr)
