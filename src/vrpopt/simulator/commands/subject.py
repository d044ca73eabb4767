"""A study as the report and the status describe it."""

from __future__ import annotations

import numpy as np

from vrpopt.optimizer import history_of
from vrpopt.report import FittedCurve, Subject
from vrpopt.simulator.dates import Kind
from vrpopt.simulator.study.definition import Study
from vrpopt.simulator.study.fit import Curve
from vrpopt.simulator.vectors import Array
from vrpopt.simulator.workspace import Results, Workspace


def describe(workspace: Workspace, results: Results, *, running: bool) -> Subject:
    study, description, history = results.study, results.session.fingerprint, history_of(results.session)
    curves, remark, outlier = [], "", None
    if study is None and "fit" in description:
        remark = (
            f"The curves and standard errors are left out, since {workspace.study_path.name} or its data has "
            "changed or cannot be read. `vrpopt run` brings them up to date."
        )
    elif study and study.fit and history.best is not None:
        outputs = history[history.best].outputs
        if outputs is not None:
            curves = [
                _fitted(study, curve, residuals)
                for curve, residuals in study.fit.parts(outputs)
                if curve in study.fit.curves
            ]
            outlier = study.fit.outlier(outputs[: study.fit.size])
    return Subject(
        study.title if study else workspace.study_path.stem,
        description["objective"],
        description["constraints"],
        description["linear constraints"],
        running,
        study.units if study else {},
        curves,
        remark,
        outlier or "",
        max(len(results.facts.keys() - results.session.record.pending.keys()) - len(history), 0),
        objectives=[source.replace("`", "") for source in description.get("objectives", ())],
    )


def _fitted(study: Study, curve: Curve, residuals: Array) -> FittedCurve:
    def label(source: str) -> str:
        name = source.strip("`")
        return f"{name} ({study.units[name]})" if name in study.units else name

    places, place_label = curve.places, label(curve.along.source) if curve.along else "row"
    if curve.kind is Kind.CLOCK:
        places, place_label = places / 3600, "hours"
    elif curve.kind is not Kind.NUMBERS:
        places = np.round(1000 * places).astype(np.int64).astype("datetime64[ms]")
        place_label = "UTC" if curve.kind is Kind.ZONED_DATES else ""
    return FittedCurve(
        curve.name,
        place_label,
        label(curve.output.source),
        curve.source,
        places,
        curve.measured,
        curve.fitted(residuals),
        residuals,
        curve.sigma,
        curve.log,
        curve.is_reading,
    )
