"""How a control file's model is run: its commands, templates and instructions, in a copy of its folder."""

from __future__ import annotations

import fnmatch
import os
import re
import shlex
import sys
from collections.abc import Collection
from pathlib import Path, PurePosixPath

from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.formats.outputs import Output
from vrpopt.simulator.formats.parameters import STDERR, STDOUT
from vrpopt.simulator.formats.pest.control import Control, FilePair, Parameter
from vrpopt.simulator.formats.pest.instructions import read_instructions
from vrpopt.simulator.formats.pest.lines import Line
from vrpopt.simulator.formats.pest.templates import PestTemplate, Source, narrowest, read_form
from vrpopt.simulator.formats.templates import Template
from vrpopt.simulator.names import RESULTS_SUFFIX, local_path, suggest
from vrpopt.simulator.program.model_folder import ModelFolder
from vrpopt.simulator.program.simulation import Command, Simulation, TemplateFile
from vrpopt.simulator.study.coupling import is_inside

_NOT_COPIED = (f"*{RESULTS_SUFFIX}", "*-report.html", ".git", "__pycache__", STDOUT, STDERR)
# These describe or log a calibration, so a change in them does not make another model.
_NOT_WATCHED = ("*.pst", "*_data.csv", "*.log", "*.rec", "nohup.out", "slurm-*.out")
_ENVIRONMENT_MARK = "pyvenv.cfg"  # A virtual environment is large, and is only read.


def existing(control: Control, line: Line, typed: str, advice: str = "") -> Path:
    """The file that a line of the control file names."""
    path = local_path(control.path.parent.resolve(), typed.strip("\"'"))
    if not path.is_file():
        beside = os.listdir(path.parent) if path.parent.is_dir() else []
        nearest = suggest(path.name, [name for name in beside if name.lower().endswith(path.suffix.lower())])
        raise line.error(
            " ".join([f"there is no file {path}.", *[nearest] * nearest.endswith("?"), advice]).strip()
        )
    return path


def read_outputs(control: Control) -> dict[str, Output]:
    """A vector for each instruction file, by that file's name."""
    delimiters = control.settings.get("additional_ins_delimiters")
    outputs, readers = {}, dict[str, Path]()
    for pair in control.instructions:
        path, file = existing(control, pair.line, pair.pest_file), _model_file(control, pair)
        instructions = read_instructions(path, delimiters.text.strip("\"'") if delimiters else "")
        for name, number in instructions.names.items():
            if name not in control.observations:
                raise Line(path, number, "").error(f"{name} is no observation of {control.path.name}")
            if name in readers:
                raise Line(path, number, "").error(f"{name} is read by {readers[name].name} already")
            readers[name] = path
        if instructions.names:
            definition = {"file": file, "instructions": instructions.digest}
            name = pair.pest_file.replace("\\", "/")
            outputs[f"./{name}" if name in control.parameters else name] = Output(
                file, instructions, definition
            )
    for each in control.observations.values():
        if each.name not in readers:
            raise each.line.error(f"no instruction file reads {each.name}")
    return outputs


def read_simulation(control: Control, outputs: dict[str, Output], inputs: Collection[Path]) -> Simulation:
    """`inputs` are further files of the calibration, which the model does not depend on."""
    if not control.commands:
        raise StudyError(f"{control.path} has no * model command line")
    templates = _read_templates(control)
    shell = any(re.search(r"[<>|&;]", line.text) for line in control.commands)
    written = {*templates, *(output.file for output in outputs.values())}
    own = [existing(control, pair.line, pair.pest_file) for pair in control.templates + control.instructions]
    model, links = _model_folder(control.path.parent.resolve(), written, {*own, *inputs, *control.tables})
    timeout = 60 * control.number("overdue_giveup_minutes", 0)
    return Simulation(
        steps=tuple(_command(line, shell) for line in control.commands),
        shell=shell,
        stdin=None,
        environment={},
        templates=templates,
        copies={},
        links=links,
        parameters=None,
        bounds={name: bounds_of(each) for name, each in control.parameters.items() if not each.parent},
        timeout=timeout if timeout > 0 else None,
        retries=max(int(control.number("max_run_fail", 1)) - 1, 0),
        outputs=outputs,
        failure_values=(),
        model=model,
    )


def bounds_of(parameter: Parameter) -> tuple[float, float]:
    return (parameter.lower, parameter.upper) if parameter.is_adjustable else (parameter.start,) * 2


def _model_file(control: Control, pair: FilePair) -> str:
    name = PurePosixPath(os.path.normpath(pair.model_file.replace("\\", "/")).replace(os.sep, "/"))
    if not is_inside(str(name)) or re.match(r"[A-Za-z]:", str(name)):
        raise pair.line.error(
            f"{pair.model_file} is outside the control file's folder. Each run takes place in a copy of that "
            "folder, so move the model into it."
        )
    for folder in name.parents[:-1]:
        if (control.path.parent / folder).is_symlink():
            raise pair.line.error(f"all runs would share {pair.model_file}, since {folder} is a link")
    if str(name) in (STDOUT, STDERR) and pair in control.templates:
        raise pair.line.error(f"vrpopt itself writes {name} in each folder")
    return str(name)


def _read_templates(control: Control) -> dict[str, TemplateFile]:
    forms = {}
    for pair in control.templates:
        if (file := _model_file(control, pair)) in forms:
            raise pair.line.error(f"another template writes {file} already")
        forms[file] = form = read_form(existing(control, pair.line, pair.pest_file))
        for gap in form.gaps:
            if gap.name not in control.parameters:
                raise form.error(gap, f"{gap.name} is no parameter of {control.path.name}")
    widths, sources = narrowest(list(forms.values())), {}
    parents = {each.parent for each in control.parameters.values() if each.name in widths}
    for name, each in control.parameters.items():
        if name not in widths and name not in parents and each.is_adjustable:
            raise each.line.error(f"{name} is in no template")
        ratio = each.start / control.parameters[each.parent].start if each.parent else 1.0
        sources[name] = Source(each.parent or name, each.is_adjustable, ratio * each.scale, each.offset)
    return {
        file: TemplateFile.of(
            PestTemplate(form, sources, widths, zeros=control.flag("fill_tpl_zeros")),
            form.encoding,
            form.path,
        )
        for file, form in forms.items()
    }


def _command(line: Line, shell: bool) -> Command:
    lexer = shlex.shlex(line.text, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    lexer.escape = "" if sys.platform == "win32" else lexer.escape
    try:
        words = [line.text] if shell else list(lexer)
    except ValueError as error:
        raise line.error(str(error)) from None
    return Command(tuple(Template(word, ()) for word in words))


def _model_folder(
    home: Path, written: Collection[str], inputs: Collection[Path]
) -> tuple[ModelFolder, dict[str, Path]]:
    """All that is below `home`, but for the files that each run writes anew; and what is linked there."""

    def matches(name: str, patterns: Collection[str]) -> bool:
        return any(fnmatch.fnmatch(name, pattern) for pattern in patterns)

    folders, files, watched, links = [], [], [], dict[str, Path]()
    stack, resolved = [home], {path.resolve() for path in inputs}
    while stack:
        for path in sorted(stack.pop().iterdir()):
            name = path.relative_to(home).as_posix()
            if name in written or matches(path.name, _NOT_COPIED):
                continue
            if path.is_symlink() or (path / _ENVIRONMENT_MARK).exists():
                links |= {name: path.resolve()} if path.exists() else {}
            elif path.is_dir():
                folders.append(name)
                stack.append(path)
            elif path.is_file():
                files.append(name)
                watched += [name] * (path not in resolved and not matches(path.name, _NOT_WATCHED))
    return ModelFolder(home, tuple(folders), tuple(files), tuple(watched)), links
