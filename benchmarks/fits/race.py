"""Evaluations to target on least-squares problems, against the solvers that see every residual."""

from functools import cache, partial

from ..harness import tables
from ..peers.least_squares import POUNDERS, TRANQUILO
from ..problems.classic import bounded, classic
from ..problems.problem import Problem
from .session import FitSession, add_nist_option, fit_options
from .suites import NOISY_OUTPUTS, SIX_DIGIT_OUTPUTS, FitSuite, Sample, with_fit_budget

NAMES = ("smooth", "digits", "noise", "bounded")
SAMPLES = {
    POUNDERS.label: Sample(stride=5, max_n=6, seeds=1),
    TRANQUILO.label: Sample(stride=5, seeds=1),
}


def suites(session: FitSession) -> dict[str, FitSuite]:
    @cache
    def free() -> list[Problem]:
        return with_fit_budget(classic) + [data.problem(k) for data in session.datasets for k in (1, 2)]

    suite = partial(FitSuite, others=(POUNDERS, TRANQUILO), samples=SAMPLES)
    return {
        "smooth": suite("smooth", free, 1e-7),
        "digits": suite("digits", free, 1e-5, SIX_DIGIT_OUTPUTS),
        "noise": suite("noise", free, 1e-3, NOISY_OUTPUTS),
        "bounded": suite("bounded", partial(with_fit_budget, bounded), 1e-7),
    }


def main() -> None:
    parser = fit_options(__doc__)
    add_nist_option(parser)
    parser.add_argument("--suites", nargs="+", choices=NAMES, default=NAMES)
    session = FitSession(parser)
    if session.options.docs and set(session.options.suites) != set(NAMES):
        parser.error("--docs is for all the suites together")
    chosen = [suite for name, suite in suites(session).items() if name in session.options.suites]
    columns = {
        suite.name: session.compare(suite, problems)
        for suite in chosen
        if (problems := session.select(suite.problems))
    }
    if not columns:
        parser.error("no problem matches")
    session.report("race", columns)
    if not session.peers_only:
        session.publish("race-losses", tables.losses(columns))


if __name__ == "__main__":
    main()
