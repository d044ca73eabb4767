"""The paper's table of evaluations to reach 1e-8, with its own figures beside ours."""

import argparse
import json
import math
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path

from ..harness.output import publish, table
from . import PAGE, rivals
from .functions import FUNCTIONS, Instance, N, instance
from .published import published
from .runs import TARGET, Outcome, pursue

Method = Callable[[Instance, int], Outcome]
Cells = dict[tuple[str, str], list[Outcome]]

SAVED = Path(__file__).parents[2] / "build" / "paper"
HOPELESS = 1e-4  # a first run that ends above this is not repeated


def _pursuits(*names: str) -> dict[str, Method]:
    return {name: partial(pursue, *name.split()) for name in names}


_RIVALS = {
    "CMA-ES": rivals.cma_es,
    "NEWUOA": rivals.newuoa,
    "Nelder–Mead": rivals.nelder_mead,
    "pattern search": rivals.pattern_search,
    "implicit filtering": rivals.implicit_filtering,
    "random gradient": rivals.random_gradient,
    "accelerated": rivals.accelerated_random_gradient,
}

# Each part with its methods and its number of runs.
PARTS = {
    "pursuit": (_pursuits("fixed es", "corr es", "corr exact", "store es", "store exact"), 31),
    "bracket": (_pursuits("corr bracket", "store bracket"), 3),
    "rivals": ({name: partial(rivals.compete, rival) for name, rival in _RIVALS.items()}, 1),
}


def outcomes(name: str, method: Method, function: str, runs: int, resume: bool) -> list[Outcome]:
    path = SAVED / f"{name} on {function}.json"
    done = [Outcome(*run) for run in json.loads(path.read_text())] if resume and path.exists() else []
    while len(done) < runs and not (done and done[0].best > HOPELESS):
        done.append(method(instance(function, len(done)), len(done)))
        SAVED.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(done))
    return done[:runs]


def mean_cost(runs: list[Outcome]) -> float:
    """Over the runs that reached the target."""
    counts = [run.evaluations for run in runs if run.best <= TARGET]
    return sum(counts) / len(counts) / N**2 if counts else math.inf


def _figure(cost: float) -> str:
    return f"{cost:.2f}" if cost < math.inf else "–"


def _cell(runs: list[Outcome], theirs: float | None) -> str:
    reached = sum(run.best <= TARGET for run in runs)
    share = f" [{reached}/{len(runs)}]" if 0 < reached < len(runs) else ""
    return _figure(mean_cost(runs)) + share + ("" if theirs is None else f" ({_figure(theirs)})")


def side_by_side(methods: Collection[str], functions: Collection[str], cells: Cells) -> str:
    rows = [[f, *(_cell(cells[name, f], published(name, f)) for name in methods)] for f in functions]
    return table(["f, ℓ", *methods], rows)


def worst_ratio(cells: Cells) -> str:
    ratios = {
        f"{name} on {function}": mean_cost(runs) / theirs
        for (name, function), runs in cells.items()
        if (theirs := published(name, function)) not in (None, math.inf)
    }
    if not ratios:
        return "The paper has no figure for these entries."
    worst = max(ratios, key=ratios.__getitem__)
    return f"The largest ratio to the paper's figure is {ratios[worst]:.2f}, for {worst}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="one part of the table")
    parser.add_argument(
        "--runs", type=int, help="for each entry; by default 31, or 3 and 1 in the other parts"
    )
    names = [name for methods, _ in PARTS.values() for name in methods]
    parser.add_argument("--methods", nargs="+", choices=names, default=names, help="only these columns")
    parser.add_argument(
        "--functions", nargs="+", choices=FUNCTIONS, default=FUNCTIONS, help="only these rows"
    )
    parser.add_argument("--resume", action="store_true", help="use the runs saved in build/paper")
    parser.add_argument("--docs", action="store_true", help="write the tables into benchmarks/results")
    arguments = parser.parse_args()
    if arguments.runs is not None and arguments.runs < 1:
        parser.error("--runs must be at least 1")
    if arguments.docs and (arguments.methods, arguments.functions) != (names, FUNCTIONS):
        parser.error("--docs is for all methods and functions")
    for part in [arguments.only] if arguments.only else PARTS:
        methods, runs = PARTS[part]
        methods = {name: method for name, method in methods.items() if name in arguments.methods}
        if not methods:
            continue
        runs = arguments.runs or runs
        cells = {
            (name, function): outcomes(name, method, function, runs, arguments.resume)
            for name, method in methods.items()
            for function in arguments.functions
        }
        text = f"Runs for each entry: {runs}.\n\n{side_by_side(methods, arguments.functions, cells)}"
        publish(part, f"{text}\n\n{worst_ratio(cells)}" if part == "pursuit" else text, arguments.docs, PAGE)


if __name__ == "__main__":
    main()
