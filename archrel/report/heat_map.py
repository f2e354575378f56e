"""A grid of shares drawn as a heat map, with the figure in each cell."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from archrel.report.blocks import HeatMap
from archrel.report.drawing import INK, Canvas, heat_colours
from archrel.report.labels import FONT, shorten, text_width

_CELL_HEIGHT = 15.0  # points, as are all lengths here
_LEAST_CELL, _MOST_CELL = 36.0, 100.0  # the limits on the width of a cell
_PAGE_WIDTH = 760.0  # headings are slanted if upright ones would make the map wider than this
_SLANT = 40  # the angle of slanted headings, in degrees


@dataclass(frozen=True)
class _Cells:
    """The shortened headings, and where the cells go: `left` and `top` are the corner of the first."""

    rows: list[str]
    columns: list[str]
    left: float
    top: float
    cell: float  # the width of one cell
    slanted: bool


def heat_canvas(grid: HeatMap) -> Canvas:
    rows, columns = [shorten(name, 48) for name in grid.rows], [shorten(name, 36) for name in grid.columns]
    left, heading = max(map(text_width, rows)) + 10, max(map(text_width, columns)) + 6
    slanted = heading > min(_MOST_CELL, (_PAGE_WIDTH - left) / len(columns))
    cell = _LEAST_CELL if slanted else max(heading, _LEAST_CELL)
    top = 16 + slanted * heading * math.sin(math.radians(_SLANT))
    width = left + cell * len(columns) + slanted * heading * math.cos(math.radians(_SLANT))
    layout = _Cells(rows, columns, left, top, cell, slanted)
    return Canvas(width, top + _CELL_HEIGHT * len(rows) + 2, lambda axes: _draw(axes, grid, layout))


def _draw(axes: Axes, grid: HeatMap, layout: _Cells) -> None:
    for column, name in enumerate(layout.columns):
        axes.text(
            layout.left + (column + 0.5) * layout.cell,
            layout.top - 4,
            name,
            size=FONT,
            color=INK,
            ha="left" if layout.slanted else "center",
            rotation=_SLANT * layout.slanted,
            rotation_mode="anchor",
            parse_math=False,
        )
    for row, (name, shares) in enumerate(zip(layout.rows, np.asarray(grid.values).tolist(), strict=True)):
        y = layout.top + row * _CELL_HEIGHT
        middle = y + _CELL_HEIGHT / 2
        axes.text(
            layout.left - 5, middle, name, size=FONT, color=INK, ha="right", va="center", parse_math=False
        )
        for column, share in enumerate(shares):
            x, (face, ink) = layout.left + column * layout.cell, heat_colours(share)
            axes.add_artist(Rectangle((x, y), layout.cell, _CELL_HEIGHT, facecolor=face, edgecolor="white"))
            if not math.isnan(share):
                text = _brief(share)
                axes.text(
                    x + layout.cell / 2, middle, text, size=FONT - 1.5, color=ink, ha="center", va="center"
                )


def _brief(share: float) -> str:
    """A percentage short enough for a cell, which never rounds to 0% or up to 100%."""
    if share < 1e-4:
        return "<0.01%"
    return ">99%" if 0.99 < share < 1 else "100%" if share == 1 else f"{100 * share:.2g}%"
