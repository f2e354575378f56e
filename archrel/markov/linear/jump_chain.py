"""What the linear solvers share: the embedded jump chain, the tolerance, and the exceptions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse
from archrel.errors import AccuracyError
from archrel.markov.graph import among, rows_of, without_diagonal

# The relative error that each method must meet. It is a tenth of the promised 1e-9, because callers divide
# one result by another and methods are nested.
TOLERANCE = 1e-10
EPSILON = float(np.finfo(float).eps)


class OutOfRange(AccuracyError):
    """A time or a number of visits is beyond the largest floating-point number."""

    def __init__(self) -> None:
        super().__init__("the chain takes more than 1e308 steps or time units to leave some of its states.")


class Unsuited(Exception):
    """Raised by a method that cannot bound its error on this chain, so that the next method is tried."""


class Method(Protocol):
    """A solver that is set up for one chain."""

    name: str  # for the log

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        """Solve x A = `rhs` if `forward`, and otherwise A h = `rhs`."""


# A function that builds a solver from a chain's moves and exits.
SolverOf: TypeAlias = Callable[[Sparse, Floats], Method]


@dataclass(frozen=True)
class JumpChain:
    """The embedded jump chain, with A = I - `moves`.

    `moves` holds the transition probabilities, with no diagonal and no stored zero, and `exits` holds the
    probabilities of absorption. A row of `moves` and its exit sum to 1 only up to rounding. Methods for which
    that matters take the exact sum as A's diagonal, not 1.
    """

    moves: Sparse
    exits: Floats

    @property
    def size(self) -> int:
        return len(self.exits)

    @cached_property
    def sources(self) -> Ints:
        """The source state of each stored move."""
        return rows_of(self.moves)


class Permuted:
    """Applies another method to the chain with its states reordered, and restores the order afterwards."""

    def __init__(self, chain: JumpChain, order: Ints, method: Callable[[JumpChain], Method]) -> None:
        self._order = order
        self._inner = method(JumpChain(among(chain.moves, order), chain.exits[order]))
        self.name = f"{self._inner.name} after reordering"

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        solution = np.empty(len(rhs))
        solution[self._order] = self._inner.solve(rhs[self._order], forward)
        return solution


def sample_moves(moves: Sparse) -> tuple[Ints, Ints, Floats]:
    """The sources, targets and weights of about one move in a hundred."""
    entries = np.arange(0, moves.nnz, 97, dtype=moves.indptr.dtype)
    return (
        np.searchsorted(moves.indptr, entries, side="right") - 1,
        moves.indices[entries],
        moves.data[entries],
    )


def jump_chain(moves: Sparse, exits: Floats) -> tuple[JumpChain, Floats]:
    """Divide each row by its sum. Returns the jump chain, and each state's total rate of leaving."""
    moves = without_diagonal(moves)
    leaving = moves @ np.ones(len(exits)) + exits
    chances = np.repeat(leaving, np.diff(moves.indptr))
    # The index arrays are copied, because SciPy may sort a matrix in place.
    parts = np.divide(moves.data, chances, out=chances), moves.indices.copy(), moves.indptr.copy()
    return JumpChain(csr_array(parts, shape=moves.shape), exits / leaving), leaving
