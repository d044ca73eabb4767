"""The options that the benchmarks of several objectives share, and the runs of vrpopt and of its peers."""

import argparse
from functools import partial
from importlib.metadata import version
from itertools import groupby
from operator import itemgetter

import numpy as np

import vrpopt

from ..harness.ours import source_hash
from ..harness.output import RESULTS, publish
from ..harness.schedule import Schedule
from ..peers.fronts import PEERS, Function
from ..problems.tradeoffs import Tradeoff, designs, pairs
from .runs import CTOL, Run

PAGE = RESULTS / "fronts.md"
SUITES = {"pairs": pairs, "designs": designs}
SEEDS, MULTIPLE = 5, 50
LONG_SEEDS, SHORT_MULTIPLE = 2, 20  # In a sample, vrpopt's other seeds stop early.
# The distribution, the seeds and the budget over n of each peer, unless every run is asked for.
SAMPLE = {
    "GPSampler": ("optuna", 1, SHORT_MULTIPLE),
    "TPE": ("optuna", 1, MULTIPLE),
    "NOMAD": ("PyNomadBBO", 1, MULTIPLE),
    "NSGA-II": ("pymoo", SEEDS, MULTIPLE),
}


def search(f: Function, problem: Tradeoff, budget: int, seed: int, schedule: Schedule, **options) -> None:
    """Keeps the schedule's workers busy, and ends early if the optimizer says so."""
    bounds = list(zip(problem.lower, problem.upper, strict=True))
    options |= {"n_constraints": problem.n_constraints, "ctol": CTOL} if problem.n_constraints else {}
    optimizer = vrpopt.VRPOptimizer(
        problem.x0, bounds=bounds, objectives=problem.m, max_evals=budget, seed=seed, **options
    )
    running, asked = {}, 0
    for _, ending in groupby(schedule.endings(seed), key=itemgetter(0)):
        while len(running) < schedule.workers and asked < budget and not optimizer.done:
            running[asked], asked = optimizer.ask(), asked + 1
        if not running:
            return
        for _, number in ending:
            if (x := running.pop(number, None)) is not None:
                values, constraints = np.split(f(x), [problem.m])
                optimizer.tell(x, values, constraints if len(constraints) else None)


def ours(problem: Tradeoff, seed: int, multiple: int = MULTIPLE, workers: int = 1, **options) -> Run:
    label = "-".join(map(str, ["vrpopt", source_hash(), workers, *options.values()]))
    return Run(label, partial(search, schedule=Schedule(workers), **options), problem, seed, multiple)


def all_seeds(problem: Tradeoff, options: argparse.Namespace) -> list[Run]:
    long = SEEDS if options.complete else LONG_SEEDS
    return [ours(problem, seed, MULTIPLE if seed < long else SHORT_MULTIPLE) for seed in range(SEEDS)]


def peers(problem: Tradeoff, options: argparse.Namespace) -> dict[str, list[Run]]:
    runs = {}
    for name, (distribution, seeds, multiple) in SAMPLE.items():
        seeds, multiple = (SEEDS, MULTIPLE) if options.complete else (seeds, multiple)
        label = f"{name}-{version(distribution)}"
        own = [Run(label, PEERS[name], problem, seed, multiple) for seed in range(seeds)]
        if all(run.path.exists() for run in own) or not options.cached_peers:
            runs[name] = own
    return runs


def read_options(description: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--complete", action="store_true", help="make every run, not a sample")
    parser.add_argument("--cached-peers", action="store_true", help="leave out the peers that have not run")
    parser.add_argument("--docs", action="store_true", help="also write the tables into benchmarks/results")
    return parser.parse_args()


def report(options: argparse.Namespace, name: str, *parts: str) -> None:
    publish(name, "\n\n".join(parts), options.docs, PAGE)
