"""What the benchmarks of failures share: their options, their page, and runs whose failures are counted."""

import argparse
import math
from dataclasses import dataclass, replace

import numpy as np

from ..harness.output import RESULTS, publish
from ..harness.trial import EXACT, Record, Run, Solver
from ..problems.problem import Problem

SEEDS = 5


def failure_options(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--seeds", type=int, default=SEEDS, help=f"how many (default: {SEEDS})")
    add("--nomad-seeds", type=int, default=SEEDS, help="fewer for NOMAD, which is slow")
    add("--docs", action="store_true", help="also write the table into benchmarks/results")
    return parser


def seeds_for(solver: Solver, options: argparse.Namespace) -> range:
    return range(min(options.seeds, options.nomad_seeds) if solver.label == "NOMAD" else options.seeds)


def report(options: argparse.Namespace, name: str, text: str) -> None:
    publish(name, text, options.docs, RESULTS / "failures.md")


def best_within(record: Record, evaluations: int) -> float:
    pairs = zip(record.counts, record.values, strict=True)
    return min((value for count, value in pairs if count <= evaluations), default=math.inf)


@dataclass(frozen=True)
class Counted:
    record: Record
    failed: np.ndarray  # for each evaluation

    @classmethod
    def run(cls, solver: Solver, problem: Problem, seed: int, goal: float = -math.inf) -> "Counted":
        """It is not cached, since the cache does not hold the failures."""
        values = []

        def noted(x: np.ndarray) -> float:
            values.append(problem.f(x))
            return values[-1]

        record = Run(solver, replace(problem, f=noted), EXACT, seed, goal).perform()
        if record.error:
            raise RuntimeError(f"{solver.label} on {problem.name}, seed {seed}: {record.error}")
        return cls(record, np.isnan(values))

    @property
    def streak(self) -> int:
        """The most failures in a row."""
        return int(np.diff(np.flatnonzero(np.r_[True, ~self.failed, True])).max()) - 1
