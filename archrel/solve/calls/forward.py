"""The forward pass over a compiled expression, which finds each node's chance of success from the leaves up.

A try is one execution of a node. For most nodes it is enough to know the chances that one try succeeds and
fails. But if a retry lies above a node that contains a random choice, all its tries share that choice and are
correlated. Such a node gets the distribution of its number of failures over those tries (see `tries.py`).
Recursion is solved by fixed-point (Kleene) iteration.

Many scenarios are solved at once, as arrays. A scenario is one set of probabilities for the leaves. Most
scenarios differ in few leaves, and distributions are costly. So a node's distribution is computed only for
the first scenario and for those that differ from the first in some leaf beneath the node.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import cast

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.errors import AccuracyError, listing
from archrel.solve.calls import tries
from archrel.solve.calls.expression import CompiledComponent, Expression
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
from archrel.solve.calls.tries import Number, TryChances

# The fixed-point iteration stops once the relative change in a round is below SETTLED. It converges linearly.
# If it gets there within MOST_ROUNDS, its rate is under 1 - 1e-4, so the error that remains is under 1e-10.
SETTLED = 1e-14
MOST_ROUNDS = 300_000
MOST_STEPS = 5_000_000  # the limit on rounds times nodes, which keeps an iteration within some seconds
_RESIDUE = 1e-280  # a recursion's chance of failing that falls below this is taken to converge to 0
_SUCCESS = 1.0, 0.0


class Forward:
    """The result of the forward pass, which runs when the object is made.

    `chances(slot)` must return the chances of success and of failure for each named input of the expression.
    Each is one number, or an array over the scenarios.

    With `keep=False`, intermediate results are freed to save memory. Only the nodes in `expression.work` of
    the modules that the chain visits can then be asked for, and no backward pass is possible.
    """

    def __init__(
        self, expression: Expression, chances: Callable[[Slot], TryChances], *, keep: bool = True
    ) -> None:
        self.expression, self.chances = expression, chances
        # For each node, its chances in a single try.
        self._single: list[TryChances] = [_SUCCESS] * len(expression.nodes)
        # For each node with several tries, its distribution of failures and a mask of the scenarios that have
        # a column in it: the first, and those that differ from the first. The mask is None if one column
        # serves all.
        self._distributions: dict[int, Floats] = {}
        self._differs: dict[int, Bools | None] = {}
        for component, freed in zip(expression.components, expression.last_uses, strict=True):
            if component.recursions:
                self._iterate(component)
            else:
                self._solve(component)
            for index in () if keep else freed:
                self._single[index] = _SUCCESS
                self._distributions.pop(index, None)
                self._differs.pop(index, None)

    def once(self, index: int, scenarios: Ints | None = None) -> TryChances:
        """The chances that a single try of the node succeeds and fails, in the given scenarios or in all.

        For a node with several tries, they are available only if it is in `expression.needed_once`.
        """
        success, failure = self._single[index]
        if scenarios is None or isinstance(failure, float):
            return success, failure
        return np.take(success, scenarios, mode="clip"), np.take(failure, scenarios, mode="clip")

    def distribution(self, index: int, count: int, scenarios: Ints | None = None) -> Floats:
        """The distribution of the node's failures in `count` tries, in the given scenarios or in all."""
        if index not in self._distributions:
            return tries.binomial(*self.once(index, scenarios), count)
        failures = tries.marginal(self._distributions[index], count)
        if (differs := self._differs[index]) is None or (
            scenarios is not None and len(scenarios) == failures.shape[1]
        ):
            return failures
        return failures[:, _columns(differs if scenarios is None else differs[scenarios])]

    def arrivals(self, node: Retry, scenarios: Ints | None = None) -> list[TryChances]:
        """For each attempt, the success and failure of its arrival: the interface and the callee's law."""
        return [self.once(node.first, scenarios), *[self.once(node.again, scenarios)] * (node.attempts - 1)]

    def _solve(self, component: CompiledComponent) -> None:
        """Evaluate the component's nodes in order, with its Recursion nodes at their present values."""
        nodes, try_counts, reused = self.expression.nodes, self.expression.tries, self.expression.reused
        single = self._single
        for index in component.nodes[len(component.recursions) :]:
            node = nodes[index]
            if try_counts[index] > 1 or type(node) in (Retry, Quorum):
                if isinstance(node, Outage):
                    single[index] = self.chances(node.slot)
                differs = _union(map(self._where_differs, operands(node) or [index]))
                scenarios = None if differs is None else np.flatnonzero(differs)
                self._store(index, self._solve_distribution(index, scenarios), differs)
                continue
            success, failure = single[index] = self._solve_single(node)
            if index in reused:
                # Rescale to a sum of 1. A success of 1 - 1e-20 rounds to 1.0, and all its powers would stay
                # 1.0 however large the chance of failing grows.
                total = success + failure
                single[index] = success / total, failure / total

    def _where_differs(self, index: int) -> Bools | None:
        """A mask of the first scenario and those in which the node differs from it, or None if it cannot."""
        if index in self._distributions:
            return self._differs[index]
        success, failure = self._single[index]
        if isinstance(success, float) or isinstance(failure, float) or len(failure) == 1:
            return None
        differs: Bools = (success != success[0]) | (failure != failure[0])
        differs[0] = True
        return differs

    def _store(self, index: int, failures: Floats, differs: Bools | None) -> None:
        """Store a node's distribution of failures, its chances in a single try, or both, as it needs."""
        failures = failures / failures.sum(axis=0)
        differs = None if failures.shape[1] == 1 else differs
        several = self.expression.tries[index] > 1
        if several:
            self._distributions[index], self._differs[index] = failures, differs
        if not several or index in self.expression.needed_once:
            success, failure = tries.one_try(failures)
            if differs is None:
                self._single[index] = success.item(), failure.item()
            else:
                columns = _columns(differs)
                self._single[index] = success.take(columns), failure.take(columns)

    def _solve_single(self, node: Operator) -> TryChances:
        """Compute the node's chances in a single try from those of its operands."""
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

    def _solve_distribution(self, index: int, scenarios: Ints | None) -> Floats:
        """Compute the node's distribution of failures from those of its operands."""
        node, count = self.expression.nodes[index], self.expression.tries[index]
        failures_of = partial(self.distribution, count=count, scenarios=scenarios)
        if isinstance(node, Pair):
            if node.operator == "series":
                return tries.series(failures_of(node.first), failures_of(node.second))
            return tries.series(failures_of(node.first)[::-1], failures_of(node.second)[::-1])[::-1]
        if isinstance(node, Choice):
            options = zip(node.chances, node.options, strict=True)
            return np.asarray(sum(chance * failures_of(option) for chance, option in options))
        if isinstance(node, Quorum):
            return quorum(list(map(failures_of, node.members)), node.need)
        if isinstance(node, Retry):
            work = self.distribution(node.work, count * node.attempts, scenarios)
            return tries.retried(work, self.arrivals(node, scenarios), count)
        # The node is an outage, which fails in none of the tries or in all of them.
        up, down = self.once(index, scenarios)
        return tries.column(up, *[0.0] * (count - 1), down)

    def _iterate(self, component: CompiledComponent) -> None:
        """Solve a recursive component by fixed-point iteration.

        The answer is the least fixed point of the chance of success, which the iteration reaches from below
        if it starts at certain failure. Without a fallback, the recursion is certain to end and the fixed
        point is unique. The iteration then starts at certain success, which is much closer to the answer if
        failures are rare.
        """
        nodes, try_counts = self.expression.nodes, self.expression.tries
        falls_back = any(
            isinstance(node := nodes[index], Pair) and node.operator == "fallback"
            for index in component.nodes
        )
        for index in component.recursions:
            self._store(
                index, tries.binomial(float(not falls_back), float(falls_back), try_counts[index]), None
            )
        for _ in range(most_rounds(component)):
            self._solve(component)
            settled = True
            for index, work in component.recursions.items():
                if try_counts[index] > 1:
                    before, after = (
                        self.distribution(index, try_counts[index]),
                        self.distribution(work, try_counts[index]),
                    )
                    settled = settled and has_settled(after - before, before)
                    self._distributions[index] = after
                    self._differs[index] = np.ones(after.shape[1], dtype=bool) if after.shape[1] > 1 else None
                for old, new in zip(self._single[index], self._single[work], strict=True):
                    settled = settled and has_settled(new - old, old)
                self._single[index] = self._single[work]
            if (
                settled
                and falls_back
                and any(np.any(self._single[index][1] < _RESIDUE) for index in component.recursions)
            ):
                self._clear_residue(component)
            if settled:
                return
        raise AccuracyError(
            f"the recursion of {recursive_names(self.expression, component)} is so close to endless that its "
            "reliability did not settle. Lower the probability of a call in it."
        )

    def _clear_residue(self, component: CompiledComponent) -> None:
        """Set a chance of failing to its limit 0 if the iteration has driven it almost to underflow."""
        for index in component.recursions.keys() - self._distributions.keys():
            success, failure = self._single[index]
            self._single[index] = success, cast(Number, failure * (failure >= _RESIDUE))
        self._solve(component)


def _union(masks: Iterable[Bools | None]) -> Bools | None:
    """The union of the masks that are not None, or None if all are."""
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def _columns(differs: Bools) -> Ints:
    """Each scenario's column in a stored distribution. Those that do not differ share the first column."""
    columns = np.zeros(len(differs), dtype=np.intp)
    columns[differs] = np.arange(np.count_nonzero(differs))
    return columns


def most_rounds(component: CompiledComponent) -> int:
    """The limit on the rounds of an iteration over this component."""
    return min(MOST_ROUNDS, max(MOST_STEPS // len(component.nodes), 1000))


def has_settled(change: Number, value: Number) -> bool:
    if isinstance(change, float) and isinstance(value, float):  # many times faster than NumPy
        return abs(change) <= SETTLED * value + 1e-300
    return bool(np.all(np.abs(change) <= SETTLED * value + 1e-300))


def recursive_names(expression: Expression, component: CompiledComponent) -> str:
    """The names of the modules in a recursive component, for a message."""
    nodes = (expression.nodes[index] for index in component.recursions)
    return listing(expression.model.named([node.module for node in nodes if isinstance(node, Recursion)]))
