"""The evidence that only calls hold, on retries and on handling."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN, Step, Survived, transformed
from archrel.model.flow import ARROW
from archrel.model.laws import Chance, PerVisit
from archrel.model.module import Module
from archrel.solve.averaging.rates import (
    without_varying_laws,
)
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Slot
from archrel.solve.outcome import Reliabilities
from archrel.solve.solver import Solver
from archrel.solve.what_ifs import WORK

DRAW_WORK = WORK / 8  # on outage states for each question, since an interval asks dozens


class CallEvidence:
    """Its inputs are each observed `failure_on_retry`, then each observed handling, where a failure is an error
    that the caller did not survive. `slots` lists where each of them acts in the solver.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        # Without END there is no run to average over, and each what-if gives the varying laws their rates.
        self.solver = Solver(
            model if model.chain.has_end else without_varying_laws(model), work=DRAW_WORK, pooled=False
        )
        handlings, hierarchy = self.solver.handlings, model.hierarchy
        retries: dict[int, list[Slot]] = {}
        for slot in self.solver.retries:
            retries.setdefault(hierarchy.source(slot.number, "failure_on_retry"), []).append(slot)
        laws = {source: hierarchy.stated(source, "failure_on_retry") for source in retries}
        self._retried = [source for source, law in laws.items() if law.visits]
        self.exact_retries = [
            source for source, law in laws.items() if not law.visits and law.probability < 1
        ]
        seen = {q: q.handling for q in handlings if isinstance(q.handling, Survived)}
        self._handlings = list(seen)
        self.exact_handlings = [
            self._name(q) for q in handlings if isinstance(q.handling, Chance) and all(q.handling)
        ]
        self.slots = [retries[source] for source in self._retried]
        self.slots += [[handlings[question]] for question in seen]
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

        callers = {question.caller for question in (self.solver.handlings if handled else drawn)}
        for module, record in records.items():
            if (caller := model.hierarchy.base(module)) in callers:
                records[module] = replace(record, calls=transformed(record.calls, partial(changed, caller)))
        return records

    @cached_property
    def reference(self) -> Reliabilities:
        """The estimate and its figure if handled, with as many outage states as the headline has."""
        return Solver(self.solver.model).reliabilities([{}, self.solver.if_handled])

    def _name(self, question: HandledCall) -> str:
        return (
            f"{self.model.modules[question.caller]} {ARROW} {', '.join(self.model.named(question.callees))}"
        )
