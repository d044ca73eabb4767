"""The Freyberg model of PEST++, calibrated from its control files: python -m benchmarks.pest.freyberg FOLDER

FOLDER is `benchmarks/mf6_freyberg/template` of the repository usgs/pestpp, and `mf6` must be on the PATH.
"""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vrpopt.optimizer import history_of
from vrpopt.simulator.execution.attempt import attempt
from vrpopt.simulator.workspace import Workspace

from ..harness.output import RESULTS, publish, table

FITTED = 36  # the number of observations with a weight
MINIMUM = 14.15  # The least objective of the smaller problem is 14.1, to three digits.


class Race(NamedTuple):
    control: str
    workers: int
    most_rounds: int
    to_minimum: bool = False


RACES = [
    Race("freyberg6_run_ies.pst", 1, 150),
    Race("freyberg6_run_ies.pst", 8, 20),
    Race("freyberg6_run_glm.pst", 1, 150),
    Race("freyberg6_run_glm.pst", 1, 450, to_minimum=True),
]


def prepare(source: Path, folder: Path) -> None:
    """Two keywords of MODFLOW have been renamed, and the prior is to follow from the bounds."""
    shutil.copytree(source, folder)
    for name, pattern, replacement in [
        ("freyberg6.ims", "_HCLOSE", "_DVCLOSE"),
        *((race.control, r".*ies_par_en.*\n", "") for race in RACES),
    ]:
        (folder / name).write_text(
            re.sub(pattern, replacement, (folder / name).read_text(), flags=re.IGNORECASE)
        )


def rounds(path: Path, race: Race, seed: int) -> Iterator[tuple[float, float]]:
    """The least objective and misfit of each round, in which all workers begin and end together."""
    workspace = Workspace(path)
    shutil.rmtree(workspace.root, ignore_errors=True)
    study = workspace.study({"seed": seed, "max_evals": race.workers * race.most_rounds})
    goal = dataclasses.replace(study.goal, root=workspace.root)
    with workspace.running(), contextlib.closing(workspace.open(study)) as session:
        while not session.done and (numbers := session.ask(race.workers)):
            for number in numbers:
                folder, point = workspace.root / "model", session.point(number)
                outcome = attempt(study.simulation, goal, folder, number, point, lambda: False)
                session.tell(number, outcome.value, None, outcome.x, outcome.notes)
            history = history_of(session)
            if new := [each for i in range(-len(numbers), 0) if not (each := history[i]).failed]:
                yield min(each.fun for each in new), min(study.fit.misfit(each.outputs) for each in new)
            else:
                yield float("inf"), float("inf")


def cost(path: Path, race: Race, seed: int) -> str:
    least, count = float("inf"), 0
    with contextlib.closing(rounds(path, race, seed)) as progress:
        for count, (objective, misfit) in enumerate(progress, 1):
            least = min(least, objective if race.to_minimum else misfit)
            if least <= (MINIMUM if race.to_minimum else FITTED):
                return str(count)
    return f"{least:.4g} after {count}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=5, help="for all but the long run to the minimum")
    parser.add_argument("--to-docs", action="store_true", help="put the table into pest.md")
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        prepare(arguments.folder, folder := Path(scratch, "freyberg"))
        for race in RACES:
            costs = [
                cost(folder / race.control, race, seed)
                for seed in range(1 if race.to_minimum else arguments.seeds)
            ]
            goal = "objective 14.1" if race.to_minimum else f"Φ ≤ {FITTED}"
            rows.append([f"`{race.control}`", goal, race.workers, ", ".join(costs)])
            print(*rows[-1], flush=True)
    text = table(["control file", "until", "workers", "rounds, for each seed"], rows)
    publish("freyberg", text, arguments.to_docs, RESULTS / "pest.md")


if __name__ == "__main__":
    main()
