"""The backward (adjoint) pass over a compiled expression: what each leaf's executions are worth.

It answers one of three questions. "load": how often is the leaf executed? "blame": how often would its error,
if it failed, be the one that fails the run? "importance": how often does the run's outcome hang on it?
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Literal, assert_never

import numpy as np

from archrel.arrays import Floats
from archrel.errors import InputError
from archrel.solve.calls import tries
from archrel.solve.calls.expression import Component
from archrel.solve.calls.forward import Forward, has_settled, most_rounds, recursive_names
from archrel.solve.calls.operators import Choice, Leaf, Outage, Pair, Quorum, Recursion, Retry, Slot
from archrel.solve.calls.quorum import quorum_weights
from archrel.solve.calls.tries import Number

Question = Literal["load", "blame", "importance"]

_CHECKED_EVERY = 2520  # rounds; a multiple of the length of any short cycle of calls

# What the partner must do in the same try for an execution of the first, and of the second, to count.
_SUCCEEDS, _FAILS, _ANYTHING, _NEVER = 0, 1, 2, 3
_PARTNER = {
    ("series", "load"): (_ANYTHING, _SUCCEEDS),
    ("series", "blame"): (_ANYTHING, _SUCCEEDS),
    ("series", "importance"): (_SUCCEEDS, _SUCCEEDS),
    ("fallback", "load"): (_ANYTHING, _FAILS),
    ("fallback", "blame"): (_NEVER, _FAILS),
    ("fallback", "importance"): (_FAILS, _FAILS),
    ("handled", "load"): (_ANYTHING, _FAILS),
    ("handled", "blame"): (_FAILS, _NEVER),
    ("handled", "importance"): (_FAILS, _FAILS),
}


def backward(
    forward: Forward, question: Question, visits: Mapping[int, Number]
) -> dict[Leaf | Outage, Number]:
    """The answer for each leaf, given what the work of each module that the chain visits is worth.

    For "blame" it is already multiplied by the leaf's chance of failing.
    """
    return _Backward(forward, question).run(visits)


def by_slot(forward: Forward, question: Question, visits: Mapping[int, Number]) -> dict[Slot, float]:
    """The answers of `backward`, summed over the scenarios and over the leaves that share a slot."""
    totals: dict[Slot, float] = {}
    for leaf, answer in backward(forward, question, visits).items():
        if leaf.slot:
            totals[leaf.slot] = totals.get(leaf.slot, 0.0) + float(np.sum(answer))
    return totals


class _Backward:
    def __init__(self, forward: Forward, question: Question) -> None:
        self.forward, self.expression, self.question = forward, forward.expression, question
        self.pending: dict[int, Number] = {}  # weights over the other tries, for a node that has several
        self.leaves: dict[Leaf | Outage, Number] = {}

    def run(self, visits: Mapping[int, Number]) -> dict[Leaf | Outage, Number]:
        for module, worth in visits.items():
            self._give(self.expression.work[module], worth)
        for component in reversed(self.expression.components):
            if component.recursions:
                self._iterate(component)
            else:
                self._pass(component)
        return self.leaves

    def _iterate(self, component: Component) -> None:
        """The Neumann series: each round hands on what came back round the recursion."""
        totals: dict[int, Number] = dict.fromkeys(component.recursions, 0.0)
        size = math.inf
        with np.errstate(over="ignore", invalid="ignore"):
            for round_ in range(1, most_rounds(component)):
                self._pass(component)
                returned = {
                    place: self.pending.pop(place) for place in component.recursions if place in self.pending
                }
                totals |= {place: totals[place] + worth for place, worth in returned.items()}
                if all(has_settled(worth, totals[place]) for place, worth in returned.items()):
                    if all(np.isfinite(total).all() for total in totals.values()):
                        return
                    break
                if round_ % _CHECKED_EVERY == 0:  # terms that do not shrink have no finite sum
                    size, before = sum(float(np.sum(worth)) for worth in returned.values()), size
                    if not size < before:
                        break
                for place, worth in returned.items():
                    several = self.expression.tries[place] > 1
                    (self._give_over if several else self._give)(component.recursions[place], worth)
        raise InputError(
            f"with these failures the recursion of {recursive_names(self.expression, component)} makes too many calls "
            "to count, or infinitely many. Bound it with 'attempts' in place of a fallback that leads back."
        )

    def _pass(self, component: Component) -> None:
        nodes, asked = self.expression.nodes, self.expression.tries
        for place in reversed(component.nodes[len(component.recursions) :]):
            if (worth := self.pending.pop(place, None)) is None:
                continue
            node, several = nodes[place], asked[place] > 1
            if isinstance(node, Leaf | Outage):
                self._count(place, node, worth)
            elif isinstance(node, Choice):
                for chance, option in zip(node.chances, node.options, strict=True):
                    (self._give_over if several else self._give)(option, chance * worth)
            elif isinstance(node, Pair) and not several:
                for operand, partner, must in self._sides(node):
                    self._give(
                        operand, worth if must == _ANYTHING else worth * self.forward.once(partner)[must]
                    )
            else:
                weights = np.asarray(worth) if several else tries.column(worth)
                if isinstance(node, Pair):
                    self._pair(node, weights)
                elif isinstance(node, Quorum):
                    self._quorum(node, weights)
                elif isinstance(node, Retry):
                    self._retry(node, weights)
                elif not isinstance(node, Recursion):  # `_iterate` passes those on
                    assert_never(node)

    def _give(self, place: int, worth: Number) -> None:
        """Add a worth that is the same however the node's other tries end."""
        if (count := self.expression.tries[place]) > 1:
            worth = np.ones((count, 1)) * worth
        self._add(place, worth)

    def _give_over(self, place: int, weights: Number) -> None:
        """Add weights that depend on how many of the node's other tries fail."""
        weights = np.asarray(weights)
        if (count := self.expression.tries[place]) > 1:
            self._add(place, tries.elevated(weights, count - 1))
        else:
            self._add(place, tries.expected(weights, self.forward.over(place, len(weights) - 1)))

    def _add(self, place: int, worth: Number) -> None:
        self.pending[place] = self.pending[place] + worth if place in self.pending else worth

    def _count(self, place: int, node: Leaf | Outage, worth: Number) -> None:
        if (count := self.expression.tries[place]) > 1:
            marked = tries.split(self.forward.over(place, count))
            worth = tries.expected(
                np.asarray(worth), marked[_FAILS] if self.question == "blame" else np.add(*marked)
            )
        elif self.question == "blame":
            worth = worth * self.forward.once(place)[_FAILS]
        self.leaves[node] = self.leaves.get(node, 0.0) + worth

    def _sides(self, node: Pair) -> Iterator[tuple[int, int, int]]:
        """Each operand that can count, with its partner and what the partner must do."""
        of_first, of_second = _PARTNER[node.operator, self.question]
        if of_first != _NEVER:
            yield node.first, node.second, of_first
        if of_second != _NEVER:
            yield node.second, node.first, of_second

    def _pair(self, node: Pair, weights: Floats) -> None:
        way = (
            1 if node.operator == "series" else -1
        )  # a fallback is a series with success and failure swapped
        for operand, partner, must in self._sides(node):
            marked = tries.split(self.forward.over(partner, len(weights)))
            others = np.add(*marked) if must == _ANYTHING else marked[must]
            self._give_over(operand, tries.series_weights(weights[::way], others[::way])[::way])

    def _quorum(self, node: Quorum, weights: Floats) -> None:
        spare = len(node.members) - node.need

        def factor(others_failed: int) -> float:
            if self.question == "blame":  # the members that failed share it equally
                return (others_failed >= spare) / (others_failed + 1)
            return float(self.question == "load" or others_failed == spare)

        members = [self.forward.over(member, len(weights)) for member in node.members]
        for member, pulled in zip(
            node.members, quorum_weights(weights, members, node.need, factor), strict=True
        ):
            self._give_over(member, pulled)

    def _retry(self, node: Retry, weights: Floats) -> None:
        arrivals = self.forward.arrivals(node)
        work = self.forward.over(node.work, len(weights) * node.attempts)
        marked = tries.split(work)
        # An arrival matters to the outcome only if the work would then succeed.
        others = marked[_SUCCEEDS] if self.question == "importance" else np.add(*marked)
        total = np.zeros((1, 1))
        for arrival, attempt in self._attempts(node, tries.retried_weights(weights, arrivals)):
            self._give(arrival, tries.expected(attempt, others))
            total = tries.elevated(total, len(attempt) - 1) + self.forward.once(arrival)[_SUCCEEDS] * attempt
        self._give_over(node.work, total)

    def _attempts(self, node: Retry, weights: Floats) -> Iterator[tuple[int, Floats]]:
        """The attempts that count, each with its weights given that the others that must fail have failed."""
        first, again = self.forward.once(node.first), self.forward.once(node.again)
        if self.question == "load":
            yield node.first, weights
            for earlier in self.forward.arrivals(node)[:-1]:
                yield node.again, (weights := tries.after_failing(weights, earlier))
            return
        for _ in range(node.attempts - 2):
            weights = tries.after_failing(weights, again)
        if self.question == "blame":  # the last attempt's error is the one that is passed on
            yield node.again, tries.after_failing(weights, first)
        else:
            yield node.first, tries.after_failing(weights, again)
            yield node.again, (node.attempts - 1) * tries.after_failing(weights, first)
