"""The report's part on several objectives: their front, from which a reader picks a design.

The page runs no script. A design is a radio button, its dots are labels of that, and a rule of style shows
what belongs to the one that is checked.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from vrpopt._kernels.model_front import far_apart
from vrpopt.core.protocol import Array
from vrpopt.history import Evaluation, number_of, problem_of
from vrpopt.inference.front import minimized_values, objective_labels
from vrpopt.report.chart import Scale, chart, dots, percent
from vrpopt.report.figures import figure
from vrpopt.report.subject import Subject
from vrpopt.text.layout import MOST_LISTED, Table, counted, listing
from vrpopt.text.markup import Html, tag
from vrpopt.text.scales import spans_decades

MOST_PICKS = 200  # Each has a table of its own, and more would lie too close for a pointer.
_REACH = 1.0  # Other evaluations are drawn up to this multiple of the front's range away from it.

_STYLE = """
.picker > input { position: fixed; top: 0; opacity: 0; pointer-events: none; }
.chart > strong, .across { display: block; font-size: .85rem; }
.across { text-align: right; }
.chart > div { position: relative; height: 15rem; margin: .2rem .8rem 1.5rem 3.6rem; }
.chart { break-inside: avoid; }
.chart.low > div { height: 4.5rem; }
.chart svg { width: 100%; height: 100%; overflow: visible; outline: 1px solid #d9dee5; font-size: .75rem; }
.chart line { stroke: #eef1f5; }
.chart text { fill: #56626f; }
.tried { fill: #b3bcc6; } .infeasible { fill: #e09a2b; } .front { fill: #1f5fa8; }
.chart label { position: absolute; width: 14px; height: 14px; margin: -7px; border-radius: 50%;
  cursor: pointer; background: radial-gradient(var(--dot, #1f5fa8) 3.5px, transparent 4.5px);
  box-shadow: var(--ring, none); z-index: var(--lift, 0); }
.chart label:hover { box-shadow: 0 0 0 2px #1f5fa8; }
.design { display: var(--shown, none); }
.design > div { display: grid; grid-template-columns: repeat(auto-fit, minmax(19rem, 1fr)); gap: 0 1.5rem;
  align-items: start; }
"""
_PICKED = "{ --shown: block; --dot: #c8372d; --ring: 0 0 0 2px #c8372d; --lift: 1; }"


def aim(result: OptimizeResult, subject: Subject) -> list[str]:
    """What is sought, to go on from "a search for"."""
    senses = zip(problem_of(result).signs, _names(result, subject), strict=True)
    wishes = [f"{'low' if sign > 0 else 'high'} {name}" for sign, name in senses]
    return ["the trade-off between ", tag("strong", listing(wishes))]


def sections(result: OptimizeResult, subject: Subject) -> Iterator[Html]:
    front, history, space = result.front, result.history, problem_of(result).space
    names = [subject.with_unit(name) for name in _names(result, subject)]
    picks, is_feasible = _picks(result), ~np.isnan(minimized_values(history)[:, 0])
    rest = np.setdiff1d(front.indices, picks).astype(int)
    others = np.setdiff1d(np.flatnonzero(~history.failed), front.indices)
    scales = [
        Scale.around(own, beside, _REACH, log=spans_decades(own))
        for own, beside in zip(front.fun.T, history.fun[others].T, strict=True)
    ]
    across, labels = scales[0].shares(history.fun[:, 0]), [_label(history[i]) for i in picks]

    def draw(title: str, scale: Scale, values: Array, *, is_low: bool) -> Html:
        up = scale.shares(values)
        layers = {"infeasible": others[~is_feasible[others]], "tried": others[is_feasible[others]]}
        layers = ({} if is_low else layers) | {"front": rest}
        marks = [dot for kind, rows in layers.items() for dot in dots(across[rows], up[rows], kind)]
        places = [f"left:{percent(across[i])};top:{percent(1 - up[i])}" for i in picks]
        buttons = [
            tag("label", for_=f"p{i}", class_=f"p{i}", style=place, title=label)
            for i, place, label in zip(picks, places, labels, strict=True)
        ]
        return chart(title, scales[0], scale, marks, buttons, is_low=is_low)

    axis = tag("strong", f"{names[0]} →", class_="across")
    charts = [draw(names[k], scales[k], history.fun[:, k], is_low=False) for k in range(1, len(names))]
    lanes = []
    for i in space.free[:MOST_LISTED].tolist():
        values = history.x[:, i]
        scale = Scale.around(values[front.indices], values, np.inf, log=space.variables[i].log)
        if i in space.catalogues:
            # Choices stand in the order in which they come along the front.
            rows = list(dict.fromkeys(values[front.indices].tolist()))
            values = np.array([rows.index(row) if row in rows else np.nan for row in values.tolist()])
            scale = Scale.of_names([space.show(i, row, 0) for row in rows])
        lanes.append(draw(subject.with_unit(space.label(i)), scale, values, is_low=True))
    shown = np.all([abs(s.shares(history.fun[others, k]) - 0.5) <= 0.5 for k, s in enumerate(scales)], axis=0)
    remarks = [
        "Blue dots are the front, and grey ones other evaluations.",
        "Orange ones break a constraint." * bool((~is_feasible[others]).any()),
        f"{counted(int((~shown).sum()), 'evaluation')} far from the front would lie outside."
        * (not shown.all()),
        f"Of the front, {len(picks)} evenly spread designs can be picked." * bool(len(rest)),
    ]

    yield tag("h2", "The trade-off")
    yield tag(
        "p",
        f"The front has {counted(len(front), 'design')}. No evaluation beats one of them in one objective "
        "without losing in another. Click a blue dot to see its design; the arrow keys then move along the "
        "front.",
    )
    yield tag("style", Html(_STYLE + ", ".join(f"#p{i}:checked ~ * .p{i}" for i in picks) + _PICKED))
    buttons = [
        tag("input", type="radio", name="design", id=f"p{i}", aria_label=label, checked=checked)
        for i, label in zip(picks, labels, strict=True)
        for checked in ["" if i == history.best else None]
    ]
    yield tag(
        "div",
        *buttons,
        tag("figure", *charts, axis, tag("figcaption", " ".join(filter(None, remarks)))),
        tag("div", *(_design(result, subject, i, names) for i in picks)),
        tag("h2", "The variables along the front"),
        tag("p", "Each chart spans the values tried. A variable that stays level has no part in the trade."),
        tag("figure", *lanes, axis),
        tag("p", f"These are the first {len(lanes)}.", class_="aside")
        if space.free[len(lanes) :].size
        else None,
        class_="picker",
    )


def course(result: OptimizeResult) -> Iterator[Html | None]:
    yield figure(
        "progress",
        result,
        "Progress",
        "The hypervolume is the size of the region of objectives that the front beats. Where the line has "
        "levelled off, more evaluations gained little.",
    )
    yield figure(
        "paths",
        result,
        "The variables",
        "Each has a lane that spans the range on its right; a dark edge is a bound. The dots are the values "
        "tried. Blue ones are on the front, and red ones failed.",
    )


def _names(result: OptimizeResult, subject: Subject) -> Sequence[str]:
    return subject.objectives or objective_labels(result.history)


def _picks(result: OptimizeResult) -> list[int]:
    """Indices into the history, in the order of the front. The ends and the compromise are among them."""
    indices, values = np.array(result.front.indices), result.front.fun / 2
    if len(indices) <= MOST_PICKS:
        return result.front.indices
    shares = (values - values.min(axis=0)) / np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
    kept = indices == result.history.best
    kept[[*far_apart(shares, np.ones(len(shares)), MOST_PICKS), *shares.argmin(0), *shares.argmax(0)]] = True
    return indices[kept].tolist()


def _label(evaluation: Evaluation) -> str:
    return "An earlier result" if (number := number_of(evaluation)) is None else f"Evaluation {number}"


def _design(result: OptimizeResult, subject: Subject, index: int, names: Sequence[str]) -> Html:
    evaluation, space = result.history[index], problem_of(result).space
    x = evaluation.x.values() if space.names else evaluation.x.tolist()
    noted = [each for key in ("outputs", "defined") if isinstance(each := evaluation.notes.get(key), dict)]
    outputs = [(subject.with_unit(name), value) for each in noted for name, value in each.items()]
    if not outputs and evaluation.outputs is not None and evaluation.outputs.size <= MOST_LISTED:
        outputs = [(f"outputs[{i}]", value) for i, value in enumerate(evaluation.outputs.ravel().tolist())]
    parts = {
        "Objective": list(zip(names, evaluation.fun.tolist(), strict=True)),
        "Variable": [(subject.with_unit(space.label(i)), value) for i, value in enumerate(x)],
        "Output": [(name, value) for name, value in outputs if name not in names],
    }
    tables = [
        Table([kind, "Value"], [[name, _cell(value)] for name, value in rows], numeric=(1,)).html()
        for kind, rows in parts.items()
        if rows
    ]
    is_compromise = index == result.history.best and len(result.front) > 1
    remark = "This is the compromise: its worst objective is best, each judged by its range on the front."
    return tag(
        "div",
        tag("h3", _label(evaluation)),
        tag("div", *tables),
        tag("p", remark, class_="aside") if is_compromise else None,
        class_=f"design p{index}",
    )


def _cell(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else str(value)
