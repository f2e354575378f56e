"""The call graph: who calls whom, in what order it can be solved, and how often when nothing fails."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from graphlib import TopologicalSorter

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.errors import InputError, listing, quote
from archrel.markov.graph import component_labels
from archrel.model.architecture import Architecture
from archrel.model.call_sites import call_sites, callees
from archrel.model.calls import Node

_MOST_CALLS = 1e200  # in one visit; the rest of the floating-point range is left for the visits of a run
_CRITICAL = 1e12  # a recursion with more calls than this in one visit is infinite, but for rounding


class CallError(InputError):
    """The calls cannot be solved. `module` tells the file's reader whose calls the fault is about."""

    def __init__(self, message: str, module: int = 0) -> None:
        super().__init__(message)
        self.module = module


class CallGraph:
    """The modules that the chain visits (the roots), and all that they call, fallbacks included.

    Every model has a call graph. In a model without calls it has no edges and costs next to nothing, even with
    a million modules, so callers need not ask whether there are calls.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        # Both are keyed by caller and then by callee.
        self._attempts: dict[int, dict[int, int]] = {}  # the most nested attempts at any of the call sites
        self._mean: dict[int, dict[int, float]] = {}  # the mean number of calls in a visit without failures
        pending = list(self.roots) if model.has_calls else []
        while pending:
            if (caller := pending.pop()) not in self._attempts:
                self._add(caller)
                pending += self._attempts[caller]
        self._components = strong_components(self._attempts)
        for component in filter(self.is_recursive, self._components):
            self._check_recursion(component)
        calls = self.beneath(np.ones(len(model.modules)))
        if not calls.max() < _MOST_CALLS:
            worst = int(np.argmax(np.nan_to_num(calls, nan=math.inf)))
            message = f"a visit to {quote(model.modules[worst])} makes more than {_MOST_CALLS:g} calls."
            raise CallError(f"{message} Lower the counts beneath it.", worst)

    @cached_property
    def roots(self) -> list[int]:
        return [int(module) for module in np.unique(self.model.chain.module)]

    @property
    def modules(self) -> list[int]:
        """The modules that a run can visit or call."""
        return list(self._attempts) or self.roots

    @property
    def callers(self) -> list[int]:
        """Those of `modules` that make a call."""
        return [caller for caller, row in self._attempts.items() if row]

    @property
    def components(self) -> list[list[int]]:
        """The strongly connected components, with callees before their callers."""
        return self._components or [[root] for root in self.roots]

    def callees(self, caller: int) -> list[int]:
        return list(self._attempts.get(caller, ()))

    @property
    def called(self) -> Bools:
        """For each module, whether a run can call it."""
        called = np.zeros(len(self.model.modules), dtype=bool)
        called[[callee for row in self._attempts.values() for callee in row]] = True
        return called

    @property
    def reached(self) -> Bools:
        """For each module, whether a run can visit or call it."""
        reached = self.called
        reached[self.model.chain.module] = True
        return reached

    @property
    def untimed(self) -> Bools:
        """For each module, whether a run can visit or call it and finds no time for that."""
        chain, untimed = self.model.chain, self.called & np.isnan(self.model.time)
        untimed[chain.module[np.isnan(chain.time)]] = True
        return untimed

    def is_recursive(self, component: list[int]) -> bool:
        return len(component) > 1 or component[0] in self._attempts.get(component[0], ())

    def visits(self, chain_visits: Floats) -> Floats:
        """The visits and calls to each module when nothing fails, given the visits that the chain makes."""
        visits = np.array(chain_visits, dtype=float)
        for component in reversed(self._components):
            if self.is_recursive(component):
                visits[component] = np.linalg.solve(self._system(component).T, visits[component])
            inside = set(component)
            for caller in component:
                for callee, mean in self._mean[caller].items():
                    if callee not in inside:
                        visits[callee] += visits[caller] * mean
        return visits

    def calls_to(self, visits: Floats) -> Floats:
        """The calls that each module receives, given the result of `visits`."""
        called = np.zeros(len(visits))
        for caller, row in self._mean.items():
            for callee, mean in row.items():
                called[callee] += visits[caller] * mean
        return called

    def beneath(self, values: Floats) -> Floats:
        """For a visit to each module, the mean total of `values` over all the calls that the visit leads to."""
        totals = np.zeros(len(values))
        for component in self._components:
            direct = [
                sum(
                    mean * (values.item(callee) + totals.item(callee))
                    for callee, mean in self._mean[caller].items()
                    if mean
                )
                for caller in component
            ]
            if self.is_recursive(component):
                totals[component] = np.linalg.solve(self._system(component), direct)
            else:
                totals[component[0]] = direct[0]
        return totals

    def transfers(self, visits: Floats) -> Floats:
        """The calls over each interface, given the result of `visits`."""
        model = self.model
        transfers = np.zeros(len(model.interfaces) + 1)  # the last entry takes the calls without an interface
        for caller, row in self._mean.items() if model.interfaces else ():
            for callee, mean in row.items():
                transfers[model.interface(caller, callee)] += visits[caller] * mean
        return transfers[:-1]

    def interfaces(self) -> set[int]:
        """The interfaces that some call crosses."""
        model = self.model
        pairs = (
            (caller, callee) for caller, row in self._attempts.items() if model.interfaces for callee in row
        )
        return {model.interface(*pair) for pair in pairs} - {-1}

    def nested_attempts(self) -> dict[int, int]:
        """For each module, the largest product of the attempts on the way down to a call to it."""
        nested = dict.fromkeys(self.modules, 1)
        for component in reversed(self._components):
            nested |= dict.fromkeys(component, most := max(nested[module] for module in component))
            for caller in component:
                for callee, attempts in self._attempts[caller].items():
                    nested[callee] = max(nested[callee], most * attempts)
        return nested

    def _add(self, caller: int) -> None:
        most, mean = self._attempts.setdefault(caller, {}), self._mean.setdefault(caller, {})
        for site in call_sites(self.model.hierarchy.tree(caller)):
            callee = self.model.number(site.callee)
            most[callee] = max(most.get(callee, 1), site.attempts)
            if site.replaces is None:
                mean[callee] = mean.get(callee, 0.0) + site.frequency

    def _system(self, component: list[int]) -> Floats:
        """The matrix I - A, where A holds the mean calls within the component."""
        calls = [[self._mean[caller].get(callee, 0.0) for callee in component] for caller in component]
        return np.asarray(np.eye(len(component)) - np.array(calls))

    def _check_recursion(self, component: list[int]) -> None:
        names = listing(self.model.named(component))
        for caller in component:
            if any(self._attempts[caller].get(callee, 1) > 1 for callee in component):
                raise CallError(
                    f"the recursion of {names} passes through a retry, so its attempts multiply without end. "
                    "Move 'attempts' to a call that does not lead back.",
                    caller,
                )
        # I - A has a positive solution for a positive right side just when A's spectral radius is below 1.
        try:
            calls = np.linalg.solve(self._system(component), np.ones(len(component)))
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


def operations_called(model: Architecture, node: Node) -> tuple[int, ...]:
    """The modules and operations that a tree calls. The variants of an operation count as that operation."""
    return tuple(dict.fromkeys(model.hierarchy.base(model.number(name)) for name in callees(node)))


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
