"""Draws one descent of the default method in two variables, for docs/method.md."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vrpopt import ModelPursuit
from vrpopt.core.formula import Formula, Term
from vrpopt.core.protocol import Observation, Task

from .harness.output import MANUAL_FIGURES
from .problems.classic import rosenbrock

START, STEP, TARGET = np.array([-1.2, 1.0]), 0.3, 1e-4
LIMITS = {"xlim": (-1.7, 1.7), "ylim": (-0.9, 1.9)}
CIRCLE = np.array([f(np.linspace(0, 2 * np.pi, 90)) for f in (np.cos, np.sin)])
STYLES = {
    "opening": {"marker": "s", "color": "#555555"},
    "trust-region step": {"marker": "o", "color": "#d55e00"},
    "geometry step": {"marker": "^", "color": "#0072b2"},
}


def draw(axes: Axes, formula: Formula, told: str, every: int) -> None:
    grid = np.meshgrid(np.linspace(*LIMITS["xlim"], 200), np.linspace(*LIMITS["ylim"], 200))
    heights = np.apply_along_axis(lambda x: np.sum(rosenbrock(x) ** 2), 0, grid)
    axes.contour(*grid, heights, np.geomspace(0.1, 1000, 9), colors="#dddddd", linewidths=0.8)
    unbounded = np.full(2, np.inf)
    task = Task(START / STEP, -unbounded, unbounded, formula=formula)
    method, value, count = ModelPursuit()._start(task, np.random.default_rng(0)), np.inf, 0
    while value > TARGET:
        z, descent = method.propose(count), method._descent
        kind = (
            "opening"
            if descent.plan is None
            else "trust-region step"
            if descent.pending[-1].forecast
            else "geometry step"
        )
        axes.plot(*STEP * z, linestyle="", markersize=4.5, label=kind, zorder=3, **STYLES[kind])
        if descent.plan is not None and count % every == 0:
            region = STEP * (descent.centre[:, None] + descent.metric.axes @ CIRCLE)
            axes.plot(*region, color="#009e73", linewidth=1, label="trust region")
        residuals = rosenbrock(STEP * z)
        value = float(residuals @ residuals)
        method.observe(
            count, Observation(z, value, np.empty(0), np.array([value]) if formula.is_plain else residuals)
        )
        count += 1
    axes.plot(1, 1, "k*", markersize=10, label="minimum", zorder=4)
    axes.set(title=f"told {told}: {count} evaluations", xlabel="$x_1$", aspect="equal", **LIMITS)


def main() -> None:
    figure = Figure(figsize=(8.4, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw(left, Formula(), "the value", every=5)
    draw(right, Formula((Term.SQUARES,)), "both residuals", every=3)
    left.set_ylabel("$x_2$")
    lines = {line.get_label(): line for line in (*left.lines, *right.lines)}
    figure.legend(handles=lines.values(), loc="outside lower center", ncols=len(lines), frameon=False)
    figure.savefig(MANUAL_FIGURES / "descent.png", dpi=130)


if __name__ == "__main__":
    main()
