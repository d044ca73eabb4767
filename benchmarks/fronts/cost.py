"""The CPU time of an ask and a tell with several objectives: beside GPSampler, and through a long run."""

import numpy as np

from ..harness.output import table
from ..problems.tradeoffs import pair
from .session import SUITES, ours, peers, read_options, report

EVALUATIONS, STRETCHES = 5000, ((100, 300), (900, 1100), (2400, 2600), (4800, 5000))


def main() -> None:
    options, rows = read_options(__doc__), []
    for suite, problems in SUITES.items():
        times = []
        for problem in problems():
            if not (runs := peers(problem, options).get("GPSampler")):
                continue
            theirs = runs[0].load("seconds")
            # The first evaluation waits for imports.
            times.append([ours(problem, 0).load("seconds")[1 : len(theirs)].mean(), theirs[1:].mean()])
        own, other = 1000 * np.mean(times, axis=0)
        rows.append([suite, f"{own:.1f}", f"{other:.0f}", f"{max(a / b for a, b in times):.3f}"])
    beside = table(["ms", "vrpopt", "GPSampler", "largest ratio on a problem"], rows)

    problem = pair(2, 14, 5)
    seconds = ours(problem, 0, EVALUATIONS // problem.n, ftol=0).load("seconds")
    means = [f"{1000 * seconds[first:last].mean():.1f}" for first, last in STRETCHES]
    header = ["evaluations", *(f"{first} to {last}" for first, last in STRETCHES)]
    report(options, "cost", beside, table(header, [["ms", *means]]))


if __name__ == "__main__":
    main()
