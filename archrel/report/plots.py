"""Blocks as Matplotlib figures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from archrel.errors import InputError, printable
from archrel.report.blocks import Bars, CallDrawing, Chart, Diagram, HeatMap
from archrel.report.drawing import Canvas, call_canvas, flow_canvas
from archrel.report.heat_map import heat_canvas
from archrel.report.labels import shorten
from archrel.report.numbers import number
from archrel.results import Result, lay_out

Picture = Chart | Bars | Diagram

_WIDTH, _HEIGHT = 5.2, 3.2  # the size of a chart, in inches
# People with any common form of colour blindness can tell these apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7f7f7f")
_STYLES: dict[str, dict[str, Any]] = {
    "line": {},
    "dashed": {"linestyle": "--"},
    "points": {"linestyle": "", "marker": "o", "markersize": 3, "color": "#1f2933", "zorder": 3},
    "steps": {"drawstyle": "steps-post"},
}


def plot(result: Result) -> Figure:
    """Draw a result: the pictures of its page, one below the other.

    Parameters
    ----------
    result : Result
        What `analyze`, `impact`, `sweep` or another question returned.

    Returns
    -------
    matplotlib.figure.Figure
        Known to pyplot, so that `pyplot.show()` and notebooks display it.

    Examples
    --------
    >>> import archrel
    >>> figure = archrel.plot(archrel.impact(archrel.load("models/deployment.yaml")))
    >>> [axes.get_title("left") for axes in figure.axes]
    ['Outages against entry points', 'Call graph']
    >>> figure.savefig("impact.svg")
    """
    from matplotlib import pyplot

    if not isinstance(result, Result):
        raise InputError(
            f"cannot plot {type(result).__name__}, which is not a result. Plot what analyze() or its like returns."
        )
    pictures = [block for block in lay_out(result).in_full() if isinstance(block, Picture)]
    if not pictures:
        raise InputError("this result has nothing to plot. Print it, or use its tables().")
    return compose(pyplot.figure(layout="constrained"), pictures)


def compose(figure: Figure, pictures: Sequence[Picture], *, titled: bool = True) -> Figure:
    """Size the figure for the pictures, and draw them one below the other."""
    canvases = {picture: _canvas(picture) for picture in pictures if isinstance(picture, Diagram)}
    widths = [canvas.width / 72 + 0.1 for canvas in canvases.values()]
    heights = [
        canvases[p].height / 72 + 0.1 + 0.3 * titled if isinstance(p, Diagram) else _height(p)
        for p in pictures
    ]
    figure.set_size_inches(max(widths + [_WIDTH] * (len(widths) < len(pictures))), sum(heights))
    panels = figure.subfigures(len(pictures), 1, squeeze=False, height_ratios=heights, hspace=0)
    for picture, (panel,) in zip(pictures, panels, strict=True):
        axes = panel.add_subplot()
        if titled:
            axes.set_title(printable(picture.title), loc="left", size=11, parse_math=False)
        if isinstance(picture, Diagram):
            axes.set(xlim=(0, canvases[picture].width), ylim=(canvases[picture].height, 0), aspect="equal")
            axes.set_axis_off()
            canvases[picture].draw(axes)
            continue
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(which="both", labelsize=9)
        axes.set_axisbelow(True)
        axes.set_xlabel(printable(picture.x_label), parse_math=False)
        if isinstance(picture, Bars):
            _bars(axes, picture)
        else:
            _chart(axes, picture)
    return figure


def _canvas(diagram: Diagram) -> Canvas:
    if isinstance(diagram, HeatMap):
        return heat_canvas(diagram)
    return call_canvas(diagram) if isinstance(diagram, CallDrawing) else flow_canvas(diagram)


def _height(picture: Chart | Bars) -> float:
    if isinstance(picture, Bars):
        return 1.1 + 0.24 * len(picture.labels)
    return _HEIGHT + 0.2 * math.ceil(len(picture.series) / _legend_columns(picture)) * (
        len(picture.series) > 1
    )


def _legend_columns(chart: Chart) -> int:
    longest = max((len(shorten(series.label, 48)) for series in chart.series), default=0)
    return max(1, min(4, 62 // (longest + 7)))


def _bars(axes: Axes, bars: Bars) -> None:
    values = np.asarray(bars.values, dtype=float)
    axes.barh(range(len(values)), np.where(np.isfinite(values), values, 0), color=_COLOURS[0])
    axes.set_yticks(range(len(values)), [shorten(label, 32) for label in bars.labels], parse_math=False)
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    axes.grid(axis="x", alpha=0.3)


def _chart(axes: Axes, chart: Chart) -> None:
    ys = [np.asarray(series.y, dtype=float) for series in chart.series]
    peaks = [peak for y in ys if (peak := y[np.isfinite(y)].max(initial=0)) > 0]
    least = min((y[np.isfinite(y)].min(initial=np.inf) for y in ys), default=0)
    far_apart = bool(peaks) and (max(peaks) > 100 * min(peaks) or 0 < least < max(peaks) / 1000)
    logarithmic = bool(peaks) and (chart.scale == "log" or (chart.scale == "complement" and far_apart))
    lines = []
    for index, (series, y) in enumerate(zip(chart.series, ys, strict=True)):
        x = np.asarray(series.x, dtype=float)
        shown = np.isfinite(y) & ((y > 0) | (not logarithmic)) & ((x > 0) | (not chart.log_x))
        style = {"color": _COLOURS[index % len(_COLOURS)], **_STYLES[series.style]}
        if index >= len(_COLOURS) and series.style == "line":
            style["linestyle"] = ":"
        alone = shown & ~np.append(False, shown[:-1]) & ~np.append(shown[1:], False)
        if alone.any():  # a point with no drawn neighbour has no line, so it needs a marker
            style |= {
                "marker": "o",
                "markersize": 3,
                "markevery": None if series.style == "points" else alone,
            }
        lines += axes.plot(x, np.where(shown, y, np.nan), **style)
    xs = np.concatenate([np.asarray(series.x, dtype=float) for series in chart.series] or [np.zeros(0)])
    if chart.log_x and (xs > 0).any():
        axes.set_xscale("log", nonpositive="mask")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=bool((xs % 1 == 0).all())))
    if logarithmic:
        axes.set_yscale("log")
    elif peaks and (chart.scale == "from_zero" or np.ptp(axes.get_ylim()) < 1e-5 * max(peaks)):
        # On an axis fitted to a nearly constant curve, rounding errors would look like a trend.
        axes.set_ylim(0, 1.1 * max(peaks))
    axes.xaxis.set_major_formatter(FuncFormatter(_tick))
    axes.xaxis.set_minor_formatter(NullFormatter())
    formatter = FuncFormatter(_complement_tick if chart.scale == "complement" else _tick)
    axes.yaxis.set_major_formatter(formatter)
    low, high = axes.get_ylim()
    axes.yaxis.set_minor_formatter(formatter if logarithmic and high < 10 * low else NullFormatter())
    if chart.scale == "complement":
        axes.invert_yaxis()
    axes.set_ylabel(printable(chart.y_label), parse_math=False)
    axes.grid(alpha=0.3)
    if len(lines) > 1:
        labels = [shorten(series.label, 48) for series in chart.series]
        legend = axes.figure.legend(
            lines, labels, loc="outside lower center", ncols=_legend_columns(chart), frameon=False, fontsize=9
        )
        for text in legend.get_texts():
            text.set_parse_math(False)


def _tick(value: float, position: object) -> str:
    return number(value, 8) if 1e-3 <= abs(value) < 1e7 or not value else _short_exponent(value)


def _short_exponent(value: float) -> str:
    return f"{Decimal(f'{value:.7e}').normalize():e}".replace("+", "")


def _complement_tick(complement: float, position: object) -> str:
    """The label R for a tick at 1 - R. The axis holds 1 - R, since that keeps its digits when R is near 1."""
    if not 0 <= complement <= 1 + 1e-9:
        return ""
    if 0 < complement < 1e-8:
        return f"1 - {_short_exponent(complement)}"
    return f"{(1 - Decimal(f'{complement:.8g}')).normalize():f}"
