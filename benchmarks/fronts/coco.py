"""The share of the targets of COCO's bbob-biobj that vrpopt reaches in 10 dimensions, by COCO's own log."""

import contextlib
import tempfile
from pathlib import Path

import cocoex
import numpy as np
from scipy.stats import sem

from ..harness.ours import source_hash
from ..harness.output import table
from ..harness.schedule import Schedule
from ..harness.trial import CACHE
from ..problems.tradeoffs import Tradeoff
from .session import SEEDS, read_options, report, search

N, FUNCTIONS, MARKS = 10, range(1, 56), (20, 100)
TARGETS = np.r_[-np.logspace(-4, -5, 6), 0, np.logspace(-5, 0, 51)]  # distances from the best hypervolume


def distances(function: int, instance: int, multiple: int) -> np.ndarray:
    """Rows of an evaluation count and the distance then, for each new target that was hit."""
    path = CACHE / "fronts" / f"coco-{source_hash()}" / f"{function}-{instance}-{multiple}.npy"
    if not path.exists():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", f"dimensions: {N}")
            f = suite.get_problem_by_function_dimension_instance(function, N, instance)
            f.observe_with(observer := cocoex.Observer("bbob-biobj", "log_nondominated: none"))
            box = np.full(N, 5.0)  # COCO names it as the region that holds both ends of the front.
            search(f, Tradeoff(f.id, lambda x: [0, 0], -box, box), multiple * N, instance, Schedule())
            f.free()
            (log,) = Path(observer.result_folder).rglob("*_hyp.dat")
            rows = np.loadtxt(log, comments="%", usecols=(0, 1), ndmin=2)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, rows)
    return np.load(path)


def share(rows: np.ndarray, mark: int) -> float:
    return float((rows[rows[:, 0] <= mark * N, 1].min(initial=np.inf) <= TARGETS).mean())


def main() -> None:
    options = read_options(__doc__)
    cocoex.log_level("warning")
    marks = MARKS if options.complete else MARKS[:1]
    logs = [
        distances(function, instance, marks[-1])
        for function in FUNCTIONS[:: 1 if options.complete else 2]
        for instance in (range(1, SEEDS + 1) if options.complete else [1 + function % SEEDS])
    ]
    rows = []
    for mark in marks:
        shares = [share(log, mark) for log in logs]
        rows.append([f"{mark} n", len(logs), f"{np.mean(shares):.3f} ± {sem(shares):.3f}"])
    report(options, "coco", table(["evaluations", "runs", "share of the targets"], rows))


if __name__ == "__main__":
    main()
