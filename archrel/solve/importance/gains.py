"""What each remedy would gain.

A remedy is a part that never fails, one more attempt, one more replica, or a change in a transition's
probability.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from archrel.arrays import Floats
from archrel.solve.importance.adjoint import adjoint
from archrel.solve.importance.attempt_gains import AttemptGains, attempt_gains
from archrel.solve.importance.birnbaum import chain_birnbaum
from archrel.solve.importance.call_gains import call_gains
from archrel.solve.importance.chain_gains import exact_gains
from archrel.solve.importance.outage_gains import OutageGain
from archrel.solve.importance.parts import Parts
from archrel.solve.importance.transitions import (
    TransitionSensitivities,
    call_sensitivities,
    chain_sensitivities,
)
from archrel.solve.outcome import Outcome
from archrel.solve.usage import Usage
from archrel.solve.what_ifs import WhatIfSolver


@dataclass(frozen=True, eq=False)
class Gains:
    """Every gain is a rise in the reliability of one run. The arrays run over the parts."""

    outcome: Outcome  # before any remedy
    birnbaum: Floats
    if_perfect: Floats
    transitions: TransitionSensitivities
    notices: list[str]
    attempts: AttemptGains | None = None
    outages: Mapping[int, OutageGain] = field(default_factory=dict)  # by module
    # `if_perfect` with all unknown handling taken as handled. It is None if no handling is unknown.
    if_perfect_and_handled: Floats | None = None
    is_estimated: bool = False  # whether outage states were sampled for any of this


def gains_of_chain(parts: Parts, outcome: Outcome, use: Usage) -> Gains:
    """The gains in a plain chain, which has no attempts or replicas to add."""
    solved = adjoint(parts.model, use.solver)
    birnbaum, (if_perfect, notices) = chain_birnbaum(solved), exact_gains(solved, parts, use, outcome)
    transitions = chain_sensitivities(solved, mostly_succeeds=outcome.reliability > 0.5)
    return Gains(outcome, parts.total(birnbaum.law, birnbaum.interface), if_perfect, transitions, notices)


def gains_of_calls(
    parts: Parts, solver: WhatIfSolver, outcome: Outcome, if_handled: tuple[WhatIfSolver, Outcome] | None
) -> Gains:
    """The gains in a model with calls or outages.

    `if_handled` is the solver and outcome of the same model with all unknown handling taken as handled, or
    None if no handling is unknown.
    """
    gains, attempts = call_gains(solver, parts, outcome), attempt_gains(solver)
    handled = call_gains(if_handled[0], parts, if_handled[1]) if if_handled else None
    notices = [*outcome.notices, *gains.notices, *attempts.notices]
    is_exact = gains.is_exact and attempts.is_exact and (handled is None or handled.is_exact)
    if not is_exact:
        notices.append(
            "There are too many outage states to solve them all for every gain, so the gains are estimated from "
            "the likely states and a sample of the rest. One that needs several outages at once is rough."
        )
    return Gains(
        outcome,
        gains.birnbaum,
        gains.gain,
        call_sensitivities(solver, mostly_succeeds=outcome.reliability > 0.5),
        notices,
        attempts,
        gains.outages,
        handled.gain if handled else None,
        not is_exact or outcome.bounds is not None,
    )
