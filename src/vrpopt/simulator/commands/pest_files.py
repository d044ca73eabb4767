"""The results of a control file's study, in the files that PEST writes. They go to the folder of results."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt.history import History, number_of
from vrpopt.optimizer import result_of
from vrpopt.run.checkpoint.files import replacing
from vrpopt.run.session import Session
from vrpopt.simulator.formats.pest.matrices import Matrix, write_binary
from vrpopt.simulator.formats.tables import as_text_cell
from vrpopt.simulator.formats.templates import Point
from vrpopt.simulator.store.facts import Fact
from vrpopt.simulator.study.fit import Fit
from vrpopt.simulator.study.pest.observations import Datum, Simulated, places_in, regularizes
from vrpopt.simulator.study.pest.options import REALIZATIONS
from vrpopt.simulator.study.pest.translation import PestStudy
from vrpopt.simulator.vectors import Array
from vrpopt.simulator.workspace import Results, Workspace
from vrpopt.stages.measurement.coordinates import covers

_ENSEMBLES = ("post.par.csv", "post.obs.csv")
_REALIZATIONS = 200  # These are enough to show a 95% interval, and their file stays small.


def write_pest_files(study: PestStudy, results: Results) -> list[Path]:
    """Returns their paths. One that this run has nothing for is removed, so that none is out of date."""
    result, fit = result_of(results.session), study.fit
    assert fit is not None
    contents: dict[str, bytes | None] = dict.fromkeys(["par", "rei", "iobj", "jcb", *_ENSEMBLES])
    if (best := result.history.best) is not None and (number := number_of(result.history[best])) is not None:
        contents["par"] = _parameters(study, result.x)
        contents["rei"] = _residuals(study, result.x, results.facts[number])
        contents["iobj"] = _progress(fit, result.history, best)
        contents["jcb"] = _jacobian(study, fit, result) if _is_measured(results.session, result) else None
        if result.posterior is not None:
            contents |= zip(_ENSEMBLES, _ensembles(study, fit, result, results.facts), strict=True)
    written = []
    for suffix, content in contents.items():
        path = Workspace(study.path).root / f"{study.path.stem}.{suffix}"
        if content is None:
            path.unlink(missing_ok=True)
            continue
        with replacing(path) as file:
            file.write(content)
        written.append(path)
    return written


def _all_values(study: PestStudy, x: Point) -> Point:
    """With the tied parameters."""
    parameters = study.control.parameters
    return {
        name: each.start / parameters[each.parent].start * x[each.parent] if each.parent else x[name]
        for name, each in parameters.items()
    }


def _parameters(study: PestStudy, x: Point) -> bytes:
    parameters = study.control.parameters
    rows = [
        (name, v, parameters[name].scale, parameters[name].offset)
        for name, v in _all_values(study, x).items()
    ]
    return b"double point\n" + _aligned(rows)


def _residuals(study: PestStudy, x: Point, fact: Fact) -> bytes:
    control = study.control
    data: list[Datum] = [*control.observations.values(), *control.equations.values()]
    simulated = Simulated("", data, places_in(study.outputs)).entries(x | fact.outputs(study))
    rows: list[Sequence[Any]] = [("Name", "Group", "Measured", "Modelled", "Residual", "Weight")]
    for each, value in zip(data, simulated.tolist(), strict=True):
        weight = each.weight * (study.weight_factor if regularizes(control, each) else 1)
        rows.append((each.name, each.group, each.value, value, each.value - value, weight))
    return _aligned(rows)


def _progress(fit: Fit, history: History, best: int) -> bytes:
    """Each evaluation that lowers the total or the measurements' part is an iteration, up to the `best`."""
    groups = [curve.name.partition(" (")[0] for curve in fit.curves]
    totals = ("total_phi", "measurement_phi", "regularization_phi")
    rows: list[Sequence[Any]] = [("iteration", "model_runs_completed", *totals, *dict.fromkeys(groups))]
    least = least_misfit = math.inf
    for index, value in enumerate(history.fun[: best + 1].tolist()):
        if not math.isfinite(value) or (outputs := history[index].outputs) is None:
            continue
        sums = dict.fromkeys(groups, 0.0)
        for group, (curve, own) in zip(groups, fit.parts(outputs), strict=False):
            sums[group] += float(np.square(curve.loss.soften(own)).sum())
        misfit = sum(sums.values())
        if value < least or misfit < least_misfit or index == best:
            rows.append((len(rows) - 1, index + 1, value, misfit, max(value - misfit, 0.0), *sums.values()))
        least, least_misfit = min(least, value), min(least_misfit, misfit)
    return _csv(rows)


def transformed_jacobian(study: PestStudy, result: OptimizeResult) -> Array | None:
    """Of the residuals, by the adjustable parameters or their common logarithms."""
    if result.jac is None:
        return None
    adjustable, places = study.control.adjustable, {name: i for i, name in enumerate(study.variables)}
    slopes = [result.x[each.name] * math.log(10) if each.transform == "log" else 1 for each in adjustable]
    jacobian = result.jac[:, [places[each.name] for each in adjustable]] * slopes
    return jacobian if np.isfinite(jacobian).all() else None


def _is_measured(session: Session, result: OptimizeResult) -> bool:
    """Whether the Jacobian is. Readers of its file could not tell that it is only the search's estimate."""
    measured, x = session.record.measured, np.array(list(result.x.values()))
    return bool(measured and measured.output_changes is not None and covers(session.problem, measured, x))


def _jacobian(study: PestStudy, fit: Fit, result: OptimizeResult) -> bytes | None:
    if (jacobian := transformed_jacobian(study, result)) is None:
        return None
    scales = np.concatenate([np.broadcast_to(each.scale, len(each.measured)) for each in fit.entries])
    rows, file = {name: i for i, name in enumerate(study.residuals)}, io.BytesIO()
    values = (jacobian * scales[:, None])[list(rows.values())]
    write_binary(file, Matrix(list(rows), [each.name for each in study.control.adjustable], values))
    return file.getvalue()


def _ensembles(
    study: PestStudy, fit: Fit, result: OptimizeResult, facts: Mapping[int, Fact]
) -> tuple[bytes, bytes]:
    """Of the parameters and of the observations, which are only the modelled ones unless each was run."""
    control, samples = study.control, result.posterior.samples
    count = next(
        (control.number(name, 0) for name in REALIZATIONS if name in control.settings), _REALIZATIONS
    )
    count = min(max(int(count) - 1, 1), len(samples))
    chosen = slice(0, len(samples) // count * count, len(samples) // count)
    points = [*(dict(zip(study.variables, row, strict=True)) for row in samples[chosen].tolist()), result.x]
    history = result.history
    places = {x.tobytes(): i for i, x in enumerate(history.x)}
    runs = [*(places.get(x.tobytes()) for x in samples[chosen]), history.best]
    if None not in (numbers := [None if i is None else number_of(history[i]) for i in runs]):
        observations = Simulated("", list(control.observations.values()), places_in(study.outputs))
        simulated = np.array(
            [observations.entries(facts[n].outputs(study)) for n in numbers if n is not None]
        )
        columns = {name: i for i, name in enumerate(control.observations)}
    else:
        outputs = np.vstack([result.posterior._outputs(chosen, slice(None)), result.outputs])
        simulated = np.hstack([curve.fitted(own) for curve, own in fit.parts(outputs)])
        columns = {name: i for i, name in enumerate(study.residuals) if name in control.observations}

    def table(names: Iterable[str], rows: Iterable[Iterable[float]]) -> bytes:
        labelled = ((label, *row) for label, row in zip([*range(count), "base"], rows, strict=True))
        return _csv([("real_name", *names), *labelled])

    return (
        table(control.parameters, (_all_values(study, x).values() for x in points)),
        table(columns, simulated[:, list(columns.values())].tolist()),
    )


def _aligned(rows: Iterable[Sequence[Any]]) -> bytes:
    return "".join(" ".join(f"{cell:<24}" for cell in row).rstrip() + "\n" for row in rows).encode()


def _csv(rows: Iterable[Sequence[Any]]) -> bytes:
    file = io.StringIO()
    cells = ([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(file, lineterminator="\n").writerows(cells)
    return file.getvalue().encode()
