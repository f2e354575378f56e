"""The observed counts that only calls have: of failures on a retry, and of failures that were handled."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN, Step, Survived, transformed
from archrel.model.flow import ARROW
from archrel.model.laws import Chance, PerVisit
from archrel.model.module import Module
from archrel.solve.averaging.rates import without_varying_laws
from archrel.solve.calls.expression import HandledCall
from archrel.solve.calls.operators import Slot
from archrel.solve.outcome import Reliabilities
from archrel.solve.solver import Solver
from archrel.solve.what_ifs import WORK

# The limit on the work that one solve spends on outage states. It is a fraction of the usual limit, because
# an interval needs dozens of solves.
DRAW_WORK = WORK / 8


class RetryAndHandlingEvidence:
    """The uncertain inputs within a model's calls, and the solver of those calls.

    The inputs are each `failure_on_retry` that is given as counts, and then each `handled` that is. For the
    second kind, a failure is an error that the caller did not survive. For each input, `observations` holds
    its failures and trials, and `slots` holds the solver's probabilities that it sets.

    `exact_retries` and `exact_handlings` list the probabilities that are given without counts, for a notice.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        # A model without END has no run over which to average a time-varying law. So such laws are left out
        # here, and a what-if supplies their rates where they are needed.
        self.solver = Solver(
            model if model.chain.has_end else without_varying_laws(model), work=DRAW_WORK, pooled=False
        )
        handlings, hierarchy = self.solver.handlings, model.hierarchy
        retries: dict[int, list[Slot]] = {}
        for slot in self.solver.retries:
            retries.setdefault(hierarchy.source(slot.number, "failure_on_retry"), []).append(slot)
        laws = {source: hierarchy.stated(source, "failure_on_retry") for source in retries}
        self._retry_modules = [source for source, law in laws.items() if law.visits]
        self.exact_retries = [
            source for source, law in laws.items() if not law.visits and law.probability < 1
        ]
        observed = {call: call.handling for call in handlings if isinstance(call.handling, Survived)}
        self._handled_calls = list(observed)
        self.exact_handlings = [
            self._name(call) for call in handlings if isinstance(call.handling, Chance) and all(call.handling)
        ]
        self.slots = [retries[source] for source in self._retry_modules]
        self.slots += [[handlings[call]] for call in observed]
        self.observations = [
            (laws[source].failures or 0.0, laws[source].visits) for source in self._retry_modules
        ]
        self.observations += [
            (handling.of - handling.survived, handling.of) for handling in observed.values()
        ]

    def describe(self, number: int) -> tuple[str, str]:
        """Return the name and the kind of the input with this number."""
        if number < len(self._retry_modules):
            return self.model.modules[self._retry_modules[number]], "retry"
        return self._name(self._handled_calls[number - len(self._retry_modules)]), "handling"

    def records_with(self, laws: list[PerVisit], *, handled: bool) -> dict[int, Module]:
        """Return the model's module records with `laws`, one for each input, in place of the observed counts.

        With `handled`, every call whose handling is unknown is taken as handled.
        """
        model, records = self.model, dict(self.model.records)
        for source, law in zip(self._retry_modules, laws, strict=False):
            records[source] = replace(records[source], failure_on_retry=law)
        drawn = dict(zip(self._handled_calls, laws[len(self._retry_modules) :], strict=True))

        def changed(caller: int, step: Step) -> Step:
            if step.handled == UNKNOWN and handled:
                return replace(step, handled=Chance(1.0, 0.0))
            if not isinstance(step.handled, Survived):
                return step
            law = drawn.get(HandledCall.of(model, caller, step.target, step.handled))
            return step if law is None else replace(step, handled=Chance(law.survival, law.probability))

        callers = {call.caller for call in (self.solver.handlings if handled else drawn)}
        for module, record in records.items():
            if (caller := model.hierarchy.base(module)) in callers:
                records[module] = replace(record, calls=transformed(record.calls, partial(changed, caller)))
        return records

    @cached_property
    def reference(self) -> Reliabilities:
        """The reliability at the estimates, solved with the full limit on work.

        It has two entries: for the model as it is, and with all unknown handling taken as handled.
        """
        return Solver(self.solver.model).reliabilities([{}, self.solver.if_handled])

    def _name(self, call: HandledCall) -> str:
        return f"{self.model.modules[call.caller]} {ARROW} {', '.join(self.model.named(call.callees))}"
