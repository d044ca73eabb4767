"""Evaluations to target of vrpopt and its peers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from .harness import figures, tables
from .harness.ours import Ours
from .harness.output import table
from .harness.scoring import Scores
from .harness.session import Session, comparison_options
from .harness.suites import SUITES
from .harness.trial import Trial
from .problems.problem import Problem

MAIN_SUITES = ("smooth", "digits", "noise", "bounded", "cutest", "simulators")
CUTEST_TOLERANCES = {"cutest 1e-3": 1e-3, "cutest 1e-5": 1e-5}
VARIANTS = {"ask-on": "let vrpopt restart until the budget ends", "to-rounding": "give vrpopt ftol=0"}
LARGE_TOLERANCES = {"1e-3 is left": 1e-3, "1e-8 above the minimum": None}


@dataclass(frozen=True)
class OursToRounding(Ours):
    """With its stopping tolerance off, as the peers' are."""

    def arguments(self, trial: Trial) -> dict[str, object]:
        return super().arguments(trial) | {"ftol": 0}


def is_quadratic(problem: Problem) -> bool:
    return problem.name.startswith(("f1-", "f3-", "f4-"))


def details(columns: Mapping[str, Scores]) -> Iterator[list[str]]:
    """CUTEst against one peer at a time, and the functions of Stich, Müller and Gärtner."""
    for name, scores in columns.items():
        if name in CUTEST_TOLERANCES and scores.complete_peers:
            peer = min(scores.complete_peers, key=scores.ratio)
            yield [f"{name}: evaluations / the best single peer ({peer})", f"{scores.ratio_to(peer):.2f}"]
    if smooth := columns.get("smooth"):
        for problem, counts in smooth.counts.items():
            if is_quadratic(problem):
                yield [f"{problem.name}: evaluations, worst seed", f"{max(counts[smooth.ours]):.0f}"]
            elif problem.name.startswith("f2-"):
                for solver in (smooth.ours, "NEWUOA"):
                    if solver in counts:
                        yield [
                            f"{problem.name}: evaluations of {solver}",
                            f"{smooth.cost(solver, problem):.0f}",
                        ]


def report(session: Session, columns: Mapping[str, Scores]) -> None:
    if variant := session.options.variant:
        rows = (
            [f"{name} ({len(s.counts)})", f"{s.ratio(s.ours):.2f}", f"{s.solved(s.ours):.1f}"]
            for name, s in columns.items()
        )
        session.publish(variant, table(["", "evaluations / each problem's best peer", "solved"], rows))
        return
    session.publish("summary", f"{tables.summary(columns)}\n\n{session.gaps()}")
    if "simulators" in columns:
        session.publish("simulators", tables.by_problem(columns["simulators"]))
    session.publish("losses", tables.losses(columns))
    if rows := list(details(columns)):
        session.publish("details", table(["", "measured"], rows))
    if session.options.docs:
        suites = {name: scores for name, scores in columns.items() if name != "cutest 1e-3"}
        session.publish("profiles", figures.profiles(suites, "profiles"))
        session.publish("headline", figures.headline(suites))


def report_large(session: Session, problems: Sequence[Problem]) -> None:
    """Quadratics have a table of their own, since vrpopt recognizes one and then takes a shorter path."""
    suite = SUITES["large"]
    if quadratics := [problem for problem in problems if is_quadratic(problem)]:
        text = tables.costs(session.scores("large", suite, quadratics))
        session.publish("large", f"{text}\n\n{session.gaps()}")
    if others := [problem for problem in problems if not is_quadratic(problem)]:
        targets = {
            name: session.scores(name, suite, others, share) for name, share in LARGE_TOLERANCES.items()
        }
        session.publish("large-nonquadratic", f"{tables.by_target(targets)}\n\n{session.gaps()}")


def main() -> None:
    parser = comparison_options(__doc__)
    choices = [*MAIN_SUITES, "large"]
    parser.add_argument(
        "--suites", nargs="+", choices=choices, default=MAIN_SUITES, help="default: all but large"
    )
    variants = parser.add_mutually_exclusive_group()
    for name, text in VARIANTS.items():
        variants.add_argument(f"--{name}", dest="variant", action="store_const", const=name, help=text)
    session = Session(parser)
    names = session.options.suites
    session.ours = replace(session.ours, whole_budget=session.options.variant == "ask-on")
    if session.options.variant == "to-rounding":
        session.ours = OursToRounding(session.ours.method, session.ours.settings)

    chosen = {name: problems for name in names if (problems := session.select(SUITES[name].problems))}
    if not chosen:
        parser.error("no problem matches")
    if problems := chosen.pop("large", None):
        report_large(session, problems)
    columns = {
        title: session.scores(title, SUITES[name], problems, tolerance)
        for name, problems in chosen.items()
        for title, tolerance in (CUTEST_TOLERANCES if name == "cutest" else {name: None}).items()
    }
    if columns:
        report(session, columns)


if __name__ == "__main__":
    main()
