"""The corner plot of a posterior. It needs Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from vrpopt.core.protocol import Array
from vrpopt.plots import BEST, plain_label
from vrpopt.problem.space import Space

_MOST_DOTS = 2500  # More would only blacken the middle.
_HIDDEN = 0.002  # This share of the draws lies beyond each end of an axis, so that none squeezes the rest.


def draw_corner(canvas: Figure, space: Space, samples: Array, shown: Sequence[int]) -> None:
    columns, labels = samples[:, shown].T, [plain_label(space.label(i)) for i in shown]
    for j in (j for j, i in enumerate(shown) if space.variables[i].log):
        columns[j], labels[j] = np.log10(columns[j]), f"log₁₀ {labels[j]}"
    limits, stride = np.quantile(columns, [_HIDDEN, 1 - _HIDDEN], axis=1).T, 1 + len(samples) // _MOST_DOTS
    size = min(9.0, 2 + 4 * canvas.get_figwidth() / len(shown))
    for (row, column), axes in np.ndenumerate(canvas.subplots(len(shown), len(shown), squeeze=False)):
        if column > row:
            axes.remove()
            continue
        if row == column:
            axes.hist(columns[row], 30, range=tuple(limits[row]), color=BEST, histtype="stepfilled")
            axes.set_yticks([])
        else:
            dots = columns[column, ::stride], columns[row, ::stride]
            axes.plot(*dots, ".", color=BEST, ms=2.5, mew=0, alpha=0.3, rasterized=True)
            axes.set_ylim(*limits[row])
            axes.yaxis.set_major_locator(ticker.MaxNLocator(3))
            axes.yaxis.set_major_formatter("{x:.7g}")
        axes.set_xlim(*limits[column])
        axes.xaxis.set_major_locator(ticker.MaxNLocator(3))
        axes.xaxis.set_major_formatter("{x:.7g}")
        is_bottom = row == len(shown) - 1
        axes.tick_params(labelsize=size, labelbottom=is_bottom, labelleft=not column)
        axes.tick_params("x", labelrotation=45)
        if is_bottom:
            axes.set_xlabel(labels[column], parse_math=False, fontsize=size + 1)
        if row and not column:
            axes.set_ylabel(labels[row], parse_math=False, fontsize=size + 1)
    canvas.align_labels()
