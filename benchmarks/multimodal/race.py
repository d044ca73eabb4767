"""The share of ten targets that the global search and its peers reach, on problems with several minima."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..harness.execution import perform
from ..harness.ours import LABEL
from ..harness.output import table
from ..harness.trial import Run, Solver
from .session import OursGlobal, global_options, report
from .suites import MULTIPLES, OUR_SAMPLES, PEER_SAMPLES, REPETITIONS, SUITES, Case, Sample, planned


@dataclass
class Results:
    """The runs of each solver on one suite."""

    runs: Mapping[str, Mapping[Case, Run]]
    by_budget: Mapping[int, Mapping[Case, Run]] = field(default_factory=dict)  # ours, as it plans for each

    def shares(self, label: str, multiple: int) -> dict[Case, float]:
        runs = (
            self.by_budget.get(multiple, self.runs[label]) if label == LABEL else self.runs[label]
        ).items()
        return {
            c: c.share(run, multiple) for c, run in runs if run.problem.budget >= multiple * run.problem.n
        }

    def duel(self, peer: str, multiple: int) -> str:
        """Both shares on the runs that both made, and the standard error of their difference."""
        ours, theirs = self.shares(LABEL, multiple), self.shares(peer, multiple)
        if not (pairs := [(ours[case], theirs[case]) for case in theirs if case in ours]):
            return "–"
        own, other = np.array(pairs).T
        error = f" ± {np.std(own - other, ddof=1) / np.sqrt(len(own)):.2f}" if len(own) > 1 else ""
        return f"{own.mean():.3f} : {other.mean():.3f}{error} ({len(own)})"

    def duels(self, suite: str, multiples: Sequence[int]) -> str:
        rows = ([peer, *(self.duel(peer, m) for m in multiples)] for peer in self.runs if peer != LABEL)
        return table([f"{suite}: {LABEL} against", *(f"{m} n" for m in multiples)], rows)

    def by_problem(self, labels: list[str], multiple: int) -> Iterator[list[str]]:
        """On the runs that all these solvers made. A function's sizes and instances count together."""
        shares, groups = [self.shares(label, multiple) for label in labels], defaultdict(list)
        for case in shares[0]:
            if all(case in each for each in shares):
                groups[case.landscape.name.split("-")[0]].append([each[case] for each in shares])
        return ([name, *(f"{s:.2f}" for s in np.mean(rows, axis=0))] for name, rows in groups.items())


def describe(samples: Mapping[Solver, tuple[Sample, ...]], multiples: Sequence[int]) -> str:
    def cell(own: tuple[Sample, ...], multiple: int) -> str:
        covering = [sample for sample in own if sample.multiple >= multiple]
        return str(min(reversed(covering), key=lambda sample: sample.multiple)) if covering else "none"

    rows = ([solver.label, *(cell(own, m) for m in multiples)] for solver, own in samples.items())
    return table(["runs made", *(f"{m} n" for m in multiples)], rows)


def main() -> None:
    parser = global_options(__doc__)
    add = parser.add_argument
    add("--budget", type=int, choices=MULTIPLES, default=max(MULTIPLES), help="the largest, in units of n")
    add("--without", nargs="+", default=[], choices=[p.label for p in PEER_SAMPLES], help="these peers")
    add("--repetitions", type=int, default=REPETITIONS, help="the most for any solver")
    options = parser.parse_args()
    multiples = [multiple for multiple in MULTIPLES if multiple <= options.budget]

    def capped(sample: Sample) -> Sample:
        repetitions = min(sample.repetitions, options.repetitions)
        return replace(sample, multiple=min(sample.multiple, options.budget), repetitions=repetitions)

    ours = OursGlobal().solver
    samples = {
        solver: tuple(map(capped, own))
        for solver, own in {ours: OUR_SAMPLES, **PEER_SAMPLES}.items()
        if solver.label not in options.without
    }
    if options.complete:
        samples = {solver: (Sample(max(each.multiple for each in own)),) for solver, own in samples.items()}
    results = {}
    for suite in SUITES:
        runs = {solver.label: planned(solver, own, suite) for solver, own in samples.items()}
        by_budget = {
            m: planned(ours, tuple(replace(s, multiple=m) for s in samples[ours] if s.multiple >= m), suite)
            for m in multiples
        }
        rows = [*runs.values(), *by_budget.values()]
        perform(dict.fromkeys(run for row in rows for run in row.values()), options.processes)
        results[suite] = Results(runs, by_budget)
    report(options, "race", *(each.duels(suite, multiples) for suite, each in results.items()))
    report(options, "samples", describe(samples, multiples))
    labels = [solver.label for solver in samples][:5]  # The other peers have too few runs for this table.
    multiple = min(100, options.budget)
    rows = (row for each in results.values() for row in each.by_problem(labels, multiple))
    report(options, "problems", table([f"at {multiple} n", *labels], rows))


if __name__ == "__main__":
    main()
