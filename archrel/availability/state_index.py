"""Gives each state a number, using a hash table with linear probing that takes a whole batch in each call.

A state is a row of the narrowest integers that hold its values, padded to whole 64-bit words, so that most
states are hashed and compared in one or two operations.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from archrel.arrays import Ints

# A batch takes as many passes as its longest probe, so the table is kept nearly empty. From _LARGE states on,
# it has fewer slots for each state, to save memory.
_SLOTS_PER_STATE, _SLOTS_PER_STATE_IF_LARGE, _LARGE = 8, 3, 2**19


def integer_type(largest: int) -> np.dtype[Any]:
    """The narrowest signed type that holds this magnitude."""
    return np.dtype(np.int8 if largest < 2**7 else np.int16 if largest < 2**15 else np.int32)


def padded(rows: Ints, variables: int, dtype: np.dtype[Any]) -> Ints:
    """The first `variables` columns of `rows` as `dtype`, padded with zeros to whole 64-bit words."""
    per_word = 8 // dtype.itemsize
    width = -(-variables // per_word) * per_word
    if rows.dtype == dtype and rows.shape[1] == width:
        return np.ascontiguousarray(rows)
    result = np.zeros((len(rows), width), dtype)
    result[:, :variables] = rows[:, :variables]
    return result


class StateIndex:
    """The states seen so far, numbered from 0.

    Rows are compared in full, so a collision of hashes never merges two states.
    """

    def __init__(self, variables: int) -> None:
        self.count, self._variables = 0, variables
        self._rows: Ints = padded(np.empty((0, variables), np.int8), variables, integer_type(0))
        self._weights = np.random.default_rng(0).integers(2**64, size=variables, dtype=np.uint64) | 1

    @property
    def rows(self) -> Ints:
        """The states in the order of their numbers, with their padding."""
        return self._rows[: self.count]

    @property
    def states(self) -> Ints:
        return self.rows[:, : self._variables].astype(np.int32)

    def add(self, rows: Ints) -> tuple[Ints, Ints]:
        """Number the states in `rows` that are new.

        Returns the number of every row, and the indices in `rows` of the new states, in the order of their
        numbers.
        """
        first, end = self.count, self.count + len(rows)
        if end >= len(self._rows) or rows.itemsize > self._rows.itemsize:
            self._rebuild(end, np.promote_types(rows.dtype, self._rows.dtype))
        # Each row gets a provisional number, and those that claim a free slot are then renumbered.
        self._rows[first:end] = rows = padded(rows, self._variables, self._rows.dtype)
        row_numbers = np.arange(first, end, dtype=np.int32)
        numbers, slots = self._probe(row_numbers, rows.view(np.uint64))
        (new,) = (numbers == row_numbers).nonzero()
        self.count += len(new)
        self._table[slots.take(new)] = row_numbers[: len(new)]
        self._rows[first : self.count] = rows.take(new, axis=0)
        return self._table.take(slots), new

    def _rebuild(self, least: int, dtype: np.dtype[Any]) -> None:
        """Make room for at least `least` states of `dtype`, and hash the known states again."""
        slots_per_state = _SLOTS_PER_STATE if least < _LARGE else _SLOTS_PER_STATE_IF_LARGE
        # A small table grows fourfold, which halves the work of filling it again.
        bits = max(14, (least * slots_per_state).bit_length() + (least < _LARGE // 4))
        known = padded(self.rows, self._variables, dtype)
        self._rows = np.empty((2**bits // slots_per_state + 1, known.shape[1]), dtype)
        self._rows[: self.count] = known
        self._table, self._shift = np.full(2**bits, -1, np.int32), np.uint64(64 - bits)
        for first in range(0, self.count, 2**15):
            part = known[first : first + 2**15].view(np.uint64)
            self._probe(np.arange(first, first + len(part), dtype=np.int32), part)

    def _probe(self, row_numbers: Ints, words: Ints) -> tuple[Ints, Ints]:
        """Find or claim a slot for each of the stored rows `words`, whose numbers are `row_numbers`.

        Returns the number in each row's slot, and the slot. The number is the row's own if it claimed the
        slot, and otherwise that of an equal row.
        """
        table, stored = self._table, self._rows.view(np.uint64)
        # Multiplicative hashing. The shift lets a word's high bytes reach more than the top of the product.
        slots = (((words ^ (words >> 29)) @ self._weights[: words.shape[1]]) >> self._shift).view(np.int64)
        numbers, slot = np.empty_like(row_numbers), slots
        pending: Ints | slice = slice(None)
        while True:
            (free,) = (table.take(slot) < 0).nonzero()
            table[slot.take(free)] = row_numbers.take(free)  # of several that claim one slot, one wins
            numbers[pending] = occupants = table.take(slot)
            (collided,) = reduce(np.logical_or, (stored.take(occupants, axis=0) != words).T).nonzero()
            if not len(collided):
                return numbers, slots
            pending = collided if isinstance(pending, slice) else pending.take(collided)
            row_numbers, words = row_numbers.take(collided), words.take(collided, axis=0)
            slots[pending] = slot = (slot.take(collided) + 1) & (len(table) - 1)
