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
    curves: list[FittedCurve] = []
    validation: list[FittedCurve] = []
    forecasts: list[FittedCurve] = []
    remark, outlier = "", None
    if study is None and "fit" in description:
        remark = (
            f"The curves and standard errors are left out, since {workspace.study_path.name} or its data has "
            "changed or cannot be read. `vrpopt run` brings them up to date."
        )
    elif study and study.fit and history.best is not None:
        outputs = history[history.best].outputs
        if outputs is not None:
            start, unmeasured = 0, set(study.fit.forecasts)
            for curve in study.fit.entries:
                own, is_forecast = slice(start, start := start + len(curve.places)), curve in unmeasured
                listed = curves if curve.is_fitted else forecasts if is_forecast else validation
                listed.append(_fitted(study, curve, outputs, own, is_forecast=is_forecast))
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
        validation=validation,
        forecasts=forecasts,
        groups=study.groups if study else {},
    )


def _fitted(study: Study, curve: Curve, outputs: Array, own: slice, *, is_forecast: bool) -> FittedCurve:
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
        None if is_forecast else curve.measured,
        outputs[own],
        own,
        curve.fitted,
        curve.sigma,
        curve.log,
        curve.is_reading,
    )
