"""The drawing of a model's call graph. It is built only for plots and the HTML page, not for text."""

from __future__ import annotations

import networkx as nx
import numpy as np

from archrel.arrays import Floats, sums
from archrel.model.architecture import Architecture
from archrel.model.call_sites import call_sites
from archrel.report.blocks import Block, Call, CallDrawing
from archrel.solve.calls.graph import call_graph

# If a box for each operation would make more boxes than this, the operations of a module share one.
_MOST_OPERATIONS = 40
# The limits on the boxes and on the arrows that are drawn.
MOST_BOXES, MOST_CALLS = 150, 400


def call_graph_drawing(
    model: Architecture,
    shares: Floats | None = None,
    meaning: str = "",
    *,
    operations: bool = True,
    marked: tuple[str, ...] = (),
) -> list[Block]:
    """Draw the call graph, or return nothing for a model without calls.

    `shares` has a figure for each of `model.modules`, and a box shows the sum over all that it stands for.
    `meaning` is the sentence of the caption that explains those figures. With `operations`, each operation
    has a box of its own if there are few of them. The boxes that `marked` names get a bold frame.
    """
    if not (model.has_calls and model.chain.size):
        return []
    graph, size = call_graph(model), len(model.modules)
    box = np.array([model.hierarchy.base(module) for module in range(size)])
    if not operations or len(set(box[graph.reached].tolist())) > _MOST_OPERATIONS:
        box = model.owner
    attempts: dict[tuple[int, int, str], int] = {}
    for caller in graph.modules:
        for site in call_sites(model.hierarchy.tree(caller)):
            if not site.frequency:
                continue
            call = (int(box[caller]), int(box[model.number(site.callee)]), site.role)
            attempts[call] = max(attempts.get(call, 1), site.attempts)
    figures = np.full(size, np.nan) if shares is None else sums(box, shares, size)
    roots = list(dict.fromkeys(box[graph.roots].tolist()))
    # The extra node -1 lies above all roots, so that one search finds a shortest path to every box.
    links = nx.DiGraph([(-1, root) for root in roots] + [(a, b) for a, b, _ in attempts])
    paths = nx.single_source_shortest_path(links, -1, cutoff=MOST_BOXES)
    del paths[-1]
    kept: dict[int, int] = {}  # the index in the drawing of each box that is drawn
    for module in sorted(paths, key=lambda module: -np.nan_to_num(figures[module])):
        # A box is kept together with a path of callers, so that none is cut off from the top.
        missing = [node for node in paths[module][1:] if node not in kept]
        if len(kept) + len(missing) <= MOST_BOXES:
            kept |= {node: len(kept) + offset for offset, node in enumerate(missing)}
    calls = [
        Call(kept[a], kept[b], role, n) for (a, b, role), n in attempts.items() if a in kept and b in kept
    ]
    # The calls on those paths come first, so that they survive the limit on calls.
    path_edges = {(kept.get(paths[module][-2]), index) for module, index in kept.items()}
    calls.sort(key=lambda call: ((call.caller, call.callee) not in path_edges, call.callee))
    top = "modules of the control flow" if model.chain.moves.nnz else "entry points"
    caption = (
        f"{meaning} Calls run downwards from the {top}, which have a dot. Point at a box to trace its calls."
    )
    if len(links) - 1 > len(kept):
        caption += (
            f" {len(kept)} of {len(links) - 1:,} modules are shown: the highest figures, and their callers."
        )
    if len(calls) > MOST_CALLS:
        caption += f" {MOST_CALLS} of their {len(calls):,} calls are shown."
    names = model.named(list(kept))
    return [
        CallDrawing(
            "Call graph",
            names,
            figures[list(kept)].tolist(),
            calls[:MOST_CALLS],
            [kept[root] for root in roots if root in kept],
            [index for index, name in enumerate(names) if name in marked],
            caption.strip(),
        )
    ]
