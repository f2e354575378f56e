"""Transient analysis: A(t), R(t) and accumulated rewards at given times, by finite state projection.

Most states of a large space are almost never visited, so the chain is first solved on the states that are
likely in the steady state. Probability that leaves those states is dropped. The amount dropped bounds the
error of every result, and if it is not negligible, the chain is solved again on more states.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Sparse
from archrel.availability.outages import shares, subchain
from archrel.availability.states import StateSpace
from archrel.errors import AccuracyError
from archrel.markov.transient import evolve

# The limit on the dropped probability, relative to any result. It is a hundredth of the promised error.
_DROPPED = 1e-8
# States are left out while their expected visits in the steady state total less than this share of the
# smallest result. The first share just meets _DROPPED. The second is for a start far from the steady state.
_CUTS = (1e-9, 1e-17)
_FEW = 5000  # more states than this must be left out, or the saving is not worth a possible second solve

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AvailabilityCurve:
    """A(t) and the accumulated rewards, with a row for each of `times`.

    `point` and `mean` have two columns: the chance of being up, and the chance of being down.
    """

    times: Floats
    point: Floats
    mean: Floats  # the mean of `point` from 0 to the time
    accumulated: Floats  # a column for each reward

    @classmethod
    def empty(cls, space: StateSpace) -> AvailabilityCurve:
        return cls(np.empty(0), np.empty((0, 2)), np.empty((0, 2)), np.empty((0, space.rewards.shape[1])))

    def at(self, times: Floats) -> AvailabilityCurve:
        """The rows for `times`, each of which must be one of this curve's times."""
        rows = np.searchsorted(self.times, times)
        return AvailabilityCurve(times, self.point[rows], self.mean[rows], self.accumulated[rows])

    @property
    def log_odds(self) -> Floats:
        """The log odds of being down at each time. They keep the digits of whichever chance is small."""
        up, down = np.log(np.maximum(self.point, 1e-300)).T
        return np.asarray(down - up)


def availability_at(space: StateSpace, steady_state: Floats, times: Floats) -> AvailabilityCurve:
    """A(t) and the accumulated rewards at increasing times."""
    for likely in _likely_subsets(space, steady_state, times):
        with suppress(AccuracyError):
            curve, error = _availability_within(space, likely, times)
            if error <= _DROPPED:
                return curve
    return _availability_within(space, np.ones(space.size, dtype=bool), times)[0]


def reliability_at(space: StateSpace, steady_state: Floats, times: Floats) -> tuple[Floats, Floats]:
    """R(t) and 1 - R(t), from the chain in which the down states absorb."""
    if not len(times) or not space.up[0]:
        return np.zeros(len(times)), np.ones(len(times))
    for likely in _likely_subsets(space, steady_state, times):
        kept = likely & space.up
        dropping = (space.rates @ (space.up & ~likely))[kept]
        with suppress(AccuracyError):
            solution = evolve(*subchain(space, kept), space.start[kept], times, integrate=_columns(dropping))
            if _relative_error(solution.integrals[:, 0], solution.survival, solution.absorbed) <= _DROPPED:
                return solution.survival, solution.absorbed
    solution = evolve(*subchain(space, space.up), space.start[space.up], times)
    return solution.survival, solution.absorbed


def _availability_within(space: StateSpace, states: Bools, times: Floats) -> tuple[AvailabilityCurve, float]:
    """The curve when the chain is solved on these states alone, and a bound on its relative error."""
    up, rewards = space.up[states], space.rewards[states]
    # The solvers take weights that are not negative, so gains and losses are summed apart.
    weights = _columns(up, ~up, np.maximum(rewards, 0), np.maximum(-rewards, 0))
    solution = evolve(
        *subchain(space, states), space.start[states], times, observe=_columns(up, ~up), integrate=weights
    )
    spent, (gains, losses) = solution.integrals[:, :2], np.hsplit(solution.integrals[:, 2:], 2)
    mean = np.where(spent.any(axis=1, keepdims=True), spent, solution.observed)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):  # every path may have been dropped
        point, mean = (pairs / pairs.sum(axis=1, keepdims=True) for pairs in (solution.observed, mean))
        most = times[:, None] * np.abs(space.rewards).max(axis=0)  # the most that a dropped path can earn
        earned = np.where(most > 0, (gains + losses) / most, 1.0)
    return AvailabilityCurve(times, point, mean, gains - losses), _relative_error(
        solution.absorbed, point, mean, earned
    )


def _likely_subsets(space: StateSpace, steady_state: Floats, times: Floats) -> Iterator[Bools]:
    """Yield ever larger sets of likely states. Each includes the start and is under half of the space."""
    if space.size <= _FEW:
        return
    visits = steady_state * (1 + space.rates.sum(axis=1) * float(times.max()))
    sorted_visits = np.sort(visits)
    sizes = (np.abs(column) for column in space.rewards.T)
    smallest = min(
        *shares(space, steady_state), *(steady_state @ size / size.max() for size in sizes if size.any())
    )
    for cut in _CUTS:
        likely = visits >= sorted_visits[sorted_visits[:-1].cumsum().searchsorted(cut * smallest)]
        if likely[0] and space.size - likely.sum() > max(_FEW, space.size / 2):
            _log.info("Finite state projection on %s of %s states", f"{likely.sum():,}", f"{space.size:,}")
            yield likely


def _relative_error(dropped: Floats, *results: Floats) -> float:
    """The largest ratio of the dropped probability to any of the results, over all times."""
    with np.errstate(all="ignore"):
        return float(np.where(dropped > 0, dropped / np.column_stack(results).min(axis=1), 0).max())


def _columns(*weights: Floats | Bools) -> Sparse:
    return csr_array(np.column_stack(weights).astype(np.float64))
