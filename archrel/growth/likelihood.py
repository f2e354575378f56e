"""The profile likelihood of an NHPP family, and the coordinates in which it is maximized.

A curve is mean(t) = size * F(beta * t). Time is measured as a fraction of the data's end, so the fit does not
depend on the unit. Whatever the other parameters are, the best size makes the expected number of failures
equal the number seen, so the size is profiled out. What is left depends on at most two coordinates, each
between fixed bounds:

* the rate coordinate, about ln(1 + beta * end). At 0 the curve has not begun to level off and has infinitely
  many faults. The likelihood is smooth up to that bound, so "no finite maximum" is a maximum that lies on it;
* the shape coordinate, about the logarithm of the shape parameter.

A "point" is a pair of these coordinates, and `points` has one in each row.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from archrel.arrays import Floats
from archrel.growth.data import FailureData
from archrel.model import forms
from archrel.model.families import FAMILIES, Family

RATE_AXIS, SHAPE_AXIS = 0, 1
LEAST_RATE = 1e-13  # replaces a rate coordinate of 0, at which the formulas give 0 / 0
MAX_SHAPE = 150.0  # the largest shape searched; alpha = faults / Gamma(s + 1) underflows soon after it

_MAX_RATE = 250.0  # the upper bound of the rate coordinate
_MIN_SHAPE = 1e-3  # the smallest shape (or s + 1) searched, where a shape of 0 is not allowed
_MAX_LOG_PSI = 600.0  # about the largest ln psi searched; exp overflows at 710
_BATCH = 2**17  # about the most terms of the likelihood that are computed in one array
_NARROW = 1e-6  # an interval this narrow, relative to its end, would lose its digits in F(b) - F(a)


@dataclass(frozen=True, eq=False)
class Sample:
    """Failure data as the likelihood needs it, with each time t stored as ln(t / end).

    A failure is either at an exact time or within an interval. A very narrow interval counts as an exact time
    at its middle, and intervals without a failure are left out.
    """

    failures: float
    exact_times: Floats
    exact_counts: Floats  # the failures at each of `exact_times`
    edges: Floats  # the starts and ends of the intervals; the last is 0, the end of the data
    lower: Any  # for each interval, the index in `edges` of its start
    upper: Any  # for each interval, the index in `edges` of its end
    interval_counts: Floats
    constant: float  # adding this to `ParameterSpace.profile` gives the full log-likelihood

    @classmethod
    def of(cls, data: FailureData, pool_to: int | None = None) -> Sample:
        """With `pool_to`, long data is approximated by counts in about that many intervals."""
        n, times, counts = data.failures, data.times, data.counts
        starts = data.starts if data.kind == "counts" else times
        constant = n * math.log(n) - n
        if pool_to and len(times) > 2 * pool_to:
            # The intervals are finer at both ends, where single failures say most about the curve.
            ranks = np.concatenate(
                [np.geomspace(1, len(times), pool_to // 8), np.linspace(1, len(times), pool_to)]
            )
            ranks = np.concatenate([ranks, len(times) + 1 - ranks[: pool_to // 8]])
            times = np.unique(times[np.rint(ranks).astype(int) - 1])
            times = times[times > 0]
            counts = np.diff(data.cumulative[np.searchsorted(data.times, times, side="right") - 1], prepend=0)
            starts = np.concatenate([[0.0], times[:-1]])
        elif data.kind == "times":
            constant -= n * math.log(data.end)
        else:
            constant -= float(forms.log_gamma(counts + 1).sum())
        has_failures = counts > 0
        wide = has_failures & (times - starts > _NARROW * times)
        narrow = has_failures & ~wide
        if data.kind == "counts":
            constant += float(counts[narrow] @ np.log((times - starts)[narrow] / data.end))
        edges = np.unique(np.concatenate([starts[wide], times[wide], [data.end]]))
        lower, upper = np.searchsorted(edges, starts[wide]), np.searchsorted(edges, times[wide])
        with np.errstate(divide="ignore"):
            exact_times, edges = np.log((starts + times)[narrow] / 2 / data.end), np.log(edges / data.end)
        return cls(n, exact_times, counts[narrow], edges, lower, upper, counts[wide], constant)


class ParameterSpace:
    """The coordinates of one family: their bounds, the likelihood at them, and the parameters they stand for.

    `low` and `high` are the bounds, which are equal for a coordinate that the family lacks. `free` holds the
    indices of the other coordinates. `fixed_s` is the gamma form's s where it is not fitted.
    """

    def __init__(self, name: str, s: float | None = None) -> None:
        self.name = name
        form = self.form
        self.fixed_s = float(s) if name == "generalized" and s is not None else self.family.fixed.get("s")
        self.allows_zero_shape = self.fixed_s is None and any(
            parameter.closed for parameter in self.family.parameters.values()
        )
        log_shapes = (0.0 if self.allows_zero_shape else math.log(_MIN_SHAPE), math.log(MAX_SHAPE))
        if form is forms.INFLECTION:
            log_shapes = (0.0, math.log1p(_MAX_LOG_PSI))
        elif self.fixed_s is not None or self.family.shape is None:
            log_shapes = (0.0, 0.0)
        self.low = np.array([0.0, log_shapes[0]])
        self.high = np.array([0.0 if form is forms.POWER else _MAX_RATE, log_shapes[1]])
        self.free = np.flatnonzero(self.high > self.low)

    # These two are looked up on each use. They hold lambdas, so storing them would stop a fit being pickled.
    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def form(self) -> forms.Form:
        return FAMILIES[self.name].form

    def within(self, high: Floats) -> ParameterSpace:
        """A copy of this space that has `high` as its upper bounds."""
        smaller = copy.copy(self)
        smaller.high, smaller.free = high, np.flatnonzero(high > self.low)
        return smaller

    def curve(self, points: Floats) -> tuple[Floats, Any]:
        """ln(beta * end) and the shape parameter of each point, as columns. A fixed shape is a number."""
        rate, log_shape = np.maximum(points[:, :1], LEAST_RATE), points[:, 1:]
        if self.form is forms.POWER:
            return np.zeros_like(rate), np.exp(log_shape)
        if self.form is forms.INFLECTION:
            # The odds that a fault is found by the end are exp(z) - 1, and psi >= 0 exactly where v >= 0.
            z, v = np.expm1(rate), np.expm1(log_shape)
            return np.log(z + v), np.expm1(v) / -np.expm1(-z)
        if self.form in (forms.WEIBULL, forms.LOG_LOGISTIC):
            # These likelihoods are smooth in (beta * end)^shape. The factor (1 + shape) / 2 straightens
            # their ridge at large shapes.
            shape = np.exp(log_shape)
            return _log_expm1(rate * (1 + shape) / 2) / shape, shape
        return _log_expm1(rate), np.expm1(log_shape) if SHAPE_AXIS in self.free else self.fixed_s or 0.0

    def profile(self, sample: Sample, points: Floats) -> Floats:
        """The profile log-likelihood of each point, less `sample.constant`. It is -inf where not finite."""
        rows = max(1, _BATCH // (len(sample.exact_times) + len(sample.edges)))
        if len(points) > rows:
            return np.concatenate(
                [self.profile(sample, points[first : first + rows]) for first in range(0, len(points), rows)]
            )
        with np.errstate(all="ignore"):
            log_beta, shape = self.curve(points)
            means = self.form.mean(log_beta + sample.edges, shape)
            log_mean_at_end = means[:, -1:]
            total = np.zeros(len(points))
            for first in range(0, len(sample.exact_times), _BATCH):
                part = slice(first, first + _BATCH)
                densities = self.form.density(log_beta + sample.exact_times[part], shape) + (
                    log_beta - log_mean_at_end
                )
                total += np.einsum("ij,j->i", densities, sample.exact_counts[part])
            if len(sample.upper):
                shares = _log_difference(means[:, sample.upper], means[:, sample.lower])
                # Far in the tail ln F rounds to 0, so there the difference comes from the faults left.
                if (in_tail := np.abs(means[:, sample.lower]) < 1e-200).any():
                    left = self.form.remaining(log_beta + sample.edges, shape)
                    tail_shares = _log_difference(left[:, sample.lower], left[:, sample.upper])
                    shares = np.where(in_tail & np.isfinite(tail_shares), tail_shares, shares)
                total += np.einsum("ij,j->i", shares - log_mean_at_end, sample.interval_counts)
        return np.where(np.isfinite(total), total, -np.inf)

    def log_figures(self, points: Floats, log_expected: Any, end: float) -> dict[str, Floats]:
        """The logarithms of the parameters, the total and remaining faults, and the intensity at the end.

        The shape is given as it is, not as a logarithm. `log_expected` is ln mean(end), which sets the size.
        """
        with np.errstate(all="ignore"):
            size, log_beta, shape = self._size_rate_shape(points, log_expected)
            return self._log_parameters(size, log_beta, shape, end) | {
                "total_faults": size + self.form.remaining(np.full_like(size, -np.inf), shape),
                "remaining_faults": size + self.form.remaining(log_beta, shape),
                "intensity": size + log_beta + self.form.density(log_beta, shape) - math.log(end),
            }

    def parameters(self, points: Floats, log_expected: Any, end: float) -> dict[str, Floats]:
        """The family's parameters at each point, for the size at which ln mean(end) is `log_expected`."""
        with np.errstate(all="ignore"):
            figures = self._log_parameters(*self._size_rate_shape(points, log_expected), end)
            return {
                key: value if key == self.family.shape else np.exp(value) for key, value in figures.items()
            }

    def _size_rate_shape(self, points: Floats, log_expected: Any) -> tuple[Floats, Floats, Any]:
        """ln size, ln(beta * end) and the shape, each with one entry for each point."""
        log_beta, shape = self.curve(points)
        log_beta, shape = log_beta[:, 0], shape if isinstance(shape, float) else shape[:, 0]
        return log_expected - self.form.mean(log_beta, shape), log_beta, shape

    def _log_parameters(self, size: Floats, log_beta: Floats, shape: Any, end: float) -> dict[str, Floats]:
        if self.form is forms.POWER:
            return {"beta": size / shape - math.log(end), "shape": shape}
        scales = {"alpha": size - self.family.log_size_per_alpha(shape), "beta": log_beta - math.log(end)}
        return scales | ({self.family.shape: shape + np.zeros(len(size))} if self.family.shape else {})


def _log_difference(larger: Floats, smaller: Floats) -> Floats:
    """ln(exp(larger) - exp(smaller)), without overflow or underflow."""
    difference: Floats = larger + np.log(-np.expm1(smaller - larger))
    return difference


def _log_expm1(x: Floats) -> Floats:
    """ln(exp(x) - 1), without overflow."""
    value: Floats = x + np.log(-np.expm1(-x))
    return value
