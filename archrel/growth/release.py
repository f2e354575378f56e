"""The cost-optimal release time.

The expected cost of releasing at T is c1 mu(T) + c2 (mu(infinity) - mu(T)) + c3 T, where mu is the mean value
function and c1, c2 and c3 are the fields of `Costs`. It falls while the intensity is above c3 / (c2 - c1). No
family's intensity has more than one peak, so the least cost is at 0, or where the intensity falls through
that level. Under a Cox model the cost is linear within an interval, so it is least at an interval's edge.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.growth.cox import CoxCurve
from archrel.model.curves import GrowthCurve

_CURVE_POINTS = 61  # the evenly spaced times at which the cost curve is given


@dataclass(frozen=True)
class Costs:
    in_test: float  # the cost of a fault fixed in test
    in_field: float  # the cost of a fault left for the field
    per_time: float  # the cost of one unit of test time


@dataclass(frozen=True, eq=False)
class Release:
    """The test time with the least expected cost, and the cost curve along `times`.

    A curve that never levels off leaves infinitely many faults, so its costs are infinite. Their differences
    are finite, and the same for any life cycle that outlasts the testing, so `time` and `excess` still hold.
    """

    time: float  # counted from the start of testing; infinite if the cost falls for ever
    cost: float
    further_time: float  # the best release time that has not yet passed, counted from the end of the data
    times: Floats
    costs: Floats
    excess: Floats  # how far each of `costs` lies above the least of them


def optimal_release(curve: GrowthCurve | CoxCurve, costs: Costs, end: float) -> Release:
    saving = costs.in_field - costs.in_test

    def expected_cost(times: Floats) -> Floats:
        field = costs.in_field * curve.remaining(times) if costs.in_field else 0.0
        return np.asarray(costs.in_test * curve.mean(times) + field + costs.per_time * times)

    def relative_cost(times: Floats) -> Floats:
        """The expected cost less c2 mu(infinity), which is constant and may be infinite."""
        return np.asarray(costs.per_time * times - saving * curve.mean(times))

    def cheapest(times: Floats) -> float:
        return float(times[np.argmin(relative_cost(times))])

    crossing = 0.0
    if saving > 0:
        crossing = curve.time_to_reach(costs.per_time / saving, 0.0) if costs.per_time else math.inf
    if crossing == math.inf:
        time = best_from_end = math.inf
        cost = (
            math.inf
            if costs.per_time
            else float(curve.remaining(0.0)) * costs.in_test
            if costs.in_test
            else 0.0
        )
    else:
        candidates = curve.edges if isinstance(curve, CoxCurve) else np.array([0, end, crossing])
        time, best_from_end = cheapest(candidates), cheapest(candidates[candidates >= end])
        cost = float(expected_cost(np.array(time)))
    key_times = [mark for mark in (end, time, best_from_end) if mark < math.inf]
    times = np.union1d(np.linspace(0, 2 * max(key_times), _CURVE_POINTS), key_times)
    times = times[np.append(np.diff(times) > 1e-12 * times[-1], True)]
    relative = relative_cost(times)
    return Release(time, cost, best_from_end - end, times, expected_cost(times), relative - relative.min())
