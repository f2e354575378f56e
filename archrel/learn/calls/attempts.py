"""Turns call trees into lists of attempts, and joins an attempt and its retries into one call.

A node of a call tree is one execution of an operation, and its attempts are the requests that it sent to
other operations. Sidecar proxies are removed, so that an attempt leads straight to the real callee.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from archrel.traces.runs import effective_counts
from archrel.traces.trees import (
    ABANDONED,
    FAILED,
    OPAQUE,
    OVERLAPS,
    RELAY,
    RESENT,
    CallTrees,
    Operation,
)

# The limit on the operations of one service. With more, the names probably hold ids, so the rarest operations
# are merged into one, named POOLED.
MAX_OPERATIONS = 100
POOLED = "(other)"


class Attempt(NamedTuple):
    """One request from a caller to a callee."""

    target: int  # the index of the operation that was called
    node: int  # the callee's execution
    flags: int  # the flags of an edge, from `traces.trees`
    first_after: (
        int  # if it failed, the position among the caller's attempts of the first to begin after its end
    )


@dataclass(slots=True)
class Call:
    """A first attempt at a target, together with its retries."""

    target: int
    attempts: list[Attempt]
    position: int  # of its first attempt, among all the caller's attempts
    failed: bool  # whether it still failed after its retries
    first_after: int  # `Attempt.first_after` of the attempt that began last
    replaced_by: list[Call] = field(default_factory=list)  # the fallbacks that were called in its stead
    is_fallback: bool = False
    is_last_resort: bool = False  # whether it is a fallback whose own fallbacks had all failed before it
    peers: list[Call] = field(default_factory=list)  # the other calls of its redundant group

    @property
    def flags(self) -> int:
        return self.attempts[0].flags

    @property
    def node(self) -> int:
        return self.attempts[-1].node


class Observed:
    """The observed call trees, as lists that are indexed by node. A callee comes before its callers.

    Equal subtrees share one node. `weight` is the number of times that each node was seen, or the effective
    number if the traces were sampled.
    """

    def __init__(self, trees: CallTrees) -> None:
        self.operations: list[Operation] = list(trees.operations)
        self.time = trees.time.copy()  # by operation: its total own time, and the number of calls timed
        self.operation: list[int] = trees.operation.tolist()
        self.flags: list[int] = trees.flags.tolist()
        columns = (trees.operation[trees.callee], trees.callee, trees.edge_flags, trees.first_after)
        edges = map(Attempt._make, zip(*(column.tolist() for column in columns), strict=True))
        self.attempts = [list(itertools.islice(edges, degree)) for degree in trees.degree.tolist()]
        counts = np.bincount(trees.root, effective_counts(trees.counts, trees.sampling))
        # The weight of each node at which a run begins.
        self.roots = {node: float(counts[node]) for node in np.flatnonzero(counts).tolist()}
        self.weight = self._weights()
        # A random sample of the executions that made calls, in order of their start.
        self.timeline = trees.sample_node[np.lexsort((trees.sample_hash, trees.sample_start))]
        self.sidecars = self._remove_sidecars()
        self._name_refused_calls()
        self.pooled = self._pool_rare_operations()
        # The nodes of each operation, without those whose calls are not known.
        self.nodes: dict[int, list[int]] = defaultdict(list)
        for node, weight in enumerate(self.weight):
            if weight and not self.flags[node] & OPAQUE:
                self.nodes[self.operation[node]].append(node)

    @property
    def reliability(self) -> float:
        """The share of the runs that succeeded."""
        succeeded = sum(weight for node, weight in self.roots.items() if not self.flags[node] & FAILED)
        return succeeded / sum(self.roots.values())

    def code_of(self, operation: Operation) -> int:
        """Return the operation's index in `operations`, and add it there if it is new."""
        if operation not in self.operations:
            self.operations.append(operation)
            self.time = np.vstack([self.time, np.zeros(2)])
        return self.operations.index(operation)

    def _weights(self) -> list[float]:
        weight = [self.roots.get(node, 0.0) for node in range(len(self.attempts))]
        for node in reversed(range(len(weight))):
            for attempt in self.attempts[node]:
                weight[attempt.node] += weight[node]
        return weight

    def _remove_sidecars(self) -> set[str]:
        """Give each sidecar's attempts to its caller, and return the names of the sidecar services.

        If a sidecar passed nothing on, the attempt is taken as one at the operation that it calls most often.
        """
        relays = {
            operation for operation, flags in zip(self.operation, self.flags, strict=True) if flags & RELAY
        }
        forwarded: dict[int, Counter[int]] = defaultdict(Counter)
        for node, attempts in enumerate(self.attempts if relays else ()):
            if any(attempt.target in relays and self.attempts[attempt.node] for attempt in attempts):
                self.attempts[node] = attempts = self._spliced(attempts, relays)
            if self.operation[node] in relays:
                forwarded[self.operation[node]].update(
                    {attempt.target: self.weight[node] for attempt in attempts}
                )
        usual_target = {
            relay: next((target for target, _ in targets.most_common() if target not in relays), relay)
            for relay, targets in forwarded.items()
        }
        self._retarget(
            {relay: target for relay, target in usual_target.items() if target != relay}, opaque=True
        )
        if relays:
            self.weight = self._weights()
        return {self.operations[relay][0] for relay, target in usual_target.items() if target != relay}

    def _spliced(self, attempts: list[Attempt], relays: Collection[int]) -> list[Attempt]:
        """Return the attempts, with each attempt at a sidecar replaced by those that the sidecar made."""
        inner = [(a.target in relays and self.attempts[a.node]) or [a] for a in attempts]
        offset = [0, *itertools.accumulate(map(len, inner))]
        spliced = []
        for position, (outer, parts) in enumerate(zip(attempts, inner, strict=True)):
            for number, part in enumerate(parts, 1):
                is_last = number == len(parts)
                # Only the last inner attempt inherits the outer one's failure, and only the first inherits
                # the flags that say how it began.
                inherited = (
                    outer.flags & ~(0 if is_last else FAILED) & ~(0 if number == 1 else OVERLAPS | RESENT)
                )
                first_after = (
                    offset[max(outer.first_after, position + 1)]
                    if is_last
                    else offset[position] + part.first_after
                )
                spliced.append(part._replace(flags=part.flags | inherited, first_after=first_after))
        return spliced

    def _retarget(self, changes: Mapping[int, int], *, opaque: bool) -> None:
        """Redirect attempts from old targets to new ones. With `opaque`, mark their calls as unknown."""
        for node, attempts in enumerate(self.attempts if changes else ()):
            self.attempts[node] = [a._replace(target=changes.get(a.target, a.target)) for a in attempts]
            for attempt in attempts:
                if opaque and attempt.target in changes:
                    self.flags[attempt.node] |= OPAQUE

    def _name_refused_calls(self) -> None:
        """Guess the operation of each attempt that never arrived, and so names only a service.

        The guess is the operation of the caller's next attempt at that service. Without one, it is the
        operation of that service which this caller, or else any caller, asks for most often.
        """
        service = [name for name, _ in self.operations]
        named = {name for name, operation in self.operations if operation}
        unnamed = {
            code for code, (name, operation) in enumerate(self.operations) if name in named and not operation
        }
        if not unnamed:
            return
        usual: dict[tuple[int | None, str], Counter[int]] = defaultdict(Counter)
        for node, attempts in enumerate(self.attempts):
            for attempt in attempts:
                for caller in (self.operation[node], None) if attempt.target not in unnamed else ():
                    usual[caller, service[attempt.target]].update({attempt.target: self.weight[node]})
        for node, attempts in enumerate(self.attempts):
            for position, attempt in enumerate(attempts):
                if attempt.target in unnamed and self.flags[attempt.node] & OPAQUE:
                    name = service[attempt.target]
                    retry = (
                        a.target
                        for a in attempts[position:]
                        if service[a.target] == name and a.target not in unnamed
                    )
                    candidates = (
                        usual[self.operation[node], name] or usual[None, name] or Counter([attempt.target])
                    )
                    attempts[position] = attempt._replace(target=next(retry, candidates.most_common(1)[0][0]))

    def _pool_rare_operations(self) -> list[str]:
        """Merge the rarest operations of each service that has too many, and return those services."""
        frequency = np.bincount(self.operation, self.weight, len(self.operations))
        by_service = defaultdict(list)
        for code in np.argsort(-frequency, kind="stable").tolist():
            by_service[self.operations[code][0]].append(code)
        changes: dict[int, int] = {}
        for service, codes in by_service.items():
            if len(codes) > MAX_OPERATIONS:
                pool, *rest = codes[MAX_OPERATIONS - 1 :]
                self.operations[pool] = service, POOLED
                self.time[pool] += self.time[rest].sum(axis=0)
                changes |= dict.fromkeys(rest, pool)
        self._retarget(changes, opaque=False)
        self.operation = [changes.get(code, code) for code in self.operation]
        return sorted({self.operations[code][0] for code in changes})


def join_retries(attempts: list[Attempt], fallbacks: Mapping[int, Collection[int]]) -> list[Call]:
    """Group the attempts of one execution into calls.

    An attempt is a retry if its span says so, or if it begins after the end of a failed call to the same
    target. `fallbacks` gives each target's fallbacks. Once one of them has been called, the failed call is
    over, and a further attempt at its target is a new call.
    """
    calls: list[Call] = []
    waiting: list[Call] = []  # the failed calls that may yet be retried
    for position, attempt in enumerate(attempts):
        failed, earlier = bool(attempt.flags & FAILED), None
        if waiting:
            waiting = [
                c
                for c in waiting
                if position < c.first_after or attempt.target not in fallbacks.get(c.target, ())
            ]
            earlier = next(
                (c for c in waiting if c.target == attempt.target and position >= c.first_after), None
            )
        if earlier is None and attempt.flags & RESENT:
            earlier = next((call for call in reversed(calls) if call.target == attempt.target), None)
        if earlier is None:
            calls.append(earlier := Call(attempt.target, [attempt], position, failed, attempt.first_after))
        else:
            waiting = [call for call in waiting if call is not earlier]
            # Hedged attempts overlap, so one that began earlier may be the one that succeeded.
            earlier_won = attempt.flags & OVERLAPS and not (
                earlier.failed or earlier.attempts[-1].flags & ABANDONED
            )
            earlier.attempts.insert(len(earlier.attempts) - bool(earlier_won), attempt)
            earlier.failed, earlier.first_after = failed and not earlier_won, attempt.first_after
        if earlier.failed:
            waiting.append(earlier)
    return calls
