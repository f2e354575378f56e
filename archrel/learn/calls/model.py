"""The model of calls that some runs' span trees show."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from archrel.arguments import argument
from archrel.errors import InputError, listing
from archrel.learn.calls.attempts import MAX_OPERATIONS, POOLED, Observed
from archrel.learn.calls.evidence import Evidence, Trials
from archrel.learn.calls.profile import CallProfile, learn_profile
from archrel.learn.calls.program_steps import program_steps
from archrel.learn.calls.significance import differ
from archrel.learn.calls.steps import StepWriter, weight
from archrel.learn.calls.variants import Variant
from archrel.learn.chain.rows import observed_law, seconds
from archrel.markov.graph import component_labels
from archrel.model.call_sites import call_sites
from archrel.model.calls import Step, lower, transformed
from archrel.model.draft import Draft
from archrel.model.flow import END
from archrel.model.laws import PerVisit
from archrel.model.module import Module
from archrel.traces.findings import Findings, Odd, alike_names
from archrel.traces.runs import Runs, module_name
from archrel.traces.trees import CallTrees

UNNAMED = "(unnamed)"
_FAR_OFF = "What-ifs on its callees may be far off: correct its calls by hand, or inject those faults."
_BREAKER = "Under a fault that opens the breaker, the fallback gets more calls than the model says."


def trees_of(runs: Runs, notices: list[str]) -> CallTrees:
    trees = runs.call_trees() if runs.call_trees else None
    if trees is None or (not len(trees.callee) and trees.counts.sum() > len(runs)):
        raise InputError(
            "these runs have no span trees, so they do not show who called whom. A model of calls needs traces, or "
            "a table of spans with a parent column. Plain 'learn' takes text and event logs."
        )
    if (surplus := int(trees.counts.sum()) - len(runs)) < 0:
        notices.append(f"Runs without span trees: {-surplus:,}; left out, since they show no calls.")
    elif surplus:
        notices.append(f"Further topmost spans in traces with several: {surplus:,}; each was taken as a run.")
    return trees


def operation_names(observed: Observed) -> list[str]:
    """`service:operation`, or just the service where its spans have no names."""
    named = {service for service, operation in observed.operations if operation}
    return [
        module_name(f"{service}:{operation or UNNAMED}") if service in named else service
        for service, operation in observed.operations
    ]


def draft_calls(evidence: Evidence, notices: list[str]) -> Draft:
    seen = evidence.observed
    profile, misjudged = learn_profile(evidence)
    draft, names = Draft(counted=True), _variant_names(seen, profile)
    first: dict[int, str] = {}
    for variant, name in names.items():
        service, operation = seen.operations[variant.operation][0], variant.operation
        draft.modules.setdefault(service, Module())
        writer, options = StepWriter(evidence, profile, names, operation), profile.options[variant]
        fitted = evidence.programs.get(operation)
        steps = program_steps(fitted, partial(writer.call_to, options)) if fitted else writer.steps(options)
        draft.modules[name] = Module(first.get(operation, service) if name != service else None, calls=steps)
        first.setdefault(operation, name)
    _add_laws(draft, evidence, first)
    _add_interfaces(draft, evidence)
    for operation, name in first.items():
        if operation in evidence.misdescribed:  # as a key, so that a saved model still warns
            draft.update(name, caveat=f"{evidence.misdescribed[operation]}. {_FAR_OFF}")
        elif evidence.breakers.get(operation):
            draft.update(name, caveat=_BREAKER)
        total, count = seen.time[operation]
        if seen.time[:, 1].any():
            draft.update(name, time=seconds(total / count) if count else 0.0)
    draft.start = {names[variant]: weight(share) for variant, share in sorted(profile.start.items())}
    draft.rows = {(name,): {END: 1} for name in draft.start}
    draft.counted = sum(draft.start.values()) >= 2
    notices += _notices(evidence, misjudged, _untangle(draft))
    return draft


def _variant_names(seen: Observed, profile: CallProfile) -> dict[Variant, str]:
    own, services = operation_names(seen), {service for service, _ in seen.operations}
    by_operation = defaultdict(list)
    for variant in profile.options:
        by_operation[variant.operation].append(variant)
    names: dict[Variant, str] = {}
    for operation, variants in by_operation.items():
        name, service = own[operation], seen.operations[operation][0]
        if name == service and len(variants) > 1:  # only an operation can have variants
            name = f"{service}:{UNNAMED}"
        elif name != service and name in services:
            name += " (operation)"
        names |= {variant: f"{name}#{n}" if n > 1 else name for n, variant in enumerate(variants, 1)}
    return names


def _counts(trials: Iterable[Trials]) -> tuple[float, float]:
    pairs = [(one.failures, one.visits) for one in trials]
    return sum(failures for failures, _ in pairs), sum(visits for _, visits in pairs)


def _law(trials: Sequence[Trials]) -> PerVisit | None:
    failures, visits = _counts(trials)
    return observed_law(failures, visits) if visits else None


def _add_laws(draft: Draft, evidence: Evidence, names: dict[int, str]) -> None:
    """A retry shares the law of a first try, and an operation its service's, unless the data tell them apart."""
    by_service: dict[str, dict[int, list[Trials]]] = defaultdict(dict)
    for operation, name in names.items():
        first, again = (evidence.trials.get((operation, retry), Trials()) for retry in (False, True))
        if apart := differ(*_counts([first]), *_counts([again])):
            draft.update(name, failure_on_retry=_law([again]))
        by_service[evidence.observed.operations[operation][0]][operation] = (
            [first] if apart else [first, again]
        )
    for service, operations in by_service.items():
        pooled = dict(operations)
        while len(pooled) > 1:
            failures, visits = _counts(one for own in pooled.values() for one in own)
            counts = {operation: _counts(own) for operation, own in pooled.items()}
            odd = [op for op, (f, n) in counts.items() if differ(f, n, failures - f, visits - n)]
            if not odd:
                break
            # One operation that fails much makes all the others look odd, so the farthest goes first.
            worst = max(odd, key=lambda op: abs(counts[op][0] / counts[op][1] - failures / visits))
            draft.update(names[worst], law=_law(pooled.pop(worst)))
        draft.update(service, law=_law([one for own in pooled.values() for one in own]))


def _add_interfaces(draft: Draft, evidence: Evidence) -> None:
    totals: dict[tuple[str, str], tuple[float, float]] = {}
    for pair, (lost, made) in evidence.transfers.items():
        caller, callee = (evidence.observed.operations[operation][0] for operation in pair)
        before = totals.get((caller, callee), (0.0, 0.0))
        totals[caller, callee] = before[0] + lost, before[1] + made
    for ends, (lost, made) in sorted(totals.items()):
        if lost and draft.modules.keys() >= set(ends):
            draft.interfaces[ends] = observed_law(lost, made)


def _untangle(draft: Draft) -> list[str]:
    """Recursion cannot pass through a retry. Remove the retries that it does, and return their callers."""
    calls = {
        name: [(site.callee, site.attempts) for site in call_sites(lower(module.calls))]
        for name, module in draft.modules.items()
    }
    if all(attempts == 1 for own in calls.values() for _, attempts in own):
        return []
    number = {name: place for place, name in enumerate(calls)}
    pairs = [(number[name], number[callee]) for name, own in calls.items() for callee, _ in own]
    cycles = defaultdict(set)
    for name, component in zip(calls, component_labels(pairs, len(calls)), strict=True):
        cycles[component].add(name)
    changed = []
    for cycle in cycles.values():
        for name in cycle:
            if any(callee in cycle and attempts > 1 for callee, attempts in calls[name]):
                draft.update(name, calls=transformed(draft.modules[name].calls, partial(_once, cycle)))
                changed.append(name)
    return sorted(changed)


def _once(cycle: set[str], step: Step) -> Step:
    return replace(step, attempts=1) if step.call in cycle else step


def _notices(evidence: Evidence, misjudged: dict[str, float], untangled: list[str]) -> list[str]:
    seen, findings = evidence.observed, Findings()
    names = operation_names(seen)
    by_service = defaultdict(list)
    for service, operation in seen.operations:
        by_service[service].append(operation)
    alike = [f"{service}:{name}" for service, own in by_service.items() for name in alike_names(own)]
    findings.add(Odd.ALIKE, len(alike), alike)
    notices = findings.notices()
    guarded = {
        f"{names[op]} -> {names[target]}" for op, own in evidence.breakers.items() for target in own.values()
    }
    for sign in sorted(set(evidence.misdescribed.values())):
        wrong = sorted(names[operation] for operation, own in evidence.misdescribed.items() if own == sign)
        notices.append(f"The model misdescribes {listing(wrong)}, which {sign}. {_FAR_OFF}")
    if evidence.programs:
        notices.append(
            f"Operations that treat several calls as one: {listing(sorted(names[op] for op in evidence.programs))}; "
            "their steps were fitted as a whole, and are in the model but not in the tables of single calls."
        )
    if guarded:
        notices.append(
            f"Calls behind a circuit breaker: {listing(sorted(guarded))}; taken as always tried before their "
            f"fallback. {_BREAKER}"
        )
    if seen.sidecars:
        notices.append(
            f"Sidecars: {len(seen.sidecars):,} ({listing(sorted(seen.sidecars), 3)}); each call through one counts "
            "once, and its retries are the caller's."
        )
    if seen.pooled:
        notices.append(
            f"Services with over {MAX_OPERATIONS} operations: {listing(seen.pooled)}; the rarest were pooled as "
            f"'{POOLED}'. If their names hold ids, merge them with {argument('rename')}."
        )
    if misjudged:
        worst = max(misjudged, key=misjudged.__getitem__)
        notices.append(
            f"The runs take more forms than the model can hold, so it misjudges how many reach {listing(misjudged)}: "
            f"by up to {misjudged[worst]:.0%} for one operation. Learn fewer at a time, with {argument('only')}."
        )
    if untangled:
        notices.append(
            f"The retries of recursive calls from {listing(untangled)} were left out of the model."
        )
    return notices
