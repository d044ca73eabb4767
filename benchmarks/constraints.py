"""Evaluations until feasible and near the minimum, on constrained problems from CUTEst."""

from .harness import figures, tables
from .harness.output import GOALS_HEADER, at_most, table
from .harness.session import Session, comparison_options
from .harness.suites import SUITES

COLUMNS = {"smooth": "constrained", "six digits": "constrained-digits"}
RIVALS = {"smooth": ("COBYQA", "COBYLA"), "six digits": ("COBYQA", "COBYLA", "SLSQP")}


def main() -> None:
    session = Session(comparison_options(__doc__))
    columns, goals = {}, []
    for title, name in COLUMNS.items():
        scores = columns[title] = session.scores(title, SUITES[name], session.require(SUITES[name].problems))
        rivals = [peer for peer in RIVALS[title] if peer in scores.complete_peers]
        goals += [at_most(f"{title}: evaluations / {peer}'s", scores.ratio_to(peer), 1) for peer in rivals]
        if rivals:
            standard = rivals[0] if title == "smooth" else max(rivals, key=scores.solved)
            goals.append(tables.solved_goal(title, scores, standard))
    session.publish(
        "constraints", "\n\n".join([tables.summary(columns), session.gaps(), table(GOALS_HEADER, goals)])
    )
    session.publish("constraints-losses", tables.losses(columns))
    if session.options.docs:
        session.publish("constraints-profiles", figures.profiles(columns, "constraints"))


if __name__ == "__main__":
    main()
