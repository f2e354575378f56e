"""The result of `archrel learn`: the counts behind a learned model, and how well it fits the runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.errors import listing, quote
from archrel.learn.goodness import model_reliability, observed_reliability
from archrel.model.architecture import Architecture
from archrel.results import INTERNAL, Records, Result
from archrel.solve.review import zero_failure_bound
from archrel.traces.runs import Runs

if TYPE_CHECKING:
    from archrel.learn.calls.evidence import Evidence

CONFIDENCE = 0.95  # the level of the one-sided upper bounds on failure probabilities


@dataclass(frozen=True)
class ModuleEvidence:
    """What the runs show of one module."""

    visits: int
    failures: int
    handled_errors: int  # errors that a caller survived
    background_errors: int  # errors that came after their caller had ended
    upper_bound: float | None  # a one-sided 95% bound on the failure probability of a visit


@dataclass(frozen=True)
class InterfaceEvidence:
    """How often control passed over one interface, and how often that failed."""

    transfers: int
    failures: int


@dataclass(frozen=True)
class CallEvidence:
    """What traces show of the calls from one operation to another. A call and its retries count as one."""

    caller: str
    callee: str
    calls: int
    attempts: int  # the most attempts seen in one call
    retried: int  # the calls with more than one attempt
    failed: int  # the calls that still failed after any retries
    fallbacks: tuple[str, ...]  # the operations that were called instead after such a failure
    fell_back: int  # the failures after which a fallback was called
    redundant_with: tuple[str, ...]  # the other callees of its redundant group, or itself if there are none
    survived: int  # the failures with no fallback after which the caller succeeded
    fatal: int  # the failures with no fallback that are blamed for the caller's failure
    # "with others" means that the caller's policy spans several calls, so that only `calls` is counted here.
    handling: Literal[
        "optional", "sometimes", "required", "fallback", "not awaited", "unknown", "with others"
    ]


@dataclass(frozen=True, eq=False)
class Learning(Result):
    """What `archrel learn` found. Counts are totals over all runs."""

    view: ClassVar[str] = "learning"

    runs: int
    failed_runs: int
    observed_reliability: float
    reliability: float  # the model's reliability of one run
    reliability_if_handled: float
    order: int
    contexts: int  # the histories that have transition probabilities of their own
    modules: Records[ModuleEvidence]
    interfaces: dict[str, InterfaceEvidence]
    calls: tuple[CallEvidence, ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)


def summarize(runs: Runs, model: Architecture) -> Learning:
    """Summarize the evidence for a Markov chain that `learn` made from these runs."""
    counts = runs.visits_and_failures(runs.weights)
    return _summary(runs, model, runs.modules, counts, runs.visits_and_failures(runs.effective))


def summarize_calls(runs: Runs, model: Architecture, evidence: Evidence) -> Learning:
    """Summarize the evidence for a model of calls that was learned from these runs.

    A module's failures are those of its own work, whether or not its callers survived them.
    """
    observed, visits, failures = evidence.observed, Counter[str](), Counter[str]()
    for (operation, _), trials in evidence.trials.items():
        visits.update({observed.operations[operation][0]: trials.made})
        failures.update({observed.operations[operation][0]: trials.failures})
    counts = np.array([[visits[name], failures[name]] for name in model.owners]).T
    summary = _summary(runs, model, model.owners, (counts[0], counts[1]), (counts[0], counts[1]))
    return replace(summary, observed_reliability=observed.reliability, calls=call_evidence(evidence))


def call_evidence(evidence: Evidence) -> tuple[CallEvidence, ...]:
    """Return the counts for each pair of a caller and a callee, sorted by their names."""
    from archrel.learn.calls.model import operation_names

    names, calls = operation_names(evidence.observed), []
    for operation, targets in evidence.policies.items():
        for target, policy in targets.items():
            # Survived and fatal failures are counted once for a whole redundant group, under one member.
            outcomes, group = (
                targets[evidence.counted_under(operation, target)],
                evidence.groups[operation].get(target),
            )
            fallbacks = {names[other] for others in policy.replaced for other in others}
            peers = group and (group.targets - {target} or group.targets)
            call = CallEvidence(
                names[operation],
                names[target],
                round(policy.calls),
                policy.attempts,
                round(policy.retried),
                round(sum(policy.replaced.values())),
                tuple(sorted(fallbacks)),
                round(sum(count for others, count in policy.replaced.items() if others)),
                tuple(sorted(names[other] for other in peers or ())),
                round(outcomes.survived),
                round(outcomes.fatal),
                "not awaited" if outcomes.is_detached
                else "fallback" if fallbacks
                else "sometimes" if outcomes.survived and outcomes.fatal
                else "optional" if outcomes.survived
                else "required" if outcomes.fatal or outcomes.is_required
                else "unknown",
            )  # fmt: skip
            if operation in evidence.programs:
                call = CallEvidence(
                    call.caller, call.callee, call.calls, 1, 0, 0, (), 0, (), 0, 0, "with others"
                )
            calls.append(call)
    return tuple(sorted(calls, key=lambda call: (call.caller, call.callee)))


def _summary(
    runs: Runs,
    model: Architecture,
    names: Sequence[str],
    recorded: tuple[Floats, Floats],
    effective: tuple[Floats, Floats],
) -> Learning:
    """Build the result, without the evidence on calls.

    `recorded` and `effective` each hold the visits and the failures of each module. The recorded counts are
    shown. The effective counts allow for the sampling of traces, and give the upper bounds.
    """
    visits, failures = (np.rint(column).astype(np.int64) for column in recorded)
    bounds, notices = _upper_bounds(*effective), list(model.notices)
    if (never_failed := (failures == 0) & (visits > 0)).any():
        loosest = int(np.argmax(np.where(never_failed, bounds, 0)))
        notices.append(
            "Never seen to fail, which does not make them perfect: "
            f"{listing(names[module] for module in np.flatnonzero(never_failed).tolist())}. "
            f"The visits to {quote(names[loosest])} ({visits[loosest]:,}) only give an upper bound of "
            f"{bounds[loosest]:.2g} on its failure probability (95%)."
        )
    errors: dict[str, Ints] = {
        key: _by_module(getattr(runs, key), names) for key in ("handled_errors", "background_errors")
    }
    return Learning(
        len(runs),
        runs.failed,
        observed_reliability(runs),
        *model_reliability(model),
        model.order,
        model.flow.weights.shape[0],
        Records(names, ModuleEvidence, visits=visits, failures=failures, **errors, upper_bound=bounds),
        {
            model.label(pair): InterfaceEvidence(round(law.visits or 0), round(law.failures or 0))
            for pair, law in model.interfaces.items()
        },
        (),
        tuple(notices),
        model,
    )


def _by_module(counts: Mapping[str, int], names: Sequence[str]) -> Ints:
    """Total the counts for each of `names`. A count for `service:operation` may go to its service.

    Runs may have been read by operation, while the modules of a model of calls are services.
    """
    totals = dict.fromkeys(names, 0)
    for name, count in counts.items():
        while name and name not in totals:
            name = name.rpartition(":")[0]
        if name:
            totals[name] += count
    return np.array(list(totals.values()))


def _upper_bounds(visits: Floats, failures: Floats) -> Floats:
    """The exact (Clopper-Pearson) upper bound on each failure probability, or NaN without visits."""
    bounds = np.array(
        [zero_failure_bound(count, CONFIDENCE) if count else np.nan for count in visits.tolist()]
    )
    if (has_failed := failures > 0).any():
        from scipy.special import betaincinv

        failed, passed = failures[has_failed], (visits - failures)[has_failed]
        bounds[has_failed] = np.where(
            passed > 0, betaincinv(failed + 1, np.maximum(passed, 1e-9), CONFIDENCE), 1.0
        )
    return bounds
