"""A study file, read and checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from scipy.optimize import LinearConstraint

from vrpopt import CheckpointError, Variable, VRPOptimizer
from vrpopt.methods import METHODS
from vrpopt.run.checkpoint import Checkpoint
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.study.coupling import DEFAULT_OUTPUT, is_inside, local_path, read_simulation
from vrpopt.simulator.study.document import Section, read_document
from vrpopt.simulator.study.expressions import Expression
from vrpopt.simulator.study.goal import Constraint, Goal, parse_constraints

NUMBER_NAME = "evaluation"  # what an evaluation's number is called beside the variables and outputs
KEEP_ALL, KEEP_FAILED_AND_BEST, KEEP_NONE = "all", "failed-and-best", "none"

_TABLES = ("variables", "simulator", "outputs", "objective", "constraints", "run")
_VARIABLE_KEYS = ("start", "lower", "upper", "step", "log", "integer", "values")
_RUN_KEYS = (
    *("max_evals", "max_time", "target", "xtol", "ftol", "ctol", "method", "seed", "measure_hess"),
    *("workers", "dask", "slurm", "keep", "earlier"),
)


@dataclass(frozen=True)
class Study:
    path: Path
    variables: Mapping[str, Variable]
    outputs: tuple[str, ...]
    goal: Goal
    simulation: Simulation | None
    options: Mapping[str, Any]  # for VRPOptimizer
    workers: int
    dask: str | None
    slurm: Mapping[str, Any] | None
    keep: str
    earlier: tuple[Path, ...]

    def optimizer(self, checkpoint: Checkpoint | None = None) -> VRPOptimizer:
        try:
            return VRPOptimizer(dict(self.variables), checkpoint=checkpoint, **self.options)
        except CheckpointError:
            raise
        except ValueError as error:
            raise StudyError(f"{self.path}: {error}") from None


def read_study(path: Path) -> Study:
    document = Section(read_document(path), _TABLES, path)
    home = path.parent.resolve()
    variables = _read_variables(document.section("variables"))
    simulation = read_simulation(document, home, variables) if "simulator" in document else None
    declared = list(simulation.outputs if simulation else document.section("outputs").content)
    goal = _read_goal(document, variables, declared)
    outputs = declared or [name for name in goal.names if name not in variables]
    for name in outputs:
        if name in variables:
            raise document.error("outputs", f"{name!r} is the name of both an output and a variable")
    if NUMBER_NAME in (*variables, *outputs):
        raise document.error("", f"the name {NUMBER_NAME!r} is taken for the evaluation's number")

    run = document.section("run", _RUN_KEYS)
    if "dask" in run and "slurm" in run:
        raise run.error("", "give `dask` or `slurm`, not both")
    workers = run.count("workers", least=1) or 1
    if simulation and workers > 1:
        _refuse_shared_outputs(document, simulation)
    return Study(
        path=path,
        variables=variables,
        outputs=tuple(outputs),
        goal=goal,
        simulation=simulation,
        options=_optimizer_options(run, goal, list(variables)),
        workers=workers,
        dask=run.text("dask"),
        slurm=run.section("slurm").content if "slurm" in run else None,
        keep=run.choice("keep", (KEEP_ALL, KEEP_FAILED_AND_BEST, KEEP_NONE)) or KEEP_ALL,
        earlier=tuple(local_path(home, typed) for typed in run.texts("earlier")),
    )


def _read_variables(table: Section) -> dict[str, Variable]:
    if not table.content:
        raise table.error("", "a study needs at least one, such as x = { start = 1, lower = 0, upper = 2 }")
    variables = {}
    for name, content in table.content.items():
        with table.blame(name):
            if not isinstance(content, dict):
                variables[name] = Variable(table.number(name) or 0.0)
                continue
            section = table.section(name, _VARIABLE_KEYS)
            start = section.number("start")
            if start is None:
                raise ValueError("`start` is missing")
            variables[name] = Variable(
                start,
                section.number("lower"),
                section.number("upper"),
                step=section.number("step", positive=True),
                log=section.flag("log"),
                integer=section.flag("integer"),
                values=section.numbers("values") if "values" in section else None,
            )
    return variables


def _read_goal(document: Section, variables: Mapping[str, Variable], outputs: list[str]) -> Goal:
    """Where no outputs are declared, every name that is not a variable is one."""
    known = [*variables, *outputs] if outputs else None
    section = document.section("objective", ("minimize", "maximize"))
    if len(section.content) > 1 or (not section.content and len(outputs) > 1):
        raise section.error("", "give either `minimize` or `maximize`")
    sense = "maximize" if "maximize" in section else "minimize"
    with section.blame(sense):
        objective = Expression(section.text(sense) or f"`{outputs[0] if outputs else DEFAULT_OUTPUT}`", known)

    table = document.section("constraints")
    constraints: list[Constraint] = []
    for name in table.content:
        with table.blame(name):
            constraints += parse_constraints(name, table.text(name) or "", known)
    # The optimizer works on the logarithm of a log variable, in which the constraint is not linear.
    plain = [name for name, variable in variables.items() if not variable.log]
    linear = tuple(constraint for constraint in constraints if constraint.as_row(plain))
    return Goal(objective, sense == "maximize", tuple(c for c in constraints if c not in linear), linear)


def _optimizer_options(run: Section, goal: Goal, variables: list[str]) -> dict[str, Any]:
    linear = [
        LinearConstraint(
            [[row.get(name, 0.0) for name in variables]], limit if c.equality else -math.inf, limit
        )
        for c in goal.linear
        for row, limit in filter(None, [c.as_row(variables)])
    ]
    options = {
        "maximize": goal.maximize,
        "n_constraints": len(goal.constraints),
        "equalities": [i for i, constraint in enumerate(goal.constraints) if constraint.equality],
        "linear_constraints": linear or None,
        "method": run.choice("method", METHODS),
        "max_evals": run.count("max_evals", least=1),
        "seed": run.count("seed", least=0),
        "measure_hess": run.flag("measure_hess") or None,
        "target": run.number("target"),
        **{key: run.number(key, positive=True) for key in ("max_time", "xtol", "ftol", "ctol")},
    }
    return {key: value for key, value in options.items() if value is not None}


def _refuse_shared_outputs(document: Section, simulation: Simulation) -> None:
    for name, output in simulation.outputs.items():
        if not is_inside(output.file) or any(
            map(PurePosixPath(output.file).is_relative_to, simulation.links)
        ):
            raise document.error(
                f"outputs.{name}",
                f"all workers would share {output.file}. Have it written in the evaluation's own folder, "
                "or set `workers = 1`.",
            )
