"""The failures of a k-out-of-n group over several correlated tries, by dynamic programming.

A retry above the group runs its members again with the same random choices, so each member comes as a
distribution of its failures over the tries (see `tries.py`). The members are added one at a time. A try is
open while the members to come can still decide it, and lost once it can no longer get the successes that it
needs. The tries are exchangeable, so the state only counts how many have each number of successes. For a
single try this is the usual recursion for the Poisson binomial distribution.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from archrel.arrays import Floats
from archrel.errors import InputError
from archrel.solve.calls.tries import Number, elevated, marginal, split

# The limit on the terms in adding one member. They are summed in Python, and this many take about two
# seconds.
_MOST_TERMS = 300_000

# A state has three parts: the number of lost tries; the open tries, as pairs (successes so far, number of
# such tries); and the number of members that have failed in the marked try, which is the one that the
# backward pass singles out. Tries that have enough successes are left out.
QuorumState = tuple[int, tuple[tuple[int, int], ...], int]
QuorumStates = dict[QuorumState, Number]  # the probability of each state


def quorum(members: Sequence[Floats], need: int) -> Floats:
    """The distribution of the group's failures, given those of its members, of which `need` must succeed."""
    tries = len(members[0]) - 1
    states: QuorumStates = {(0, ((0, tries),), 0): 1.0}
    for done, member in enumerate(members):
        states = _with_member(states, [member], need, len(members) - done - 1)
    failures = np.zeros(np.broadcast_shapes(*(member.shape for member in members)))
    for (lost, _, _), chance in states.items():
        failures[lost] += chance
    return failures


def quorum_weights(
    weights: Floats, members: Sequence[Floats], need: int, factor: Callable[[int], float]
) -> Iterator[Floats]:
    """The backward pass through the group: yield each member's weights, given those of the group.

    `factor(k)` says how much a member's execution counts if k other members fail in the marked try.
    """
    others = len(weights) - 1

    def without_each(states: QuorumStates, left: Sequence[Floats]) -> Iterator[QuorumStates]:
        """For each member of `left`, yield the states once all the other members are added.

        Splitting the members into halves takes n log n additions in place of n squared.
        """
        if len(left) == 1:
            yield states
            return
        halves = left[: len(left) // 2], left[len(left) // 2 :]
        for left_out, added in (halves, halves[::-1]):
            updated = states
            for done, member in enumerate(added):
                updated = _with_member(updated, split(member), need, len(left) - done - 1)
            yield from without_each(updated, left_out)

    for states in without_each({(0, ((0, others),) if others else (), 0): 1.0}, members):
        member_weights = np.zeros_like(weights)
        for (lost, still_open, failed), chance in states.items():
            # Only this member is still to come, so it decides every open try.
            pivotal = sum(tries for _, tries in still_open)
            member_weights = member_weights + factor(failed) * chance * elevated(
                weights[lost : lost + pivotal + 1], others
            )
        yield member_weights


def _with_member(states: QuorumStates, ways: Sequence[Floats], need: int, to_come: int) -> QuorumStates:
    """The states after one more member, when `to_come` members remain after it.

    `ways` holds the distribution of the member's failures. In the backward pass it holds two joint
    distributions, the first for a success in the marked try and the second for a failure.
    """
    if sum(math.prod(tries + 1 for _, tries in still_open) for _, still_open, _ in states) > _MOST_TERMS:
        raise InputError(
            f"an 'any' with choices in its members is tried {len(ways[0]) - 1} times or more by the retries above "
            "it, which is too many to solve. Retry at fewer levels above it."
        )
    updated: QuorumStates = {}
    for marked_failed, failures in enumerate(ways):
        marginals = {}
        for tries in reversed(range(len(failures))):
            marginals[tries] = failures = marginal(failures, tries)
        for (lost, still_open, failed), chance in states.items():
            total = sum(tries for _, tries in still_open)
            # For each pair in `still_open`, `failing` says in how many of its tries the member fails.
            for failing in itertools.product(*(range(tries + 1) for _, tries in still_open)):
                levels: Counter[int] = Counter()
                patterns = 1
                for (successes, tries), count in zip(still_open, failing, strict=True):
                    levels[successes] += count
                    levels[successes + 1] += tries - count
                    patterns *= math.comb(tries, count)
                now_lost = lost + sum(tries for level, tries in levels.items() if level + to_come < need)
                now_open = sorted(
                    item for item in levels.items() if item[1] and 0 < need - item[0] <= to_come
                )
                state = now_lost, tuple(now_open), failed + marked_failed
                share = patterns / math.comb(total, sum(failing))
                updated[state] = updated.get(state, 0.0) + chance * share * marginals[total][sum(failing)]
    return updated
