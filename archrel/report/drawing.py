"""Draws a control flow or a call graph as boxes and arrows. Lengths are in points.

A box is coloured by its share of the failures. In a control flow, an arrow is as heavy as its traffic. In a
call graph, the role of a call shows in both colour and dashes, so that it survives a grey print.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon, Rectangle
from matplotlib.path import Path

from archrel.report.blocks import CallDrawing, Drawing
from archrel.report.labels import FONT, shorten
from archrel.report.layout import BOX_HEIGHT, CROWDED, Curve, Edge, Layout, Point, arrange
from archrel.report.numbers import percent

INK = "#1f2933"
_MOST_SEPARATE = 40  # with more edges, the two directions between a pair of modules share one line
_LEGEND_WIDTH, _LEGEND_HEIGHT = 430.0, 20.0  # the room that the legend needs beyond the layout's margin
_RETRIED_WIDTH = 1.7  # the line width of a call that has several attempts


class Canvas(NamedTuple):
    """The size of a diagram in points, and a function that draws it on axes whose unit is one point."""

    width: float
    height: float
    draw: Callable[[Axes], None]


class _Pen(NamedTuple):
    colour: str
    dashes: Any = "solid"
    width: float = 0.8
    alpha: float = 1.0


# The text in the legend, and the pen, for each role of a call.
_ROLES = {
    "required": ("required", _Pen("#3e4c59")),
    "redundant": ("has a fallback or a spare", _Pen("#0072b2", (0, (7, 1.2)))),
    "fallback": ("fallback", _Pen("#009e73", (0, (3.5, 2)))),
    "optional": ("optional", _Pen("#8a94a0", (0, (1.2, 1.8)))),
    "unknown": ("handling unknown", _Pen("#d55e00", (0, (5, 1.5, 1, 1.5)))),
}


def flow_canvas(drawing: Drawing) -> Canvas:
    traffic = {(a, b): amount for a, b, amount in sorted(drawing.edges, key=lambda edge: -edge[2])}
    busiest = max(traffic.values(), default=1.0)
    pens: dict[Edge, _Pen] = {}
    for (a, b), amount in traffic.items():
        both = len(traffic) > _MOST_SEPARATE and a != b and (b, a) in traffic
        if not (both and Edge(b, a, two_way=True) in pens):
            weight = math.sqrt(amount / busiest)
            pens[Edge(a, b, two_way=both)] = _Pen("#3e5c76", "solid", 0.4 + 2.2 * weight, 0.3 + 0.6 * weight)
    layout = arrange([shorten(name, 24) for name in drawing.names], [*pens], drawing.entries, downwards=False)
    return Canvas(
        layout.width, layout.height, lambda axes: _graph(axes, drawing, layout, pens, drawing.exits)
    )


def call_canvas(drawing: CallDrawing) -> Canvas:
    calls = {Edge(call.caller, call.callee, (call.role, call.attempts > 1)): call for call in drawing.calls}
    pens = {edge: _call_pen(call.role, call.attempts > 1) for edge, call in calls.items()}
    labels = [shorten(name, 26 if len(drawing.names) < CROWDED else 18) for name in drawing.names]
    layout = arrange(labels, [*calls], drawing.entries, downwards=True, least_width=_LEGEND_WIDTH)

    def draw(axes: Axes) -> None:
        _graph(axes, drawing, layout, pens, drawing.marked)
        badges: list[Point] = []
        for edge, call in calls.items():
            if call.attempts > 1 and call.caller != call.callee:
                _badge(axes, layout, edge, call.attempts, pens[edge].colour, badges)
        _legend(axes, drawing, layout)

    return Canvas(layout.width, layout.height + _LEGEND_HEIGHT, draw)


def heat_colours(share: float) -> tuple[Any, str]:
    """The fill and the text colour for a share from 0 to 1. The square root lets small shares show."""
    if not share > 0:
        return "#f5f7fa", INK
    return colormaps["OrRd"](0.85 * math.sqrt(share)), "white" if math.sqrt(share) > 0.75 else INK


def _call_pen(role: str, retried: bool) -> _Pen:
    _, pen = _ROLES[role]
    return pen._replace(width=_RETRIED_WIDTH) if retried else pen


def _graph(
    axes: Axes,
    drawing: Drawing | CallDrawing,
    layout: Layout,
    pens: Mapping[Edge, _Pen],
    bold: Collection[int],
) -> None:
    worst = max((share for share in drawing.shares if share > 0), default=1.0)
    for box in layout.centres:
        _box(axes, layout, box, drawing.shares[box], worst, box in bold)
    for x, y in (layout.centres[box] for box in drawing.entries):
        dot, rim = (x, y - BOX_HEIGHT / 2 - 18), (x, y - BOX_HEIGHT / 2)
        axes.plot(*dot, "o", color=INK, markersize=4)
        _arrow(axes, [(dot, dot, dot, rim)], _Pen(INK), set())
    drawn: set[Curve] = set()
    for edge, pen in pens.items():
        _arrow(axes, layout.routes[edge], pen, drawn, edge.two_way)


def _box(axes: Axes, layout: Layout, box: int, share: float, worst: float, bold: bool) -> None:
    (x, y), width = layout.centres[box], layout.widths[box]
    frame = (x - width / 2, y - BOX_HEIGHT / 2), width, BOX_HEIGHT
    face, ink = heat_colours(share / worst)
    rounded, line = "round,pad=0,rounding_size=5", 1.8 if bold else 0.5
    axes.add_artist(FancyBboxPatch(*frame, rounded, facecolor=face, edgecolor=INK, linewidth=line, zorder=3))
    style: dict[str, Any] = {"ha": "center", "va": "center", "color": ink, "zorder": 4, "parse_math": False}
    known = not math.isnan(share)
    axes.text(x, y - 5 * known, layout.labels[box], size=FONT, **style)
    if known:
        axes.text(x, y + 7, "<0.01%" if 0 < share < 1e-4 else percent(share), size=FONT - 1.5, **style)
    if curves := [curve for edge, route in layout.routes.items() if box in edge[:2] for curve in route]:
        # The page's CSS shows this cover, and the copy of the box's edges after it, while the pointer is
        # on the box. With an alpha of 0, Matplotlib would write no stroke at all.
        unseen: dict[str, Any] = {"fill": False, "alpha": 0.001, "zorder": 6}
        axes.add_artist(Rectangle(*frame, gid="hover", **unseen))
        axes.add_artist(PathPatch(_path(curves), color="#c2188b", linewidth=2.6, gid="highlight", **unseen))


def _path(curves: Sequence[Curve]) -> Path:
    vertices, codes = list[Point](), list[Any]()
    for start, *rest in curves:
        if vertices[-1:] != [start]:
            vertices.append(start)
            codes.append(Path.MOVETO)
        vertices += rest
        codes += [Path.CURVE4] * 3
    return Path(vertices, codes)


def _arrow(axes: Axes, route: Sequence[Curve], pen: _Pen, drawn: set[Curve], two_way: bool = False) -> None:
    """Draw the curves that are not yet in `drawn`, since dashes drawn twice would fill each other in."""
    fresh = [curve for curve in route if curve not in drawn]
    drawn.update(fresh, (curve[::-1] for curve in fresh if two_way))
    if not fresh:
        return
    has_tail = two_way and fresh[0] == route[0]
    if fresh[-1] == route[-1]:
        fresh[-1] = _head(axes, fresh[-1], pen)
    if has_tail:
        fresh[0] = _head(axes, fresh[0][::-1], pen)[::-1]
    _line(axes, _path(fresh), pen)


def _line(axes: Axes, path: Path, pen: _Pen) -> None:
    style: dict[str, Any] = {"color": pen.colour, "alpha": pen.alpha, "linestyle": pen.dashes, "zorder": 2}
    axes.add_artist(PathPatch(path, fill=False, linewidth=pen.width, **style))


def _head(axes: Axes, curve: Curve, pen: _Pen) -> Curve:
    """Draw an arrowhead at the end of the curve, and return the curve cut short to meet it."""
    *rest, before, (x, y) = curve
    scale = max(5.0, 2.7 * pen.width) / math.dist(before, (x, y))
    dx, dy = scale * (x - before[0]), scale * (y - before[1])
    corners = [(x, y), (x - dx - dy / 2, y - dy + dx / 2), (x - dx + dy / 2, y - dy - dx / 2)]
    axes.add_artist(Polygon(corners, color=pen.colour, alpha=pen.alpha, linewidth=0, zorder=2))
    return *rest, before, (x - dx, y - dy)


def _badge(axes: Axes, layout: Layout, edge: Edge, attempts: int, colour: str, badges: list[Point]) -> None:
    """Write the attempts on the call's first curve, clear of other badges and if possible of other calls."""
    first = layout.routes[edge][0]
    curves = (curve for route in layout.routes.values() for curve in route)
    others = [curve for curve in curves if curve != first and curve[0][1] == first[0][1]]

    def clearance(u: float) -> float:
        nearby = (_along(other, u + step / 20) for other in others for step in range(-3, 4))
        return min([8.0, *(math.dist(_along(first, u), point) for point in nearby)])

    for u in sorted((0.5, 0.38, 0.62, 0.26, 0.74, 0.16), key=lambda u: -clearance(u)):
        x, y = _along(first, u)
        if all(abs(x - other_x) > 16 or abs(y - other_y) > 10 for other_x, other_y in badges):
            badges.append((x, y))
            frame = {
                "boxstyle": "round,pad=0.18",
                "facecolor": "white",
                "edgecolor": colour,
                "linewidth": 0.5,
            }
            text = f"\N{MULTIPLICATION SIGN}{attempts}"
            axes.text(x, y, text, size=FONT - 2, ha="center", va="center", color=INK, bbox=frame, zorder=5)
            return


def _along(curve: Curve, u: float) -> Point:
    """The point at the parameter `u`, from 0 to 1, of a curve that leaves and arrives vertically."""
    (ax, ay), *_, (bx, by) = curve
    return ax + (bx - ax) * u * u * (3 - 2 * u), ay + (by - ay) * u * (1.5 - 1.5 * u + u * u)


def _legend(axes: Axes, drawing: CallDrawing, layout: Layout) -> None:
    roles = {call.role for call in drawing.calls}
    samples = [sample for role, sample in _ROLES.items() if role in roles]
    if any(call.attempts > 1 for call in drawing.calls):
        samples.append(("retried (\N{MULTIPLICATION SIGN} attempts)", _call_pen("required", True)))
    x, y = 4.0, layout.height - 4
    for label, pen in samples:
        width = 44 + 0.55 * (FONT - 1) * len(label)
        if x + width > layout.width:
            x, y = 4.0, y + 14
        _line(axes, Path([(x, y), (x + 24, y)]), pen)
        axes.text(x + 29, y, label, size=FONT - 1, va="center", color=INK)
        x += width
