"""Every control, template and instruction file below some folders, as vrpopt and pyemu read it.

python -m benchmarks.pest.corpus FOLDER...
"""

from __future__ import annotations

import argparse
import contextlib
import io
import math
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyemu

from vrpopt.simulator.errors import EvaluationFailed, StudyError
from vrpopt.simulator.formats.pest.control import Equation, read_control
from vrpopt.simulator.formats.pest.instructions import read_instructions
from vrpopt.simulator.formats.pest.templates import PestTemplate, Source, narrowest, read_form
from vrpopt.simulator.names import local_path
from vrpopt.simulator.study.pest.translation import translate

from ..harness.output import RESULTS, publish, table

PAGE = RESULTS / "pest.md"
SAME, OTHER = "the same", "different"
ONLY_OURS, ONLY_THEIRS, NEITHER = "only vrpopt reads it", "only pyemu reads it", "neither reads it"
Reading = dict[str, Any]


def our_control(path: Path) -> Reading:
    control = read_control(path)
    return {
        "parameters": {
            p.name: (p.transform, p.start, p.lower, p.upper, p.group, p.scale, p.offset, p.parent)
            for p in control.parameters.values()
        },
        "observations": {o.name: (o.value, o.weight, o.group) for o in control.observations.values()},
        "equations": {e.name: (_equation(e), e.weight, e.group) for e in control.equations.values()},
        "commands": [line.text for line in control.commands],
        "files": [_pair(pair[:2]) for pair in control.templates + control.instructions],
        "templates": len(control.templates),
        "noptmax": control.number("noptmax", 30),  # as pyemu has it where none is given
    }


def their_control(path: Path) -> Reading:
    with contextlib.chdir(path.parent):
        pst = pyemu.Pst(path.name)
    return {
        "parameters": {
            p.parnme: (
                *(p.partrans, p.parval1, p.parlbnd, p.parubnd, str(p.pargp), p.scale, p.offset),
                getattr(p, "partied", None) if p.partrans == "tied" else None,
            )
            for p in pst.parameter_data.itertuples()
        },
        "observations": {
            o.obsnme: (o.obsval, o.weight, str(o.obgnme)) for o in pst.observation_data.itertuples()
        },
        "equations": {
            e.pilbl: (_their_equation(e.equation), e.weight, e.obgnme)
            for e in pst.prior_information.itertuples()
        },
        "commands": [command.strip() for command in pst.model_command],
        "files": [
            _pair(pair)
            for pairs in (pst.model_input_data, pst.model_output_data)
            for pair in zip(pairs.pest_file, pairs.model_file, strict=True)
        ],
        "templates": len(pst.model_input_data),
        "noptmax": pst.control_data.noptmax,
    }


def _pair(names: Any) -> list[str]:
    return [name.strip('"').replace("\\", "/").removeprefix("./") for name in names]


def _equation(equation: Equation) -> list[Any]:
    return [
        *((t.factor, f"log({t.parameter})" if t.is_log else t.parameter) for t in equation.terms),
        equation.value,
    ]


def _their_equation(text: str) -> list[Any]:
    """pyemu keeps the text. It is split here at blanks, which is another way than vrpopt's."""
    left, right = text.lower().split("=")
    words = re.sub(r"(?<!\S)([+-])\s+", r"\1", left.replace("*", " ")).replace("+-", "-").split()
    return [*zip(map(float, words[::2]), words[1::2], strict=True), float(right)]


def _value(name: str) -> float:
    """It has few digits, since pyemu writes few."""
    return 1 + sum(name.encode()) % 64 / 8


def our_template(path: Path) -> Reading:
    widths = narrowest([form := read_form(path)])
    template = PestTemplate(form, {name: Source(name, rounds=False) for name in widths}, widths)
    return {"names": sorted(widths), "text": _words(template.render({name: _value(name) for name in widths}))}


def their_template(path: Path) -> Reading:
    names = sorted(set(pyemu.pst_utils.parse_tpl_file(str(path))))
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder, "input")
        pyemu.pst_utils.write_to_template({name: _value(name) for name in names}, str(path), str(written))
        return {"names": names, "text": _words(written.read_text())}


def _words(text: str) -> list[Any]:
    """Those of each line, with the column at which each ends. A number counts by its value."""

    def parsed(word: str) -> float | str:
        with contextlib.suppress(ValueError):
            return float(word)
        return word

    return [[(parsed(m[0]), m.end()) for m in re.finditer(r"[^\s,=]+", line)] for line in text.splitlines()]


def output_of(path: Path) -> Path | None:
    """The output file beside the instructions that is paired with them, or has their name."""
    found = [path.with_suffix(suffix) for suffix in ("", ".out", ".dat", ".csv")]
    for control in sorted(path.parent.glob("*.pst")):
        for line in control.read_text(errors="replace").splitlines():
            if path.name in line and len(pair := _pair(line.split())) == 2 and pair[0] == path.name:
                found.insert(0, local_path(path.parent, pair[1]))
    return next(filter(Path.is_file, found), None)


def our_names(path: Path) -> Reading:
    return {"names": sorted(read_instructions(path).names)}


def their_names(path: Path) -> Reading:
    return {"names": sorted(pyemu.pst_utils.parse_ins_file(str(path)))}


def our_values(path: Path) -> Reading:
    instructions, output = read_instructions(path), output_of(path)
    assert output is not None
    values = (reading.value for reading in instructions.readings(output))
    return {"values": dict(zip(instructions.names, values, strict=True))}


def their_values(path: Path) -> Reading:
    read = pyemu.pst_utils.InstructionFile(str(path)).read_output_file(str(output_of(path)))
    return {"values": read.obsval.to_dict()}


def differences(ours: Any, theirs: Any, place: str = "") -> Iterator[str]:
    if isinstance(ours, dict):
        if ours.keys() != theirs.keys():
            yield f"{place}: only one has {sorted(map(str, ours.keys() ^ theirs.keys()))[:3]}"
        for key in filter(theirs.__contains__, ours):
            yield from differences(ours[key], theirs[key], f"{place} {key}")
    elif isinstance(ours, list | tuple) and len(ours) == len(theirs):
        for one, other in zip(ours, theirs, strict=True):
            yield from differences(one, other, place)
    elif isinstance(ours, float) and isinstance(theirs, float | int | np.number):
        if not math.isclose(ours, theirs, rel_tol=1e-12):  # The parser of pandas loses the last digits.
            yield f"{place}: {ours!r} against {theirs!r}"
    elif ours != theirs:
        yield f"{place}: {ours!r:.80} against {theirs!r:.80}"


def compare(
    path: Path, ours: Callable[[Path], Reading], theirs: Callable[[Path], Reading]
) -> tuple[str, str]:
    """The verdict, and its reason."""
    mine = other = None
    try:
        mine, reason = ours(path), ""
    except (StudyError, EvaluationFailed, ValueError) as error:
        reason = str(error).replace(str(path), path.name)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            other = theirs(path)
    except Exception as error:  # pyemu raises no kind of its own.
        reason = reason or f"pyemu: {error!r:.200}"
    if mine is None or other is None:
        return ONLY_OURS if mine else ONLY_THEIRS if other else NEITHER, reason
    reason = next(differences(mine, other), "")
    return OTHER if reason else SAME, reason


def as_study(path: Path) -> tuple[str, str]:
    """What `vrpopt run` makes of it as it lies there, and why."""
    try:
        translate(path, {})
    except StudyError as error:
        message = str(error).replace(f"{path.parent}/", "")
        if refused := re.search(r"line \d+: (.*) is (?:refused|not supported)", message):
            return f"Refused by name: `{refused[1]}`", message
        return (
            "A file that it names is absent" if "there is no file" in message else "A fault in a line",
            message,
        )
    return "Accepted", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=lambda typed: Path(typed).resolve())
    parser.add_argument("--to-docs", action="store_true", help=f"put the tables into {PAGE.name}")
    arguments = parser.parse_args()
    files = sorted(path for folder in arguments.folders for path in folder.rglob("*") if path.is_file())
    controls, templates, instructions = (
        [path for path in files if path.suffix.lower() == suffix] for suffix in (".pst", ".tpl", ".ins")
    )
    rows, verdicts = [], (SAME, OTHER, ONLY_OURS, ONLY_THEIRS, NEITHER)
    for kind, paths, ours, theirs in [
        ("Control files", controls, our_control, their_control),
        ("Templates, filled in", templates, our_template, their_template),
        ("Instruction files", instructions, our_names, their_names),
        ("Their output files", list(filter(output_of, instructions)), our_values, their_values),
    ]:
        counts: Counter[str] = Counter()
        for path in paths:
            verdict, reason = compare(path, ours, theirs)
            counts[verdict] += 1
            if verdict != SAME:
                print(f"{path}: {verdict}: {reason}", flush=True)
        rows.append([kind, len(paths), *(counts[each] for each in verdicts)])
    outcomes: Counter[str] = Counter()
    for path in controls:
        outcome, reason = as_study(path)
        outcomes[outcome] += 1
        print(f"{path}: as a study: {reason or 'accepted'}", flush=True)
    publish("corpus", table(["", "files", *verdicts], rows), arguments.to_docs, PAGE)
    publish("studies", table(["", "control files"], outcomes.most_common()), arguments.to_docs, PAGE)


if __name__ == "__main__":
    main()
