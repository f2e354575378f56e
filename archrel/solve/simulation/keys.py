"""For each of many runs, the longest key that is a suffix of its history, from a trie of the reversed keys.

The solvers reduce histories to a chain with an Aho-Corasick automaton. This shares nothing with
that, so that a simulation checks the reduction too.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.model.architecture import Architecture
from archrel.model.flow import START_CODE, History

_MAX_TABLE = 2_000_000  # entries (8 MB), past which a binary search replaces the table of branches


class Keys:
    """A trie of the keys, newest name first. With N modules, the code N stands for START.

    Nodes 0 to N are the single names. `row` and `time` hold what the longest key at a node gives;
    START's row comes after the flow's own.
    """

    def __init__(self, model: Architecture) -> None:
        flow, start = model.flow, len(model.modules)
        self.depth, self._width = model.order, start + 1
        branches: dict[int, int] = {}
        parents: list[int] = []

        def node_of(key: History) -> int:
            node = key[-1]
            for name in reversed(key[:-1]):
                branch = node * self._width + (start if name == START_CODE else name)
                if branch not in branches:
                    branches[branch] = self._width + len(parents)
                    parents.append(node)
                node = branches[branch]
            return node

        rows = np.arange(start) if flow.keys is None else np.array([*map(node_of, flow.keys)], dtype=int)
        timed = [node_of(key) for key in model.times]
        size = self._width + len(parents)
        self.row: Ints = np.full(size, -1)
        self.row[rows], self.row[start] = np.arange(len(rows)), len(rows)
        self.time: Floats = np.concatenate([model.time, [0.0], np.full(len(parents), np.nan)])
        self.time[timed] = list(model.times.values())
        for node, parent in enumerate(parents, self._width):  # a parent comes before its branches
            if self.row[node] < 0:
                self.row[node] = self.row[parent]
            if np.isnan(self.time[node]):
                self.time[node] = self.time[parent]
        self.time = np.nan_to_num(self.time)  # a missing time is refused earlier wherever it matters
        self._forks = np.bincount(parents, minlength=size) > 0
        self._branches = np.array(sorted(branches), dtype=np.int64)
        self._nodes = np.array([branches[branch] for branch in self._branches.tolist()], dtype=np.int32)
        self._table = None
        if size * self._width <= _MAX_TABLE:
            self._table = np.full(size * self._width, -1, dtype=np.int32)
            self._table[self._branches] = self._nodes

    def match(self, newest: Ints, recent: Ints, step: int, runs: Ints) -> Ints:
        """The deepest node for each of `runs`. `recent[k % depth, run]` is a run's name at step k."""
        if self.depth == 1:
            return newest
        found = newest.copy()
        (open_,) = np.nonzero(self._forks[found])
        back = 0
        while len(open_):
            back += 1
            earlier = recent[(step - back) % self.depth][runs[open_]]
            deeper = self._follow(found[open_] * self._width + earlier)
            hit = deeper >= 0
            open_, deeper = open_[hit], deeper[hit]
            found[open_] = deeper
            open_ = open_[self._forks[deeper]]
        return found

    def _follow(self, branches: Ints) -> Ints:
        if self._table is not None:
            return self._table[branches]
        place = np.minimum(np.searchsorted(self._branches, branches), len(self._branches) - 1)
        return np.where(self._branches[place] == branches, self._nodes[place], -1)
