"""The plots as images inside the page, each drawn once for a wide screen and once for a narrow one."""

from __future__ import annotations

import base64
import importlib.util
import io
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

from scipy.optimize import OptimizeResult

from vrpopt.core.protocol import Array
from vrpopt.history import History, number_of, problem_of
from vrpopt.problem.space import Space
from vrpopt.report.intervals import Intervals
from vrpopt.report.subject import FittedCurve
from vrpopt.text.layout import FEW
from vrpopt.text.markup import Html, tag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Plot = Literal["progress", "paths", "spectrum", "correlations"]

_WIDE, _NARROW = 7.5, 3.9  # inches, at which the plots' letters come out as large as the page's
_RASTER_DPI = 150
_MOST_DRAWN = 48  # Each curve's plot adds about 40 kB and a third of a second.


def can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def figure(plot: Plot, result: OptimizeResult, title: str, caption: str) -> Html | None:
    """None without Matplotlib, as are the other figures."""
    n = len(problem_of(result).space.free)

    def draw(canvas: Figure) -> None:
        from vrpopt import plots

        heights = {"paths": 0.8 + min(0.7, max(0.3, 4 / max(n, 1))) * n, "correlations": _square(canvas, n)}
        canvas.set_figheight(heights.get(plot, 3.0))
        axes = getattr(plots, plot)(result, canvas.add_subplot())
        if plot != "correlations":
            _number_axis(axes, result.history)

    return _figure(draw, title, caption)


def _number_axis(axes: Axes, history: History) -> None:
    """The plots count evaluations from 1 as they came in. Label them by their numbers, as the text does."""
    places = {number_of(each): place for place, each in enumerate(history, 1)}
    if numbers := [] if None in places else [number for number in places if number is not None]:
        ticks = axes.xaxis.get_major_locator().tick_values(min(numbers), max(numbers))
        shown = [round(tick) for tick in ticks if tick in places] or numbers[:1]
        axes.set_xticks([places[number] for number in shown], list(map(str, shown)))
        axes.set_xlabel("evaluation")


def correlation_figure(space: Space, correlation: Array) -> Html | None:
    def draw(canvas: Figure) -> None:
        from vrpopt.plots import draw_correlations

        canvas.set_figheight(_square(canvas, len(space.free)))
        draw_correlations(canvas.add_subplot(), space, correlation)

    caption = "The errors of a red pair go the same way, those of a blue pair opposite ways."
    return _figure(draw, "Correlations", caption)


def corner_figure(space: Space, samples: Array, ranked: Sequence[int]) -> Html | None:
    """Of the variables that vary, the first few."""
    varying = [i for i in ranked[: 2 * FEW] if samples[:, i].min() < samples[:, i].max()]
    if not (shown := sorted(varying[:FEW])):
        return None

    def draw(canvas: Figure) -> None:
        from vrpopt.report.corner import draw_corner

        canvas.set_figheight(min(0.95 * canvas.get_figwidth(), 2.4 * len(shown)))
        draw_corner(canvas, space, samples, shown)

    caption = "Each dot is a set of parameters that the data allow. A thin cloud ties two of them together."
    return _figure(draw, "The posterior", caption + f" These are the first {FEW}." * (len(varying) > FEW))


def curve_figures(curves: Sequence[FittedCurve], intervals: Intervals) -> Html | None:
    many = len(curves) > 1
    figures = [_curve_figure(curve, intervals.band(curve), is_small=many) for curve in curves[:_MOST_DRAWN]]
    if not any(figures):
        return None
    cut = tag("p", f"The first {_MOST_DRAWN} curves are drawn.") if curves[_MOST_DRAWN:] else None
    return tag("div", tag("div", *figures, class_="curves" if many else None), cut)


def _curve_figure(curve: FittedCurve, band: Array, *, is_small: bool) -> Html | None:
    def draw(canvas: Figure) -> None:
        from vrpopt.report.curves import draw_curve

        canvas.set_figheight(2.2 + 0.25 * canvas.get_figwidth())
        draw_curve(canvas, curve, band)

    return _figure(draw, curve.name, "", is_small=is_small)


def _square(canvas: Figure, n: int) -> float:
    return min(0.9 * canvas.get_figwidth(), 2.4 + 0.3 * n)


def _figure(
    draw: Callable[[Figure], None], title: str, caption: str, *, is_small: bool = False
) -> Html | None:
    """A small one is narrow on every screen."""
    if not can_draw():
        return None
    narrow = _image(draw, _NARROW)
    picture = tag("img", src=narrow if is_small else _image(draw, _WIDE), alt=title)
    if not is_small:
        picture = tag("picture", tag("source", media="(max-width: 32rem)", srcset=narrow), picture)
    if not caption:
        return tag("figure", tag("figcaption", tag("strong", title)), picture)
    return tag("figure", picture, tag("figcaption", tag("strong", f"{title}. "), caption))


def _image(draw: Callable[[Figure], None], width: float) -> str:
    import matplotlib.style
    from matplotlib.figure import Figure

    image = io.BytesIO()
    # Letters stay text, so the browser finds a font for names that Matplotlib's own fonts lack.
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(canvas := Figure(figsize=(width, width), layout="constrained"))
        canvas.savefig(image, format="svg", dpi=_RASTER_DPI)
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
