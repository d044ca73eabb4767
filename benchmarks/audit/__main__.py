"""Counts false successes, exceptions, absurd points and solved problems in seeded random runs."""

import argparse

import numpy as np

from ..harness.output import table
from .cases import Case, Finding

PROGRESS = 250  # The running totals are printed after so many runs.


def row(title: str, findings: list[Finding]) -> list[str]:
    counts = [
        sum(f.false_success for f in findings),
        sum(f.success and not f.solved for f in findings),
        sum(f.raised for f in findings),
        sum(f.absurd for f in findings),
    ]
    shares = np.mean([(f.solved, f.success) for f in findings], axis=0)
    median = np.median([f.evaluations for f in findings])
    return [title, str(len(findings)), *(f"{s:.1%}" for s in shares), *map(str, counts), f"{median:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--method", default="model", help="the paper's methods skip what they cannot take")
    parser.add_argument("--only", nargs="+", default=[], metavar="TRAIT", help="such as kink or 'one value'")
    parser.add_argument("--verbose", action="store_true", help="print each run that went wrong")
    options = parser.parse_args()
    wanted = {*options.only, *(() if options.method == "model" else ("no edge", "one value"))}
    findings = []
    for case in map(Case, range(options.first_seed, options.first_seed + options.runs)):
        if wanted <= set(case.traits):
            findings.append(found := case.run(options.method))
            if options.verbose and not len(findings) % PROGRESS:
                print(*row("so far", findings), flush=True)
            if options.verbose and (found.absurd or not found.solved):
                facts = f"{found.status} after {found.evaluations}, {found.left:.2g} left"
                print(case.seed, f"n={case.n}", *case.traits, facts + " ABSURD" * found.absurd, sep=", ")
    columns = zip(*(f.traits for f in findings), strict=True)
    traits = [trait for column in columns for trait in sorted(set(column))]
    rows = [row(trait, [f for f in findings if trait in f.traits]) for trait in traits]
    heads = [
        "",
        "runs",
        "solved",
        "success",
        "false",
        "success, not solved",
        "raised",
        "absurd",
        "evaluations",
    ]
    print(table(heads, [*rows, row("all", findings)]))


if __name__ == "__main__":
    main()
