"""Splits a change in reliability among the modules and interfaces, where only laws and outages change.

On a plain chain the split is exact, in closed form. With calls it is the Aumann-Shapley split: each part's
Birnbaum importance is integrated along the straight line from the old probabilities to the new. Neither takes
a difference of two reliabilities, so a tiny effect keeps its digits. Outages are changed one module at a
time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.laws import PerVisit
from archrel.model.modified import outage_fields, with_record_fields
from archrel.model.module import Module
from archrel.solve.absorbing import interface_chances
from archrel.solve.calls.operators import Slot
from archrel.solve.importance.adjoint import Adjoint, adjoint
from archrel.solve.outcome import ACCURACY, Outcome
from archrel.solve.review import reached_modules
from archrel.solve.usage import by_interface, by_module, mean_visit_times
from archrel.solve.what_ifs import WhatIfSolver

Solve = Callable[[Architecture], Outcome]

# Two figures that differ by less than this share count as equal. Such a difference arises from rounding alone
# when the same flow is written in two ways.
ROUNDING = 1e-12
# The sizes of the Gauss-Legendre rules that are tried in turn. n nodes are exact up to degree 2 n - 1.
_NODES = (2, 8, 32)
# The most modules whose outages are changed one at a time, at a solve each. More are changed in one step.
_MOST_OUTAGE_STEPS = 12


def chain_effects(before: Architecture, after: Architecture) -> Floats:
    """Split R(after) - R(before) for two plain chains, among the modules and then the interfaces."""
    old, new = adjoint(before), adjoint(after)
    return (_one_sided_effects(old, new) - _one_sided_effects(new, old)) / 2


def call_effects(
    before: Architecture, after: Architecture, first: Outcome, last: Outcome, solve: Solve
) -> Floats:
    """Split R(after) - R(before) for models with calls or outages, in the layout of `chain_effects`.

    `first` and `last` are the outcomes of `before` and `after`, and `solve` gives that of a model in between.
    The laws change first, under the old outages, and then the outages do.
    """
    outages = {
        module: keys
        for module in range(len(before.owners))
        if (keys := outage_fields(before.records.get(module))) != outage_fields(after.records.get(module))
    }
    resources = {**after.resources, **before.resources}
    middle, between = after, last
    if outages or resources != after.resources:
        middle = with_record_fields(replace(after, resources=resources, known_chain=after.chain), outages)
        between = solve(middle)
    return _effects_of_laws(before, middle, first, between) + _effects_of_outages(
        middle, after, list(outages), between, last, solve
    )


def difference(first: Floats, second: Floats, rounding: float = ROUNDING) -> Floats:
    """`first - second`, or 0 where the two differ by no more than the share `rounding` of `first`."""
    return np.where(np.abs(first - second) > rounding * first, first - second, 0.0)


def _one_sided_effects(before: Adjoint, after: Adjoint) -> Floats:
    """The terms of R(after) - R(before) = x' dM h, summed by module and by interface.

    Here x' is the visits in `after`, h the chance of success from each state in `before`, and dM the change
    in the transition matrix. The difference also equals x dM h', which splits it a little differently, so the
    caller takes the mean of the two.
    """
    old, new, model = before.failing, after.failing, after.model
    by_state = _improvement((old.failure, old.survival), (new.failure, new.survival))
    improved = _improvement(interface_chances(before.model), interface_chances(model))
    return np.append(
        by_module(model, after.reached * by_state * before.onward),
        by_interface(model, after.reached * new.survival, before.success) * improved,
    )


def _improvement(old: tuple[Floats, Floats], new: tuple[Floats, Floats]) -> Floats:
    """The rise in survival between two (failure, survival) pairs.

    It is taken from the smaller of the two probabilities, which has more correct digits.
    """
    return np.where(old[0] < 0.5, difference(old[0], new[0], 1e-15), difference(new[1], old[1], 1e-15))


def _effects_of_laws(before: Architecture, after: Architecture, first: Outcome, last: Outcome) -> Floats:
    """The Aumann-Shapley split for two models with the same outages, by Gauss-Legendre quadrature."""
    size, reached = len(after.modules), np.flatnonzero(reached_modules(after)).tolist()
    retried = [m for m in reached if _retry_law(before, m) or _retry_law(after, m)]
    slots = [
        *(Slot("law", module) for module in reached),
        *(Slot("retry", module) for module in retried),
        *(Slot("interface", index) for index in range(len(after.interfaces))),
    ]
    old, new = (_chances(model, reached, retried) for model in (before, after))
    improved = _improvement((old[0], old[1]), (new[0], new[1]))
    (changed,) = np.nonzero(improved)
    total, effects = _rise(first, last), np.zeros(size + len(after.interfaces))
    if not len(changed):
        return _adjusted_to_total(effects, total, first, last)
    # If a module has a law for retries in either model, it needs a slot for that law all along the line.
    lacking = {m: {"failure_on_retry": _retry_law(before, m)} for m in retried if not _retry_law(after, m)}
    solver, slots = WhatIfSolver(with_record_fields(after, lacking)), [slots[index] for index in changed]
    part = [slot.number + size * (slot.kind == "interface") for slot in slots]
    for count in _NODES[:1] if first.bounds else _NODES:
        mean = np.zeros(len(slots))
        for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            chances = (old[:, changed] * (1 - node) + new[:, changed] * (1 + node)) / 2
            importance = solver.importance(dict(zip(slots, map(PerVisit, *chances.tolist()), strict=True)))
            mean += weight / 2 * np.array([importance.get(slot, 0.0) for slot in slots])
        effects = np.bincount(part, mean * improved[changed], len(effects)).astype(float)
        if abs(total - effects.sum()) <= ACCURACY * np.abs(effects).sum() + _rounding_error(first):
            break
    return _adjusted_to_total(effects, total, first, last)


def _retry_law(model: Architecture, module: int) -> PerVisit | None:
    law: PerVisit | None = model.hierarchy.inherited(module, "failure_on_retry")
    return law


def _chances(model: Architecture, reached: list[int], retried: list[int]) -> Floats:
    """Two rows: the chances of failure and of survival.

    The columns are a mean visit to each `reached` module, a retry of each `retried` one, and each interface.
    """
    time = mean_visit_times(model)
    first_try = np.array(model.laws.chances(np.arange(len(time)), time))
    on_retry = first_try[:, retried]
    for column, module in enumerate(retried):
        if law := _retry_law(model, module):
            on_retry[:, column] = law.probability, law.survival
    return np.hstack([first_try[:, reached], on_retry, np.array(interface_chances(model))])


def _effects_of_outages(
    before: Architecture, after: Architecture, changed: list[int], first: Outcome, last: Outcome, solve: Solve
) -> Floats:
    """The split for two models with the same laws. `changed` lists the modules whose outage keys differ.

    First the availability of the resources changes, and the effect is charged to the modules that run on
    them. Then each module's own keys change. If the modules are many, or outage states were sampled, all of
    it changes in one step.
    """
    changed_resources = {name for name, chance in after.resources.items() if before.resources[name] != chance}
    hosted = [m for m, record in before.records.items() if changed_resources & _resources(record)]
    singly = len(changed) <= _MOST_OUTAGE_STEPS and not (first.bounds)
    steps = (
        [(hosted, []), *(([m], [m]) for m in changed)] if singly else [(sorted({*hosted, *changed}), changed)]
    )
    steps = [step for step in steps if step[0]]
    model = replace(before, resources={**before.resources, **after.resources}, known_chain=before.chain)
    effects = np.zeros(len(after.modules) + len(after.interfaces))
    for number, (charged, modules) in enumerate(steps, 1):
        model = with_record_fields(
            model, {module: outage_fields(after.records.get(module)) for module in modules}
        )
        following = last if number == len(steps) else solve(model)
        failures_saved = after.by_owner(first.modules - following.modules)[charged]
        # The rest of the rise shows as failures of other modules, such as the fallback of one that is down.
        rest = _rise(first, following) - failures_saved.sum()
        effects[charged] += (failures_saved + rest * _shares(failures_saved)) * (
            abs(_rise(first, following)) > _rounding_error(first)
        )
        first = following
    return effects


def _resources(record: Module) -> set[str]:
    """The resources that the module or any of its replicas runs on."""
    return set(record.runs_on).union(*(() if isinstance(record.replicas, int) else record.replicas))


def _adjusted_to_total(effects: Floats, total: float, first: Outcome, last: Outcome) -> Floats:
    """The effects, adjusted to sum to `total`. What the quadrature missed is shared out by their size."""
    if abs(rest := total - float(effects.sum())) <= _rounding_error(first):
        return effects
    blamed = np.append(first.modules - last.modules, first.interfaces - last.interfaces)
    return effects + rest * _shares(effects if effects.any() else blamed)


def _shares(values: Floats) -> Floats:
    """Shares that sum to 1, in proportion to the absolute values. They are equal if all values are 0."""
    size = np.abs(values) if values.any() else np.ones(len(values))
    return np.asarray(size / size.sum())


def _rise(first: Outcome, last: Outcome) -> float:
    """The rise in reliability, taken from the smaller of R and 1 - R, which has more correct digits."""
    if first.unreliability < 0.5:
        return first.unreliability - last.unreliability
    return last.reliability - first.reliability


def _rounding_error(outcome: Outcome) -> float:
    """The largest change in this outcome's reliability that counts as rounding."""
    return ROUNDING * min(outcome.reliability, outcome.unreliability)
