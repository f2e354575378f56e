"""A(t) and R(t) at given times.

Most of a large space is all but never visited, so the states that are likely in the long run are followed
first. A path that strays from them is dropped and counted. That count bounds the error of every result
(finite state projection), and where it is not negligible, more states are followed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Sparse
from archrel.availability.outages import shares, within
from archrel.availability.states import StateSpace
from archrel.errors import AccuracyError
from archrel.markov.transient import evolve

_CUTS = (1e-11, 1e-19)  # a state's expected visits, as shares of the less likely of up and down
_FEW = 5000  # states, which it does not pay to leave out
_STRAYED = 1e-8  # of any result


@dataclass(frozen=True)
class Curve:
    """Each row holds the chance of up and that of down: at the time, and on average from 0 to it."""

    times: Floats
    point: Floats
    mean: Floats

    def at(self, times: Floats) -> Curve:
        places = np.searchsorted(self.times, times)
        return Curve(times, self.point[places], self.mean[places])

    @property
    def depth(self) -> Floats:
        """The log odds of being down, which keep the digits of whichever chance is small."""
        up, down = np.log(np.maximum(self.point, 1e-300)).T
        return np.asarray(down - up)


def follow(space: StateSpace, limit: Floats, times: Floats) -> Curve:
    """A(t) at increasing times. `limit` is the long-run distribution."""
    for likely in _likely_parts(space, limit, times):
        with suppress(AccuracyError):
            curve, strayed = _follow_within(space, likely, times)
            if _negligible(strayed, curve.point, curve.mean):
                return curve
    return _follow_within(space, np.ones(space.size, dtype=bool), times)[0]


def reliability_at(space: StateSpace, limit: Floats, times: Floats) -> tuple[Floats, Floats]:
    """R(t) and 1 - R(t), from the chain in which the down states absorb."""
    if not len(times) or not space.up[0]:
        return np.zeros(len(times)), np.ones(len(times))
    for likely in _likely_parts(space, limit, times):
        kept = likely & space.up
        straying = (space.rates @ (space.up & ~likely))[kept]
        with suppress(AccuracyError):
            found = evolve(*within(space, kept), space.start[kept], times, integrate=_columns(straying))
            if _negligible(found.integrals[:, 0], found.survival, found.absorbed):
                return found.survival, found.absorbed
    found = evolve(*within(space, space.up), space.start[space.up], times)
    return found.survival, found.absorbed


def _follow_within(space: StateSpace, states: Bools, times: Floats) -> tuple[Curve, Floats]:
    """The curve of the paths that keep to these states, and the chance of the others by each time."""
    sides = _columns(space.up[states], ~space.up[states])
    found = evolve(*within(space, states), space.start[states], times, observe=sides, integrate=sides)
    mean = np.where(found.integrals.any(axis=1, keepdims=True), found.integrals, found.observed)
    with np.errstate(invalid="ignore"):  # every path may have strayed
        point, mean = (pairs / pairs.sum(axis=1, keepdims=True) for pairs in (found.observed, mean))
    return Curve(times, point, mean), found.absorbed


def _likely_parts(space: StateSpace, limit: Floats, times: Floats) -> Iterator[Bools]:
    """Ever larger sets of states that hold the start, and are at most half of the space."""
    if space.size <= _FEW:
        return
    jumps = max(1.0, float(space.rates.sum(axis=1).max()) * float(times.max()))
    for cut in _CUTS:
        likely = limit > cut * min(shares(space, limit)) / jumps
        if likely[0] and space.size - likely.sum() > max(_FEW, space.size / 2):
            yield likely


def _negligible(strayed: Floats, *results: Floats) -> bool:
    return bool((strayed <= _STRAYED * np.column_stack(results).min(axis=1)).all())


def _columns(*weights: Floats | Bools) -> Sparse:
    return csr_array(np.column_stack(weights).astype(np.float64))
