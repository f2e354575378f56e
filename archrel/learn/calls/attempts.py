"""Call trees as lists of attempts, and attempts joined into calls. Sidecars are taken out on the way."""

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

MAX_OPERATIONS = 100  # of one service; more are names that hold ids, and the rarest are pooled
POOLED = "(other)"


class Attempt(NamedTuple):
    target: int  # an operation
    node: int
    flags: int
    then: int  # after a failure, the place of the first attempt that began after its end


@dataclass(slots=True)
class Call:
    """A call with its retries."""

    target: int
    attempts: list[Attempt]
    place: int  # of its first attempt
    failed: bool  # for good
    then: int
    replaced_by: list[Call] = field(default_factory=list)
    is_fallback: bool = False
    is_last_resort: bool = False  # its own fallbacks had all been tried before it
    peers: list[Call] = field(default_factory=list)  # the other calls of its redundant group

    @property
    def flags(self) -> int:
        return self.attempts[0].flags

    @property
    def node(self) -> int:
        return self.attempts[-1].node


class Observed:
    """Lists by node, a callee before its callers. `weight` is the effective number of times that it was seen."""

    def __init__(self, trees: CallTrees) -> None:
        self.operations: list[Operation] = list(trees.operations)
        self.time = trees.time.copy()
        self.operation: list[int] = trees.operation.tolist()
        self.flags: list[int] = trees.flags.tolist()
        columns = (trees.operation[trees.callee], trees.callee, trees.edge_flags, trees.then)
        edges = map(Attempt._make, zip(*(column.tolist() for column in columns), strict=True))
        self.attempts = [list(itertools.islice(edges, degree)) for degree in trees.degree.tolist()]
        counts = np.bincount(trees.root, effective_counts(trees.counts, trees.sampling))
        self.roots = {node: float(counts[node]) for node in np.flatnonzero(counts).tolist()}
        self.weight = self._weights()
        self.timeline = trees.dated_node[
            np.lexsort((trees.dated_hash, trees.dated_start))
        ]  # a sample of nodes
        self.sidecars = self._remove_sidecars()
        self._name_refused_calls()
        self.pooled = self._pool_rare_operations()
        self.nodes: dict[int, list[int]] = defaultdict(list)  # by operation, those whose calls are known
        for node, weight in enumerate(self.weight):
            if weight and not self.flags[node] & OPAQUE:
                self.nodes[self.operation[node]].append(node)

    @property
    def reliability(self) -> float:
        kept = sum(weight for node, weight in self.roots.items() if not self.flags[node] & FAILED)
        return kept / sum(self.roots.values())

    def code_of(self, operation: Operation) -> int:
        """Its place in `operations`, to which it is added if need be."""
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
        """A sidecar's attempts become its caller's. One that reached nothing stands for what it mostly fronts."""
        relays = {
            operation for operation, flags in zip(self.operation, self.flags, strict=True) if flags & RELAY
        }
        fronted: dict[int, Counter[int]] = defaultdict(Counter)
        for node, attempts in enumerate(self.attempts if relays else ()):
            if any(attempt.target in relays and self.attempts[attempt.node] for attempt in attempts):
                self.attempts[node] = attempts = self._spliced(attempts, relays)
            if self.operation[node] in relays:
                fronted[self.operation[node]].update(
                    {attempt.target: self.weight[node] for attempt in attempts}
                )
        behind = {
            relay: next((target for target, _ in targets.most_common() if target not in relays), relay)
            for relay, targets in fronted.items()
        }
        self._retarget({relay: target for relay, target in behind.items() if target != relay}, opaque=True)
        if relays:
            self.weight = self._weights()
        return {self.operations[relay][0] for relay, target in behind.items() if target != relay}

    def _spliced(self, attempts: list[Attempt], relays: Collection[int]) -> list[Attempt]:
        inner = [(a.target in relays and self.attempts[a.node]) or [a] for a in attempts]
        offset = [0, *itertools.accumulate(map(len, inner))]
        spliced = []
        for place, (outer, parts) in enumerate(zip(attempts, inner, strict=True)):
            for number, part in enumerate(parts, 1):
                is_last = number == len(parts)
                inherited = (
                    outer.flags & ~(0 if is_last else FAILED) & ~(0 if number == 1 else OVERLAPS | RESENT)
                )
                then = offset[max(outer.then, place + 1)] if is_last else offset[place] + part.then
                spliced.append(part._replace(flags=part.flags | inherited, then=then))
        return spliced

    def _retarget(self, changes: Mapping[int, int], *, opaque: bool) -> None:
        for node, attempts in enumerate(self.attempts if changes else ()):
            self.attempts[node] = [a._replace(target=changes.get(a.target, a.target)) for a in attempts]
            for attempt in attempts:
                if opaque and attempt.target in changes:
                    self.flags[attempt.node] |= OPAQUE

    def _name_refused_calls(self) -> None:
        """A call that never arrived names only a service. Take the operation that its caller mostly asks for."""
        service = [name for name, _ in self.operations]
        named = {name for name, operation in self.operations if operation}
        vague = {
            code for code, (name, operation) in enumerate(self.operations) if name in named and not operation
        }
        if not vague:
            return
        usual: dict[tuple[int | None, str], Counter[int]] = defaultdict(Counter)
        for node, attempts in enumerate(self.attempts):
            for attempt in attempts:
                for caller in (self.operation[node], None) if attempt.target not in vague else ():
                    usual[caller, service[attempt.target]].update({attempt.target: self.weight[node]})
        for node, attempts in enumerate(self.attempts):
            for place, attempt in enumerate(attempts):
                if attempt.target in vague and self.flags[attempt.node] & OPAQUE:
                    name = service[attempt.target]
                    retry = (
                        a.target
                        for a in attempts[place:]
                        if service[a.target] == name and a.target not in vague
                    )
                    known = (
                        usual[self.operation[node], name] or usual[None, name] or Counter([attempt.target])
                    )
                    attempts[place] = attempt._replace(target=next(retry, known.most_common(1)[0][0]))

    def _pool_rare_operations(self) -> list[str]:
        seen = np.bincount(self.operation, self.weight, len(self.operations))
        by_service = defaultdict(list)
        for code in np.argsort(-seen, kind="stable").tolist():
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
    """An attempt is a retry if it says so, or follows a failed call to the same target after that one's end.

    A failed call is over once one of its `fallbacks` has been called.
    """
    calls: list[Call] = []
    waiting: list[Call] = []
    for place, attempt in enumerate(attempts):
        failed, earlier = bool(attempt.flags & FAILED), None
        if waiting:
            waiting = [
                c for c in waiting if place < c.then or attempt.target not in fallbacks.get(c.target, ())
            ]
            earlier = next((c for c in waiting if c.target == attempt.target and place >= c.then), None)
        if earlier is None and attempt.flags & RESENT:
            earlier = next((call for call in reversed(calls) if call.target == attempt.target), None)
        if earlier is None:
            calls.append(earlier := Call(attempt.target, [attempt], place, failed, attempt.then))
        else:
            waiting = [call for call in waiting if call is not earlier]
            # Hedged attempts overlap, so one that began earlier may be the one that succeeded.
            won = attempt.flags & OVERLAPS and not (earlier.failed or earlier.attempts[-1].flags & ABANDONED)
            earlier.attempts.insert(len(earlier.attempts) - bool(won), attempt)
            earlier.failed, earlier.then = failed and not won, attempt.then
        if earlier.failed:
            waiting.append(earlier)
    return calls
