"""How much a run uses each module and interface when nothing fails, from the absorbing chain's visits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse, sums
from archrel.markov.absorbing import Absorbing
from archrel.model.architecture import Architecture
from archrel.solve.calls.graph import call_graph


@dataclass(frozen=True, eq=False)
class Usage:
    """The expected use in one run without failures. All arrays but `state_visits` include the calls."""

    solver: Absorbing  # for the chain without failures
    state_visits: Floats  # by state of the chain
    visits: Floats  # by module
    time: Floats  # by module; NaN where a visit's time is missing
    transfers: Floats  # by interface


def usage(model: Architecture, solver: Absorbing | None = None) -> Usage:
    chain = model.chain
    solver = solver or Absorbing(chain.moves, chain.end)
    states = solver.visits(chain.start)
    return Usage(solver, states, *use_of(model, states))


def use_of(model: Architecture, states: Floats) -> tuple[Floats, Floats, Floats]:
    """The visits and time of each module, and each interface's transfers, from the visits to each state."""
    visits, time = by_module(model, states), by_module(model, states * model.chain.time)
    transfers = by_interface(model, states)
    graph = call_graph(model)
    total = graph.visits(visits)
    called = graph.calls_to(total)
    return total, time + np.where(called > 0, called * model.time, 0.0), transfers + graph.transfers(total)


def entry_points(model: Architecture, *, pooled: bool) -> tuple[Ints, Floats, Sparse]:
    """The modules in which runs start, the share of runs that start in each, and a matrix of first states.

    Row i of the matrix is the distribution of the chain's first state, given that the run starts in module i
    of the list. With `pooled`, the variants of an operation count as one entry point.
    """
    chain = model.chain
    (start_states,) = np.nonzero(chain.start)
    first = chain.visited[start_states]
    if pooled and model.hierarchy.parents:
        first = np.array([model.hierarchy.base(module) for module in first.tolist()], dtype=int)
    entries, entry = np.unique(first, return_inverse=True)
    shares = sums(entry, chain.start[start_states], len(entries))
    within = chain.start[start_states] / shares[entry]
    return entries, shares, csr_array((within, (entry, start_states)), shape=(len(entries), chain.size))


def by_module(model: Architecture, values: Floats) -> Floats:
    """Sum a value of each state of the chain over the states that visit each module."""
    return sums(model.chain.module, values, len(model.modules))


def by_interface(model: Architecture, departures: Floats, target_weight: Floats | None = None) -> Floats:
    """The transfers of control over each interface, given how often each state is left.

    With `target_weight`, each transfer is multiplied by the weight of the state that it enters.
    """
    chain = model.chain
    if chain.interface is None:
        return np.zeros(0)
    flow = departures[chain.origin] * chain.moves.data
    if target_weight is not None:
        flow *= target_weight[chain.moves.indices]
    return sums(chain.interface + 1, flow, len(model.interfaces) + 1)[1:]


def mean_visit_times(model: Architecture) -> Floats:
    """The mean time of a visit or call to each module.

    It differs from `model.time` only if the time of a visit depends on the modules that were visited before.
    """
    if not model.times:
        return model.time
    use = usage(model)
    return np.where(use.visits > 0, use.time / np.fmax(use.visits, 1e-300), model.time)
