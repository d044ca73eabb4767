"""Running the commands of one simulation, and saying why one failed."""

from __future__ import annotations

import math
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path

from vrpopt.core.pauses import MOMENT_SECONDS
from vrpopt.simulator.errors import EvaluationFailed, Stopped, excerpt
from vrpopt.simulator.formats import text
from vrpopt.simulator.formats.parameters import STDERR, STDOUT
from vrpopt.simulator.program import processes
from vrpopt.simulator.program.batch_files import batch_line, is_batch_file

MESSAGE_LINES = 10  # of the simulator's error output, kept with a failure
# A shutdown or a scheduler signals all processes in turn. If the simulator's turn came first, ours comes in
# a moment, and its end is no failure.
_SHUTDOWN_CODES = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}


class _Allowance:
    """A time limit that stands still while the job is suspended."""

    def __init__(self, seconds: float) -> None:
        self._left, self._last_look = seconds, time.monotonic()

    def is_spent(self) -> bool:
        now = time.monotonic()
        self._left -= min(now - self._last_look, MOMENT_SECONDS)  # A longer gap means that we were suspended.
        self._last_look = now
        return self._left < 0


def run_commands(
    commands: list[str | list[str]],
    folder: Path,
    environment: Mapping[str, str],
    stdin: str | None,
    timeout: float | None,
    stop_requested: Callable[[], bool],
) -> None:
    """Raises EvaluationFailed if a command fails, and Stopped if it was ended on request."""
    allowance = _Allowance(timeout or math.inf)
    marks = {processes.MARK: str(folder), processes.ATTEMPT_MARK: uuid.uuid4().hex}
    environment = {**environment, **marks, "PWD": str(folder)}
    for command in commands:
        code = _execute(command, folder, environment, stdin, lambda: allowance.is_spent() or stop_requested())
        if code in _SHUTDOWN_CODES:
            time.sleep(MOMENT_SECONDS)
        # Some programs answer SIGTERM by writing what they have so far, and exit with 0.
        if processes.shutdown.is_set() or (code != 0 and stop_requested()):
            raise Stopped
        if code != 0:
            raise EvaluationFailed(_cause(code), error_output(folder))


def _execute(
    command: str | list[str],
    folder: Path,
    environment: Mapping[str, str],
    stdin: str | None,
    must_end: Callable[[], bool],
) -> int | None:
    if isinstance(command, list):
        command = [_find_program(command[0], folder, environment), *command[1:]]
        if sys.platform == "win32" and is_batch_file(command[0]):
            command, variables = batch_line(command)
            environment = {**environment, **variables}
    with (folder / STDOUT).open("ab") as stdout, (folder / STDERR).open("ab") as stderr:
        try:
            with (folder / stdin).open("rb") if stdin else nullcontext() as source:
                streams = (source or subprocess.DEVNULL, stdout, stderr)
                return processes.run(command, folder, environment, streams, must_end)
        except OSError as error:
            raise EvaluationFailed("cannot start", f"{show_command(command)}: {error}") from None


def _find_program(name: str, folder: Path, environment: Mapping[str, str]) -> str:
    """Windows would look from our folder and on our PATH, not the simulator's, and only for an `.exe`."""
    if found := program_at(folder / name):
        return str(found)
    if sys.platform == "win32":
        path = {key.upper(): value for key, value in environment.items()}.get("PATH")
        return shutil.which(name, path=path) or name
    return name


def program_at(path: Path) -> Path | None:
    """On Windows a program's name may lack its suffix, which `shutil.which` adds only from Python 3.12."""
    known = os.environ.get("PATHEXT", "").lower().split(os.pathsep) if sys.platform == "win32" else []
    suffixes = [""] if path.suffix.lower() in known else [*known, ""]
    return next(filter(os.path.isfile, (Path(f"{path}{suffix}") for suffix in suffixes)), None)


def show_command(command: str | list[str]) -> str:
    if isinstance(command, str):
        return command
    return subprocess.list2cmdline(command) if sys.platform == "win32" else shlex.join(command)


def error_output(folder: Path) -> str:
    """The end of the standard error or, since many simulators complain there, of the standard output."""
    for name in (STDERR, STDOUT):
        if (folder / name).is_file() and (lines := text.last_lines(folder / name, MESSAGE_LINES)):
            return "\n".join(map(excerpt, lines))
    return ""


def _cause(code: int | None) -> str:
    if code is None:
        return "timeout"
    if code > 0:
        return f"exit code {code}"
    return "killed by " + next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
