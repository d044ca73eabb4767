"""Time to target for fits on 4, 8 and 16 workers, with simulated run times."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle

from ..harness.ours import LABEL
from ..harness.schedule import Schedule
from ..harness.scoring import Scores
from ..harness.trial import Run
from ..peers.least_squares import LM, TRANQUILO, TRF, tranquilo
from ..problems.problem import Problem
from . import race
from .session import FitSession, add_nist_option, fit_options
from .suites import FitSuite, Sample

MIN_N = 6
WORKERS = (4, 8, 16)
SPREADS = {"equal": 0.0, "log-normal": 0.5}
SAMPLES = {TRANQUILO.label: Sample(stride=3, seeds=1)}

Runs = Mapping[Problem, Sequence[Run]]


def worker_time(run: Run, schedule: Schedule, seed: int) -> float:
    """The time to target multiplied by the workers: as many evaluations as would have fitted into it."""
    record = run.record()
    if (evaluations := record.evaluations_to(run.goal)) == math.inf:
        return math.inf
    return schedule.workers * schedule.time_of(evaluations, seed, record.batches or None)


def scores(
    session: FitSession, suite: FitSuite, problems: Sequence[Problem], peers: Mapping[str, Runs], on: Schedule
) -> Scores:
    """A peer's points do not depend on the run times, so one run of it is timed with every seed."""
    solvers = {LABEL: session.run_ours(suite, problems, schedule=on), **peers}
    times = {
        problem: {
            label: [worker_time(run, on, seed) for seed, run in zip(session.seeds, cycle(runs[problem]))]
            for label, runs in solvers.items()
            if problem in runs
        }
        for problem in problems
    }
    return session.checked(f"{on.workers} workers", Scores(times, LABEL, list(peers)))


def main() -> None:
    parser = fit_options(__doc__)
    add_nist_option(parser)
    parser.add_argument("--workers", nargs="+", type=int, choices=WORKERS, default=WORKERS)
    parser.add_argument("--run-times", nargs="+", choices=SPREADS, default=list(SPREADS))
    session = FitSession(parser)
    options = session.options
    if options.docs and (set(options.workers) != set(WORKERS) or set(options.run_times) != set(SPREADS)):
        parser.error("--docs is for all the workers and run times together")
    smooth = race.suites(session)["smooth"]
    suite = replace(smooth, load=lambda: [p for p in smooth.problems if p.n >= MIN_N], samples=SAMPLES)
    problems = session.require(suite.problems)
    columns = {}
    for workers in options.workers:
        peers = {
            peer.label: session.peer_runs(suite, peer, problems, f"{workers} workers")
            for peer in (LM, TRF, tranquilo(workers))
        }
        for name in () if session.peers_only else options.run_times:
            schedule = Schedule(workers, SPREADS[name])
            columns[f"{workers}, {name}"] = scores(session, suite, problems, peers, schedule)
    session.report("fit-workers", columns)


if __name__ == "__main__":
    main()
