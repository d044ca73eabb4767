"""Files for other readers: the report, the table of evaluations and the draws of a posterior."""

from __future__ import annotations

import contextlib
import io
from pathlib import Path

from scipy.optimize import OptimizeResult

from vrpopt import VRPOptimizer
from vrpopt.optimizer import result_of
from vrpopt.report import Subject, render
from vrpopt.run.checkpoint.files import replacing
from vrpopt.simulator.commands.forecasts import write_draws
from vrpopt.simulator.commands.subject import describe
from vrpopt.simulator.errors import StudyError
from vrpopt.simulator.workspace import Workspace
from vrpopt.text.cells import CSV_ENCODING


def write_report(source: Path, target: Path | None) -> Path:
    """Returns the file's path. Its suffix is checked, so that a slip cannot overwrite a study or results."""
    if target is None or target.is_dir():
        target = (target or source.parent) / f"{source.stem}-report.html"
    if target.suffix.lower() not in (".html", ".htm"):
        raise StudyError(f"the report's name must end in .html, which {target} does not")
    page = render(*_read(source))
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as file:
        file.write(page.encode())
    return target


def write_table(workspace: Workspace, target: Path) -> None:
    _check_table(target)
    table = io.StringIO()
    workspace.export(table)
    target.write_text(table.getvalue(), CSV_ENCODING, errors="replace")


def write_samples(source: Path, target: Path) -> None:
    _check_table(target)
    result, subject = _read(source)
    if result.posterior is None:
        raise StudyError(f"{source} has no posterior yet. Set `posterior = true` under [run], and run it.")
    write_draws(result, subject, target)


def _check_table(target: Path) -> None:
    """Only a CSV file is replaced, so that a slip cannot overwrite a study, a template or results."""
    if target.is_file() and target.stat().st_size and target.suffix.lower() != ".csv":
        raise StudyError(f"{target} exists and its name does not end in .csv, so it is left as it is")


def _read(source: Path) -> tuple[OptimizeResult, Subject]:
    if _is_checkpoint(source):
        return VRPOptimizer.load(source).result, Subject(source.stem)
    workspace = Workspace(source)
    results = workspace.read()
    return result_of(results.session), describe(workspace, results, running=workspace.is_running())


def _is_checkpoint(source: Path) -> bool:
    """It begins with a JSON object, which TOML cannot."""
    with contextlib.suppress(OSError), source.open(encoding="utf-8-sig", errors="replace") as file:
        return file.read(1) == "{"
    return False
