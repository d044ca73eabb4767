"""Evaluations to target on real simulators, for vrpopt told their outputs and the formula."""

from dataclasses import dataclass, replace

from ..harness.ours import LABEL
from ..harness.output import table
from ..harness.scoring import Scores
from ..harness.suites import BOX_JUDGES, BOX_PEERS, SUITES
from ..harness.trial import SIX_DIGITS
from ..peers.least_squares import DFOLS, difference_step, scipy_fit
from ..problems.calibrations import calibrations
from ..problems.problem import Problem
from .session import FitSession, fit_options
from .suites import FitSuite

STRUCTURED = f"{LABEL}, as in a study"
DESIGNS = SUITES["simulators"]
# The simulators' outputs have about six digits.
FIT_PEERS = (*(scipy_fit(method, difference_step(SIX_DIGITS)) for method in ("lm", "trf")), DFOLS)


@dataclass(frozen=True, eq=False)
class SimulatorSuite(FitSuite):
    """The tolerance is a share of the least value, as it is for these problems told only the value."""

    def target(self, problem: Problem, tolerance: float | None = None) -> float:
        return self.minimum(problem) * (1 + (tolerance or self.tolerance))


def ratios(columns: dict[str, Scores]) -> str:
    """Both ways of telling vrpopt the formula, over each problem's best peer."""
    rows = (
        [solver, name, f"{scores.ratio(solver):.2f}"]
        for name, scores in columns.items()
        for solver in (LABEL, STRUCTURED)
    )
    return table(["evaluations of", "on", "over the best peer"], rows)


def by_solver(scores: Scores) -> str:
    rows = ([solver, *(scores.describe(solver, p) for p in scores.counts)] for solver in scores.solvers)
    return table(["evaluations", *(f"{p.name} (n = {p.n})" for p in scores.counts)], rows)


def main() -> None:
    session = FitSession(fit_options(__doc__))
    common = {"tolerance": DESIGNS.tolerance, "peers": FIT_PEERS + BOX_PEERS}
    suites = [
        SimulatorSuite(DESIGNS.name, DESIGNS.load, judges=DESIGNS.judges, **common),
        SimulatorSuite("calibrations", calibrations, judges=FIT_PEERS + BOX_JUDGES, **common),
    ]
    variants = {STRUCTURED: replace(session.ours, told="structure").solver}
    columns = {
        suite.name: session.compare(suite, problems, variants)
        for suite in suites
        if (problems := session.select(suite.problems))
    }
    if not columns:
        session.parser.error("no problem matches")
    if session.peers_only:
        print(session.gaps())
        return
    counts = {problem: row for scores in columns.values() for problem, row in scores.counts.items()}
    together = replace(next(iter(columns.values())), counts=counts)
    parts = [ratios(columns), by_solver(together), f"Seeds: {len(session.seeds)}. {session.gaps()}"]
    session.publish("fit-simulators", "\n\n".join(parts))


if __name__ == "__main__":
    main()
