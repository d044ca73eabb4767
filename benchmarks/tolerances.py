"""The predicted share of parts that pass against real evaluations, and the cost of a design that passes."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import OptimizeResult

import vrpopt

from .harness.output import RESULTS, publish, table
from .harness.session import Session, shared_options
from .problems.cutest import CONSTRAINED_BUDGET_PER_VARIABLE
from .problems.engineering import engineering
from .problems.problem import Problem
from .problems.s2mpj import Source

PAGE = RESULTS / "prices.md"
# Of the constrained suite, those with at most ten variables whose constraints are nonlinear inequalities.
# SINROSNB is left out, since the search can use up its budget there.
CUTEST = ["GIGOMEZ3", "HS20", "HS70", "ROSEPETAL", "HS100MOD", "HS89", "POLAK6", "LUKVLI5"]
TOLERANCE = 0.05  # in steps, so 1.5% of the start
PASS_RATE, REAL_PARTS = 0.95, 2000


@dataclass(frozen=True)
class Run:
    plain: int
    checked: OptimizeResult
    real: float
    robust: OptimizeResult
    robust_real: float


def solve(
    problem: Problem, seed: int, checkpoint: Path, tolerance: float = 0, **options: float
) -> OptimizeResult:
    sides = (problem.lower, problem.upper) if problem.bounded else ([None] * problem.n,) * 2
    variables = [
        vrpopt.Variable(start, lower, upper, step=step, tolerance=tolerance * step or None)
        for start, step, lower, upper in zip(problem.x0, problem.step, *sides, strict=True)
    ]
    return vrpopt.minimize(
        lambda x: (problem.f(x), problem.constraints.nonlinear(x)),
        variables,
        n_constraints=len(problem.constraints.is_equality),
        max_evals=problem.budget,
        seed=seed,
        checkpoint=checkpoint,
        progress=False,
        **options,
    )


def real_pass_rate(problem: Problem, result: OptimizeResult, seed: int) -> float:
    offsets = np.random.default_rng([seed, 2]).uniform(-TOLERANCE, TOLERANCE, (REAL_PARTS, problem.n))
    values = np.array([problem.constraints.nonlinear(result.x + each * problem.step) for each in offsets])
    return float((values <= 0).all(axis=1).mean())


def run(problem: Problem, seed: int) -> Run:
    """Both runs with tolerances go on from the checkpoint of one without."""
    with tempfile.TemporaryDirectory() as folder:
        first, second = Path(folder, "first"), Path(folder, "second")
        first.mkdir()
        plain = solve(problem, seed, first / "run.jsonl")
        shutil.copytree(first, second)
        checked = solve(problem, seed, first / "run.jsonl", TOLERANCE)
        robust = solve(problem, seed, second / "run.jsonl", TOLERANCE, pass_rate=PASS_RATE)
    rates = [real_pass_rate(problem, result, seed) for result in (checked, robust)]
    return Run(plain.nfev, checked, rates[0], robust, rates[1])


def summary(problem: Problem, runs: list[Run]) -> list[object]:
    found = [each for each in runs if each.robust.success]
    return [
        problem.name,
        problem.n,
        f"{np.median([each.real for each in runs]):.3f}",
        f"{max(abs(each.checked.tolerances.pass_rate - each.real) for each in runs):.3f}",
        sum(each.checked.tolerances.reliable for each in runs),
        f"{max(each.checked.nfev - each.plain for each in runs) / problem.n:.1f}",
        len(found),
        f"{min(each.robust_real for each in found):.3f}" if found else "",
        f"{np.median([each.robust.nfev / each.plain for each in runs]):.2f}",
        f"{max(each.robust.nfev / each.plain for each in runs):.2f}",
    ]


def main() -> None:
    session = Session(shared_options(__doc__))
    problems = engineering() + [Source(name).problem(CONSTRAINED_BUDGET_PER_VARIABLE) for name in CUTEST]
    rows = [summary(each, [run(each, seed) for seed in session.seeds]) for each in session.require(problems)]
    header = [
        *("problem", "n", "real share", "largest error", "trusted", "most evaluations / n"),
        *("robust found", "its lowest real share", "median cost", "highest cost"),
    ]
    publish(
        "tolerances", f"{table(header, rows)}\n\nSeeds: {len(session.seeds)}.", session.options.docs, PAGE
    )


if __name__ == "__main__":
    main()
