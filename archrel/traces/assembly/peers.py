"""Adds spans for dependencies that record none, such as databases and outside services.

A client span with no server span under it gets one, named for its peer: the service that it called.
"""

from __future__ import annotations

import re

import numpy as np

from archrel.arrays import Ints
from archrel.traces.assembly.forest import Forest
from archrel.traces.assembly.links import NONE
from archrel.traces.assembly.survey import Callee, MergedSurvey, Services, peer_keys
from archrel.traces.conventions import CANCELLED, CLIENT, ERROR, OUTGOING, SERVER, UNSEEN
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import pair_keys
from archrel.traces.settings import Settings
from archrel.traces.spans import SPAN, Label, as_bytes

_LOOPBACK = re.compile(r"(?:localhost|127\.[\d.]+|0\.0\.0\.0|\[?::1\]?):\d+")
_PORT = re.compile(r":\d+$")


def unanswered(forest: Forest) -> Ints:
    """The client and producer spans that have no server span under them.

    A consumer span does not count as a producer's server, since the producer's call goes to the broker.
    """
    outgoing = forest.has(OUTGOING)
    outgoing[forest.parent[forest.has(SERVER) & ~forest.is_top]] = False
    if not outgoing.any():
        return np.flatnonzero(outgoing)
    (answers,) = np.nonzero(forest.is_entry & ~forest.is_top & ~forest.is_detached)
    # The phases of an answered request, such as Go's `http.getconn`, may be client spans too. They are not
    # calls of their own, unless they have an error.
    answered = np.zeros(forest.size + 1, dtype=bool)
    answered[forest.parent[answers]] = True
    within = forest.nearest(forest.is_entry | answered[:-1])
    is_step = answered[within] & (forest.flags[within] & CLIENT > 0) & ~forest.is_entry
    return np.flatnonzero(outgoing & ~forest.waiting_ancestors(answers) & ~(is_step & ~forest.has(ERROR)))


def names_a_peer(forest: Forest, clients: Ints) -> bool:
    """Whether any of these client spans records something from which its peer could be named."""
    labels = (forest.labels[label] for label in np.unique(forest.label[clients]).tolist())
    return any(label.system or peer_keys(label) for label in labels)


def add_peers(
    forest: Forest,
    clients: Ints,
    services: Services,
    merged_survey: MergedSurvey,
    settings: Settings,
    findings: Findings,
) -> Forest:
    """The forest with a server span added under each of `clients` whose peer can be named."""
    labels, width = list(forest.labels), len(forest.labels)
    pairs, pair = np.unique(
        pair_keys(forest.rows["route"][clients], forest.label[clients], width), return_inverse=True
    )
    known: dict[tuple[int, Callee | None], int] = {}
    codes = []
    for route, label in (divmod(key, width) for key in pairs.tolist()):
        if (key := (label, merged_survey.answers.get(route))) not in known:
            peer = _peer(labels[label], key[1], services, merged_survey, settings, findings)
            known[key] = len(labels) if peer else NONE
            labels += [Label(peer.service, operation=peer.operation, path=peer.path)] if peer else []
        codes.append(known[key])
    code = np.array(codes, dtype=np.int32)[pair]
    # Where client spans nest, as a driver's does in an ORM's, the innermost that names a peer is the call.
    outer = forest.waiting_ancestors(clients[(code != NONE) & ~forest.is_entry[clients]])[clients]
    nameless = (code == NONE) & ~outer & ~forest.is_entry[clients]
    findings.add(Odd.NO_PEER, np.count_nonzero(forest.has(ERROR)[clients[nameless]]))
    clients, code = clients[(code != NONE) & ~outer], code[(code != NONE) & ~outer]
    if not len(clients):
        return forest
    findings.add(Odd.PEERS, len(clients), {labels[label].service for label in np.unique(code).tolist()})

    copies = np.ones(forest.size, dtype=np.int64)
    copies[clients] = 2
    new_index = np.append(np.cumsum(copies) - copies, NONE)
    rows = np.repeat(as_bytes(forest.rows), copies).view(SPAN)
    flags, parent = np.repeat(forest.flags, copies), np.repeat(new_index[forest.parent], copies)
    added = new_index[clients] + 1
    flags[added] = flags[added] & (ERROR | CANCELLED) | SERVER | UNSEEN
    rows["flags"], rows["label"][added], parent[added] = flags, code, added - 1
    return Forest(labels, rows, np.repeat(forest.trace, copies), parent)


def _peer(
    client: Label,
    routed: Callee | None,
    services: Services,
    merged_survey: MergedSurvey,
    settings: Settings,
    findings: Findings,
) -> Callee | None:
    """The callee of a client span, or None if it cannot be named or is only the client's own service.

    `routed` is the callee that answers the same route (address and path) elsewhere in the input, if any.
    """
    answers = merged_survey.answers
    method = answers.get(("method", client.operation))
    if client.peer:
        name = settings.module(client.peer, "", findings)
        # A caller's name for a service may differ from the name in that service's own spans.
        answering = None if name in services.names else routed or answers.get(("peer", client.peer))
        name = answering.service if answering else name
    elif answering := (
        routed
        or answers.get(("address", client.address, client.system))
        or (None if client.system else answers.get(("listens", client.address)) or method)
    ):
        name = answering.service
    elif client.system or client.address:
        # On one machine only the port tells services apart.
        host = client.address if _LOOPBACK.fullmatch(client.address) else _PORT.sub("", client.address)
        name = settings.module(client.system or host, "", findings)
    else:
        return None
    if known := next((callee for callee in (routed, method) if callee and callee.service == name), None):
        return known
    if name == client.service:
        return None
    return Callee(name, "" if name in services.names else client.operation)
