"""Finds the calls and modules that behave differently in traces than a model of calls says.

For each call, the model's policy (attempts, fallbacks, and whether the caller survives a failure) is compared
with the one that the traces show. Failure probabilities are compared by significance tests.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from archrel.learn.calls.attempts import Observed
from archrel.learn.calls.evidence import Evidence, ObservedPolicy
from archrel.learn.calls.model import operation_names
from archrel.learn.calls.significance import LEVEL, differ, upper_tail
from archrel.model.architecture import Architecture
from archrel.model.call_sites import CallSite, call_sites, mean_calls
from archrel.model.calls import UNKNOWN, Handling, Survived
from archrel.model.laws import PerVisit
from archrel.traces.trees import CallTrees

# Missing retries or fallbacks are reported only from this many failures on. Fewer may come from a caller that
# was failing anyway.
_FEWEST_FAILURES = 3
Rates = tuple[float, float]  # a failure probability as observed, and as the model has it


@dataclass(frozen=True)
class Surprise:
    """One way in which the traces differ from the model.

    For the kind "failures", `callee` names a module or interface, and `caller` is None.
    """

    caller: str | None
    callee: str
    kind: Literal["call", "attempts", "fallback", "handling", "failures"]
    model: str  # what the model says, in words
    observed: str  # what the traces show, in words


@dataclass
class _StatedPolicy:
    """What the model says about the calls from one operation to another, over all their call sites."""

    attempts: set[int] = field(default_factory=set)
    fallbacks: set[str] = field(default_factory=set)
    # The handling at each call site that has no fallback and is in no redundant group. None means that a
    # failure is fatal.
    handlings: list[Handling | None] = field(default_factory=list)


class MatchedTraces:
    """Call trees whose operations are matched to those of a model.

    `suspects` are the modules that were made to fail. `stated` holds the model's policy for each caller and
    callee, and `evidence` what the traces show. For each operation of the traces, `trace_names` has its name
    there, and `model_names` its name in the model, or None if the model lacks it.
    """

    def __init__(self, model: Architecture, trees: CallTrees, suspects: Collection[str] = ()) -> None:
        self.model, observed, known = model, Observed(trees), set(model.modules)
        self.stated: dict[tuple[str, str], _StatedPolicy] = defaultdict(_StatedPolicy)
        for module in model.records:
            for call in call_sites(model.hierarchy.tree(module)):
                self._add_call_site(self._base(model.modules[module]), call)
        self.service_of_host = self._name_silent_callees(observed, suspects)
        self.trace_names = operation_names(observed)
        # A module that lists no operations in the model stands for all operations of that service.
        with_operations = {model.modules[parent] for parent in model.hierarchy.parents.values()}
        self.model_names = [
            name if name in known else service if service in known - with_operations else None
            for name, (service, _) in zip(self.trace_names, observed.operations, strict=True)
        ]
        # During an outage, traces alone cannot tell a fallback from a call that is always made. So the
        # model's fallbacks are passed on as known.
        indices = defaultdict(list)
        for index, name in enumerate(self.model_names):
            indices[name].append(index)
        expected: dict[int, dict[int, dict[int, bool]]] = defaultdict(dict)
        for (caller, callee), policy in self.stated.items():
            others = {index: False for name in policy.fallbacks for index in indices[name]}
            for operation in indices[caller] if others else ():
                expected[operation] |= dict.fromkeys(indices[callee], others)
        self.evidence = Evidence(observed, expected)

    def _name_silent_callees(self, observed: Observed, suspects: Collection[str]) -> dict[str, str]:
        """Match the callees that never answered to operations of the model, and redirect the calls to them.

        A service that is down leaves no span, so the traces know at most its host, and not its operation. It
        is taken to be a service that the model calls from the same caller and that never answered. Returns
        the service that each such host was taken for.
        """
        model, trace_names, service_of_host = self.model, operation_names(observed), dict[str, str]()
        owner = {name: model.owners[model.owner[number]] for number, name in enumerate(model.modules)}
        silent = {
            index
            for index, name in enumerate(trace_names)
            if index not in observed.nodes and name not in owner
        }
        answering = {
            observed.operations[index][0] for index in range(len(trace_names)) if index not in silent
        }
        for operation, nodes in observed.nodes.items():
            caller = (
                trace_names[operation]
                if trace_names[operation] in owner
                else observed.operations[operation][0]
            )
            callees = [callee for source, callee in self.stated if source == caller]
            silent_targets = list(
                dict.fromkeys(a.target for n in nodes for a in observed.attempts[n] if a.target in silent)
            )
            hosts = list(
                dict.fromkeys(h for t in silent_targets if (h := observed.operations[t][0]) not in owner)
            )
            absent = list(
                dict.fromkeys(owner[callee] for callee in callees if owner[callee] not in answering)
            )
            absent = [
                name for name in absent if name not in {observed.operations[t][0] for t in silent_targets}
            ]
            # Prefer the services that were made to fail. Both lists are in the order of the calls, so a
            # fallback that was never reached comes after the callee that it would replace.
            matched = dict(zip(hosts, [name for name in absent if name in suspects] or absent, strict=False))
            service_of_host |= matched
            changes = {}
            for target in silent_targets:
                service = matched.get(observed.operations[target][0], observed.operations[target][0])
                if callee := next((callee for callee in callees if owner[callee] == service), None):
                    changes[target] = observed.code_of(
                        (service, callee.removeprefix(service).removeprefix(":"))
                    )
            for node in nodes if changes else ():
                observed.attempts[node] = [
                    a._replace(target=changes.get(a.target, a.target)) for a in observed.attempts[node]
                ]
        return service_of_host

    def _base(self, name: str) -> str:
        """The name of the operation or module that a variant or `when` entry is a form of."""
        return self.model.modules[self.model.hierarchy.base(self.model.number(name))]

    def _add_call_site(self, caller: str, site: CallSite) -> None:
        policy = self.stated[caller, self._base(site.callee)]
        policy.attempts |= {site.own_attempts, site.attempts}
        if site.fallback is not None:
            policy.fallbacks.update(self._base(callee) for callee, _ in mean_calls(site.fallback))
        elif not site.quorum:
            policy.handlings.append(site.handlings[-1] if site.handlings else None)


def surprises(traces: MatchedTraces) -> list[Surprise]:
    """Return the differences between the model's policies and the observed ones, sorted by caller."""
    differences = []
    for operation, targets in traces.evidence.policies.items():
        if (caller := traces.model_names[operation]) is None:
            continue
        for target, policy in targets.items():
            callee = traces.model_names[target] or traces.trace_names[target]
            service = traces.evidence.observed.operations[target][0]
            stated = traces.stated.get((caller, callee)) or traces.stated.get((caller, service))
            if stated and operation in traces.evidence.programs:
                # The caller's policy spans several calls, so the counts for one of them say little.
                continue
            fallbacks_used = {
                traces.model_names[o] or traces.trace_names[o] for others in policy.replaced for o in others
            }
            differences += [
                Surprise(caller, callee, *difference)
                for difference in _differences(stated, policy, fallbacks_used)
            ]
    return sorted(differences, key=lambda surprise: (surprise.caller, surprise.callee, surprise.kind))


def _differences(
    stated: _StatedPolicy | None, policy: ObservedPolicy, fallbacks_used: set[str]
) -> Iterator[tuple[Literal["call", "attempts", "fallback", "handling"], str, str]]:
    """Yield the kind of each difference for one call, what the model says, and what was observed."""
    if stated is None:
        yield "call", "no such call", f"made {policy.calls:,.0f} times"
        return
    final_failures, limit = sum(policy.lost.values()), f"attempts: {max(stated.attempts)}"
    gave_up_sooner = sum(count for made, count in policy.lost.items() if made < min(stated.attempts))
    if policy.attempts > max(stated.attempts):
        yield "attempts", limit, f"up to {policy.attempts} attempts"
    elif gave_up_sooner >= max(_FEWEST_FAILURES, final_failures / 2):
        yield "attempts", limit, f"gave up sooner in {gave_up_sooner:,.0f} of {final_failures:,.0f} failures"
    stated_fallbacks, without_fallback = ", ".join(sorted(stated.fallbacks)), policy.replaced.get((), 0.0)
    if fallbacks_used - stated.fallbacks:
        yield (
            "fallback",
            f"falls back on {stated_fallbacks}" if stated_fallbacks else "no fallback",
            f"fell back on {', '.join(sorted(fallbacks_used))}",
        )
    elif stated_fallbacks and without_fallback >= max(_FEWEST_FAILURES, final_failures / 2):
        yield (
            "fallback",
            f"falls back on {stated_fallbacks}",
            f"did not in {without_fallback:,.0f} of {final_failures:,.0f} failures",
        )
    failures = policy.survived + policy.fatal
    if (
        failures
        and stated.handlings
        and not any(_handling_fits(h, policy.survived, failures) for h in stated.handlings)
    ):
        yield (
            "handling",
            _describe_handling(stated.handlings[0]),
            f"survived {policy.survived:,.0f} of {failures:,.0f} failures",
        )


def _handling_fits(handling: Handling | None, survived: float, failures: float) -> bool:
    """Whether surviving so many of the failures is consistent with the model's handling.

    Unknown handling never fits, so that whatever the traces show about it is reported.
    """
    if isinstance(handling, str):
        return False
    if isinstance(handling, Survived):
        return not differ(survived, failures, handling.survived, handling.of)
    return _is_likely(survived, failures, handling.value if handling else 0.0, LEVEL)


def _is_likely(count: float, trials: float, chance: float, level: float) -> bool:
    """Whether `count` passes a two-sided exact binomial test at this significance level."""
    return min(upper_tail(count, trials, chance), upper_tail(trials - count, trials, 1 - chance)) > level / 2


def _describe_handling(handling: Handling | None) -> str:
    if isinstance(handling, Survived):
        return f"survived {handling.survived:,.0f} of {handling.of:,.0f} failures"
    if isinstance(handling, str):
        return f"handling {UNKNOWN}"
    return f"survives {handling.value:.0%} of failures" if handling else "a failure is fatal"


def changed_laws(traces: MatchedTraces) -> tuple[dict[str, Rates], dict[tuple[str, str], Rates]]:
    """Return the modules and the interfaces whose failures differ significantly from their laws.

    The significance level of the binomial test is divided by the number of modules (Bonferroni's correction).
    """
    model, evidence = traces.model, traces.evidence
    operations, hierarchy = evidence.observed.operations, model.hierarchy
    first_try_chance = model.laws.chances(np.arange(len(model.modules)), model.time)[0]
    # Each total holds the failures, the trials, and the failures that the model expects.
    by_module: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for (operation, is_retry), trials in evidence.trials.items():
        if name := traces.model_names[operation]:
            retry_law = hierarchy.inherited(model.number(name), "failure_on_retry") if is_retry else None
            chance = retry_law.probability if retry_law else first_try_chance[model.number(name)]
            by_module[operations[operation][0]] += (trials.failures, trials.visits, chance * trials.visits)
    by_interface: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(3))
    # The last entry is for calls with no interface in the model, whose index is -1.
    chances = [*(law.probability for law in model.interfaces.values()), 0.0]
    for (caller, callee), (lost, made) in evidence.transfers.items():
        if (a := traces.model_names[caller]) and (b := traces.model_names[callee]):
            chance = chances[model.interface(model.number(a), model.number(b))]
            by_interface[operations[caller][0], operations[callee][0]] += (lost, made, chance * made)

    def changed(counts: np.ndarray, law: object) -> Rates | None:
        failures, trials, expected = counts.tolist()
        if not trials or _is_likely(failures, trials, min(expected / trials, 1.0), LEVEL / len(by_module)):
            return None
        # A law that was counted has a sampling error of its own, so a two-sample test must agree. Where the
        # model has no law, it is taken to have seen no failure in as many trials as these.
        sample = law.visits if isinstance(law, PerVisit) else trials if law is None else None
        if sample and not differ(failures, trials, sample * expected / trials, sample):
            return None
        return failures / trials, expected / trials

    interfaces = {model.named(pair): law for pair, law in model.interfaces.items()}
    return (
        {
            name: rates
            for name, c in sorted(by_module.items())
            if (rates := changed(c, model.laws[model.number(name)]))
        },
        {
            pair: rates
            for pair, c in sorted(by_interface.items())
            if (rates := changed(c, interfaces.get(pair)))
        },
    )
