"""Collects the facts that depend on the whole input, and not only on one trace.

They are the names of the services, which service answers which calls, and which root spans ever show an
error. Each partition of the traces is surveyed on its own, and the surveys are then merged.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from archrel.traces.assembly.forest import Forest
from archrel.traces.conventions import CLIENT, ERROR, OUTGOING, SERVER, is_rpc_method, merge_ids
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import pair_keys
from archrel.traces.settings import Settings
from archrel.traces.spans import Label

# An address, peer name or RPC method is attributed to a callee that gave at least this share of its answers.
# Otherwise it is presumably a gateway that records no spans.
_MIN_ANSWER_SHARE = 0.9
# The most routes that a partition reports, commonest first. Paths that contain names are unlimited in number.
_MAX_ROUTES = 5000


class Callee(NamedTuple):
    service: str
    operation: str = ""
    path: str = ""


@dataclass(frozen=True)
class Services:
    """The services that have spans."""

    names: frozenset[str]
    shared: frozenset[str]  # the names that several namespaces use

    @classmethod
    def of(cls, written: Iterable[tuple[str, str]], settings: Settings, findings: Findings) -> Services:
        namespaces = defaultdict(set)
        for service, namespace in written:
            if service.strip():
                namespaces[settings.renamed(service, findings)].add(namespace)
        shared = frozenset(name for name, spaces in namespaces.items() if len(spaces) > 1)
        findings.add(Odd.NAMESPACES, len(shared), shared)
        naming = cls(frozenset(), shared)
        return cls(frozenset(naming.name(*pair, settings, Findings()) for pair in written), shared)

    def name(self, service: str, namespace: str, settings: Settings, findings: Findings) -> str:
        """The module name of a service. It is `NAMESPACE.NAME` if several namespaces use the name."""
        if namespace and (renamed := settings.renamed(service, findings)) in self.shared:
            service = f"{namespace}.{renamed}"
        return settings.module(service, "", findings)


@dataclass
class Survey:
    """What one partition shows about who answers calls, and about which root spans show errors."""

    # How often each callee answered the calls with a key. A key is a route's hash or a tuple from
    # `peer_keys`.
    answers: Counter[tuple[Hashable, Callee]] = field(default_factory=Counter)
    # The `root_key` of each top span that has an error and is not a server span.
    failing_roots: set[tuple[str, str]] = field(default_factory=set)

    @classmethod
    def of(cls, forest: Forest) -> Survey:
        survey, labels = cls(), forest.labels
        (roots,) = np.nonzero(forest.is_top & (forest.flags & (ERROR | SERVER) == ERROR))
        survey.failing_roots = {root_key(labels[label]) for label in np.unique(forest.label[roots]).tolist()}
        route = forest.rows["route"]
        if not any(map(peer_keys, labels)):
            return survey
        callee = [Callee(label.service, label.operation, label.path) for label in labels]
        (served,) = np.nonzero(forest.is_entry & ~forest.is_top & ~forest.is_detached)
        served = served[forest.flags[forest.parent[served]] & CLIENT > 0]
        client, server = forest.parent[served], forest.label[served]
        pairs, counts = np.unique(pair_keys(forest.label[client], server, len(labels)), return_counts=True)
        for pair, count in zip(pairs.tolist(), counts.tolist(), strict=True):
            for key in peer_keys(labels[pair // len(labels)]):
                survey.answers[key, callee[pair % len(labels)]] += count
        pairs, counts = np.unique(pair_keys(route[client], server, len(labels)), return_counts=True)
        for index in np.argsort(-counts, kind="stable")[:_MAX_ROUTES].tolist():
            if hashed := int(pairs[index]) // len(labels):
                survey.answers[hashed, callee[pairs[index] % len(labels)]] += int(counts[index])
        servers = np.bincount(forest.label[forest.flags & (SERVER | OUTGOING) == SERVER])
        for label in np.flatnonzero(servers).tolist():
            if labels[label].address:
                key = "listens", labels[label].address
                survey.answers[key, Callee(labels[label].service)] += int(servers[label])
        return survey


def peer_keys(client: Label) -> list[tuple[str, ...]]:
    """The keys by which the callee of a client span can be looked up: peer name, address and RPC method.

    A database and a web service may share a host, so the kind of system is part of the address key.
    """
    return [
        *([("peer", client.peer)] if client.peer else []),
        *([("address", client.address, client.system)] if client.address else []),
        *([("method", client.operation)] if is_rpc_method(client.operation) else []),
    ]


def _names_operation(key: Hashable) -> bool:
    """Whether the key is a route or an RPC method, which identifies an operation and not only a service."""
    return not isinstance(key, tuple) or key[0] == "method"


def root_key(label: Label) -> tuple[str, str]:
    """The service and the operation, without ids, by which root spans count as the same kind."""
    return label.service, merge_ids(label.operation)


@dataclass(frozen=True)
class MergedSurvey:
    """The surveys of all partitions, merged."""

    answers: dict[Hashable, Callee]  # the usual callee by key; only a route or a method gives an operation
    failing_roots: frozenset[tuple[str, str]]

    @classmethod
    def of(cls, surveys: Sequence[Survey]) -> MergedSurvey:
        counts_by_key: dict[Hashable, Counter[Callee]] = defaultdict(Counter)
        for survey in surveys:
            for (key, callee), count in survey.answers.items():
                counts_by_key[key][callee if _names_operation(key) else Callee(callee.service)] += count
        answers = {}
        for key, counts in counts_by_key.items():
            most, callee = max((count, callee) for callee, count in counts.items())
            if isinstance(key, int) or most >= _MIN_ANSWER_SHARE * counts.total():
                answers[key] = callee
        return cls(answers, frozenset(root for survey in surveys for root in survey.failing_roots))
