"""The steady state of the system in service and its failure intensity, for laws that are constant in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from archrel.arrays import Floats
from archrel.markov.absorbing import Absorbing
from archrel.markov.steady_state import long_run
from archrel.model.architecture import Architecture
from archrel.model.chain import Chain
from archrel.solve.absorbing import interface_chances
from archrel.solve.service.flattening import flattened
from archrel.solve.service.generator import check_times
from archrel.solve.usage import by_interface, by_module, use_of


@dataclass(frozen=True)
class LongRun:
    """The system in the long run. `intensity` is its failures per unit of time.

    The entries of `modules` and `interfaces` together sum to `intensity`.
    """

    intensity: float
    modules: Floats  # each module's part, in the order of the model's `modules`
    interfaces: Floats  # each interface's part, in the order of the model's `interfaces`
    occupancy: Floats  # each module's share of the time
    visits: Floats  # the visits and calls to each module, per unit of time
    transfers: Floats  # the transfers of control over each interface, per unit of time
    flow: Floats  # the visits to each state of the chain, per unit of time
    notices: tuple[str, ...]


def steady_state(model: Architecture, flow: Floats | None = None) -> LongRun:
    """Solve the steady state of runs that follow one another.

    `flow` does not depend on the failure laws, so that of an earlier result can be passed to save a solve.
    """
    flat = flattened(model)
    chain, laws = flat.model.chain, flat.model.laws
    if flow is None:
        check_times(flat.model, chain, restart=True)
        flow = _visit_rates(chain)
    visits, occupancy, transfers = use_of(model, flow)
    notices = list(flat.notices)
    if model.on_end == "stop" and chain.has_end:
        notices.append(
            "The long-run intensity is that of runs that follow one another, despite 'on_end: stop'."
        )
    interfaces = np.zeros(len(transfers))
    if chain.interface is not None:
        survival = laws.chances(chain.module, 0.0)[1]
        interfaces = by_interface(flat.model, flow * survival) * interface_chances(flat.model)[0]
    modules = laws.expected_failures(by_module(model, flow), by_module(model, flow * chain.time))
    total = float(modules.sum() + interfaces.sum())
    if flat.solved is not None:  # attribute a visit's failures to the callees in which they arise
        modules, interfaces = flat.solved.blame(flow[:, None])
        scale = total / (modules.sum() + interfaces.sum() or 1.0)
        modules, interfaces = modules * scale, interfaces * scale
    return LongRun(total, modules, interfaces, occupancy, visits, transfers, flow, tuple(notices))


def _visit_rates(chain: Chain) -> Floats:
    """The long-run visits to each state per unit of time."""
    if chain.has_end:
        visits = Absorbing(chain.moves, chain.end).visits(chain.start)
        return np.asarray(visits / (visits @ chain.time))
    # Without END, the run ends up in one of several closed classes of states. Each class has its own mean
    # time per visit, so its visit rates are scaled separately and weighted by the chance of ending up in it.
    share = long_run(chain.moves, chain.start)
    _, class_of = connected_components(chain.moves, connection="strong")
    class_chance, class_time = np.bincount(class_of, share), np.bincount(class_of, share * chain.time)
    return np.asarray(share * (class_chance / np.where(class_time > 0, class_time, 1))[class_of])
