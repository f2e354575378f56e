"""How likely a visit is to call given modules when nothing fails, and how often it can call them at most."""

from __future__ import annotations

from collections.abc import Collection
from typing import assert_never

import numpy as np

from archrel.arrays import Floats
from archrel.model.call_sites import outline
from archrel.model.calls import Call, Choice, Outline, Repeat, Series
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.graph import CallGraph
from archrel.solve.calls.operators import Slot

_RECURSION_DEPTH = 100  # a recursion has no greatest depth, so `most_calls` assumes this one


def chance_of_no_call(graph: CallGraph, modules: Collection[int]) -> tuple[Floats, Floats]:
    """For a visit to each module of the chain, the chances that it reaches none of `modules`, and some.

    They are computed as the visit's reliability and unreliability in a model in which `modules` always fail,
    nothing else fails, and no failure is retried or handled.
    """
    failing, hierarchy = {Slot("law", module) for module in modules}, graph.model.hierarchy
    expression = Expression(graph, tree_of=lambda module: outline(hierarchy.tree(module)))
    forward = Forward(expression, lambda slot: (0.0, 1.0) if slot in failing else (1.0, 0.0))
    chances = np.zeros((len(graph.model.modules), 2))
    for root in graph.roots:
        chances[root] = (0.0, 1.0) if root in modules else forward.once(expression.work[root])
    return chances[:, 0], chances[:, 1]


def most_calls(graph: CallGraph, modules: Collection[int]) -> Floats:
    """For a visit to each module, the most visits and calls to `modules` that it can make, itself included."""
    model, most = graph.model, np.zeros(len(graph.model.modules))

    def count(node: Outline) -> float:
        match node:
            case Call():
                return float(most[model.number(node.callee)])
            case Series():
                return sum(map(count, node.members))
            case Choice():
                return max(map(count, node.options))
            case Repeat():
                return max(node.counts) * count(node.body)
            case _:
                assert_never(node)

    for component in graph.components:
        for module in component:
            calls = count(outline(model.hierarchy.tree(module), fallbacks=True, retries=True))
            most[module] = min((module in modules) + calls, 1e200)
        if graph.is_recursive(component):
            most[component] = _RECURSION_DEPTH * most[component].sum()
    return most
