"""From a search to budgets that a full analysis confirms, or to the reason why there are none."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from archrel.analysis.allocate.budgets import CERTAIN, Budget, Search
from archrel.analysis.allocate.inputs import (
    Method,
)
from archrel.analysis.allocate.targets import RunTarget, log
from archrel.arrays import Bools, Floats
from archrel.errors import AccuracyError, InputError, quote
from archrel.model.architecture import Architecture
from archrel.solve.averaging.policy import Window
from archrel.solve.long_run import long_run_intensity
from archrel.solve.outcome import Outcome
from archrel.solve.review import named_modules
from archrel.solve.service.steady_state import LongRun
from archrel.solve.solver import Solver

# Of the log odds: what the solver's last digits may undo. The later ones serve sampled outages.
_MARGINS = (1e-11, 1e-9, 1e-8, 1e-6, 1e-4, 1e-3)
_BLOCKERS_NAMED = 5


@dataclass(frozen=True, eq=False)
class Plan:
    """Budgets, and the analysis of the model that has them."""

    budget: Budget
    model: Architecture
    run: Outcome | None
    settled: LongRun | None
    notices: list[str]


def find_plan(
    model: Architecture, window: Window, search: Search, method: Method, prices: Floats, room: float
) -> Plan:
    """Search, and analyse the result as a user would, until that analysis meets the target.

    Where outages are sampled, the search takes fewer states. Its `bias` is then measured, and allowed for.
    """
    goal, bias = search.target, 0.0
    for margin in _MARGINS:
        aiming = replace(search, margin=min(margin, room / 4), bias=bias)
        budget, notices = _budget(aiming, method, prices)
        allocated = search.written(model, budget)
        solver = Solver(allocated, window)
        run, settled = solver.outcome if model.chain.has_end else None, None
        if isinstance(goal, RunTarget):
            assert run
            excess = goal.excess_of(run.reliability, run.unreliability)
            notices += run.notices
        else:
            settled = long_run_intensity(solver.model)
            excess = log(settled.intensity) - log(goal.allowance)
            notices += settled.notices
        last, bias = bias, excess - goal.excess(search.trial(budget)) if model.has_outages else 0.0
        is_met = excess <= 0 and (settled is None or settled.intensity <= goal.allowance)
        if is_met and (abs(bias - last) <= _MARGINS[-1] or margin == _MARGINS[-1]):
            notices += solver.averaged.notices(run.unreliability if run else 0.0)
            return Plan(budget, allocated, run, settled, notices)
    raise AccuracyError("the budgets that were found miss the target in its last digits.")


def check_reachable(search: Search, is_fixed: Bools, asked: object) -> float:
    """By how much perfect free modules would beat the target. Raises, naming the obstacles, if by nothing."""
    model, count = search.model, len(search.model.owners)
    best = search.trial(Budget(np.zeros(len(is_fixed)), np.ones(len(is_fixed))))
    if (excess := search.target.excess(best)) < 0 or (excess == 0 and not search.free.any()):
        return -excess
    left: Outcome | LongRun
    if isinstance(search.target, RunTarget):
        left = Solver(best).outcome
        reach = f"one run has reliability {left.reliability:.10g} (unreliability {left.unreliability:.4g})"
    else:
        left = long_run_intensity(best)
        reach = f"the intensity is {left.intensity:.6g}" + (f"/{model.time_unit}" if model.time_unit else "")
    blame, pairs = np.append(model.by_owner(left.modules), left.interfaces), list(model.interfaces)

    def obstacle(part: int) -> tuple[str, str]:
        if part >= count:
            return f"the interface {quote(model.label(pairs[part - count]))}", "Improve an interface"
        name, members = quote(model.modules[part]), model.hierarchy.members(part)
        if (is_fixed & (search.present.level > 0))[members].any():
            return f"the fixed module {name}", "Free a fixed module"
        if part in model.records and model.records[part].can_be_down:
            return f"the outages of {name}", "Add replicas or fallbacks, which 'archrel rank' helps to place"
        return f"the retries of {name}", "Lower its 'failure_on_retry'"

    worst = np.argsort(-blame, kind="stable")[: min(_BLOCKERS_NAMED, np.count_nonzero(blame))].tolist()
    obstacles = ", ".join(f"{obstacle(part)[0]} ({100 * blame[part] / blame.sum():.3g}%)" for part in worst)
    raise InputError(
        f"the target {quote(asked)} is out of reach: even if no other module ever fails, {reach}. "
        f"The failures left come from {obstacles}. {obstacle(worst[0])[1]}, or ease the target."
    )


def _budget(search: Search, method: Method, prices: Floats) -> tuple[Budget, list[str]]:
    met = ["The model meets the target as it is."] * (search.miss(search.present) <= search.margin)
    if not search.free.any() or (method == "cost" and met):
        return search.present, met
    if method == "cost":
        budget, settled = search.least_cost(prices)
        unsettled = "The search for the least cost did not settle: these budgets meet the target, but cheaper ones may."
        return budget, [] if settled else [unsettled]
    visits = search.visits
    budget = search.in_proportion(np.ones(len(visits)) if method == "equal" else 1 / np.fmax(visits, 1e-300))
    if (careless := search.free & (budget.survival <= math.exp(-CERTAIN) * 2)).any():
        names = named_modules(search.model, careless)
        return budget, [*met, f"The target is met even if {names} as good as always fails."]
    return budget, met
