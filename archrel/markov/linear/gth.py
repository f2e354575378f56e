"""The inverse of A by GTH (Grassmann-Taksar-Heyman) elimination, which does not subtract.

A = diag(row sums of `moves` + `exits`) - `moves` is the matrix of an absorbing chain.

Eliminating a state adds its ways out to those of the states that lead to it, and a pivot is the sum
of the ways out that are left, never 1 minus the ways back. Only sums, products and quotients of
non-negative numbers occur, so every entry keeps its relative accuracy however near singular A is.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Floats

SMALL = 300  # up to this many states, no other method is faster
MOST_DENSE = 6000  # the most states to invert densely, which then takes some seconds and nearly a gigabyte
# Up to this many states, pivots are taken one at a time, because the overhead of matrix products would exceed
# their gain.
_PIVOTED_SINGLY = 16


class GTH:
    """Solves with the dense inverse of A."""

    name = "GTH elimination"

    def __init__(self, moves: Floats, exits: Floats) -> None:
        self.inverse = inverses(moves[None], exits[None])[0]

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        return np.asarray(rhs @ self.inverse if forward else self.inverse @ rhs)


def row_sums(blocks: Floats) -> Floats:
    return blocks @ np.ones(blocks.shape[-1])


def inverses(moves: Floats, exits: Floats) -> Floats:
    """The inverse of A for each of a stack of chains. The diagonals of `moves` are ignored."""
    size = exits.shape[1]
    if size <= _PIVOTED_SINGLY:
        return _gauss_jordan(moves, exits)
    # The matrix is inverted in two halves, so that matrix products do nearly all of the work.
    head, tail = slice(size // 2), slice(size // 2, size)
    first = inverses(moves[:, head, head], exits[:, head] + row_sums(moves[:, head, tail]))
    onward, inward = first @ moves[:, head, tail], moves[:, tail, head] @ first
    second = inverses(
        moves[:, tail, tail] + moves[:, tail, head] @ onward,
        exits[:, tail] + (inward @ exits[:, head, None])[..., 0],
    )
    whole = np.empty(moves.shape)
    whole[:, tail, tail] = second
    whole[:, head, tail] = onward @ second
    whole[:, tail, head] = second @ inward
    whole[:, head, head] = first + onward @ whole[:, tail, head]
    return whole


def _gauss_jordan(moves: Floats, exits: Floats) -> Floats:
    """Do the work of `inverses` for small chains, one pivot at a time."""
    count, size = exits.shape
    work = np.empty((size, size + 1, count))  # the chains' axis goes last, to make the inner loops long
    work[:, :size], work[:, size] = moves.transpose(1, 2, 0), exits.T
    update = np.empty_like(work)
    for k in range(size):
        work[k, k] = 1
        row = work[k] / np.add.reduce(work[k, k + 1 :])
        np.multiply(work[:, k, None], row, out=update)
        work[:, k] = 0
        work += update
        work[k] = row
    return np.ascontiguousarray(work[:, :size].transpose(2, 0, 1))
