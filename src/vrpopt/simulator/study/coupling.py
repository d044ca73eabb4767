"""The `[simulator]` and `[outputs]` tables of a study file."""

from __future__ import annotations

import glob
import os
import re
import shlex
import shutil
import stat
import sys
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path, PurePosixPath

from vrpopt.problem.variable import Variable, limits
from vrpopt.simulator.execution.simulation import Simulation, Step, TemplateFile
from vrpopt.simulator.files import outputs, text
from vrpopt.simulator.files.parameters import CONVENTIONS, STDERR, STDOUT, Convention
from vrpopt.simulator.files.templates import Template
from vrpopt.simulator.names import suggest
from vrpopt.simulator.study.document import Section

DEFAULT_OUTPUT = "value"
MAX_TEMPLATE_BYTES = 64 * text.MEGABYTE

_SIMULATOR_KEYS = (
    *("command", "steps", "shell", "stdin", "env", "templates", "copy", "link", "parameters"),
    *("timeout", "retries", "failure_values"),
)
# The key that chooses a reader, and those that may go with it besides `file`.
_READER_KEYS = {
    "after": ("occurrence", "below", "position", "characters", "decimal"),
    "regex": ("occurrence", "decimal"),
    "json": (),
    "csv": ("occurrence",),
    "position": ("decimal",),
}
_OUTPUT_KEYS = tuple(dict.fromkeys(["file", *_READER_KEYS, *_READER_KEYS["after"]]))
_SHELL_OPERATOR = re.compile(r"\|\|?|&&|;|<|[12&]?>>?|2>&1")


def read_simulation(study: Section, home: Path, variables: Mapping[str, Variable]) -> Simulation:
    """`home` is the study's folder."""
    section = study.section("simulator", _SIMULATOR_KEYS)
    parameters = section.choice("parameters", CONVENTIONS)
    convention = CONVENTIONS[parameters] if parameters else None
    sources = {key: _read_files(section, key, home) for key in ("templates", "copy", "link")}
    placed = [name for files in sources.values() for name in files]
    for link in sources["link"]:
        if sum(PurePosixPath(name).is_relative_to(link) for name in placed) > 1:
            raise section.error("link", f"another file would be written through the link {link!r}. Copy it.")
    if own := {STDOUT, STDERR, convention and convention.file}.intersection(placed):
        raise section.error("", f"vrpopt itself writes {own.pop()} in each folder. Name your file otherwise.")
    environment = section.section("env")
    simulation = Simulation(
        steps=_read_steps(section, home, variables, placed),
        shell=section.flag("shell"),
        stdin=section.text("stdin"),
        environment={name: str(value) for name, value in environment.content.items()},
        templates={
            name: _read_template(section, path, variables) for name, path in sources["templates"].items()
        },
        copies=sources["copy"],
        links=sources["link"],
        parameters=parameters,
        bounds={name: limits(variable) for name, variable in variables.items()},
        timeout=section.number("timeout", positive=True),
        retries=section.count("retries", least=0) or 0,
        outputs=_read_outputs(study.section("outputs"), convention),
        failure_values=tuple(section.numbers("failure_values")),
    )
    for name, value in environment.content.items():
        if not re.fullmatch(r"[^=\0]+", name) or type(value) not in (str, int, float) or "\0" in str(value):
            raise environment.error(name, "must be an environment variable's name with text or a number")
    if not parameters and (unused := [name for name in variables if name not in simulation.fields]):
        strays = [name for template in simulation.all_templates for name in template.unknown_names]
        raise section.error(
            "",
            f"the variable {unused[0]} never reaches the simulator. Put {{{{{unused[0]}}}}} in a template "
            "or the command, or set `parameters`."
            + (f" No variable is called {' or '.join(map(repr, strays[:3]))}." if strays else ""),
        )
    return simulation


def local_path(home: Path, typed: str) -> Path:
    """The file that `typed` names, also with Windows's separators or macOS's form of accents."""
    spellings = [typed, *(unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD"))]
    paths = [Path(os.path.normpath(home / os.path.expanduser(spelling))) for spelling in spellings]
    return next(filter(os.path.exists, paths), paths[0])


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
        if not matches:
            beside = os.listdir(path.parent) if os.path.isdir(path.parent) else []
            raise section.error(key, f"there is no {path}. {suggest(path.name, beside)}")
        for source in (Path(os.path.normpath(match)) for match in matches):
            name = given_name or (
                source.relative_to(home) if source.is_relative_to(home) else Path(source.name)
            )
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


def _read_template(section: Section, path: Path, variables: Collection[str]) -> TemplateFile:
    source, encoding = text.read_verbatim(path, MAX_TEMPLATE_BYTES)
    try:
        template = Template(source, variables)
    except ValueError as error:
        raise section.error("templates", f"in {path.name}, {error}") from None
    return TemplateFile(template, encoding, stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR)


def _read_steps(
    section: Section, home: Path, variables: Collection[str], placed: list[str]
) -> tuple[Step, ...]:
    if ("command" in section) == ("steps" in section):
        raise section.error("", "give either `command`, or `steps` for several commands")
    key = "command" if "command" in section else "steps"
    steps = []
    for item in [section] if key == "command" else section.items(key):
        with section.blame(key):
            words = _words(item, key, section.flag("shell"))
            program = None if section.flag("shell") else _find_program(words[0], home, placed)
            steps.append(Step(tuple(Template(word, variables) for word in words), program))
    if not steps:
        raise section.error(key, "is empty")
    return tuple(steps)


def _words(item: Section, key: str, shell: bool) -> list[str]:
    if isinstance(item.content[key], list):
        if shell or not item.content[key] or any(isinstance(word, list) for word in item.content[key]):
            raise ValueError(
                "a list is a program and its arguments, run with no shell. For several, use `steps`."
            )
        return item.texts(key)
    line = item.text(key) or ""
    if shell:
        return [line.strip()]
    lexer = shlex.shlex(re.sub(r"\{\{\s*([^{}]*?)\s*\}\}", r"{{\1}}", line), posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    if sys.platform == "win32":
        lexer.escape = ""
    words = list(lexer)
    for operator in filter(_SHELL_OPERATOR.fullmatch, words):
        if operator in line.split():  # so it was not in quotes
            raise ValueError(f"{operator} means nothing without a shell. Set `shell = true`.")
    return words


def _find_program(word: str, home: Path, placed: list[str]) -> Path | None:
    """The program's path if it is beside the study; None if it comes from the folder or the PATH."""
    if any(Path(word).is_relative_to(name) for name in placed):
        return None
    if os.path.basename(word) == word and shutil.which(word):
        return None
    path = local_path(home, word)
    found = shutil.which(path) or (path if os.path.isfile(path) else None)
    return Path(found) if found else None


def _read_outputs(table: Section, convention: Convention | None) -> dict[str, outputs.Output]:
    results = convention.results if convention else STDOUT
    if not table.content:
        reader = outputs.NthNumber(1) if convention and convention.objective_first else outputs.LastNumber()
        return {DEFAULT_OUTPUT: outputs.Output(results, reader, {})}
    declared = {}
    for name in table.content:
        section = table.section(name, _OUTPUT_KEYS)
        file = (section.text("file") or results).replace("\\", "/")
        declared[name] = outputs.Output(file, _read_reader(section), section.content)
    return declared


def _read_reader(section: Section) -> outputs.Reader:
    kind = next((key for key in _READER_KEYS if key in section), "")
    for key in section.content:
        if key not in ("file", kind, *_READER_KEYS.get(kind, ("decimal",))):
            raise section.error(key, f"does not go with `{kind}`" if kind else "needs `after`")
    if not section.content:
        raise section.error("", f"say how to read it, with one of: {', '.join(_READER_KEYS)}, file")
    first = section.choice("occurrence", ("first", "last")) == "first"
    decimal = section.choice("decimal", (".", ",")) or "."
    position = section.count("position", least=1)
    if label := section.text("after"):
        below = section.count("below", least=0) or 0
        return outputs.AfterLabel(label, first, below, position, _read_characters(section), decimal)
    if pattern := section.text("regex"):
        try:
            groups = re.compile(pattern).groups
        except (re.error, RecursionError, OverflowError) as error:
            raise section.error("regex", str(error)) from None
        if groups > 1:
            raise section.error("regex", "only the number may be in a group. Write the others as (?:...).")
        return outputs.RegexMatch(pattern, first, decimal)
    if json_key := section.text("json"):
        return outputs.JsonKey(json_key)
    if column := section.text("csv"):
        return outputs.CsvColumn(column, first)
    return outputs.NthNumber(position, decimal) if position else outputs.LastNumber(decimal)


def _read_characters(section: Section) -> tuple[int, int] | None:
    if "characters" not in section:
        return None
    ends = [item.count("characters", least=1) or 0 for item in section.items("characters")]
    if len(ends) != 2 or ends[0] > ends[1] or "position" in section:
        raise section.error("characters", "must be [first, last], counted from 1, and without `position`")
    return ends[0], ends[1]
