"""The call graph: who calls whom, in what order it can be solved, and how often when nothing fails."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from graphlib import TopologicalSorter

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.errors import InputError, listing, quote
from archrel.markov.graph import component_labels
from archrel.model.architecture import Architecture
from archrel.model.calls import attempts_above, mean_calls

_MOST_CALLS = 1e200  # in one visit; leaves room in floating point for the visits of a run
_CRITICAL = 1e12  # calls in one visit: a recursion that makes more is infinite but for rounding


class CallError(InputError):
    """The calls cannot be solved. `module` tells a reader whose calls the fault is about."""

    def __init__(self, message: str, module: int = 0) -> None:
        super().__init__(message)
        self.module = module


class CallGraph:
    """The modules that the chain visits, and all that they call, fallbacks included.

    `components` are the strongly connected ones, callees before their callers.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        self.roots: list[int] = np.unique(model.chain.module).tolist()
        self.attempts: dict[int, dict[int, int]] = {}  # by caller and callee, the most around any call
        self.mean: dict[int, dict[int, float]] = {}  # the same for the mean calls in a visit without failures
        pending = list(self.roots)
        while pending:
            if (caller := pending.pop()) not in self.attempts:
                self._add(caller)
                pending += self.attempts[caller]
        self.components = strong_components(self.attempts)
        for component in filter(self.is_recursive, self.components):
            self._check_recursion(component)
        calls = self.beneath(np.ones(len(model.modules)))
        if not calls.max() < _MOST_CALLS:
            worst = int(np.argmax(np.nan_to_num(calls, nan=math.inf)))
            message = f"a visit to {quote(model.modules[worst])} makes more than {_MOST_CALLS:g} calls."
            raise CallError(f"{message} Lower the counts beneath it.", worst)

    @property
    def reached(self) -> Bools:
        return np.bincount(list(self.attempts), minlength=len(self.model.modules)) > 0

    @property
    def called(self) -> Bools:
        """The modules that some reached module calls."""
        callees = [callee for row in self.attempts.values() for callee in row]
        return np.bincount(np.array(callees, dtype=int), minlength=len(self.model.modules)) > 0

    @property
    def untimed(self) -> Bools:
        """The modules that are visited or called without a time."""
        model, chain = self.model, self.model.chain
        visited = np.bincount(chain.module[np.isnan(chain.time)], minlength=len(model.modules)) > 0
        return visited | (self.called & np.isnan(model.time))

    def is_recursive(self, component: list[int]) -> bool:
        return len(component) > 1 or component[0] in self.attempts[component[0]]

    def visits(self, top: Floats) -> Floats:
        """The visits to each module when nothing fails, given those that the chain makes."""
        visits = np.array(top, dtype=float)
        for component in reversed(self.components):
            if self.is_recursive(component):
                visits[component] = np.linalg.solve(self._net(component).T, visits[component])
            inside = set(component)
            for caller in component:
                for callee, mean in self.mean[caller].items():
                    if callee not in inside:
                        visits[callee] += visits[caller] * mean
        return visits

    def calls_to(self, visits: Floats) -> Floats:
        """Of these visits to each module, those that are calls."""
        called = np.zeros(len(visits))
        for caller, row in self.mean.items():
            for callee, mean in row.items():
                called[callee] += visits[caller] * mean
        return called

    def beneath(self, values: Floats) -> Floats:
        """For a visit to each module, the mean total of `values` over the calls that it leads to."""
        own, below = values.tolist(), [0.0] * len(values)
        for component in self.components:
            found = [
                sum(
                    mean * (own[callee] + below[callee]) for callee, mean in self.mean[caller].items() if mean
                )
                for caller in component
            ]
            if self.is_recursive(component):
                found = np.linalg.solve(self._net(component), found).tolist()
            for caller, total in zip(component, found, strict=True):
                below[caller] = total
        return np.array(below)

    def transfers(self, visits: Floats) -> Floats:
        """The calls over each interface, given the visits to each module."""
        model = self.model
        places = {pair: place for place, pair in enumerate(model.interfaces)}
        transfers = np.zeros(len(places) + 1)
        for caller, row in self.mean.items() if places else ():
            for callee, mean in row.items():
                transfers[model.hierarchy.interface(places, caller, callee)] += visits[caller] * mean
        return transfers[:-1]

    def interfaces(self) -> set[int]:
        """The interfaces that some call crosses."""
        places = {pair: place for place, pair in enumerate(self.model.interfaces)}
        pairs = ((caller, callee) for caller, row in self.attempts.items() if places for callee in row)
        return {self.model.hierarchy.interface(places, *pair) for pair in pairs} - {-1}

    def nested_attempts(self) -> dict[int, int]:
        """For each module, the largest product of the attempts above a call to it."""
        nested = dict.fromkeys(self.attempts, 1)
        for component in reversed(self.components):
            nested |= dict.fromkeys(component, most := max(nested[module] for module in component))
            for caller in component:
                for callee, attempts in self.attempts[caller].items():
                    nested[callee] = max(nested[callee], most * attempts)
        return nested

    def _add(self, caller: int) -> None:
        steps, number = self.model.hierarchy.calls(caller), self.model.number
        most, mean = self.attempts.setdefault(caller, {}), self.mean.setdefault(caller, {})
        for name, attempts in attempts_above(steps):
            most[number(name)] = max(most.get(number(name), 1), attempts)
        for name, calls in mean_calls(steps):
            mean[number(name)] = mean.get(number(name), 0.0) + calls

    def _net(self, component: list[int]) -> Floats:
        """I - A, with A the mean calls within the component."""
        calls = [[self.mean[caller].get(callee, 0.0) for callee in component] for caller in component]
        return np.asarray(np.eye(len(component)) - np.array(calls))

    def _check_recursion(self, component: list[int]) -> None:
        names = listing(self.model.named(component))
        for caller in component:
            if any(self.attempts[caller].get(callee, 1) > 1 for callee in component):
                raise CallError(
                    f"the recursion of {names} passes through a retry, so its attempts multiply without end. "
                    "Move 'attempts' to a call that does not lead back.",
                    caller,
                )
        # I - A has a positive solution for a positive right side just when A's spectral radius is below 1.
        try:
            calls = np.linalg.solve(self._net(component), np.ones(len(component)))
        except np.linalg.LinAlgError:
            calls = np.zeros(1)
        if not (calls.min() > 0 and calls.max() < _CRITICAL):
            raise CallError(
                f"the recursion of {names} makes infinitely many calls on average. "
                "Give a call in it a 'probability', so that each visit leads to less than one more.",
                component[0],
            )


def call_graph(model: Architecture) -> CallGraph:
    return model.derived(CallGraph)


def strong_components(edges: Mapping[int, Iterable[int]]) -> list[list[int]]:
    """The strongly connected components of a graph, each after all that it leads to."""
    if not edges:
        return []
    label = component_labels([(a, b) for a, row in edges.items() for b in row], max(edges) + 1)
    members: dict[int, list[int]] = {}
    after: dict[int, set[int]] = {}
    for node in sorted(edges):
        members.setdefault(label[node], []).append(node)
        after.setdefault(label[node], set()).update(label[b] for b in edges[node] if label[b] != label[node])
    return [members[component] for component in TopologicalSorter(after).static_order()]
