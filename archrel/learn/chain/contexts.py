"""The context tree of a variable-order Markov chain, grown one order at a time and pruned by a criterion.

A context is the last k modules that a run visited, or all of them since START if there are fewer. To grow a
level, every context is split by the module that came before it. That takes a few passes over the visits, and
only over those whose context may still be worth splitting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats, Ints, sums
from archrel.model.flow import START_CODE, History
from archrel.traces.grouping import groups, pair_keys
from archrel.traces.runs import SUCCEEDED, Runs

NOTHING = -1  # the successor of the visit at which a run failed
TIE = 1e-11  # scores within this relative distance differ only by rounding, and count as equal


class VisitSequence:
    """The distinct runs joined into one array of module codes, with START before each run.

    A position is an index into that array, `symbol`. The arrays `following` and `weight` hold the successor
    at each position and the weight of its run.
    """

    def __init__(self, runs: Runs) -> None:
        self.boundary = len(runs.modules)  # the code of START in `symbol`, and of END in `following`
        self.width = self.boundary + 1  # the number of codes
        self.symbol = np.insert(runs.codes, runs.ends + 1 - runs.lengths, self.boundary)
        self.following = np.roll(self.symbol, -1)
        last = np.cumsum(runs.lengths + 1) - 1
        self.following[last[runs.outcomes != SUCCEEDED]] = NOTHING
        counts = runs.effective
        compact = counts.dtype if runs.sampling is not None else np.min_scalar_type(runs.weights.max())
        self.weight = np.repeat(counts.astype(compact), runs.lengths + 1)
        # The sample size for the information criteria.
        self.transitions = max(round(counts @ (runs.lengths + (runs.outcomes == SUCCEEDED))), 1)

    def positions(self, chosen: Bools) -> Ints:
        """Return the positions at which `chosen` is true, as 32-bit integers if they fit, to save memory."""
        return np.flatnonzero(chosen).astype(np.int32 if len(chosen) < 2**31 else np.int64)

    def history(self, position: int, length: int) -> History:
        """Return the `length` codes that end at this position."""
        codes = self.symbol[position + 1 - length : position + 1].tolist()
        return (START_CODE, *codes[1:]) if codes[0] == self.boundary else tuple(codes)

    def successors(self, positions: Ints, context: Ints, contexts: int) -> tuple[Ints, Ints, Floats]:
        """Count the transitions at these positions. Return contexts (sorted), successors and counts.

        `context` holds the context of each of the positions, as a number below `contexts`.
        """
        pairs, pair = groups(pair_keys(context, self.following[positions], self.width), contexts * self.width)
        return pairs // self.width, pairs % self.width, sums(pair, self.weight[positions], len(pairs))


@dataclass(frozen=True, eq=False)
class Level:
    """The contexts of one length. Each array has an entry for each context."""

    parent: Ints  # the index, in the level before, of the context without its oldest module
    example: Ints  # one position at which the context ends
    log_likelihood: Floats  # of the transitions from the context
    parameters: Ints  # one fewer than the distinct successors of its last module, after any history


@dataclass(frozen=True)
class TreeFit:
    """The size and the log-likelihood of a pruned tree. `order` is the length of its longest context."""

    order: int
    contexts: int
    log_likelihood: float
    parameters: int


class ContextTree:
    """The tree of contexts, to which `grow` adds one level at a time.

    A context that is not worth splitting is *settled*. It has no children, and its log-likelihood and
    parameters are carried into the totals of all higher orders.
    """

    def __init__(self, sequence: VisitSequence) -> None:
        self.sequence = sequence
        self.levels: list[Level] = []
        # The positions whose contexts are not yet settled, and the context of each in the last level.
        self._positions = sequence.positions(sequence.following != NOTHING)
        self._context: Ints = np.zeros(len(self._positions), dtype=np.int32)
        self._settled_likelihood, self._settled_parameters = 0.0, 0

    @property
    def can_grow(self) -> bool:
        return len(self._positions) > 0

    def grow(self, penalty: float | None = None) -> tuple[float, int]:
        """Add a level, and return the log-likelihood and the number of parameters of that fixed order.

        With a `penalty` for each parameter, a context is also settled if no split of it could gain more than
        the penalty. The pruned tree stays the same, but the figures of higher fixed orders are then not
        valid.
        """
        sequence, positions, above = self.sequence, self._positions, self.levels[-1:]
        oldest = sequence.symbol[positions - len(self.levels)]
        bound = sequence.width * (len(above[0].parent) if above else 1)
        keys, context = groups(pair_keys(self._context, oldest, sequence.width), bound)
        parent, size = (keys // sequence.width).astype(np.int32), len(keys)
        source, _, counts = sequence.successors(positions, context, size)
        shares = counts / np.bincount(source, counts, size)[source]
        likelihood = sums(source, counts * np.log(shares), size)
        parameters = above[0].parameters[parent] if above else np.bincount(source).astype(np.int32) - 1
        example = np.empty(size, dtype=positions.dtype)
        example[context] = positions
        self.levels.append(Level(parent, example, likelihood, parameters))
        totals = (
            self._settled_likelihood + float(likelihood.sum()),
            self._settled_parameters + int(parameters.sum()),
        )

        # A context cannot be split if it begins with START, and need not be if its last module has only one
        # successor.
        settled = (keys % sequence.width == sequence.boundary) | (parameters == 0)
        if penalty is None:
            settled |= np.bincount(context) == 1
        else:  # a split adds at least one context, and can at best raise the log-likelihood to 0
            settled |= -2 * likelihood <= penalty * parameters
        self._settled_likelihood += float(likelihood[settled].sum())
        self._settled_parameters += int(parameters[settled].sum())
        unsettled = ~settled[context]
        self._positions, self._context = positions[unsettled], context[unsettled]
        return totals

    def prune(self, penalty: float) -> list[Ints]:
        """Return the leaves, by level, of the subtree with the least -2 log L + penalty * parameters."""
        splits: list[Bools] = []
        best, parent = np.zeros(0), np.zeros(0, dtype=np.int32)
        for level in reversed(self.levels):
            as_leaf = -2 * level.log_likelihood + penalty * level.parameters
            below = np.bincount(parent, best, len(as_leaf))
            split = (np.bincount(parent, minlength=len(as_leaf)) > 0) & (below < as_leaf * (1 - TIE))
            splits.append(split)
            best, parent = np.where(split, below, as_leaf), level.parent.astype(np.int32, copy=False)
        leaves, opened = list[Ints](), np.ones(1, dtype=bool)
        for level, split in zip(self.levels, reversed(splits), strict=True):
            inside = opened[level.parent]
            if not inside.any():
                break
            leaves.append(np.flatnonzero(inside & ~split))
            opened = inside & split
        return leaves

    def fit(self, leaves: Sequence[Ints]) -> TreeFit:
        chosen = list(zip(self.levels, leaves, strict=False))
        return TreeFit(
            len(leaves),
            sum(map(len, leaves)),
            sum(float(level.log_likelihood[kept].sum()) for level, kept in chosen),
            sum(int(level.parameters[kept].sum()) for level, kept in chosen),
        )

    def histories(self, leaves: Sequence[Ints]) -> list[History]:
        return [
            self.sequence.history(position, length)
            for length, (level, kept) in enumerate(zip(self.levels, leaves, strict=False), 1)
            for position in level.example[kept].tolist()
        ]
