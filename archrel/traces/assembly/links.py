"""Finds the parent of each span, despite duplicates, reused ids and missing spans.

All steps are array operations, with no Python loop over spans.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.traces.conventions import ANSWER, CANCELLED, CLIENT, ERROR, EVENT, REPLIED, SERVER
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import Hashes, changes, mix, stable_order
from archrel.traces.runs import encode_names
from archrel.traces.spans import NO_TIME, ROOT_WORDS, SPAN, Label, Rows, as_bytes

# Special values of a parent index: a root has NONE, and a span whose parent is not in the input has MISSING.
NONE, MISSING = -1, -2
_OUTCOME = ERROR | ANSWER | REPLIED | CANCELLED  # the flags that say how a span ended


def arrange(rows: Rows, labels: Sequence[Label], findings: Findings) -> tuple[Rows, Ints, Ints]:
    """Sort the spans by trace and time, remove duplicates, and find their parents.

    Returns the rows, the number of each row's trace, and the index of each row's parent.
    """
    rows, trace = _in_order(rows)
    if (changes(rows["trace_high"]) & ~changes(trace)).any() and _tell_traces_apart(rows, findings):
        rows, trace = _in_order(rows)
    service = encode_names([label.service for label in labels])[1]
    file, begins_trace = rows["file"], changes(trace)
    findings.add(Odd.SEVERAL_FILES, changes(trace[changes(file) & ~begins_trace]).sum())
    is_event = rows["flags"] & EVENT > 0
    salt = trace.astype(np.uint64)  # ids need only be unique within a trace
    keys = mix(rows["id"]) + salt
    by_key = np.argsort(keys)
    shared = ~changes(keys[by_key])
    reused = np.zeros(len(rows), dtype=bool)
    if shared.any():
        reused[by_key[shared]] = reused[by_key[np.roll(shared, -1)]] = True
        _claim_late_data(rows, service, keys, np.flatnonzero(reused & ~is_event))
        kept = ~_repeats(rows, labels, service, keys, np.flatnonzero(reused))
        findings.add(Odd.REPEATED, np.count_nonzero(~kept))
        by_key = (np.cumsum(kept) - 1)[by_key[kept[by_key]]]
        rows = as_bytes(rows)[kept].view(SPAN)
        trace, salt, keys = trace[kept], salt[kept], keys[kept]
        reused, is_event = reused[kept], is_event[kept]

    parent_id = np.ascontiguousarray(rows["parent"])
    parent_key = mix(parent_id) + salt
    by_parent_key = np.argsort(parent_key)  # searching in sorted order makes better use of the CPU cache
    parent = np.empty(len(rows), dtype=np.int64)
    parent[by_parent_key] = by_key[
        np.minimum(np.searchsorted(keys[by_key], parent_key[by_parent_key]), len(rows) - 1)
    ]
    has_parent = (keys[parent] == parent_key) & ~is_event[parent]
    parent[~has_parent] = np.where(np.isin(parent_id[~has_parent], ROOT_WORDS), NONE, MISSING)
    parent[(parent_id == 0) | (parent_id == rows["id"])] = NONE
    if (reused := reused & ~is_event).any():
        _resolve_shared_ids(rows, service[rows["label"]], keys, np.flatnonzero(reused), parent, findings)
    return rows, trace, parent


def _tell_traces_apart(rows: Rows, findings: Findings) -> bool:
    """Give new keys to different traces whose ids share their low half. Returns whether there were any.

    An id that was truncated to its low half is not a different trace: it belongs with the full id.
    """
    is_new = changes(rows["trace"]) | changes(rows["trace_high"])
    low, high = rows["trace"][is_new], rows["trace_high"][is_new]
    order = np.lexsort((high, low))
    low, high = low[order], high[order]
    second = changes(high) & ~changes(low)
    findings.add(Odd.SHORT_IDS, np.count_nonzero(second & (np.roll(high, 1) == 0)))
    shared = np.isin(rows["trace"], low[second & (np.roll(high, 1) != 0)])
    rows["trace"][shared] ^= mix(rows["trace_high"][shared].astype(np.uint64))
    return bool(shared.any())


def _in_order(rows: Rows) -> tuple[Rows, Ints]:
    """Sort the rows by trace, start and end, and number their traces. Ties keep their input order."""
    ids, start = np.ascontiguousarray(rows["trace"]), np.ascontiguousarray(rows["start"])
    # The spans of a trace are mostly adjacent, so only the first id of each stretch needs sorting.
    is_new = changes(ids)
    distinct, stretch = np.unique(ids[is_new], return_inverse=True)
    trace = stretch[np.cumsum(is_new) - 1]
    order = np.argsort(start)
    order = order[stable_order(trace[order], len(distinct))]
    trace = trace[order]
    if (tied := ~(changes(trace) | changes(start[order]))).any():
        among = np.flatnonzero(tied | np.roll(tied, -1))
        written = order[among]
        order[among] = written[np.lexsort((written, rows["end"][written], np.cumsum(~tied[among])))]
    return np.take(as_bytes(rows), order).view(SPAN), trace


def _claim_late_data(rows: Rows, service: Ints, keys: Hashes, among: Ints) -> None:
    """Attach the tags that Zipkin may send after their span, in a record with only the span's id.

    Such a record gets the label and the kind (client or server) of its span, so `_repeats` then merges the
    two.
    """
    timed = rows["start"][among] != NO_TIME
    bare = (rows["flags"][among] & (CLIENT | SERVER) == 0) & (rows["parent"][among] == 0)
    late, owners = among[bare & ~timed], among[timed]
    if not (len(late) and len(owners)):
        return
    # Match by id, and then by id and service. The second match wins where a client and a server share an id.
    service_code = service[rows["label"]].astype(np.uint64)
    for key in (keys, mix(keys) + service_code):
        owners = owners[np.argsort(key[owners], kind="stable")]
        owner = owners[np.minimum(np.searchsorted(key[owners], key[late]), len(owners) - 1)]
        matches = key[owner] == key[late]
        rows["label"][late[matches]] = rows["label"][owner[matches]]
        side = rows["flags"][owner[matches]] & (CLIENT | SERVER)
        rows["flags"][late[matches]] = rows["flags"][late[matches]] & _OUTCOME | side


def _repeats(rows: Rows, labels: Sequence[Label], service: Ints, keys: Hashes, among: Ints) -> Bools:
    """A mask of the spans that only duplicate or complete another. `among` lists those that share an id.

    The span that is kept takes over their outcome flags, their end if it is later, and their parent if it has
    none.
    """
    label, flags, start, end, file = (
        rows[name][among] for name in ("label", "flags", "start", "end", "file")
    )
    side, untimed, is_event = flags & (CLIENT | SERVER), start == NO_TIME, flags & EVENT > 0
    # Some exports give all calls of one kind the same id and round times to milliseconds, so different spans
    # can have the same id and start. The operation, end and parent tell them apart. A partial record of a
    # span may lack any of these, so 0 matches every value, and is sorted last.
    operation = encode_names(["", *(entry.operation for entry in labels)])[1][1:][label]
    rounded = (end != NO_TIME) & (start % 10**6 == 0) & ~is_event
    details = [np.where(untimed, 0, column) for column in (operation, np.where(rounded, end, 0))]
    details.append(np.where(rounded, rows["parent"][among].astype(np.int64), 0))
    columns = (keys[among], service[label], side)
    by_detail = [key for column in reversed(details) for key in (column, column == 0)]
    order = np.lexsort((*by_detail, start, untimed, *reversed(columns)))
    among, start, untimed, file = among[order], start[order], untimed[order], file[order]
    another = changes(start) & ~untimed
    for column in columns:
        another |= changes(column[order])
    for column in details:
        another |= changes(column[order]) & (column[order] != 0)
    first = np.flatnonzero(another)[np.cumsum(another) - 1]
    # An event is a duplicate only in another file, since one log may record an activity twice at the same
    # time.
    again = ~another & ((flags[order] & EVENT == 0) | ((file != file[first]) & ~untimed))
    copy, original = among[again], among[first[again]]
    np.bitwise_or.at(rows["flags"], original, rows["flags"][copy] & _OUTCOME)
    np.maximum.at(rows["end"], original, rows["end"][copy])
    rootless = rows["parent"][original] == 0
    rows["parent"][original[rootless]] = rows["parent"][copy[rootless]]
    repeats = np.zeros(len(rows), dtype=bool)
    repeats[copy] = True
    return repeats


def _resolve_shared_ids(
    rows: Rows, module: Ints, keys: Hashes, among: Ints, parent: Ints, findings: Findings
) -> None:
    """Correct `parent` where several spans (`among`) have the same id.

    A server span goes under the client span whose id it shares, and each child goes under the span it began
    in.
    """
    size = len(rows)
    among = among[np.argsort(keys[among], kind="stable")]
    group = np.cumsum(changes(keys[among])) - 1
    flags, count = rows["flags"][among], int(group[-1]) + 1
    # The kind is optional in Zipkin, so the other half of a shared server span is taken to be its client.
    server = np.full(count, NONE)
    server[group[flags & SERVER > 0]] = among[flags & SERVER > 0]
    half = server[group]
    paired = (
        (half != NONE) & (rows["parent"][among] == rows["parent"][half]) & (module[among] != module[half])
    )
    flags[paired & (flags & SERVER == 0)] |= CLIENT
    rows["flags"][among] = flags
    client = np.full(count, NONE)
    client[group[flags & CLIENT > 0]] = among[flags & CLIENT > 0]
    served = (flags & SERVER > 0) & (client[group] != NONE)
    has_server = np.bincount(group[served], minlength=count) > 0
    eligible = ~(has_server[group] & (among == client[group]))
    findings.add(Odd.SHARED_ID, np.count_nonzero(has_server))
    findings.add(Odd.REUSED_ID, np.count_nonzero(eligible) - count)

    group_of = np.full(size + 2, NONE)  # the two extra entries are read for NONE (-1) and MISSING (-2)
    group_of[among] = group
    (children,) = np.nonzero(group_of[parent] != NONE)
    sought, choices, choice_group = group_of[parent[children]], among[eligible], group[eligible]
    # Spans are sorted by time, so this picks the last candidate that began before the child, or else the
    # first.
    position = np.searchsorted(choice_group * size + choices, sought * size + children) - 1
    chosen = choices[np.maximum(position, np.searchsorted(choice_group, sought))]
    on_client = (
        has_server[sought]
        & (module[children] == module[client[sought]])
        & (module[children] != module[chosen])
    )
    parent[children] = np.where(on_client, client[sought], chosen)
    parent[among[served]] = client[group[served]]


def adopt(trace: Ints, parent: Ints, is_event: Bools, findings: Findings) -> Ints:
    """New parent indices that put each orphan under its trace's first root, or on top if there is no root."""
    (roots,) = np.nonzero(parent == NONE)
    first = roots[changes(trace[roots])]
    root = np.full(int(trace[-1]) + 1, NONE)
    root[trace[first]] = first
    orphans = parent == MISSING
    adopted = np.where(orphans, root[trace], parent)
    findings.add(Odd.NO_ROOT, np.count_nonzero(root == NONE))
    findings.add(Odd.SEVERAL_ROOTS, np.count_nonzero(np.bincount(trace[roots[~is_event[roots]]]) > 1))
    findings.add(Odd.ORPHANS, np.count_nonzero(adopted[orphans] != NONE))
    return adopted


def break_cycles(parent: Ints, findings: Findings) -> Ints:
    """New parent indices in which the earliest span of each cycle is an orphan."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    (children,) = np.nonzero(parent >= 0)
    graph = csr_array((np.ones(len(children)), (children, parent[children])), shape=(len(parent),) * 2)
    _, first, sizes = np.unique(
        connected_components(graph, connection="strong")[1], return_index=True, return_counts=True
    )
    cut = first[(sizes > 1) | (parent[first] == first)]
    findings.add(Odd.CYCLES, len(cut))
    broken = parent.copy()
    broken[cut] = MISSING
    return broken
