"""The most probable states of independent components, and exact sampling from all the others.

A state is the set of components that depart from their likelier condition. With the components sorted by
their odds of departing, a state's children add one later component, so the states above a threshold form a
tree. What lies outside it splits into one stratum for each state of the tree, whose mass has a closed form.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats, Ints

_NEVER = 2000.0  # -log of odds of 0: beyond any threshold, which floating point keeps under 750
_BISECTIONS = 14  # find the threshold's logarithm to within 0.05


class _Level(NamedTuple):
    """The states with one number of departures."""

    group: Ints
    last: Ints  # the latest component that departs, in the group's sorted order
    log_chance: Floats
    parent: Ints  # in the level before
    outside: Ints  # children from this component on are not in the tree


class LikelyStates:
    """Up to `most` states. Each row of `up` and `down` is a group, with its own chances and its `weight`."""

    def __init__(self, up: Floats, down: Floats, weight: Floats, most: int) -> None:
        self._usually_down = down > up
        with np.errstate(divide="ignore"):
            odds = np.minimum(up, down) / np.maximum(up, down)
            self._order = np.argsort(-odds, axis=1, kind="stable")
            self._odds = np.take_along_axis(odds, self._order, axis=1)
            self._log_odds = np.maximum(np.log(self._odds), -_NEVER)
            # tails[g, j] is the log of the total odds of all states of the components from j on.
            self._tails = np.pad(np.cumsum(np.log1p(self._odds[:, ::-1]), axis=1)[:, ::-1], ((0, 0), (0, 1)))
            self._roots = np.log(weight) - self._tails[:, 0]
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
        self.rest = float(self._strata.sum())  # the chance of all other states

    @property
    def down(self) -> Bools:
        """By state and component."""
        return self._as_down(self.group, self._departs)

    def sample(self, count: int, random: np.random.Generator) -> tuple[Ints, Bools]:
        """The group, and what is down, in independent draws from the states outside the tree."""
        if not count:
            return self.group[:0], self._departs[:0]
        stratum = random.choice(len(self._strata), count, p=self._strata / self._strata.sum())
        group, opening, share = self.group[stratum], self._outside[stratum], random.random(count)
        total = self._tails[group, opening]
        with np.errstate(over="ignore", divide="ignore"):
            cut = np.where(total < 100, np.log1p(share * np.expm1(total)), total + np.log(share))
        first = np.maximum((self._tails[group] > cut[:, None]).sum(axis=1) - 1, opening)[:, None]
        odds, component = self._odds[group], np.arange(self._odds.shape[1])
        later = (component > first) & (random.random(odds.shape) < odds / (1 + odds))
        return group, self._as_down(group, self._departs[stratum] | (component == first) | later)

    def _as_down(self, group: Ints, departs: Bools) -> Bools:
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
        """The roots, and the states whose log chance reaches the threshold; empty if they are too many."""
        groups, size = self._odds.shape
        group, log_chance = np.arange(groups), self._roots
        last = parent = np.full(groups, -1)
        levels: list[_Level] = []
        room = most - groups
        while len(group):
            reach = group * 2 * _NEVER + np.maximum(log_chance - threshold, -1.0)
            outside = np.maximum(np.searchsorted(self._keys, reach, side="right") - group * size, last + 1)
            levels.append(_Level(group, last, log_chance, parent, outside))
            children = outside - last - 1
            if (room := room - int(children.sum())) < 0:
                return []
            parent = np.repeat(np.arange(len(group)), children)
            last = outside[parent] - (np.cumsum(children)[parent] - np.arange(len(parent)))
            group = group[parent]
            log_chance = log_chance[parent] + self._log_odds[group, last]
        return levels
