"""Evaluations to target on the least-squares problems of Cartis and Roberts, with 25 to 120 variables."""

from ..harness import tables
from ..peers.least_squares import DFOLS, LM, POUNDERS, TRANQUILO, TRF
from ..problems.cartis_roberts import cartis_roberts
from .session import FitSession, fit_options
from .suites import FitSuite, Sample

SUITE = FitSuite(
    "Cartis–Roberts",
    cartis_roberts,
    1e-5,
    peers=(LM, TRF, DFOLS, TRANQUILO, POUNDERS),
    judges=(LM, TRF),
    samples={
        DFOLS.label: Sample(stride=4),
        TRANQUILO.label: Sample(max_n=31, seeds=1),
        POUNDERS.label: Sample(max_n=27),
    },
)


def main() -> None:
    parser = fit_options(__doc__)
    parser.add_argument("--max-n", type=int, metavar="N", help="leave out the problems with more variables")
    session = FitSession(parser)
    limit = session.options.max_n
    if limit and session.options.docs:
        parser.error("--docs is for all the problems")
    problems = session.require([problem for problem in SUITE.problems if not limit or problem.n <= limit])
    columns = {SUITE.name: session.compare(SUITE, problems)}
    session.report("medium", columns)
    if not session.peers_only:
        session.publish("medium-losses", tables.losses(columns))


if __name__ == "__main__":
    main()
