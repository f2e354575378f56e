"""Competing risks: a run ends in failure, at END, or at a horizon that is exponentially distributed.

R(t) needs a transient solution, but the chance of failing before an exponential horizon with mean t needs one
linear solve, and it responds to the model's inputs in much the same way. That makes it a cheap guide to how
long a simulation will take and to which draws of the inputs are the bad ones. It is never a result.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import FailingChain, failing_chain
from archrel.solve.visit_calls import VisitCalls

_HUGE = 1e100  # a hazard that stands for infinity, and whose products stay finite


@dataclass(frozen=True, eq=False)
class CompetingRisks:
    """One run. It fails, or it is censored: by the horizon, or at an END that starts no new run."""

    chain: FailingChain
    solver: Absorbing
    visits: Floats  # by state, as are the next two
    completed: Floats  # the chance that neither an intensity nor the horizon cuts a visit short
    censoring: Floats  # the chance that the run is censored in a visit or right after it
    restarts: bool
    failure: float
    censored: float


def visit_ends(
    rate: Floats, time: Floats, duration: Floats, horizon: float | None
) -> tuple[Floats, Floats, Floats]:
    """The chances that a visit is completed, that its intensity strikes first, and that the horizon does.

    The intensity acts for the module's own `time`, out of the visit's `duration`.
    """
    with np.errstate(over="ignore"):
        hazard = np.minimum(rate * time, _HUGE)
        if horizon is None:
            return np.exp(-hazard), -np.expm1(-hazard), np.zeros_like(hazard)
        expiry = np.minimum(duration / max(horizon, 1e-300), _HUGE)
    completed = 1 / (1 + hazard + expiry)
    return completed, hazard * completed, expiry * completed


def competing_risks(
    model: Architecture, rates: Floats, calls: VisitCalls, horizon: float | None
) -> CompetingRisks:
    """`rates` stand in for the modules' intensities. Without a horizon, visits take their fixed times."""
    chain, time = model.chain, np.nan_to_num(model.chain.time)
    completed, struck, expired = visit_ends(
        rates[chain.module], time, time + calls.time[chain.module], horizon
    )
    failure, survival = model.laws.chances(chain.module, 0.0)
    failure = struck + completed * (failure + survival * calls.failure[chain.module])
    failing = failing_chain(model, (failure, completed * survival * calls.success[chain.module]))
    solver = Absorbing(failing.moves, failing.exits + expired)
    restarts = horizon is not None and model.on_end == "restart"
    censoring = expired + (0.0 if restarts else failing.finished)
    visits = solver.visits(chain.start)
    ends = float(visits @ failing.lost), float(visits @ censoring) + (0.0 if restarts else chain.empty)
    return CompetingRisks(failing, solver, visits, completed, censoring, restarts, *ends)
