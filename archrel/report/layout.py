"""Where the modules of a drawing go: in layers down the page, in the order that runs reach them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import networkx as nx

from archrel.errors import printable
from archrel.report.blocks import Drawing
from archrel.report.text import display_width

FONT = 9.0  # points, as are all lengths here
BOX_HEIGHT = 28.0
_ROW_STEP, _GAP, _MARGIN = 66.0, 22.0, 30.0
_LONGEST_LABEL = 24
_ENTRY = -1


@dataclass(frozen=True)
class Layout:
    labels: list[str]
    widths: list[float]
    centres: dict[int, tuple[float, float]]  # y grows downwards
    width: float
    height: float


def shorten(name: str, most: int = _LONGEST_LABEL) -> str:
    """Long names often differ only at their ends, so the middle goes."""
    text = printable(name)
    return (
        text if len(text) <= most else f"{text[: most // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-most // 2 :]}"
    )


def arrange(drawing: Drawing) -> Layout:
    labels = [shorten(name) for name in drawing.names]
    widths = [max(46.0, 0.62 * FONT * display_width(label) + 14) for label in labels]
    graph = nx.DiGraph()
    graph.add_nodes_from([_ENTRY, *range(len(labels))])
    graph.add_edges_from((_ENTRY, module) for module in drawing.entries)
    graph.add_edges_from((a, b) for a, b, _ in sorted(drawing.edges, key=lambda edge: -edge[2]))
    room = max(380.0, min(760.0, 1.15 * math.sqrt(_ROW_STEP * sum(width + _GAP for width in widths))))
    rows = _rows(_layers(graph), widths, room)
    width = max(280.0, *(sum(widths[m] + _GAP for m in row) for row in rows))
    centres: dict[int, tuple[float, float]] = {}
    neighbours = graph.to_undirected()
    for sweep in range(5):  # each module moves towards the mean place of its neighbours
        for level, row in list(enumerate(rows))[:: -1 if sweep % 2 else 1]:
            pull = {m: [centres[n][0] for n in neighbours[m] if n in centres and n not in row] for m in row}
            if all(pull.values()):
                row.sort(key=lambda m: sum(pull[m]) / len(pull[m]))
            gap = min((width - sum(widths[m] for m in row)) / len(row), 3.5 * _GAP)
            x = _MARGIN + (width - sum(widths[m] + gap for m in row) + gap) / 2
            for module in row:
                centres[module] = (x + widths[module] / 2, _MARGIN + BOX_HEIGHT / 2 + level * _ROW_STEP)
                x += widths[module] + gap
    return Layout(
        labels, widths, centres, width + 2 * _MARGIN, (len(rows) - 1) * _ROW_STEP + BOX_HEIGHT + 2 * _MARGIN
    )


def _layers(graph: nx.DiGraph) -> list[list[int]]:
    layers: list[list[int]] = list(nx.bfs_layers(graph, _ENTRY))[1:]
    left_over = sorted(set(graph) - {_ENTRY}.union(*layers))
    return [*layers, left_over] if left_over else layers


def _rows(layers: list[list[int]], widths: list[float], room: float) -> list[list[int]]:
    """A wide layer folds into several rows; in a deep drawing, thin layers share one."""
    deep = len(layers) > 12
    rows: list[list[int]] = []
    for layer in layers:
        for place, module in enumerate(layer):
            full = not rows or sum(widths[m] + _GAP for m in (*rows[-1], module)) > room
            if full or (place == 0 and not deep):
                rows.append([])
            rows[-1].append(module)
    return [row[::-1] if deep and level % 2 else row for level, row in enumerate(rows)]
