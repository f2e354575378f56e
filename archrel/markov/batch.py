"""Many absorbing chains with the same sparsity pattern, solved together.

They go through one sparse GTH elimination (Grassmann, Taksar and Heyman) in which each entry is an array with
one value per chain. It never subtracts, so every component keeps its relative accuracy. The state that causes
the least fill-in is eliminated first (Markowitz's rule). If there is too much fill-in even so, each chain
gets a solver of its own.
"""

from __future__ import annotations

import heapq
from functools import cached_property
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats, Ints, Sparse, with_data
from archrel.markov.absorbing import Absorbing
from archrel.markov.graph import rows_of

# Estimated costs, in arithmetic operations on one array element.
_SETUP = 1e6  # setting up a separate sparse solve
_PER_MOVE = 1000.0  # what each move adds to a separate sparse solve
_PER_UPDATE = 4.0  # one update of an entry in the shared elimination, which gathers and scatters
_MOST_STATES = 5000  # the most states for a shared elimination, which is planned in slow Python loops
_MOST_UPDATES = 1_000_000  # the most entry updates in a shared elimination
_FEWEST_CHAINS = 8  # fewer chains than this do not repay the time spent on planning


class _Elimination(NamedTuple):
    """The elimination of one state, with the indices of the stored entries that it reads and updates."""

    state: int
    sources: Ints
    targets: Ints
    entering: Ints  # the indices of the entries that lead from `sources` to `state`
    leaving: Ints  # the indices of the entries that lead from `state` to `targets`
    across: Ints  # the indices of the updated entries, from each source to each target


class Pattern:
    """The sparsity pattern that a batch of chains shares, with the plan for eliminating its states."""

    def __init__(self, moves: Sparse) -> None:
        self.moves = moves
        self.size: int = moves.shape[0]
        self._separate_cost: float = _SETUP + _PER_MOVE * moves.nnz

    @cached_property
    def plan(self) -> tuple[list[_Elimination], int] | None:
        """The eliminations in order, and the number of entries after fill-in.

        It is None if separate solves are cheaper.
        """
        if self.size > _MOST_STATES:
            return None
        pairs = zip(rows_of(self.moves).tolist(), self.moves.indices.tolist(), strict=True)
        entry_index = {pair: entry for entry, pair in enumerate(pairs)}
        successors: list[set[int]] = [set() for _ in range(self.size)]
        predecessors: list[set[int]] = [set() for _ in range(self.size)]
        for source, target in entry_index:
            if source != target:
                successors[source].add(target)
                predecessors[target].add(source)
        queue = sorted(
            (len(predecessors[state]) * len(successors[state]), state) for state in range(self.size)
        )
        steps: dict[int, _Elimination] = {}
        allowed = min(self._separate_cost / _PER_UPDATE, _MOST_UPDATES)
        while queue:
            fill, state = heapq.heappop(queue)
            if state in steps or fill != len(predecessors[state]) * len(successors[state]):
                continue  # the state is already eliminated, or was queued again with another fill-in
            if (allowed := allowed - fill) < 0:
                return None
            sources, targets = sorted(predecessors[state]), sorted(successors[state])
            across = [entry_index.setdefault((a, b), len(entry_index)) for a in sources for b in targets]
            indices = (
                sources,
                targets,
                [entry_index[a, state] for a in sources],
                [entry_index[state, b] for b in targets],
                across,
            )
            steps[state] = _Elimination(state, *(np.array(values, dtype=np.intp) for values in indices))
            for source in sources:
                successors[source] = (successors[source] | successors[state]) - {source, state}
            for target in targets:
                predecessors[target] = (predecessors[target] | predecessors[state]) - {target, state}
            for other in {*sources, *targets}:
                heapq.heappush(queue, (len(predecessors[other]) * len(successors[other]), other))
        return list(steps.values()), len(entry_index)

    @property
    def cost(self) -> float:
        """The estimated cost of one more chain in the batch, in operations on one array element."""
        if not self.moves.nnz:
            return 5.0 * self.size
        if self.plan is None:
            return self._separate_cost
        steps, entries = self.plan
        return _PER_UPDATE * sum(len(step.across) for step in steps) + 20.0 * (entries + self.size)

    @property
    def cells(self) -> int:
        """The number of floats that one more chain in the batch takes in memory."""
        return (
            2 * self.plan[1]
            if self.moves.nnz and self.plan
            else 2 * min(self.size, 200) ** 2 * bool(self.moves.nnz)
        )


class Batch:
    """Solves what `Absorbing` solves, for many chains at once. Each array has one column per chain.

    `entries` has a row for each stored entry of the pattern, and `exits` has a row for each state.
    """

    def __init__(self, pattern: Pattern, entries: Floats, exits: Floats) -> None:
        count = exits.shape[1]
        self._separate: list[Absorbing] = []
        self._steps: list[_Elimination] = []
        self._pivots = pivots = np.array(exits)  # a pivot holds the state's exits until it is eliminated
        if not pattern.moves.nnz:
            return
        if count < _FEWEST_CHAINS or pattern.plan is None:
            for chain in range(count):
                moves, like = (
                    with_data(pattern.moves, entries[:, chain].copy()),
                    next(iter(self._separate), None),
                )
                self._separate.append(Absorbing(moves, exits[:, chain], like=like))
            return
        self._steps, filled = pattern.plan
        self._entries = values = np.concatenate([entries, np.zeros((filled - len(entries), count))])
        for step in self._steps:
            leaving, absorbed = values[step.leaving], pivots[step.state].copy()
            pivots[step.state] += leaving.sum(axis=0)
            entering = values[step.entering] / pivots[step.state]
            values[step.across] += (entering[:, None] * leaving).reshape(-1, count)
            pivots[step.sources] += entering * absorbed

    def visits(self, start: Floats) -> Floats:
        """Solve x A = `start` for the expected visits. All the chains have the same `start`."""
        if self._separate:
            return np.column_stack([chain.visits(start) for chain in self._separate])
        transposed = [
            _Elimination(s.state, s.targets, s.sources, s.leaving, s.entering, s.across) for s in self._steps
        ]
        return self._substitute(transposed, np.repeat(start[:, None], self._pivots.shape[1], axis=1))

    def values(self, reward: Floats) -> Floats:
        """Solve A h = `reward` for the expected total reward. `reward` has a column for each chain."""
        if self._separate:
            return np.column_stack([chain.values(reward[:, c]) for c, chain in enumerate(self._separate)])
        return self._substitute(self._steps, np.array(reward))

    def _substitute(self, steps: list[_Elimination], solution: Floats) -> Floats:
        """Do the forward and the back substitution. `solution` holds the right-hand side on entry."""
        if not steps:
            return solution / self._pivots
        for step in steps:
            solution[step.sources] += self._entries[step.entering] * (
                solution[step.state] / self._pivots[step.state]
            )
        for step in reversed(steps):
            onward = (self._entries[step.leaving] * solution[step.targets]).sum(axis=0)
            solution[step.state] = (solution[step.state] + onward) / self._pivots[step.state]
        return solution
