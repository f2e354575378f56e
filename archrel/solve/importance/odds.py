"""The gradient of the odds of failure, from two linear solves on the chain of competing risks (adjoint method).

It is only rough for R(t) and for outages. Intervals use it to rank their draws, and never as a result.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, sums
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import hand_over_chances
from archrel.solve.averaging.rates import mean_rates
from archrel.solve.calls.backward import by_slot
from archrel.solve.calls.operators import Slot
from archrel.solve.competing_risks import competing_risks
from archrel.solve.importance.birnbaum import Birnbaum, of_kind
from archrel.solve.visit_calls import VisitCalls, solve_calls
from archrel.solve.what_ifs import WhatIf, WhatIfSolver, at_rates

# The limit on the visits before the horizon, in a model without END. Beyond it, the differences between the
# values of the states are lost in rounding.
_MAX_VISITS = 1e7


@dataclass(frozen=True, eq=False)
class OddsGradient:
    """All derivatives share one unknown positive factor. Those of a row of transitions are less the row's mean."""

    parts: Birnbaum
    slots: Mapping[Slot, float]  # by the chance of failing of each slot in the calls
    moves: Floats  # by the probability of each stored move of the chain
    ends: Floats  # by each state's probability of END
    starts: Floats  # by the probability of starting in each state, and last by that of a run without a visit


def odds_gradient(
    model: Architecture,
    horizon: float | None,
    solver: WhatIfSolver | None = None,
    what_if: WhatIf | None = None,
) -> OddsGradient:
    """For one run, or for the system in service up to `horizon`. `solver` solves the calls, under `what_if`."""
    chain, size = model.chain, len(model.modules)
    rates, calls, forward = mean_rates(model, horizon), VisitCalls.none(model), None
    if solver:
        what_if = {**(what_if or {}), **at_rates(model, {m: rates[m] for m in model.laws.varying})}
        forward = solve_calls(solver, [what_if], in_service=horizon is not None)
        calls = VisitCalls.of(forward)
    if horizon is not None and not chain.has_end:
        horizon = min(horizon, _MAX_VISITS * float((chain.time + calls.time[chain.module]).max()))
    run = competing_risks(model, rates, calls, horizon)
    # The derivative of failure / censored is in proportion to that of the expected value of a run, if
    # failing has the value `censored` and being censored has the value minus `failure`.
    failed, ended = run.censored, 0.0 if run.restarts else -run.failure
    value = failed * run.solver.values(run.chain.lost) - run.failure * run.solver.values(run.censoring)
    origin, onward, (lost, kept) = chain.origin, value[chain.moves.indices], hand_over_chances(model)
    moved = lost * failed + kept * onward
    after = sums(origin, chain.moves.data * moved, chain.size) + chain.end * ended
    completions, departures = run.visits * run.completed, run.visits * run.chain.survival

    pivotal = sums(chain.module, completions * (failed - after), size)
    laws, interfaces = pivotal * calls.success, np.zeros(len(model.interfaces))
    if chain.interface is not None:
        crossing = departures[origin] * chain.moves.data * (failed - onward)
        interfaces = sums(chain.interface + 1, crossing, len(interfaces) + 1)[1:]
    exposed = (run.visits if horizon is None else completions) * np.nan_to_num(chain.time)
    by_rate, slots = sums(chain.module, exposed * (failed - value), size), dict[Slot, float]()
    if solver and forward:
        if (
            horizon is None and model.has_outages
        ):  # an outage outlasts the retries, which only the solver knows
            slots = solver.importance(what_if)
            laws, interfaces, by_rate = map(np.zeros_like, (laws, interfaces, by_rate))
        else:
            survived = pivotal * model.laws.chances(np.arange(size), 0.0)[1]
            slots = by_slot(forward, "importance", {m: float(survived[m]) for m in solver.graph.roots})
        called = of_kind(slots, "law", size)
        laws, by_rate = laws + called, by_rate + called * _visit_times(model)
        interfaces = interfaces + of_kind(slots, "interface", len(interfaces))

    starts = np.append(value, ended)
    starts -= starts @ np.append(chain.start, chain.empty)
    moves, ends = departures[origin] * (moved - after[origin]), departures * (ended - after)
    return OddsGradient(Birnbaum(laws, by_rate, interfaces), slots, moves, ends, starts)


def _visit_times(model: Architecture) -> Floats:
    """Each module's time. Where only histories give it one, the longest of those."""
    longest = np.zeros(len(model.modules))
    np.fmax.at(longest, model.chain.module, model.chain.time)
    return np.where(np.isnan(model.time), longest, model.time)
