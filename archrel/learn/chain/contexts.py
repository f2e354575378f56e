"""The context tree of a variable-order Markov chain, grown one order at a time and pruned by a criterion.

A context is the last k names of a run, or all since START. Growing a level splits every context by
the name before it, with a few passes over the transitions that can still be told apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats, Ints, sums
from archrel.model.flow import START_CODE, History
from archrel.traces.grouping import groups, pair_keys
from archrel.traces.runs import SUCCEEDED, Runs

NOTHING = -1  # follows the visit at which a run failed
TIE = 1e-11  # scores this close, relatively, differ only by rounding


class Steps:
    """The paths end to end, each opened by START. The code after the last module's is START or END."""

    def __init__(self, runs: Runs) -> None:
        self.edge = len(runs.modules)
        self.width = self.edge + 1
        self.symbol = np.insert(runs.codes, runs.ends + 1 - runs.lengths, self.edge)
        self.following = np.roll(self.symbol, -1)
        last = np.cumsum(runs.lengths + 1) - 1
        self.following[last[runs.outcomes != SUCCEEDED]] = NOTHING
        counts = runs.effective
        compact = counts.dtype if runs.sampling is not None else np.min_scalar_type(runs.weights.max())
        self.weight = np.repeat(counts.astype(compact), runs.lengths + 1)
        self.transitions = max(round(counts @ (runs.lengths + (runs.outcomes == SUCCEEDED))), 1)

    def places(self, chosen: Bools) -> Ints:
        return np.flatnonzero(chosen).astype(np.int32 if len(chosen) < 2**31 else np.int64)

    def history(self, place: int, length: int) -> History:
        """The `length` names that end at this place."""
        codes = self.symbol[place + 1 - length : place + 1].tolist()
        return (START_CODE, *codes[1:]) if codes[0] == self.edge else tuple(codes)

    def successors(self, places: Ints, context: Ints, contexts: int) -> tuple[Ints, Ints, Floats]:
        """Each (context, next name) that occurs at these places, and how often, sorted by context."""
        pairs, pair = groups(pair_keys(context, self.following[places], self.width), contexts * self.width)
        return pairs // self.width, pairs % self.width, sums(pair, self.weight[places], len(pairs))


@dataclass(frozen=True, eq=False)
class Level:
    """The contexts of one length."""

    parent: Ints  # in the level before: the context without its oldest name
    example: Ints  # a place at which the context ends
    log_likelihood: Floats
    parameters: Ints


@dataclass(frozen=True)
class Fit:
    order: int
    contexts: int
    log_likelihood: float
    parameters: int


class ContextTree:
    """`grow()` adds a level. Contexts that no longer split are left behind, and only their sums kept."""

    def __init__(self, steps: Steps) -> None:
        self.steps = steps
        self.levels: list[Level] = []
        self._places = steps.places(steps.following != NOTHING)
        self._context: Ints = np.zeros(len(self._places), dtype=np.int32)
        self._settled_likelihood, self._settled_parameters = 0.0, 0

    @property
    def can_grow(self) -> bool:
        return len(self._places) > 0

    def grow(self, penalty: float | None = None) -> tuple[float, int]:
        """The log-likelihood and the parameters of the next fixed order.

        With a `penalty` for each parameter, contexts whose splitting cannot pay are dropped too. That
        leaves the pruned tree the same, but the figures of later fixed orders are then not valid.
        """
        steps, places, above = self.steps, self._places, self.levels[-1:]
        oldest = steps.symbol[places - len(self.levels)]
        bound = steps.width * (len(above[0].parent) if above else 1)
        keys, context = groups(pair_keys(self._context, oldest, steps.width), bound)
        parent, size = (keys // steps.width).astype(np.int32), len(keys)
        source, _, counts = steps.successors(places, context, size)
        shares = counts / np.bincount(source, counts, size)[source]
        likelihood = sums(source, counts * np.log(shares), size)
        parameters = above[0].parameters[parent] if above else np.bincount(source).astype(np.int32) - 1
        example = np.empty(size, dtype=places.dtype)
        example[context] = places
        self.levels.append(Level(parent, example, likelihood, parameters))
        whole = (
            self._settled_likelihood + float(likelihood.sum()),
            self._settled_parameters + int(parameters.sum()),
        )

        settled = (keys % steps.width == steps.edge) | (parameters == 0)
        if penalty is None:
            settled |= np.bincount(context) == 1
        else:  # a split adds at least one context, and gains at most all of the likelihood
            settled |= -2 * likelihood <= penalty * parameters
        self._settled_likelihood += float(likelihood[settled].sum())
        self._settled_parameters += int(parameters[settled].sum())
        going = ~settled[context]
        self._places, self._context = places[going], context[going]
        return whole

    def prune(self, penalty: float) -> list[Ints]:
        """The leaves, level by level, of the subtree with the least -2 LL + penalty * parameters."""
        splits: list[Bools] = []
        best, parent = np.zeros(0), np.zeros(0, dtype=np.int32)
        for level in reversed(self.levels):
            own = -2 * level.log_likelihood + penalty * level.parameters
            below = np.bincount(parent, best, len(own))
            split = (np.bincount(parent, minlength=len(own)) > 0) & (below < own * (1 - TIE))
            splits.append(split)
            best, parent = np.where(split, below, own), level.parent.astype(np.int32, copy=False)
        leaves, opened = list[Ints](), np.ones(1, dtype=bool)
        for level, split in zip(self.levels, reversed(splits), strict=True):
            inside = opened[level.parent]
            if not inside.any():
                break
            leaves.append(np.flatnonzero(inside & ~split))
            opened = inside & split
        return leaves

    def fit(self, leaves: Sequence[Ints]) -> Fit:
        chosen = list(zip(self.levels, leaves, strict=False))
        return Fit(
            len(leaves),
            sum(map(len, leaves)),
            sum(float(level.log_likelihood[kept].sum()) for level, kept in chosen),
            sum(int(level.parameters[kept].sum()) for level, kept in chosen),
        )

    def histories(self, leaves: Sequence[Ints]) -> list[History]:
        return [
            self.steps.history(place, length)
            for length, (level, kept) in enumerate(zip(self.levels, leaves, strict=False), 1)
            for place in level.example[kept].tolist()
        ]
