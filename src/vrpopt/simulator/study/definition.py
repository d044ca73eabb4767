"""A study file, read and checked."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from scipy.optimize import LinearConstraint

from vrpopt import Variable
from vrpopt.history import NUMBER_NAME
from vrpopt.methods import METHODS
from vrpopt.problem.constraints import KnownLimits
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.expressions.columns import catalogues_of
from vrpopt.simulator.expressions.parsing import Expression, Scope
from vrpopt.simulator.formats.outputs import Output
from vrpopt.simulator.names import local_path
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.study import readers
from vrpopt.simulator.study.choices import read_choice
from vrpopt.simulator.study.coupling import (
    SIMULATOR_KEYS,
    is_inside,
    read_convention,
    read_simulation,
)
from vrpopt.simulator.study.document import Section, read_document
from vrpopt.simulator.study.fit import Fit
from vrpopt.simulator.study.goal import Constraint, Goal, Objectives, parse_constraints
from vrpopt.simulator.study.measurements import read_fit
from vrpopt.simulator.study.objectives import read_objective

KEEP_ALL, KEEP_FAILED_AND_BEST, KEEP_NONE = "all", "failed-and-best", "none"

_TABLES = (
    *("title", "variables", "simulator", "outputs", "define", "objective", "fit", "forecast", "constraints"),
    "run",
)
_VARIABLE_KEYS = (
    "start",
    "lower",
    "upper",
    "step",
    "log",
    "integer",
    "values",
    "choices",
    "prior",
    "tolerance",
    "fixed",
    "was",
    "unit",
)
_RUN_KEYS = (
    *("max_evals", "max_time", "target", "xtol", "ftol", "ctol", "method", "search", "seed", "measure_hess"),
    *("posterior", "pass_rate", "workers", "dask", "slurm", "keep", "earlier"),
)


@dataclass(frozen=True)
class EarlierTable:
    path: Path
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Study:
    path: Path
    variables: Mapping[str, Variable]
    outputs: Mapping[str, Output]
    goal: Goal
    simulation: Simulation | None
    options: Mapping[str, Any]  # for VRPOptimizer
    workers: int
    dask: str | None
    slurm: Mapping[str, Any] | None
    keep: str
    earlier: tuple[EarlierTable, ...]
    title: str
    units: Mapping[str, str]  # of the variables and outputs that have one
    was: Mapping[str, Any]  # what variables were in the evaluations that lack them
    groups: Mapping[str, str] = field(default_factory=dict)  # of the variables that have one
    prior: Mapping[str, Any] = field(default_factory=dict)  # what identifies one that is among the options
    notes: tuple[str, ...] = ()  # on how its file was understood

    @property
    def vectors(self) -> list[str]:
        return [name for name, output in self.outputs.items() if readers.is_vector(output)]

    @property
    def failure_values(self) -> tuple[float, ...]:
        return self.simulation.failure_values if self.simulation else ()

    @property
    def fit(self) -> Fit | None:
        return self.goal.fit


def read_study(path: Path, settings: Mapping[str, Any] | None = None) -> Study:
    """`settings` take the place of those in its `[run]`."""
    document = Section(read_document(path), _TABLES, path)
    home = path.parent.resolve()
    variables, units, was = _read_variables(document.section("variables"), home)
    simulator = document.section("simulator", SIMULATOR_KEYS) if "simulator" in document else None
    if simulator:
        outputs = readers.read_outputs(document.section("outputs"), read_convention(simulator))
    else:
        outputs = readers.read_told_outputs(document.section("outputs"))
    for name in outputs:
        if name in variables:
            raise document.error("outputs", f"{name!r} is the name of both an output and a variable")
    goal, outputs = _read_goal_and_outputs(document, home, variables, outputs)
    if NUMBER_NAME in (*variables, *outputs):
        raise document.error("", f"the name {NUMBER_NAME!r} is taken for the evaluation's number")
    simulation = read_simulation(simulator, home, variables, outputs, goal.definitions) if simulator else None

    run = read_run(document, settings or {}, goal, list(variables))
    for _, way in simulation.attempts if simulation and run["workers"] > 1 else ():
        _refuse_shared_outputs(document, way)
    return Study(
        path=path,
        variables=variables,
        outputs=outputs,
        goal=goal,
        simulation=simulation,
        **run,
        title=document.text("title") or path.stem,
        units=units | {name: output.unit for name, output in outputs.items() if output.unit},
        was=was,
    )


def read_run(
    document: Section, settings: Mapping[str, Any], goal: Goal, variables: list[str]
) -> dict[str, Any]:
    """The fields of a `Study` that follow from `[run]`, with `settings` in the place of its own."""
    run = document.section("run", _RUN_KEYS).updated(settings)
    if "dask" in run and "slurm" in run:
        raise run.error("", "give `dask` or `slurm`, not both")
    return {
        "options": _optimizer_options(run, goal, variables),
        "workers": run.count("workers", least=1) or 1,
        "dask": run.text("dask"),
        "slurm": run.section("slurm").content if "slurm" in run else None,
        "keep": run.choice("keep", (KEEP_ALL, KEEP_FAILED_AND_BEST, KEEP_NONE)) or KEEP_ALL,
        "earlier": tuple(_read_earlier(item, document.home) for item in run.items("earlier")),
    }


def _read_earlier(item: Section, home: Path) -> EarlierTable:
    if not isinstance(item.content["earlier"], dict):
        return EarlierTable(local_path(home, item.text("earlier") or ""))
    table = item.section("earlier", ("file", "decimal", "sheet"))
    if (file := table.text("file")) is None:
        raise table.error("", "`file` is missing")
    return EarlierTable(local_path(home, file), table.choice("decimal", (".", ",")), table.text("sheet"))


def _read_variables(table: Section, home: Path) -> tuple[dict[str, Variable], dict[str, str], dict[str, Any]]:
    """The variables, and the `unit` and `was` of those that have one."""
    if not table.content:
        raise table.error("", "a study needs at least one, such as x = { start = 1, lower = 0, upper = 2 }")
    variables, units, was = {}, {}, dict[str, Any]()
    for name, content in table.content.items():
        with table.blame(name):
            if not isinstance(content, dict):
                variables[name] = Variable(table.number(name) or 0.0)
                continue
            section = table.section(name, _VARIABLE_KEYS)
            if "choices" in section:
                variables[name], former = read_choice(section, home)
                was |= {name: former} if former else {}
                continue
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
                prior=_read_prior(section),
                tolerance=section.content.get("tolerance"),
            )
            if section.flag("fixed"):
                variables[name] = Variable(start, start, start, integer=variables[name].integer)
            if (value := section.number("was")) is not None:
                was[name] = value
            if unit := section.text("unit"):
                units[name] = unit
    return variables, units, was


def _read_prior(section: Section) -> tuple[float, float] | None:
    if "prior" not in section:
        return None
    if len(numbers := section.numbers("prior")) != 2:
        raise section.error("prior", "must be a mean and a standard deviation, as in [2.5, 0.5]")
    return numbers[0], numbers[1]


def _read_goal_and_outputs(
    document: Section, home: Path, variables: Mapping[str, Variable], declared: dict[str, Output]
) -> tuple[Goal, dict[str, Output]]:
    """Where no outputs are declared, every name that is not a variable is one.

    An output whose reader leaves it open becomes a vector where an expression needs one.
    """
    outputs = dict(declared)
    while True:
        vectors = [name for name, output in outputs.items() if readers.is_vector(output)]
        numbers = [name for name in (*variables, *outputs) if name not in vectors]
        scope = Scope(numbers, vectors, is_open=not declared, catalogues=catalogues_of(variables))
        try:
            goal = _read_goal(document, home, variables, list(declared), scope)
        except StudyError:
            wanted = sorted(scope.wanted_as_vectors - {*variables, *vectors})
            changed = {
                name: readers.as_vector(outputs.get(name) or readers.told_output(name)) for name in wanted
            }
            if not any(changed.values()):
                raise
            outputs |= {name: output for name, output in changed.items() if output}
        else:
            used = (name for name in goal.names if name not in variables)
            return goal, outputs if declared else {n: outputs.get(n) or readers.told_output(n) for n in used}


def _read_definitions(table: Section, scope: Scope) -> Scope:
    """Each may use those above it."""
    for name, value in table.content.items():
        with table.blame(name):
            if name in scope.names:
                raise ValueError("a variable or an output has this name already")
            source = repr(value) if type(value) in (int, float) else table.text(name) or ""
            scope = dataclasses.replace(
                scope, definitions={**scope.definitions, name: Expression(source, scope)}
            )
    return scope


def _read_goal(
    document: Section, home: Path, variables: Mapping[str, Variable], outputs: list[str], scope: Scope
) -> Goal:
    scope = _read_definitions(document.section("define"), scope)
    objective: Expression | Objectives | Fit
    if "fit" not in document:
        if "forecast" in document or any(variable.prior for variable in variables.values()):
            raise document.error("", f"{'[forecast]' if 'forecast' in document else 'a prior'} needs a [fit]")
        objective, maximize = read_objective(document, outputs, scope)
    elif "objective" in document:
        raise document.error("", "give [fit] or [objective], not both")
    else:
        objective, maximize = read_fit(document, home, scope, variables), False

    table = document.section("constraints")
    constraints: list[Constraint] = []
    for name in table.content:
        with table.blame(name):
            constraints += parse_constraints(name, table.text(name) or "", scope)
    # The optimizer works on the logarithm of a log variable, in which the constraint is not linear.
    plain = [name for name, variable in variables.items() if not variable.log]
    linear = tuple(constraint for constraint in constraints if constraint.as_row(plain))
    evaluated = tuple(constraint for constraint in constraints if constraint not in linear)
    return Goal(objective, maximize, evaluated, linear, scope.definitions)


def _optimizer_options(run: Section, goal: Goal, variables: list[str]) -> dict[str, Any]:
    linear = [
        LinearConstraint(
            [[row.get(name, 0.0) for name in variables]], limit if c.equality else -math.inf, limit
        )
        for c in goal.linear
        for row, limit in filter(None, [c.as_row(variables)])
    ]
    # A fit is worth little without error bars, and they cost it few evaluations.
    measure_hess = run.flag("measure_hess") if "measure_hess" in run else isinstance(goal.objective, Fit)
    options: dict[str, Any] = {
        "objectives": len(goal.expressions) if goal.expressions[1:] else None,
        "maximize": goal.maximize,
        "n_constraints": len(goal.constraints),
        "equalities": [i for i, constraint in enumerate(goal.constraints) if constraint.equality],
        "linear_constraints": linear or None,
        "method": run.choice("method", METHODS),
        "search": run.choice("search", ("local", "global")),
        "max_evals": run.count("max_evals", least=1),
        "seed": run.count("seed", least=0),
        "measure_hess": measure_hess or None,
        "posterior": run.flag("posterior") or None,
        "pass_rate": run.number("pass_rate"),
        "target": _read_target(run),
        **{key: run.number(key, positive=True) for key in ("max_time", "ctol")},
        **{key: run.number(key) for key in ("xtol", "ftol")},
    }
    if options["ctol"] is None and goal.constraints:
        options["ctol"] = KnownLimits(tuple(constraint.limit for constraint in goal.constraints))
    return {key: value for key, value in options.items() if value is not None}


def _read_target(run: Section) -> Any:
    given = run.content.get("target")
    return given if given == "sigma" or isinstance(given, dict) else run.number("target")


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
