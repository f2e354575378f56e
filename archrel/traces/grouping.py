"""Fast hashing, sorting and grouping of integer keys, for counting runs and spans."""

from __future__ import annotations

import hashlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Bools, Ints

Hashes: TypeAlias = NDArray[np.uint64]


def mix(values: Hashes) -> Hashes:
    """Hash 64-bit integers one to one, with the finaliser of SplitMix64. It maps 0 to 0."""
    mixed = values ^ (values >> np.uint64(30))
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(27)
    mixed *= np.uint64(0x94D049BB133111EB)
    mixed ^= mixed >> np.uint64(31)
    return mixed


def text_hash(text: str) -> int:
    """A 64-bit hash that is the same in every process, unlike Python's `hash`."""
    return int.from_bytes(hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest())


def changes(values: NDArray[Any]) -> Bools:
    """A mask that is true for the first value and for each value that differs from the one before it."""
    differs = np.ones(len(values), dtype=bool)
    differs[1:] = values[1:] != values[:-1]
    return differs


def stable_order(keys: Ints, bound: int) -> Ints:
    """A faster `argsort(keys, kind="stable")` for keys in `range(bound)`."""
    return _sort(keys.astype(np.int64), bound)[1].astype(np.intp, copy=False)


def _sort(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """The sorted keys, and the original index of each. It may overwrite `keys`."""
    bits = len(keys).bit_length()
    if bound.bit_length() + bits > 63 or bits > 31:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    # `sort` is several times faster than `argsort`, so each key carries its index in its low bits.
    keys <<= bits
    keys |= np.arange(len(keys), dtype=np.int32)
    keys.sort()
    indices = keys.astype(np.int32) & ((1 << bits) - 1)
    keys >>= bits
    return keys, indices


def groups(keys: Ints, bound: int) -> tuple[Ints, Ints]:
    """The distinct keys in ascending order, and each key's index among them.

    The keys must be in `range(bound)`. The array may be overwritten, so pass a fresh one, as from
    `pair_keys`.
    """
    if bound <= 2 * len(keys) + 1024:
        seen = np.zeros(bound, dtype=bool)
        seen[keys] = True
        distinct = np.flatnonzero(seen)
        number = np.empty(bound, dtype=np.int32)
        number[distinct] = np.arange(len(distinct), dtype=np.int32)
        return distinct, number[keys]
    ordered, order = _sort(keys, bound)
    is_new = changes(ordered)
    index = np.empty(len(keys), dtype=np.int32)
    index[order] = np.cumsum(is_new, dtype=np.int32) - 1
    return ordered[is_new], index


def pair_keys(first: Ints, second: Ints, width: int) -> Ints:
    """Combine each pair into one key. `second` must be below `width`; `divmod(key, width)` undoes it."""
    keys = first.astype(np.int64)
    keys *= width
    keys += second
    return keys


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)` over all pairs of a start and a length."""
    indices: Ints = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    indices += np.arange(len(indices))
    return indices
