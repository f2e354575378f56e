"""Turns the spans of whole traces into runs.

It selects the traces to keep, walks each depth first to list its visits, and ends a failed run at the visit
that is to blame.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from archrel.arguments import spelled
from archrel.arrays import Floats, Ints
from archrel.traces.assembly import blame, peers
from archrel.traces.assembly.folding import call_trees
from archrel.traces.assembly.forest import Forest
from archrel.traces.assembly.links import NONE, adopt, arrange, break_cycles
from archrel.traces.assembly.survey import MergedSurvey, Services, Survey
from archrel.traces.conventions import CLIENT, COUNTED, EVENT, LINKED, PROBE
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import changes
from archrel.traces.runs import (
    FAILED_HANDOVER,
    FAILED_VISIT,
    SUCCEEDED,
    Runs,
    check_module_count,
    count_paths,
    encode_names,
)
from archrel.traces.settings import Settings
from archrel.traces.spans import Label, Spans, join
from archrel.traces.trees import CallTrees


@dataclass
class PartitionResult:
    """The result of assembling one partition of the traces."""

    survey: Survey = field(default_factory=Survey)
    needs_second_pass: bool = False  # if true, only `survey` is set
    runs: Runs | None = None
    trees: CallTrees | None = None
    findings: Findings = field(default_factory=Findings)


def assemble(
    parts: Sequence[Spans],
    settings: Settings,
    services: Services,
    merged_survey: MergedSurvey | None,
    calls: bool,
) -> PartitionResult:
    """Build the runs of these spans, and with `calls` their call trees. Each trace must be complete.

    `merged_survey` is None in the first pass. The partition is then surveyed, and if its runs depend on the
    rest of the input, only the survey is returned.
    """
    result = PartitionResult()
    if not any(len(part.rows) for part in parts):
        return result
    with spelled(settings.spelling):
        findings = result.findings
        forest = _forest(join(parts), settings, services, findings)
        blame.void_answers(forest, findings)
        forest = _selected(forest, settings, findings)
        if not forest.size:
            return result
        clients = peers.unanswered(forest)
        if merged_survey is None:
            result.survey, merged_survey = Survey.of(forest), MergedSurvey.of([])
            if peers.names_a_peer(forest, clients) or len(blame.possible_wrappers(forest, settings)):
                return PartitionResult(result.survey, needs_second_pass=True)
        if len(clients):
            forest = peers.add_peers(forest, clients, services, merged_survey, settings, findings)
        verdict = blame.judge(forest, merged_survey, settings, findings)
        own_times = forest.own_times(findings)
        counts, sampling = _weights(forest, findings)
        result.runs = _runs(forest, verdict, own_times, counts, sampling, settings, findings)
        if calls:
            result.trees = call_trees(forest, verdict.failed, own_times, counts, sampling, settings)
    return result


def _forest(spans: Spans, settings: Settings, services: Services, findings: Findings) -> Forest:
    """Give each service its module name, link the spans to their parents, and break any cycles."""
    name = cache(lambda service, namespace: services.name(service, namespace, settings, findings))
    labels = [Label(name(*label[:2]), *label[1:]) for label in spans.labels]
    rows, trace, parent = arrange(spans.rows, labels, findings)
    is_event = rows["flags"] & EVENT > 0
    forest = Forest(labels, rows, trace, adopt(trace, parent, is_event, trial := Findings()))
    if len(forest.tour) < 2 * len(rows):
        parent = break_cycles(parent, trial := Findings())
        forest = Forest(labels, rows, trace, adopt(trace, parent, is_event, trial))
    findings.update(trial)
    return forest


def _selected(forest: Forest, settings: Settings, findings: Findings) -> Forest:
    """Drop health probes, the traces that `only` and `exclude` reject, and those with a count of 0."""
    label, flags = forest.label[forest.roots], forest.flags[forest.roots]
    names = {
        code: ":".join(filter(None, (root.service, " ".join(filter(None, (root.operation, root.path))))))
        for code in np.flatnonzero(np.bincount(label)).tolist()
        for root in [forest.labels[code]]
    }
    probe = (flags & (PROBE | EVENT) == PROBE) & (not settings.keep_probes)
    findings.add(Odd.PROBES, probe.sum(), (names[code] for code in np.unique(label[probe]).tolist()))
    unwanted = [code for code, name in names.items() if not settings.selects(name)]
    unselected = np.isin(label, unwanted) & ~probe
    findings.add(Odd.UNSELECTED, unselected.sum(), (names[code] for code in unwanted))
    never_made = (flags & COUNTED > 0) & (forest.rows["weight"][forest.roots] < 1)
    kept = ~(probe | unselected | never_made)
    if settings.outcome != "end-to-end":
        findings.add(Odd.LINKED, np.count_nonzero(flags[kept] & LINKED))
    return forest if kept.all() else forest.of_traces(kept)[0]


def _weights(forest: Forest, findings: Findings) -> tuple[Ints | None, Floats | None]:
    """How many runs each trace counts as, and its sampling weight. Either is None if it does not apply.

    A trace takes the weight of its root, or else the largest weight among its spans.
    """
    stated = forest.rows["weight"]
    if not stated.any():
        return None, None
    largest = np.maximum.reduceat(stated, np.flatnonzero(changes(forest.trace)))
    weight = np.where(stated[forest.roots] > 0, stated[forest.roots], np.where(largest > 0, largest, 1))
    counted = forest.has(COUNTED)[forest.roots]
    findings.add(Odd.COUNTED, counted.sum())
    counts = np.where(counted, np.rint(weight), 1).astype(np.int64)
    return counts if counted.any() else None, None if counted.all() else np.where(counted, 1.0, weight)


def _runs(
    forest: Forest,
    verdict: blame.Verdict,
    own_times: Floats,
    counts: Ints | None,
    sampling: Floats | None,
    settings: Settings,
    findings: Findings,
) -> Runs:
    """Walk the forest, and count its paths and each module's handled and background errors."""
    modules, code = encode_names(
        [
            settings.qualified(label.service, label.operation, findings)
            if settings.by_operation
            else label.service
            for label in forest.labels
        ]
    )
    check_module_count(len(modules))
    module = code[forest.label]

    def by_module(spans: Ints) -> dict[str, int]:
        totals = np.bincount(module[spans], None if counts is None else counts[forest.trace[spans]])
        return {modules[index]: int(totals[index]) for index in np.flatnonzero(totals).tolist()}

    stop, outcomes = _stops(forest, module, verdict.blamed)
    codes, lengths, time = _visits(forest, module, stop, outcomes, own_times)
    return replace(
        count_paths(modules, codes, lengths, outcomes, time, counts=counts, sampling=sampling),
        handled_errors=by_module(verdict.handled),
        background_errors=by_module(verdict.background),
    )


def _stops(forest: Forest, module: Ints, blamed: Ints) -> tuple[Ints, Ints]:
    """For each trace, the position in the tour at which its run ends, and its outcome."""
    trace, parent = forest.trace, forest.parent
    stop = 2 * np.cumsum(np.bincount(trace)) - 1
    outcomes = np.full(len(stop), SUCCEEDED, dtype=np.int8)
    if not len(blamed):
        return stop, outcomes
    entered, left = forest.steps
    # The blamed span fails in its last visit, which begins one step before the tour leaves the span.
    stop[trace[blamed]], outcomes[trace[blamed]] = left[blamed] - 1, FAILED_VISIT
    # A client span that failed although its server span did not is a failure of the interface.
    calling = np.zeros(forest.size + 1, dtype=bool)  # the extra entry is read for the parent NONE (-1)
    calling[blamed] = forest.flags[blamed] & CLIENT > 0
    (servers,) = np.nonzero(calling[parent])
    servers = servers[(module[servers] != module[parent[servers]]) & (forest.flags[servers] & CLIENT == 0)]
    servers = servers[np.roll(changes(trace[servers]), -1)]
    stop[trace[servers]], outcomes[trace[servers]] = entered[servers], FAILED_HANDOVER
    return stop, outcomes


def _visits(
    forest: Forest, span_module: Ints, stop: Ints, outcomes: Ints, own_times: Floats
) -> tuple[Ints, Ints, Floats]:
    """The concatenated paths, their lengths, and each visit's time.

    Consecutive steps in one module merge into one visit, except that each event of a log is its own visit.
    """
    tour, trace = forest.tour, np.repeat(forest.trace, 2)
    visited = np.stack([span_module, np.where(forest.is_top, NONE, span_module[forest.parent])], axis=1)
    module, time = visited.ravel()[tour], own_times[tour]
    time[stop[outcomes == FAILED_HANDOVER]] = np.nan
    kept = module != NONE
    if outcomes.any():
        kept &= np.arange(len(tour)) <= stop[trace]
    module, trace = module[kept], trace[kept]
    begins_visit = changes(module) | changes(trace)
    if (is_event := forest.has(EVENT)).any():
        begins_visit |= is_event[tour[kept] >> 1]
    (first,) = np.nonzero(begins_visit)
    return module[first], np.bincount(trace[first]), np.add.reduceat(time[kept], first)
