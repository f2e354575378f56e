"""Ranks the calls whose handling is unknown, to show which fault injections are most worth running.

The handling of a call is whether the caller survives its failure. It is unknown if, for example, the traces
that the model was learned from never show the call failing.
"""

from __future__ import annotations

from dataclasses import dataclass

from archrel.analysis.impact.injection import Injector
from archrel.model.calls import UNKNOWN
from archrel.solve.calls.operators import Slot
from archrel.solve.what_ifs import ALWAYS_FAILS, NEVER_FAILS


@dataclass(frozen=True)
class Untested:
    """The reliability while a call's callee is down, if the call's failure is fatal and if it is handled.

    `at_stake` is the difference between the two. Other calls of unknown handling to the same module are taken
    as handled, so that the difference is due to this call alone. All remaining calls of unknown handling,
    such as those that lead to the caller, are taken as fatal.
    """

    caller: str
    callee: str
    reliability: float
    reliability_if_handled: float
    at_stake: float


def rank_untested(injector: Injector) -> tuple[Untested, ...]:
    solver, model = injector.solver, injector.model
    unknown = {call: slot for call, slot in solver.handlings.items() if call.handling == UNKNOWN}
    slots_by_callee: dict[int, list[Slot]] = {}
    for call, slot in unknown.items():
        for callee in call.callees:
            slots_by_callee.setdefault(model.hierarchy.owner(callee), []).append(slot)
    what_ifs = []
    for call, slot in unknown.items():
        owners = {model.hierarchy.owner(callee) for callee in call.callees}
        handled = {slot: NEVER_FAILS for owner in owners for slot in slots_by_callee[owner]}
        outage = {**injector.down(model.named(list(owners))), **handled}
        # The slot holds the chance that the caller fails to handle the failure of this call.
        what_ifs += [
            outage | {slot: ALWAYS_FAILS},
            outage | {slot: NEVER_FAILS},
        ]
    reliabilities = injector.solve(what_ifs, with_handled=False).reliability.reshape(-1, 2).tolist()
    calls = [
        Untested(
            model.modules[call.caller],
            ", ".join(model.named(call.callees)),
            fatal,
            handled,
            handled - fatal,
        )
        for call, (fatal, handled) in zip(unknown, reliabilities, strict=True)
    ]
    return tuple(sorted(calls, key=lambda call: -call.at_stake))
