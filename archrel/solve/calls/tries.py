"""The arithmetic of repeated tries that share their random choices but fail independently.

A try is one execution of a step. A retry makes the same choices as the first try, such as which option runs
or whether a module is down, so the tries are correlated. Given the choices they are independent: let r be the
chance that a try succeeds, and f = 1 - r. Averaged over the choices, the number of failures in n tries has
the mixed binomial distribution p[k] = C(n, k) E[r^(n-k) f^k]. These are the moments of r in the Bernstein
basis. Every function here only adds and multiplies positive terms, so tiny probabilities keep their relative
accuracy.

The arrays are of two kinds:

- `failures` is such a distribution p, with n + 1 rows. The forward pass computes these.
- `weights` belongs to the backward (adjoint) pass, which singles out one of the n tries, the marked try. w[k]
  is how much that try counts towards the result if k of the other tries fail, so there are n rows.

The last axis runs over the scenarios, which are the sets of input probabilities that are solved together. It
has length 1 if they all agree.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from archrel.arrays import Floats

Number: TypeAlias = "float | Floats"  # one value for all scenarios, or an array with one for each
TryChances: TypeAlias = tuple[Number, Number]  # the chances that one try succeeds and that it fails

# Up to this many tries, an operation is one product with a cached matrix in place of a loop. For n tries that
# is n times more arithmetic, but it is faster, since BLAS does it in a single call.
_MOST_BY_MATRIX = 24


@cache
def _ramp(tries: int, axes: int) -> Floats:
    """The fractions 1/n, 2/n, ... 1 for n tries, along axis 0 of an array with `axes` axes."""
    return (np.arange(1, tries + 1) / tries).reshape(-1, *[1] * (axes - 1))


def split(failures: Floats) -> tuple[Floats, Floats]:
    """Single out one try, and return two joint distributions of the failures among the others.

    Row k of the first is the chance that k other tries fail and the marked try succeeds. Row k of the second
    is the chance that k other tries fail and the marked try fails too.
    """
    ramp = _ramp(len(failures) - 1, failures.ndim)
    return failures[:-1] * ramp[::-1], failures[1:] * ramp


def merge(if_succeeds: Floats, if_fails: Floats) -> Floats:
    """Extend weights to one more try, given the weights if that try succeeds and if it fails.

    This is the transpose of `split`.
    """
    ramp = _ramp(len(if_fails), if_fails.ndim)
    merged = np.zeros((len(if_fails) + 1, *map(max, if_succeeds.shape[1:], if_fails.shape[1:])))
    merged[:-1] = if_succeeds * ramp[::-1]
    merged[1:] += if_fails * ramp
    return merged


def marginal(failures: Floats, tries: int) -> Floats:
    """The distribution of the failures in only `tries` of the tries."""
    if tries + 1 < len(failures) <= _MOST_BY_MATRIX + 1:
        return np.asarray(_marginal_matrix(len(failures) - 1, tries) @ failures)
    while len(failures) > tries + 1:
        failures = np.add(*split(failures))
    return failures


def elevated(weights: Floats, others: int) -> Floats:
    """Rewrite weights as a function of the failures in `others` tries, where the added tries do not matter.

    This is degree elevation in the Bernstein basis, and the transpose of `marginal`.
    """
    if len(weights) - 1 < others <= _MOST_BY_MATRIX and weights.ndim == 2:
        return np.asarray(_marginal_matrix(others, len(weights) - 1).T @ weights)
    while len(weights) < others + 1:
        weights = merge(weights, weights)
    return weights


@cache
def _marginal_matrix(tries: int, fewer: int) -> Floats:
    """Entry [j, k] is the hypergeometric chance that j of `fewer` tries fail, if k of all `tries` do."""
    ways = [
        [math.comb(all_, some) * math.comb(tries - all_, fewer - some) for all_ in range(tries + 1)]
        for some in range(fewer + 1)
    ]
    return np.asarray(np.divide(ways, math.comb(tries, fewer)))


@cache
def _series_tensor(tries: int) -> Floats:
    """Entry [k, j, l] is the chance that a series fails in k tries, if its operands fail in j and in l."""
    tensor = np.zeros((tries + 1,) * 3)
    for failed in range(tries + 1):
        tensor[failed:, failed] = _marginal_matrix(tries, tries - failed)
    return tensor


def _outer(one: Floats, other: Floats) -> Floats:
    """The outer product in each scenario, with its two axes flattened into one."""
    return (one[:, None] * other).reshape(len(one) * len(other), -1)


@cache
def _binomial_terms(tries: int) -> tuple[Floats, Floats]:
    """The binomial coefficients C(n, k) and the counts k, for n tries."""
    counts = range(tries + 1)
    return column(*(float(math.comb(tries, count)) for count in counts)), column(*counts)


def one_try(failures: Floats) -> Floats:
    """The chances of success and of failure in any one of the tries, as two rows."""
    return _marginal_matrix(len(failures) - 1, 1) @ failures


def column(*numbers: Number) -> Floats:
    """Stack the numbers as the rows of an array whose last axis runs over the scenarios."""
    return np.array(np.broadcast_arrays(*numbers), dtype=float).reshape(len(numbers), -1)


def binomial(success: Number, failure: Number, tries: int) -> Floats:
    """The distribution of the failures in independent tries, as for a step that contains no choice."""
    ways, failed = _binomial_terms(tries)
    return np.asarray(ways * success ** failed[::-1] * failure**failed)


def expected(weights: Floats, failures: Floats) -> Floats:
    """The mean of the weights, under the distribution `failures` of the other tries."""
    return np.asarray((weights * marginal(failures, len(weights) - 1)).sum(axis=0))


def series(first: Floats, second: Floats) -> Floats:
    """The distribution of the failures of a series, whose second operand runs if the first succeeds.

    Reversing axis 0 swaps success and failure. So reversing both operands and the result gives a fallback.
    """
    if (tries := len(first) - 1) <= _MOST_BY_MATRIX:
        return _series_tensor(tries).reshape(tries + 1, -1) @ _outer(first, second)
    failures = np.zeros(np.broadcast_shapes(first.shape, second.shape))
    for failed in range(len(first)):
        second = marginal(second, len(first) - 1 - failed)
        failures[failed:] += first[failed] * second
    return failures


def series_weights(weights: Floats, partner: Floats) -> Floats:
    """The weights of one operand of a series, given the weights of the series.

    `partner` is the distribution of the other operand's failures in the tries that are not marked.
    """
    if (tries := len(weights) - 1) <= _MOST_BY_MATRIX:
        return np.asarray(((_series_tensor(tries).T @ weights) * partner[:, None]).sum(axis=0))
    operand_weights = np.empty(np.broadcast_shapes(weights.shape, partner.shape))
    for failed in range(len(weights)):
        partner = marginal(partner, len(weights) - 1 - failed)
        operand_weights[failed] = (weights[failed:] * partner).sum(axis=0)
    return operand_weights


def retried(work: Floats, arrivals: Sequence[TryChances], tries: int) -> Floats:
    """The distribution of the failures in `tries` outer tries of a call that is itself retried.

    Each outer try makes attempts until one succeeds. An attempt succeeds if its arrival does (the interface
    and the callee's own law) and then the callee's work does (its being up, and its steps). `arrivals` has
    the chances of the arrival for each attempt. `work` is the distribution of the work's failures over all
    attempts of all outer tries.
    """
    # table[i, j] is the chance that the work fails in i of the attempts still to come, and that j outer tries
    # have failed so far. Within an outer try it splits by whether an attempt has succeeded yet.
    table = work[:, None]
    for _ in range(tries):
        failing, succeeded = table, None
        for arrives, arrival_fails in arrivals:
            succeeds, fails = split(failing)
            succeeded = (
                arrives * succeeds if succeeded is None else np.add(*split(succeeded)) + arrives * succeeds
            )
            failing = fails + arrival_fails * succeeds
        assert succeeded is not None
        table = np.zeros((len(failing), failing.shape[1] + 1, max(failing.shape[2], succeeded.shape[2])))
        table[:, :-1] = succeeded
        table[:, 1:] += failing
    return np.asarray(table[0])


def retried_weights(weights: Floats, arrivals: Sequence[TryChances]) -> Floats:
    """Turn weights over the unmarked outer tries into weights over all their attempts.

    This is the transpose of `retried`.
    """
    table = weights[None]
    while table.shape[1] > 1:
        succeeded, table = table[:, :-1], table[:, 1:]
        for arrives, arrival_fails in reversed(arrivals):
            succeeded = elevated(succeeded, len(table) - 1)
            table = merge(arrives * succeeded + arrival_fails * table, table)
    return table[:, 0]


def after_failing(weights: Floats, arrival: TryChances) -> Floats:
    """Extend weights to one more attempt, so that they count only if its arrival or its work fails."""
    return merge(arrival[1] * weights, weights)
