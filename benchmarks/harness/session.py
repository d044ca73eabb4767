"""The options that all benchmarks share, and the runs that follow from them."""

import argparse
import ast
from collections.abc import Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatch

from ..peers.local import PEERS
from ..problems.problem import Problem
from . import tables
from .execution import perform
from .ours import LABEL, Ours
from .output import RESULTS, publish
from .scoring import Scores
from .suites import SEEDS, Suite
from .trial import Run

COSTLY_PEERS = {PEERS[name].label for name in ("cobyqa", "lqcma", "pybobyqa")}  # milliseconds per evaluation
QUICK_MAX_N = 10
QUICK_STRIDE = 3


def _setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE with a Python literal") from None


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def shared_options(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--quick", action="store_true", help="one seed, a third of the small problems, no new costly peers")
    add("--problems", nargs="+", default=["*"], metavar="PATTERN", help="such as 'powell-*' or CUBE")
    add("--seeds", type=_positive, help=f"how many (default: {SEEDS})")
    add("--method", default="model", help="vrpopt's method, by name")
    add("--set", nargs="+", default=[], type=_setting, metavar="NAME=VALUE", help="ModelPursuit's settings")
    add("--processes", type=_positive, default=1, help="more than one needs Linux or macOS")
    add("--docs", action="store_true", help="also write the tables and figures into benchmarks/results")
    return parser


def comparison_options(description: str) -> argparse.ArgumentParser:
    """For the benchmarks that call `Session.scores`."""
    parser = shared_options(description)
    add = parser.add_argument
    add("--cached-peers", action="store_true", help="leave out the peers' runs that are not in the cache")
    add("--verbose", action="store_true", help="print every problem's counts")
    return parser


class Session:
    page = RESULTS / "one-value.md"

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        self.parser, self.options = parser, parser.parse_args()
        options = self.options
        self.seeds = range(options.seeds or (1 if options.quick else SEEDS))
        self.compared: dict[Suite, Sequence[Problem]] = {}
        self.ours = Ours(options.method, dict(options.set))
        if options.set and options.method != "model":
            parser.error("--set applies to the method 'model' only")
        if options.docs and (options.quick or options.problems != ["*"] or self.ours != Ours()):
            parser.error("--docs is for all the problems and the default settings")

    def select(self, problems: Sequence[Problem]) -> list[Problem]:
        chosen = [p for p in problems if any(fnmatch(p.name, pattern) for pattern in self.options.problems)]
        return [p for p in chosen if p.n <= QUICK_MAX_N][::QUICK_STRIDE] if self.options.quick else chosen

    def require(self, problems: Sequence[Problem]) -> list[Problem]:
        return self.select(problems) or self.parser.error("no problem matches")

    def perform(self, runs: Iterable[Run]) -> None:
        perform(runs, self.options.processes)

    def run_peers(self, suite: Suite, problems: Sequence[Problem]) -> None:
        """Cheap runs first, so that an interrupted benchmark already has most of its table."""
        peers = [peer for peer in suite.peers if not (self.options.quick and peer.label in COSTLY_PEERS)]
        runs = [
            run for peer in peers for problem in problems for run in suite.runs(peer, problem, self.seeds)
        ]
        self.perform(sorted(runs, key=lambda run: run.problem.n * (run.solver.label in COSTLY_PEERS)))

    def run_ours(
        self, suite: Suite, problems: Sequence[Problem], **changes: object
    ) -> dict[Problem, list[Run]]:
        solver = replace(self.ours, **changes).solver
        runs = {problem: suite.runs(solver, problem, self.seeds) for problem in problems}
        self.perform(run for row in runs.values() for run in row)
        return runs

    def scores(
        self, title: str, suite: Suite, problems: Sequence[Problem], tolerance: float | None = None
    ) -> Scores:
        if not self.options.cached_peers:
            self.run_peers(suite, problems)
        self.compared[suite] = problems
        counts = {}
        for problem, runs in self.run_ours(suite, problems).items():
            ours = [run.record().evaluations_to(suite.target(problem, tolerance)) for run in runs]
            if peers := suite.peer_counts(problem, tolerance):
                counts[problem] = {LABEL: ours} | peers
            else:
                self.parser.error(f"no peer has been run on {problem.name}: leave out --cached-peers")
        scores = Scores(counts, LABEL)
        if self.options.verbose:
            print(f"{title}\n\n{tables.by_problem(scores)}\n", flush=True)
        return scores

    def gaps(self) -> str:
        """Which runs the scores since the last call have lacked."""
        compared, self.compared = self.compared, {}
        return f"Seeds: {len(self.seeds)}. {tables.gaps(compared, self.seeds)}"

    def publish(self, name: str, text: str) -> None:
        publish(name, text, self.options.docs, self.page)
