"""`vrpopt check`, and the account of a failed evaluation that `vrpopt run` gives too."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import textwrap
import time
from collections.abc import Callable
from pathlib import Path

from numpy.random import default_rng

from vrpopt.core.points import key_of
from vrpopt.optimizer import result_of
from vrpopt.problem.constraints import rivalry
from vrpopt.report.constraints import standings
from vrpopt.run.session import Session
from vrpopt.simulator.commands.status import format_values
from vrpopt.simulator.dates import show
from vrpopt.simulator.earlier import EarlierResults, refuse_other_simulator
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.execution.slurm_settings import read_slurm_settings
from vrpopt.simulator.expressions.evaluation import Value
from vrpopt.simulator.formats.outputs import Reading
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.program.launch import error_output, show_command
from vrpopt.simulator.program.simulation import Readings, Simulation
from vrpopt.simulator.store.scoring import Scorer
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.fit import Curve
from vrpopt.simulator.workspace import ARCHIVED_TABLE, Workspace, read_simulator
from vrpopt.text.layout import FEW, MOST_LISTED, counted


def check_study(study: Study, say: Callable[[str], None]) -> bool:
    """Run the start point, apart from the study's results, and say whether it gives a value."""
    workspace = Workspace(study.path)
    scorer = Scorer(study, read_simulator(workspace.root).get("constants"))
    space = scorer.plain_problem.space
    point = space.present(key_of(space.start))
    for table in study.earlier:
        if is_coming_archive(workspace, path := table.path):
            refuse_other_simulator(study, workspace.root, path)
            say(f"{path} will hold the present results, once `vrpopt run --restart` has set them aside.")
        else:
            earlier = EarlierResults(scorer, table)
            count = sum(1 for _ in earlier.news([], sys.maxsize))
            say("\n".join([f"{path.name} holds {count} earlier results.", *earlier.notes]))
    if study.slurm is not None and study.simulation is not None:
        read_slurm_settings(study.slurm, study.path, study.simulation.timeouts)
    say("\n".join([f"{study.path} is valid.", *study.notes]))
    for curve in study.fit.curves if study.fit else ():
        say(describe_curve(curve))
    for warning in warnings_about(study):
        say(warning)
    simulation = study.simulation
    if simulation is None:
        takes = [f"{name} (a vector, by --file)" if name in study.vectors else name for name in study.outputs]
        say(f"It has no [simulator]. `vrpopt tell` takes: {', '.join(takes) or 'no outputs'}")
        return True
    has_value = _check_start(scorer, simulation, point, workspace.root / "check", say)
    for number, fallback in enumerate(simulation.fallbacks, 1):
        say(f"\nFallback {number}:")
        has_value &= _check_start(scorer, fallback, point, workspace.root / f"check-fallback-{number}", say)
    return has_value


def _check_start(
    scorer: Scorer, simulation: Simulation, point: Point, folder: Path, say: Callable[[str], None]
) -> bool:
    try:
        point = simulation.as_written(point)
        say(f"Running the start point in {folder}\n{format_values(dict(list(point.items())[:MOST_LISTED]))}")
        if len(point) > MOST_LISTED:
            say(f"  and {len(point) - MOST_LISTED} more")
        began = time.monotonic()
        readings = simulation.run(folder, point, 0, stop_requested=lambda: False)
        say(f"It took {time.monotonic() - began:.3g} s. Outputs:")
        _show_goal(scorer, point, _show_readings(simulation, readings, folder, say), say)
    except EvaluationFailed as failure:
        say(describe_failure(scorer.study, simulation, point, folder, failure))
        return False
    return True


def describe_curve(curve: Curve) -> str:
    if curve.is_reading:
        return f"Reading {curve.name}: {curve.measured[0]:.10g}"
    first, last = (f"{curve.measured[i]:.10g} at {show(curve.places[i], curve.kind)}" for i in (0, -1))
    count = counted(len(curve.measured), "measurement")
    return f"Curve {curve.name}: {count}, from {first} to {last}\n      from {curve.source}"


def is_coming_archive(workspace: Workspace, path: Path) -> bool:
    """Whether `path` is the table that a restart would write."""
    return workspace.checkpoint.exists() and path == workspace.next_archive() / ARCHIVED_TABLE


def warnings_about(study: Study) -> list[str]:
    return _tolerance_warnings(study) + (_template_warnings(study.simulation) if study.simulation else [])


def _tolerance_warnings(study: Study) -> list[str]:
    if not isinstance(ctol := study.options.get("ctol"), float | int):
        return []
    found = (rivalry(ctol, each.limit, f"the limit of {each.name}") for each in study.goal.constraints)
    return [f"warning: {message}" for message in found if message]


def _template_warnings(simulation: Simulation) -> list[str]:
    templates = (template for way in (simulation, *simulation.fallbacks) for template in way.all_templates)
    names = dict.fromkeys(name for template in templates for name in template.unknown_names)
    faults = {
        name: "names no variable" if name.isidentifier() else "is no arithmetic on the variables"
        for name in names
    }
    return [f"warning: {{{{{name}}}}} {fault}, and is left as it is" for name, fault in faults.items()]


def describe_failure(
    study: Study, simulation: Simulation, point: Point, folder: Path, failure: EvaluationFailed
) -> str:
    commands = []
    with contextlib.suppress(EvaluationFailed):  # Arithmetic in a command may be what has failed.
        commands = simulation.commands(point)
    lines = [
        f"Failed: {failure.cause}",
        *(f"  command: {show_command(command)}" for command in commands),
        f"  folder:  {folder}",
        textwrap.indent(failure.message, "  | ") or "  It printed nothing.",
    ]
    words = {
        word
        for step in simulation.steps
        for part in step.words[bool(step.program) :]
        for word in part.source.split()
    }
    for word in sorted(words | {simulation.stdin or ""}):
        if word and os.path.isfile(study.path.parent / word) and not os.path.exists(folder / word):
            lines.append(f"{word} is beside the study but not in that folder. Add it to `copy` or `link`.")
    if failure.cause == "cannot start" and any(" " in step.words[0].source for step in simulation.steps):
        lines.append(
            "A list in `command` is one program and its arguments. For several commands, use `steps`."
        )
    return "\n".join(lines)


def _show_readings(
    simulation: Simulation, readings: Readings, folder: Path, say: Callable[[str], None]
) -> dict[str, Value]:
    outputs: dict[str, Value] = {}
    for name, reading in readings.items():
        output = simulation.outputs[name]
        if isinstance(reading, EvaluationFailed):
            say(f"  {name} has no value\n      {reading.message}")
            continue
        outputs[name] = reading.value
        if isinstance(reading, Reading):
            say(f"  {name} = {reading.value!r} {output.unit}".rstrip())
            sources = [("from", (reading.line_number, reading.line))]
        else:
            vector = reading.value
            first, last = (show(float(end[0]), vector.kind) for end in (vector[:1], vector[-1:]))
            say(f"  {name} has {counted(len(vector), 'row')}: {first} ... {last} {output.unit}".rstrip())
            sources = list(zip(("first from", "last from"), reading.sources, strict=False))
        for word, (number, line) in sources:
            say(f"      {word} {output.file}{f', line {number}' if number else ''}: {line}")
    for reading in readings.values():
        if isinstance(reading, EvaluationFailed):
            raise EvaluationFailed(reading.cause, error_output(folder))
    return outputs


def _show_goal(scorer: Scorer, point: Point, outputs: dict[str, Value], say: Callable[[str], None]) -> None:
    study = scorer.study
    goal, values = study.goal, {**point, **outputs}
    value, constraints = scorer.evaluate(values)
    if defined := goal.defined_numbers(values):
        say(f"Defined:\n{format_values(defined)}")
    for curve in study.fit.curves if study.fit else ():
        residuals = curve.residuals(values)
        size = f"{math.sqrt(residuals @ residuals / len(residuals)):.3g}" + " sigma" * (
            curve.sigma is not None
        )
        if curve.is_reading:
            say(f"Reading {curve.name}: simulated {curve.fitted(residuals)[0]:.10g}, off by {size}")
        else:
            say(f"Curve {curve.name}: {counted(len(residuals), 'measurement')} matched, RMS residual {size}")
    for curve in study.fit.forecasts if study.fit else ():
        say(f"Forecast {curve.name}: {', '.join(f'{each:.10g}' for each in curve.residuals(values)[:FEW])}")
    if isinstance(goal.maximize, tuple):
        for part, maximize, number in zip(goal.expressions, goal.maximize, value, strict=True):
            say(f"Objective to {'maximize' if maximize else 'minimize'}, {part.source}: {number!r}")
    else:
        say(f"Objective to {'maximize' if goal.maximize else 'minimize'}: {value!r}")
    session = Session.begin(scorer.plain_problem, default_rng(), scorer.limits)
    session.tell_all([session.intake.evaluation(None, scorer.key(point), value, constraints or None, None)])
    description = scorer.description
    for each in standings(result_of(session), description["constraints"], description["linear constraints"]):
        verdict = "met" if each.is_met else f"missed by {each.excess:.6g}"
        say(f"Constraint {each.name} ({each.condition}): {verdict}")
