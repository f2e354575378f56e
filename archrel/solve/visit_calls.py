"""The calls of one visit, solved without the chain above them and without listing outage states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.tries import Try
from archrel.solve.what_ifs import WhatIf, WhatIfSolver


@dataclass(frozen=True, eq=False)
class VisitCalls:
    """For a visit to each module: the chances that its calls succeed and fail, and their mean time."""

    success: Floats
    failure: Floats
    time: Floats

    @classmethod
    def none(cls, model: Architecture) -> VisitCalls:
        size = len(model.modules)
        return cls(np.ones(size), np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, forward: Forward) -> VisitCalls:
        expression = forward.expression
        calls = cls.none(expression.model)
        for module, work in expression.work.items():
            calls.success[module], calls.failure[module] = forward.once(work)
        return replace(calls, time=expression.graph.beneath(np.nan_to_num(expression.model.time)))


def solve_calls(solver: WhatIfSolver, what_ifs: Sequence[WhatIf], *, in_service: bool) -> Forward:
    """The calls under each what-if.

    In service only an outage that is certain counts. In one run each call draws its callee's outage anew, which
    is only rough.
    """
    down = solver.deployment.unavailability
    outages = dict(
        zip(solver.deployment.modules, (1.0 * (down == 1) if in_service else down).tolist(), strict=True)
    )
    changed = set[Slot]().union(*what_ifs)

    def chances(slot: Slot) -> Try:
        if slot.kind == "outage":
            return 1 - outages[slot.number], outages[slot.number]
        own = solver.base.chances(slot)
        if slot not in changed:
            return own
        laws = [what_if.get(slot) for what_if in what_ifs]
        success, failure = np.transpose([(law.survival, law.probability) if law else own for law in laws])
        return (success.item(), failure.item()) if len(laws) == 1 else (success, failure)

    return Forward(solver.expression, chances)
