"""The share of COCO's targets reached on bbob-mixint within 200 n evaluations."""

from collections.abc import Iterable
from itertools import count

import numpy as np

from .harness.ours import LABEL
from .harness.output import table
from .harness.session import Session, shared_options
from .harness.suites import Suite
from .harness.trial import Run, Solver, Trial
from .problems.mixint import mixint

GAPS = np.logspace(2, -8, 51)  # COCO's standard targets, above the minimum
RESTARTS_PER_SEED = 1000  # keeps the restarts of different seeds apart


def run_cma(trial: Trial) -> None:
    import cma

    problem = trial.problem
    for seed in count(RESTARTS_PER_SEED * trial.seed + 1):
        options = {"seed": seed, "verbose": -9, "CMA_stds": problem.step}
        options["bounds"] = [list(problem.lower), list(problem.upper)]
        options["integer_variables"] = list(range(problem.integers))
        strategy = cma.CMAEvolutionStrategy(problem.x0, 1.0, options)
        while not strategy.stop():
            population = strategy.ask()
            strategy.tell(population, [trial.evaluate(x) for x in population])  # COCO rounds for itself


def run_cmawm(trial: Trial) -> None:
    from cmaes import CMAwM

    problem = trial.problem
    bounds = np.column_stack([problem.lower, problem.upper])
    grid_steps = 1.0 * (np.arange(problem.n) < problem.integers)
    for seed in count(RESTARTS_PER_SEED * trial.seed):
        strategy = CMAwM(problem.x0.copy(), 1.0, bounds, grid_steps, seed=seed, cov=np.diag(problem.step**2))
        while not strategy.should_stop():
            population = [strategy.ask() for _ in range(strategy.population_size)]
            strategy.tell([(raw, trial.evaluate(x)) for x, raw in population])


PEERS = (Solver("CMAwM", "cmaes", run_cmawm, random=True), Solver("cma", "cma", run_cma, random=True))
MIXINT = Suite("mixint", mixint, peers=PEERS)


def percent_reached(runs: Iterable[Run]) -> float:
    return 100 * np.mean([run.record().best <= run.problem.minimum + GAPS for run in runs])


def main() -> None:
    session = Session(shared_options(__doc__))
    problems = session.require(MIXINT.problems)
    session.run_peers(MIXINT, problems)
    runs = {LABEL: session.run_ours(MIXINT, problems, whole_budget=True)}
    runs |= {peer.label: {p: MIXINT.runs(peer, p, session.seeds) for p in problems} for peer in PEERS}

    def reached(solver: str, n: int, function: str = "") -> float:
        chosen = [p for p in problems if p.n == n and p.name.startswith(function)]
        return percent_reached(run for p in chosen for run in runs[solver][p]) if chosen else np.nan

    sizes = sorted({problem.n for problem in problems})
    columns = [(solver, n) for n in sizes for solver in runs]
    functions = dict.fromkeys(problem.name.partition("-")[0] for problem in problems)
    rows = [[name, *(f"{reached(*column, f'{name}-'):.0f}" for column in columns)] for name in functions]
    rows.append(["all", *(f"{reached(*column):.1f}" for column in columns)])
    header = ["% of targets", *(f"{solver}, n = {n}" for solver, n in columns)]
    session.publish("integers", table(header, rows))


if __name__ == "__main__":
    main()
