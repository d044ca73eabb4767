"""The plot of one measured curve, its fit and its residuals. It needs Matplotlib."""

from __future__ import annotations

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from vrpopt.plots import BEST, LOG_SPAN, MOST_VECTOR_DOTS, plain_label
from vrpopt.report.subject import FittedCurve

_MEASURED = "#333b44"
_MOST_ERROR_BARS = 80  # More would hide the curve.


def draw_curve(canvas: Figure, curve: FittedCurve) -> None:
    top, bottom = canvas.subplots(2, sharex=True, height_ratios=(3, 1.3))
    order = np.argsort(curve.places, kind="stable")
    places, count = curve.places[order], len(order)
    # A curve that is negative throughout is compared by its size on a log scale.
    measured, fitted = (
        np.abs(each[order]) if curve.log else each[order] for each in (curve.measured, curve.fitted)
    )
    many = count > MOST_VECTOR_DOTS
    size = 1.5 if many else 3.5
    bars = curve.sigma[order] if curve.sigma is not None and count <= _MOST_ERROR_BARS else None
    top.errorbar(
        places, measured, bars, fmt="o", color=_MEASURED, ms=size, mew=0, elinewidth=0.7, rasterized=many
    )
    top.plot(
        places, fitted, color=BEST, linewidth=1.5, marker="_" if count == 1 else "", zorder=3, alpha=0.85
    )
    bottom.axhline(0, color=BEST, linewidth=0.8)
    bottom.plot(places, curve.residuals[order], "o", color=_MEASURED, ms=size, mew=0, rasterized=many)

    label = f"|{curve.value_label}|" if curve.log and (curve.measured < 0).any() else curve.value_label
    top.set_ylabel(plain_label(label), parse_math=False)
    bottom.set_ylabel("residual / σ" if curve.sigma is not None else "log ratio" if curve.log else "residual")
    bottom.set_xlabel(plain_label(curve.place_label), parse_math=False)
    reach = 1.15 * float(np.abs(curve.residuals).max()) or 1.0
    bottom.set_ylim(-reach, reach)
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
