"""Builds a model of calls from the evidence in the span trees of traces.

Each service becomes a module, with its operations inside it. An operation whose calls depend on who called it
is split into variants, which are named `service:operation`, `service:operation#2` and so on.
"""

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

UNNAMED = "(unnamed)"  # stands in for the name of an operation whose spans have none
# These two warnings appear in the notices, and in the `caveat` of each operation that they concern.
_FAR_OFF = "What-ifs on its callees may be far off: correct its calls by hand, or inject those faults."
_BREAKER = "Under a fault that opens the breaker, the fallback gets more calls than the model says."


def trees_of(runs: Runs, notices: list[str]) -> CallTrees:
    """Return the call trees of the runs, and add a notice if there are more or fewer trees than runs."""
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
    """Name each operation `service:operation`, or just `service` if the service's spans have no names."""
    named = {service for service, operation in observed.operations if operation}
    return [
        module_name(f"{service}:{operation or UNNAMED}") if service in named else service
        for service, operation in observed.operations
    ]


def draft_calls(evidence: Evidence, notices: list[str]) -> Draft:
    """Return the draft of a model of calls, and add to `notices` what it assumes or leaves out."""
    observed = evidence.observed
    profile, misjudged = learn_profile(evidence)
    draft, names = Draft(counted=True), _variant_names(observed, profile)
    # The name of each operation's first variant. That one is the parent of the others, so they inherit its
    # law and time.
    main_names: dict[int, str] = {}
    for variant, name in names.items():
        service, operation = observed.operations[variant.operation][0], variant.operation
        draft.modules.setdefault(service, Module())
        writer, options = StepWriter(evidence, profile, names, operation), profile.options[variant]
        fitted = evidence.programs.get(operation)
        steps = program_steps(fitted, partial(writer.call_to, options)) if fitted else writer.steps(options)
        draft.modules[name] = Module(
            main_names.get(operation, service) if name != service else None, calls=steps
        )
        main_names.setdefault(operation, name)
    _add_laws(draft, evidence, main_names)
    _add_interfaces(draft, evidence)
    for operation, name in main_names.items():
        # The warnings are stored in the model, so that it still gives them after it is saved and loaded.
        if operation in evidence.misdescribed:
            draft.update(name, caveat=f"{evidence.misdescribed[operation]}. {_FAR_OFF}")
        elif evidence.breakers.get(operation):
            draft.update(name, caveat=_BREAKER)
        total, count = observed.time[operation]
        if observed.time[:, 1].any():
            draft.update(name, time=seconds(total / count) if count else 0.0)
    draft.start = {names[variant]: weight(share) for variant, share in sorted(profile.start.items())}
    draft.rows = {(name,): {END: 1} for name in draft.start}
    draft.counted = sum(draft.start.values()) >= 2
    notices += _notices(evidence, misjudged, _remove_recursive_retries(draft))
    return draft


def _variant_names(observed: Observed, profile: CallProfile) -> dict[Variant, str]:
    """Name each variant. The first has the name of its operation, and the others add `#2`, `#3` and so on."""
    plain_names, services = operation_names(observed), {service for service, _ in observed.operations}
    by_operation = defaultdict(list)
    for variant in profile.options:
        by_operation[variant.operation].append(variant)
    names: dict[Variant, str] = {}
    for operation, variants in by_operation.items():
        name, service = plain_names[operation], observed.operations[operation][0]
        if name == service and len(variants) > 1:  # a module cannot have variants, but an operation can
            name = f"{service}:{UNNAMED}"
        elif name != service and name in services:
            name += " (operation)"
        names |= {variant: f"{name}#{n}" if n > 1 else name for n, variant in enumerate(variants, 1)}
    return names


def _failures_and_visits(trials: Iterable[Trials]) -> tuple[float, float]:
    pairs = [(one.failures, one.visits) for one in trials]
    return sum(failures for failures, _ in pairs), sum(visits for _, visits in pairs)


def _pooled_law(trials: Sequence[Trials]) -> PerVisit | None:
    """The failure law that these trials give together, or None if there are none."""
    failures, visits = _failures_and_visits(trials)
    return observed_law(failures, visits) if visits else None


def _add_laws(draft: Draft, evidence: Evidence, names: dict[int, str]) -> None:
    """Give each service a failure law. `names` has the name of each operation in the draft.

    A retry shares the law of a first attempt, and an operation shares that of its service, unless their
    failure rates differ significantly.
    """
    by_service: dict[str, dict[int, list[Trials]]] = defaultdict(dict)
    for operation, name in names.items():
        first, retries = (evidence.trials.get((operation, retry), Trials()) for retry in (False, True))
        if retries_differ := differ(*_failures_and_visits([first]), *_failures_and_visits([retries])):
            draft.update(name, failure_on_retry=_pooled_law([retries]))
        by_service[evidence.observed.operations[operation][0]][operation] = (
            [first] if retries_differ else [first, retries]
        )
    for service, operations in by_service.items():
        pooled = dict(operations)
        while len(pooled) > 1:
            failures, visits = _failures_and_visits(one for trials in pooled.values() for one in trials)
            counts = {operation: _failures_and_visits(trials) for operation, trials in pooled.items()}
            outliers = [op for op, (f, n) in counts.items() if differ(f, n, failures - f, visits - n)]
            if not outliers:
                break
            # One operation that fails often makes all the others look like outliers too. So only the farthest
            # is split off before the test is repeated.
            farthest = max(outliers, key=lambda op: abs(counts[op][0] / counts[op][1] - failures / visits))
            draft.update(names[farthest], law=_pooled_law(pooled.pop(farthest)))
        draft.update(service, law=_pooled_law([one for trials in pooled.values() for one in trials]))


def _add_interfaces(draft: Draft, evidence: Evidence) -> None:
    """Add an interface for each pair of services between which calls failed although the callee did not."""
    totals: dict[tuple[str, str], tuple[float, float]] = {}
    for pair, (failures, transfers) in evidence.transfers.items():
        caller, callee = (evidence.observed.operations[operation][0] for operation in pair)
        before = totals.get((caller, callee), (0.0, 0.0))
        totals[caller, callee] = before[0] + failures, before[1] + transfers
    for services, (failures, transfers) in sorted(totals.items()):
        if failures and draft.modules.keys() >= set(services):
            draft.interfaces[services] = observed_law(failures, transfers)


def _remove_recursive_retries(draft: Draft) -> list[str]:
    """Remove the retries of recursive calls, which a model may not have, and return their callers."""
    calls = {
        name: [(site.callee, site.attempts) for site in call_sites(lower(module.calls))]
        for name, module in draft.modules.items()
    }
    if all(attempts == 1 for sites in calls.values() for _, attempts in sites):
        return []
    number = {name: index for index, name in enumerate(calls)}
    pairs = [(number[name], number[callee]) for name, sites in calls.items() for callee, _ in sites]
    cycles = defaultdict(set)
    for name, component in zip(calls, component_labels(pairs, len(calls)), strict=True):
        cycles[component].add(name)
    changed = []
    for cycle in cycles.values():
        for name in cycle:
            if any(callee in cycle and attempts > 1 for callee, attempts in calls[name]):
                draft.update(
                    name, calls=transformed(draft.modules[name].calls, partial(_without_retries, cycle))
                )
                changed.append(name)
    return sorted(changed)


def _without_retries(cycle: set[str], step: Step) -> Step:
    """The step with a single attempt if it calls a member of `cycle`, and otherwise unchanged."""
    return replace(step, attempts=1) if step.call in cycle else step


def _notices(evidence: Evidence, misjudged: dict[str, float], recursive_callers: list[str]) -> list[str]:
    """Say what the model assumes, leaves out or describes badly.

    `misjudged` holds the services for which the model misjudges the share of executions that reach them, each
    with its relative error. `recursive_callers` are the operations whose retries were removed.
    """
    seen, findings = evidence.observed, Findings()
    names = operation_names(seen)
    by_service = defaultdict(list)
    for service, operation in seen.operations:
        by_service[service].append(operation)
    alike = [f"{service}:{name}" for service, ops in by_service.items() for name in alike_names(ops)]
    findings.add(Odd.ALIKE, len(alike), alike)
    notices = findings.notices()
    guarded = {
        f"{names[op]} -> {names[target]}"
        for op, skipped in evidence.breakers.items()
        for target in skipped.values()
    }
    for sign in sorted(set(evidence.misdescribed.values())):
        wrong = sorted(
            names[operation] for operation, its_sign in evidence.misdescribed.items() if its_sign == sign
        )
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
    if recursive_callers:
        notices.append(
            f"The retries of recursive calls from {listing(recursive_callers)} were left out of the model."
        )
    return notices
