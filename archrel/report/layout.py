"""Lays out a directed graph in layers, by Sugiyama's method.

The steps are to assign each box a layer, to order each layer so that few edges cross, and to choose
coordinates. An edge has a dummy node in each layer that it passes, which keeps it clear of the boxes there.
Edges of one kind with the same target share their dummy nodes (edge concentration), so that a database that
everyone calls does not fill the picture. Lengths are in points, and y grows downwards.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import isotonic_regression

from archrel.report.labels import text_width

Point = tuple[float, float]
Curve = tuple[Point, ...]  # the four control points of a cubic Bezier curve
Layers = list[list[Hashable]]  # a box is its number, and a dummy node is a tuple

BOX_HEIGHT = 28.0
CROWDED = 40  # a graph of this many boxes is packed more tightly
_ROW_WIDTH = 720.0  # the limit on the width of the boxes in a layer; further boxes spill into the next
_MOST_LAYERS = 12  # a deeper control flow is wrapped to fit a page; a large one may have a layer per 4 boxes
_MOST_BESIDE = 2  # the most neighbours that a box may join in a layer, since edges within a layer overlap
_BOX_GAP, _DUMMY_GAP = 14.0, 5.0  # the least space beside a box, and between two dummy nodes
_WIDE_GAP = 30.0  # the least space between two boxes that an arrow joins, and between any in a narrow picture
_MARGIN = 24.0  # around the boxes, for the dots of entries and for loops
_SWEEPS = 12  # passes over the layers to reduce crossings
_ROOT = -1  # an extra node from which a search reaches the entries


class Edge(NamedTuple):
    source: int
    target: int
    kind: Hashable = None  # only edges of the same kind may merge
    two_way: bool = False


@dataclass(frozen=True)
class Layout:
    labels: Sequence[str]
    widths: list[float]
    centres: dict[int, Point]
    routes: dict[Edge, list[Curve]]  # from the rim of the source to the rim of the target
    width: float
    height: float


def arrange(
    labels: Sequence[str],
    edges: Sequence[Edge],
    entries: Sequence[int],
    *,
    downwards: bool,
    least_width: float = 0,
) -> Layout:
    """Lay out one box for each label. `edges` and `entries` refer to the boxes by their index in `labels`.

    With `downwards`, every edge that closes no cycle points down, which suits a call graph. Otherwise a box
    goes by its distance from the entries and edges point any way, which keeps a control flow short.
    """
    widths = [max(46.0, text_width(label) + 14) for label in labels]
    layers = _layers(_constraints(len(labels), edges, entries, downwards), edges, widths)
    level = {node: row for row, layer in enumerate(layers) for node in layer}
    # `graph` has the steps from each layer to the next, and `flat` the edges within a layer.
    graph, flat, paths = nx.DiGraph(), nx.Graph(), {}
    graph.add_nodes_from(level)
    for edge in edges:
        top, bottom = sorted(edge[:2], key=level.__getitem__)
        # Two-way edges merge towards their upper end, such as the caller of many modules that return to it.
        trunk = (top if edge.two_way else edge.target, edge.kind, edge.two_way)
        dummies = {(*trunk, row): row for row in range(level[top] + 1, level[bottom])}
        for dummy, row in dummies.items():
            if dummy not in level:
                level[dummy] = row
                layers[row].append(dummy)
        paths[edge] = [top, *dummies, bottom]
        nx.add_path(flat if level[top] == level[bottom] else graph, paths[edge])
    flat.add_nodes_from(graph)
    layers = _reduce_crossings(graph, flat, layers)
    # Half the width of each node, which is 0 for a dummy node.
    half = {node: widths[node] / 2 if isinstance(node, int) else 0.0 for node in graph}
    x = _x_coordinates(graph, flat, layers, half)
    rows = _y_coordinates(graph, layers, x)
    left, right = min(x[node] - half[node] for node in x), max(x[node] + half[node] for node in x)
    width = max(right - left + 2 * _MARGIN, least_width)
    at = {node: (x[node] + (width - left - right) / 2, rows[level[node]]) for node in graph}
    routes = _routes(paths, layers, at, half)
    centres = {box: at[box] for box in range(len(labels))}
    return Layout(labels, widths, centres, routes, width, rows[-1] + BOX_HEIGHT / 2 + _MARGIN)


def _constraints(size: int, edges: Sequence[Edge], entries: Sequence[int], downwards: bool) -> nx.DiGraph:
    """An acyclic graph of the boxes. The target of each edge must lie at least `drop` layers lower."""
    graph = nx.DiGraph([(_ROOT, entry) for entry in entries])
    graph.add_nodes_from([_ROOT, *range(size)])
    graph.add_edges_from((edge.source, edge.target) for edge in edges)
    graph.add_edges_from((edge.target, edge.source) for edge in edges if edge.two_way)
    for box in range(size):
        if not nx.has_path(graph, _ROOT, box):  # the edges that lead here were left out of the picture
            graph.add_edge(_ROOT, box)
    if downwards:  # all edges count, except the back edges of a depth-first search
        finished = {box: index for index, box in enumerate(nx.dfs_postorder_nodes(graph, _ROOT))}
        graph.remove_edges_from([(a, b) for a, b in graph.edges if finished[a] <= finished[b]])
        nx.set_edge_attributes(graph, 1, "drop")
    else:  # only a breadth-first tree counts, and a deep tree has several of its levels in each layer
        graph = nx.bfs_tree(graph, _ROOT)
        depth = nx.shortest_path_length(graph, _ROOT)
        levels = math.ceil(max(depth.values()) / max(_MOST_LAYERS, size // 4))
        nx.set_edge_attributes(graph, {(a, b): int(depth[a] % levels == 0) for a, b in graph.edges}, "drop")
    graph.remove_node(_ROOT)
    return graph


def _layers(graph: nx.DiGraph, edges: Sequence[Edge], widths: list[float]) -> Layers:
    """Each box goes in the highest layer that has room and meets the constraints in `graph`."""
    level: dict[Hashable, int] = {}
    used: dict[int, float] = defaultdict(float)
    waiting = dict(graph.in_degree)

    def assign(boxes: list[int], highest: int = 0) -> None:
        for box in boxes:
            first = max((level[a] + drop for a, _, drop in graph.in_edges(box, "drop")), default=highest)
            beside = Counter(map(level.get, {end for edge in edges if box in edge[:2] for end in edge[:2]}))
            level[box] = next(
                row
                for row in itertools.count(first)
                if used[row] + widths[box] <= _ROW_WIDTH and beside[row] <= _MOST_BESIDE
            )
            used[level[box]] += widths[box] + _BOX_GAP

    tops = [box for box in graph if not waiting[box]]
    if len(widths) < CROWDED:
        assign(tops)
    # Going depth first finds a box room near its predecessors. Leaves go first, as no edge has to pass them.
    for top in tops:
        if top not in level:  # in a crowded graph an entry moves down to where its successors have room
            assign([top], next(row for row in itertools.count() if used[row + 1] < _ROW_WIDTH / 2))
        ready = [top]
        while ready:
            successors = list(graph.succ[ready.pop()])
            waiting |= {box: waiting[box] - 1 for box in successors}
            freed = sorted((box for box in successors if not waiting[box]), key=graph.out_degree)
            assign(freed)
            ready += freed[::-1]
    # In a wrapped graph every other layer starts from the right, so that a long chain winds down the page.
    turn = 1 if all(drop for *_, drop in graph.edges(data="drop")) else -1
    return [[box for box in level if level[box] == row][:: turn**row] for row in sorted({*level.values()})]


def _reduce_crossings(graph: nx.DiGraph, flat: nx.Graph, layers: Layers) -> Layers:
    """The barycentre heuristic, sweeping down and up. It returns the order with the fewest crossings."""
    position = {node: (index + 0.5) / len(layer) for layer in layers for index, node in enumerate(layer)}
    best, fewest = layers, math.inf
    for sweep in range(_SWEEPS):
        neighbours = graph.succ if sweep % 2 else graph.pred
        for layer in layers[:: -1 if sweep % 2 else 1]:
            barycentre = {}
            for node in layer:
                pulling = [*neighbours[node], *flat[node], *[node] * bool(flat[node])] or [node]
                barycentre[node] = sum(position[other] for other in pulling) / len(pulling)
            layer.sort(key=barycentre.__getitem__)
            position |= {node: (index + 0.5) / len(layer) for index, node in enumerate(layer)}
        crossings = 0.0
        for layer in layers:
            ends = np.array([(position[a], position[b]) for a in layer for b in graph.succ[a]]).reshape(-1, 2)
            crossings += ((ends[:, :1] < ends[:, 0]) & (ends[:, 1:] > ends[:, 1])).sum()
            # An edge within the layer counts one crossing for each node that it passes.
            crossings += sum(abs(layer.index(a) - layer.index(b)) for a, b in flat.edges(layer))
        if crossings < fewest:
            best, fewest = [list(layer) for layer in layers], crossings
    return best


def _x_coordinates(
    graph: nx.DiGraph, flat: nx.Graph, layers: Layers, half: dict[Hashable, float]
) -> dict[Hashable, float]:
    """Each node goes as near its neighbours as order and spacing allow, which is an isotonic regression."""
    narrow = max(sum(2 * half[node] + _WIDE_GAP for node in layer) for layer in layers) < _ROW_WIDTH / 2

    def spacing(a: Hashable, b: Hashable) -> float:
        if half[a] and half[b] and (b in flat[a] or narrow):
            return half[a] + _WIDE_GAP + half[b]
        return half[a] + (_BOX_GAP if half[a] or half[b] else _DUMMY_GAP) + half[b]

    packed = [
        np.cumsum([half[row[0]], *itertools.starmap(spacing, itertools.pairwise(row))]) for row in layers
    ]
    needed = [tight[-1] + half[layer[-1]] for layer, tight in zip(layers, packed, strict=True)]
    room = max(*needed, min(1.25 * max(needed), _ROW_WIDTH))
    rows = list(zip(layers, packed, needed, strict=True))
    x: dict[Hashable, float] = {}
    for layer, tight, width in rows:
        x |= dict(zip(layer, (tight + (room - width) / 2).tolist(), strict=True))
    for sweep in range(2 * _SWEEPS):
        for layer, tight, width in rows[:: -1 if sweep % 2 else 1]:
            wanted, weights = [], []
            for node in layer:
                # Two dummy nodes pull hardest, so that long edges run straight.
                pulls = {
                    other: 1 if half[node] or half[other] else 8 for other in nx.all_neighbors(graph, node)
                } or {node: 1}
                weights.append(sum(pulls.values()))
                wanted.append(sum(x[other] * pull for other, pull in pulls.items()) / weights[-1])
            slack = isotonic_regression(np.array(wanted) - tight, weights=np.array(weights, dtype=float)).x
            x |= dict(zip(layer, (tight + slack.clip(0, room - width)).tolist(), strict=True))
    return x


def _y_coordinates(graph: nx.DiGraph, layers: Layers, x: dict[Hashable, float]) -> list[float]:
    """Layers stand further apart where the edges between them run far sideways."""
    y = [_MARGIN + BOX_HEIGHT / 2]
    for layer in layers[:-1]:
        sideways = sum(abs(x[a] - x[b]) for a in layer for b in graph.succ[a])
        y.append(y[-1] + BOX_HEIGHT + min(36 + sideways / 90, 84))
    return y


def _routes(
    paths: dict[Edge, list[Hashable]], layers: Layers, at: dict[Hashable, Point], half: dict[Hashable, float]
) -> dict[Edge, list[Curve]]:
    """The curves of each edge, given the nodes on its path from the top down."""
    adjacent = {frozenset(pair) for layer in layers for pair in itertools.pairwise(filter(half.get, layer))}
    # Lines that meet the top (-1) or bottom (1) of a box are spread along it, so that they do not cross.
    meeting: dict[tuple[Hashable, int], set[tuple[float, Hashable]]] = defaultdict(set)
    parallel: dict[frozenset[Hashable], list[Edge]] = defaultdict(list)
    for edge, path in paths.items():
        parallel[frozenset(path)].append(edge)
        if len(set(path)) > 1 and frozenset(path) not in adjacent:
            for box, other in (path[:2], path[:-3:-1]):
                meeting[box, -1 if at[other][1] < at[box][1] else 1].add((at[other][0], other))
    ports = {}
    for (box, side), others in meeting.items():
        step = min(14.0, 2 * (half[box] - 4) / len(others))
        for index, (_, other) in enumerate(sorted(others, key=lambda pair: pair[0])):
            offset = step * (index - (len(others) - 1) / 2)
            ports[box, other] = at[box][0] + offset, at[box][1] + side * BOX_HEIGHT / 2
    routes: dict[Edge, list[Curve]] = {}
    for edge, path in paths.items():
        twins = parallel[frozenset(path)]
        shift = 6 * (twins.index(edge) - (len(twins) - 1) / 2)  # edges with the same path run side by side
        path = path if path[0] == edge.source else path[::-1]
        (ax, ay), (bx, by) = at[edge.source], at[edge.target]
        if edge.source == edge.target:
            rim, rise = ax + half[edge.source], 7 + shift / 2
            routes[edge] = [((rim, ay + rise), (rim + 16, ay + 9), (rim + 16, ay - 9), (rim, ay - rise))]
        elif frozenset(path) in adjacent:
            sign = math.copysign(1, bx - ax)
            start, end = (
                (ax + sign * half[edge.source], ay + shift),
                (bx - sign * half[edge.target], by + shift),
            )
            middle = ((start[0] + end[0]) / 2, ay + shift)
            routes[edge] = [(start, middle, middle, end)]
        else:
            rim = math.copysign(BOX_HEIGHT / 2, by - ay)
            inner = [(at[dummy][0], at[dummy][1] + dy) for dummy in path[1:-1] for dy in (-rim, rim)]
            points = [(x + shift, y) for x, y in (ports[path[0], path[1]], *inner, ports[path[-1], path[-2]])]
            routes[edge] = [_curve(start, end, shift) for start, end in itertools.pairwise(points)]
    return routes


def _curve(start: Point, end: Point, shift: float) -> Curve:
    """The curve leaves and arrives vertically. Between two boxes of one layer it hangs below them."""
    (ax, ay), (bx, by) = start, end
    if ay == by:
        middle = ay + min(14 + abs(bx - ax) / 12, 30)
    else:  # curves that were moved apart by `shift` must also stay apart where they run sideways
        middle = (ay + by) / 2 - shift * math.tanh((bx - ax) / (by - ay))
    return start, (ax, middle), (bx, middle), end
