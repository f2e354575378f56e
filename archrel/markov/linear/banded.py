"""Chains whose moves are short, along a line or round a ring: cyclic reduction without subtraction.

The states are cut into blocks as wide as the longest move, so that a block leads only to itself and
its two neighbours. Every second block is eliminated at once, as in `dense`, which leaves a ring of
half as many blocks. Nothing is subtracted, so the result is accurate in every component.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.markov.graph import rows_of
from archrel.markov.linear.dense import inverses, row_sums
from archrel.markov.linear.jumps import Jumps

_WIDEST = 200
_NARROWEST = 4  # smaller blocks cost more in calls than they save in arithmetic
_MOST_CELLS = 13_000_000  # states times width; the factors take 40 bytes for each
_CACHED_CELLS = 40_000


class _Ring(NamedTuple):
    """Each block's moves within itself, to the block before and to the one after, and its exits."""

    within: Floats
    back: Floats
    ahead: Floats
    exits: Floats


def band_width(chain: Jumps, place: Ints | None = None) -> int | None:
    """The longest move round the ring, with state i at `place[i]`; None if that is too long to pay."""
    limit = min(_WIDEST, _MOST_CELLS // chain.size, chain.size // 4)
    sources, targets, width = rows_of(chain.moves), chain.moves.indices, _NARROWEST
    for part in (slice(None, None, 997), slice(None)):  # a sample rules most chains out
        source, target = sources[part], targets[part]
        length = np.abs(source - target if place is None else place[source] - place[target])
        width = int(np.minimum(length, chain.size - length).max(initial=width))
        if width > limit:
            return None
    return width


class Banded:
    def __init__(self, chain: Jumps, width: int, place: Ints | None = None) -> None:
        count = chain.size // width
        self._shape = count, -(-chain.size // count)
        # Spare slots are spread out, as a block short of `width` states could be jumped over.
        block = (np.arange(chain.size) if place is None else place.astype(np.int64)) * count // chain.size
        slot = (np.arange(chain.size) if place is None else place) + (-block * chain.size) // count
        self._cell = block * self._shape[1] + slot
        ring = self._assemble(chain, block, slot)
        self._levels: list[tuple[Floats, Floats, Floats]] = []
        while len(ring.exits) > 1:
            inverse, halved = _halve(ring)
            self._levels.append((inverse, ring.back, ring.ahead))
            ring = halved
        self._last = inverses(ring.within + ring.back + ring.ahead, ring.exits)

    def _assemble(self, chain: Jumps, block: Ints, slot: Ints) -> _Ring:
        count, width = self._shape
        sources, targets = rows_of(chain.moves), chain.moves.indices
        side = (block[targets] - block[sources]) % count
        side = np.minimum(side, 2)
        cells = (side * (count * width) + self._cell[sources]) * width + slot[targets]
        within, ahead, back = np.bincount(cells, chain.moves.data, 3 * count * width**2).reshape(
            3, count, width, width
        )
        exits = np.ones(count * width)
        exits[self._cell] = chain.exits
        return _Ring(within, back, ahead, exits.reshape(count, width))

    def solve(self, given: Floats, forward: bool) -> Floats:
        def through(blocks: Floats, vectors: Floats) -> Floats:
            result: Floats = np.einsum("kij,ki->kj" if forward else "kij,kj->ki", blocks, vectors)
            return result

        def pass_on(back: Floats, ahead: Floats, vectors: Floats, parity: int) -> None:
            """Add what the blocks of this parity give to their neighbours of the other."""
            pairs, wraps = len(vectors) // 2, len(vectors) % 2 == 0
            links = [(slice(0, 2 * pairs, 2), slice(1, None, 2)), (slice(1, -1, 2), slice(2, None, 2))]
            for index, (left, right) in enumerate(links + [(slice(-1, None), slice(1))] * wraps):
                if (index > 0) == parity:
                    vectors[right] += through(ahead[left] if forward else back[right], vectors[left])
                else:
                    vectors[left] += through(back[right] if forward else ahead[left], vectors[right])

        known = np.zeros(self._shape)
        known.ravel()[self._cell] = given
        stack = []
        for inverse, back, ahead in self._levels:
            stack.append(known.copy())
            known[1::2] = through(inverse, known[1::2])
            pass_on(back, ahead, known, 1)
            known = known[::2]
        found = through(self._last, known)
        for inverse, back, ahead in reversed(self._levels):
            known = stack.pop()
            known[::2] = found
            pass_on(back, ahead, known, 0)
            known[1::2] = through(inverse, known[1::2])
            found = known
        return found.ravel()[self._cell]


def _halve(ring: _Ring) -> tuple[Floats, _Ring]:
    """The inverses of the odd blocks, and the ring that is left without them."""
    odd = _Ring(*(part[1::2] for part in ring))
    even = _Ring(*(part[::2].copy() for part in ring))
    count, width = odd.exits.shape
    inverse = np.empty((count, width, width))
    stride = max(1, _CACHED_CELLS // width**2)
    parts = [(slice(k, min(k + stride, count))) for k in range(0, count, stride)]
    for part in parts:
        within, back, ahead, exits = (blocks[part] for blocks in odd)
        inverse[part] = inverses(within, exits + row_sums(back + ahead))
        after: slice | Ints = slice(part.start + 1, part.stop + 1)
        if part.stop == len(even.exits):
            after = np.arange(part.start + 1, part.stop + 1) % len(even.exits)
        for side, toward, returning, passing in (
            (part, even.ahead, back, ahead),
            (after, even.back, ahead, back),
        ):
            visits = toward[side] @ inverse[part]
            even.within[side] += visits @ returning
            even.exits[side] += (visits @ exits[..., None])[..., 0]
            toward[side] = visits @ passing
    return inverse, even
