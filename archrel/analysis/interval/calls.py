"""The evidence that only calls hold, on retries and on handling, and draws of all inputs as what-ifs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN, Step, Survived, transformed
from archrel.model.flow import ARROW
from archrel.model.laws import Chance, PerVisit
from archrel.model.module import Module
from archrel.solve.averaging.first_run import at_mean_rates
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.operators import Leaf, Slot
from archrel.solve.calls.tries import Try
from archrel.solve.what_ifs import WORK, Reliabilities, RunSolver, WhatIf

DRAW_WORK = WORK / 8  # on outage states for each question, since an interval asks dozens


class CallEvidence:
    """Its inputs are each observed `failure_on_retry`, then each observed handling, where a failure is an error
    that the caller did not survive. `slots` lists where each of them acts in the solver.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        self.solver = RunSolver(at_mean_rates(model)[0] if model.chain.has_end else model, DRAW_WORK)
        expression, hierarchy = self.solver.expression, model.hierarchy
        retries: dict[int, list[Slot]] = {}
        for slot in dict.fromkeys(node.slot for node in expression.nodes if isinstance(node, Leaf)):
            if slot and slot.kind == "retry":
                retries.setdefault(hierarchy.source(slot.number, "failure_on_retry"), []).append(slot)
        laws = {source: hierarchy.stated(source, "failure_on_retry") for source in retries}
        self._retried = [source for source, law in laws.items() if law.visits]
        self.exact_retries = [
            source for source, law in laws.items() if not law.visits and law.probability < 1
        ]
        seen = {q: q.handling for q in expression.handlings if isinstance(q.handling, Survived)}
        self._handlings = list(seen)
        self.exact_handlings = [
            self._name(q) for q in expression.handlings if isinstance(q.handling, Chance) and all(q.handling)
        ]
        self.slots = [retries[source] for source in self._retried]
        self.slots += [[Slot("handled", expression.handlings[question])] for question in seen]
        self.tallies = [(laws[source].failures or 0.0, laws[source].visits) for source in self._retried]
        self.tallies += [(handling.of - handling.survived, handling.of) for handling in seen.values()]

    def describe(self, number: int) -> tuple[str, str]:
        if number < len(self._retried):
            return self.model.modules[self._retried[number]], "retry"
        return self._name(self._handlings[number - len(self._retried)]), "handling"

    def records_with(self, laws: list[PerVisit], *, handled: bool) -> dict[int, Module]:
        """The model's records with a law for each input. With `handled`, unknown handling is certain."""
        model, records = self.model, dict(self.model.records)
        for source, law in zip(self._retried, laws, strict=False):
            records[source] = replace(records[source], failure_on_retry=law)
        drawn = dict(zip(self._handlings, laws[len(self._retried) :], strict=True))

        def changed(caller: int, step: Step) -> Step:
            if step.handled == UNKNOWN and handled:
                return replace(step, handled=Chance(1.0, 0.0))
            if not isinstance(step.handled, Survived):
                return step
            law = drawn.get(HandledCall.of(model, caller, step.target, step.handled))
            return step if law is None else replace(step, handled=Chance(law.survival, law.probability))

        callers = {question.caller for question in (self.solver.expression.handlings if handled else drawn)}
        for module, record in records.items():
            if (caller := model.hierarchy.base(module)) in callers:
                records[module] = replace(record, calls=transformed(record.calls, partial(changed, caller)))
        return records

    def forward(self, what_ifs: Sequence[WhatIf], *, in_service: bool) -> Forward:
        """The calls solved for each what-if. In one run each call meets an outage anew, which is only rough."""
        down = 1.0 * (self._unavailability == 1) if in_service else self._unavailability
        outages = dict(zip(self.solver.deployment.modules, down.tolist(), strict=True))
        changed = set[Slot]().union(*what_ifs)

        def chances(slot: Slot) -> Try:
            if slot.kind == "outage":
                return 1 - outages[slot.number], outages[slot.number]
            own = self.solver.base.chances(slot)
            if slot not in changed:
                return own
            laws = [what_if.get(slot) for what_if in what_ifs]
            success, failure = np.transpose([(law.survival, law.probability) if law else own for law in laws])
            return (success.item(), failure.item()) if len(laws) == 1 else (success, failure)

        return Forward(self.solver.expression, chances)

    @cached_property
    def reference(self) -> Reliabilities:
        """The estimate and its figure if handled, with as many outage states as the headline has."""
        return RunSolver(self.solver.model).solve([{}, self.solver.if_handled])

    @cached_property
    def _unavailability(self) -> Floats:
        """Of each module that can be down, to first order in that of the shared resources."""
        deployment = self.solver.deployment
        count = len(deployment.shared)
        down = deployment.given(np.eye(count + 1, count, dtype=bool) | (deployment.resource_up == 0))[1]
        return np.asarray(np.minimum(down[-1] + deployment.resource_down @ (down[:-1] - down[-1]), 1.0))

    def _name(self, question: HandledCall) -> str:
        return (
            f"{self.model.modules[question.caller]} {ARROW} {', '.join(self.model.named(question.callees))}"
        )
