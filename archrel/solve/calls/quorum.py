"""k-out-of-n over several tries of the same members: dynamic programming over how far each try has got.

For one try this is the usual recursion for the Poisson binomial distribution.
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

_MOST_TERMS = 300_000  # for one member; each is a step of Python, so this many take about two seconds

# The tries that are lost already; (successes, tries) for those still open; the marked try's failures.
State = tuple[int, tuple[tuple[int, int], ...], int]
States = dict[State, Number]


def quorum(members: Sequence[Floats], need: int) -> Floats:
    """The distribution of failures of the whole, from those of its members."""
    tries = len(members[0]) - 1
    states: States = {(0, ((0, tries),), 0): 1.0}
    for done, member in enumerate(members):
        states = _with_member(states, [member], need, len(members) - done - 1)
    failures = np.zeros(np.broadcast_shapes(*(member.shape for member in members)))
    for (lost, _, _), chance in states.items():
        failures[lost] += chance
    return failures


def quorum_weights(
    weights: Floats, members: Sequence[Floats], need: int, factor: Callable[[int], float]
) -> Iterator[Floats]:
    """Each member's weights. `factor` scales them by how many other members fail in the marked try."""
    others = len(weights) - 1

    def without_each(states: States, left: Sequence[Floats]) -> Iterator[States]:
        """Leave-one-out by halving, which takes n log n steps."""
        if len(left) == 1:
            yield states
            return
        halves = left[: len(left) // 2], left[len(left) // 2 :]
        for kept, added in (halves, halves[::-1]):
            grown = states
            for done, member in enumerate(added):
                grown = _with_member(grown, split(member), need, len(left) - done - 1)
            yield from without_each(grown, kept)

    for states in without_each({(0, ((0, others),) if others else (), 0): 1.0}, members):
        pulled = np.zeros_like(weights)
        for (lost, still_open, failed), chance in states.items():
            pivotal = sum(tries for _, tries in still_open)
            pulled = pulled + factor(failed) * chance * elevated(weights[lost : lost + pivotal + 1], others)
        yield pulled


def _with_member(states: States, ways: Sequence[Floats], need: int, to_come: int) -> States:
    """`ways` holds the member's failures, or those jointly with its marked try succeeding and failing."""
    if sum(math.prod(tries + 1 for _, tries in still_open) for _, still_open, _ in states) > _MOST_TERMS:
        raise InputError(
            f"an 'any' with choices in its members is tried {len(ways[0]) - 1} times or more by the retries above "
            "it, which is too many to solve. Retry at fewer levels above it."
        )
    grown: States = {}
    for marked, failures in enumerate(ways):
        over = {}
        for tries in reversed(range(len(failures))):
            over[tries] = failures = marginal(failures, tries)
        for (lost, still_open, failed), chance in states.items():
            total = sum(tries for _, tries in still_open)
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
                state = now_lost, tuple(now_open), failed + marked
                share = patterns / math.comb(total, sum(failing))
                grown[state] = grown.get(state, 0.0) + chance * share * over[total][sum(failing)]
    return grown
