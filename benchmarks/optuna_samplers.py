"""VRPSampler beside Optuna's TPE and CMA-ES samplers, after 50 n trials on the smooth problems.

Each sampler has its default settings, gets the start as its first trial, and searches a box of five of the
problem's steps to either side of it.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import optuna
from optuna.distributions import FloatDistribution
from optuna.samplers import BaseSampler, CmaEsSampler, TPESampler

from vrpopt.integrations.optuna import VRPSampler

from .harness.ours import LABEL
from .harness.output import RESULTS, publish, table
from .harness.suites import SUITES
from .harness.trial import EXACT, Run, Solver, Trial
from .problems.problem import Problem

PAGE = RESULTS / "one-value.md"
TRIALS_PER_VARIABLE = 50
REACH = 5  # steps
TOLERANCES = (1e-1, 1e-3, 1e-5)
SOLVED = 1e-7  # two samplers that both leave less than this share of the decrease are level


def in_box(problem: Problem) -> Problem:
    reach = REACH * problem.step
    budget = TRIALS_PER_VARIABLE * problem.n
    return replace(problem, lower=problem.x0 - reach, upper=problem.x0 + reach, budget=budget)


def run_sampler(sampler: Callable[..., BaseSampler], trial: Trial) -> None:
    problem = trial.problem
    space = {f"x{i:02}": FloatDistribution(problem.lower[i], problem.upper[i]) for i in range(problem.n)}
    study = optuna.create_study(sampler=sampler(seed=trial.seed))
    study.enqueue_trial(dict(zip(space, problem.x0, strict=True)))
    for _ in range(problem.budget):
        asked = study.ask(space)
        study.tell(asked, trial.evaluate(np.array([asked.params[name] for name in space])))


OURS = Solver(LABEL, "vrpopt", partial(run_sampler, VRPSampler))
PEERS = (
    Solver("Optuna TPE", "optuna", partial(run_sampler, TPESampler)),
    Solver("Optuna CMA-ES", "optuna", partial(run_sampler, CmaEsSampler)),
)


def shares_left(problem: Problem, seed: int) -> list[float]:
    """For us and each peer, the share left of the largest decrease that any of them found."""
    records = [Run(OURS, problem, EXACT, seed, -math.inf).perform()]
    records += [Run(peer, problem, EXACT, seed, -math.inf).record() for peer in PEERS]
    if errors := [record.error for record in records if record.error]:
        raise RuntimeError(f"on {problem.name}: {errors}")
    best = np.array([record.best for record in records])
    return list(np.maximum((best - best.min()) / ((problem.f0 - best.min()) or 1.0), SOLVED))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-n", type=int, default=20, help="leave out larger problems, where TPE is slow")
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--docs", action="store_true", help="write the table into benchmarks/results")
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    problems = [in_box(problem) for problem in SUITES["smooth"].problems if problem.n <= options.max_n]
    cases = [(problem, seed) for problem in problems for seed in range(options.seeds)]
    left = np.array([shares_left(*case) for case in cases])
    ours = left[:, 0]
    header = [f"{len(cases)} runs", *(f"within {tolerance:.0e}" for tolerance in TOLERANCES)]
    header += [f"{LABEL} is ahead", "level", "behind"]
    rows = []
    for solver, theirs in zip((OURS, *PEERS), left.T, strict=True):
        duel = [np.sum(compare(ours, theirs)) for compare in (np.less, np.equal, np.greater)]
        solved = [np.sum(theirs <= tolerance) for tolerance in TOLERANCES]
        rows.append([solver.label, *solved, *([""] * len(duel) if solver is OURS else duel)])
    lost = [problem.name for (problem, _), share in zip(cases, ours, strict=True) if share > SOLVED]
    text = (
        f"{table(header, rows)}\n\nBehind a peer on: {', '.join(dict.fromkeys(lost)) or 'none'}. "
        f"From `python -m benchmarks.optuna_samplers --max-n {options.max_n} --seeds {options.seeds}`."
    )
    publish("optuna", text, options.docs, PAGE)


if __name__ == "__main__":
    main()
