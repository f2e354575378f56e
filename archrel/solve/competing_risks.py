"""Competing risks: a run ends by failing, by reaching END, or at a random time limit, the horizon.

R(t) needs a transient solution. The chance of failing before an exponentially distributed horizon with mean t
needs only one linear solve, and it responds to the model's inputs in much the same way. That makes it a cheap
guide to how long a simulation will take, and to which random draws of uncertain inputs give the lowest
reliability. It is never reported as a result.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import FailingChain, failing_chain
from archrel.solve.visit_calls import VisitCalls

_HUGE = 1e100  # the cap on a cumulative hazard; it stands for infinity, but its products stay finite


@dataclass(frozen=True, eq=False)
class CompetingRisks:
    """The solution for one run, which may fail or be censored.

    It is censored if the horizon comes first, or if it reaches END and no new run follows.
    """

    chain: FailingChain
    solver: Absorbing
    visits: Floats  # the expected visits to each state
    completed: Floats  # by state, the chance that neither a failure rate nor the horizon cuts a visit short
    censoring: Floats  # by state, the chance that the run is censored in a visit or right after it
    restarts: bool  # whether a new run follows END
    failure: float  # the chance that the run fails
    censored: float  # the chance that the run is censored


def visit_ends(
    rate: Floats, time: Floats, duration: Floats, horizon: float | None
) -> tuple[Floats, Floats, Floats]:
    """The chances that a visit is completed, that its failure rate ends it, and that the horizon does.

    The `rate` acts only during the module's own `time`, while the horizon can come in the whole `duration`,
    which includes the calls. With a horizon the visit's length is exponentially distributed, and without one
    it is fixed.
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
    """Solve one run, with the constant `rates` in place of the modules' intensities.

    `horizon` is the mean of the time limit. If it is None there is no limit, and visits take their fixed
    times.
    """
    chain, time = model.chain, np.nan_to_num(model.chain.time)
    completed, failed_by_rate, expired = visit_ends(
        rates[chain.module], time, time + calls.time[chain.module], horizon
    )
    failure, survival = model.laws.chances(chain.module, 0.0)
    failure = failed_by_rate + completed * (failure + survival * calls.failure[chain.module])
    failing = failing_chain(model, (failure, completed * survival * calls.success[chain.module]))
    solver = Absorbing(failing.moves, failing.exits + expired)
    restarts = horizon is not None and model.on_end == "restart"
    censoring = expired + (0.0 if restarts else failing.finished)
    visits = solver.visits(chain.start)
    ends = float(visits @ failing.lost), float(visits @ censoring) + (0.0 if restarts else chain.empty)
    return CompetingRisks(failing, solver, visits, completed, censoring, restarts, *ends)
