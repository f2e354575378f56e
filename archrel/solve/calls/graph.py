"""The call graph: who calls whom, in what order to solve them, and the mean calls when nothing fails."""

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

# The limit on the mean calls in one visit. The rest of the floating-point range is left for the visits of a
# run.
_MOST_CALLS = 1e200
# A recursion with more mean calls than this in one visit counts as infinite, since rounding can make an
# infinite mean come out large but finite.
_MOST_RECURSIVE_CALLS = 1e12


class CallError(InputError):
    """The calls cannot be solved.

    `module` is the module whose calls are at fault, from which the model file's reader finds the line.
    """

    def __init__(self, message: str, module: int = 0) -> None:
        super().__init__(message)
        self.module = module


class CallGraph:
    """The modules that the Markov chain visits (the roots), and all that they call, fallbacks included.

    Every model has a call graph. In a model without calls it has no edges and costs next to nothing, even
    with a million modules, so its users need not ask whether there are calls.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        # Both dictionaries are keyed by caller and then by callee. `_attempts` holds the product of the
        # attempts around a call, at the call site where that product is largest.
        self._attempts: dict[int, dict[int, int]] = {}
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
        """The modules that the chain visits by its transitions."""
        return [int(module) for module in np.unique(self.model.chain.module)]

    @property
    def modules(self) -> list[int]:
        """The modules that a run can visit or call."""
        return list(self._attempts) or self.roots

    @property
    def callers(self) -> list[int]:
        """The modules that a run can reach and that make a call."""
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
        """For each module, whether a run can visit or call it but the model gives no time for that."""
        chain, untimed = self.model.chain, self.called & np.isnan(self.model.time)
        untimed[chain.module[np.isnan(chain.time)]] = True
        return untimed

    def is_recursive(self, component: list[int]) -> bool:
        return len(component) > 1 or component[0] in self._attempts.get(component[0], ())

    def visits(self, chain_visits: Floats) -> Floats:
        """The mean visits plus calls to each module when nothing fails, given the chain's visits to it."""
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
        """For a visit to each module, the mean sum of `values` over its direct and indirect calls.

        `values` has one entry for each module, which counts once for each call to that module. Nothing fails.
        """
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
        """For each module, the largest product of the attempts along any path of calls that leads to it."""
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
        """The matrix I - A, where A[i, j] is the mean calls from module i of the component to module j."""
        calls = [[self._mean[caller].get(callee, 0.0) for callee in component] for caller in component]
        return np.asarray(np.eye(len(component)) - np.array(calls))

    def _check_recursion(self, component: list[int]) -> None:
        """Refuse a recursion that passes through a retry, or whose mean number of calls is infinite."""
        names = listing(self.model.named(component))
        for caller in component:
            if any(self._attempts[caller].get(callee, 1) > 1 for callee in component):
                raise CallError(
                    f"the recursion of {names} passes through a retry, so its attempts multiply without end. "
                    "Move 'attempts' to a call that does not lead back.",
                    caller,
                )
        # The mean is finite if and only if the spectral radius of A is below 1, and that holds if and only if
        # (I - A) x = 1 has a positive solution.
        try:
            calls = np.linalg.solve(self._system(component), np.ones(len(component)))
        except np.linalg.LinAlgError:
            calls = np.zeros(1)
        if not (calls.min() > 0 and calls.max() < _MOST_RECURSIVE_CALLS):
            raise CallError(
                f"the recursion of {names} makes infinitely many calls on average. "
                "Give a call in it a 'probability', so that each visit leads to less than one more.",
                component[0],
            )


def call_graph(model: Architecture) -> CallGraph:
    """The model's call graph, which is cached on the model if it has any edges.

    The graph refers back to its model, so a cached one keeps the model alive until the garbage collector
    runs. For a chain of a million states, that would hold on to hundreds of megabytes.
    """
    return model.derived(CallGraph) if model.has_calls else CallGraph(model)


def operations_called(model: Architecture, node: Node) -> tuple[int, ...]:
    """The modules and operations that a tree calls. The variants of an operation count as that operation."""
    return tuple(dict.fromkeys(model.hierarchy.base(model.number(name)) for name in callees(node)))


def strong_components(edges: Mapping[int, Iterable[int]]) -> list[list[int]]:
    """The strongly connected components of a graph, ordered so that each follows all that it leads to."""
    if not edges:
        return []
    label = component_labels([(a, b) for a, row in edges.items() for b in row], max(edges) + 1)
    members: dict[int, list[int]] = {}
    after: dict[int, set[int]] = {}
    for node in sorted(edges):
        members.setdefault(label[node], []).append(node)
        after.setdefault(label[node], set()).update(label[b] for b in edges[node] if label[b] != label[node])
    return [members[component] for component in TopologicalSorter(after).static_order()]
