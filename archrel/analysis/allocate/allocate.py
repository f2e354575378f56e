"""`allocate`: gives each module a failure budget, so that the system just meets a reliability target.

A module's level is its chance of failing at a visit, or its failure rate if it fails by execution time. Its
budget is the highest level that it may have.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from archrel.analysis.allocate.budgets import Budget, BudgetSearch
from archrel.analysis.allocate.inputs import (
    Method,
    read_costs,
    read_fixed,
    read_method,
    read_target,
)
from archrel.analysis.allocate.plans import check_reachable, find_plan
from archrel.arguments import argument
from archrel.arrays import Bools, Floats, Ints
from archrel.model.architecture import Architecture, expect_model
from archrel.model.curves import GrowthCurve
from archrel.model.laws import Intensity, PerVisit
from archrel.model.shared_arguments import Time
from archrel.results import INTERNAL, Records, Result
from archrel.solve.averaging.policy import Averaged, choose_window, read_window, unused_window_notices
from archrel.solve.averaging.rates import (
    varying_modules,
)
from archrel.solve.review import named_modules, review, untimed

# A miss of the target by less than about this share is not worth a notice.
_NEGLIGIBLE_MISS = 0.01


@dataclass(frozen=True)
class ModuleBudget:
    """The worst that a module may be.

    If the budget is a rate, `reliability` and `unreliability` are those of a visit of mean length.
    """

    reliability: float | None
    unreliability: float | None
    rate: float | None  # only for a module that fails by execution time
    improvement: float | None  # its present failure probability or rate, divided by the budget
    # The further testing that meets the budget. None without a growth law, or if no testing is enough.
    test_time: float | None
    fixed: bool  # whether the user asked for the module to keep its law


@dataclass(frozen=True, eq=False)
class Allocation(Result):
    """The result of `allocate`. Its figures are those of `model`.

    Attributes
    ----------
    method : {"equal", "usage", "cost"}
    reliability, unreliability, reliability_if_handled : float or None
        The figures for one run. They are None for a model without END.
    intensity : float or None
        The long-run intensity, if that was the target.
    cost : float or None
        The total cost of the improvements, if the method is "cost".
    time_unit : str or None
    mean_over : float or None
        The time in service over which varying laws were averaged. None if no law varies, or if they were
        averaged over the first run.
    modules : mapping of str to ModuleBudget
        For each module, and each operation or `when` entry with a law of its own: `reliability`,
        `unreliability`, `rate`, `improvement`, `test_time` and `fixed`.
    notices : tuple of str
    model : Architecture
        The model in which every module is just as bad as its budget allows, for `save`.

    Examples
    --------
    >>> import archrel
    >>> plan = archrel.allocate(archrel.load("models/cheung.yaml"), target=0.95)
    >>> round(archrel.analyze(plan.model).discrete.reliability, 9)
    0.95
    """

    view = "allocation"

    method: Method
    reliability: float | None
    unreliability: float | None
    reliability_if_handled: float | None
    intensity: float | None
    cost: float | None
    time_unit: str | None
    mean_over: float | None
    modules: Records[ModuleBudget]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    unreliability_if_handled: float | None = field(metadata=INTERNAL, repr=False)


def allocate(
    model: Architecture,
    *,
    target: float | str | None = None,
    intensity: float | str | None = None,
    method: str | None = None,
    cost: Mapping[str, float | str] | None = None,
    fixed: str | Iterable[str] = (),
    at: Time | None = None,
) -> Allocation:
    """Give each module a failure budget, so that the system just meets a target.

    Parameters
    ----------
    model : Architecture
    target : float or str, optional
        The reliability of one run, such as 0.999 or "99.9%".
    intensity : float or str, optional
        Or the long-run failure intensity, such as "1e-4/h". Give exactly one of the two.
    method : {"equal", "usage", "cost"}, optional
        The same reliability per visit for all, the same expected failures from each, or the cheapest
        improvements. The default is "equal", or "cost" if costs are given.
    cost : mapping of str to float, optional
        The cost of a tenfold cut in the failures of a module or operation; 1 for any other.
    fixed : str or iterable of str, optional
        Modules or operations that keep their laws. Interfaces, outages and handling always stay as they are.
    at : float or str, optional
        A time in service. A law that varies in time is averaged from now up to this time.

    Returns
    -------
    Allocation

    Raises
    ------
    InputError
        If the target is out of reach, with the parts that stand in its way.

    Examples
    --------
    >>> import archrel
    >>> modules = {"web": {"calls": [{"call": "db", "attempts": 2}]}, "db": {"reliability": 0.9}}
    >>> model = archrel.from_dict({"modules": modules, "start": "web"})
    >>> round(archrel.allocate(model, target=0.9999, fixed="web").modules["db"].reliability, 9)
    0.99
    """
    expect_model(model)
    chosen, (prices, named_in_cost), (is_fixed, named_in_fixed) = (
        read_method(method, cost),
        read_costs(model, cost),
        read_fixed(model, fixed),
    )
    asked_window, notices = read_window(model, at), review(model)
    make_target = read_target(model, target, intensity)
    window = choose_window(model, asked_window, by_run=intensity is None)
    averaged = Averaged(model, window)
    constant, source = averaged.model, _budget_sources(model, {*named_in_cost, *named_in_fixed})
    search = BudgetSearch(constant, make_target(constant), source, ~is_fixed, _fails_by_time(model, source))
    unused = ~(np.where(search.timed, search.time, search.visits) > 0)
    # A module that the target does not depend on gets no budget. The method "cost" only lowers levels, so it
    # also skips the modules that never fail.
    search = replace(search, free=search.free & ~unused & ((search.present.level > 0) | (chosen != "cost")))
    slack = check_reachable(search, is_fixed, target if intensity is None else intensity)
    plan = find_plan(model, window, search, chosen, prices, slack)
    if chosen != "cost":
        # The budgets replace the laws, so the notices about the old laws no longer apply.
        notices = review(plan.model)
    listed = source == np.arange(len(source))
    notices += [*plan.notices, *_assumption_notices(model, plan.model, search, listed & unused & ~is_fixed)]
    if window.time and not varying_modules(plan.model):
        # No varying law is left, but the present levels, and so the improvements, are means over the window.
        notices += averaged.notices()
    elif window.time and not asked_window:
        notices += _longer_life_notices(plan.model, search, by_run=intensity is None)
    notices += unused_window_notices(asked_window, model)
    budget = Budget(
        np.where(search.free, plan.budget.level, search.present.level),
        np.where(search.free, plan.budget.survival, search.present.survival),
    )
    test_time, run = _test_times(model, search, budget, chosen, notices), plan.run
    return Allocation(
        chosen,
        run.reliability if run else None,
        run.unreliability if run else None,
        run.reliability_if_handled if run else None,
        plan.long_run.intensity if plan.long_run else None,
        search.spent(budget, prices) if chosen == "cost" else None,
        model.time_unit,
        window.time,
        _records(search, budget, is_fixed, test_time, listed),
        tuple(notices),
        plan.model,
        run.unreliability_if_handled if run else None,
    )


def _budget_sources(model: Architecture, named: set[int]) -> Ints:
    """For each module and operation, the number of the one whose budget it shares.

    That is the first, from itself outwards to its module, that states a law or is in `named`.
    """
    hierarchy, source = model.hierarchy, np.arange(len(model.modules))
    for module in hierarchy.parents:
        stating = hierarchy.source(module, "law")
        source[module] = next(m for m in hierarchy.lineage(module) if m == stating or m in named)
    return source


def _fails_by_time(model: Architecture, source: Ints) -> Bools:
    """For each module, whether its budget is a failure rate rather than a probability per visit."""
    timed = model.laws.by_time
    timed[[module for module, law in model.laws.written.items() if not isinstance(law, PerVisit)]] = True
    # A model may state a rate of 0 without a time, but any other rate needs one.
    timed[source[untimed(model)]] = False
    return timed


def _assumption_notices(
    model: Architecture, allocated: Architecture, search: BudgetSearch, unused: Bools
) -> list[str]:
    """Notices about the modules that get no budget, and about the laws that budgets replace or leave."""
    notices, owners = [], len(model.owners)
    # A module is not unused if runs visit operations of it that have budgets of their own.
    unused[:owners] &= model.by_owner(search.target.visits * (search.source >= owners)) == 0
    if unused.any():
        notices.append(f"No budget for {named_modules(model, unused)}, which the target does not depend on.")
    replaced = np.zeros(len(unused), dtype=bool)
    replaced[search.source[list(model.laws.varying.keys() - allocated.laws.varying.keys())]] = True
    if replaced.any():
        notices.append(
            f"The intensity of {named_modules(model, replaced)} varies in time; in the allocated model it is a "
            "constant rate."
        )
    if any(record.failure_on_retry for record in model.records.values()):
        notices.append("Budgets are for first tries: each 'failure_on_retry' stays as it is.")
    return notices


def _longer_life_notices(allocated: Architecture, search: BudgetSearch, *, by_run: bool) -> list[str]:
    """Warn if the target is missed over the allocated model's own window.

    Without `at`, varying laws were averaged over the MTTF of the present model. The budgets lengthen the
    MTTF, and a rising law that is kept has a higher mean over that longer window.
    """
    window = choose_window(allocated, None, by_run=by_run)
    if window.time is None or search.target.excess(Averaged(allocated, window).model) <= _NEGLIGIBLE_MISS:
        return []
    return [
        f"That MTTF is the present model's. With these budgets the span is {window.words(allocated.time_unit)}, "
        f"over which the laws that are kept miss the target. Give {argument('at')} for the time that it must hold."
    ]


def _test_times(
    model: Architecture, search: BudgetSearch, budget: Budget, method: Method, notices: list[str]
) -> Floats:
    """For each growth law, the further testing after which it stays within its budget. NaN elsewhere."""
    times, present = np.full(len(search.free), np.nan), search.present
    formulas = np.zeros(len(times), dtype=bool)
    for module, law in model.laws.written.items():
        if not (isinstance(law, Intensity) and search.free[module]):
            continue
        if not isinstance(law.curve, GrowthCurve):
            formulas[module] = budget.level[module] < present.level[module]
        elif budget.level[module] >= present.level[module] and (law.frozen or method == "cost"):
            times[module] = 0.0
        else:
            times[module] = law.curve.time_to_reach(float(budget.level[module]), law.age)
    if formulas.any():
        notices.append(
            f"No test time for {named_modules(search.model, formulas)}: a formula is no growth model."
        )
    if np.isinf(times).any():
        names = named_modules(search.model, np.isinf(times))
        notices.append(f"By its growth model, no amount of testing brings {names} within budget.")
    return np.where(np.isinf(times), np.nan, times)


def _records(
    search: BudgetSearch, budget: Budget, is_fixed: Bools, test_time: Floats, listed: Bools
) -> Records[ModuleBudget]:
    timed, present, model = search.timed, search.present, search.model
    with np.errstate(all="ignore"):
        hazard = budget.level * search.visit_time
        improvement = np.where(present.level > 0, present.level / budget.level, np.nan)
    columns = {
        "reliability": np.where(timed, np.exp(-hazard), budget.survival),
        "unreliability": np.where(timed, -np.expm1(-hazard), budget.level),
        "rate": np.where(timed, budget.level, np.nan),
        "improvement": improvement,
        "test_time": test_time,
        "fixed": is_fixed,
    }
    names = model.modules if listed.all() else model.named(np.flatnonzero(listed).tolist())
    return Records(names, ModuleBudget, **{key: values[listed] for key, values in columns.items()})
