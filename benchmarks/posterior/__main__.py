"""The errors of 95% intervals beside those of peers, how often they cover the truth, and what they cost."""

import argparse
import heapq
import os
import time
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

import vrpopt

from ..harness.output import RESULTS, publish, table
from . import solvers
from .problems import Calibration, circuits, formulas, petab
from .reference import cached, interval_error, reference

PAGE = RESULTS / "posterior.md"
MARKS = (20, 40)  # evaluations for each parameter, with the search
# Each peer has so many evaluations for each parameter.
PEERS = {"linear": (solvers.linear, 0), "ES-MDA": (solvers.smoother, 200), "emcee": (solvers.emcee, 200)}
WORKERS = 8


def peer_error(problem: Calibration, label: str, solver, mark: int, seed: int) -> float:
    def compute() -> float:
        return interval_error(problem, solver(problem, mark * problem.n, seed))

    return cached(f"{label}-{mark}-{problem.name}-{seed}", compute)


def our_errors(problem: Calibration, seed: int) -> list[tuple[float, bool, float]]:
    """The error, the flag and the evaluations at each mark. A run that ended early stands for the next."""
    found = []
    for mark in MARKS:
        if not found or found[-1][2] == MARKS[len(found) - 1]:
            result = solvers.ours(problem, mark * problem.n, seed)
        error = interval_error(problem, result.posterior.samples)
        found.append((error, result.posterior.reliable, result.nfev / problem.n))
    return found


def race(problems: list[Calibration], options: argparse.Namespace) -> str:
    rows, columns = [], []
    for problem in problems:
        ours = np.array([our_errors(problem, seed) for seed in range(options.seeds)])
        peers = [
            np.median([peer_error(problem, label, *peer, seed) for seed in range(options.seeds)])
            for label, peer in PEERS.items()
        ]
        vbmc = np.nan
        if problem.n <= options.pyvbmc:
            vbmc = peer_error(problem, f"pyvbmc-{version('pyvbmc')}", solvers.pyvbmc, MARKS[1], 0)
        errors, reliable, spent = ours[:, 1].T
        unflagged = errors[reliable > 0].max(initial=0) or np.nan
        columns.append(
            [*np.median(ours[:, :, 0], axis=0), unflagged, vbmc, *peers, reference(problem)["error"]]
        )
        flags = f"{reliable.sum():.0f} of {options.seeds}"
        rows.append([problem.name, *_figures(columns[-1]), flags, f"{np.median(spent):.0f} n"])
        print(*rows[-1], flush=True)
    rows.append(["median", *_figures(np.nanmedian(columns, axis=0)), "", ""])
    header = ["", "20 n", "40 n", "worst reliable", "PyVBMC", *PEERS, "the truth", "reliable", "stops at"]
    return table(header, rows)


def _figures(errors) -> list[str]:
    return ["" if np.isnan(error) else f"{error:.2f}" if error > 0.1 else f"{error:.3f}" for error in errors]


def coverage(truths: int) -> str:
    """Hill's curve and its value beyond the data. The truth is drawn from the prior."""
    doses, means, decades = (
        np.r_[np.geomspace(0.1, 6, 12), 30],
        np.array([10, 3, 1.3]),
        np.array([0.2, 0.3, 0.1]),
    )
    sigma, hits, reliable = ["response"] * 12 + [np.inf], [], []

    def hill(x: np.ndarray, data: np.ndarray | float = 0.0) -> np.ndarray:
        return x[0] * doses ** x[2] / (x[1] ** x[2] + doses ** x[2]) - data

    for seed in range(truths):
        rng = np.random.default_rng(seed)
        truth = means * 10 ** (decades * rng.normal(size=3))
        data = np.r_[hill(truth)[:-1] + 0.3 * 10 ** rng.uniform(-0.5, 0.5) * rng.normal(size=12), 0]
        start = [
            vrpopt.Variable(mean, log=True, prior=(mean, sd)) for mean, sd in zip(means, decades, strict=True)
        ]
        result = vrpopt.minimize(
            partial(hill, data=data),
            start,
            combine="squares",
            sigma=sigma,
            posterior=True,
            max_evals=60,
            seed=seed,
        )
        bars, posterior = vrpopt.error_bars(result), result.posterior
        linear = result.outputs[-1] + bars._reach(0.95) * bars.output_errors[-1] * np.array([-1, 1])
        both = [[*posterior.interval(), posterior.output_interval()[-1]], [*bars.interval(), linear]]
        lower, upper, true = *np.moveaxis(both, -1, 0), np.r_[truth, hill(truth)[-1]]
        hits.append((lower <= true) & (true <= upper))
        reliable.append(posterior.reliable)
    labels = f"the posterior ({np.mean(reliable):.0%} reliable)", "linear"
    rows = [[label, *map("{:.1%}".format, row)] for label, row in zip(labels, np.mean(hits, 0), strict=True)]
    return table([f"{truths} truths", "height", "midpoint", "steepness", "forecast"], rows)


def stage_time(problem: Calibration, workers: int, seed: int) -> tuple[float, int]:
    """The simulated time from the end of the search, and the evaluations. Each takes between 0.5 and 1.5."""
    run, rng, now, busy = (
        solvers.optimizer(problem, 100 * problem.n, seed),
        np.random.default_rng(seed),
        0.0,
        [],
    )
    while run.result.posterior is None:
        run.tell(x := run.ask(), problem.residuals(x[None])[0])
    searched = len(run.history)
    while not run.done:
        while len(busy) < workers and not run.done:
            heapq.heappush(busy, (now + rng.uniform(0.5, 1.5), run.ask().tolist()))
        now, x = heapq.heappop(busy)
        run.tell(x, problem.residuals(np.array([x]))[0])
    return max([now, *(end for end, _ in busy)]), len(run.history) + len(busy) - searched


def workers(problems: list[Calibration]) -> str:
    rows, totals = [], np.zeros(2)
    for problem in problems:
        (alone, count), (together, more) = (stage_time(problem, each, 0) for each in (1, WORKERS))
        rows.append([problem.name, count, more, f"{together / alone:.2f}"])
        totals += alone, together
    rows.append(["all", "", "", f"{totals[1] / totals[0]:.2f}"])
    return table(["", "evaluations, 1 worker", f"{WORKERS} workers", "share of the time"], rows)


def own_time(problem: Calibration) -> str:
    """With 1,000 outputs, each a random mixture of bent functions of the 10 parameters."""
    rng = np.random.default_rng(0)
    inner, outer, noise = (
        rng.normal(size=(10, 200)) / 3,
        rng.normal(size=(200, 1000)) / 100,
        rng.normal(size=1000),
    )
    wide = replace(problem, residuals=lambda x: np.tanh(x @ inner) @ outer - noise, prior=None)
    run, seconds = solvers.optimizer(wide, 400, 0), []
    while not run.done:
        start = time.process_time()
        run.tell(x := run.ask(), wide.residuals(x[None])[0])
        seconds.append(time.process_time() - start)
    start, posterior = time.process_time(), run.result.posterior
    posterior.interval()
    drawing, batches = time.process_time() - start, np.sort(seconds)[-len(run.history._sampled.errors) :]
    start = time.process_time()
    solvers.smoother(wide, 2000, 0)
    row = [
        len(seconds),
        len(batches),
        *(f"{each:.2f} s" for each in (np.median(batches), batches[-1], drawing)),
    ]
    header = ["evaluations", "batches", "median batch", "longest", "the draws", "all of ES-MDA at 200 n"]
    return table(header, [[*row, f"{time.process_time() - start:.2f} s"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", default=["race", "coverage", "workers", "time"], help="by default all four")
    add(
        "--petab", type=Path, default=os.environ.get("VRPOPT_PETAB"), help="the collection's Benchmark-Models"
    )
    add("--seeds", type=int, default=5)
    add("--truths", type=int, default=200)
    add("--pyvbmc", type=int, default=10, metavar="N", help="run PyVBMC up to so many parameters")
    add("--docs", action="store_true", help="write the tables into results/")
    options = parser.parse_args()
    if "race" in options.parts and options.petab is None:
        parser.error("the race needs --petab, or VRPOPT_PETAB")
    parts = {
        "race": lambda: race([*formulas(), *circuits(), *petab(options.petab)], options),
        "coverage": lambda: coverage(options.truths),
        "workers": lambda: workers(formulas()),
        "time": lambda: own_time(next(problem for problem in formulas() if problem.n == 10)),
    }
    for name in options.parts:
        publish(name, parts[name](), options.docs, PAGE)


if __name__ == "__main__":
    main()
