"""The Laplace trend test, and Pearson's chi-squared test of the counts against a fitted NHPP."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from archrel.arrays import Floats
from archrel.growth.cox_estimate import CoxEstimate
from archrel.growth.data import FailureData
from archrel.growth.estimate import Estimate

SIGNIFICANCE = 0.05  # the level of both tests
_LEAST_EXPECTED = 3  # the failures that a bin should expect, for the chi-squared distribution to hold
_MOST_BINS = 30  # about the most bins into which Pearson's test divides the data
_LEAST_BINS = 5  # Pearson's test is not made on fewer bins


@dataclass(frozen=True)
class Trend:
    """The Laplace test. `laplace` is standard normal for a constant intensity, and negative if it falls."""

    laplace: float
    p_value: float
    verdict: Literal["growth", "none", "decay"]


@dataclass(frozen=True)
class PoissonCheck:
    """Pearson's test: the earliest time from which the counts pass it, and the p-value from that time on.

    `consistent_from` is None if they pass from no time. `p_value` is then that of all the data.
    """

    consistent_from: float | None
    p_value: float


def laplace_trend(data: FailureData) -> Trend | None:
    """The Laplace test of the data, or None if the data is too short to have a trend."""
    if data.kind == "times":
        # If testing ended at the last failure, that failure's position is not random, so it is left out.
        positions = (
            data.times[:-1] if data.failures and data.times[-1] == data.end else data.times
        ) / data.end
        counts, variance = np.ones(len(positions)), 1 / 12
    else:
        positions, counts = (data.starts + data.times) / 2 / data.end, data.counts
        variance = float((positions - 0.5) ** 2 @ (data.times - data.starts)) / data.end
    if not counts.sum() * variance > 0:
        return None
    statistic = float(counts @ (positions - 0.5)) / math.sqrt(counts.sum() * variance)
    p_value = math.erfc(abs(statistic) / math.sqrt(2))
    return Trend(
        statistic, p_value, "none" if p_value >= SIGNIFICANCE else "growth" if statistic < 0 else "decay"
    )


def poisson_check(fit: Estimate | CoxEstimate) -> PoissonCheck | None:
    """The earliest time from which the counts pass Pearson's test against the fitted curve.

    The result is None for too few failures. It is also None for fractional counts, which may be averages over
    several rounds of testing, and so vary less than Poisson counts.
    """
    from scipy.special import chdtrc

    data = fit.data
    if data.fractional or len(edges := _bins(fit)) <= _LEAST_BINS:
        return None
    so_far = np.concatenate([[0], data.cumulative])[np.searchsorted(data.times, edges, side="right")]
    seen, expected = np.diff(so_far[1:], prepend=0), np.diff(fit.curve.mean(edges))
    p_values = []
    for first in range(len(seen) - _LEAST_BINS + 1):
        statistic = ((seen[first:] - expected[first:]) ** 2 / expected[first:]).sum()
        # The degrees of freedom lost to the fitted parameters are shared equally among all the bins.
        freedom = (len(seen) - first) * (1 - fit.parameter_count / len(seen))
        p_values.append(float(chdtrc(freedom, statistic)))
        if p_values[-1] >= SIGNIFICANCE:
            return PoissonCheck(float(edges[first]), p_values[-1])
    return PoissonCheck(None, p_values[0])


def _bins(fit: Estimate | CoxEstimate) -> Floats:
    """The edges of bins from 0 to the end, each with about the same expected number of failures."""
    data = fit.data
    fine = np.union1d(np.geomspace(1e-9, 1, 2000), np.linspace(0, 1, 2001)[1:]) * data.end
    candidates = data.times if data.kind == "counts" else fine
    means, least = fit.curve.mean(candidates), max(_LEAST_EXPECTED, data.failures / _MOST_BINS)
    edges, reached = [0.0], 0.0
    while (i := np.searchsorted(means, reached + least)) < len(means) and means[-1] - means[i] >= least / 2:
        edges.append(candidates[i])
        reached = means[i]
    return np.array([*edges, data.end])
