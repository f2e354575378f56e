"""The outages that need no enumeration, as the structure of the calls shows.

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

_MOST_KEPT_ATTEMPTS = 16  # above a kept outage; it is a choice, whose cost grows with their square
_MOST_STATES = 50_000  # of the chain, which is walked in Python


class _Called(NamedTuple):
    """The modules that may be called, and those that may be called more than once. Retries do not count."""

    once: int = 0
    twice: int = 0

    def then(self, other: _Called) -> _Called:
        return _Called(self.once | other.once, self.twice | other.twice | (self.once & other.once))

    def repeated(self) -> _Called:
        return _Called(self.once, self.once)


def _either(options: Iterable[_Called]) -> _Called:
    return reduce(lambda a, b: _Called(a.once | b.once, a.twice | b.twice), options, _Called())


def called_once(graph: CallGraph, modules: Collection[int]) -> set[int]:
    """Of these modules, those whose outage can be drawn at their call, since no run makes a second."""
    model, chain = graph.model, graph.model.chain
    if chain.size > _MOST_STATES or not modules:
        return set()
    bit = {module: 1 << place for place, module in enumerate(modules)}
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
            own = _Called(bit.get(model.hierarchy.owner(module), 0))
            beneath[module] = own.then(called_by(outline(model.hierarchy.tree(module), fallbacks=True)))
        if graph.is_recursive(component):
            beneath |= dict.fromkeys(component, _either(beneath[module] for module in component).repeated())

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
    deep = {
        model.hierarchy.owner(m)
        for m, above in graph.nested_attempts().items()
        if above > _MOST_KEPT_ATTEMPTS
    }
    return {module for module in modules if not twice & bit[module]} - deep


def modules_beneath(expression: Expression) -> list[int]:
    """For each node, the modules whose failure can make it fail, as a mask by their number in the model."""
    model, handlings = expression.model, list(expression.handlings)
    beneath = [0] * len(expression.nodes)

    def always_handled(node: Pair) -> bool:
        leaf = expression.nodes[node.second]
        if node.operator != "handled" or not isinstance(leaf, Leaf) or leaf.slot is None:
            return False
        handling = handlings[leaf.slot.number].handling
        return isinstance(handling, Chance) and handling.complement == 0

    for component in expression.components:
        while True:
            for place in component.nodes[len(component.recursions) :]:
                node = expression.nodes[place]
                if isinstance(node, Leaf | Outage):
                    beneath[place] = 1 << model.hierarchy.owner(node.module) if node.module >= 0 else 0
                elif not (isinstance(node, Pair) and always_handled(node)):
                    beneath[place] = reduce(or_, (beneath[operand] for operand in operands(node)), 0)
            if all(beneath[place] == beneath[work] for place, work in component.recursions.items()):
                break
            for place, work in component.recursions.items():
                beneath[place] = beneath[work]
    return beneath


def mattering(expression: Expression) -> int:
    """The modules whose failure can fail a run, as a mask."""
    beneath, owner = modules_beneath(expression), expression.model.hierarchy.owner
    return reduce(
        or_, (beneath[expression.work[root]] | 1 << owner(root) for root in expression.graph.roots), 0
    )


def can_fail_a_run(model: Architecture) -> Bools:
    """For each module and operation, whether a failure of that module can fail a run."""
    graph = call_graph(model)
    if not graph.callers:  # nothing is handled, and a large chain is not worth compiling
        return model.by_owner(graph.reached.astype(float))[model.owner] > 0
    mask = mattering(Expression(graph))
    return np.array([mask >> owner & 1 for owner in model.owner.tolist()], dtype=bool)


def alternatives(expression: Expression) -> Iterator[tuple[int, int]]:
    """The modules beneath each two steps of which one can stand in for the other, as masks."""
    beneath = modules_beneath(expression)
    for node in sorted(expression.alternatives):
        yield from combinations([beneath[member] for member in operands(expression.nodes[node])], 2)
