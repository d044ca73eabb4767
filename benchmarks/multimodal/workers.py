"""How much sooner 64 workers reach the targets that one worker reaches in 500 n evaluations, at n = 6."""

import math

import numpy as np

from ..harness.execution import perform
from ..harness.output import table
from ..harness.schedule import Schedule
from .session import OursGlobal, read_options, report
from .suites import SUITES, Sample

N, MULTIPLE, WORKERS = 6, 500, 64
SAMPLE = Sample(MULTIPLE, repetitions=2)
SPEEDUPS = (60, 45, 30)  # The results are compared after this many times fewer rounds than one worker took.


def main() -> None:
    options = read_options(__doc__)
    sample = Sample(MULTIPLE) if options.complete else SAMPLE
    cases = [case for suite in SUITES.values() for case in sample.cases(suite) if case.landscape.n == N]
    alone, together = OursGlobal().solver, OursGlobal(schedule=Schedule(WORKERS)).solver
    multiples = [MULTIPLE * WORKERS / speedup for speedup in SPEEDUPS]
    pairs = [(case.run(alone, MULTIPLE), case.run(together, math.ceil(max(multiples)))) for case in cases]
    perform((run for pair in pairs for run in pair), options.processes)

    single = np.array([case.share(one, MULTIPLE) for case, (one, _) in zip(cases, pairs, strict=True)])
    rows = [["1", MULTIPLE * N, "1", f"{single.mean():.3f}", ""]]
    for speedup, multiple in zip(SPEEDUPS, multiples, strict=True):
        shares = np.array([case.share(many, multiple) for case, (_, many) in zip(cases, pairs, strict=True)])
        tally = f"{(shares > single).sum()}, {(shares == single).sum()}, {(shares < single).sum()}"
        rows.append([WORKERS, MULTIPLE * N // speedup, speedup, f"{shares.mean():.3f}", tally])
    header = ["workers", "rounds", "times sooner", "share of targets", "runs ahead, level, behind"]
    report(options, "workers", table(header, rows), f"Runs made: {sample}.")


if __name__ == "__main__":
    main()
