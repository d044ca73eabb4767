"""The plots as images inside the page, each drawn once for a wide screen and once for a narrow one."""

from __future__ import annotations

import base64
import importlib.util
import io
import warnings
from typing import Literal

from scipy.optimize import OptimizeResult

from vrpopt.history import problem_of
from vrpopt.text.markup import Html, tag

Plot = Literal["progress", "paths", "spectrum", "correlations"]

_WIDE, _NARROW = 7.5, 3.9  # inches, at which the plots' letters come out as large as the page's
_RASTER_DPI = 150


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def figure(plot: Plot, result: OptimizeResult, title: str, caption: str) -> Html | None:
    """None without Matplotlib."""
    if not can_draw():
        return None
    picture = tag(
        "picture",
        tag("source", media="(max-width: 32rem)", srcset=_image(plot, result, _NARROW)),
        tag("img", src=_image(plot, result, _WIDE), alt=title),
    )
    return tag("figure", picture, tag("figcaption", tag("strong", f"{title}. "), caption))


def _image(plot: Plot, result: OptimizeResult, width: float) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure

    from vrpopt import plots

    n = len(problem_of(result).space.free)
    heights = {
        "paths": 0.8 + min(0.7, max(0.3, 4 / max(n, 1))) * n,
        "correlations": min(0.9 * width, 2.4 + 0.3 * n),
    }
    image = io.BytesIO()
    # Letters stay text, so the browser finds a font for names that Matplotlib's own fonts lack.
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas = Figure(figsize=(width, heights.get(plot, 3.0)), layout="constrained")
        getattr(plots, plot)(result, canvas.add_subplot())
        canvas.savefig(image, format="svg", dpi=_RASTER_DPI)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
