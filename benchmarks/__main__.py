"""Evaluations to target of vrpopt and its peers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from .harness import figures, tables
from .harness.output import GOALS_HEADER, at_most, table
from .harness.scoring import Scores
from .harness.session import Session, comparison_options
from .harness.suites import SUITES

MAIN_SUITES = ("smooth", "digits", "noise", "bounded", "cutest", "simulators")
BEST_PEER_GOALS = {"smooth": 0.8, "digits": 0.7, "noise": 0.8, "bounded": 0.8, "simulators": 0.6}
SINGLE_PEER_GOAL = 0.75
CUTEST_TOLERANCES = {"cutest 1e-3": 1e-3, "cutest 1e-5": 1e-5}
QUADRATIC_GOAL = 350  # evaluations at n = 20, where a quadratic has 231 coefficients


def suite_goals(name: str, scores: Scores) -> Iterator[list[str]]:
    if name in BEST_PEER_GOALS:
        ratio = scores.ratio(scores.ours)
        yield at_most(f"{name}: evaluations / each problem's best peer", ratio, BEST_PEER_GOALS[name])
    else:
        peer = min(scores.complete_peers, key=scores.ratio)
        what = f"{name}: evaluations / the best single peer ({peer})"
        yield at_most(what, scores.ratio_to(peer), SINGLE_PEER_GOAL)
    yield tables.solved_goal(name, scores)


def paper_goals(scores: Scores) -> Iterator[list[str]]:
    """On the functions of Stich, Müller and Gärtner."""
    for problem, counts in scores.counts.items():
        family = problem.name.partition("-")[0]
        if family in ("f1", "f3", "f4") and problem.n == 20:
            yield at_most(
                f"{problem.name}: evaluations, worst seed", max(counts[scores.ours]), QUADRATIC_GOAL, ".0f"
            )
        elif family in ("f1", "f2"):
            rivals = {"NEWUOA", "CMA-ES"} if family == "f1" else {"NEWUOA"}
            for peer in sorted(rivals & counts.keys()):
                ours, theirs = scores.cost(scores.ours, problem), scores.cost(peer, problem)
                yield at_most(f"{problem.name}: evaluations", ours, theirs, ".0f", f" ({peer})")


def report(session: Session, columns: Mapping[str, Scores]) -> None:
    goals = [row for name, scores in columns.items() for row in suite_goals(name, scores)]
    if session.options.ask_on:
        session.publish("asked-on", table(GOALS_HEADER, goals))
        return
    if "smooth" in columns:
        goals += paper_goals(columns["smooth"])
    session.publish("summary", f"{tables.summary(columns)}\n\n{session.gaps()}")
    if "simulators" in columns:
        session.publish("simulators", tables.by_problem(columns["simulators"]))
    session.publish("losses", tables.losses(columns))
    session.publish("goals", table(GOALS_HEADER, goals))
    if session.options.docs:
        suites = {name: scores for name, scores in columns.items() if name != "cutest 1e-3"}
        session.publish("profiles", figures.profiles(suites, "profiles"))
        session.publish("headline", figures.headline(list(suites.values())))


def main() -> None:
    parser = comparison_options(__doc__)
    choices = [*MAIN_SUITES, "large"]
    parser.add_argument(
        "--suites", nargs="+", choices=choices, default=MAIN_SUITES, help="default: all but large"
    )
    parser.add_argument("--ask-on", action="store_true", help="let vrpopt restart until the budget ends")
    session = Session(parser)
    names = session.options.suites
    session.ours = replace(session.ours, whole_budget=session.options.ask_on)
    if (
        session.options.docs
        and not session.options.ask_on
        and 0 < len(set(names) - {"large"}) < len(MAIN_SUITES)
    ):
        parser.error("--docs is for all the default suites together, or for large")

    chosen = {name: problems for name in names if (problems := session.select(SUITES[name].problems))}
    if not chosen:
        parser.error("no problem matches")
    if problems := chosen.pop("large", None):
        goals = table(GOALS_HEADER, paper_goals(session.scores("large", SUITES["large"], problems)))
        session.publish("large", f"{goals}\n\n{session.gaps()}")
    columns = {
        title: session.scores(title, SUITES[name], problems, tolerance)
        for name, problems in chosen.items()
        for title, tolerance in (CUTEST_TOLERANCES if name == "cutest" else {name: None}).items()
    }
    if columns:
        report(session, columns)


if __name__ == "__main__":
    main()
