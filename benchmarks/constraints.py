"""Evaluations until feasible and near the minimum, on constrained problems from CUTEst."""

from .harness import figures, tables
from .harness.output import table
from .harness.session import Session, comparison_options
from .harness.suites import SUITES

COLUMNS = {"smooth": "constrained", "six digits": "constrained-digits"}
RIVALS = {"smooth": ("COBYQA", "COBYLA"), "six digits": ("COBYQA", "COBYLA", "SLSQP")}


def main() -> None:
    session = Session(comparison_options(__doc__))
    columns, ratios = {}, []
    for title, name in COLUMNS.items():
        scores = columns[title] = session.scores(title, SUITES[name], session.require(SUITES[name].problems))
        rivals = [peer for peer in RIVALS[title] if peer in scores.complete_peers]
        ratios += [[f"{title}: evaluations / {peer}'s", f"{scores.ratio_to(peer):.2f}"] for peer in rivals]
    parts = [tables.summary(columns), session.gaps(), table(["", "measured"], ratios)]
    session.publish("constraints", "\n\n".join(parts))
    session.publish("constraints-losses", tables.losses(columns))
    if session.options.docs:
        session.publish("constraints-profiles", figures.profiles(columns, "constraints"))


if __name__ == "__main__":
    main()
