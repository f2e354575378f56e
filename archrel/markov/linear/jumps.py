"""What the methods share: the jump chain, the tolerance, and the ways to fail."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse
from archrel.errors import AccuracyError
from archrel.markov.graph import among, rows_of

# A tenth of what is promised, as callers divide one result by another and methods are nested.
TOLERANCE = 1e-10
EPSILON = float(np.finfo(float).eps)


class OutOfRange(AccuracyError):
    """A time or a number of visits is beyond the largest floating-point number."""

    def __init__(self) -> None:
        super().__init__("the chain takes more than 1e308 steps or time units to leave some of its states.")


class Unsuited(Exception):
    """This method cannot vouch for its answer on this chain. Another may."""


class Method(Protocol):
    def solve(self, given: Floats, forward: bool) -> Floats:
        """x with x A = `given` if `forward`, else h with A h = `given`."""


SolverOf: TypeAlias = Callable[[Sparse, Floats], Method]


@dataclass(frozen=True)
class Jumps:
    """A chain seen at its changes of state: A = I - moves, with no diagonal and no stored zero in `moves`.

    Each row of `moves` and its exit sum to 1 only up to rounding. Where that matters, A's diagonal is
    the exact sum, not 1.
    """

    moves: Sparse
    exits: Floats

    @property
    def size(self) -> int:
        return len(self.exits)

    @cached_property
    def sources(self) -> Ints:
        return rows_of(self.moves)


class Renumbered:
    """A method that is given the chain with its states in another order."""

    def __init__(self, chain: Jumps, order: Ints, method: Callable[[Jumps], Method]) -> None:
        self._order = order
        self._rest = method(Jumps(among(chain.moves, order), chain.exits[order]))

    def solve(self, given: Floats, forward: bool) -> Floats:
        found = np.empty(len(given))
        found[self._order] = self._rest.solve(given[self._order], forward)
        return found


def some_moves(moves: Sparse) -> tuple[Ints, Ints]:
    """The sources and targets of about one move in a hundred."""
    entries = np.arange(0, moves.nnz, 97, dtype=moves.indptr.dtype)
    return np.searchsorted(moves.indptr, entries, side="right") - 1, moves.indices[entries]


def per_entry(matrix: Sparse, of_row: Floats) -> Floats:
    return np.repeat(of_row, np.diff(matrix.indptr))


def off_diagonal(matrix: Sparse) -> Sparse:
    """A copy without the diagonal and without stored zeros, with narrow indices where they fit."""
    index = np.int32 if max(matrix.nnz, matrix.shape[0]) < 2**31 else np.int64
    parts = (matrix.data.astype(np.float64), matrix.indices.astype(index), matrix.indptr.astype(index))
    copy: Sparse = csr_array(parts, shape=matrix.shape)
    copy.data[rows_of(copy) == copy.indices] = 0
    if not copy.data.all():
        copy.eliminate_zeros()
    return copy


def jump_chain(moves: Sparse, exits: Floats) -> tuple[Jumps, Floats]:
    """The jump chain, and each state's total rate of leaving."""
    moves = off_diagonal(moves)
    leaving = moves @ np.ones(len(exits)) + exits
    moves.data /= per_entry(moves, leaving)
    return Jumps(moves, exits / leaving), leaving
