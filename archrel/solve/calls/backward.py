"""The backward (adjoint) pass over a compiled expression, which answers one question about every leaf.

- "load": how often is the leaf executed?
- "blame": how often is the leaf's failure the one that fails the run?
- "importance": how often does the outcome of the run depend on the leaf? This is Birnbaum's importance.

Each node gets a weight: the expected number of its executions that count for the question. The weights start
at the modules that the chain visits. Each node passes its weight on to an operand, multiplied by the chance
that the other operands end in the way that makes this one count. In a series, for example, the second operand
is executed only if the first succeeds.

Beneath a retry, the tries (executions) of a node share their random choices and so are correlated. The weight
is then an array: it belongs to one marked try, and row k applies if k of the other tries fail (see
`tries.py`). A weight may also have an axis over the scenarios, the sets of input probabilities that are
solved together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Literal, assert_never

import numpy as np

from archrel.arrays import Floats
from archrel.errors import InputError
from archrel.solve.calls import tries
from archrel.solve.calls.expression import CompiledComponent
from archrel.solve.calls.forward import Forward, has_settled, most_rounds, recursive_names
from archrel.solve.calls.operators import Choice, Leaf, Outage, Pair, Quorum, Recursion, Retry, Slot
from archrel.solve.calls.quorum import quorum_weights
from archrel.solve.calls.tries import Number

Question = Literal["load", "blame", "importance"]

# The rounds between two checks that a recursion's series converges. This is a multiple of every length up to
# 10, so that both checks see the same phase of a short cycle of calls.
_CHECKED_EVERY = 2520

# For each operator of a Pair and each question, what the other operand (the partner) must do in the same try
# for the first operand to count, and for the second. _SUCCEEDS and _FAILS also index a pair of chances.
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
    """The answer to the question for each leaf.

    `visits` holds the starting weight for each module that the chain visits. It goes to the node for the
    module's work, which is everything in a visit but the module's own law. For "blame", the answers are
    already multiplied by the leaf's chance of failing.
    """
    return _Backward(forward, question).run(visits)


def by_slot(forward: Forward, question: Question, visits: Mapping[int, Number]) -> dict[Slot, float]:
    """The answers of `backward` for each input probability, summed over its leaves and over the scenarios."""
    totals: dict[Slot, float] = {}
    for leaf, answer in backward(forward, question, visits).items():
        if leaf.slot:
            totals[leaf.slot] = totals.get(leaf.slot, 0.0) + float(np.sum(answer))
    return totals


class _Backward:
    def __init__(self, forward: Forward, question: Question) -> None:
        self.forward, self.expression, self.question = forward, forward.expression, question
        self.pending: dict[int, Number] = {}  # by node, the weight that it has not yet passed on
        self.leaves: dict[Leaf | Outage, Number] = {}

    def run(self, visits: Mapping[int, Number]) -> dict[Leaf | Outage, Number]:
        for module, weight in visits.items():
            self._add_weight(self.expression.work[module], weight)
        for component in reversed(self.expression.components):
            if component.recursions:
                self._iterate(component)
            else:
                self._propagate(component)
        return self.leaves

    def _iterate(self, component: CompiledComponent) -> None:
        """Pass weights through a recursive component, by summing a Neumann series.

        The weight that reaches the Recursion nodes in one round goes into the component again in the next.
        """
        totals: dict[int, Number] = dict.fromkeys(component.recursions, 0.0)
        size = math.inf
        with np.errstate(over="ignore", invalid="ignore"):
            for round_ in range(1, most_rounds(component)):
                self._propagate(component)
                returned = {
                    index: self.pending.pop(index) for index in component.recursions if index in self.pending
                }
                totals |= {index: totals[index] + weight for index, weight in returned.items()}
                if all(has_settled(weight, totals[index]) for index, weight in returned.items()):
                    if all(np.isfinite(total).all() for total in totals.values()):
                        return
                    break
                if round_ % _CHECKED_EVERY == 0:  # terms that do not shrink have no finite sum
                    size, before = sum(float(np.sum(weight)) for weight in returned.values()), size
                    if not size < before:
                        break
                for index, weight in returned.items():
                    several = self.expression.tries[index] > 1
                    (self._add_weight_rows if several else self._add_weight)(
                        component.recursions[index], weight
                    )
        raise InputError(
            f"with these failures the recursion of {recursive_names(self.expression, component)} makes too many calls "
            "to count, or infinitely many. Bound it with 'attempts' in place of a fallback that leads back."
        )

    def _propagate(self, component: CompiledComponent) -> None:
        """Pass the pending weight of each node on to its operands, from the top of the component down."""
        nodes, try_counts = self.expression.nodes, self.expression.tries
        for index in reversed(component.nodes[len(component.recursions) :]):
            if (weight := self.pending.pop(index, None)) is None:
                continue
            node, several = nodes[index], try_counts[index] > 1
            if isinstance(node, Leaf | Outage):
                self._record_leaf(index, node, weight)
            elif isinstance(node, Choice):
                for chance, option in zip(node.chances, node.options, strict=True):
                    (self._add_weight_rows if several else self._add_weight)(option, chance * weight)
            elif isinstance(node, Pair) and not several:
                for operand, partner, condition in self._sides(node):
                    self._add_weight(
                        operand,
                        weight if condition == _ANYTHING else weight * self.forward.once(partner)[condition],
                    )
            else:
                weights = np.asarray(weight) if several else tries.column(weight)
                if isinstance(node, Pair):
                    self._pair(node, weights)
                elif isinstance(node, Quorum):
                    self._quorum(node, weights)
                elif isinstance(node, Retry):
                    self._retry(node, weights)
                elif not isinstance(node, Recursion):  # `_iterate` deals with Recursion nodes
                    assert_never(node)

    def _add_weight(self, index: int, weight: Number) -> None:
        """Give the node a weight that does not depend on how its other tries end."""
        if (count := self.expression.tries[index]) > 1:
            weight = np.ones((count, 1)) * weight
        self._accumulate(index, weight)

    def _add_weight_rows(self, index: int, weights: Number) -> None:
        """Give the node weights whose row k applies if k of its other tries fail.

        If the node contains no choice, its tries are independent, and the weights reduce to their mean.
        """
        weights = np.asarray(weights)
        if (count := self.expression.tries[index]) > 1:
            self._accumulate(index, tries.elevated(weights, count - 1))
        else:
            self._accumulate(
                index, tries.expected(weights, self.forward.distribution(index, len(weights) - 1))
            )

    def _accumulate(self, index: int, weight: Number) -> None:
        self.pending[index] = self.pending[index] + weight if index in self.pending else weight

    def _record_leaf(self, index: int, node: Leaf | Outage, weight: Number) -> None:
        """Add a leaf's weight to its answer."""
        if (count := self.expression.tries[index]) > 1:
            marked = tries.split(self.forward.distribution(index, count))
            weight = tries.expected(
                np.asarray(weight), marked[_FAILS] if self.question == "blame" else np.add(*marked)
            )
        elif self.question == "blame":
            weight = weight * self.forward.once(index)[_FAILS]
        self.leaves[node] = self.leaves.get(node, 0.0) + weight

    def _sides(self, node: Pair) -> Iterator[tuple[int, int, int]]:
        """Yield each operand that can count, the other operand, and what that other one must do."""
        of_first, of_second = _PARTNER[node.operator, self.question]
        if of_first != _NEVER:
            yield node.first, node.second, of_first
        if of_second != _NEVER:
            yield node.second, node.first, of_second

    def _pair(self, node: Pair, weights: Floats) -> None:
        # A fallback is a series with success and failure swapped, which reverses axis 0.
        direction = 1 if node.operator == "series" else -1
        for operand, partner, condition in self._sides(node):
            marked = tries.split(self.forward.distribution(partner, len(weights)))
            others = np.add(*marked) if condition == _ANYTHING else marked[condition]
            self._add_weight_rows(
                operand, tries.series_weights(weights[::direction], others[::direction])[::direction]
            )

    def _quorum(self, node: Quorum, weights: Floats) -> None:
        spare = len(node.members) - node.need

        def factor(others_failed: int) -> float:
            if self.question == "blame":  # the members that failed share the blame equally
                return (others_failed >= spare) / (others_failed + 1)
            return float(self.question == "load" or others_failed == spare)

        members = [self.forward.distribution(member, len(weights)) for member in node.members]
        for member, member_weights in zip(
            node.members, quorum_weights(weights, members, node.need, factor), strict=True
        ):
            self._add_weight_rows(member, member_weights)

    def _retry(self, node: Retry, weights: Floats) -> None:
        arrivals = self.forward.arrivals(node)
        work = self.forward.distribution(node.work, len(weights) * node.attempts)
        marked = tries.split(work)
        # The arrival of a call (its interface and the callee's law) matters to the outcome only if the rest
        # of the call, its work, would then succeed.
        others = marked[_SUCCEEDS] if self.question == "importance" else np.add(*marked)
        total = np.zeros((1, 1))
        for arrival, attempt in self._attempts(node, tries.retried_weights(weights, arrivals)):
            self._add_weight(arrival, tries.expected(attempt, others))
            total = tries.elevated(total, len(attempt) - 1) + self.forward.once(arrival)[_SUCCEEDS] * attempt
        self._add_weight_rows(node.work, total)

    def _attempts(self, node: Retry, weights: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield the arrival node and the weights of each attempt that counts for the question.

        For "load" an attempt counts if all earlier ones fail, and for "importance" if all the others fail.
        """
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
