"""Where the modules of a drawing go: in layers if they fit a page, else on a grid."""

from __future__ import annotations

import math
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from archrel.errors import printable
from archrel.report.blocks import Drawing, display_width

FONT = 9.0  # points, as are all lengths here
BOX_HEIGHT = 28.0
_ROW_STEP, _GAP, _MARGIN = 66.0, 22.0, 30.0
_LONGEST_LABEL = 24
_PAGE_WIDTH, _MOST_LAYERS = 780.0, 10
_ENTRY = -1

Centres = dict[int, tuple[float, float]]


@dataclass(frozen=True)
class Layout:
    labels: list[str]
    widths: list[float]
    centres: Centres  # y grows downwards
    width: float
    height: float


def shorten(name: str, most: int = _LONGEST_LABEL) -> str:
    """Long names often differ only at their ends, so the middle goes."""
    text = printable(name)
    return (
        text if len(text) <= most else f"{text[: most // 2 - 1]}\N{HORIZONTAL ELLIPSIS}{text[-most // 2 :]}"
    )


def text_width(text: str) -> float:
    """A generous guess, since the browser draws the text in a font of its own."""
    wide = sum(letter in "MWmw@%" for letter in text) + sum(map(str.isupper, text)) / 3
    return FONT * (0.58 * display_width(text) + 0.36 * wide)


def box_width(label: str) -> float:
    return max(46.0, text_width(label) + 14)


def arrange(drawing: Drawing) -> Layout:
    labels = [shorten(name) for name in drawing.names]
    widths = [box_width(label) for label in labels]
    graph = nx.DiGraph()
    graph.add_nodes_from([_ENTRY, *range(len(labels))])
    graph.add_edges_from((_ENTRY, module) for module in drawing.entries)
    graph.add_edges_from((a, b) for a, b, _ in sorted(drawing.edges, key=lambda edge: -edge[2]))
    layers: list[list[int]] = list(nx.bfs_layers(graph, _ENTRY))[1:]
    if left_over := sorted(set(graph) - {_ENTRY}.union(*layers)):
        layers.append(left_over)
    width = max(sum(widths[module] + _GAP for module in layer) for layer in layers)
    if len(layers) <= _MOST_LAYERS and width <= _PAGE_WIDTH:
        centres = _in_layers(graph.to_undirected(), layers, widths, max(width, 280.0))
    else:
        centres = _on_grid(drawing, max(widths) + _GAP)
    left = min(x - widths[module] / 2 for module, (x, _) in centres.items()) - _MARGIN
    top = min(y for _, y in centres.values()) - BOX_HEIGHT / 2 - _MARGIN
    centres = {module: (x - left, y - top) for module, (x, y) in centres.items()}
    right = max(x + widths[module] / 2 for module, (x, _) in centres.items())
    bottom = max(y for _, y in centres.values()) + BOX_HEIGHT / 2
    return Layout(labels, widths, centres, right + _MARGIN, bottom + _MARGIN)


def _in_layers(graph: nx.Graph, layers: list[list[int]], widths: list[float], width: float) -> Centres:
    """Top to bottom as runs reach them; sweeps move each module towards the mean of its neighbours."""
    centres: Centres = {}
    for sweep in range(5):
        for level, row in list(enumerate(layers))[:: -1 if sweep % 2 else 1]:
            pull = {m: [centres[n][0] for n in graph[m] if n in centres and n not in row] for m in row}
            if all(pull.values()):
                row.sort(key=lambda m: sum(pull[m]) / len(pull[m]))
            gap = min((width - sum(widths[m] for m in row)) / len(row), 3.5 * _GAP)
            x = -(sum(widths[m] + gap for m in row) - gap) / 2
            for module in row:
                centres[module] = (x + widths[module] / 2, level * _ROW_STEP)
                x += widths[module] + gap
    return centres


def _on_grid(drawing: Drawing, step: float) -> Centres:
    """In the cells of a brick wall, so that no boxes overlap, with the edges kept short.

    A spring layout gives the rough places. Swaps then lower the sum of squared lengths, in which busy
    edges count more.
    """
    size = len(drawing.names)
    columns = max(3, min(int(_PAGE_WIDTH // step), math.ceil(math.sqrt(size))))
    row, column = np.divmod(np.arange(columns * math.ceil(1.2 * size / columns)), columns)
    cells = np.column_stack([(column + row % 2 / 2) * step, row * 0.85 * _ROW_STEP])
    pull = np.zeros((len(cells), len(cells)))  # the rows past `size` stand for the empty cells
    busiest = max((traffic for *_, traffic in drawing.edges), default=1.0)
    for a, b, traffic in drawing.edges:
        pull[a, b] = pull[b, a] = max(pull[a, b], 0.2 + math.sqrt(traffic / busiest)) * (a != b)
    springs = nx.spring_layout(nx.from_numpy_array(pull[:size, :size]), iterations=200, seed=0)
    rough = np.array([springs[module] for module in range(size)]).argsort(axis=0).argsort(axis=0)
    _, taken = linear_sum_assignment(cdist(rough / size * cells.max(axis=0), cells, "sqeuclidean"))
    cell = np.concatenate([taken, np.setdiff1d(np.arange(len(cells)), taken)])
    squared = cdist(cells, cells, "sqeuclidean")
    for _ in range(10 * size):
        apart = squared[np.ix_(cell, cell)]
        cost = pull @ apart  # of module i, were it in the cell of j
        change = cost + cost.T - cost.diagonal() - cost.diagonal()[:, None] + 2 * pull * apart
        i, j = np.unravel_index(change.argmin(), change.shape)
        if change[i, j] > -1:
            break
        cell[[i, j]] = cell[[j, i]]
    return {module: (x, y) for module, (x, y) in enumerate(cells[cell[:size]].tolist())}
