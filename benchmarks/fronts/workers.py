"""How much sooner 8 workers reach the hypervolume that one worker has after 20 n and 50 n evaluations."""

import math

from scipy.stats import gmean

from ..harness.output import table
from .race import SLACK
from .runs import Known
from .session import SEEDS, SUITES, all_seeds, ours, read_options, report

WORKERS, MARKS, MULTIPLE = 8, (20, 50), 70


def main() -> None:
    options, rows = read_options(__doc__), []
    seeds = range(SEEDS if options.complete else 1)
    for suite, problems in SUITES.items():
        speedups = []
        for problem in problems()[:: 1 if options.complete else 2]:
            alone = all_seeds(problem, options)
            together = [ours(problem, seed, MULTIPLE, WORKERS) for seed in seeds]
            known, own = Known(problem, alone + together), []
            for mark in MARKS:
                singles = [run for run in alone if run.multiple >= mark]
                target = (1 - SLACK) * min(known.share(run, mark * problem.n) for run in singles)
                rounds = gmean([math.ceil(known.cost(run, target) / WORKERS) for run in together])
                own.append(gmean([known.cost(run, target) for run in singles]) / rounds)
            speedups.append(own)
        rows.append([suite, len(speedups), len(seeds), *(f"{each:.1f}" for each in gmean(speedups))])
    report(
        options,
        "workers",
        table(["times sooner", "problems", "seeds", *(f"{mark} n" for mark in MARKS)], rows),
    )


if __name__ == "__main__":
    main()
