"""The forward pass over a compiled expression: the chance that each node succeeds, for many scenarios at once.

A node that is tried once, or holds no choice, has a pair of chances. Any other has a distribution of
failures over its tries (see `tries`). Recursion is solved by fixed-point (Kleene) iteration.

Most scenarios change few leaves, and distributions are costly. So each is computed only for the first
scenario, and for those that differ from it in some leaf beneath the node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import cast

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.errors import AccuracyError, listing
from archrel.solve.calls import tries
from archrel.solve.calls.expression import Component, Expression
from archrel.solve.calls.operators import (
    Choice,
    Leaf,
    Operator,
    Outage,
    Pair,
    Quorum,
    Recursion,
    Retry,
    Slot,
    operands,
)
from archrel.solve.calls.quorum import quorum
from archrel.solve.calls.tries import Number, Try

# The iteration converges linearly. Within MOST_ROUNDS its rate is under 1 - 1e-4, so a last relative change
# of SETTLED leaves an error under 1e-10.
SETTLED = 1e-14
MOST_ROUNDS = 300_000
MOST_STEPS = 5_000_000  # rounds times nodes, which take some seconds
_RESIDUE = 1e-280
_SUCCESS = 1.0, 0.0


class Forward:
    """`chances(slot)` gives (success, failure), each one number or an array over the scenarios.

    Without `keep`, only the work of the modules that the chain visits can be asked for afterwards.
    """

    def __init__(self, expression: Expression, chances: Callable[[Slot], Try], *, keep: bool = True) -> None:
        self.expression, self.chances = expression, chances
        self._single: list[Try] = [_SUCCESS] * len(expression.nodes)
        self._several: dict[int, Floats] = {}  # with a column for each scenario that differs
        self._differs: dict[int, Bools | None] = {}  # always true of the first; None if there is no other
        for component, done_with in zip(expression.components, expression.last_uses, strict=True):
            if component.recursions:
                self._iterate(component)
            else:
                self._solve(component)
            for place in () if keep else done_with:
                self._single[place] = _SUCCESS
                self._several.pop(place, None)
                self._differs.pop(place, None)

    def once(self, place: int, scenarios: Ints | None = None) -> Try:
        """The chances that one execution succeeds and fails. A node of several tries must be `needed_once`."""
        success, failure = self._single[place]
        if scenarios is None or isinstance(failure, float):
            return success, failure
        return np.take(success, scenarios, mode="clip"), np.take(failure, scenarios, mode="clip")

    def over(self, place: int, count: int, scenarios: Ints | None = None) -> Floats:
        """The distribution of a node's failures in `count` tries."""
        if place not in self._several:
            return tries.binomial(*self.once(place, scenarios), count)
        failures = tries.marginal(self._several[place], count)
        if (differs := self._differs[place]) is None or (
            scenarios is not None and len(scenarios) == failures.shape[1]
        ):
            return failures
        return failures[:, _columns(differs if scenarios is None else differs[scenarios])]

    def arrivals(self, node: Retry, scenarios: Ints | None = None) -> list[Try]:
        return [self.once(node.first, scenarios), *[self.once(node.again, scenarios)] * (node.attempts - 1)]

    def _solve(self, component: Component) -> None:
        nodes, asked, reused = self.expression.nodes, self.expression.tries, self.expression.reused
        single = self._single
        for place in component.nodes[len(component.recursions) :]:
            node = nodes[place]
            if asked[place] > 1 or type(node) in (Retry, Quorum):
                if isinstance(node, Outage):
                    single[place] = self.chances(node.slot)
                differs = _either(map(self._where_differs, operands(node) or [place]))
                scenarios = None if differs is None else np.flatnonzero(differs)
                self._keep(place, self._distribution(place, scenarios), differs)
                continue
            success, failure = single[place] = self._once(node)
            if place in reused:  # 1 - 1e-20 is 1.0, and its powers would stay there
                total = success + failure
                single[place] = success / total, failure / total

    def _where_differs(self, place: int) -> Bools | None:
        if place in self._several:
            return self._differs[place]
        success, failure = self._single[place]
        if isinstance(success, float) or isinstance(failure, float) or len(failure) == 1:
            return None
        differs: Bools = (success != success[0]) | (failure != failure[0])
        differs[0] = True
        return differs

    def _keep(self, place: int, failures: Floats, differs: Bools | None) -> None:
        failures = failures / failures.sum(axis=0)
        differs = None if failures.shape[1] == 1 else differs
        several = self.expression.tries[place] > 1
        if several:
            self._several[place], self._differs[place] = failures, differs
        if not several or place in self.expression.needed_once:
            success, failure = tries.one_try(failures)
            if differs is None:
                self._single[place] = success.item(), failure.item()
            else:
                columns = _columns(differs)
                self._single[place] = success.take(columns), failure.take(columns)

    def _once(self, node: Operator) -> Try:
        if isinstance(node, Pair):
            (success, failure), (next_success, next_failure) = (
                self._single[node.first],
                self._single[node.second],
            )
            if node.operator == "series":
                return success * next_success, failure + success * next_failure
            return success + failure * next_success, failure * next_failure
        if isinstance(node, Choice):
            options = [
                (chance, self._single[o]) for chance, o in zip(node.chances, node.options, strict=True)
            ]
            return sum(chance * r for chance, (r, _) in options), sum(
                chance * f for chance, (_, f) in options
            )
        assert isinstance(node, Leaf | Outage) and node.slot
        return self.chances(node.slot)

    def _distribution(self, place: int, scenarios: Ints | None) -> Floats:
        node, count = self.expression.nodes[place], self.expression.tries[place]
        over = partial(self.over, count=count, scenarios=scenarios)
        if isinstance(node, Pair):
            if node.operator == "series":
                return tries.series(over(node.first), over(node.second))
            return tries.series(over(node.first)[::-1], over(node.second)[::-1])[::-1]
        if isinstance(node, Choice):
            options = zip(node.chances, node.options, strict=True)
            return np.asarray(sum(chance * over(option) for chance, option in options))
        if isinstance(node, Quorum):
            return quorum(list(map(over, node.members)), node.need)
        if isinstance(node, Retry):
            work = self.over(node.work, count * node.attempts, scenarios)
            return tries.retried(work, self.arrivals(node, scenarios), count)
        up, down = self.once(place, scenarios)
        return tries.column(up, *[0.0] * (count - 1), down)

    def _iterate(self, component: Component) -> None:
        """From certain failure the iteration rises to the least fixed point.

        Without a fallback the recursion ends for certain and the fixed point is unique, so the iteration can
        start from success, and need not come all the way down to a tiny chance of failing.
        """
        nodes, asked = self.expression.nodes, self.expression.tries
        falls_back = any(
            isinstance(n := nodes[p], Pair) and n.operator == "fallback" for p in component.nodes
        )
        for place in component.recursions:
            self._keep(place, tries.binomial(float(not falls_back), float(falls_back), asked[place]), None)
        for _ in range(most_rounds(component)):
            self._solve(component)
            settled = True
            for place, work in component.recursions.items():
                if asked[place] > 1:
                    before, after = self.over(place, asked[place]), self.over(work, asked[place])
                    settled = settled and has_settled(after - before, before)
                    self._several[place] = after
                    self._differs[place] = np.ones(after.shape[1], dtype=bool) if after.shape[1] > 1 else None
                for old, new in zip(self._single[place], self._single[work], strict=True):
                    settled = settled and has_settled(new - old, old)
                self._single[place] = self._single[work]
            if (
                settled
                and falls_back
                and any(np.any(self._single[p][1] < _RESIDUE) for p in component.recursions)
            ):
                self._clear_residue(component)
            if settled:
                return
        raise AccuracyError(
            f"the recursion of {recursive_names(self.expression, component)} is so close to endless that its "
            "reliability did not settle. Lower the probability of a call in it."
        )

    def _clear_residue(self, component: Component) -> None:
        """A chance of failing that fell until it underflowed has the limit 0."""
        for place in component.recursions.keys() - self._several.keys():
            success, failure = self._single[place]
            self._single[place] = success, cast(Number, failure * (failure >= _RESIDUE))
        self._solve(component)


def _either(masks: Iterable[Bools | None]) -> Bools | None:
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def _columns(differs: Bools) -> Ints:
    """Where each scenario stands among those that differ. Any other takes the first one's place."""
    columns = np.zeros(len(differs), dtype=np.intp)
    columns[differs] = np.arange(np.count_nonzero(differs))
    return columns


def most_rounds(component: Component) -> int:
    return min(MOST_ROUNDS, max(MOST_STEPS // len(component.nodes), 1000))


def has_settled(change: Number, value: Number) -> bool:
    if isinstance(change, float) and isinstance(value, float):  # many times faster than NumPy
        return abs(change) <= SETTLED * value + 1e-300
    return bool(np.all(np.abs(change) <= SETTLED * value + 1e-300))


def recursive_names(expression: Expression, component: Component) -> str:
    nodes = (expression.nodes[place] for place in component.recursions)
    return listing(expression.model.named([node.module for node in nodes if isinstance(node, Recursion)]))
