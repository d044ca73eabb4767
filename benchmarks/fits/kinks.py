"""Evaluations to target for the largest of the classical residuals, and for the sum of their sizes."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..harness import tables
from ..peers import slack
from ..peers.local import PEERS
from ..problems.classic import classic
from ..problems.problem import Outputs, Problem
from .session import FitSession, fit_options
from .suites import FitSuite, Sample, with_fit_budget

NAMES = ("max", "abs")
TOLERANCE = 1e-5
# Each residual adds a variable for "abs", and COBYQA's own time grows steeply with their number.
COBYQA_SAMPLES = {"max": Sample(stride=2, max_n=6), "abs": Sample(stride=2, max_n=3)}


def kinked(problem: Problem, combine: str) -> Problem:
    """For "max" each residual comes with both signs, so that the largest output is the largest size."""
    residuals = problem.outputs.simulate

    def both_signs(x: np.ndarray) -> np.ndarray:
        return np.outer([1, -1], residuals(x)).ravel()

    outputs = Outputs(both_signs if combine == "max" else residuals, combine)
    return replace(problem, name=f"{combine}-{problem.name}", f=outputs.f, outputs=outputs)


def problems(combine: str) -> list[Problem]:
    return [kinked(problem, combine) for problem in with_fit_budget(classic)]


def main() -> None:
    parser = fit_options(__doc__)
    parser.add_argument("--suites", nargs="+", choices=NAMES, default=NAMES)
    session = FitSession(parser)
    if session.options.docs and set(session.options.suites) != set(NAMES):
        parser.error("--docs is for both suites together")
    columns = {}
    for name in session.options.suites:
        suite = FitSuite(
            name,
            partial(problems, name),
            TOLERANCE,
            peers=(slack.SLSQP, slack.COBYQA),
            judges=(slack.SLSQP, PEERS["nm"]),
            samples={slack.COBYQA.label: COBYQA_SAMPLES[name]},
        )
        if chosen := session.select(suite.problems):
            columns[name] = session.compare(suite, chosen)
    if not columns:
        parser.error("no problem matches")
    session.report("kinks", columns)
    if not session.peers_only:
        session.publish("kinks-losses", tables.losses(columns))


if __name__ == "__main__":
    main()
