"""Finds, for many runs at once, the row of transitions and the visit time that apply to each run.

A history is the sequence of modules that a run has visited. A key is a short history under which the model
lists a row or a time, and the longest key that is a suffix of the run's history applies.

The solvers reduce histories to a chain with an Aho-Corasick automaton. This file shares nothing with that, so
that a simulation checks the reduction too.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.model.architecture import Architecture
from archrel.model.flow import START_CODE, History

# The limit on the entries (8 MB) of the dense table of branches. Beyond it, a binary search finds a branch.
_MAX_TABLE = 2_000_000


class KeyTrie:
    """A trie of the keys, each read from its newest module backwards. With N modules, N stands for START.

    Nodes 0 to N are the histories of length one. For each node, `row` and `time` come from the longest key
    that ends its history and gives one. A row is one of the model's flow, or -1 if there is none. START's row
    is numbered after the flow's last.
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
        self._has_branches = np.bincount(parents, minlength=size) > 0
        self._branches = np.array(sorted(branches), dtype=np.int64)
        self._nodes = np.array([branches[branch] for branch in self._branches.tolist()], dtype=np.int32)
        self._table = None
        if size * self._width <= _MAX_TABLE:
            self._table = np.full(size * self._width, -1, dtype=np.int32)
            self._table[self._branches] = self._nodes

    def match(self, newest: Ints, recent: Ints, step: int, runs: Ints) -> Ints:
        """The deepest node that matches the history of each of `runs`.

        `newest` holds the module that each is visiting. `recent` is a ring buffer: `recent[k % depth, run]`
        is the module that the run visited at step k.
        """
        if self.depth == 1:
            return newest
        nodes = newest.copy()
        (searching,) = np.nonzero(self._has_branches[nodes])
        back = 0
        while len(searching):
            back += 1
            earlier = recent[(step - back) % self.depth][runs[searching]]
            deeper = self._follow(nodes[searching] * self._width + earlier)
            hit = deeper >= 0
            searching, deeper = searching[hit], deeper[hit]
            nodes[searching] = deeper
            searching = searching[self._has_branches[deeper]]
        return nodes

    def _follow(self, branches: Ints) -> Ints:
        """The node that each branch leads to, or -1. A branch is coded as node * width + earlier module."""
        if self._table is not None:
            return self._table[branches]
        index = np.minimum(np.searchsorted(self._branches, branches), len(self._branches) - 1)
        return np.where(self._branches[index] == branches, self._nodes[index], -1)
