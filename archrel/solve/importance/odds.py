"""The gradient of the odds of failure with respect to every input, by the adjoint method.

It is solved on the chain of `solve/competing_risks.py`, in which a run either fails or is censored: it
reaches END or outlasts the horizon. The gradient is only rough for R(t) and for outages. Intervals use it to
rank their draws of the inputs, and never as a result.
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
from archrel.solve.usage import by_interface
from archrel.solve.visit_calls import VisitCalls, solve_calls
from archrel.solve.what_ifs import WhatIf, WhatIfSolver, at_rates

# The limit on the visits before the horizon, in a model without END. Beyond it, the differences between the
# values of the states are lost in rounding.
_MAX_VISITS = 1e7


@dataclass(frozen=True, eq=False)
class OddsGradient:
    """The derivatives of the odds of failure, all multiplied by one unknown positive factor.

    The probabilities in a row of transitions sum to 1, so the row's weighted mean is subtracted from their
    derivatives.
    """

    parts: Birnbaum
    slots: Mapping[Slot, float]  # with respect to each slot's chance of failing, within the calls
    moves: Floats  # with respect to the probability of each stored move of the chain
    ends: Floats  # with respect to each state's probability of END
    # With respect to the probability of starting in each state, and last to that of a run without a visit.
    starts: Floats


def odds_gradient(
    model: Architecture,
    horizon: float | None,
    solver: WhatIfSolver | None = None,
    what_if: WhatIf | None = None,
) -> OddsGradient:
    """The gradient for one run, or for the system in service up to `horizon`.

    A model with calls or outages needs a `solver`, which solves its calls under `what_if`.
    """
    chain, size = model.chain, len(model.modules)
    rates, calls, forward = mean_rates(model, horizon), VisitCalls.none(model), None
    if solver:
        what_if = {**(what_if or {}), **at_rates(model, {m: rates[m] for m in model.laws.varying})}
        forward = solve_calls(solver, [what_if], in_service=horizon is not None)
        calls = VisitCalls.of(forward)
    if horizon is not None and not chain.has_end:
        horizon = min(horizon, _MAX_VISITS * float((chain.time + calls.time[chain.module]).max()))
    run = competing_risks(model, rates, calls, horizon)
    # The odds are failure / censored. By the quotient rule, their derivative is proportional to that of a
    # run's expected reward, if failing earns `censored` and being censored earns minus `failure`. `value` is
    # that expected reward from each state, and `value_after` is the same once its visit is survived.
    if_failed, if_ended = run.censored, 0.0 if run.restarts else -run.failure
    value = if_failed * run.solver.values(run.chain.lost) - run.failure * run.solver.values(run.censoring)
    origin, target_value, (lost, kept) = chain.origin, value[chain.moves.indices], hand_over_chances(model)
    move_value = lost * if_failed + kept * target_value
    value_after = sums(origin, chain.moves.data * move_value, chain.size) + chain.end * if_ended
    completions, departures = run.visits * run.completed, run.visits * run.chain.survival

    pivotal = sums(chain.module, completions * (if_failed - value_after), size)
    laws, interfaces = pivotal * calls.success, by_interface(model, departures, if_failed - value)
    exposed = (run.visits if horizon is None else completions) * np.nan_to_num(chain.time)
    by_rate, slots = sums(chain.module, exposed * (if_failed - value), size), dict[Slot, float]()
    if solver and forward:
        # An outage lasts for the whole run. `forward` draws it anew at each call, so the solver is asked.
        if horizon is None and model.has_outages:
            slots = solver.importance(what_if)
            laws, interfaces, by_rate = map(np.zeros_like, (laws, interfaces, by_rate))
        else:
            survived = pivotal * model.laws.chances(np.arange(size), 0.0)[1]
            slots = by_slot(forward, "importance", {m: float(survived[m]) for m in solver.graph.roots})
        called = of_kind(slots, "law", size)
        laws, by_rate = laws + called, by_rate + called * _visit_times(model)
        interfaces = interfaces + of_kind(slots, "interface", len(interfaces))

    starts = np.append(value, if_ended)
    starts -= starts @ np.append(chain.start, chain.empty)
    moves, ends = (
        departures[origin] * (move_value - value_after[origin]),
        departures * (if_ended - value_after),
    )
    return OddsGradient(Birnbaum(laws, by_rate, interfaces), slots, moves, ends, starts)


def _visit_times(model: Architecture) -> Floats:
    """Each module's time for a visit. If it has times only for particular histories, the longest counts."""
    longest = np.zeros(len(model.modules))
    np.fmax.at(longest, model.chain.module, model.chain.time)
    return np.where(np.isnan(model.time), longest, model.time)
