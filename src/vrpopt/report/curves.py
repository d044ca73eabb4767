"""The plot of one measured curve, its fit and its residuals. It needs Matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from vrpopt.core.protocol import Array
from vrpopt.plots import BEST, LOG_SPAN, MOST_VECTOR_DOTS, plain_label
from vrpopt.report.subject import FittedCurve

_MEASURED = "#333b44"
_MOST_ERROR_BARS = 80  # More would hide the curve.


def draw_curve(canvas: Figure, curve: FittedCurve, band: Array) -> None:
    order = np.argsort(curve.places, kind="stable")
    places, fitted, band = curve.places[order], curve.fitted[order], band[order]
    if curve.measured is None:
        top = bottom = canvas.subplots()
    else:
        top, bottom = canvas.subplots(2, sharex=True, height_ratios=(3, 1.3))
        _draw_data(top, bottom, curve, curve.measured, order)
    # A curve that is negative throughout is compared by its size on a log scale.
    label = f"|{curve.value_label}|" if curve.log and (fitted < 0).any() else curve.value_label
    fitted, band = (abs(fitted), abs(band)) if curve.log else (fitted, band)
    marker, many = "_" if len(order) == 1 else "", len(order) > MOST_VECTOR_DOTS
    top.fill_between(places, *band.T, color=BEST, alpha=0.22, linewidth=0, rasterized=many)
    top.plot(places, fitted, color=BEST, linewidth=1.2, marker=marker, zorder=3, alpha=0.85)
    top.set_ylabel(plain_label(label), parse_math=False)
    bottom.set_xlabel(plain_label(curve.place_label), parse_math=False)
    if curve.log:
        top.set_yscale("log")
    if places.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=round(1.3 * canvas.get_figwidth()) + 1)
        bottom.xaxis.set_major_locator(locator)
        bottom.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif places[0] > 0 and places[-1] > LOG_SPAN * places[0] and np.median(places) < places[-1] / 10:
        bottom.set_xscale("log")
    else:
        bottom.xaxis.set_major_locator(
            ticker.MaxNLocator(round(1.2 * canvas.get_figwidth()), steps=[1, 2, 5, 10])
        )
    canvas.align_ylabels()


def _draw_data(top: Axes, bottom: Axes, curve: FittedCurve, measured: Array, order: NDArray[np.intp]) -> None:
    places, many = curve.places[order], len(order) > MOST_VECTOR_DOTS
    style: dict[str, Any] = {"color": _MEASURED, "ms": 1.5 if many else 3.5, "mew": 0, "rasterized": many}
    bars = curve.sigma[order] if curve.sigma is not None and len(order) <= _MOST_ERROR_BARS else None
    top.errorbar(
        places, (abs(measured) if curve.log else measured)[order], bars, fmt="o", elinewidth=0.7, **style
    )
    bottom.axhline(0, color=BEST, linewidth=0.8)
    bottom.plot(places, curve.residuals[order], "o", **style)
    bottom.set_ylabel("residual / σ" if curve.sigma is not None else "log ratio" if curve.log else "residual")
    reach = 1.15 * float(np.abs(curve.residuals).max()) or 1.0
    bottom.set_ylim(-reach, reach)
