"""Finds budgets and confirms them by a full analysis, or explains why the target is out of reach.

The excess is how far a model misses the target, on a logarithmic scale. The target is met if it is 0 or less.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from archrel.analysis.allocate.budgets import CERTAIN, Budget, BudgetSearch
from archrel.analysis.allocate.inputs import Method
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

# The safety margins on the excess, which are tried in turn until a full analysis confirms the budgets. The
# small ones cover rounding in the solver, and the large ones the error of sampling outage states.
_MARGINS = (1e-11, 1e-9, 1e-8, 1e-6, 1e-4, 1e-3)
_MOST_OBSTACLES = 5  # the limit on the parts that the error for an unreachable target names


@dataclass(frozen=True, eq=False)
class Plan:
    """Budgets, and the analysis of the model that has them."""

    budget: Budget
    model: Architecture
    run: Outcome | None  # None for a model without END
    long_run: LongRun | None  # None unless the target is an intensity
    notices: list[str]


def find_plan(
    model: Architecture, window: Window, search: BudgetSearch, method: Method, prices: Floats, slack: float
) -> Plan:
    """Search for budgets and analyse the result in full, until that analysis meets the target.

    Where outage states are sampled, the search samples fewer than a full analysis does. The difference in the
    excess is measured, and the next search allows for it as its `bias`. `slack` is the result of
    `check_reachable`, and limits the margin.
    """
    target, bias = search.target, 0.0
    for margin in _MARGINS:
        with_margin = replace(search, margin=min(margin, slack / 4), bias=bias)
        budget, notices = _budget_by_method(with_margin, method, prices)
        allocated = search.applied_to(model, budget)
        solver = Solver(allocated, window)
        run, long_run = solver.outcome if model.chain.has_end else None, None
        if isinstance(target, RunTarget):
            assert run
            excess = target.excess_of(run.reliability, run.unreliability)
            notices += run.notices
        else:
            long_run = long_run_intensity(solver.model)
            excess = log(long_run.intensity) - log(target.allowance)
            notices += long_run.notices
        last_bias, bias = bias, excess - target.excess(search.trial(budget)) if model.has_outages else 0.0
        is_met = excess <= 0 and (long_run is None or long_run.intensity <= target.allowance)
        if is_met and (abs(bias - last_bias) <= _MARGINS[-1] or margin == _MARGINS[-1]):
            notices += solver.averaged.notices(run.unreliability if run else 0.0)
            return Plan(budget, allocated, run, long_run, notices)
    raise AccuracyError("the budgets that were found miss the target in its last digits.")


def check_reachable(search: BudgetSearch, is_fixed: Bools, asked: object) -> float:
    """Return by how much the excess would be below 0 if the modules that get budgets never failed.

    If even that does not meet the target, raise an error that names the parts in the way. `asked` is the
    target as the user gave it.
    """
    model, module_count = search.model, len(search.model.owners)
    best_model = search.trial(Budget(np.zeros(len(is_fixed)), np.ones(len(is_fixed))))
    if (excess := search.target.excess(best_model)) < 0 or (excess == 0 and not search.free.any()):
        return -excess
    best: Outcome | LongRun
    if isinstance(search.target, RunTarget):
        best = Solver(best_model).outcome
        figure = f"one run has reliability {best.reliability:.10g} (unreliability {best.unreliability:.4g})"
    else:
        best = long_run_intensity(best_model)
        figure = f"the intensity is {best.intensity:.6g}" + (f"/{model.time_unit}" if model.time_unit else "")
    failures, pairs = (np.append(model.by_owner(best.modules), best.interfaces), list(model.interfaces))

    def obstacle(part: int) -> tuple[str, str]:
        """Return the words for a part whose failures remain, and the remedy."""
        if part >= module_count:
            return f"the interface {quote(model.label(pairs[part - module_count]))}", "Improve an interface"
        name, members = quote(model.modules[part]), model.hierarchy.members(part)
        if (is_fixed & (search.present.level > 0))[members].any():
            return f"the fixed module {name}", "Free a fixed module"
        if part in model.records and model.records[part].can_be_down:
            return f"the outages of {name}", "Add replicas or fallbacks, which 'archrel rank' helps to place"
        return f"the retries of {name}", "Lower its 'failure_on_retry'"

    worst = np.argsort(-failures, kind="stable")[: min(_MOST_OBSTACLES, np.count_nonzero(failures))].tolist()
    obstacles = ", ".join(
        f"{obstacle(part)[0]} ({100 * failures[part] / failures.sum():.3g}%)" for part in worst
    )
    raise InputError(
        f"the target {quote(asked)} is out of reach: even if no other module ever fails, {figure}. "
        f"The failures left come from {obstacles}. {obstacle(worst[0])[1]}, or ease the target."
    )


def _budget_by_method(search: BudgetSearch, method: Method, prices: Floats) -> tuple[Budget, list[str]]:
    """Return the budget that the method gives, and the notices about it."""
    already_met = ["The model meets the target as it is."] * (search.miss(search.present) <= search.margin)
    if not search.free.any() or (method == "cost" and already_met):
        return search.present, already_met
    if method == "cost":
        budget, converged = search.least_cost(prices)
        notice = "The search for the least cost did not settle: these budgets meet the target, but cheaper ones may."
        return budget, [] if converged else [notice]
    visits = search.visits
    budget = search.in_proportion(np.ones(len(visits)) if method == "equal" else 1 / np.fmax(visits, 1e-300))
    if (unconstrained := search.free & (budget.survival <= math.exp(-CERTAIN) * 2)).any():
        names = named_modules(search.model, unconstrained)
        return budget, [*already_met, f"The target is met even if {names} as good as always fails."]
    return budget, already_met
