"""The change in reliability between two models that differ in laws and outages only, split among the parts.

On a plain chain the split is exact in closed form. With calls it is the Aumann-Shapley one: each part's
Birnbaum importance, integrated along the straight way from the old laws to the new. Neither takes a difference
of two reliabilities, so a tiny effect keeps its digits. Outages are changed one module at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.laws import PerVisit
from archrel.model.module import Module
from archrel.model.variants import outage_keys, with_keys
from archrel.solve.absorbing import interface_chances
from archrel.solve.calls.operators import Slot
from archrel.solve.importance.adjoint import Adjoint, adjoint
from archrel.solve.outcome import ACCURACY, Outcome
from archrel.solve.review import reached_modules
from archrel.solve.usage import by_interface, by_module, mean_visit_times
from archrel.solve.what_ifs import WhatIfSolver

Solve = Callable[[Architecture], Outcome]

ROUNDING = 1e-12  # of what a part contributes, where one flow is only written in another way
_NODES = (2, 8, 32)  # of the Gauss-Legendre rules that are tried; n nodes are exact up to degree 2 n - 1
_MOST_OUTAGE_STEPS = 12  # each is a solve of its own; more modules are changed together


def chain_effects(before: Architecture, after: Architecture) -> Floats:
    """R(after) - R(before) for two plain chains, along the modules and then the interfaces."""
    old, new = adjoint(before), adjoint(after)
    return (_on_one_chain(old, new) - _on_one_chain(new, old)) / 2


def call_effects(
    before: Architecture, after: Architecture, first: Outcome, last: Outcome, solve: Solve
) -> Floats:
    """The same with calls or outages. `first` and `last` are the outcomes, and `solve` gives those in between."""
    outages = {
        module: keys
        for module in range(len(before.owners))
        if (keys := outage_keys(before.records.get(module))) != outage_keys(after.records.get(module))
    }
    resources = {**after.resources, **before.resources}
    middle, between = after, last
    if outages or resources != after.resources:
        middle = with_keys(replace(after, resources=resources, known_chain=after.chain), outages)
        between = solve(middle)
    return _integrated(before, middle, first, between) + _of_outages(
        middle, after, list(outages), between, last, solve
    )


def difference(first: Floats, second: Floats, rounding: float = ROUNDING) -> Floats:
    return np.where(np.abs(first - second) > rounding * first, first - second, 0.0)


def _on_one_chain(before: Adjoint, after: Adjoint) -> Floats:
    """It is x' dM h, and also x dM h'. This is the first, and the caller takes the mean of the two."""
    old, new, model = before.failing, after.failing, after.model
    by_state = _improvement((old.failure, old.survival), (new.failure, new.survival))
    improved = _improvement(interface_chances(before.model), interface_chances(model))
    return np.append(
        by_module(model, after.reached * by_state * before.onward),
        by_interface(model, after.reached * new.survival, before.success) * improved,
    )


def _improvement(old: tuple[Floats, Floats], new: tuple[Floats, Floats]) -> Floats:
    """The rise in survival, from whichever side of two (failure, survival) pairs has the digits."""
    return np.where(old[0] < 0.5, difference(old[0], new[0], 1e-15), difference(new[1], old[1], 1e-15))


def _integrated(before: Architecture, after: Architecture, first: Outcome, last: Outcome) -> Floats:
    size, reached = len(after.modules), np.flatnonzero(reached_modules(after)).tolist()
    retried = [m for m in reached if _retry_law(before, m) or _retry_law(after, m)]
    slots = [
        *(Slot("law", module) for module in reached),
        *(Slot("retry", module) for module in retried),
        *(Slot("interface", place) for place in range(len(after.interfaces))),
    ]
    old, new = (_chances(model, reached, retried) for model in (before, after))
    improved = _improvement((old[0], old[1]), (new[0], new[1]))
    (changed,) = np.nonzero(improved)
    total, effects = _rise(first, last), np.zeros(size + len(after.interfaces))
    if not len(changed):
        return _adding_up(effects, total, first, last)
    # A module needs a law for retries all along the way, if it has one at either end.
    lacking = {m: {"failure_on_retry": _retry_law(before, m)} for m in retried if not _retry_law(after, m)}
    solver, slots = WhatIfSolver(with_keys(after, lacking)), [slots[place] for place in changed]
    part = [slot.number + size * (slot.kind == "interface") for slot in slots]
    for count in _NODES[:1] if first.bounds else _NODES:
        mean = np.zeros(len(slots))
        for node, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
            chances = (old[:, changed] * (1 - node) + new[:, changed] * (1 + node)) / 2
            found = solver.importance(dict(zip(slots, map(PerVisit, *chances.tolist()), strict=True)))
            mean += weight / 2 * np.array([found.get(slot, 0.0) for slot in slots])
        effects = np.bincount(part, mean * improved[changed], len(effects)).astype(float)
        if abs(total - effects.sum()) <= ACCURACY * np.abs(effects).sum() + _noise(first):
            break
    return _adding_up(effects, total, first, last)


def _retry_law(model: Architecture, module: int) -> PerVisit | None:
    law: PerVisit | None = model.hierarchy.inherited(module, "failure_on_retry")
    return law


def _chances(model: Architecture, reached: list[int], retried: list[int]) -> Floats:
    """The failure and survival (axis 0) of a mean visit to each module, of each retry, and of each interface."""
    time = mean_visit_times(model)
    own = np.array(model.laws.chances(np.arange(len(time)), time))
    again = own[:, retried]
    for place, module in enumerate(retried):
        if law := _retry_law(model, module):
            again[:, place] = law.probability, law.survival
    return np.hstack([own[:, reached], again, np.array(interface_chances(model))])


def _of_outages(
    before: Architecture, after: Architecture, changed: list[int], first: Outcome, last: Outcome, solve: Solve
) -> Floats:
    """First the resources change, which falls to the modules on them. Then each module's own keys do."""
    moved = {name for name, chance in after.resources.items() if before.resources[name] != chance}
    hosted = [m for m, record in before.records.items() if moved & _resources(record)]
    singly = len(changed) <= _MOST_OUTAGE_STEPS and not (first.bounds)
    steps = (
        [(hosted, []), *(([m], [m]) for m in changed)] if singly else [(sorted({*hosted, *changed}), changed)]
    )
    steps = [step for step in steps if step[0]]
    model = replace(before, resources={**before.resources, **after.resources}, known_chain=before.chain)
    effects = np.zeros(len(after.modules) + len(after.interfaces))
    for number, (among, modules) in enumerate(steps, 1):
        model = with_keys(model, {module: outage_keys(after.records.get(module)) for module in modules})
        then = last if number == len(steps) else solve(model)
        fewer = after.by_owner(first.modules - then.modules)[among]
        rest = (
            _rise(first, then) - fewer.sum()
        )  # shows at other modules, as at the fallback of one that is down
        effects[among] += (fewer + rest * _shares(fewer)) * (abs(_rise(first, then)) > _noise(first))
        first = then
    return effects


def _resources(record: Module) -> set[str]:
    return set(record.runs_on).union(*(() if isinstance(record.replicas, int) else record.replicas))


def _adding_up(effects: Floats, total: float, first: Outcome, last: Outcome) -> Floats:
    """The effects, with what the quadrature missed of the total shared among them."""
    if abs(rest := total - float(effects.sum())) <= _noise(first):
        return effects
    blamed = np.append(first.modules - last.modules, first.interfaces - last.interfaces)
    return effects + rest * _shares(effects if effects.any() else blamed)


def _shares(values: Floats) -> Floats:
    size = np.abs(values) if values.any() else np.ones(len(values))
    return np.asarray(size / size.sum())


def _rise(first: Outcome, last: Outcome) -> float:
    if first.unreliability < 0.5:
        return first.unreliability - last.unreliability
    return last.reliability - first.reliability


def _noise(outcome: Outcome) -> float:
    return ROUNDING * min(outcome.reliability, outcome.unreliability)
