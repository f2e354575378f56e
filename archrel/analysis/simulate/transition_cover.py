"""Finds the fewest runs that take every transition, and among such sets the one with the fewest visits.

This is the directed Chinese postman problem. With one node, the hub, for both START and END, the runs are a
closed walk over all edges of the chain. A minimum-cost flow says how often to take each edge, and an Euler
circuit puts them in order.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array

from archrel.arguments import argument
from archrel.arrays import Ints
from archrel.errors import AccuracyError, bad_argument
from archrel.model.chain import Chain
from archrel.solve.simulation.effort import MAX_KEPT, too_much_to_cover

MAX_COVERED = 100_000  # the limit on the transitions, at which the linear program takes some seconds


def cover_transitions(chain: Chain) -> list[Ints]:
    """The runs of the covering set, each as the states that it visits."""
    hub = chain.size
    first, last = np.flatnonzero(np.append(chain.start, chain.empty)), np.flatnonzero(chain.end)
    tails = np.concatenate([np.full(len(first), hub), chain.origin, last])
    heads = np.concatenate([first, chain.moves.indices, np.full(len(last), hub)])
    if len(tails) > MAX_COVERED:
        raise bad_argument(
            "cover",
            f"the model has {len(tails):,} transitions, over the limit of {MAX_COVERED:,}. "
            f"Lower its order, or draw scenarios with {argument('count')}.",
        )
    passes = _passes(tails, heads, hub)
    if passes.sum() > MAX_KEPT:
        raise too_much_to_cover()
    circuit = _circuit(tails, heads, passes, hub)
    return [run[1:] for run in np.split(circuit, np.flatnonzero(circuit == hub))[1:-1]]


def _passes(tails: Ints, heads: Ints, hub: int) -> Ints:
    """How often to take each edge: once or more, and so that each node is left as often as entered."""
    from scipy.optimize import linprog

    edges = np.arange(len(tails))
    balance = coo_array((np.repeat([1.0, -1.0], len(edges)), (np.append(heads, tails), np.tile(edges, 2))))
    cost = np.where(tails == hub, hub + 2, 1)  # one more run costs more than any detour that saves it
    # The vertices of a flow problem's polytope are integral, and the simplex method ends in one.
    best = linprog(cost, A_eq=balance, b_eq=np.zeros(hub + 1), bounds=(1, None), method="highs-ds")
    if not best.success or (balance @ np.rint(best.x)).any():
        raise AccuracyError(f"no covering set of runs was found. Draw scenarios with {argument('count')}.")
    return np.asarray(np.rint(best.x), dtype=np.int64)


def _circuit(tails: Ints, heads: Ints, passes: Ints, hub: int) -> Ints:
    """An Euler circuit from `hub` that takes each edge `passes` times, as nodes (Hierholzer's algorithm)."""
    order = np.argsort(tails, kind="stable")
    onward = np.repeat(heads[order], passes[order]).tolist()
    stops = np.cumsum(np.bincount(tails, passes)).astype(int).tolist()
    unused = [0, *stops[:-1]]
    walk, done = [hub], []
    while walk:
        node = walk[-1]
        if unused[node] < stops[node]:
            walk.append(onward[unused[node]])
            unused[node] += 1
        else:
            done.append(walk.pop())
    return np.array(done[::-1])
