"""Test scenarios: whole runs that no failure cuts short, drawn at random or chosen to cover the flow."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
from scipy.sparse import coo_array

from archrel.analysis.simulation import effort
from archrel.analysis.simulation.paths import Paths, paths_of
from archrel.analysis.simulation.walk import Walker
from archrel.arrays import Ints
from archrel.errors import AccuracyError, InputError
from archrel.model.architecture import Architecture
from archrel.model.review import review
from archrel.results import INTERNAL, Result
from archrel.work import map_tasks

MAX_COVERED = 100_000  # transitions


@dataclass(frozen=True, eq=False)
class Scenarios(Result):
    """Each scenario lists the modules that it visits. A covering set has no seed."""

    view = "drawn_scenarios"

    method: Literal["profile", "cover"]
    seed: int | None
    scenarios: tuple[tuple[str, ...], ...]
    notices: tuple[str, ...]
    model: Architecture = field(metadata=INTERNAL, repr=False)
    paths: Paths = field(metadata=INTERNAL, repr=False)


def from_profile(model: Architecture, count: int, seed: int, scheduler: str | None) -> Scenarios:
    notices, walker = review(model), Walker(model, failing=False)
    effort.check_effort(
        model, count, walker.batch, None, cluster=scheduler is not None, keep=True, failing=False
    )
    walk = partial(walker.walk, seed=seed, horizon=None, keep=True)
    paths = paths_of(model, map_tasks(walk, walker.batches(count), "Drawing scenarios", scheduler))
    return Scenarios("profile", seed, paths.named(), tuple(notices), model, paths)


def covering(model: Architecture, scheduler: str | None) -> Scenarios:
    """The fewest runs, and of those the shortest, that take every step after every history that matters.

    This is the postman's problem. With one node for both START and END, the runs are a closed walk over
    all edges: a least-cost flow says how often to take each edge, and an Euler circuit puts them in order.
    """
    notices, chain = review(model), model.chain
    if scheduler is not None:
        notices.append("--cover has no work for a cluster, so --scheduler was not used.")
    hub, first, last = (
        chain.size,
        np.flatnonzero(np.append(chain.start, chain.empty)),
        np.flatnonzero(chain.end),
    )
    tails = np.concatenate([np.full(len(first), hub), chain.origin, last])
    heads = np.concatenate([first, chain.moves.indices, np.full(len(last), hub)])
    if len(tails) > MAX_COVERED:
        raise InputError(
            f"--cover: the model has {len(tails):,} transitions, over the limit of {MAX_COVERED:,}. "
            "Lower its order, or draw scenarios with --scenarios."
        )
    passes = _passes(tails, heads, hub)
    if passes.sum() > effort.MAX_KEPT:
        raise InputError(
            f"--cover: taking every transition needs {passes.sum():,} visits, over the limit of "
            f"{effort.MAX_KEPT:,.0f}. Draw scenarios with --scenarios."
        )
    circuit = _circuit(tails, heads, passes, hub)
    lengths = np.diff(np.flatnonzero(circuit == hub)) - 1
    codes, outcomes = chain.module[circuit[circuit != hub]], np.zeros(len(lengths), dtype=np.int8)
    paths = Paths(model.modules, codes, lengths, outcomes)
    return Scenarios("cover", None, paths.named(), tuple(notices), model, paths)


def _passes(tails: Ints, heads: Ints, hub: int) -> Ints:
    """How often to take each edge: once or more, and so that each node is left as often as entered."""
    from scipy.optimize import linprog

    edges = np.arange(len(tails))
    balance = coo_array((np.repeat([1.0, -1.0], len(edges)), (np.append(heads, tails), np.tile(edges, 2))))
    cost = np.where(tails == hub, hub + 2, 1)  # one more run costs more than any detour that saves it
    # The corners of a flow problem are whole numbers, and the simplex method ends in one.
    best = linprog(cost, A_eq=balance, b_eq=np.zeros(hub + 1), bounds=(1, None), method="highs-ds")
    if not best.success or (balance @ np.rint(best.x)).any():
        raise AccuracyError("no covering set of runs was found. Draw scenarios with --scenarios.")
    return np.asarray(np.rint(best.x), dtype=np.int64)


def _circuit(tails: Ints, heads: Ints, passes: Ints, hub: int) -> Ints:
    """The nodes of a walk from the hub back to it that takes each edge so many times (Hierholzer)."""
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
