"""The calls whose handling is unknown, ranked as the fault injections that are worth running."""

from __future__ import annotations

from dataclasses import dataclass

from archrel.analysis.impact.injection import Injector
from archrel.model.calls import UNKNOWN
from archrel.solve.calls.operators import Slot
from archrel.solve.what_ifs import ALWAYS_FAILS, NEVER_FAILS


@dataclass(frozen=True)
class Untested:
    """With the callee down: the reliability if this call is fatal, and if it is handled. `at_stake` is the gap.

    Other unknown calls to the callee are taken as handled, so that the gap is this call's own, and those
    above it as fatal.
    """

    caller: str
    callee: str
    reliability: float
    reliability_if_handled: float
    at_stake: float


def rank_untested(injector: Injector) -> tuple[Untested, ...]:
    solver, model = injector.solver, injector.model
    unknown = {call: slot for call, slot in solver.handlings.items() if call.handling == UNKNOWN}
    to_module: dict[int, list[Slot]] = {}
    for call, slot in unknown.items():
        for callee in call.callees:
            to_module.setdefault(model.hierarchy.owner(callee), []).append(slot)
    what_ifs = []
    for call, slot in unknown.items():
        owners = {model.hierarchy.owner(callee) for callee in call.callees}
        handled = {slot: NEVER_FAILS for owner in owners for slot in to_module[owner]}
        outage = {**injector.down(model.named(list(owners))), **handled}
        what_ifs += [
            outage | {slot: ALWAYS_FAILS},
            outage | {slot: NEVER_FAILS},
        ]
    found = injector.solve(what_ifs, both=False).reliability.reshape(-1, 2).tolist()
    calls = [
        Untested(
            model.modules[call.caller],
            ", ".join(model.named(call.callees)),
            fatal,
            handled,
            handled - fatal,
        )
        for call, (fatal, handled) in zip(unknown, found, strict=True)
    ]
    return tuple(sorted(calls, key=lambda call: -call.at_stake))
