"""The benchmark's figures. Each function saves one, and returns the Markdown that shows it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .output import FIGURES, MANUAL_FIGURES, RESULTS
from .scoring import Scores

GRADIENTS = np.geomspace(1, 500, 300)
# Okabe and Ito's colours, which stay distinct with any colour vision. The other peers are grey.
COLOURS = {
    "vrpopt": "#d55e00",
    "COBYQA": "#0072b2",
    "lq-CMA-ES": "#009e73",
    "BOBYQA": "#cc79a7",
    "SLSQP": "#e69f00",
    "Nelder-Mead": "#56b4e9",
    "COBYLA": "#009e73",
    "CMA-ES": "#555555",
    "L-BFGS-B": "#0072b2",
}
HIGHLIGHTED = ("vrpopt", "COBYQA", "lq-CMA-ES", "BOBYQA", "SLSQP", "Nelder-Mead", "CMA-ES", "COBYLA")
GREY = "#cfcfcf"
OTHERS = "other peers"
STAND_INS = {"NEWUOA": "BOBYQA", "BFGS": "L-BFGS-B"}  # where there are bounds


def _line(solver: str) -> dict[str, object]:
    ours = solver == "vrpopt"
    return {"label": solver, "color": COLOURS[solver], "linewidth": 3 if ours else 1.5, "zorder": 3 + ours}


def _tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eeeeee")
    axes.set_axisbelow(True)
    axes.xaxis.set_major_formatter("{x:g}")


def _draw_profiles(axes: Axes, scores: Scores) -> int:
    """Draws the problems that all the highlighted peers have been run on, and returns how many they are."""
    rivals = set(HIGHLIGHTED).intersection(scores.solvers)
    scores = Scores({p: row for p, row in scores.counts.items() if rivals <= row.keys()}, scores.ours)
    if absent := [peer for peer in scores.peers if not scores.is_complete(peer)]:
        note = "\n".join(["too few runs:", *absent])
        axes.text(0.99, 0.01, note, transform=axes.transAxes, ha="right", va="bottom", fontsize="x-small")
    profiles = {solver: scores.profile(solver, GRADIENTS) for solver in [scores.ours, *scores.complete_peers]}
    for solver in sorted(profiles, key=lambda name: (name not in HIGHLIGHTED, -profiles[name].mean())):
        style = _line(solver) if solver in HIGHLIGHTED else {"label": OTHERS, "color": GREY}
        axes.semilogx(GRADIENTS, profiles[solver], **style)
    axes.set(xlim=GRADIENTS[[0, -1]], ylim=(0, 1.01))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _tidy(axes)
    return len(scores.counts)


def _legend_entries(figure: Figure) -> dict[str, list]:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    return {"handles": sorted(lines.values(), key=lambda line: line.get_label() == OTHERS), "frameon": False}


def _save(figure: Figure, name: str, description: str, folder: Path = FIGURES) -> str:
    folder.mkdir(exist_ok=True)
    figure.savefig(path := folder / f"{name}.png", dpi=130)
    return f"![{description}]({Path(os.path.relpath(path, RESULTS)).as_posix()})"


def profiles(columns: Mapping[str, Scores], name: str) -> str:
    rows, across = (2, (len(columns) + 1) // 2) if len(columns) > 3 else (1, len(columns))
    figure = Figure(figsize=(3.4 * across + 1.6, 3 * rows + 0.4), layout="constrained")
    for index, (title, scores) in enumerate(columns.items(), start=1):
        axes = figure.add_subplot(rows, across, index)
        axes.set_title(f"{title} ({_draw_profiles(axes, scores)} problems)")
    figure.supxlabel("evaluations / (n + 1)")
    figure.supylabel("problems solved")
    figure.legend(loc="outside right center", **_legend_entries(figure))
    return _save(figure, name, "The share of each suite's problems solved, against evaluations")


def headline(suites: Mapping[str, Scores]) -> str:
    """One data profile over all the suites."""
    counts = {}
    for scores in suites.values():
        for problem, row in scores.counts.items():
            stand_ins = {
                peer: row[other] for peer, other in STAND_INS.items() if problem.bounded and other in row
            }
            counts[replace(problem)] = stand_ins | row  # a copy, since a problem can be in several suites
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="evaluations / (number of variables + 1)", ylabel="problems solved")
    drawn = _draw_profiles(axes, Scores(counts, scores.ours))
    axes.set_title(f"{drawn} test cases: {', '.join(suites)}", loc="left")
    axes.legend(loc="upper left", **_legend_entries(figure))
    return _save(
        figure, "headline", "The share of all test cases solved, against evaluations", MANUAL_FIGURES
    )


def speedups(workers: Sequence[int], panels: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    figure = Figure(figsize=(8.4, 3.6), layout="constrained")
    grid = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, curves) in zip(grid, panels.items(), strict=True):
        for solver, values in curves.items():
            axes.loglog(workers, values, marker="o", base=2, **_line(solver))
        axes.set(title=title, xlabel="workers", xticks=workers)
        axes.yaxis.set_major_formatter("{x:g}")
        _tidy(axes)
    grid[0].set_ylabel("speed, relative to vrpopt on one worker")
    grid[0].legend(**_legend_entries(figure))
    return _save(figure, "workers", "Speed against the number of workers")
