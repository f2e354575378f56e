"""Enumerate the most probable states of independent up-or-down components, and sample exactly from the rest.

A component departs if it is in the less likely of its two conditions, and a state is the set of components
that depart. The components are sorted by falling odds of departing. The children of a state each add one
component that comes after all of its own. A child is never more probable than its parent, so the states whose
probability is above a threshold form a tree. Bisection finds the lowest threshold at which that tree is small
enough.

The states outside the tree that have the same nearest ancestor in it form a stratum. The probability of a
stratum has a closed form, so the sampling needs no rejection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats, Ints

# This stands in for -log(odds) if the odds are 0. No threshold admits it, since -log of a float is under 750.
_NEVER = 2000.0
_BISECTIONS = 14  # enough to find the logarithm of the threshold to within 0.05


class _Level(NamedTuple):
    """The states of the tree that have the same number of departures. Each array runs over those states."""

    group: Ints
    last: Ints  # the last component that departs, in the group's sorted order; -1 if none does
    log_chance: Floats
    parent: Ints  # the index of the parent state in the previous level
    outside: Ints  # the children that add this component or a later one are not in the tree


class LikelyStates:
    """The most probable states of a mixture of groups, in each of which the components are independent.

    `up[g, c]` and `down[g, c]` are the chances of component c in group g, and `weight[g]` is the probability
    of the group. At most `most` states are listed, but at least one for each group. The attributes `group`,
    `chance` and `down` describe the listed states, and `rest` is the total probability of all the others.
    """

    def __init__(self, up: Floats, down: Floats, weight: Floats, most: int) -> None:
        self._usually_down = down > up
        with np.errstate(divide="ignore"):
            odds = np.minimum(up, down) / np.maximum(up, down)
            self._order = np.argsort(-odds, axis=1, kind="stable")
            self._odds = np.take_along_axis(odds, self._order, axis=1)
            self._log_odds = np.maximum(np.log(self._odds), -_NEVER)
            # tails[g, j] is the sum of log(1 + odds) over the components from j on, which is -log of the
            # chance that none of them departs.
            self._tails = np.pad(np.cumsum(np.log1p(self._odds[:, ::-1]), axis=1)[:, ::-1], ((0, 0), (0, 1)))
            self._roots = np.log(weight) - self._tails[:, 0]
        # Each group's -log(odds) get an offset of their own, so that one binary search serves all groups.
        self._keys = (np.arange(len(up))[:, None] * 2 * _NEVER - self._log_odds).ravel()
        levels = self._largest_tree(max(most, len(up)))
        self.group, _, log_chance, _, self._outside = map(np.concatenate, zip(*levels, strict=True))
        self.chance: Floats = np.exp(log_chance)
        departs = [np.zeros(up.shape, dtype=bool)]
        for level in levels[1:]:
            departs.append(departs[-1][level.parent])
            departs[-1][np.arange(len(level.last)), level.last] = True
        self._departs = np.concatenate(departs)
        tails = self._tails[self.group, self._outside]
        self._strata = np.exp(log_chance + tails) * -np.expm1(-tails)
        self.rest = float(self._strata.sum())

    @property
    def down(self) -> Bools:
        """For each listed state and each component, whether the component is down."""
        return self._as_down(self.group, self._departs)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Ints, Bools]:
        """Draw `count` independent states that are not listed. Return their groups, and what is down."""
        if not count:
            return self.group[:0], self._departs[:0]
        stratum = random.choice(len(self._strata), count, p=self._strata / self._strata.sum())
        group, outside, uniform = self.group[stratum], self._outside[stratum], random.random(count)
        # In a stratum, at least one component from `outside` on departs. The first of them is drawn by
        # inverting its distribution function, and the later ones then depart independently.
        total = self._tails[group, outside]
        with np.errstate(over="ignore", divide="ignore"):
            cut = np.where(total < 100, np.log1p(uniform * np.expm1(total)), total + np.log(uniform))
        first = np.maximum((self._tails[group] > cut[:, None]).sum(axis=1) - 1, outside)[:, None]
        odds, component = self._odds[group], np.arange(self._odds.shape[1])
        later = (component > first) & (random.random(odds.shape) < odds / (1 + odds))
        return group, self._as_down(group, self._departs[stratum] | (component == first) | later)

    def _as_down(self, group: Ints, departs: Bools) -> Bools:
        """Turn departures, in sorted order, into flags for being down, in the original order."""
        unsorted = np.empty_like(departs)
        np.put_along_axis(unsorted, self._order[group], departs, axis=1)
        return np.asarray(unsorted ^ self._usually_down[group])

    def _largest_tree(self, most: int) -> list[_Level]:
        low, high = -740.0, 1.0
        if whole := self._tree(low, most):
            return whole
        best = self._tree(high, most)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if tree := self._tree(middle, most):
                best, high = tree, middle
            else:
                low = middle
        return best

    def _tree(self, threshold: float, most: int) -> list[_Level]:
        """The levels of the tree of states whose log probability is at least `threshold`.

        The root of each group is always included. The list is empty if the tree has more than `most` states.
        """
        groups, size = self._odds.shape
        group, log_chance = np.arange(groups), self._roots
        last = parent = np.full(groups, -1)
        levels: list[_Level] = []
        room = most - groups
        while len(group):
            last_key = group * 2 * _NEVER + np.maximum(log_chance - threshold, -1.0)
            outside = np.maximum(np.searchsorted(self._keys, last_key, side="right") - group * size, last + 1)
            levels.append(_Level(group, last, log_chance, parent, outside))
            children = outside - last - 1
            if (room := room - int(children.sum())) < 0:
                return []
            parent = np.repeat(np.arange(len(group)), children)
            last = outside[parent] - (np.cumsum(children)[parent] - np.arange(len(parent)))
            group = group[parent]
            log_chance = log_chance[parent] + self._log_odds[group, last]
        return levels
