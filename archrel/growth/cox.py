"""Discrete Cox proportional hazards models of failure counts, with test effort as covariates.

A fault that is still there is found in interval i with probability 1 - (1 - h_i)^g_i, where h is the baseline
hazard and g_i = exp(beta . x_i). x_i is the effort of each test activity, and b is the baseline's parameter.
So the cumulative hazard of the interval is g_i u_i, with u = -ln(1 - h).
Each baseline is written as u_1 and the ratios u_i / u_1, which keep their digits where b is near 0 or 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Floats
from archrel.growth.data import FailureData

MAX_FORECAST = 2**20  # the most intervals past the end of the data that a forecast covers

_EXHAUSTED = 750.0  # the cumulative hazard at which the faults left underflow


@dataclass(frozen=True)
class Baseline:
    """A baseline hazard, written in terms of u_1, the cumulative hazard of the first interval."""

    b: Callable[[Floats], Floats]  # gives the parameter b from u_1
    ratio: Callable[[Floats, Floats], Floats]  # gives u_i / u_1 from i and u_1


def _negative_binomial_b(first: Floats) -> Floats:
    return np.sqrt(-np.expm1(-first))


def _negative_binomial_ratio(i: Floats, first: Floats) -> Floats:
    b = _negative_binomial_b(first)
    return np.asarray(1 + np.log1p((i - 1) * b * b / (1 + i * b)) / first)


BASELINES = {
    # h_i = b
    "cox-geometric": Baseline(lambda first: -np.expm1(-first), lambda i, _: np.ones_like(i)),
    # h_i = i b^2 / (1 + b (i - 1))
    "cox-negative-binomial": Baseline(_negative_binomial_b, _negative_binomial_ratio),
    # h_i = 1 - b^(2i - 1)
    "cox-weibull": Baseline(lambda first: np.exp(-first), lambda i, _: 2 * i - 1),
}


def first_hazard(log_first: ArrayLike) -> Floats:
    """u_1 from its logarithm, clipped against overflow. The ratios u_i / u_1 are constant that far out."""
    return np.asarray(np.exp(np.clip(log_first, -600, 600)))


def interval_hazards(name: str, i: Floats, log_first: ArrayLike, log_risk: ArrayLike) -> Floats:
    """g_i u_i for the intervals numbered `i`, where `log_risk` is beta . x_i."""
    scale = np.exp(np.clip(np.add(log_first, log_risk), -600, 50))
    return np.asarray(scale * BASELINES[name].ratio(i, first_hazard(log_first)))


def effort_matrix(effort: Mapping[str, Floats], intervals: int) -> Floats:
    """The effort as a matrix, with a row for each interval and a column for each covariate."""
    return np.reshape(list(effort.values()), (len(effort), intervals)).T


def forecast_width(data: FailureData) -> float:
    """The length assumed for each interval after the end of the data: the median length so far."""
    return float(np.median(data.times - data.starts))


@dataclass(frozen=True, eq=False)
class CoxCurve:
    """The mean value function under the effort spent and then the effort planned, linear within an interval.

    `plan` has a row for each coming interval. Its last row holds from then on.
    """

    family: str
    omega: float  # the expected total number of faults
    log_first: float  # ln u_1
    coefficients: Floats  # beta, with one entry for each covariate
    data: FailureData
    plan: Floats

    @property
    def parameters(self) -> dict[str, float]:
        b = float(BASELINES[self.family].b(first_hazard(self.log_first)))
        betas = zip(self.data.covariates, self.coefficients.tolist(), strict=True)
        return {"omega": self.omega, "b": b} | {coefficient_key(name): value for name, value in betas}

    @cached_property
    def hazards(self) -> Floats:
        """The cumulative hazard of each interval of the data, and of later ones until no fault is left."""
        past, coming = len(self.data.times), 64
        risks = np.vstack([effort_matrix(self.data.covariates, past), self.plan]) @ self.coefficients
        while True:
            count = len(risks) + coming
            extended = np.pad(risks, (0, coming), mode="edge")
            hazards = interval_hazards(self.family, np.arange(1.0, count + 1), self.log_first, extended)
            if hazards.sum() > _EXHAUSTED or coming >= MAX_FORECAST:
                return hazards
            coming *= 4

    @cached_property
    def edges(self) -> Floats:
        """Time 0, followed by the end of each interval in `hazards`."""
        coming = np.arange(1, len(self.hazards) - len(self.data.times) + 1)
        return np.concatenate([[0], self.data.times, self.data.end + forecast_width(self.data) * coming])

    @cached_property
    def _cumulative_hazard(self) -> Floats:
        return np.append(0, np.cumsum(self.hazards))

    @cached_property
    def _rates(self) -> Floats:
        """The failure intensity in each interval, followed by 0 for all later time."""
        expected = self.omega * np.exp(-self._cumulative_hazard[:-1]) * -np.expm1(-self.hazards)
        return np.append(expected / np.diff(self.edges), 0)

    def mean(self, t: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(
                np.asarray(t, dtype=float), self.edges, self.omega * -np.expm1(-self._cumulative_hazard)
            )
        )

    def remaining(self, t: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(np.asarray(t, dtype=float), self.edges, self.omega * np.exp(-self._cumulative_hazard))
        )

    def intensity(self, t: ArrayLike) -> Floats:
        """The failure intensity. At the edge between two intervals it is that of the later one."""
        return np.asarray(self._rates[np.searchsorted(self.edges, t, side="right") - 1])

    def cumulative(self, start: float, width: Floats | float) -> Floats:
        """The failures expected within each `width` after `start`, which is the end of an interval."""
        first = int(np.searchsorted(self.edges, start))
        expected = self.remaining(start) * -np.expm1(-np.append(0, np.cumsum(self.hazards[first:])))
        return np.asarray(np.interp(width, self.edges[first:] - start, expected))

    def time_to_reach(self, target: float, age: float) -> float:
        """The time after `age` from which the intensity stays at or under `target`.

        It is inf if the intensity is still above the target at the end of the forecast.
        """
        above = np.flatnonzero(self._rates > target)
        if len(above) and above[-1] == len(self.hazards) - 1:
            return math.inf
        return max(float(self.edges[above[-1] + 1]) - age, 0.0) if len(above) else 0.0


def coefficient_key(covariate: str) -> str:
    return f"beta_{covariate}"
