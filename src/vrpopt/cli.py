"""The command `vrpopt`. Each subcommand is one function, and a few lines in `_parser`."""

from __future__ import annotations

import argparse
import contextlib
import datetime
import enum
import io
import json
import os
import re
import shlex
import signal
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vrpopt import CheckpointError, __version__
from vrpopt.report import can_draw
from vrpopt.simulator.commands import by_hand
from vrpopt.simulator.commands.check import check_study
from vrpopt.simulator.commands.pest_run import leave_files, run_control
from vrpopt.simulator.commands.reporting import write_report, write_samples, write_table
from vrpopt.simulator.commands.retry import retry_study
from vrpopt.simulator.commands.run import RunReport, run_study
from vrpopt.simulator.commands.status import format_summary, summarize
from vrpopt.simulator.errors import StudyError, is_disk_full
from vrpopt.simulator.names import suggest
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.pest.translation import PestStudy
from vrpopt.simulator.workspace import Workspace
from vrpopt.text.markup import printable


class Exit(enum.IntEnum):
    OK = 0
    NO_RESULT = 1
    MISTAKE = 2
    NOTHING_TO_ASK = 3
    SIGNALLED = 128  # plus the signal's number


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name need not exist in the console's code page
            stream.reconfigure(errors="backslashreplace")
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    with _sigterm_as_interrupt() as last_signal:
        try:
            code: int = arguments.command(arguments)
            sys.stdout.flush()
            return code
        except KeyboardInterrupt:
            return Exit.SIGNALLED + last_signal()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would flush it again
            return Exit.NO_RESULT
        except (StudyError, CheckpointError, OSError) as error:
            _complain(f"vrpopt: error: {_explain(error, arguments.study)}")
            return Exit.NO_RESULT if isinstance(error, OSError) else Exit.MISTAKE


def _explain(error: Exception, study: Path) -> str:
    if not is_disk_full(error):
        return str(error)
    path = getattr(error, "filename", None) or Workspace(study).root
    return (
        f"the disk or quota is full at {path}. The evaluations recorded so far are safe.\n"
        "Free some space, and the same command goes on from here. "
        'With keep = "failed-and-best" in [run], a study takes less.'
    )


def _study(arguments: argparse.Namespace) -> Study:
    """With the command line's settings for its `[run]`."""
    given, settings = vars(arguments), dict[str, Any]()
    for key, value in given.get("settings") or ():
        *tables, last = key.split(".")
        table = settings
        for name in tables:
            if not isinstance(table := table.setdefault(name, {}), dict):
                raise StudyError(f"--set {key}: {name} has been given a value already")
        table[last] = value
    settings = {key.lower().replace("-", "_"): value for key, value in settings.items()}
    settings |= {key: given[key] for key in ("workers", "max_evals", "posterior") if given.get(key)}
    return Workspace(arguments.study).study(settings, anew=given.get("restart", False))


def _run(arguments: argparse.Namespace) -> Exit:
    study, restart, accept = _study(arguments), arguments.restart, arguments.accept
    if isinstance(study, PestStudy):
        return _sum_up(*run_control(study, restart=restart, accept=accept))
    return _sum_up(run_study(study, restart=restart, accept=accept))


def _retry(arguments: argparse.Namespace) -> Exit:
    study = _study(arguments)
    report = retry_study(study, arguments.numbers, arguments.cause, accept=arguments.accept)
    if isinstance(study, PestStudy):
        return _sum_up(report, leave_files(study, Workspace(study.path).read(study)))
    return _sum_up(report)


def _sum_up(ending: RunReport, remarks: Sequence[str] = ()) -> Exit:
    print(format_summary(ending.summary), *map(printable, remarks), sep="\n")
    if ending.interrupted:
        _complain("Stopped. The same command goes on from here.")
        raise KeyboardInterrupt
    if ending.failure:
        _complain(f"\nThis is how the first evaluation went.\n{ending.failure}")
    return Exit.OK if ending.found else Exit.NO_RESULT


def _check(arguments: argparse.Namespace) -> Exit:
    passed = check_study(_study(arguments), lambda line: print(printable(line), flush=True))
    return Exit.OK if passed else Exit.NO_RESULT


def _status(arguments: argparse.Namespace) -> Exit:
    workspace = Workspace(arguments.study)
    if arguments.csv == "-":
        workspace.export(sys.stdout)
    elif arguments.csv:
        write_table(workspace, Path(arguments.csv))
    elif arguments.samples:
        write_samples(arguments.study, arguments.samples)
    else:
        summary = summarize(workspace, workspace.read(), active=workspace.is_running())
        print(json.dumps(summary, indent=2) if arguments.json else format_summary(summary))
    return Exit.OK


def _report(arguments: argparse.Namespace) -> Exit:
    print(write_report(arguments.study, arguments.output))
    if not can_draw():
        _complain("The report has no plots. They need Matplotlib: pip install 'vrpopt[plot]'")
    return Exit.OK


def _ask(arguments: argparse.Namespace) -> Exit:
    study = _study(arguments)
    points = (
        by_hand.pending(study, _complain)
        if arguments.pending
        else by_hand.ask(study, arguments.count, _complain)
    )
    for point in points:
        pairs = (f"{name}={value}" for name, value in point.items())
        print(json.dumps(point) if arguments.json else " ".join(map(_quote, pairs)))
    return Exit.OK if points or arguments.pending else Exit.NOTHING_TO_ASK


def _tell(arguments: argparse.Namespace) -> Exit:
    study = _study(arguments)
    if arguments.give_up:
        by_hand.give_up(study, arguments.values, _complain)
        return Exit.OK
    failure = (arguments.cause or "reported failure") if arguments.failed or arguments.cause else None
    by_hand.tell(study, arguments.values, failure, arguments.file, _complain)
    return Exit.OK


def _parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="vrpopt",
        description="Optimize an external simulator, as a TOML study or a PEST control file describes it.",
        epilog="exit codes: 0 done, 1 no usable result, 2 a mistake in the command or the study, "
        "3 nothing left to ask, 130 or 143 stopped by Ctrl-C or SIGTERM",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vrpopt {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(
        name: str, function: Callable[[argparse.Namespace], Exit], purpose: str
    ) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("study", type=Path, metavar="STUDY", help="the study file, or a .pst file")
        command.set_defaults(command=function)
        return command

    check = add("check", _check, "validate the study, run its start point once and show what is read")

    changes = add("run", _run, "run the study, or resume it")
    changes.add_argument("--restart", action="store_true", help="set the results aside and begin anew")

    retry = add("retry", _retry, "run failed evaluations again, once their cause is mended")
    retry.add_argument("numbers", nargs="*", type=int, metavar="N", help="only these evaluations")
    retry.add_argument("--cause", metavar="TEXT", help="only those whose cause holds this text")
    for each in (changes, retry):
        each.add_argument(
            "--accept", action="store_true", help="keep the results after a change that is refused"
        )
    for each in (check, changes, retry):
        each.add_argument("--workers", type=_positive, metavar="N", help="run N evaluations at once")
        each.add_argument("--max-evals", type=_positive, metavar="N", help="stop after N evaluations in all")
        each.add_argument("--posterior", action="store_true", help="follow a fit with its posterior")
        each.add_argument(
            "--set",
            type=_setting,
            action="append",
            dest="settings",
            metavar="KEY=VALUE",
            help="any key of a study's [run], such as seed=1 or slurm.partition=short",
        )

    form = add("status", _status, "show the results so far, also during a run").add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print them as JSON")
    form.add_argument("--csv", metavar="FILE", help="write all evaluations as CSV; - is standard output")
    form.add_argument("--samples", type=Path, metavar="FILE", help="write the posterior's draws as CSV")

    report = add("report", _report, "write a study's or a checkpoint's results as one HTML page")
    report.add_argument("-o", "--output", type=Path, metavar="FILE", help="by default STUDY-report.html")

    ask = add("ask", _ask, "print a point for you to evaluate, as NAME=NUMBER pairs")
    ask.add_argument("--json", action="store_true", help="print each point as a line of JSON")
    which = ask.add_mutually_exclusive_group()
    which.add_argument("-n", "--count", type=_positive, default=1, metavar="N", help="ask for N points")
    which.add_argument("--pending", action="store_true", help="print the points asked for and not yet told")

    tell = add("tell", _tell, "record the result of an evaluation")
    tell.add_argument(
        "values",
        nargs="+",
        metavar="NAME=NUMBER",
        help="evaluation=N as `ask` printed it, or else every variable; and the outputs",
    )
    tell.add_argument(
        "--file", type=Path, help="read the outputs from this file, or from those in this folder"
    )
    tell.add_argument("--failed", action="store_true", help="the evaluation gave no result")
    tell.add_argument("--cause", metavar="TEXT", help="why it failed, in a few words")
    tell.add_argument("--give-up", action="store_true", help="the point will not be evaluated")
    return parser, commands.choices


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, commands = _parser()
    if not argv or argv[0].startswith("-"):
        return parser.parse_args(argv)
    if argv[0] not in commands:
        parser.error(f"there is no command {argv[0]!r}. {suggest(argv[0], commands)}")
    return commands[argv[0]].parse_intermixed_args(argv[1:])


def _positive(typed: str) -> int:
    if not typed.isdecimal() or int(typed) < 1:
        raise argparse.ArgumentTypeError(f"{typed!r} is not a whole number of at least 1")
    return int(typed)


def _setting(typed: str) -> tuple[str, Any]:
    """The value is read as in a study file, and text needs no quotes."""
    key, _, value = map(str.strip, typed.partition("="))
    if not key or not value:
        raise argparse.ArgumentTypeError(f"{typed!r} is not KEY=VALUE")
    with contextlib.suppress(ValueError, RecursionError):
        if not isinstance(read := tomllib.loads(f"value = {value}")["value"], datetime.date | datetime.time):
            return key, read
    return key, value


def _quote(pair: str) -> str:
    """Unlike shlex.quote, this leaves accented letters bare, so that the shell's word splitting is enough."""
    return pair if re.fullmatch(r"[\w=.+-]+", pair) else shlex.quote(pair)


def _complain(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextlib.contextmanager
def _sigterm_as_interrupt() -> Iterator[Callable[[], int]]:
    """Gives a function that tells which signal the KeyboardInterrupt stands for."""
    received = signal.SIGINT

    def interrupt(number: int, frame: object) -> None:
        nonlocal received
        received = signal.SIGTERM
        raise KeyboardInterrupt

    # On Windows, Ctrl-Break and the closing of the console take the place of SIGTERM.
    number = getattr(signal, "SIGBREAK", signal.SIGTERM)
    previous = signal.signal(number, interrupt)
    try:
        yield lambda: received
    finally:
        signal.signal(number, previous)
