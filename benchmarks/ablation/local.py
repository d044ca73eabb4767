"""What each mechanism of the default method is worth: the evaluations needed with it switched off."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from unittest.mock import patch

import numpy as np

from vrpopt.methods.model.kriging import value

from ..harness.output import DOCS, publish, table
from ..harness.scoring import geometric_mean
from ..harness.session import Session, shared_options
from ..harness.suites import SUITES
from ..harness.trial import Run, Solver, Trial
from ..problems.classic import classic
from ..problems.problem import Problem
from ..problems.synthetic import bbob, paper

LARGEST_RATIO = 3  # or one run that ends in another local minimum would decide a figure


def quadratics() -> list[Problem]:
    return [p for p in paper() if not p.name.startswith("f2")]


def kinks() -> list[Problem]:
    return [p for p in bbob(3) + bbob(5) if p.name.startswith(("bbob6-", "bbob13-"))]


COLUMNS = {
    "smooth": replace(SUITES["smooth"], load=classic),
    "digits": SUITES["digits"],
    "noise": SUITES["noise"],
    "bounded": SUITES["bounded"],
    "quadratics": replace(SUITES["smooth"], load=quadratics),
    "kinks": replace(SUITES["smooth"], load=kinks),
    "simulators": SUITES["simulators"],
}


def without(*terms: int) -> dict[str, object]:
    """Holds the variances of these kernel terms at zero."""
    kept = np.ones(len(value.DEGREES))
    kept[list(terms)] = 0
    floored = value.floored
    return {
        "kriging.value.FIRST_VARIANCES": value.FIRST_VARIANCES * kept,
        "kriging.value.floored": lambda *args: floored(*args) * kept,
    }


def never(*_: object) -> None:
    return None


# What to replace, under vrpopt.methods.model.
ABLATIONS: dict[str, dict[str, object]] = {
    "the learned metric": {"modelling.ValueModelling.metric_rate": 0.0},
    "geometry steps": {"radius.TrustRadius.wants_geometry_step": never},
    "cubic and quartic terms": without(1, 2, 3, 4),
    "those of them in the user's scale": without(3, 4),
    "terms in one variable": without(5, 6, 7),
    "the disbelief in noise": {"kriging.value.NOISE_DISBELIEF": 0},
    "the floor under the quadratic term": {"kriging.value.SHAPE_ERROR": 0.0},
    "the output transform": {
        "kriging.transform.Candidates.likeliest": lambda *_: (value.OutputTransform(), 1.0)
    },
    "the exact quadratic": {"kriging.value.ValueKriging._exact": never},
    "the slow decay of geometry steps": {"radius.GEOMETRY_DECAY": 1e3},
    "the narrowing after a miss": {"metric.NARROWING": 1.0},
    "the larger window under noise": {"kriging.window.NOISY_GROWTH": 1},
    "the longer geometry steps under noise": {"radius.NOISY_GEOMETRY_SPREAD": 0.0},
    "geometry steps while noise hides the step": {"subproblem.plan.Plan.hidden_by_noise": False},
    "the test of noise": {"noise_test.NoiseTest.is_due": never},
    "the downhill opening move": {"descent.downhill_move": never},
}


def ablated(solver: Solver, name: str) -> Solver:
    run: Callable[[Trial], None] = solver.run

    def patched(trial: Trial) -> None:
        with ExitStack() as stack:
            for target, stand_in in ABLATIONS[name].items():
                stack.enter_context(patch(f"vrpopt.methods.model.{target}", stand_in))
            run(trial)

    return replace(solver, run=patched, variant=f"{solver.variant}-without-{name.replace(' ', '-')}")


def evaluations(run: Run) -> float:
    return min(run.record().evaluations_to(run.goal), run.problem.budget)


def ratios(session: Session, whole: list[Run], solver: Solver) -> list[float]:
    """Each run of the whole method, repeated with `solver` until it has cost the most that is counted."""
    repeats = [
        replace(
            run, solver=solver, problem=replace(run.problem, budget=int(LARGEST_RATIO * evaluations(run)))
        )
        for run in whole
    ]
    session.perform(repeats)
    pairs = zip(repeats, whole, strict=True)
    return [max(evaluations(repeat) / evaluations(run), 1 / LARGEST_RATIO) for repeat, run in pairs]


def main() -> None:
    session = Session(shared_options(__doc__))
    solved = {}
    for title, suite in COLUMNS.items():
        runs = chain(*session.run_ours(suite, session.select(suite.problems)).values())
        if reached := [run for run in runs if run.record().best <= run.goal]:
            solved[title] = reached
    whole = solved or session.parser.error("no problem matches, or none is solved")
    rows = []
    for name in ABLATIONS:
        columns = [ratios(session, runs, ablated(session.ours.solver, name)) for runs in whole.values()]
        rows.append(
            [name, *(f"{geometric_mean(column):.2f}" for column in [*columns, list(chain(*columns))])]
        )
    publish("ablation", table(["without", *whole, "all"], rows), session.options.docs, DOCS / "method.md")


if __name__ == "__main__":
    main()
