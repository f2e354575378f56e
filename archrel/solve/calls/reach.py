"""How likely a visit is to call some modules when nothing fails, and how often it can call them at most."""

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

_RECURSION_DEPTH = 100  # recursion has no limit, so `most_calls` takes it to go round this often


def chance_of_no_call(graph: CallGraph, modules: Collection[int]) -> tuple[Floats, Floats]:
    """For a visit to each root of the graph, the chances that it reaches none of `modules`, and that it does.

    These are the visit's reliability and unreliability if only `modules` fail, always, and nothing handles that.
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
