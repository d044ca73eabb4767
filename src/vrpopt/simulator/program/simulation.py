"""One simulation: fill a fresh folder, run the commands in it, and read the outputs."""

from __future__ import annotations

import math
import os
import re
import shutil
import stat
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from vrpopt.simulator.errors import EvaluationFailed, StudyError, excerpt, is_disk_full
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.outputs import Output, Reading, VectorReading
from vrpopt.simulator.formats.parameters import CONVENTIONS, STDERR, STDOUT, Convention, Request
from vrpopt.simulator.formats.templates import Field, Point, Template, round_to_fields
from vrpopt.simulator.program import processes
from vrpopt.simulator.program.folders import remove_folder
from vrpopt.simulator.program.launch import error_output, run_commands
from vrpopt.simulator.program.model_folder import ModelFolder

Readings: TypeAlias = dict[str, Reading | VectorReading | EvaluationFailed]


@dataclass(frozen=True)
class TemplateFile:
    template: Template
    encoding: str
    mode: int

    @classmethod
    def of(cls, template: Template, encoding: str, source: Path) -> TemplateFile:
        return cls(template, encoding, stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR)


@dataclass(frozen=True)
class Command:
    """A program and its arguments, or one line for the shell."""

    words: tuple[Template, ...]
    program: Path | None = None  # where the first word is found, if that is beside the study


@dataclass(frozen=True)
class Simulation:
    """Files are keyed by their path within the evaluation's folder."""

    steps: tuple[Command, ...]
    shell: bool
    stdin: str | None
    environment: Mapping[str, str]
    templates: Mapping[str, TemplateFile]
    copies: Mapping[str, Path]
    links: Mapping[str, Path]
    parameters: str | None
    bounds: Mapping[str, tuple[float, float]]
    timeout: float | None
    retries: int
    outputs: Mapping[str, Output]
    failure_values: tuple[float, ...]
    failure_texts: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()  # what a Dakota driver is asked for
    components: tuple[str, ...] = ()  # its analysis components
    fallbacks: tuple[Simulation, ...] = ()
    model: ModelFolder | None = None

    @property
    def attempts(self) -> list[tuple[int, Simulation]]:
        """What is tried in turn until there is a value, each with its number as a fallback or else 0."""
        return [(i, way) for i, way in enumerate([self, *self.fallbacks]) for _ in range(1 + way.retries)]

    @property
    def timeouts(self) -> list[float]:
        return [way.timeout or math.inf for _, way in self.attempts]

    @property
    def convention(self) -> Convention | None:
        return CONVENTIONS[self.parameters] if self.parameters else None

    @property
    def all_templates(self) -> list[Template]:
        words = [word for step in self.steps for word in step.words]
        return [*words, *(file.template for file in self.templates.values())]

    @cached_property
    def fields(self) -> dict[str, list[Field]]:
        """For each variable that has any, the distinct fields that it is written in."""
        by_name: dict[str, list[Field]] = {}
        for field in dict.fromkeys(field for template in self.all_templates for field in template.fields):
            by_name.setdefault(field.name, []).append(field)
        return by_name

    @cached_property
    def _environment(self) -> dict[str, str]:
        """That of the worker, in which this is first used."""
        return {**os.environ, **(self.convention.environment if self.convention else {}), **self.environment}

    def as_written(self, asked: Point) -> Point:
        """The point that the simulator gets, once its formats have rounded it."""
        point = dict(asked)
        for name, fields in self.fields.items():
            if formatted := [field for field in fields if field.format]:
                point[name] = round_to_fields(asked[name], formatted, *self.bounds[name])
        return point

    def commands(self, point: Point) -> list[str | list[str]]:
        appended = self.convention.arguments if self.convention else ()
        commands: list[str | list[str]] = []
        for step in self.steps:
            words = [*(word.render(point) for word in step.words), *appended]
            commands.append(" ".join(words) if self.shell else [str(step.program or words[0]), *words[1:]])
        return commands

    def run(self, folder: Path, point: Point, number: int, stop_requested: Callable[[], bool]) -> Readings:
        """Each output, or why it cannot be had. Raises EvaluationFailed if a command fails."""
        try:
            self._prepare(folder, point, number)
        except OSError as error:
            if is_disk_full(error):
                raise
            raise StudyError(f"cannot prepare the folder {folder}: {error}") from None
        before = {output.file: _signature(folder / output.file) for output in self.outputs.values()}
        run_commands(
            self.commands(point), folder, self._environment, self.stdin, self.timeout, stop_requested
        )
        self._check_reported_failure(folder)
        self._check_failure_texts(folder)
        return {name: self._read(name, folder, before[output.file]) for name, output in self.outputs.items()}

    def _prepare(self, folder: Path, point: Point, number: int) -> None:
        if folder.exists():
            processes.end_all_attempts(folder)
            remove_folder(folder)
        folder.mkdir(parents=True)
        if self.model:
            self.model.copy_to(folder)
        for name in (*self.copies, *self.links, *self.templates):
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.copies.items():
            _copy(source, folder / name)
        for name, source in self.links.items():
            try:
                (folder / name).symlink_to(source, target_is_directory=source.is_dir())
            except OSError:  # Windows allows links only to some users, and some file systems to none
                _copy(source, folder / name)
        for name, file in self.templates.items():
            if (folder / name).is_file() and not (folder / name).is_symlink():
                (folder / name).chmod(file.mode)  # A copy of the template itself may be read-only.
            (folder / name).unlink(missing_ok=True)
            (folder / name).write_bytes(text.encode_verbatim(file.template.render(point), file.encoding))
            (folder / name).chmod(file.mode)
        if self.convention:
            driver = self.steps[0].words[0].source.split()[0]
            content = self.convention.write(point, Request(number, self.responses, self.components, driver))
            (folder / self.convention.file).write_text(content, encoding="utf-8")

    def _check_reported_failure(self, folder: Path) -> None:
        if self.convention and self.convention.is_dakota:
            results = folder / self.convention.results
            if results.is_file() and re.match(r"(?i)\s*fail", content := next(text.windows(results)).text):
                raise EvaluationFailed(
                    "reported failure", f"{excerpt(content)}\n{error_output(folder)}".strip()
                )

    def _check_failure_texts(self, folder: Path) -> None:
        files = dict.fromkeys([STDOUT, STDERR, *(output.file for output in self.outputs.values())])
        for file in files if self.failure_texts else ():
            for window in text.windows(folder / file) if (folder / file).is_file() else ():
                for failure in self.failure_texts:
                    for match in text.find_label(failure, window.text):
                        line = window.text[window.text.rfind("\n", 0, match.start()) + 1 :].partition("\n")[0]
                        raise EvaluationFailed(f"printed {failure}", f"{file}: {excerpt(line)}")

    def _read(
        self, name: str, folder: Path, before: tuple[int, ...] | None
    ) -> Reading | VectorReading | EvaluationFailed:
        output = self.outputs[name]
        path = folder / output.file
        if not path.is_file():
            return EvaluationFailed(f"no file {output.file}", f"{output.file} was not written")
        if before is not None and _signature(path) == before:
            return EvaluationFailed(f"stale file {output.file}", f"{output.file} is as it was before the run")
        try:
            return output.read(name, path, self.failure_values)
        except EvaluationFailed as failure:
            return failure


def _copy(source: Path, target: Path) -> None:
    if source.is_dir():
        shutil.copytree(source, target, dirs_exist_ok=True)
    else:
        shutil.copy2(source, target)


def _signature(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns
