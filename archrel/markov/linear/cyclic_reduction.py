"""Block cyclic reduction without subtraction, for banded chains: those along a line or round a ring.

The states are cut into blocks as wide as the longest move, so that a block leads only to itself and
its two neighbours. Every second block is eliminated at once, by GTH (Grassmann-Taksar-Heyman)
elimination, which leaves a ring of half as many blocks. Nothing is subtracted, so the result is accurate in
every component.
"""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse
from archrel.markov.graph import rows_of
from archrel.markov.linear.gth import inverses
from archrel.markov.linear.jump_chain import JumpChain, sample_moves

# The widest block. The work per state grows with the square of the width, and beyond this sparse LU is
# faster.
_WIDEST = 48
_NARROWEST = 4  # the narrowest block; smaller ones cost more in overhead than they save in arithmetic
_MOST_CELLS = 13_000_000  # the limit on states times width; the factors take 40 bytes for each such cell
# Factors with more cells than this are rebuilt for each solve, under a lock, so that two sets of them are
# never in memory together.
_KEPT_CELLS = 5_000_000
_ONE_AT_A_TIME = threading.Lock()
_CACHED_CELLS = 40_000  # the most entries in the blocks eliminated at once, so that they fit a core's cache


class _Ring(NamedTuple):
    """The moves of a ring of blocks, as stacks of square matrices.

    `within[k]` leads from block k to itself, `ahead[k]` from k to k + 1, and `back[k]` from k + 1 to k.
    """

    within: Floats
    ahead: Floats
    back: Floats


def band_width(moves: Sparse, position: Ints | None = None) -> int | None:
    """The block width that the chain needs, or None if cyclic reduction would be too slow or too large.

    That width is the length of the longest move, with the states on a ring and state i at `position[i]`.
    """
    size = moves.shape[0]
    limit, width = min(_WIDEST, _MOST_CELLS // size, size // 4), _NARROWEST
    for sample in (True, False):  # a sample rules most chains out
        source, target = sample_moves(moves)[:2] if sample else (rows_of(moves), moves.indices)
        length = np.abs(source - target if position is None else position[source] - position[target])
        width = int(np.minimum(length, size - length, out=length).max(initial=width))
        if width > limit:
            return None
    return width


class CyclicReduction:
    """Solves a chain in which no move is longer than `width`, and keeps the factors unless they are large."""

    name = "block cyclic reduction"

    def __init__(self, chain: JumpChain, width: int) -> None:
        self._chain, self._width = chain, width
        self._factors: _Reduction | None = None

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        if self._chain.size * self._width > _KEPT_CELLS:
            with _ONE_AT_A_TIME:
                return _Reduction(self._chain, self._width).solve(rhs, forward)
        self._factors = self._factors or _Reduction(self._chain, self._width)
        return self._factors.solve(rhs, forward)


class _Reduction:
    """The factors: the ring at each level of halving, and the inverse of the single block that is left."""

    def __init__(self, chain: JumpChain, width: int) -> None:
        count = chain.size // width
        width = -(-chain.size // count)
        # The padding is spread over all blocks, because a move could jump over a block that had too few
        # states.
        firsts = np.arange(count + 1) * chain.size // count
        self._filled = np.arange(width) < np.diff(firsts)[:, None]
        ring, exits = self._assemble(chain, firsts), np.ones((count, width))
        exits[self._filled] = chain.exits
        self._levels: list[_Ring] = []
        while len(exits) > 1:
            self._levels.append(ring)
            ring, exits = _halve(ring, exits)
        self._last = inverses(ring.within + ring.ahead + ring.back, exits)

    def _assemble(self, chain: JumpChain, firsts: Ints) -> _Ring:
        (count, width), moves = self._filled.shape, chain.moves
        block, slot = (part.astype(np.int32) for part in np.nonzero(self._filled))
        # A block's moves fill three square matrices: to the previous block, to itself, and to the next.
        cells = (block * width**2 + slot).take(moves.indices)
        cells += ((1 - block) * width**2 + slot * width).take(chain.sources)
        bounds = moves.indptr[firsts]
        for wrapped in (cells[: bounds[1]], cells[bounds[-2] :]):
            wrapped %= count * width**2
        squares = np.empty((count + 1, 3, width, width))
        csr_array((moves.data, cells, bounds), (count, 3 * width**2)).toarray(
            out=squares[:-1].reshape(count, -1)
        )
        squares[-1] = squares[0]
        return _Ring(squares[:-1, 1], squares[:-1, 2], squares[1:, 0])

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        """Carry the right-hand side down through the levels, solve the last block, and substitute back."""

        def through(blocks: Floats, vectors: Floats) -> Floats:
            return (vectors[:, None] @ blocks)[:, 0] if forward else (blocks @ vectors[..., None])[..., 0]

        solution = np.zeros(self._filled.shape)
        solution[self._filled] = rhs
        steps = []
        for level, (within, ahead, back) in enumerate(self._levels):
            rightward, leftward = (ahead, back) if forward else (back, ahead)
            even, odd = solution[:: 2 << level], solution[1 << level :: 2 << level]
            # Runs mostly start in a few blocks, so blocks whose right-hand side is zero are skipped.
            if len(nonzero := np.flatnonzero(odd @ np.ones(odd.shape[1]))):
                active = slice(nonzero[0], nonzero[-1] + 1)
                visits = through(within[1::2][active], odd[active])
                even[active] += through(leftward[:-1:2][active], visits)
                _add_after(even, nonzero[0], through(rightward[1::2][active], visits))
            steps.append((even, odd, within[1::2], rightward[:-1:2], leftward[1::2]))
        solution[:1] = through(self._last, solution[:1])
        for even, odd, inverse, rightward, leftward in reversed(steps):
            after = np.concatenate([even[1:], even[:1]])[: len(odd)]
            odd[:] = through(inverse, odd + through(rightward, even[: len(odd)]) + through(leftward, after))
        return solution[self._filled]


def _halve(ring: _Ring, exits: Floats) -> tuple[_Ring, Floats]:
    """Eliminate the odd blocks, and return the smaller ring and its exits.

    The odd blocks of `ring.within` are overwritten with their inverses, which the solves need.
    """
    within, kept_exits, width = ring.within[::2], exits[::2], exits.shape[1]
    half = _Ring(within, *np.empty((2, *within.shape)))
    # With an odd number of blocks, the link from the last block to the first survives as it is.
    half.ahead[-1], half.back[-1] = ring.ahead[-1], ring.back[-1]
    stride, ones = max(1, _CACHED_CELLS // width**2), np.ones(width)
    for first in range(0, len(exits) // 2, stride):
        stop = min(first + stride, len(exits) // 2)
        new, before, odd = (
            slice(first, stop),
            slice(2 * first, 2 * stop, 2),
            slice(2 * first + 1, 2 * stop, 2),
        )
        to_before, to_after, out = ring.back[before], ring.ahead[odd], exits[odd, :, None]
        ring.within[odd] = inverse = inverses(ring.within[odd], exits[odd] + (to_before + to_after) @ ones)
        visits = ring.ahead[before] @ inverse
        within[new] += visits @ to_before
        kept_exits[new] += (visits @ out)[..., 0]
        np.matmul(visits, to_after, out=half.ahead[new])
        visits = ring.back[odd] @ inverse
        _add_after(within, first, visits @ to_after)
        _add_after(kept_exits, first, (visits @ out)[..., 0])
        np.matmul(visits, to_before, out=half.back[new])
    return half, kept_exits


def _add_after(ring: Floats, first: int, terms: Floats) -> None:
    """Add `terms[k]` to `ring[first + k + 1]`, wrapping from the last block to the first."""
    unwrapped = ring[first + 1 : first + 1 + len(terms)]
    unwrapped += terms[: len(unwrapped)]
    if len(unwrapped) < len(terms):
        ring[0] += terms[-1]
