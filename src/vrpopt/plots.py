"""Plots of a run. They need Matplotlib: `pip install vrpopt[plot]`.

Each takes a result or an optimizer, draws on the given axes or on a new figure, and returns the axes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

try:
    from matplotlib import colormaps, ticker, transforms
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "vrpopt.plots needs Matplotlib: pip install 'vrpopt[plot]'", name=error.name
    ) from error

from vrpopt.core.protocol import Array
from vrpopt.history import History, problem_of
from vrpopt.inference.front import minimized_values, objective_labels
from vrpopt.inference.summary import describe_range
from vrpopt.inference.uncertainty import correlation_of
from vrpopt.methods.model.strategies.front.progress import shares_reached
from vrpopt.optimizer import VRPOptimizer
from vrpopt.problem.space import Space
from vrpopt.text.markup import printable
from vrpopt.text.scales import spans_decades

__all__ = ["correlations", "front", "paths", "progress", "spectrum"]

BEST, _TRIED, _FAILED, _INFEASIBLE, _LANE = "#1f5fa8", "#8d99a6", "#c8372d", "#e09a2b", "#eef1f5"

LOG_SPAN = 100  # values that differ by this factor are drawn on a log scale
_OUTLIER_MARGIN = 1.5  # values are shown up to this multiple of the distance from the best to a typical one
_LONGEST_LABEL = 22
_MOST_ANNOTATED = 8  # variables whose correlations have room for their digits
MOST_VECTOR_DOTS = 500  # more are rasterized, which bounds the size of an SVG or PDF
_LANE_FILL = 0.8
_FACTOR_INCHES = 0.2  # This is the height of the factor that Matplotlib writes above an axis.


def progress(run: OptimizeResult | VRPOptimizer, ax: Axes | None = None) -> Axes:
    """The best value against the number of evaluations, with every value as a dot and failures as ticks.

    The axis is logarithmic for positive values that span two decades. Values far worse than the rest lie
    outside the plot. With constraints, the line follows the best feasible value. With several objectives, it
    is the share of the last front's hypervolume. For a fit in a subspace it is the misfit.
    """
    problem, history, ax = problem_of(run), run.history, _axes(ax)
    if problem.signs:
        return _hypervolume(history, ax)
    counts, values, failed = np.arange(1, len(history) + 1), history.fun, history.failed
    leaders, feasible = _leaders(history)
    if problem.in_subspace:
        values = history._misfits
        leaders = np.maximum.accumulate(np.where(values == np.fmin.accumulate(values), counts - 1, -1))
    infeasible = ~feasible & ~failed
    _dots(ax, counts[feasible], values[feasible], _TRIED, "evaluation")
    _dots(ax, counts[infeasible], values[infeasible], _INFEASIBLE, "breaks a constraint")
    best = np.where((leaders >= 0) & feasible[leaders], values[leaders], np.nan)
    if feasible.any():
        ax.plot(counts, best, drawstyle="steps-post", color=BEST, linewidth=2, label="best so far")
    if failed.any():
        top, style = np.full(failed.sum(), 0.97), {"transform": ax.get_xaxis_transform(), "scaley": False}
        ax.plot(counts[failed], top, "|", color=_FAILED, markersize=8, label="failed", **style)  # type: ignore[arg-type]
    if not failed.all():
        _frame_values(ax, values[~failed], best[np.isfinite(best)], problem.sign)
    _count_axis(ax, len(history))
    ax.set_ylabel("misfit" if problem.in_subspace else "objective")
    if len(history):
        # It goes above the axes, since any corner within them may hold data, and above a factor such as 1e-9.
        lift = transforms.ScaledTranslation(
            0, _FACTOR_INCHES * (ax.get_yscale() == "linear"), ax.figure.dpi_scale_trans
        )
        ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            bbox_transform=ax.transAxes + lift,
            ncols=2 if infeasible.any() else 3,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            columnspacing=1,
            handlelength=1.2,
        )
    return ax


def _hypervolume(history: History, ax: Axes) -> Axes:
    if history._front:
        shares = shares_reached(minimized_values(history))
        ax.plot(np.arange(1, len(history) + 1), 100 * shares, drawstyle="steps-post", color=BEST, linewidth=2)
        ax.set_ylim(0, 103)
    else:
        _say(ax, "no feasible point")
    _count_axis(ax, len(history))
    ax.set_ylabel("hypervolume, % of the last")
    return ax


def front(
    run: OptimizeResult | VRPOptimizer, ax: Axes | None = None, *, objectives: Sequence[int] | None = None
) -> Axes:
    """The front among the other evaluations, with a ring around the compromise.

    An objective that spans decades has a log scale. Values far worse than the rest lie outside the plot.

    Args:
        objectives: The indices of two objectives for the axes, and perhaps of a third for the front's colour.
            By default the first ones.

    Raises:
        ValueError: The run has one objective, or not these.
    """
    signs, history = problem_of(run).signs, run.history
    if not signs:
        raise ValueError("a front needs several objectives, and this run has one")
    chosen = list(range(len(signs))[:3] if objectives is None else objectives)
    if len(chosen) not in (2, 3) or not all(k in range(len(signs)) for k in chosen):
        raise ValueError(f"objectives must be two or three indices below {len(signs)}, not {objectives!r}")
    ax, rows, labels = _axes(ax), history._front.rows, objective_labels(history)
    values, feasible = history.fun[:, chosen], _leaders(history)[1]
    infeasible = ~feasible & ~history.failed
    first, second, dominated = values[:, 0], values[:, 1], feasible & ~np.isin(range(len(values)), rows)
    _dots(ax, first[infeasible], second[infeasible], _INFEASIBLE, "breaks a constraint")
    _dots(ax, first[dominated], second[dominated], _TRIED, "dominated")
    if len(rows):
        colours: dict[str, Any] = {"c": values[rows, 2]} if chosen[2:] else {"color": BEST}
        dots = ax.scatter(first[rows], second[rows], s=18, linewidths=0, zorder=3, label="front", **colours)
        if chosen[2:]:
            ax.figure.colorbar(dots, ax=ax, label=labels[chosen[2]])
        ring: dict[str, Any] = {"s": 90, "facecolors": "none", "edgecolors": _FAILED, "zorder": 4}
        ax.scatter(first[history.best], second[history.best], label="compromise", **ring)
        for axis, column, k in zip("xy", values.T, chosen, strict=False):
            _frame_values(
                ax, column[~history.failed], column[rows], signs[k], axis, spans_decades(column[rows])
            )
    ax.set(xlabel=labels[chosen[0]], ylabel=labels[chosen[1]])
    if not history.failed.all():
        ax.legend(fontsize="small")
    return ax


def paths(run: OptimizeResult | VRPOptimizer, ax: Axes | None = None) -> Axes:
    """A lane for each free variable, with the best point's value as a line and the values tried as dots.

    A solid edge is a bound. An open side ends at the farthest value tried. Log variables have a log scale.
    Choices stand in the order of their list, from the bottom.
    With several objectives there is no line, and the front's dots are blue.
    """
    space, history = problem_of(run).space, run.history
    ax = _axes(ax, height=max(3.0, 1 + 0.35 * len(space.free)))
    counts, (leaders, _) = np.arange(1, len(history) + 1), _leaders(history)
    heights = np.empty((len(space.free), len(history)))
    ranges = []
    for lane, index in enumerate(space.free.tolist()):
        shares, ends = _within_range(space, index, history.x[:, index])
        bottom, top = -lane - _LANE_FILL / 2, -lane + _LANE_FILL / 2
        heights[lane] = bottom + _LANE_FILL * shares
        is_choice = index in space.catalogues
        ranges.append(describe_range(space, index) if is_choice else f"{ends[0]:.3g} to {ends[1]:.3g}")
        ax.axhspan(bottom, top, color=_LANE, linewidth=0, zorder=0)
        for edge, bound in ((bottom, space.lower[index]), (top, space.upper[index])):
            if math.isfinite(bound) and not is_choice:
                ax.axhline(edge, color="0.35", linewidth=0.6, zorder=1)
    size = 2 if heights.size > MOST_VECTOR_DOTS else 3.5
    for chosen, colour in ((~history.failed, _TRIED), (history.failed, _FAILED)):
        _dots(ax, np.tile(counts[chosen], len(heights)), heights[:, chosen].ravel(), colour, size=size)
    if problem_of(run).signs:
        rows = history._front.rows
        _dots(ax, np.tile(counts[rows], len(heights)), heights[:, rows].ravel(), BEST, size=size)
    elif history.best is not None:
        turns = np.union1d(leaders[leaders >= 0], len(history) - 1)
        ax.plot(
            counts[turns], heights[:, leaders[turns]].T, drawstyle="steps-post", color=BEST, linewidth=1.4
        )

    lanes = -np.arange(len(space.free))
    _name_ticks(ax.yaxis, lanes, space, space.free)
    for lane, text in zip(lanes.tolist(), ranges, strict=True):
        ax.text(1.01, lane, text, transform=ax.get_yaxis_transform(), va="center", fontsize="x-small")
    ax.set_ylim(0.5 - max(len(lanes), 1), 0.5)
    ax.spines[["left", "right", "top"]].set_visible(False)
    _count_axis(ax, len(history))
    return ax


def spectrum(run: OptimizeResult | VRPOptimizer, ax: Axes | None = None) -> Axes:
    """The eigenvalues of the method's metric over time, with each variable in units of its step.

    The lines fan out as the method learns which directions are stiff and which are soft. Only their ratios
    carry meaning, so they are divided by their geometric mean.
    """
    if problem_of(run).signs:
        raise ValueError("with several objectives each point of the front has a metric, and none is recorded")
    history, ax = run.history, _axes(ax)
    if spectra := history.spectra:
        counts, eigenvalues = (np.array(column) for column in zip(*spectra, strict=True))
        # Beside a large one, a small eigenvalue can be rounded to zero or below.
        logs = np.log(np.maximum(eigenvalues, np.finfo(float).eps * eigenvalues[:, -1:]))
        relative = np.exp(logs - logs.mean(axis=1, keepdims=True))
        colours = colormaps["viridis"](np.linspace(0, 0.85, relative.shape[1]))
        for line, colour in zip(relative.T, colours, strict=True):
            ax.plot(counts, line, color=colour, linewidth=1.2, marker="." if len(counts) == 1 else "")
        ax.set_yscale("log")
    else:
        _say(ax, "too few evaluations")
    _count_axis(ax, len(history))
    ax.set_ylabel("relative eigenvalue")
    return ax


def correlations(run: OptimizeResult | VRPOptimizer, ax: Axes | None = None) -> Axes:
    """The correlations that follow from `hess_inv`, between the variables that are not held.

    Near +1 or -1, a change of one variable can be made up for by moving the other the same or the opposite
    way. The title says whether the Hessian is reliable.

    Raises:
        ValueError: The result has no `hess_inv`.
    """
    space, result = problem_of(run).space, run.result if isinstance(run, VRPOptimizer) else run
    if result.hess_inv is None:
        raise ValueError(f"correlations need the Hessian at a minimum. {result.hess_message}")
    shown = np.flatnonzero(np.diag(result.hess_inv))
    ax = _axes(ax, height=max(4.8, 1.5 + 0.13 * len(shown)), square=True)
    draw_correlations(ax, space, correlation_of(result.hess_inv))
    ax.set_title("measured" if result.hess_reliable else "rough estimate", fontsize="medium")
    return ax


def draw_correlations(ax: Axes, space: Space, correlation: Array) -> None:
    """Variables that have NaN are left out."""
    shown = np.flatnonzero(np.isfinite(np.diag(correlation)))
    matrix, places = correlation[np.ix_(shown, shown)], np.arange(len(shown))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), ticks=[-1, 0, 1])
    side = min(ax.bbox.size) / ax.figure.dpi * 72  # in points
    size = min(9.0, 0.8 * side / len(shown))
    _name_ticks(ax.xaxis, places, space, shown, rotation=90, fontsize=size)
    _name_ticks(ax.yaxis, places, space, shown, fontsize=size)
    if len(shown) <= _MOST_ANNOTATED:
        for (i, j), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            digits = f"{value:z.2f}".replace("-", "−")
            ax.text(
                j, i, digits, ha="center", va="center", color=colour, fontsize=min(9, side / len(shown) / 4)
            )


def _axes(ax: Axes | None, height: float = 4.0, *, square: bool = False) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # this chooses a backend, which drawing on given axes does not need

    return pyplot.subplots(figsize=(height + 0.6 if square else 6.4, height), layout="constrained")[1]


def _leaders(history: History) -> tuple[Any, Any]:
    """After each evaluation the index of the best, or -1; and whether each is feasible."""
    leaders, feasible = np.full(len(history), -1), np.zeros(len(history), dtype=bool)
    best_rank, leader = (math.inf, math.inf, math.inf), -1
    for i, told in enumerate(history._entries()):
        if not told.failed:
            rank = history._rank(told)
            feasible[i] = rank[:2] == (0, 0)
            if rank < best_rank:
                best_rank, leader = rank, i
        leaders[i] = leader
    return leaders, feasible


def _dots(ax: Axes, x: Any, y: Any, colour: str, label: str | None = None, size: float = 3.5) -> None:
    if len(x):
        many = len(x) > MOST_VECTOR_DOTS
        ax.plot(x, y, "o", color=colour, markersize=size, markeredgewidth=0, label=label, rasterized=many)


def _frame_values(
    ax: Axes, values: Array, best: Array, sign: float, axis: str = "y", may_log: bool = True
) -> None:
    """Choose the scale and limits so that a few very bad values do not flatten the rest."""
    typical = np.quantile(sign * values, 0.9, method="higher" if len(values) < 10 else "lower")
    good = float((sign * (best if len(best) else values)).min())
    bad = float(max(typical, (sign * best).max(initial=-math.inf)))
    low, high = sorted((sign * good, sign * bad))
    smallest = float(values[values > 0].min(initial=math.inf))
    if may_log and low >= 0 and high > LOG_SPAN * max(low, smallest):
        ax.set(**{f"{axis}scale": "log"})
        ax.set(**{f"{axis}lim": (max(low, smallest) / 3, high * (high / max(low, smallest)) ** 0.1 * 3)})
    elif high > low:
        span = bad - good
        worst = min(float((sign * values).max()), good + _OUTLIER_MARGIN * span)
        better = float((sign * values)[sign * values >= good - span].min())  # infeasible points can be
        low, high = sorted((sign * better, sign * worst))
        ax.set(**{f"{axis}lim": (low - 0.05 * span, high + 0.12 * span)})


def _within_range(space: Space, index: int, values: Array) -> tuple[Array, Array]:
    """Where the values lie in their lane, from 0 to 1, and the lane's two ends."""
    variable = space.variables[index]
    if variable.log:
        values = np.where(values > 0, values, np.nan)
    seen = np.append(values, variable.start)
    ends = np.array(
        [
            np.nanmin(seen) if variable.lower is None else variable.lower,
            np.nanmax(seen) if variable.upper is None else variable.upper,
        ]
    )
    (low, high), values = (np.log(ends), np.log(values)) if variable.log else (ends / 2, values / 2)
    return np.clip((values - low) / (high - low), 0, 1) if high > low else np.full(len(values), 0.5), ends


def _name_ticks(axis: Axis, places: Any, space: Space, indices: Sequence[int] | Any, **style: Any) -> None:
    labels = [plain_label(space.label(i)) for i in indices]
    style.setdefault("fontsize", "small")
    axis.set_ticks(places, labels, parse_math=False, usetex=False, **style)
    axis.set_tick_params(length=0)


def plain_label(name: str) -> str:
    """One line, shortened in the middle, since names tend to differ at their ends."""
    label = " ".join(printable(name).split())
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[1 - half :]}"


def _count_axis(ax: Axes, count: int) -> None:
    ax.set_xlim(0, 1.02 * count + 1)
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("evaluations")


def _say(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=_TRIED)
    ax.set_yticks([])
