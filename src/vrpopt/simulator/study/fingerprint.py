"""What the stored values of a study mean, in a form that can be compared from run to run."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from vrpopt.simulator.execution.simulation import Simulation
from vrpopt.simulator.files import text
from vrpopt.simulator.study.definition import Study

MAX_HASHED_BYTES = 16 * text.MEGABYTE  # a larger file is known by its size, so that a run starts quickly


def of_goal(study: Study) -> dict[str, Any]:
    """Kept in the checkpoint, which knows the variables itself."""
    read = study.simulation.outputs if study.simulation else {}
    return {
        "outputs": {name: read[name].definition if name in read else {} for name in study.outputs},
        "objective": study.goal.objective.canonical(),
        "constraints": [[c.name, c.canonical()] for c in study.goal.constraints],
        "linear constraints": [[c.name, c.canonical()] for c in study.goal.linear],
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


def _digest_of_file(path: Path) -> str:
    size = path.stat().st_size
    return f"{size} bytes" if size > MAX_HASHED_BYTES else _digest(path.read_bytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
