"""A study in a form that can be compared from run to run."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from vrpopt.simulator.errors import EvaluationFailed, excerpt
from vrpopt.simulator.expressions.tree import Node, spell
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.numerals import parse_number
from vrpopt.simulator.formats.templates import PLACEHOLDER, Point, Template
from vrpopt.simulator.program.simulation import Simulation
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.fit import Curve

MAX_HASHED_BYTES = 16 * text.MEGABYTE  # a larger file is known by its size, so that a run starts quickly
_ARITHMETIC, _MODEL = "arithmetic in templates", "model files"
_CELLS = "cells of catalogues"
_NUMBER = re.compile(r" *[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?")


def reader_key(name: str, definition: Mapping[str, Any]) -> str:
    """The same for outputs that are read alike. One without a definition is found by its name."""
    return _short_digest(json.dumps(definition or name, sort_keys=True).encode())


def goal_key(description: Mapping[str, Any]) -> str:
    """The same for studies that give an evaluation the same objective and constraints."""
    parts = [description.get(part) for part in ("outputs", "define", "objective", "fit", "constraints")]
    parts += [description[part] for part in ("forecast", "prior") if part in description]
    return _short_digest(json.dumps(parts, sort_keys=True).encode())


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
    if study.goal.expressions[1:]:
        description["objectives"] = [each.canonical() for each in study.goal.expressions]
    if study.goal.definitions:
        description["define"] = {name: each.canonical() for name, each in study.goal.definitions.items()}
    if study.vectors:
        description["vectors"] = {name: study.outputs[name].definition for name in study.vectors}
    if study.fit:
        description["fit"] = {curve.name: _of_curve(curve) for curve in study.fit.curves}
    if study.fit and study.fit.forecasts:
        description["forecast"] = {curve.name: _of_curve(curve) for curve in study.fit.forecasts}
    priors = {name: list(each.prior) for name, each in study.variables.items() if each.prior}
    if priors or study.prior:
        description["prior"] = {**priors, **study.prior}
    return description


def _of_curve(curve: Curve) -> dict[str, Any]:
    """The numbers count, and not how the data's file is saved."""
    sigma = b"" if curve.sigma is None else curve.sigma.astype("<f8").tobytes()
    data = curve.places.astype("<f8").tobytes() + curve.measured.astype("<f8").tobytes()
    optional = {"origin": curve.origin, "group": curve.group, "validate": None if curve.is_fitted else True}
    return {
        "output": curve.output.canonical(),
        "along": curve.along and curve.along.canonical(),
        "data": f"{len(curve.measured)} rows, hash {_short_digest(data)}",
        "sigma": f"hash {_short_digest(sigma)}",
        "log": curve.log,
        "loss": [curve.loss.rho, curve.loss.scale],
    } | {key: part for key, part in optional.items() if part is not None}


def edits(before: tuple[Any, Any], now: tuple[Any, Any]) -> list[str]:
    """In words, how two studies differ. Each is given by its problem's identity and its description."""

    def as_typed(problem: Any, description: Any) -> dict[str, Any]:
        senses = problem["maximize"] if "objectives" in description else [problem["maximize"]]
        aims = zip(senses, description.get("objectives", [description["objective"]]), strict=True)
        parts: dict[str, Any] = {
            "variables": dict(zip(problem["names"], problem["variables"], strict=True)),
            "outputs": {name: json.dumps(each) for name, each in description["outputs"].items()},
            "objective": "; ".join(f"{'maximize' if up else 'minimize'} {source}" for up, source in aims),
            "constraints": {},
        }
        for each in parts["variables"].values():
            each["choices"] = dict(each["choices"]) if "choices" in each else None
        for name, periods in description.get("constants", {}).items():
            parts["variables"].get(name, {}).update(was=periods[-1]["value"])
        for name, condition in description["constraints"] + description["linear constraints"]:
            parts["constraints"].setdefault(name, []).append(condition)
        return parts | {part: description.get(part, {}) for part in ("define", "fit", "forecast", "prior")}

    return list(_differences("", *(as_typed(*json.loads(json.dumps(each))) for each in (before, now))))


def _differences(place: str, old: Any, new: Any) -> Iterator[str]:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            return excerpt(", ".join(map(str, value)))
        return excerpt(value if isinstance(value, str) else json.dumps(value))

    if isinstance(old, dict) and isinstance(new, dict):
        if place.startswith("fit.") and old.get("data") != new.get("data"):
            old = old | {"sigma": new.get("sigma")}  # Its digest follows the rows of the data.
        for key in old | new:
            yield from _differences(f"{place}.{key}".lstrip("."), old.get(key), new.get(key))
    elif old != new and None in (old, new):
        yield f"{place} is {'new' if old is None else 'gone'}"
    elif old != new:
        is_digest = "hash " in str(new)
        yield f"{place} has changed" if is_digest else f"{place} was {shown(old)} and is now {shown(new)}"


def of_simulator(study: Study, simulation: Simulation) -> dict[str, Any]:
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
    columns = [each for template in simulation.all_templates for each in template.columns if each.heading]
    optional = {
        "failure_texts": list(simulation.failure_texts),
        "analysis_components": list(simulation.components),
        _ARITHMETIC: formulas and _digest(repr([_operation(n) for t in formulas for n in t.walk()]).encode()),
        _CELLS: {
            f"{c} of {name}": cell for c in columns for name, cell in zip(c.names, c.cells, strict=True)
        },
    }
    parts |= {key: value for key, value in optional.items() if value}
    if model := simulation.model:
        parts[_MODEL] = {name: _digest_of_file(model.home / name) for name in model.watched}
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
    texts = {f"file {name}": text.tidy(each.template.source) for name, each in simulation.templates.items()}
    texts["command"] = json.dumps(parts["command"], ensure_ascii=False)
    if sum(map(len, texts.values())) <= MAX_HASHED_BYTES:
        spelled = functools.cache(functools.partial(_spelled, study))
        parts["texts"] = {
            part: PLACEHOLDER.sub(lambda m: spelled(m[0]), each) for part, each in texts.items()
        }
    if simulation.fallbacks:
        parts["fallbacks"] = [of_simulator(study, each) for each in simulation.fallbacks]
    return parts


def without_newcomers(now: dict[str, Any], before: Mapping[str, Any]) -> dict[str, Any]:
    """A file that has come into a model's folder since the results were made is the user's own business."""
    if _MODEL not in now or _MODEL not in before:
        return now
    return now | {_MODEL: {name: now[_MODEL].get(name, old) for name, old in before[_MODEL].items()}}


def _operation(node: Node) -> tuple[str, Any]:
    return node.op, str(node.value) if node.op == "column" else node.value


def with_former_cells(now: dict[str, Any], before: Mapping[str, Any]) -> dict[str, Any]:
    """A row that has left a catalogue may return, and its results then count only if it is as it was."""
    return now | {_CELLS: before[_CELLS] | now.get(_CELLS, {})} if _CELLS in before else now


def _spelled(study: Study, placeholder: str) -> str:
    """A constant as the simulator gets it, and anything else in one way of writing it."""
    with contextlib.suppress(EvaluationFailed, ValueError):
        template = Template(placeholder, study.variables, study.goal.definitions)
        if not template.variables:
            return template.render({})
        names = [*template.texts, *(field.name for field in template.fields)] or [
            spell(each.tree, {}) for each in template.formulas.values()
        ]
        return "{{" + names[0] + ":" + placeholder[:-2].partition(":")[2].rstrip() + "}}"
    return placeholder


def compare(before: dict[str, Any], study: Study, fallbacks: Collection[int]) -> tuple[list[str], Point]:
    """The parts in which the study's simulator is another than `before`, and the constants that it found.

    A variable may take the place of a number in the input, or a number that of a variable. Of the
    fallbacks, only those with the given numbers count, since the others have made no result.
    """
    if study.simulation is None or "command" not in before:
        return [], {}
    now, found = of_simulator(study, study.simulation), Point()
    names = list(before.get("variables", study.variables))
    swapped = set(names) ^ set(study.variables)
    changes = _changed_parts(before, now, swapped, found)
    ways = dict(enumerate(now.get("fallbacks", ()), 1))
    for number, old in enumerate(before.get("fallbacks", ()), 1):
        if number in fallbacks and set(_changed_parts(old, ways.get(number, {}), swapped, found)) - {
            *changes
        }:
            changes.append(f"fallback {number}")
    if study.simulation.parameters not in (None, "json") and names != list(study.variables):
        changes.append("the variables in its parameter file")
    return changes, found


def _changed_parts(
    before: dict[str, Any], now: dict[str, Any], swapped: Collection[str], found: Point
) -> list[str]:
    same = {"texts", "variables", "constants", "fallbacks", _MODEL, _CELLS}
    changed = {part: now.get(part) != before.get(part) for part in now | before if part not in same}
    for name, digest in now.get(_MODEL, {}).items():
        changed.setdefault(f"file {name}", digest != before.get(_MODEL, {}).get(name, digest))
    cells = now.get(_CELLS, {})
    changed |= {key: cells.get(key, cell) != cell for key, cell in before.get(_CELLS, {}).items()}
    if "texts" in before and "texts" in now:
        changed[_ARITHMETIC] = False
        for part in now["texts"].keys() & before["texts"].keys():
            old, new = (each["texts"][part].split("\n") for each in (before, now))
            alike = [a == b or _align(a, b, swapped, found) for a, b in zip(old, new, strict=False)]
            changed[part] = len(old) != len(new) or not all(alike)
    return [part for part, is_changed in changed.items() if is_changed]


def _align(old: str, new: str, swapped: Collection[str], found: Point) -> bool:
    """Whether two lines differ only in that one has a number where the other has a `swapped` variable."""
    while old != new:
        start = sum(1 for _ in itertools.takewhile(bool, map(str.__eq__, old, new)))
        old, new = (old, new) if PLACEHOLDER.match(old, start) else (new, old)
        field, number = PLACEHOLDER.match(old, start), _NUMBER.match(new, start)
        if not (field and number and field["name"] in swapped):
            return False
        if found.setdefault(field["name"], value := parse_number(number[0].strip())) != value:
            return False
        old, new = old[field.end() :], new[number.end() :]
    return True


def _digest_of_file(path: Path) -> str:
    size = path.stat().st_size
    return f"{size} bytes" if size > MAX_HASHED_BYTES else _digest(path.read_bytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _short_digest(content: bytes) -> str:
    return _digest(content)[:10]
