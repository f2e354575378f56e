"""Calls and outages as plain chains: one copy of the chain for each outage state, with the calls solved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats, sums
from archrel.errors import InputError, listing
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import FailingChain, failing_chain, visit_chances
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.runs import RunModel, SolvedRuns
from archrel.solve.calls.tries import Try
from archrel.solve.outages.deployment import Deployment

# Every combination is enumerated, so each one more doubles the work.
MOST_MODULES, MOST_SHARED = 12, 8
_MOST_CELLS = 2_000_000  # outage states times the states and moves of the chain


class Copy(NamedTuple):
    probability: float
    down: tuple[str, ...]  # the likeliest of the sets of modules whose outage gives this chain
    chain: FailingChain


def outage_copies(model: Architecture) -> list[Copy]:
    """Likeliest first. The laws must be constant."""
    if model.is_plain_chain:
        return [Copy(1.0, (), failing_chain(model))]
    graph, chain = call_graph(model), model.chain
    deployment = Deployment(model, graph.reached)
    modules, shared = deployment.modules, deployment.shared
    cells = (chain.size + chain.moves.nnz) << len(modules)
    if len(modules) > MOST_MODULES or len(shared) > MOST_SHARED or (modules and cells > _MOST_CELLS):
        raise InputError(
            f"the outages of {listing([*model.named(modules), *shared])} last for a whole run, which in PRISM takes a "
            "copy of the chain for each combination, and there are too many. Remove 'availability', 'replicas' "
            "and 'runs_on' from some modules, or export another format."
        )
    down = _combinations(len(modules))
    chances = _chances(deployment, down)
    likeliest = np.argsort(-chances, kind="stable")[: np.count_nonzero(chances)]
    down, chances = down[likeliest], chances[likeliest]
    is_down = dict(zip(modules, down.T, strict=True))

    def scenarios(slot: Slot, own: Try) -> Try:
        return (1.0 * ~is_down[slot.number], 1.0 * is_down[slot.number]) if slot.kind == "outage" else own

    work = SolvedRuns(RunModel(Expression(graph)), len(down), scenarios, keep=False).work
    _, firsts, copy = np.unique(work.reshape(-1, len(down)), axis=1, return_index=True, return_inverse=True)
    failure, survival = visit_chances(model)
    copies = [
        Copy(
            float(probability),
            model.named([module for module in modules if is_down[module][first]]),
            failing_chain(model, (failure + survival * work[1, :, first], survival * work[0, :, first])),
        )
        for first, probability in zip(firsts, sums(copy.ravel(), chances, len(firsts)), strict=True)
    ]
    return sorted(copies, key=lambda copy: -copy.probability)


def _combinations(count: int) -> Bools:
    return np.asarray(np.arange(1 << count)[:, None] >> np.arange(count) & 1, dtype=bool)


def _chances(deployment: Deployment, down: Bools) -> Floats:
    """Of each state of the modules, which are independent given the shared resources."""
    lost = _combinations(len(deployment.shared))
    weights = np.prod(np.where(lost, deployment.resource_down, deployment.resource_up), axis=1)
    up, gone = deployment.given(lost)
    given = (np.where(down, gone[state], up[state]).prod(axis=1) for state in range(len(lost)))
    return np.asarray(sum(weight * chances for weight, chances in zip(weights, given, strict=True)))
