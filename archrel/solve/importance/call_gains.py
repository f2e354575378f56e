"""For a model with calls or outages: each part's Birnbaum importance, and the gain if it never failed.

One backward pass over the call expression gives every importance. A gain needs a what-if of its own, since
retries make the reliability far from linear in a law. The what-ifs are solved together, as columns of the
same arrays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.solve.calls.operators import Slot
from archrel.solve.importance.outage_gains import FEWEST_STATES, SOLVES_A_STATE, OutageGain, outage_gains
from archrel.solve.importance.parts import Parts
from archrel.solve.importance.what_if_gains import affordable_solves, affordable_what_ifs, what_if_gains
from archrel.solve.outcome import Outcome
from archrel.solve.usage import usage
from archrel.solve.what_ifs import NEVER_FAILS, WhatIf, WhatIfSolver, failing

FEWEST_PARTS = 50  # gains are solved for at least this many parts, however large the model is


@dataclass(frozen=True, eq=False)
class CallGains:
    """The arrays run over the parts. A gain is NaN where the model is too large to solve for it."""

    birnbaum: Floats
    gain: Floats
    outages: dict[int, OutageGain]  # by module
    is_exact: bool  # False if outage states were sampled
    notices: list[str]


def call_gains(solver: WhatIfSolver, parts: Parts, outcome: Outcome) -> CallGains:
    """Solve for as many gains as the work allows, starting with the parts that are likely to gain most.

    `outcome` is that of the solver's model.
    """
    birnbaum, first_order, can_fail = _first_order(solver, parts)
    blame = parts.total(outcome.modules, outcome.interfaces)
    priority = np.maximum(first_order, blame)
    # If outage states were sampled, the blame misses most modules' outages, so a rough figure is added.
    if solver.deployment.modules:
        priority[solver.deployment.modules] += _outage_risk(solver)
    order = np.argsort(-priority, kind="stable")
    fallible = order[can_fail[order] > 0].tolist()
    can_be_down = order[np.isin(order, solver.deployment.modules)].tolist()
    most = max(affordable_what_ifs(solver), FEWEST_PARTS)
    states = FEWEST_STATES if solver.deployment.shared or not solver.drawn.all() else 1
    most_down = max(int(affordable_solves(solver) / (SOLVES_A_STATE * states)), FEWEST_PARTS)

    gain = np.zeros(len(birnbaum))
    gain[fallible[:most]], is_exact = what_if_gains(
        solver, [_perfect(solver, parts, part) for part in fallible[:most]]
    )
    outages, outages_exact = outage_gains(solver, can_be_down[:most_down], outcome.unreliability)
    for module, outage in outages.items():
        gain[module] += outage.always_up_if_perfect
    gain[[*fallible[most:], *can_be_down[most_down:]]] = np.nan
    notices = []
    if (unsolved := np.isnan(gain)).any():
        notices.append(
            f"The model is so large that gains are solved only for the parts that promise most. Each of the "
            f"{unsolved.sum():,} others has its importance and its share, which is at most "
            f"{100 * blame[unsolved].max() / (outcome.unreliability or 1):.2g}%."
        )
    return CallGains(birnbaum, gain, outages, is_exact and outages_exact, notices)


def _first_order(solver: WhatIfSolver, parts: Parts) -> Floats:
    """Three rows, with a column for each part.

    They hold its Birnbaum importance, its first-order gain (the importance times its chance of failing), and
    a figure that is above 0 if it can fail.
    """
    model = solver.model
    modules, interfaces = np.zeros((3, len(model.modules))), np.zeros((3, len(model.interfaces)))
    for slot, importance in solver.importance().items():
        if slot.kind != "handled":
            failure = float(solver.run_model.chances(slot)[1])
            # The time of a visit may depend on the history, so the module's worst state counts.
            if slot.kind == "law" and slot.number in solver.run_model.states_of:
                failure = float(
                    np.fmax(
                        failure, solver.run_model.visit_failure[solver.run_model.states_of[slot.number]]
                    ).max()
                )
            figures = interfaces if slot.kind == "interface" else modules
            figures[:, slot.number] += importance, importance * failure, failure
    return np.array([parts.total(*pair) for pair in zip(modules, interfaces, strict=True)])


def _outage_risk(solver: WhatIfSolver) -> Floats:
    """For each module that can be down, roughly the chance that a run calls it while it is.

    Only states with at most one resource down count. The figure is 0 for a module whose outage fails no run.
    """
    deployment, model = solver.deployment, solver.model
    single = np.eye(len(deployment.shared) + 1, len(deployment.shared), -1, dtype=bool)
    down = np.append(1.0, deployment.resource_down) @ deployment.given(single)[1]
    called = np.minimum(model.by_owner(usage(model).visits)[deployment.modules], 1.0)
    return np.where(solver.factorable_outages[1], 0.0, down * called)


def _perfect(solver: WhatIfSolver, parts: Parts, part: int) -> WhatIf:
    """The what-if in which the part's law never fails. Its outages stay as they are."""
    if part < parts.count:
        return failing(solver.model, parts.module(part), NEVER_FAILS)
    return {Slot("interface", part - parts.count): NEVER_FAILS}
