"""The options that the benchmarks of fits share, their runs, and their tables."""

import argparse
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from ..harness import tables
from ..harness.ours import LABEL
from ..harness.output import RESULTS, table
from ..harness.scoring import Scores
from ..harness.session import Session, comparison_options
from ..harness.suites import SEEDS
from ..harness.trial import Run, Solver
from ..problems import nist
from ..problems.problem import Problem
from .suites import FitSuite, Sample

NIST_VARIABLE = "VRPOPT_NIST"


def add_nist_option(parser: argparse.ArgumentParser) -> None:
    text = f"the folder of NIST's 27 .dat files (default: ${NIST_VARIABLE})"
    parser.add_argument("--nist", type=Path, default=os.environ.get(NIST_VARIABLE), metavar="DIR", help=text)


def fit_options(description: str) -> argparse.ArgumentParser:
    parser = comparison_options(description)
    add = parser.add_argument
    add("--complete", action="store_true", help="run the costly peers on every problem and seed")
    add("--peers-only", nargs="*", metavar="LABEL", help="fill the cache for these peers, or all, and stop")
    return parser


class FitSession(Session):
    page = RESULTS / "fits.md"

    def __init__(self, parser: argparse.ArgumentParser) -> None:
        super().__init__(parser)
        self.ours = replace(self.ours, told="outputs")
        self.omissions: dict[str, list[str]] = defaultdict(list)

    @cached_property
    def datasets(self) -> list[nist.Dataset]:
        if self.options.nist is None:
            self.parser.error(f"name the folder of NIST's data sets with --nist or ${NIST_VARIABLE}")
        try:
            return nist.datasets(self.options.nist)
        except ValueError as error:
            self.parser.error(str(error))

    @property
    def peers_only(self) -> bool:
        return self.options.peers_only is not None

    def may_run(self, suite: FitSuite, peer: Solver) -> bool:
        options = self.options
        if options.cached_peers or (options.quick and peer.label in suite.samples):
            return False
        return not options.peers_only or peer.label in options.peers_only

    def peer_runs(
        self, suite: FitSuite, peer: Solver, problems: Sequence[Problem], title: str = ""
    ) -> dict[Problem, list[Run]]:
        """The runs of this peer that exist, once those that the options allow are made. Notes the rest."""
        sample = Sample() if self.options.complete else suite.samples.get(peer.label, Sample())
        # With fewer seeds than usual no more are run, but those in the cache still steady the comparison.
        seeds = range(sample.seeds if sample.seeds < SEEDS else max(SEEDS, len(self.seeds)))
        planned = {p: suite.runs(peer, p, seeds) for p in sample.of(suite.problems) if p in problems}
        runs = [run for row in planned.values() for run in row if run.seed in self.seeds]
        if self.may_run(suite, peer):
            self.perform(sorted(runs, key=lambda run: run.problem.n))
        found = {problem: [run for run in row if run.cached()] for problem, row in planned.items()}
        notes = [] if sample == Sample() else [str(sample)]
        if runs and not any(found.values()):
            notes = ["not run"]
        elif absent := sum(run.cached() is None for run in runs):
            notes.append(f"{absent} of {len(runs)} runs not made")
        if notes:
            self.omissions[f"{peer.label}: {', and '.join(notes)}"].append(title or suite.name)
        return {problem: row for problem, row in found.items() if row}

    def compare(
        self, suite: FitSuite, problems: Sequence[Problem], variants: Mapping[str, Solver] | None = None
    ) -> Scores | None:
        """Ours, any further variants of it, and the suite's peers. With --peers-only there are no scores."""
        runs = {peer.label: self.peer_runs(suite, peer, problems) for peer in (*suite.peers, *suite.others)}
        if self.peers_only:
            return None
        ours = {
            label: {problem: suite.runs(solver, problem, self.seeds) for problem in problems}
            for label, solver in {LABEL: self.ours.solver, **(variants or {})}.items()
        }
        self.perform(run for rows in ours.values() for row in rows.values() for run in row)
        counts = {
            problem: {
                label: [run.record().evaluations_to(run.goal) for run in rows[problem]]
                for label, rows in (ours | runs).items()
                if problem in rows
            }
            for problem in problems
        }
        return self.checked(suite.name, Scores(counts, LABEL, [peer.label for peer in suite.peers]))

    def checked(self, title: str, scores: Scores) -> Scores:
        """Makes sure that every problem has a best peer, and prints the counts if asked."""
        for problem, row in scores.counts.items():
            if row.keys().isdisjoint(scores.references):
                self.parser.error(f"no peer has been run on {problem.name}: leave out --cached-peers")
        if self.options.verbose:
            print(f"{title}\n\n{tables.by_problem(scores)}\n", flush=True)
        return scores

    def gaps(self) -> str:
        """Which of the peers' runs the tables since the last call have done without."""
        omissions, self.omissions = self.omissions, defaultdict(list)
        if not omissions:
            return "Every run of every peer is included."
        lines = (f"- {note} ({'; '.join(suites)})" for note, suites in omissions.items())
        return "\n".join(["These solvers ran on a part only:", "", *lines])

    def report(self, name: str, columns: Mapping[str, Scores | None]) -> None:
        if self.peers_only:
            print(self.gaps())
        else:
            parts = [
                tables.summary(columns),
                head_to_head(columns),
                f"Seeds: {len(self.seeds)}. {self.gaps()}",
            ]
            self.publish(name, "\n\n".join(parts))


def head_to_head(columns: Mapping[str, Scores]) -> str:
    """Our evaluations over each other solver's, and the problems that both solved, on that solver's share."""

    def cell(peer: str, scores: Scores) -> str:
        if not (shared := scores.attempted(peer)):
            return "–"
        part = replace(scores, counts={problem: scores.counts[problem] for problem in shared})
        solved = f"{part.solved(part.ours):.3g} : {part.solved(peer):.3g} of {len(shared)}"
        return f"{part.ratio_to(peer):.2f} ({solved})"

    peers = dict.fromkeys(peer for scores in columns.values() for peer in scores.peers)
    rows = ([peer, *(cell(peer, scores) for scores in columns.values())] for peer in peers)
    return table([f"{LABEL} over", *columns], rows)
