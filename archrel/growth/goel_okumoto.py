"""Goel-Okumoto's estimate by Newton's method on its score equation: a short cut for the most fitted model."""

from __future__ import annotations

import math

import numpy as np

from archrel.growth.data import FailureData

# The limit on distinct interval lengths. Each adds a term, and with more the general search is faster.
_MOST_WIDTHS = 64


def scaled_rate(data: FailureData) -> float | None:
    """beta * end at the maximum, or 0 if there is no finite one. None asks for the general search.

    Time is measured as a fraction of the end. At the maximum, the curve's mean time of failure equals the
    data's, where a failure in an interval counts at its expected time within it. The difference between the
    two means falls as beta grows, so there is at most one root.
    """
    weight = data.failures * data.end
    width_shares: list[
        tuple[float, float]
    ] = []  # each distinct interval length, with its share of the failures
    if data.kind == "times":
        mean_start = float(data.times.sum()) / weight
    else:
        starts = data.starts
        mean_start, widths = float((data.counts * starts).sum()) / weight, (data.times - starts) / data.end
        if widths.max() - widths.min() < 1e-12 * widths[0]:
            width_shares = [(float(widths[0]), 1.0)]
        else:
            distinct, width_index = np.unique(widths, return_inverse=True)
            if len(distinct) > _MOST_WIDTHS:
                return None
            width_shares = list(
                zip(
                    distinct.tolist(),
                    (np.bincount(width_index, data.counts) / data.failures).tolist(),
                    strict=True,
                )
            )
    midpoint = mean_start + sum(width * share for width, share in width_shares) / 2
    if not 1e-9 < midpoint < 0.5:
        return 0.0 if midpoint >= 0.5 else None
    scaled = 1 / midpoint - 2  # this start lies below the root
    for _ in range(40):
        mean, variance = _moments(scaled)
        for width, share in width_shares:
            mean_within, variance_within = _moments(scaled * width)
            mean, variance = mean - share * width * mean_within, variance - share * width**2 * variance_within
        if not variance > 0:
            break
        step = (mean - mean_start) / variance
        scaled += step
        if abs(step) < 1e-10 * (1 + scaled):
            return max(scaled, 0.0)
    return None


def _moments(rate: float) -> tuple[float, float]:
    """The mean and variance of an exponential distribution truncated at 1."""
    if rate < 0.02:  # the closed form cancels here, so its Taylor series is used
        return 1 / 2 - rate / 12 + rate**3 / 720 - rate**5 / 30240, 1 / 12 - rate**2 / 240
    tail = math.exp(-rate) / -math.expm1(-rate)
    return 1 / rate - tail, 1 / rate**2 - tail * (1 + tail)
