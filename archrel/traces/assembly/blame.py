"""Decides which runs failed, which error caused each failure, and what became of the other errors.

The *holder* of an error is the nearest ancestor that shows whether the error propagated: a span with an
error, an entry span (where control entered the service), or a client span with a response. Other ancestors
are skipped, because instrumentation often leaves them unmarked.

A *top span* has no parent: it is a root, or stands in for a root that is missing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.traces.assembly.forest import CLOCK_TOLERANCE, Forest
from archrel.traces.assembly.links import NONE
from archrel.traces.assembly.survey import MergedSurvey, root_key
from archrel.traces.conventions import (
    ANSWER,
    CANCELLED,
    CLIENT,
    ERROR,
    EVENT,
    OUTGOING,
    REPLIED,
    SERVER,
)
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import changes, pair_keys
from archrel.traces.runs import encode_names
from archrel.traces.settings import Settings


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of `judge`. Each field holds indices of spans."""

    blamed: Ints  # for each failed run, the span in which its failure arose
    handled: Ints  # the spans in which an error arose that a caller survived
    background: Ints  # the spans in which an error arose that no caller waited for
    failed: Ints  # the spans that count as failed by the chosen outcome, whether or not they show an error


def void_answers(forest: Forest, findings: Findings) -> None:
    """Clear the error flag of spans that only report an HTTP 4xx or its gRPC equivalent.

    The client span above such a server span is cleared too, if it records no response status of its own.
    """
    if not (answer := forest.has(ANSWER)).any():
        return
    above = forest.parent[answer & forest.has(SERVER) & ~forest.is_top]
    answer[above[forest.flags[above] & (CLIENT | REPLIED) == CLIENT]] = True
    findings.add(Odd.ANSWERS, np.count_nonzero(answer & forest.has(ERROR)))
    forest.flags[answer] &= ~np.uint16(ERROR)


def possible_wrappers(forest: Forest, settings: Settings) -> Ints:
    """The top spans that may be wrappers: spans, such as a load generator's, that never show an error.

    These are the top spans without an error that are neither server spans nor events, in traces that have an
    error somewhere. One is judged by its calls if no root of the same name shows an error in the whole input.
    """
    if settings.outcome in ("root", "calls") or settings.any_error:
        return np.zeros(0, dtype=int)
    has_error = np.zeros(len(forest.roots), dtype=bool)
    has_error[forest.trace[forest.has(ERROR)]] = True
    (tops,) = np.nonzero(forest.is_top & ~forest.has(SERVER | EVENT | ERROR))
    return tops[has_error[forest.trace[tops]]]


def judge(whole: Forest, merged_survey: MergedSurvey, settings: Settings, findings: Findings) -> Verdict:
    """Decide the outcome of each trace, and follow each failure down to the span in which it arose."""
    has_error = np.zeros(len(whole.roots), dtype=bool)
    has_error[whole.trace[whole.has(ERROR)]] = True
    if not has_error.any():
        return Verdict(*[np.zeros(0, dtype=int)] * 4)
    forest, original_index = whole.of_traces(has_error)
    error, trace, is_event = forest.has(ERROR), forest.trace, forest.has(EVENT)
    end = forest.interval[1]
    can_hold = error | forest.is_entry | (forest.flags & (CLIENT | REPLIED) == CLIENT | REPLIED)
    holder = forest.nearest(can_hold)
    open_errors = error & ~forest.is_top & ~_recovered(forest, error, holder)
    late = open_errors & _is_late(forest, can_hold, holder)

    by_calls = _goes_by_calls(forest, merged_survey, settings)
    silent = np.intersect1d(possible_wrappers(forest, settings), holder[open_errors & ~late])
    findings.add(Odd.SILENT_ROOTS, np.count_nonzero(~by_calls[silent]))
    (suspects,) = np.nonzero(open_errors & ~late & (error | by_calls)[holder])
    # Each holder's cause is its last error to end. A cancelled call is chosen only if there is no other,
    # since a call is often cancelled because another has failed.
    causes = _last(suspects, holder, end, ~forest.has(CANCELLED))
    source = np.arange(forest.size)
    source[holder[causes]] = causes
    passed_on = source != np.arange(forest.size)
    # Pointer jumping follows each chain of causes down to the span in which the error arose.
    while (source != (deeper := source[source])).any():
        source = deeper
    origin = error & ~passed_on

    failed = np.where(by_calls, passed_on, error)
    if settings.outcome != "calls":
        names = (forest.labels[label] for label in np.unique(forest.label[by_calls & failed]).tolist())
        findings.add(Odd.WRAPPERS, (by_calls & failed).sum(), (":".join(root_key(label)) for label in names))
    # An event log has no root: its last event tells how the case ended.
    (fatal,) = np.nonzero(failed & forest.is_top & (~is_event | np.roll(changes(trace), -1)))
    background = np.zeros(forest.size, dtype=bool)
    background[source[late]] = True
    if settings.any_error:
        blamed = _last(np.flatnonzero(origin), trace, -forest.steps[1])
        origin[:] = background[:] = False
    else:
        # A late error fails the run too, except under a failed client span. That caller gave up waiting, so
        # the failure has already been counted.
        if settings.outcome == "end-to-end":
            (lost,) = np.nonzero(late & ~(error & forest.has(CLIENT))[holder])
            failed |= forest.ancestors(lost) & forest.is_entry
            fatal = np.concatenate([fatal, lost])
        blamed = source[_last(fatal, trace, end, forest.is_top)]
        origin[blamed] = background[blamed] = False
    if settings.outcome != "end-to-end":
        names = (forest.labels[label] for label in np.unique(forest.label[background]).tolist())
        findings.add(Odd.BACKGROUND, background.sum(), (label.service for label in names))
    return Verdict(
        original_index[blamed],
        original_index[origin & ~background],
        original_index[background],
        original_index[failed],
    )


def _last(spans: Ints, group: Ints, *keys: Ints | Bools) -> Ints:
    """From the `spans` of each group, pick the one with the largest keys. The last key is the primary one."""
    spans = spans[np.lexsort((*(key[spans] for key in keys), group[spans]))]
    return np.asarray(spans[np.roll(changes(group[spans]), -1)])


def _goes_by_calls(forest: Forest, merged_survey: MergedSurvey, settings: Settings) -> Bools:
    """A mask of the top spans whose outcome is decided by their calls, and not by their own status."""
    chosen = np.zeros(forest.size, dtype=bool)
    if settings.outcome == "calls":
        (calls,) = np.nonzero((forest.is_entry | forest.has(OUTGOING)) & ~forest.is_top)
        return np.asarray(forest.is_top & forest.ancestors(calls))
    silent = np.array([root_key(label) not in merged_survey.failing_roots for label in forest.labels])
    roots = possible_wrappers(forest, settings)
    chosen[roots[silent[forest.label[roots]]]] = True
    return chosen


def _is_late(forest: Forest, can_hold: Bools, holder: Ints) -> Bools:
    """A mask of the spans that their holder did not wait for."""
    start, end, known = forest.interval
    late = known & known[holder] & (end - end[holder] > CLOCK_TOLERANCE)
    # The clocks of two hosts may differ, so a later end is not proof. A failed client span did wait if it has
    # a response, or if it lasts as long as the span under it.
    fits = (end - start) - (end - start)[holder] <= CLOCK_TOLERANCE
    above = forest.flags[holder]
    late &= ~((above & (CLIENT | ERROR) == CLIENT | ERROR) & (fits | (above & REPLIED > 0)))
    detached = forest.is_detached
    result: Bools = late | detached | (forest.nearest(can_hold | detached) != holder)
    return result


def _recovered(forest: Forest, error: Bools, holder: Ints) -> Bools:
    """A mask of the errors that a retry made good: the same holder later repeated the call with success."""
    start, end, _ = forest.interval
    called = _callees(forest)
    labels, recovered = forest.labels, np.zeros(forest.size, dtype=bool)
    by_service = encode_names([label.service for label in labels])[1]
    by_operation = encode_names([(label.service, label.operation, label.path) for label in labels])[1]
    # A call with another HTTP method or path is a different request, not a retry.
    sender = np.unique(pair_keys(holder, forest.rows["request"], 2**32), return_inverse=True)[1]
    # A callee may have no operation name, as when the connection was refused. It then matches by service.
    unnamed = np.array([not label.operation for label in labels])[called]
    for target, failures, successes in (
        (by_operation, error, ~error),
        (by_service, error & unnamed, ~error),
        (by_service, error, ~error & unnamed),
    ):
        if failures.any() and successes.any():
            keys, key = np.unique(pair_keys(sender, target[called], len(labels)), return_inverse=True)
            latest = np.full(len(keys), np.iinfo(np.int64).min)
            np.maximum.at(latest, key[successes], start[successes])
            recovered |= failures & (latest[key] >= end - overlap_slack(start, end)) & (latest[key] > start)
    return recovered


def overlap_slack(start: Ints, end: Ints) -> Ints:
    """How long before each span's end its successor may appear to start, only because times were rounded."""
    slack: Ints = np.where(start % CLOCK_TOLERANCE == 0, np.minimum(CLOCK_TOLERANCE, (end - start) // 2), 0)
    return slack


def _callees(forest: Forest) -> Ints:
    """For each span, the label of what it calls.

    That is the label of the last of the nearest entry spans beneath it, ignoring detached ones. An entry
    span, and a span with none beneath it, keeps its own label.
    """
    (spans,) = np.nonzero(forest.is_entry & ~forest.is_detached)
    callee = np.where(forest.is_entry, np.arange(forest.size), NONE)
    while len(spans):
        above = forest.parent[spans]
        inner = (above != NONE) & (callee[above] == NONE)
        np.maximum.at(callee, above[inner], callee[spans[inner]])
        spans = np.unique(above[inner])
    called: Ints = np.where(callee == NONE, forest.label, forest.label[callee])
    return called
