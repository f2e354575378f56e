"""Finds the minimum of the availability A(t).

A(t) is solved on a grid in the logarithm of time, and parabolic interpolation refines its deepest dips.
Points are compared by the log odds of being down, so a minimum of A(t) is a maximum of the log odds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.availability.outages import shares, subchain
from archrel.availability.states import StateSpace
from archrel.availability.transient import AvailabilityCurve, availability_at
from archrel.markov.absorbing import Absorbing
from archrel.markov.graph import closed_classes, largest_of_each

_FINEST, _COARSEST = 0.03, 0.25  # the usual range of the grid's step, in the logarithm of time
_MOST_STEPS = 2000  # about the most times in the grid; its step widens to keep within this
_EQUAL_ODDS = 3e-7  # log odds that differ by less count as equal, as that is within the solvers' error
# The most dips that are refined, and the points in each. At an eighth of the grid's step, a parabola fits to
# about _EQUAL_ODDS.
_DIPS, _DIP_POINTS = 4, 17
# A search over all time stops after this many settling times, when the start has no visible effect.
_SETTLED = 100


@dataclass(frozen=True)
class Minimum:
    """The lowest A(t) up to the time `until`, or over all time if that is None.

    `time` is None if A(t) only falls towards its long-run value, which is then the value given.
    """

    time: float | None
    availability: float
    unavailability: float
    until: float | None


def search_until(space: StateSpace, steady_state: Floats, times: Floats) -> tuple[AvailabilityCurve, Minimum]:
    """The curve on a grid that holds `times`, and its minimum up to the last of them."""
    end = float(times.max())
    curve = availability_at(space, steady_state, np.union1d(_grid(space, end), times))
    time, (up, down) = _lowest(space, steady_state, curve)
    return curve, Minimum(time, float(up), float(down), end)


def search_all(space: StateSpace, steady_state: Floats) -> tuple[AvailabilityCurve, Minimum]:
    """The curve until it has settled, and its minimum over all time."""
    curve = availability_at(space, steady_state, _grid(space, _SETTLED * _settling_time(space, steady_state)))
    time, (up, down) = _lowest(space, steady_state, curve)
    if 0 < time == curve.times[-1]:
        return curve, Minimum(None, *shares(space, steady_state), None)
    return curve, Minimum(time, float(up), float(down), None)


def _settling_time(space: StateSpace, steady_state: Floats) -> float:
    """Roughly how long the chain takes to forget its start.

    It is the longest mean time, from any state, to reach the likeliest state of a closed class.
    """
    label, closed = closed_classes(space.rates)
    likeliest = np.zeros(space.size, dtype=bool)
    likeliest[largest_of_each(steady_state, label)[closed]] = True
    if likeliest.all():
        return 0.0
    hitting_times = Absorbing(*subchain(space, ~likeliest)).values(np.ones(int((~likeliest).sum())))
    return min(float(hitting_times.max()), 1e300)


def _grid(space: StateSpace, end: float) -> Floats:
    """Times in geometric steps, so that a dip after an hour shows in a horizon of years.

    A dip at time t is at least about t / sqrt(n) wide, where n is the number of states or of jumps by then.
    """
    if end == 0 or space.size == 1:
        return np.zeros(1)
    fastest_rate = float(space.rates.sum(axis=1).max())
    times = [end, end * (1 - 1e-3)]
    least = max((math.log(end) + math.log(fastest_rate)) / _MOST_STEPS, _FINEST)
    while (jumps := times[-1] * fastest_rate) > 0.05:
        step = max(least, min(_COARSEST, 0.5 / math.sqrt(min(jumps, space.size))))
        times.append(times[-1] * math.exp(-step))
    return np.array([0.0, *reversed(times)])


def _lowest(space: StateSpace, steady_state: Floats, curve: AvailabilityCurve) -> tuple[float, Floats]:
    """The time of the minimum, and the chances of up and down then."""
    times, odds = curve.times, curve.log_odds
    if not space.up[0] or not curve.point[:, 1].any():
        return 0.0, curve.point[0]
    before, middle, after = odds[:-2], odds[1:-1], odds[2:]
    # Between grid points a dip can go deeper, but hardly by more than it differs from its neighbours.
    deepest_possible = 2 * middle - np.minimum(before, after)
    dips = np.flatnonzero((middle >= before) & (middle >= after) & (deepest_possible >= odds.max()))
    dips = dips[deepest_possible[dips] > odds[-1] + _EQUAL_ODDS]
    if len(dips):
        dips = dips[np.argsort(-middle[dips])[:_DIPS]]
        near = availability_at(
            space, steady_state, np.unique(np.linspace(times[dips], times[dips + 2], _DIP_POINTS))
        )
        best = availability_at(
            space, steady_state, np.unique([_vertex(near), near.times[near.log_odds.argmax()]])
        )
        if best.log_odds.max() > odds[-1] + _EQUAL_ODDS:
            return float(best.times[best.log_odds.argmax()]), best.point[best.log_odds.argmax()]
    return float(times[-1]), curve.point[-1]


def _vertex(curve: AvailabilityCurve) -> float:
    """The time at the vertex of the parabola through the highest log odds and its two neighbours."""
    index = int(np.clip(curve.log_odds.argmax(), 1, len(curve.times) - 2))
    times, odds = curve.times[index - 1 : index + 2], curve.log_odds[index - 1 : index + 2]
    slopes, middles = np.diff(odds) / np.diff(times), (times[:-1] + times[1:]) / 2
    if not slopes[0] > 0 > slopes[1]:
        return float(times[1])
    return float(middles[0] + (middles[1] - middles[0]) * slopes[0] / (slopes[0] - slopes[1]))
