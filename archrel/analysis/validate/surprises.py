"""What traces show of each call, against what a model of calls says of it."""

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

_FEW = 3  # fewer failures than this may be a caller that was failing anyway
Rates = tuple[float, float]  # observed, and in the model


@dataclass(frozen=True)
class Surprise:
    """A call that behaved otherwise than the model says. Of a module's own failures there is no `caller`."""

    caller: str | None
    callee: str
    kind: Literal["call", "attempts", "fallback", "handling", "failures"]
    model: str
    observed: str


@dataclass
class _Site:
    """What the model says of the calls from one operation to another, over all places that make them."""

    attempts: set[int] = field(default_factory=set)
    fallbacks: set[str] = field(default_factory=set)
    handlings: list[Handling | None] = field(default_factory=list)  # none where something else covers it


class Traced:
    """Traces in the terms of a model. `suspects` are the modules that were made to fail."""

    def __init__(self, model: Architecture, trees: CallTrees, suspects: Collection[str] = ()) -> None:
        self.model, seen, known = model, Observed(trees), set(model.modules)
        self.sites: dict[tuple[str, str], _Site] = defaultdict(_Site)
        for module in model.records:
            for call in call_sites(model.hierarchy.tree(module)):
                self._add_site(self._base(model.modules[module]), call)
        self.guesses = self._name_silent_callees(seen, suspects)
        self.written = operation_names(seen)
        # By operation, the model's name for it. A module that lists no operations stands for all of its own.
        divided = {model.modules[parent] for parent in model.hierarchy.parents.values()}
        self.names = [
            name if name in known else service if service in known - divided else None
            for name, (service, _) in zip(self.written, seen.operations, strict=True)
        ]
        # Under an outage the traces alone cannot tell a fallback from a call that is always made.
        codes = defaultdict(list)
        for code, name in enumerate(self.names):
            codes[name].append(code)
        expected: dict[int, dict[int, dict[int, bool]]] = defaultdict(dict)
        for (caller, callee), site in self.sites.items():
            others = {code: False for name in site.fallbacks for code in codes[name]}
            for operation in codes[caller] if others else ():
                expected[operation] |= dict.fromkeys(codes[callee], others)
        self.evidence = Evidence(seen, expected)

    def _name_silent_callees(self, seen: Observed, suspects: Collection[str]) -> dict[str, str]:
        """A service that is down leaves no span, so the traces know it only by its host, and not its operation.

        It is taken to be what the model calls there. Returns the hosts that were taken for a service.
        """
        model, written, guesses = self.model, operation_names(seen), dict[str, str]()
        owner = {name: model.owners[model.owner[number]] for number, name in enumerate(model.modules)}
        silent = {code for code, name in enumerate(written) if code not in seen.nodes and name not in owner}
        heard = {seen.operations[code][0] for code in range(len(written)) if code not in silent}
        for operation, nodes in seen.nodes.items():
            caller = written[operation] if written[operation] in owner else seen.operations[operation][0]
            callees = [callee for source, callee in self.sites if source == caller]
            unknown = list(
                dict.fromkeys(a.target for n in nodes for a in seen.attempts[n] if a.target in silent)
            )
            hosts = list(dict.fromkeys(h for t in unknown if (h := seen.operations[t][0]) not in owner))
            absent = list(dict.fromkeys(owner[callee] for callee in callees if owner[callee] not in heard))
            absent = [name for name in absent if name not in {seen.operations[t][0] for t in unknown}]
            # Both lists are in the order of the calls, so a fallback that was never reached comes after.
            taken = dict(zip(hosts, [name for name in absent if name in suspects] or absent, strict=False))
            guesses |= taken
            changes = {}
            for target in unknown:
                service = taken.get(seen.operations[target][0], seen.operations[target][0])
                if callee := next((callee for callee in callees if owner[callee] == service), None):
                    changes[target] = seen.code_of((service, callee.removeprefix(service).removeprefix(":")))
            for node in nodes if changes else ():
                seen.attempts[node] = [
                    a._replace(target=changes.get(a.target, a.target)) for a in seen.attempts[node]
                ]
        return guesses

    def _base(self, name: str) -> str:
        return self.model.modules[self.model.hierarchy.base(self.model.number(name))]

    def _add_site(self, caller: str, call: CallSite) -> None:
        site = self.sites[caller, self._base(call.callee)]
        site.attempts |= {call.own_attempts, call.attempts}
        if call.fallback is not None:
            site.fallbacks.update(self._base(callee) for callee, _ in mean_calls(call.fallback))
        elif not call.quorum:
            site.handlings.append(call.handlings[-1] if call.handlings else None)


def surprises(traced: Traced) -> list[Surprise]:
    found = []
    for operation, targets in traced.evidence.policies.items():
        if (caller := traced.names[operation]) is None:
            continue
        for target, policy in targets.items():
            callee = traced.names[target] or traced.written[target]
            service = traced.evidence.observed.operations[target][0]
            site = traced.sites.get((caller, callee)) or traced.sites.get((caller, service))
            if site and operation in traced.evidence.programs:
                continue  # it treats several calls as one, so what it does with each alone says little
            used = {traced.names[o] or traced.written[o] for others in policy.replaced for o in others}
            found += [
                Surprise(caller, callee, *difference) for difference in _differences(site, policy, used)
            ]
    return sorted(found, key=lambda surprise: (surprise.caller, surprise.callee, surprise.kind))


def _differences(
    site: _Site | None, policy: ObservedPolicy, used: set[str]
) -> Iterator[tuple[Literal["call", "attempts", "fallback", "handling"], str, str]]:
    if site is None:
        yield "call", "no such call", f"made {policy.calls:,.0f} times"
        return
    lost, limit = sum(policy.lost.values()), f"attempts: {max(site.attempts)}"
    sooner = sum(count for made, count in policy.lost.items() if made < min(site.attempts))
    if policy.attempts > max(site.attempts):
        yield "attempts", limit, f"up to {policy.attempts} attempts"
    elif sooner >= max(_FEW, lost / 2):
        yield "attempts", limit, f"gave up sooner in {sooner:,.0f} of {lost:,.0f} failures"
    stated, alone = ", ".join(sorted(site.fallbacks)), policy.replaced.get((), 0.0)
    if used - site.fallbacks:
        yield (
            "fallback",
            f"falls back on {stated}" if stated else "no fallback",
            f"fell back on {', '.join(sorted(used))}",
        )
    elif stated and alone >= max(_FEW, lost / 2):
        yield "fallback", f"falls back on {stated}", f"did not in {alone:,.0f} of {lost:,.0f} failures"
    failures = policy.survived + policy.fatal
    if failures and site.handlings and not any(_fits(h, policy.survived, failures) for h in site.handlings):
        yield (
            "handling",
            _said(site.handlings[0]),
            f"survived {policy.survived:,.0f} of {failures:,.0f} failures",
        )


def _fits(handling: Handling | None, survived: float, failures: float) -> bool:
    if isinstance(handling, str):
        return False
    if isinstance(handling, Survived):
        return not differ(survived, failures, handling.survived, handling.of)
    return _is_likely(survived, failures, handling.value if handling else 0.0, LEVEL)


def _is_likely(count: float, trials: float, chance: float, level: float) -> bool:
    return min(upper_tail(count, trials, chance), upper_tail(trials - count, trials, 1 - chance)) > level / 2


def _said(handling: Handling | None) -> str:
    if isinstance(handling, Survived):
        return f"survived {handling.survived:,.0f} of {handling.of:,.0f} failures"
    if isinstance(handling, str):
        return f"handling {UNKNOWN}"
    return f"survives {handling.value:.0%} of failures" if handling else "a failure is fatal"


def changed_laws(traced: Traced) -> tuple[dict[str, Rates], dict[tuple[str, str], Rates]]:
    """The modules and interfaces that fail more or less often than the model says, at 1% over all of them."""
    model, evidence = traced.model, traced.evidence
    operations, hierarchy = evidence.observed.operations, model.hierarchy
    own = model.laws.chances(np.arange(len(model.modules)), model.time)[0]
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))  # failures, trials, expected failures
    for (operation, is_retry), trials in evidence.trials.items():
        if name := traced.names[operation]:
            again = hierarchy.inherited(model.number(name), "failure_on_retry") if is_retry else None
            chance = again.probability if again else own[model.number(name)]
            totals[operations[operation][0]] += (trials.failures, trials.visits, chance * trials.visits)
    crossings: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(3))
    chances = [*(law.probability for law in model.interfaces.values()), 0.0]
    for (caller, callee), (lost, made) in evidence.transfers.items():
        if (a := traced.names[caller]) and (b := traced.names[callee]):
            chance = chances[model.interface(model.number(a), model.number(b))]
            crossings[operations[caller][0], operations[callee][0]] += (lost, made, chance * made)

    def changed(counts: np.ndarray, law: object) -> Rates | None:
        failures, trials, expected = counts.tolist()
        if not trials or _is_likely(failures, trials, min(expected / trials, 1.0), LEVEL / len(totals)):
            return None
        # A law that was counted has noise of its own. So has an interface that was never seen to fail.
        sample = law.visits if isinstance(law, PerVisit) else trials if law is None else None
        if sample and not differ(failures, trials, sample * expected / trials, sample):
            return None
        return failures / trials, expected / trials

    interfaces = {model.named(pair): law for pair, law in model.interfaces.items()}
    return (
        {
            name: rates
            for name, c in sorted(totals.items())
            if (rates := changed(c, model.laws[model.number(name)]))
        },
        {pair: rates for pair, c in sorted(crossings.items()) if (rates := changed(c, interfaces.get(pair)))},
    )
