"""The pictures of a model with calls, which only plots and the page ask for."""

from __future__ import annotations

import networkx as nx
import numpy as np

from archrel.arrays import Floats, sums
from archrel.model.architecture import Architecture
from archrel.model.call_sites import call_sites
from archrel.report.blocks import Block, Call, CallDrawing
from archrel.solve.calls import graph as calling

_MOST_OPERATIONS = 40  # boxes; with more, each module's operations share one
MOST_BOXES, MOST_CALLS = 150, 400


def call_graph(
    model: Architecture,
    shares: Floats | None = None,
    meaning: str = "",
    *,
    operations: bool = True,
    marked: tuple[str, ...] = (),
) -> list[Block]:
    """The call graph, or nothing for a model without calls.

    `shares` run along `model.modules`, and a box shows the sum over all that it stands for; `meaning` is the
    caption's sentence on them. With `operations`, each has a box while they are few. `marked` get a bold frame.
    """
    if not (model.has_calls and model.chain.size):
        return []
    graph, size = calling.call_graph(model), len(model.modules)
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
    links = nx.DiGraph([(-1, root) for root in roots] + [(a, b) for a, b, _ in attempts])
    paths = nx.single_source_shortest_path(links, -1, cutoff=MOST_BOXES)
    del paths[-1]
    kept: dict[int, int] = {}
    for module in sorted(paths, key=lambda module: -np.nan_to_num(figures[module])):
        way = [
            step for step in paths[module][1:] if step not in kept
        ]  # so that no box is cut off from the top
        if len(kept) + len(way) <= MOST_BOXES:
            kept |= {step: len(kept) + at for at, step in enumerate(way)}
    calls = [
        Call(kept[a], kept[b], role, n) for (a, b, role), n in attempts.items() if a in kept and b in kept
    ]
    tree = {(kept.get(paths[module][-2]), place) for module, place in kept.items()}
    calls.sort(key=lambda call: ((call.caller, call.callee) not in tree, call.callee))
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
            [place for place, name in enumerate(names) if name in marked],
            caption.strip(),
        )
    ]
