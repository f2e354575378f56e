"""Call trees with equal subtrees stored once (hash consing), so that millions of traces take little memory.

A node is one call as its callee saw it: the operation, whether it failed, and the calls that it made, in
order of their start. An edge is one attempt as its caller saw it. Trees that were built from separate parts
of the input can be merged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.traces.grouping import Hashes, mix, ranges

Operation = tuple[str, str]  # the service, and the operation's name, which may be empty

_DATED = 30_000  # the most calls whose start time is kept

# A flag of both nodes and edges. If an edge failed but the node that it leads to did not, the interface
# failed.
FAILED = 1
# The other flags of a node.
OPAQUE = 2  # the calls that it made are not known
UNFINISHED = 4  # its caller abandoned it, so it is no evidence of success or failure
RELAY = 8  # a sidecar, which only passes the call on
# The other flags of an edge.
OVERLAPS = 2  # it began before an earlier attempt of the same caller had ended
ABANDONED = 4  # it was cancelled because a parallel attempt ended
DETACHED = 8  # the caller did not wait for it
REQUIRED = 16  # the caller did not wait for it, but it counts because the outcome is "end-to-end"
RESENT = 32  # its attributes mark it as a retry


@dataclass(frozen=True, eq=False)
class CallTrees:
    """The distinct subtrees of all traces as parallel arrays, and how many runs began at each root."""

    operations: Sequence[Operation]
    # A row for each operation: its total own time (without its callees) in nanoseconds, and the number of
    # calls in that total.
    time: Floats
    # One entry for each node. `merge_trees` sorts nodes by size, so a callee comes before its callers.
    key: Hashes  # the hash of its subtree
    size: Ints  # the number of nodes in its subtree
    operation: Ints  # an index into `operations`
    flags: Ints
    degree: Ints  # the number of edges that leave it
    # One entry for each edge. The edges of a node are adjacent, in the order of the nodes.
    callee: Ints
    edge_flags: Ints
    # For a failed edge, the position among its caller's edges of the first one that began after it ended.
    # That is the first that can be a retry or a fallback. It is 0 for other edges.
    first_after: Ints
    # One entry for each distinct pair of a root node and a sampling weight.
    root: Ints
    counts: Ints  # the number of runs
    sampling: Floats
    # A sample of the calls that made further calls, with their nodes and start times, to show changes over
    # time. It keeps those whose span ids have the smallest hashes, so it does not depend on how the input was
    # divided.
    sample_hash: Hashes
    sample_node: Ints
    sample_start: Ints

    def with_counts(self, counts: Ints) -> CallTrees:
        """The same trees with new numbers of runs. Roots whose number is 0 are dropped."""
        kept = counts > 0
        return replace(self, root=self.root[kept], counts=counts[kept], sampling=self.sampling[kept])


def merge_trees(parts: Sequence[CallTrees]) -> CallTrees:
    """Add up the parts. The result does not depend on their order, nor on how the traces were divided."""
    operations = sorted({operation for part in parts for operation in part.operations})
    number = {operation: code for code, operation in enumerate(operations)}
    codes = [np.array([number[operation] for operation in part.operations], np.int32) for part in parts]
    time = np.zeros((len(operations), 2))
    for part, code in zip(parts, codes, strict=True):
        np.add.at(time, code, part.time)

    def joined(name: str) -> Ints:
        return np.concatenate([getattr(part, name) for part in parts])

    keys, first, node = np.unique(joined("key"), return_index=True, return_inverse=True)
    size, degree = joined("size")[first], joined("degree")
    order = np.argsort(size, kind="stable")
    first, rank = first[order], np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    nodes = np.split(rank[node], np.cumsum([len(part.key) for part in parts])[:-1])
    callee = np.concatenate([renumbered[part.callee] for part, renumbered in zip(parts, nodes, strict=True)])
    root = np.concatenate([renumbered[part.root] for part, renumbered in zip(parts, nodes, strict=True)])
    edges = ranges((np.cumsum(degree) - degree)[first], degree[first])
    sampling = np.concatenate([part.sampling for part in parts])
    _, example, kind = np.unique(
        root.astype(np.uint64) + mix(sampling.view(np.uint64)), return_index=True, return_inverse=True
    )
    dated = np.concatenate(
        [renumbered[part.sample_node] for part, renumbered in zip(parts, nodes, strict=True)]
    )
    hashes = np.concatenate([part.sample_hash for part in parts])
    chosen = np.argpartition(hashes, _DATED)[:_DATED] if len(hashes) > _DATED else np.arange(len(hashes))
    return CallTrees(
        operations,
        time,
        keys[order].astype(np.uint64),
        size[order],
        np.concatenate([code[part.operation] for part, code in zip(parts, codes, strict=True)])[first],
        joined("flags")[first],
        degree[first],
        callee[edges],
        joined("edge_flags")[edges],
        joined("first_after")[edges],
        root[example],
        np.bincount(kind, joined("counts")).astype(np.int64),
        sampling[example],
        hashes[chosen],
        dated[chosen],
        joined("sample_start")[chosen],
    )
