"""The `[simulator]` table of a study file."""

from __future__ import annotations

import dataclasses
import functools
import glob
import operator
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath

from vrpopt.problem.variable import Variable, limits
from vrpopt.simulator.expressions.parsing import Expression
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.outputs import Output
from vrpopt.simulator.formats.parameters import CONVENTIONS, STDERR, STDOUT, Convention
from vrpopt.simulator.formats.pest.templates import (
    PestTemplate,
    Source,
    is_pest_template,
    narrowest,
    read_form,
)
from vrpopt.simulator.formats.templates import PLACEHOLDER, Template
from vrpopt.simulator.names import fold, local_path, suggest
from vrpopt.simulator.program.launch import program_at
from vrpopt.simulator.program.simulation import Command, Simulation, TemplateFile
from vrpopt.simulator.study.document import Section
from vrpopt.simulator.study.plain_names import refuse_unsafe_names
from vrpopt.simulator.study.readers import response_names

MAX_TEMPLATE_BYTES = 64 * text.MEGABYTE

SIMULATOR_KEYS = (
    *("command", "steps", "shell", "stdin", "env", "templates", "copy", "link", "parameters"),
    *("timeout", "retries", "failure_values", "failure_texts", "analysis_components", "fallback"),
)
_FALLBACK_KEYS = (
    "command",
    "steps",
    "shell",
    "stdin",
    "env",
    "templates",
    "copy",
    "link",
    "timeout",
    "retries",
)
_FILE_KEYS = ("templates", "copy", "link")
_SHELL_OPERATOR = re.compile(r"\|\|?|&&|;|<|[12&]?>>?|2>&1")


def read_convention(section: Section) -> Convention | None:
    return CONVENTIONS.get(section.choice("parameters", CONVENTIONS) or "")


def read_simulation(
    section: Section,
    home: Path,
    variables: Mapping[str, Variable],
    outputs: dict[str, Output],
    definitions: Mapping[str, Expression],
) -> Simulation:
    """`home` is the study's folder."""
    read = functools.partial(
        _read_way, home=home, variables=variables, outputs=outputs, definitions=definitions
    )
    sources = {key: _read_files(section, key, home) for key in _FILE_KEYS}
    simulation, fallbacks = read(section, sources), []
    for item in section.items("fallback"):
        own = item.section("fallback", _FALLBACK_KEYS)
        if not own.content:
            raise own.error("", "say what differs, such as `templates` or `command`. Or use `retries`.")
        files = {key: _read_files(own, key, home) for key in _FILE_KEYS}
        replaced = {name for each in files.values() for name in each}
        for key, inherited in sources.items():
            files[key] = {name: path for name, path in inherited.items() if name not in replaced} | files[key]
        dropped = ("retries", *(("command", "steps") if "command" in own or "steps" in own else ()))
        environment = section.section("env").content | own.section("env").content
        own.content = {k: v for k, v in section.content.items() if k not in dropped} | own.content
        own.content["env"] = environment
        fallbacks.append(read(own, files))
    return dataclasses.replace(simulation, fallbacks=tuple(fallbacks))


def _read_way(
    section: Section,
    sources: dict[str, dict[str, Path]],
    home: Path,
    variables: Mapping[str, Variable],
    outputs: dict[str, Output],
    definitions: Mapping[str, Expression],
) -> Simulation:
    """One way to run the simulator: the usual one or a fallback."""
    parameters, convention = section.choice("parameters", CONVENTIONS), read_convention(section)
    if "analysis_components" in section and not (convention and convention.is_dakota):
        raise section.error("analysis_components", 'needs parameters = "dakota" or "aprepro"')
    parse = functools.partial(Template, variables=variables, definitions=definitions)
    placed = [name for files in sources.values() for name in files]
    for link in sources["link"]:
        if sum(PurePosixPath(name).is_relative_to(link) for name in placed) > 1:
            raise section.error("link", f"another file would be written through the link {link!r}. Copy it.")
    if own := {STDOUT, STDERR, convention and convention.file}.intersection(placed):
        raise section.error("", f"vrpopt itself writes {own.pop()} in each folder. Name your file otherwise.")
    environment = section.section("env")
    simulation = Simulation(
        steps=_read_steps(section, home, parse, placed),
        shell=section.flag("shell"),
        stdin=section.text("stdin"),
        environment={name: str(value) for name, value in environment.content.items()},
        templates=_read_templates(section, sources["templates"], variables, parse),
        copies=sources["copy"],
        links=sources["link"],
        parameters=parameters,
        bounds={name: limits(variable) for name, variable in variables.items()},
        timeout=section.number("timeout", positive=True),
        retries=section.count("retries", least=0) or 0,
        outputs=outputs,
        responses=tuple(response_names(outputs)),
        components=tuple(section.texts("analysis_components")),
        failure_texts=tuple(section.texts("failure_texts")),
        failure_values=tuple(section.numbers("failure_values")),
    )
    for name, value in environment.content.items():
        if not re.fullmatch(r"[^=\0]+", name) or type(value) not in (str, int, float) or "\0" in str(value):
            raise environment.error(name, "must be an environment variable's name with text or a number")
    with section.blame(""):
        refuse_unsafe_names(simulation, variables)
    written = {name for template in simulation.all_templates for name in template.variables}
    if not parameters and (unused := [name for name in variables if name not in written]):
        strays = [name for template in simulation.all_templates for name in template.unknown_names]
        raise section.error(
            "",
            f"the variable {unused[0]} never reaches the simulator. Put {{{{{unused[0]}}}}} in a template "
            "or the command, or set `parameters`."
            + (f" No variable is called {' or '.join(map(repr, strays[:3]))}." if strays else ""),
        )
    return simulation


def existing_path(section: Section, key: str, home: Path, typed: str) -> Path:
    path = local_path(home, typed)
    if not os.path.exists(path):
        beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
        raise section.error(key, f"there is no {path}. {suggest(path.name, beside)}")
    return path


def _read_files(section: Section, key: str, home: Path) -> dict[str, Path]:
    """Each file's name in an evaluation's folder, and its source."""
    if isinstance(section.content.get(key), dict):
        table = section.section(key)
        named: list[tuple[str | None, str]] = [(name, table.text(name) or "") for name in table.content]
    else:
        named = [(None, typed) for typed in section.texts(key)]
    files: dict[str, Path] = {}
    for given_name, typed in named:
        path = local_path(home, typed)
        matches = (
            [path] if os.path.exists(path) else sorted(home / m for m in glob.glob(typed, root_dir=home))
        )
        matches = matches or [existing_path(section, key, home, typed)]
        if given_name == "." and matches == [path] and path.is_dir():
            matches = sorted(path.iterdir())
        for source in (Path(os.path.normpath(match)) for match in matches):
            name = given_name or (
                source.relative_to(home) if source.is_relative_to(home) else Path(source.name)
            )
            name = source.name if name == "." else name
            if not is_inside(name) or home.is_relative_to(source):
                raise section.error(
                    key, f"{given_name or typed!r} does not fit inside an evaluation's folder"
                )
            if files.setdefault(Path(name).as_posix(), source) != source:
                raise section.error(key, f"two files would both be called {name}")
    return files


def is_inside(name: str | Path) -> bool:
    """Whether `name` is below the folder that it is relative to."""
    path = Path(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _read_templates(
    section: Section,
    paths: dict[str, Path],
    variables: Mapping[str, Variable],
    parse: Callable[[str], Template],
) -> dict[str, TemplateFile]:
    """One that begins as PEST's templates do is one of those."""
    forms = {name: read_form(path) for name, path in paths.items() if is_pest_template(path)}
    sources, widths = {}, narrowest(list(forms.values()))
    by_fold = {fold(name): name for name in variables}
    for form in forms.values():
        for gap in form.gaps:
            if (variable := gap.name if gap.name in variables else by_fold.get(fold(gap.name))) is None:
                raise form.error(gap, f"{gap.name} is no variable. {suggest(gap.name, variables)}")
            if variables[variable].choices is not None:
                raise form.error(gap, f"{variable} is a choice, and PEST's templates hold only numbers")
            sources[gap.name] = Source(variable, rounds=operator.lt(*limits(variables[variable])))
    files = {}
    for name, path in paths.items():
        if name in forms:
            files[name] = TemplateFile.of(
                PestTemplate(forms[name], sources, widths), forms[name].encoding, path
            )
            continue
        source, encoding = text.read_verbatim(path, MAX_TEMPLATE_BYTES)
        try:
            files[name] = TemplateFile.of(parse(source), encoding, path)
        except ValueError as error:
            raise section.error("templates", f"in {path.name}, {error}") from None
    return files


def _read_steps(
    section: Section, home: Path, parse: Callable[[str], Template], placed: list[str]
) -> tuple[Command, ...]:
    if ("command" in section) == ("steps" in section):
        raise section.error("", "give either `command`, or `steps` for several commands")
    key = "command" if "command" in section else "steps"
    steps = []
    for item in [section] if key == "command" else section.items(key):
        with section.blame(key):
            words = _words(item, key, section.flag("shell"), parse)
            program = None if section.flag("shell") else _find_program(words[0], home, placed)
            steps.append(Command(tuple(map(parse, words)), program))
    if not steps:
        raise section.error(key, "is empty")
    return tuple(steps)


def _words(item: Section, key: str, shell: bool, parse: Callable[[str], Template]) -> list[str]:
    if isinstance(item.content[key], list):
        if shell or not item.content[key] or any(isinstance(word, list) for word in item.content[key]):
            raise ValueError(
                "a list is a program and its arguments, run with no shell. For several, use `steps`."
            )
        return item.texts(key)
    line = item.text(key) or ""
    if shell:
        return [line.strip()]

    def as_one_word(placeholder: re.Match[str]) -> str:
        """A null character cannot be in the line, and stands for a blank while it is split."""
        return placeholder[0].replace(" ", "\0") if parse(placeholder[0]).formulas else placeholder[0]

    trimmed = re.sub(r"\{\{\s*([^{}]*?)\s*\}\}", r"{{\1}}", line)
    lexer = shlex.shlex(PLACEHOLDER.sub(as_one_word, trimmed), posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32":
        lexer.escape = ""
    words = [word.replace("\0", " ") for word in lexer]
    for sign in filter(_SHELL_OPERATOR.fullmatch, words):
        if sign in line.split():  # so it was not in quotes
            raise ValueError(f"{sign} means nothing without a shell. Set `shell = true`.")
    return words


def _find_program(word: str, home: Path, placed: list[str]) -> Path | None:
    """The program's path if it is beside the study; None if it comes from the folder or the PATH."""
    if any(Path(word).is_relative_to(name) for name in placed):
        return None
    if os.path.basename(word) == word and shutil.which(word):
        return None
    return program_at(local_path(home, word))
