"""How far calls reach: when nothing fails, and at the most."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture
from archrel.model.calls import Step, transformed
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.graph import CallGraph
from archrel.solve.calls.operators import Slot

_RECURSION_DEPTH = 100


def chance_of_no_call(graph: CallGraph, modules: Collection[int]) -> tuple[Floats, Floats]:
    """For a visit to each module that the chain visits: that it reaches none of `modules`, and that it does.

    These are its reliability and unreliability if only `modules` fail, always, and nothing handles that.
    """

    def unguarded(step: Step) -> Step:
        return replace(step, attempts=1, fallback=None, handled=None, calls=step.calls or step.any, any=())

    failing = {Slot("law", module) for module in modules}
    expression = Expression(CallGraph(_with_steps(graph.model, unguarded)))
    forward = Forward(expression, lambda slot: (0.0, 1.0) if slot in failing else (1.0, 0.0))
    chances = np.zeros((len(graph.model.modules), 2))
    for root in graph.roots:
        chances[root] = (0.0, 1.0) if root in modules else forward.once(expression.work[root])
    return chances[:, 0], chances[:, 1]


def most_calls(graph: CallGraph, modules: Collection[int]) -> Floats:
    """For a visit to each module, the most visits to `modules` that it can come to, itself included.

    Recursion has no most, and is taken to go round `_RECURSION_DEPTH` times.
    """
    model, most = graph.model, np.zeros(len(graph.model.modules))

    def of_step(step: Step) -> float:
        inner = [most[model.number(step.call)]] if step.call is not None else list(map(of_step, step.members))
        tried = step.attempts * (max(inner) if step.one_of else sum(inner))
        return float(max(step.counts) * (tried + (of_step(step.fallback) if step.fallback else 0.0)))

    for component in graph.components:
        for module in component:
            most[module] = min((module in modules) + sum(map(of_step, model.hierarchy.calls(module))), 1e200)
        if graph.is_recursive(component):
            most[component] = _RECURSION_DEPTH * most[component].sum()
    return most


def _with_steps(model: Architecture, change: Callable[[Step], Step]) -> Architecture:
    records = {
        m: replace(record, calls=transformed(record.calls, change)) for m, record in model.records.items()
    }
    return replace(model, records=records, known_chain=model.chain)
