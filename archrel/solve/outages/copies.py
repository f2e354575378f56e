"""Express a model with calls or outages as a mixture of plain Markov chains, for export to PRISM.

There is one copy of the chain for each outage state, which is a set of modules that are down for the whole
run. In each copy the calls are solved, and become part of the chance that a visit fails.
"""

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
from archrel.solve.calls.tries import TryChances
from archrel.solve.outages.deployment import Deployment

# The limits on the modules that can be down, and on the resources that they share. Every combination is
# enumerated, so each further one doubles the time.
MOST_MODULES, MOST_SHARED = 12, 8
_MOST_CELLS = 2_000_000  # the limit on the outage states times the states and moves of the chain


class OutageCopy(NamedTuple):
    """The chain of a run in some outage states, with the total probability of those states."""

    probability: float
    down: tuple[str, ...]  # the likeliest of the sets of modules whose outage gives this chain
    chain: FailingChain


def outage_copies(model: Architecture) -> list[OutageCopy]:
    """The copies of the chain, the most probable first. The laws must be constant in time.

    Outage states in which every visit has the same chance of failing share one copy.
    """
    if model.is_plain_chain:
        return [OutageCopy(1.0, (), failing_chain(model))]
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

    def scenarios(slot: Slot, stated: TryChances) -> TryChances:
        return (1.0 * ~is_down[slot.number], 1.0 * is_down[slot.number]) if slot.kind == "outage" else stated

    steps = SolvedRuns(RunModel(Expression(graph)), len(down), scenarios, keep=False).work
    _, firsts, copy = np.unique(steps.reshape(-1, len(down)), axis=1, return_index=True, return_inverse=True)
    failure, survival = visit_chances(model)
    copies = [
        OutageCopy(
            float(probability),
            model.named([module for module in modules if is_down[module][first]]),
            failing_chain(model, (failure + survival * steps[1, :, first], survival * steps[0, :, first])),
        )
        for first, probability in zip(firsts, sums(copy.ravel(), chances, len(firsts)), strict=True)
    ]
    return sorted(copies, key=lambda copy: -copy.probability)


def _combinations(count: int) -> Bools:
    """All 2 ** count rows of `count` booleans."""
    return np.asarray(np.arange(1 << count)[:, None] >> np.arange(count) & 1, dtype=bool)


def _chances(deployment: Deployment, down: Bools) -> Floats:
    """The probability of each row of `down`, which says which modules are down.

    Given the state of the shared resources the modules are independent, so this sums over those states.
    """
    resources_down = _combinations(len(deployment.shared))
    weights = np.prod(np.where(resources_down, deployment.resource_down, deployment.resource_up), axis=1)
    module_up, module_down = deployment.given(resources_down)
    given = (
        np.where(down, module_down[state], module_up[state]).prod(axis=1)
        for state in range(len(resources_down))
    )
    return np.asarray(sum(weight * chances for weight, chances in zip(weights, given, strict=True)))
