"""What `archrel learn` reports: the evidence behind a learned model."""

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

CONFIDENCE = 0.95


@dataclass(frozen=True)
class ModuleEvidence:
    visits: int
    failures: int
    handled_errors: int
    background_errors: int
    upper_bound: float | None  # of the failure probability of a visit, one-sided at 95%


@dataclass(frozen=True)
class InterfaceEvidence:
    transfers: int
    failures: int


@dataclass(frozen=True)
class CallEvidence:
    """The calls from one operation to another. A call and its retries count as one."""

    caller: str
    callee: str
    calls: int
    attempts: int  # the most seen
    retried: int
    failed: int  # for good
    fallbacks: tuple[str, ...]
    fell_back: int
    redundant_with: tuple[str, ...]
    survived: int  # of the failures with no fallback, those after which the caller succeeded
    fatal: int  # and those after which it failed, with nothing else to explain that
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
    reliability: float  # of the model
    reliability_if_handled: float
    order: int
    contexts: int
    modules: Records[ModuleEvidence]
    interfaces: dict[str, InterfaceEvidence]
    calls: tuple[CallEvidence, ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)


def summarize(runs: Runs, model: Architecture) -> Learning:
    """The evidence behind a Markov chain that `learn` made of these runs."""
    counts = runs.visits_and_failures(runs.weights)
    return _summary(runs, model, runs.modules, counts, runs.visits_and_failures(runs.effective))


def summarize_calls(runs: Runs, model: Architecture, evidence: Evidence) -> Learning:
    """The same for a model of calls. A module's failures are those of its own work, handled or not."""
    seen, visits, failures = evidence.observed, Counter[str](), Counter[str]()
    for (operation, _), trials in evidence.trials.items():
        visits.update({seen.operations[operation][0]: trials.made})
        failures.update({seen.operations[operation][0]: trials.failures})
    counts = np.array([[visits[name], failures[name]] for name in model.owners]).T
    found = _summary(runs, model, model.owners, (counts[0], counts[1]), (counts[0], counts[1]))
    return replace(found, observed_reliability=seen.reliability, calls=call_evidence(evidence))


def call_evidence(evidence: Evidence) -> tuple[CallEvidence, ...]:
    from archrel.learn.calls.model import operation_names

    names, found = operation_names(evidence.observed), []
    for operation, targets in evidence.policies.items():
        for target, policy in targets.items():
            judged, group = (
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
                round(judged.survived),
                round(judged.fatal),
                "not awaited" if judged.is_detached
                else "fallback" if fallbacks
                else "sometimes" if judged.survived and judged.fatal
                else "optional" if judged.survived
                else "required" if judged.fatal or judged.is_required
                else "unknown",
            )  # fmt: skip
            if operation in evidence.programs:
                call = CallEvidence(
                    call.caller, call.callee, call.calls, 1, 0, 0, (), 0, (), 0, 0, "with others"
                )
            found.append(call)
    return tuple(sorted(found, key=lambda call: (call.caller, call.callee)))


def _summary(
    runs: Runs,
    model: Architecture,
    names: Sequence[str],
    recorded: tuple[Floats, Floats],
    effective: tuple[Floats, Floats],
) -> Learning:
    """The last two are visits and failures by module. Bounds go by the effective sample size."""
    visits, failures = (np.rint(column).astype(np.int64) for column in recorded)
    bounds, notices = _upper_bounds(*effective), list(model.notices)
    if (unfailing := (failures == 0) & (visits > 0)).any():
        least = int(np.argmax(np.where(unfailing, bounds, 0)))
        notices.append(
            "Never seen to fail, which does not make them perfect: "
            f"{listing(names[module] for module in np.flatnonzero(unfailing).tolist())}. "
            f"The visits to {quote(names[least])} ({visits[least]:,}) only give an upper bound of "
            f"{bounds[least]:.2g} on its failure probability (95%)."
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
    """Runs may have been read by operation, while the modules of a model of calls are services."""
    totals = dict.fromkeys(names, 0)
    for name, count in counts.items():
        while name and name not in totals:
            name = name.rpartition(":")[0]
        if name:
            totals[name] += count
    return np.array(list(totals.values()))


def _upper_bounds(visits: Floats, failures: Floats) -> Floats:
    """Clopper and Pearson's exact bound."""
    bounds = np.array([zero_failure_bound(made, CONFIDENCE) if made else np.nan for made in visits.tolist()])
    if (seen := failures > 0).any():
        from scipy.special import betaincinv

        failed, passed = failures[seen], (visits - failures)[seen]
        bounds[seen] = np.where(passed > 0, betaincinv(failed + 1, np.maximum(passed, 1e-9), CONFIDENCE), 1.0)
    return bounds
