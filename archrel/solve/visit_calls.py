"""Solve the calls of one visit to each module, without the Markov chain or an enumeration of outages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.tries import TryChances
from archrel.solve.what_ifs import WhatIf, WhatIfSolver


@dataclass(frozen=True, eq=False)
class VisitCalls:
    """For a visit to each module: the chances that its calls succeed and fail, and their mean time."""

    success: Floats
    failure: Floats
    time: Floats

    @classmethod
    def none(cls, model: Architecture) -> VisitCalls:
        """The figures for a model in which no module makes a call."""
        size = len(model.modules)
        return cls(np.ones(size), np.zeros(size), np.zeros(size))

    @classmethod
    def of(cls, forward: Forward) -> VisitCalls:
        """Read the figures from calls that were solved for a single what-if."""
        expression = forward.expression
        calls = cls.none(expression.model)
        for module, work in expression.work.items():
            calls.success[module], calls.failure[module] = forward.once(work)
        return replace(calls, time=expression.graph.beneath(np.nan_to_num(expression.model.time)))


def solve_calls(solver: WhatIfSolver, what_ifs: Sequence[WhatIf], *, in_service: bool) -> Forward:
    """Solve the calls under each what-if, which is a set of changes to the model's probabilities.

    With `in_service`, a module is down only if it is always down. Otherwise each call finds its callee down
    independently of the other calls. That is only an approximation, since an outage lasts for the whole run.
    """
    down = solver.deployment.unavailability
    outages = dict(
        zip(solver.deployment.modules, (1.0 * (down == 1) if in_service else down).tolist(), strict=True)
    )
    changed = set[Slot]().union(*what_ifs)

    def chances(slot: Slot) -> TryChances:
        if slot.kind == "outage":
            return 1 - outages[slot.number], outages[slot.number]
        stated = solver.run_model.chances(slot)
        if slot not in changed:
            return stated
        laws = [what_if.get(slot) for what_if in what_ifs]
        success, failure = np.transpose([(law.survival, law.probability) if law else stated for law in laws])
        return (success.item(), failure.item()) if len(laws) == 1 else (success, failure)

    return Forward(solver.expression, chances)
