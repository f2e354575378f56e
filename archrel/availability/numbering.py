"""Numbers for states: a hash table over rows of integers that takes a whole batch in each call."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Ints

_SLOTS_PER_STATE = 3
_MIX = np.uint64(0x9E3779B97F4A7C15)


class Numbering:
    """Rows are compared in full, so two states are never taken for one."""

    def __init__(self, variables: int) -> None:
        self.count = 0
        self._rows: Ints = np.empty((0, variables), dtype=np.int32)
        self._table: Ints = np.empty(0, dtype=np.int32)
        self._weights = np.random.default_rng(0).integers(2**63, size=variables, dtype=np.int64) | 1

    @property
    def states(self) -> Ints:
        return self._rows[: self.count]

    def add(self, rows: Ints) -> tuple[Ints, Ints]:
        """Each row's number, and the places in `rows` of the new states, in the order of their numbers."""
        first, end = self.count, self.count + len(rows)
        if end > len(self._rows):
            self._grow(end)
        # Each row starts with a number of its own, and those that found a free slot then close ranks.
        self._rows[first:end] = rows
        own = np.arange(first, end, dtype=np.int32)
        numbers, slots = self._settle(own)
        new = np.flatnonzero(numbers == own)
        self.count += len(new)
        own[new] = self._table[slots[new]] = np.arange(first, self.count)
        self._rows[first : self.count] = rows[new]
        fresh = numbers >= first
        numbers[fresh] = own[numbers[fresh] - first]
        return numbers, new

    def _grow(self, least: int) -> None:
        bits = max(12, (least * _SLOTS_PER_STATE).bit_length())
        rows = np.empty((2**bits // _SLOTS_PER_STATE, self._rows.shape[1]), dtype=np.int32)
        rows[: self.count] = self.states
        self._rows, self._table, self._shift = rows, np.full(2**bits, -1, np.int32), np.uint64(64 - bits)
        for first in range(0, self.count, 2**16):
            self._settle(np.arange(first, min(first + 2**16, self.count), dtype=np.int32))

    def _settle(self, own: Ints) -> tuple[Ints, Ints]:
        """By linear probing, the slot of each of these stored rows and the number that the slot holds."""
        table, rows = self._table, self._rows.take(own, axis=0)
        mixed = (rows @ self._weights).view(np.uint64)
        slots = (((mixed ^ (mixed >> np.uint64(32))) * _MIX) >> self._shift).view(np.int64)
        numbers, pending, slot = np.empty_like(own), np.arange(len(own)), slots
        while len(pending):
            free = table[slot] < 0
            table[slot[free]] = own[pending[free]]  # of several that claim one slot, one wins
            numbers[pending] = held = table[slot]
            other = (self._rows.take(held, axis=0) != rows).any(axis=1)
            pending, rows = pending[other], rows[other]
            slots[pending] = slot = (slot[other] + 1) & (len(table) - 1)
        return numbers, slots
