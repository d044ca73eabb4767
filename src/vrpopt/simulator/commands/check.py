"""`vrpopt check`, and the account of a failed evaluation that `vrpopt run` gives too."""

from __future__ import annotations

import os
import textwrap
import time
from collections.abc import Callable
from pathlib import Path

from vrpopt.simulator.commands.status import format_values
from vrpopt.simulator.errors import EvaluationFailed
from vrpopt.simulator.execution.launch import error_output, show_command
from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.files.outputs import Reading
from vrpopt.simulator.files.templates import Point
from vrpopt.simulator.results import tell_earlier
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.workspace import Workspace


def check_study(study: Study, say: Callable[[str], None]) -> bool:
    """Run the start point, apart from the study's results, and say whether it gives a value."""
    optimizer = study.optimizer()
    point = optimizer.result.x  # before any result this is the start, moved onto its grid
    for path in study.earlier:
        say(f"{path.name} holds {tell_earlier(optimizer, study, path)} earlier results.")
    say(f"{study.path} is valid.")
    simulation = study.simulation
    if simulation is None:
        say(f"It has no [simulator]. `vrpopt tell` takes: {', '.join(study.outputs) or 'no outputs'}")
        return True
    for warning in warnings_about(simulation):
        say(warning)
    folder = Workspace(study.path).root / "check"
    try:
        point = simulation.as_written(point)
        say(f"Running the start point in {folder}\n{format_values(point)}")
        began = time.monotonic()
        readings = simulation.run(folder, point, 0, stop_requested=lambda: False)
        say(f"It took {time.monotonic() - began:.3g} s. Outputs:")
        _show_goal(study, point | _show_readings(simulation, readings, folder, say), say)
    except EvaluationFailed as failure:
        say(describe_failure(study, simulation, point, folder, failure))
        return False
    return True


def warnings_about(simulation: Simulation) -> list[str]:
    names = dict.fromkeys(name for template in simulation.all_templates for name in template.unknown_names)
    return [f"warning: {{{{{name}}}}} names no variable, and is left as it is" for name in names]


def describe_failure(
    study: Study, simulation: Simulation, point: Point, folder: Path, failure: EvaluationFailed
) -> str:
    lines = [
        f"Failed: {failure.cause}",
        *(f"  command: {show_command(command)}" for command in simulation.commands(point)),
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
    simulation: Simulation,
    readings: dict[str, Reading | EvaluationFailed],
    folder: Path,
    say: Callable[[str], None],
) -> dict[str, float]:
    outputs = {}
    for name, reading in readings.items():
        if isinstance(reading, Reading):
            place = simulation.outputs[name].file + (
                f", line {reading.line_number}" if reading.line_number else ""
            )
            say(f"  {name} = {reading.value!r}\n      from {place}: {reading.line}")
            outputs[name] = reading.value
        else:
            say(f"  {name} has no value\n      {reading.message}")
    for reading in readings.values():
        if isinstance(reading, EvaluationFailed):
            raise EvaluationFailed(reading.cause, error_output(folder))
    return outputs


def _show_goal(study: Study, values: dict[str, float], say: Callable[[str], None]) -> None:
    goal = study.goal
    say(f"Objective to {'maximize' if goal.maximize else 'minimize'}: {goal(values)[0]!r}")
    for constraint in (*goal.constraints, *goal.linear):
        excess = constraint.excess(values)
        violation = abs(excess) if constraint.equality else excess
        verdict = f"missed by {violation:.6g}" if violation > 0 else "met"
        say(f"Constraint {constraint.name} ({constraint.canonical()}): {verdict}")
