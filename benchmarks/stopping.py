"""What users pay: evaluations until a run stops by itself, with every solver at its defaults."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

import vrpopt

from .fits.session import FitSession, add_nist_option
from .fits.suites import EXACT_OUTPUTS, SIX_DIGIT_OUTPUTS, with_fit_budget
from .harness import tables
from .harness.execution import outcomes
from .harness.ours import LABEL, Ours
from .harness.output import RESULTS, publish, table
from .harness.scoring import Scores, geometric_mean
from .harness.session import shared_options
from .harness.trial import EXACT, Mode, Run, Solver, Trial
from .peers.defaults import FIT_PEERS, VALUE_PEERS
from .problems.classic import bounded, classic
from .problems.problem import Problem

MISS = 1e-5  # A run that leaves more than this share of the decrease has missed.
PROMISED = 1e-10
PAGE = RESULTS / "stopping.md"


@dataclass(frozen=True)
class AtDefaults(Ours):
    """It is not told a step either."""

    def arguments(self, trial: Trial) -> dict[str, object]:
        return super().arguments(trial) | {"step": None}


def compare(
    session: FitSession, problems: list[Problem], ours: Solver, peers: tuple[Solver, ...], mode: Mode
) -> tuple[Scores, list[float]]:
    """The scores, and the share of the decrease that each of our runs has left."""
    runs = {
        problem: {
            solver.label: [
                Run(solver, problem, mode, seed, -math.inf)
                for seed in (session.seeds if solver.random else [0])
            ]
            for solver in (ours, *peers)
        }
        for problem in problems
    }
    session.perform(run for row in runs.values() for each in row.values() for run in each)
    counts, lefts = {}, []
    for problem, row in runs.items():
        records = {label: [run.record() for run in each] for label, each in row.items()}
        lowest = min(record.best for each in records.values() for record in each)
        decrease = problem.f0 - lowest
        counts[problem] = {
            label: [r.evaluations if r.best - lowest <= MISS * decrease else math.inf for r in each]
            for label, each in records.items()
        }
        lefts += [(record.best - lowest) / decrease for record in records[LABEL]]
    return Scores(counts, LABEL), lefts


def cost_of_error_bars(ours: Ours, problem: Problem, mode: Mode, seed: int) -> tuple[float, bool]:
    """The evaluations for each variable that they add to a finished fit, and whether they are reliable."""
    trial = Trial(replace(problem, budget=2 * problem.budget), mode, seed, -math.inf)
    optimizer, counts = ours.optimizer(Trial(problem, mode, seed, -math.inf)), []
    for _ in range(2):
        while not optimizer.done:
            ours.tell(optimizer, trial, optimizer.ask())
        counts.append(optimizer.result.nfev)
        optimizer.measure_hess(max_evals=trial.problem.budget if counts[0] < problem.budget else None)
    try:
        reliable = vrpopt.error_bars(optimizer.result, "chi2").reliable
    except ValueError:
        reliable = False
    return (counts[1] - counts[0]) / problem.n, reliable


def main() -> None:
    parser = shared_options(__doc__)
    add_nist_option(parser)
    parser.add_argument("--verbose", action="store_true", help="print every problem's counts")
    session = FitSession(parser)
    fitter, plain = AtDefaults(told="outputs"), AtDefaults()
    fits = with_fit_budget(classic) + [data.problem(k) for data in session.datasets for k in (1, 2)]
    suites = {
        "fits": (fits, fitter, FIT_PEERS, EXACT_OUTPUTS),
        "bounded fits": (with_fit_budget(bounded), fitter, FIT_PEERS, EXACT_OUTPUTS),
        "one value": (classic(), plain, VALUE_PEERS, EXACT),
        "one value, bounded": (bounded(), plain, VALUE_PEERS, EXACT),
    }
    rows = []
    for title, (problems, ours, peers, mode) in suites.items():
        scores, lefts = compare(session, session.require(problems), ours.solver, peers, mode)
        if session.options.verbose:
            print(f"{title}\n\n{tables.by_problem(scores)}\n", flush=True)
        solved = ", ".join(f"{label} {scores.solved(label):.3g}" for label in scores.solvers)
        ours_cost = geometric_mean([scores.cost(LABEL, problem) for problem in scores.counts])
        others = ", ".join(f"{peer} {scores.ratio(peer):.2f}" for peer in scores.peers)
        kept = f"{np.mean(np.array(lefts) <= PROMISED):.0%}"
        rows.append(
            [
                title,
                len(scores.counts),
                f"{ours_cost:.0f}",
                f"{scores.ratio(LABEL):.2f}",
                others,
                solved,
                kept,
            ]
        )
    header = ["", "problems", "evaluations", "over the best peer", "each peer", "solved", "runs within 1e-10"]
    publish("until-it-stops", table(header, rows), session.options.docs, PAGE)

    rows = []
    for title, mode in {"exact": EXACT_OUTPUTS, "six digits": SIX_DIGIT_OUTPUTS}.items():
        jobs = [partial(cost_of_error_bars, fitter, problem, mode, 0) for problem in session.require(fits)]
        costs, reliable = np.transpose(list(outcomes(jobs, session.options.processes)))
        rows.append([title, f"{costs.mean():.2f} n", f"{np.mean(costs == 0):.0%}", f"{reliable.mean():.0%}"])
    header = ["outputs", "further evaluations", "fits that need none", "reliable"]
    publish("error-bars", table(header, rows), session.options.docs, PAGE)


if __name__ == "__main__":
    main()
