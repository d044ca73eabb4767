"""Time to target on 1 to 16 workers, with simulated run times."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from .harness import figures
from .harness.ours import LABEL
from .harness.output import table
from .harness.schedule import Schedule
from .harness.scoring import MISS_COST, geometric_mean
from .harness.session import Session, shared_options
from .harness.suites import SUITES
from .harness.trial import Run
from .peers.local import PEERS, peer, run_cma
from .problems.problem import Problem

SUITE = SUITES["smooth"]
SIZES = range(8, 16)
WORKERS = (1, 2, 4, 8, 16)
SPREADS = {"equal run times": 0.0, "log-normal run times": 0.5}


def reached(run: Run) -> bool:
    return run.record().best <= run.goal


def time_to_target(run: Run, schedule: Schedule, seed: int, batch: int | None = None) -> float:
    evaluations = min(run.record().evaluations_to(run.goal), MISS_COST * run.problem.budget)
    return schedule.time_of(evaluations, seed, batch)


def cma_run(problem: Problem, workers: int, seed: int) -> tuple[Run, int]:
    """CMA-ES with its default population rounded up so that no worker idles, and that population."""
    default = 4 + int(3 * math.log(problem.n))
    population = workers * math.ceil(default / workers)
    solver = PEERS["cma"]
    if population != default:
        solver = peer(solver.label, "cma", partial(run_cma, popsize=population), random=True)
        solver = replace(solver, variant=f"population{population}")
    return SUITE.runs(solver, problem, [seed])[0], population


def lbfgsb_run(problem: Problem, workers: int, seed: int) -> tuple[Run, int]:
    """L-BFGS-B, with a value and its n differences evaluated as one batch."""
    return SUITE.runs(PEERS["lbfgsb"], problem)[0], problem.n + 1


BATCHED_PEERS = {"CMA-ES": cma_run, "L-BFGS-B": lbfgsb_run}


def mean_times(session: Session, problems: Sequence[Problem], schedule: Schedule) -> dict[str, float]:
    # On one worker the run times cannot change the order, so the main benchmark's runs serve.
    ours = session.run_ours(SUITE, problems, schedule=schedule if schedule.workers > 1 else Schedule())
    times = {LABEL: [time_to_target(run, schedule, run.seed) for runs in ours.values() for run in runs]}
    for label, plan in BATCHED_PEERS.items():
        planned = [(*plan(p, schedule.workers, seed), seed) for p in problems for seed in session.seeds]
        session.perform(run for run, _, _ in planned)
        times[label] = [time_to_target(run, schedule, seed, batch) for run, batch, seed in planned]
    return {label: geometric_mean(values) for label, values in times.items()}


def main() -> None:
    session = Session(shared_options(__doc__))
    candidates = session.require([problem for problem in SUITE.problems if problem.n in SIZES])
    # A miss costs a fixed number of evaluations, which would pass for a perfect speed-up.
    problems = [p for p, runs in session.run_ours(SUITE, candidates).items() if any(map(reached, runs))]
    if not problems:
        session.parser.error("vrpopt solves none of these problems on one worker")

    panels = {}
    for title, spread in SPREADS.items():
        times = [mean_times(session, problems, Schedule(workers, spread)) for workers in WORKERS]
        panels[title] = {label: [times[0][LABEL] / row[label] for row in times] for label in times[0]}

    rows = [
        [f"{label}, {title}", *(f"{speed:.2f}" for speed in values)]
        for title, speeds in panels.items()
        for label, values in speeds.items()
    ]
    left_out = ", ".join(p.name for p in candidates if p not in problems) or "none"
    parts = [
        table(["workers", *WORKERS], rows),
        f"Seeds: {len(session.seeds)}. Problems: {len(problems)}.",
        f"Left out because vrpopt never solves them on one worker: {left_out}.",
    ]
    session.publish("workers", "\n\n".join(parts))
    if session.options.docs:
        session.publish("workers-figure", figures.speedups(WORKERS, panels))


if __name__ == "__main__":
    main()
