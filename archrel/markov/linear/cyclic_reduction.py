"""Block cyclic reduction without subtraction, for banded chains: those along a line or round a ring.

The states are cut into blocks as wide as the longest move, so that a block leads only to itself and
its two neighbours. Every second block is eliminated at once, by GTH, which leaves a ring of
half as many blocks. Nothing is subtracted, so the result is accurate in every component.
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

_WIDEST = 48  # the work per state grows with the square of the width, and beyond this sparse LU is faster
_NARROWEST = 4  # smaller blocks cost more in calls than they save in arithmetic
_MOST_CELLS = 13_000_000  # states times width; the factors take 40 bytes for each
_KEPT_CELLS = 5_000_000  # larger factors are made again for each solve, so that two are never held
_ONE_AT_A_TIME = threading.Lock()
_CACHED_CELLS = 40_000  # of the blocks that are eliminated together, so that they stay in a core's cache


class _Ring(NamedTuple):
    """Blocks of moves: `within[k]` from block k to itself, `ahead[k]` to k + 1, `back[k]` from k + 1 to k."""

    within: Floats
    ahead: Floats
    back: Floats


def band_width(moves: Sparse, place: Ints | None = None) -> int | None:
    """The longest move round the ring, with state i at `place[i]`; None if that is too long to pay."""
    size = moves.shape[0]
    limit, width = min(_WIDEST, _MOST_CELLS // size, size // 4), _NARROWEST
    for sample in (True, False):  # a sample rules most chains out
        source, target = sample_moves(moves)[:2] if sample else (rows_of(moves), moves.indices)
        length = np.abs(source - target if place is None else place[source] - place[target])
        width = int(np.minimum(length, size - length, out=length).max(initial=width))
        if width > limit:
            return None
    return width


class CyclicReduction:
    name = "block cyclic reduction"

    def __init__(self, chain: JumpChain, width: int) -> None:
        self._chain, self._width = chain, width
        self._factors: _Reduction | None = None

    def solve(self, given: Floats, forward: bool) -> Floats:
        if self._chain.size * self._width > _KEPT_CELLS:
            with _ONE_AT_A_TIME:
                return _Reduction(self._chain, self._width).solve(given, forward)
        self._factors = self._factors or _Reduction(self._chain, self._width)
        return self._factors.solve(given, forward)


class _Reduction:
    def __init__(self, chain: JumpChain, width: int) -> None:
        count = chain.size // width
        width = -(-chain.size // count)
        # Spare slots are spread out, as a block with fewer states than a move is long could be jumped over.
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
        # A block's moves fill three squares: to the block before it, to itself, and to the one after.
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

    def solve(self, given: Floats, forward: bool) -> Floats:
        def through(blocks: Floats, vectors: Floats) -> Floats:
            return (vectors[:, None] @ blocks)[:, 0] if forward else (blocks @ vectors[..., None])[..., 0]

        found = np.zeros(self._filled.shape)
        found[self._filled] = given
        steps = []
        for level, (within, ahead, back) in enumerate(self._levels):
            rightward, leftward = (ahead, back) if forward else (back, ahead)
            even, odd = found[:: 2 << level], found[1 << level :: 2 << level]
            if len(fed := np.flatnonzero(odd @ np.ones(odd.shape[1]))):  # runs mostly start in few blocks
                some = slice(fed[0], fed[-1] + 1)
                own = through(within[1::2][some], odd[some])
                even[some] += through(leftward[:-1:2][some], own)
                _add_after(even, fed[0], through(rightward[1::2][some], own))
            steps.append((even, odd, within[1::2], rightward[:-1:2], leftward[1::2]))
        found[:1] = through(self._last, found[:1])
        for even, odd, inverse, rightward, leftward in reversed(steps):
            after = np.concatenate([even[1:], even[:1]])[: len(odd)]
            odd[:] = through(inverse, odd + through(rightward, even[: len(odd)]) + through(leftward, after))
        return found[self._filled]


def _halve(ring: _Ring, exits: Floats) -> tuple[_Ring, Floats]:
    """The ring without its odd blocks, whose moves in `ring.within` give way to their inverses."""
    within, left, width = ring.within[::2], exits[::2], exits.shape[1]
    half = _Ring(within, *np.empty((2, *within.shape)))
    half.ahead[-1], half.back[-1] = ring.ahead[-1], ring.back[-1]  # stays if the count is odd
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
        left[new] += (visits @ out)[..., 0]
        np.matmul(visits, to_after, out=half.ahead[new])
        visits = ring.back[odd] @ inverse
        _add_after(within, first, visits @ to_after)
        _add_after(left, first, (visits @ out)[..., 0])
        np.matmul(visits, to_before, out=half.back[new])
    return half, left


def _add_after(ring: Floats, first: int, terms: Floats) -> None:
    """Add `terms[k]` to `ring[first + k + 1]`, where the end leads back to the start."""
    unwrapped = ring[first + 1 : first + 1 + len(terms)]
    unwrapped += terms[: len(unwrapped)]
    if len(unwrapped) < len(terms):
        ring[0] += terms[-1]
