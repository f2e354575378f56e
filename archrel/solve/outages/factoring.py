"""Find, from the structure of the calls, the modules whose outages need not be enumerated.

An outage lasts for a whole run, so in general the run is solved once for each combination of outages. Two
kinds of module can be left out of those combinations: one that a run calls at most once, whose outage can be
drawn at random at that call, and one whose failure can never fail a run.

Sets of modules are bit masks, since a union is taken at every step of the model.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from functools import reduce
from itertools import combinations
from operator import or_
from typing import NamedTuple, assert_never

import numpy as np

from archrel.arrays import Bools
from archrel.model.architecture import Architecture
from archrel.model.call_sites import outline
from archrel.model.calls import Call, Choice, Outline, Repeat, Series
from archrel.model.laws import Chance
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.graph import CallGraph, call_graph, strong_components
from archrel.solve.calls.operators import Leaf, Outage, Pair, operands

# The limit on the nested attempts above a module whose outage is drawn at its call. All those attempts share
# the outage, and the cost of that grows with the square of their number.
_MOST_ATTEMPTS_ABOVE_DRAWN = 16
_MOST_STATES = 50_000  # the limit on the states of a chain that `called_once` searches, in slow Python loops


class _Called(NamedTuple):
    """Masks of the modules that part of a run may call at least `once`, and at least `twice`.

    Retries of a call do not count as further calls.
    """

    once: int = 0
    twice: int = 0

    def then(self, other: _Called) -> _Called:
        """The calls if this part is followed by `other`."""
        return _Called(self.once | other.once, self.twice | other.twice | (self.once & other.once))

    def repeated(self) -> _Called:
        """The calls if this part may run more than once."""
        return _Called(self.once, self.once)


def _either(options: Iterable[_Called]) -> _Called:
    """The calls if only one of the options runs."""
    return reduce(lambda a, b: _Called(a.once | b.once, a.twice | b.twice), options, _Called())


def called_once(graph: CallGraph, modules: Collection[int]) -> set[int]:
    """Those of `modules` that no run visits or calls twice, so that their outages can be drawn at the call.

    A module is left out if too many attempts lie above it, and all are left out if the chain is very large.
    """
    model, chain = graph.model, graph.model.chain
    if chain.size > _MOST_STATES or not modules:
        return set()
    bit = {module: 1 << position for position, module in enumerate(modules)}
    beneath: dict[int, _Called] = {}

    def called_by(node: Outline) -> _Called:
        match node:
            case Call():
                return beneath.get(model.number(node.callee), _Called())
            case Series():
                return reduce(_Called.then, map(called_by, node.members), _Called())
            case Choice():
                return _either(map(called_by, node.options))
            case Repeat():
                return called_by(node.body).repeated() if max(node.counts) > 1 else called_by(node.body)
            case _:
                assert_never(node)

    for component in graph.components:
        for module in component:
            itself = _Called(bit.get(model.hierarchy.owner(module), 0))
            beneath[module] = itself.then(called_by(outline(model.hierarchy.tree(module), fallbacks=True)))
        if graph.is_recursive(component):
            beneath |= dict.fromkeys(component, _either(beneath[module] for module in component).repeated())

    # `beneath` has the calls of one visit. Now follow the chain backwards, to find those of the rest of a
    # run.
    bounds, targets, visited = (
        chain.moves.indptr.tolist(),
        chain.moves.indices.tolist(),
        chain.module.tolist(),
    )
    following = {state: targets[bounds[state] : bounds[state + 1]] for state in range(chain.size)}
    onward: dict[int, _Called] = {}
    for states in strong_components(following):
        here = _either(beneath[visited[state]] for state in states)
        if len(states) > 1 or states[0] in following[states[0]]:
            here = here.repeated()
        after = _either(onward.get(target, _Called()) for state in states for target in following[state])
        onward |= dict.fromkeys(states, here.then(after))
    twice = _either(onward.values()).twice
    much_retried = {
        model.hierarchy.owner(m)
        for m, above in graph.nested_attempts().items()
        if above > _MOST_ATTEMPTS_ABOVE_DRAWN
    }
    return {module for module in modules if not twice & bit[module]} - much_retried


def modules_beneath(expression: Expression) -> list[int]:
    """For each node, the modules whose failure can make it fail. Bit m of a mask stands for module m."""
    model, handlings = expression.model, list(expression.handlings)
    beneath = [0] * len(expression.nodes)

    def always_handled(node: Pair) -> bool:
        leaf = expression.nodes[node.second]
        if node.operator != "handled" or not isinstance(leaf, Leaf) or leaf.slot is None:
            return False
        handling = handlings[leaf.slot.number].handling
        return isinstance(handling, Chance) and handling.complement == 0

    for component in expression.components:
        while True:  # a recursive component is repeated until its masks stop growing
            for index in component.nodes[len(component.recursions) :]:
                node = expression.nodes[index]
                if isinstance(node, Leaf | Outage):
                    beneath[index] = 1 << model.hierarchy.owner(node.module) if node.module >= 0 else 0
                elif not (isinstance(node, Pair) and always_handled(node)):
                    beneath[index] = reduce(or_, (beneath[operand] for operand in operands(node)), 0)
            if all(beneath[index] == beneath[work] for index, work in component.recursions.items()):
                break
            for index, work in component.recursions.items():
                beneath[index] = beneath[work]
    return beneath


def relevant_modules(expression: Expression) -> int:
    """The mask of the modules whose failure can fail a run."""
    beneath, owner = modules_beneath(expression), expression.model.hierarchy.owner
    return reduce(
        or_, (beneath[expression.work[root]] | 1 << owner(root) for root in expression.graph.roots), 0
    )


def can_fail_a_run(model: Architecture) -> Bools:
    """For each module and operation, whether a failure of that module can fail a run."""
    graph = call_graph(model)
    if not graph.callers:  # every failure then fails the run, so there is no need to compile
        return model.by_owner(graph.reached.astype(float))[model.owner] > 0
    mask = relevant_modules(Expression(graph))
    return np.array([mask >> owner & 1 for owner in model.owner.tolist()], dtype=bool)


def alternatives(expression: Expression) -> Iterator[tuple[int, int]]:
    """For each pair of steps that can replace each other, the masks of the modules that can fail them.

    Such a pair is a step and its fallback, or two members of a k-out-of-n group.
    """
    beneath = modules_beneath(expression)
    for node in sorted(expression.alternatives):
        yield from combinations([beneath[member] for member in operands(expression.nodes[node])], 2)
