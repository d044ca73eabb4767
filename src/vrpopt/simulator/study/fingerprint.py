"""What the stored values of a study mean, in a form that can be compared from run to run."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.formats import text
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.fit import Curve

MAX_HASHED_BYTES = 16 * text.MEGABYTE  # a larger file is known by its size, so that a run starts quickly


def of_goal(study: Study) -> dict[str, Any]:
    """Kept in the checkpoint, which knows the variables itself."""
    description: dict[str, Any] = {
        "outputs": {
            name: output.definition if study.simulation else {} for name, output in study.outputs.items()
        },
        "objective": study.goal.objective.canonical(),
        "constraints": [[c.name, c.canonical()] for c in study.goal.constraints],
        "linear constraints": [[c.name, c.canonical()] for c in study.goal.linear],
    }
    # A key is there only if the study has that part, so that folders of earlier releases still fit.
    if study.goal.definitions:
        description["define"] = {name: each.canonical() for name, each in study.goal.definitions.items()}
    if study.vectors:
        description["vectors"] = {name: study.outputs[name].definition for name in study.vectors}
    if study.fit:
        description["fit"] = {curve.name: _of_curve(curve) for curve in study.fit.curves}
    return description


def _of_curve(curve: Curve) -> dict[str, Any]:
    """The numbers count, and not how the data's file is saved."""
    sigma = b"" if curve.sigma is None else curve.sigma.astype("<f8").tobytes()
    data = curve.places.astype("<f8").tobytes() + curve.measured.astype("<f8").tobytes()
    return {
        "output": curve.output.canonical(),
        "along": curve.along and curve.along.canonical(),
        "data": f"{len(curve.measured)} rows, hash {_digest(data)[:10]}",
        "sigma": f"hash {_digest(sigma)[:10]}",
        "log": curve.log,
        "loss": [curve.loss.rho, curve.loss.scale],
    }


def of_simulator(simulation: Simulation) -> dict[str, Any]:
    """Kept beside the checkpoint: the user may know that a change in it leaves the results as they are."""
    parts: dict[str, Any] = {
        "command": [[word.source for word in step.words] for step in simulation.steps],
        "shell": simulation.shell,
        "stdin": simulation.stdin,
        "env": dict(simulation.environment),
        "parameters": simulation.parameters,
        "failure_values": list(simulation.failure_values),
    }
    formulas = [each.tree for template in simulation.all_templates for each in template.formulas.values()]
    optional = {
        "failure_texts": list(simulation.failure_texts),
        "analysis_components": list(simulation.components),
        "arithmetic in templates": formulas
        and _digest(repr([(n.op, n.value) for t in formulas for n in t.walk()]).encode()),
    }
    parts |= {key: value for key, value in optional.items() if value}
    for name, source in simulation.copies.items():
        files = sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]
        for file in files:
            if "__pycache__" not in file.parts:
                parts[f"file {Path(name, file.relative_to(source)).as_posix()}"] = _digest_of_file(file)
    for name, source in simulation.links.items():
        parts[f"file {name}"] = "folder" if source.is_dir() else _digest_of_file(source)
    for name, template in simulation.templates.items():
        parts[f"file {name}"] = _digest(text.encode_verbatim(text.tidy(template.template.source), "utf-8"))
    for step in simulation.steps:
        if step.program:
            parts[f"program {step.program.name}"] = _digest_of_file(step.program)
    return parts


def changes(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """The parts in which two simulators differ."""
    return [part for part in now | before if now.get(part) != before.get(part)]


def _digest_of_file(path: Path) -> str:
    size = path.stat().st_size
    return f"{size} bytes" if size > MAX_HASHED_BYTES else _digest(path.read_bytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
