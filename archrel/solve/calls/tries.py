"""Several tries of the same work, which share their choices and draw their failures anew.

Given the choices, let r be the chance that a try succeeds and f = 1 - r. The number of failures in n tries
then has the mixed binomial distribution p[k] = C(n, k) E[r^(n-k) f^k]. These are the moments of r in the
Bernstein basis, and every rule below maps them by sums of positive terms, so tiny figures keep their digits.

The backward pass carries weights the other way: w[k] is what one marked try is worth if k of the others
fail. In both, axis 0 counts failures, and the last axis runs over scenarios or has length 1.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from archrel.arrays import Floats

Number: TypeAlias = "float | Floats"  # the same for all scenarios, or one for each
Try: TypeAlias = tuple[Number, Number]  # the chances of success and of failure

# Up to here a rule is one product with a cached matrix. That takes a factor of n more arithmetic than its loop,
# which BLAS makes up for, and far fewer calls.
_MOST_BY_MATRIX = 24


@cache
def _ramp(tries: int, axes: int) -> Floats:
    """1/n, 2/n, ... 1 along axis 0."""
    return (np.arange(1, tries + 1) / tries).reshape(-1, *[1] * (axes - 1))


def split(failures: Floats) -> tuple[Floats, Floats]:
    """The failures among the other tries, jointly with a marked try's success, and with its failure."""
    ramp = _ramp(len(failures) - 1, failures.ndim)
    return failures[:-1] * ramp[::-1], failures[1:] * ramp


def merge(if_succeeds: Floats, if_fails: Floats) -> Floats:
    """The transpose of `split`: weights over one more try, from those for each way that it ends."""
    ramp = _ramp(len(if_fails), if_fails.ndim)
    merged = np.zeros((len(if_fails) + 1, *map(max, if_succeeds.shape[1:], if_fails.shape[1:])))
    merged[:-1] = if_succeeds * ramp[::-1]
    merged[1:] += if_fails * ramp
    return merged


def marginal(failures: Floats, tries: int) -> Floats:
    """The distribution over fewer tries."""
    if tries + 1 < len(failures) <= _MOST_BY_MATRIX + 1:
        return np.asarray(_marginal_matrix(len(failures) - 1, tries) @ failures)
    while len(failures) > tries + 1:
        failures = np.add(*split(failures))
    return failures


def elevated(weights: Floats, others: int) -> Floats:
    """The same weights over more tries: degree elevation, the transpose of `marginal`."""
    if len(weights) - 1 < others <= _MOST_BY_MATRIX and weights.ndim == 2:
        return np.asarray(_marginal_matrix(others, len(weights) - 1).T @ weights)
    while len(weights) < others + 1:
        weights = merge(weights, weights)
    return weights


@cache
def _marginal_matrix(tries: int, fewer: int) -> Floats:
    """Hypergeometric: the failures among `fewer` of the tries, by the failures among all."""
    ways = [
        [math.comb(all_, some) * math.comb(tries - all_, fewer - some) for all_ in range(tries + 1)]
        for some in range(fewer + 1)
    ]
    return np.asarray(np.divide(ways, math.comb(tries, fewer)))


@cache
def _series_tensor(tries: int) -> Floats:
    """[k, j, l]: the chance of k failures in series, if the first fails j of the tries and the second l."""
    tensor = np.zeros((tries + 1,) * 3)
    for failed in range(tries + 1):
        tensor[failed:, failed] = _marginal_matrix(tries, tries - failed)
    return tensor


def _outer(one: Floats, other: Floats) -> Floats:
    return (one[:, None] * other).reshape(len(one) * len(other), -1)


@cache
def _binomial_terms(tries: int) -> tuple[Floats, Floats]:
    counts = range(tries + 1)
    return column(*(float(math.comb(tries, count)) for count in counts)), column(*counts)


def one_try(failures: Floats) -> Floats:
    """The chances of success and of failure in any one of the tries, as two rows."""
    return _marginal_matrix(len(failures) - 1, 1) @ failures


def column(*numbers: Number) -> Floats:
    return np.array(np.broadcast_arrays(*numbers), dtype=float).reshape(len(numbers), -1)


def binomial(success: Number, failure: Number, tries: int) -> Floats:
    """The distribution for work without choices."""
    ways, failed = _binomial_terms(tries)
    return np.asarray(ways * success ** failed[::-1] * failure**failed)


def expected(weights: Floats, failures: Floats) -> Floats:
    return np.asarray((weights * marginal(failures, len(weights) - 1)).sum(axis=0))


def series(first: Floats, second: Floats) -> Floats:
    """The second runs in the tries that the first survives. Reversing all three gives a fallback."""
    if (tries := len(first) - 1) <= _MOST_BY_MATRIX:
        return _series_tensor(tries).reshape(tries + 1, -1) @ _outer(first, second)
    both = np.zeros(np.broadcast_shapes(first.shape, second.shape))
    for failed in range(len(first)):
        second = marginal(second, len(first) - 1 - failed)
        both[failed:] += first[failed] * second
    return both


def series_weights(weights: Floats, partner: Floats) -> Floats:
    """The weights of one operand of a series, given the other's failures among the unmarked tries."""
    if (tries := len(weights) - 1) <= _MOST_BY_MATRIX:
        return np.asarray(((_series_tensor(tries).T @ weights) * partner[:, None]).sum(axis=0))
    pulled = np.empty(np.broadcast_shapes(weights.shape, partner.shape))
    for failed in range(len(weights)):
        partner = marginal(partner, len(weights) - 1 - failed)
        pulled[failed] = (weights[failed:] * partner).sum(axis=0)
    return pulled


def retried(work: Floats, arrivals: Sequence[Try], tries: int) -> Floats:
    """`tries` outer tries, each of which makes one attempt for each of `arrivals` until one succeeds.

    An attempt succeeds if it arrives and the work succeeds. `work` covers every attempt of every try.
    """
    table = work[:, None]  # failures among the attempts still to come, by outer tries failed so far
    for _ in range(tries):
        failing, through = table, None
        for arrives, stops in arrivals:
            succeeds, fails = split(failing)
            through = arrives * succeeds if through is None else np.add(*split(through)) + arrives * succeeds
            failing = fails + stops * succeeds
        assert through is not None
        table = np.zeros((len(failing), failing.shape[1] + 1, max(failing.shape[2], through.shape[2])))
        table[:, :-1] = through
        table[:, 1:] += failing
    return np.asarray(table[0])


def retried_weights(weights: Floats, arrivals: Sequence[Try]) -> Floats:
    """The transpose of `retried`: weights over the unmarked outer tries as weights over their attempts."""
    table = weights[None]
    while table.shape[1] > 1:
        through, table = table[:, :-1], table[:, 1:]
        for arrives, stops in reversed(arrivals):
            through = elevated(through, len(table) - 1)
            table = merge(arrives * through + stops * table, table)
    return table[:, 0]


def after_failing(weights: Floats, arrival: Try) -> Floats:
    """The weights over one more attempt, which counts only if it fails."""
    return merge(arrival[1] * weights, weights)
