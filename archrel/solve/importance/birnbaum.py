"""Birnbaum importance: how the system's unreliability, or failure intensity, responds to each part's law."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import failing_chain
from archrel.solve.calls.operators import Slot
from archrel.solve.importance.adjoint import Adjoint
from archrel.solve.usage import by_interface, by_module, mean_visit_times
from archrel.solve.what_ifs import WhatIfSolver


@dataclass(frozen=True, eq=False)
class Birnbaum:
    """How fast the system gets worse as each part does. A field's comment says what is varied."""

    law: Floats  # each module's chance of failing at a visit, or at the first attempt of a call
    rate: Floats  # each module's failure rate
    interface: Floats  # each interface's chance of failing


def chain_birnbaum(solved: Adjoint) -> Birnbaum:
    """The derivatives of the unreliability of one run of a plain chain."""
    model = solved.model
    return Birnbaum(
        by_module(model, solved.reached * solved.onward),
        by_module(model, solved.reached * solved.success * np.nan_to_num(model.chain.time)),
        by_interface(model, solved.reached * solved.failing.survival, solved.success),
    )


def call_birnbaum(solver: WhatIfSolver) -> Birnbaum:
    """The derivatives of the unreliability of one run of a model with calls or outages."""
    return _from_slots(solver.model, solver.importance(), mean_visit_times(solver.model))


def intensity_birnbaum(model: Architecture, flow: Floats) -> Birnbaum:
    """The derivatives of the long-run failure intensity. `flow` is the visits to each state per unit time."""
    from archrel.solve.service.flattening import flattened

    # A visit's failure adds to the intensity only where its calls and its hand-over would have succeeded.
    calls, by_slot = flattened(model).solved, dict[Slot, float]()
    survival = model.laws.chances(model.chain.module, 0.0)[1]
    pivotal, departures = flow * (1 - failing_chain(model).dropped), flow * survival
    if calls is not None:
        by_slot = calls.call_importance((pivotal * survival)[:, None])
        pivotal, departures = pivotal * calls.work[0, :, 0], departures * calls.work[0, :, 0]
    called = _from_slots(model, by_slot, model.time)
    return Birnbaum(
        by_module(model, pivotal) + called.law,
        by_module(model, flow * model.chain.time) + called.rate,
        by_interface(model, departures) + called.interface,
    )


def of_kind(by_slot: Mapping[Slot, float], kind: str, size: int) -> Floats:
    """The values for one kind of slot, as an array indexed by slot number. A missing slot gets 0."""
    figures = np.zeros(size)
    for slot, value in by_slot.items():
        if slot.kind == kind:
            figures[slot.number] = value
    return figures


def _from_slots(model: Architecture, by_slot: Mapping[Slot, float], times: Floats) -> Birnbaum:
    """Arrange the importance of each slot by module and by interface.

    A call that takes the time t survives with the chance exp(-rate t), so the chain rule gives the derivative
    by the rate.
    """
    law, times = of_kind(by_slot, "law", len(times)), np.nan_to_num(times)
    rate = law * times * np.exp(-model.laws.rate * times)
    return Birnbaum(law, rate, of_kind(by_slot, "interface", len(model.interfaces)))
