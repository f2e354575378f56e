"""Follows span links, for the outcome "end-to-end".

If the root span of a trace links to a span of another trace, its spans are moved into that trace, under that
span. A batch consumer links to many traces, and is copied into each.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from archrel.traces.conventions import FOLLOWS
from archrel.traces.engine.shuffle import BUCKETS, SpanBlock, by_bucket
from archrel.traces.grouping import Hashes, ranges
from archrel.traces.spans import LINK, SPAN, Rows, Spans, as_bytes

# The spans of `trace` go to the trace (`to_trace`, `to_high`), and its root `id` gets the parent `to_id`.
MOVE = np.dtype([*LINK.descr, ("to_high", "u4")])


def present(traces: Hashes, block: SpanBlock) -> dict[int, int]:
    """Those of `traces` that have a span in the block, each with the high part of its id."""
    rows = block.between(0, BUCKETS).rows
    rows = rows[np.isin(rows["trace"], traces)]
    return dict(zip(rows["trace"].tolist(), rows["trace_high"].tolist(), strict=True))


def plan(links: Rows, high: dict[int, int]) -> Rows:
    """The moves, sorted by trace, that take each linking trace to every end of its chains of links.

    `high` maps the link targets that are in the input to the high part of their ids. Other links are ignored.
    """
    outgoing: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
    for trace, span, to_trace, to_span in sorted(set(links.tolist())):
        if to_trace in high:
            outgoing[trace].append((span, to_trace, to_span))
    incoming = defaultdict(list)
    for trace, trace_links in outgoing.items():
        for span, to_trace, to_span in trace_links:
            incoming[to_trace].append((trace, span, to_span))
    moves = []
    for destination in incoming.keys() - outgoing.keys():
        reached, pending = set(), [destination]
        while pending:
            for trace, span, to_span in incoming.get(pending.pop(), ()):
                if trace not in reached:
                    reached.add(trace)
                    pending.append(trace)
                    moves.append((trace, span, destination, to_span, high[destination]))
    return np.array(sorted(moves), dtype=MOVE)


def move(moves: Rows, block: SpanBlock) -> SpanBlock:
    """The block after the moves. A trace that has several moves is copied once for each."""
    rows = block.between(0, BUCKETS).rows
    first = np.searchsorted(moves["trace"], rows["trace"])
    last = np.searchsorted(moves["trace"], rows["trace"], "right")
    if not (copies := last - first).any():
        return block
    moved, how = np.repeat(as_bytes(rows), copies).view(SPAN), moves[ranges(first, copies)]
    moved["trace"], moved["trace_high"] = how["to_trace"], how["to_high"]
    is_root = moved["id"] == how["id"]
    moved["parent"][is_root] = how["to_id"][is_root]
    moved["flags"][is_root] |= FOLLOWS
    return by_bucket(Spans(block.labels, np.concatenate([rows[copies == 0], moved])))
