"""Turns span trees into call trees.

Each entry span, at which control entered a service, becomes a node. The service's other spans fold into it.
"""

from __future__ import annotations

import re

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.traces import conventions as marks
from archrel.traces import trees
from archrel.traces.assembly.blame import overlap_slack
from archrel.traces.assembly.forest import CLOCK_TOLERANCE, Forest, running_maximum
from archrel.traces.assembly.links import NONE
from archrel.traces.grouping import Hashes, changes, mix, ranges, text_hash
from archrel.traces.runs import encode_names
from archrel.traces.settings import Settings
from archrel.traces.trees import CallTrees

_NAMED_LIKE_A_SIDECAR = re.compile(r"envoy|sidecar|(?:istio|linkerd)-proxy", re.IGNORECASE)
# The most client spans that can wrap one call: one each from a library, the protocol, an attempt and a proxy.
_MAX_NESTED_CLIENTS = 4
# A call counts as cancelled by the end of a parallel call if it ends within 5 ms of it, or within a fifth of
# its own duration. A call that is marked as cancelled is allowed 25 ms: a busy event loop can take that long,
# and few timeouts are that short.
_CANCEL_DELAY, _MARKED_DELAY, _CANCEL_SHARE = 5 * 10**6, 25 * 10**6, 5
_BASE = 0x9E3779B97F4A7C15  # the base of the polynomial hash; it is odd, so it has an inverse modulo 2^64


def call_trees(
    forest: Forest,
    failed_spans: Ints,
    own_times: Floats,
    counts: Ints | None,
    sampling: Floats | None,
    settings: Settings,
) -> CallTrees | None:
    """The call trees of the forest, in which each top span is a run. Returns None for an event log."""
    is_event = forest.has(marks.EVENT)
    if is_event.all():
        return None
    failed = np.zeros(forest.size, dtype=bool)
    failed[failed_spans] = True
    tour = forest.tour[forest.is_entry[forest.tour >> 1]]
    is_entering = tour & 1 == 0
    span = tour[is_entering] >> 1  # the nodes, in preorder
    node = np.full(forest.size + 1, NONE)
    node[span] = np.arange(len(span))
    size = np.empty(len(span), dtype=np.int64)
    left = node[tour[~is_entering] >> 1]
    size[left] = np.cumsum(is_entering)[~is_entering] - left
    owner = forest.nearest(forest.is_entry)

    edges = _Edges(forest, owner, failed, settings)
    callee, caller = node[edges.entry], node[edges.caller]
    flags = failed[span] * trees.FAILED | forest.has(marks.UNSEEN)[span] * trees.OPAQUE
    flags |= _relays(forest)[span] * trees.RELAY
    flags[callee[edges.timed_out]] |= trees.FAILED
    stopped = callee[edges.abandoned]
    flags[stopped] = flags[stopped] & trees.RELAY | trees.OPAQUE | trees.UNFINISHED

    operations, code = encode_names(
        [(x.service, marks.merge_ids(f"{x.operation} {x.path}".strip())) for x in forest.labels]
    )
    operation, degree = code[forest.label[span]], np.bincount(caller, minlength=len(span))
    hashes = np.array([text_hash("\0".join(pair)) for pair in operations], dtype=np.uint64)
    node_hash = mix(hashes[operation] + (degree << 8 | flags).astype(np.uint64))
    edge_code = np.zeros(len(span), dtype=np.uint64)
    edge_code[callee] = edges.position << 36 | edges.first_after << 8 | edges.flags
    keys, first, distinct = np.unique(
        _subtree_hashes(node_hash, mix(node_hash + edge_code), size), return_index=True, return_inverse=True
    )
    first_edge = np.zeros(len(span), dtype=np.int64)
    first_edge[caller[edges.position == 0]] = np.flatnonzero(edges.position == 0)
    kept = ranges(first_edge[first], degree[first])

    (tops,) = np.nonzero(forest.is_top & ~is_event)
    trace, dated = forest.trace[tops], np.flatnonzero((degree > 0) & forest.interval[2][span])
    unmerged = CallTrees(
        operations,
        _own_time(forest, node, owner, own_times, operation, len(operations)),
        keys,
        size[first].astype(np.int32),
        operation[first],
        flags[first].astype(np.uint8),
        degree[first].astype(np.int32),
        distinct[callee[kept]],
        edges.flags[kept].astype(np.uint8),
        edges.first_after[kept].astype(np.int32),
        distinct[node[tops]],
        np.ones(len(tops), dtype=np.int64) if counts is None else counts[trace],
        np.ones(len(tops)) if sampling is None else sampling[trace],
        mix(mix(forest.rows["trace"][span[dated]]) + forest.rows["id"][span[dated]]),
        distinct[dated].astype(np.int32),
        forest.interval[0][span[dated]],
    )
    return trees.merge_trees([unmerged])


class _Edges:
    """One edge for each attempt of a call, sorted by caller and start time.

    `entry` and `caller` are the entry spans at its two ends, and `position` is its rank among the caller's
    edges. `flags` and `first_after` are explained in `CallTrees`. The argument `owner` gives each span's nearest
    ancestor that is an entry span.
    """

    def __init__(self, forest: Forest, owner: Ints, failed: Bools, settings: Settings) -> None:
        (entry,) = np.nonzero(forest.is_entry & ~forest.is_top)
        detached = forest.is_detached[entry]
        if forest.is_detached.any():
            detached |= forest.nearest(forest.is_entry | forest.is_detached)[entry] != owner[entry]
        client, client_flags = _client_spans(forest, entry)
        starts, ends, known = forest.interval
        order = np.lexsort((starts[client], owner[entry]))
        entry, client, client_flags, detached = (
            entry[order],
            client[order],
            client_flags[order],
            detached[order],
        )
        self.entry, self.caller = entry, owner[entry]
        start, end, caller = starts[client], ends[client], self.caller
        (eldest,) = np.nonzero(changes(caller))
        first = eldest[np.cumsum(changes(caller)) - 1]
        self.position = np.arange(len(entry)) - first

        cancelled = (client_flags | forest.flags[entry]) & marks.CANCELLED > 0
        unanswered = client_flags & (marks.ERROR | marks.REPLIED) == marks.ERROR
        gave_up = unanswered & (cancelled | (ends[entry] > end))
        delay = np.maximum(np.where(cancelled, _MARKED_DELAY, _CANCEL_DELAY), (end - start) // _CANCEL_SHARE)
        cut_short = cancelled | gave_up | (unanswered & ~failed[entry])
        self.abandoned = _abandoned(caller, start, end, cut_short, delay)
        # A timeout counts as a failure of the callee, which was too slow.
        self.timed_out = gave_up & ~self.abandoned
        attempt_failed = (failed[entry] | (client_flags & marks.ERROR > 0)) & ~self.abandoned

        earliest_end = end - overlap_slack(start, end)
        overlaps = (start < np.roll(running_maximum(earliest_end, caller), 1)) & (self.position > 0)
        self.first_after = np.zeros(len(entry), dtype=np.int64)
        if attempt_failed.any():
            self.first_after[attempt_failed] = np.maximum(
                _first_after(caller, start, earliest_end, attempt_failed) - first[attempt_failed],
                self.position[attempt_failed] + 1,
            )
        # Only a span on the caller's own clock can show that the caller did not wait.
        detached |= (client != entry) & known[client] & known[caller] & (end - ends[caller] > CLOCK_TOLERANCE)
        self.flags = (
            attempt_failed * trees.FAILED
            | overlaps * trees.OVERLAPS
            | self.abandoned * trees.ABANDONED
            | detached * (trees.REQUIRED if settings.outcome == "end-to-end" else trees.DETACHED)
            | ((client_flags | forest.flags[entry]) & marks.RESENT > 0) * trees.RESENT
        )


def _client_spans(forest: Forest, entry: Ints) -> tuple[Ints, Ints]:
    """For each entry span, the outermost client span that wraps this call and no other.

    Where there is none, the entry span itself is used. Also returns the combined flags of those client spans.
    """
    client, flags = entry.copy(), np.zeros(len(entry), dtype=np.uint16)
    (climbing,) = np.nonzero(~forest.is_detached[entry])
    is_client = forest.has(marks.OUTGOING) & ~forest.is_entry
    beneath = np.zeros(forest.size, dtype=np.int64)
    for _ in range(_MAX_NESTED_CLIENTS):
        above = forest.parent[client[climbing]]
        beneath += np.bincount(above, minlength=forest.size)
        alone = is_client[above] & (beneath[above] == 1)
        climbing = climbing[alone]
        client[climbing] = above[alone]
        flags[climbing] |= forest.flags[above[alone]]
    return client, flags


def _abandoned(caller: Ints, start: Ints, end: Ints, cut_short: Bools, delay: Ints) -> Bools:
    """A mask of the calls that were cut short within `delay` after a parallel call ended.

    Such a call lost a race, or was cancelled because the other one failed.
    """
    abandoned = np.zeros(len(caller), dtype=bool)
    if cut_short.any():
        order = np.lexsort((cut_short, end, caller))
        before = order[np.maximum.accumulate(np.where(cut_short[order], 0, np.arange(len(order))))]
        parallel = (caller[before] == caller[order]) & ~cut_short[before] & (end[before] > start[order])
        abandoned[order] = cut_short[order] & parallel & (end[order] - end[before] <= delay[order])
    return abandoned


def _first_after(caller: Ints, start: Ints, end: Ints, asked: Bools) -> Ints:
    """For each edge in the mask `asked`, the index of its caller's first edge to start at or after its end.

    If there is none, the index is one past the caller's last edge.
    """
    count = int(asked.sum())
    order = np.lexsort((np.append(end[asked], start), np.append(caller[asked], caller)))
    indices = np.empty(count, dtype=np.int64)
    indices[order[order < count]] = np.cumsum(order >= count)[order < count]
    return indices


def _relays(forest: Forest) -> Bools:
    """A mask of the spans of sidecar proxies, which only pass a call on to or from a program."""
    named = np.array([bool(_NAMED_LIKE_A_SIDECAR.search(label.service)) for label in forest.labels])
    proxy = forest.has(marks.PROXY)
    relay = named[forest.label] | (proxy & forest.has(marks.CLIENT) & ~proxy[forest.parent])
    inbound = forest.parent[forest.has(marks.SERVER) & ~proxy & ~forest.is_top]
    relay[inbound[proxy[inbound] & forest.has(marks.SERVER)[inbound]]] = True
    result: Bools = relay & ~forest.has(marks.UNSEEN)
    return result


def _subtree_hashes(as_root: Hashes, as_callee: Hashes, size: Ints) -> Hashes:
    """A hash of each node's subtree.

    `as_root` hashes a node alone, and `as_callee` hashes it with the edge that leads to it. A subtree is a
    contiguous range of the preorder, so the prefix sums of a polynomial hash give all subtrees at once.
    """
    count = len(as_root)
    powers = np.cumprod(np.full(count, _BASE, dtype=np.uint64))
    inverses = np.cumprod(np.full(count, pow(_BASE, -1, 2**64), dtype=np.uint64))
    prefix = np.cumsum(as_callee * powers)
    return mix(as_root + (prefix[np.arange(count) + size - 1] - prefix) * inverses)


def _own_time(
    forest: Forest, node: Ints, owner: Ints, own_times: Floats, operation: Ints, count: int
) -> Floats:
    """For each operation, the total own time of its calls, and the number of calls whose time is known."""
    within = node[np.where(forest.is_entry, np.arange(forest.size), owner)]
    total = np.bincount(within, own_times[0::2], len(operation))
    total += np.bincount(node[owner[~forest.is_top]], own_times[1::2][~forest.is_top], len(operation))
    known = ~np.isnan(total)
    sums = [np.bincount(operation[known], values, count) for values in (total[known], None)]
    return np.stack(sums, axis=1).astype(float)
