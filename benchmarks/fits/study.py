"""The fit of examples/ngspice_diode, against the release that can be told only the summed misfit."""

import argparse
import contextlib
import dataclasses
import importlib
import statistics
import tempfile
from collections.abc import Callable
from operator import methodcaller
from pathlib import Path

import numpy as np

from vrpopt.simulator.execution.attempt import attempt
from vrpopt.simulator.study.definition import Study, read_study
from vrpopt.simulator.workspace import Workspace

from ..harness.output import DOCS, table
from ..peers import released

STUDY = DOCS.parent / "examples" / "ngspice_diode" / "study.toml"
SEEDS = range(5)
BUDGET = 1000
# A misfit this far above the least puts each parameter within a third of its standard error.
CLOSE = 0.1


@dataclasses.dataclass
class Call:
    """It is made where it is unpickled, so that the release gets its own classes."""

    function: Callable[[object], object]
    argument: object

    def __reduce__(self) -> tuple[object, ...]:
        return self.function, (self.argument,)


def misfits(study: Study, seed: int, baseline: released.Server | None) -> list[float]:
    """Those of a run until it stops by itself, with its error bars measured."""
    options = {**study.options, "seed": seed, "max_evals": BUDGET}
    if baseline:
        module = Call(importlib.import_module, "vrpopt")
        makers = {
            n: methodcaller("Variable", v.start, v.lower, v.upper, log=v.log)
            for n, v in study.variables.items()
        }
        baseline.call("new", {name: Call(maker, module) for name, maker in makers.items()}, **options)
    values: list[float] = []
    with tempfile.TemporaryDirectory() as folder:
        workspace = Workspace(Path(folder, STUDY.name))
        with contextlib.closing(workspace.open(dataclasses.replace(study, options=options))) as session:
            while not (baseline or session).done:
                number = len(values)
                x = baseline.ask() if baseline else session.point(*session.ask())
                outcome = attempt(
                    study.simulation, study.goal, workspace.jobs.folder(number), number, x, lambda: False
                )
                if baseline:
                    baseline.tell(x, outcome.value)
                else:
                    session.tell(number, outcome.value, x=outcome.x, notes=outcome.notes)
                values.append(np.inf if outcome.value is None else outcome.value)
    return values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, metavar="DIR", help=f"a built checkout of {released.LABEL}")
    servers = {"vrpopt": None, released.LABEL: released.Server(parser.parse_args().baseline)}
    study = read_study(STUDY)
    runs = {label: [misfits(study, seed, server) for seed in SEEDS] for label, server in servers.items()}
    target = CLOSE + min(min(run) for each in runs.values() for run in each)

    def spread(counts: list[float]) -> str:
        return f"{statistics.median(counts):g} ({min(counts):g} to {max(counts):g})"

    rows = [
        [
            label,
            spread([next((i for i, value in enumerate(run, 1) if value <= target), np.inf) for run in each]),
            spread([len(run) for run in each]),
        ]
        for label, each in runs.items()
    ]
    print(table(["", "Evaluations to the fit", "Until it stops, with error bars"], rows))


if __name__ == "__main__":
    main()
