"""Evaluations to a target on Cat-Suite and on three designs from catalogues, beside four peers."""

import argparse
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import numpy as np

from ..harness.ours import LABEL, source_hash
from ..harness.output import RESULTS, publish, table
from ..harness.scoring import Scores, geometric_mean
from ..peers import choices as peers
from ..problems.catalogues import designs
from ..problems.mixed import Mixed, cat_suite
from .runs import TOLERANCES, Run, ours, targets

SEEDS = 5


@dataclass(frozen=True)
class Peer:
    """Unless the benchmark is complete, it runs with so many seeds, on a part of Cat-Suite, and this far."""

    label: str
    package: str
    solver: Callable[..., None]
    seeds: int
    stride: int | None = 1  # None leaves Cat-Suite out.
    most: float = math.inf

    def runs(self, problem: Mixed, index: int | None, *, complete: bool) -> list[Run]:
        """`index` is the problem's place in Cat-Suite, if it has one."""
        is_in = index is None or (self.stride is not None and index % self.stride == 0)
        most = math.inf if complete else self.most
        key = f"{self.label}-{version(self.package)}-{most}"
        seeds = SEEDS if complete else self.seeds * is_in
        return [Run(key, self.solver, problem, seed, most) for seed in range(seeds)]


PEERS = (
    Peer("CatCMAwM", "cmaes", peers.cat_cma, SEEDS),
    Peer("TPE", "optuna", peers.tpe, 1),
    Peer("NOMAD", "PyNomadBBO", peers.nomad, 1, stride=3),
    Peer("GPSampler", "optuna", peers.gp_sampler, 1, stride=None, most=100),
)


def own_runs(problem: Mixed, search: str, *, to_end: bool = False) -> list[Run]:
    key, solver = f"vrpopt-{search}-{source_hash()}{'-whole' * to_end}", partial(ours, search=search)
    return [Run(key, solver, problem, seed, to_end=to_end) for seed in range(SEEDS)]


def compare(runs: dict[Mixed, dict[str, list[Run]]]) -> str:
    scores = [
        Scores(
            {
                problem: {
                    label: [run.evaluations(level) for run in each] for label, each in row.items() if each
                }
                for problem, row in runs.items()
            },
            LABEL,
        )
        for level in range(len(TOLERANCES))
    ]
    header, summary = ["solver", "problems"], []
    for tolerance in TOLERANCES:
        header += [f"solved, τ = {tolerance:g}", "over the best peer", "vrpopt over this"]
    for solver in (fine := scores[-1]).solvers:
        figures = [
            (f"{s.solved(solver):.1f}", f"{s.ratio(solver):.2f}", f"{s.ratio_to(solver):.2f}") for s in scores
        ]
        summary.append([solver, len(fine.attempted(solver)), *(cell for each in figures for cell in each)])
    rows = [
        [p.name, p.n, *(fine.describe(s, p) for s in fine.solvers), f"{fine.ratio_on(LABEL, p):.2f}"]
        for p in runs
    ]
    details = table(
        [f"evaluations to τ = {TOLERANCES[-1]:g}", "n", *fine.solvers, "over the best peer"], rows
    )
    shared = [problem for problem, row in runs.items() if all(row[solver] for solver in fine.solvers)]
    ratios = " and ".join(f"{geometric_mean([s.ratio_on(LABEL, p) for p in shared]):.2f}" for s in scores)
    remark = f"On the {len(shared)} problems that all of these ran, vrpopt over the best peer is {ratios}."
    return "\n\n".join([table(header, summary), *[remark] * (len(shared) < len(runs)), details])


def whole_runs(problems: Sequence[Mixed]) -> str:
    rows = []
    for problem in problems:
        records = [run.record() for run in own_runs(problem, "local", to_end=True)]
        counts = [len(record["values"]) for record in records]
        right = sum(min(record["values"]) <= targets(problem)[-1] for record in records)
        milliseconds = 1000 * sum(record["seconds"] for record in records) / sum(counts)
        sizes = " × ".join(str(len(rows)) for rows in problem.catalogues)
        spent = f"{geometric_mean(counts):.0f} ({np.min(counts)} to {np.max(counts)})"
        rows.append([problem.name, sizes, spent, f"{right} of {SEEDS}", f"{milliseconds:.0f}"])
    return table(["design", "rows", "evaluations until it stops", "at the target", "ms for each"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--complete", action="store_true", help="make every run, which takes many hours")
    parser.add_argument("--peers-only", nargs="+", metavar="LABEL", help="only fill the cache for these")
    parser.add_argument("--docs", action="store_true", help="also write the tables into benchmarks/results")
    options = parser.parse_args()
    report = partial(publish, to_docs=options.docs, page=RESULTS / "choices.md")
    for name, problems, search in (("designs", designs(), "local"), ("cat-suite", cat_suite(), "global")):
        runs = {
            problem: {LABEL: own_runs(problem, search, to_end=search == "local")}
            | {
                peer.label: peer.runs(problem, i if search == "global" else None, complete=options.complete)
                for peer in PEERS
            }
            for i, problem in enumerate(problems)
        }
        if options.peers_only:
            for run in (run for label in options.peers_only for row in runs.values() for run in row[label]):
                run.record()
        else:
            report(name, compare(runs))
    if not options.peers_only:
        report("whole runs", whole_runs(designs()))


if __name__ == "__main__":
    main()
