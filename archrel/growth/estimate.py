"""The maximum likelihood estimate of one NHPP family, or the reason why the data gives none.

The profile likelihood is evaluated on a grid of the rate and shape coordinates (see `likelihood.py`), and
SLSQP climbs from the best grid points. A maximum on a bound of the coordinates means that there is no finite
estimate, except at a shape of 0 in the families that allow it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.growth.data import FailureData
from archrel.growth.differences import FiniteDifferences, Objective
from archrel.growth.goel_okumoto import scaled_rate
from archrel.growth.likelihood import MAX_SHAPE, RATE_AXIS, SHAPE_AXIS, ParameterSpace, Sample
from archrel.model import forms
from archrel.model.curves import GrowthCurve

Status = Literal["ok", "boundary", "no-finite-estimate"]

POOLED_INTERVALS = 400  # long data is pooled into about this many intervals where an approximation will do
_ON_BOUND = 1e-6  # a maximum this close to a bound of a coordinate is taken to lie on it
_NEAR_BOUND = 0.05  # a maximum this close to a lower bound of 0 is compared with the best point on the bound
_ROUNDING = 1e-13  # the rounding error of a log-likelihood, per failure
# The values of the rate and shape coordinates from which a search may start.
_RATE_GRID = np.array([0.0, 0.3, 0.7, 1.2, 1.8, 2.5, 3.5, 5, 7, 10, 14, 20, 30])
_SHAPE_GRID = np.array([-2.5, -1.2, -0.5, 0, 0.4, 0.8, 1.3, 1.9, 2.6, 3.4, 4.4])
_STARTS = 3  # the most local maxima of the grid from which a search starts
_MAX_GRADIENT = 1e-2  # a search that ends with a larger projected gradient, per failure, has stalled
_HESSIAN_STEP = 5e-5  # half the fourth root of the rounding error, as a Hessian takes two steps

NO_GROWTH = (
    "the failures do not thin out in the way that this curve needs, so the likelihood keeps rising as the "
    "number of faults goes to infinity"
)
BUNCHED = "the failures are bunched too closely in time to show the shape of a curve"
_BOUNDARIES = {
    "s": "s lies on its bound 0, where the curve is goel-okumoto. Failures thin out from the very start, "
    "and s says nothing more of complexity; 'gamma' lets it go below 0",
    "psi": "psi lies on its bound 0, where the curve is goel-okumoto",
}


class NoEstimate(Exception):
    """The likelihood has no finite maximum. The text says why."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A family's best curve for some data, with what its intervals and posterior draws need."""

    data: FailureData
    space: ParameterSpace
    sample: Sample
    point: Floats  # the rate and shape coordinates of the maximum
    profile: float  # the profile log-likelihood there, without `sample.constant`
    curve: GrowthCurve

    @property
    def log_likelihood(self) -> float:
        return self.profile + self.sample.constant

    @property
    def parameter_count(self) -> int:
        return len(self.space.free) + 1

    def refitted(self, head: FailureData) -> GrowthCurve:
        """The curve of the same family fitted to `head`, the first part of the data."""
        return estimate(head, self.space).curve

    @property
    def on_boundary(self) -> bool:
        return bool(self.space.allows_zero_shape and self.point[SHAPE_AXIS] == 0)

    @property
    def status(self) -> Status:
        return "boundary" if self.on_boundary else "ok"

    @property
    def reason(self) -> str | None:
        return _BOUNDARIES[self.space.family.shape or ""] if self.on_boundary else None


def estimate(data: FailureData, space: ParameterSpace) -> Estimate:
    """Fit one family. Raises NoEstimate if no maximum is finite, and AccuracyError if the search fails."""
    _check_identifiable(data, space)
    sample = Sample.of(data)
    if data.kind == "times" and data.times[0] == 0 and space.form is forms.GAMMA:
        space = space.within(space.high * [1, 0])  # any s above 0 makes a failure at time 0 impossible
    point, profile = _maximum(data, space, sample)
    if RATE_AXIS in space.free and point[RATE_AXIS] == 0:
        raise NoEstimate(NO_GROWTH)
    at_min_shape = (
        point[SHAPE_AXIS] == space.low[SHAPE_AXIS]
        and SHAPE_AXIS in space.free
        and not space.allows_zero_shape
    )
    if profile == -math.inf or at_min_shape or any(point[axis] == space.high[axis] for axis in space.free):
        raise NoEstimate(f"{BUNCHED}: a parameter runs off the range searched (shapes up to {MAX_SHAPE:g})")
    fitted = space.parameters(point[None], math.log(data.failures), data.end)
    values = {key: float(value[0]) for key, value in fitted.items()}
    if not all(1e-300 < values.get(key, 1.0) < 1e300 for key in ("alpha", "beta")):
        raise NoEstimate("the parameters at the maximum are too large or too small for a number to hold")
    return Estimate(data, space, sample, point, profile, GrowthCurve(space.name, values))


def _maximum(data: FailureData, space: ParameterSpace, sample: Sample) -> tuple[Floats, float]:
    """The coordinates of the highest maximum, and the profile log-likelihood there."""
    if space.fixed_s == 0 and (scaled := scaled_rate(data)) is not None:
        point = np.array([math.log1p(scaled), 0.0])
        return point, float(space.profile(sample, point[None])[0])
    pooled = Sample.of(data, POOLED_INTERVALS) if len(data.times) > 5 * POOLED_INTERVALS else sample
    maxima = [maximize(space, pooled, start) for start in _starts(space, pooled)]
    best = max(maxima, key=lambda maximum: maximum[1])
    return _prefer_bounds(space, sample, *(best if pooled is sample else maximize(space, sample, best[0])))


def _prefer_bounds(
    space: ParameterSpace, sample: Sample, point: Floats, profile: float
) -> tuple[Floats, float]:
    """Move a maximum that lies close to a lower bound of 0 onto it, if the likelihood is as high there.

    Small whole counts often make the likelihood level at a bound, and the search then stops just short of it.
    Without this, rounding would decide whether the number of faults is finite.
    """
    for axis in (SHAPE_AXIS, RATE_AXIS):
        if space.low[axis] == 0 < point[axis] < _NEAR_BOUND:
            others = np.arange(2) != axis
            on_bound = maximize(space.within(space.high * others), sample, point * others)
            if on_bound[1] >= profile - _ROUNDING * sample.failures:
                point, profile = on_bound
    return point, profile


def maximize(space: ParameterSpace, sample: Sample, start: Floats) -> tuple[Floats, float]:
    """The local maximum that SLSQP reaches from `start`, and the profile log-likelihood there."""
    from scipy.optimize import Bounds, minimize

    point, low, high = start.copy(), space.low[space.free], space.high[space.free]
    if len(space.free):
        # Dividing by the failures makes one tolerance right for data of any size.
        profile = _along_free_axes(space, sample, start)
        loss = FiniteDifferences(lambda x: -np.maximum(profile(x) / sample.failures, -1e100), low, high)
        # Growth likelihoods have flat ridges, on which a looser tolerance stops short of the maximum.
        # L-BFGS-B is slower on this loss, and on some data it stops far below the maximum.
        result = minimize(
            loss.value_and_gradient,
            start[space.free],
            jac=True,
            method="SLSQP",
            bounds=Bounds(low, high),
            options={"ftol": 1e-16, "maxiter": 400},
        )
        x = result.x
        if not (result.success and np.abs(np.clip(x - result.jac, low, high) - x).max() < _MAX_GRADIENT):
            raise AccuracyError("the search for the likelihood's maximum did not converge.")
        point[space.free] = np.where(x < low + _ON_BOUND, low, np.where(x > high - _ON_BOUND, high, x))
    return point, float(space.profile(sample, point[None])[0])


def _along_free_axes(space: ParameterSpace, sample: Sample, point: Floats) -> Objective:
    """The profile log-likelihood as a function of the free coordinates, with the others as in `point`."""

    def profile(rows: Floats) -> Floats:
        points = np.full((len(rows), 2), point)
        points[:, space.free] = rows
        return space.profile(sample, points)

    return profile


def covariance_root(fit: Estimate) -> Floats:
    """A matrix L such that L @ L.T is roughly the covariance of the two coordinates.

    It inverts the observed information. The squared gradient is added for a maximum on a bound, where the
    likelihood falls linearly, and a constant keeps L finite where the likelihood is flat.
    """
    space, free = fit.space, fit.space.free
    profile = FiniteDifferences(_along_free_axes(space, fit.sample, fit.point), step=_HESSIAN_STEP)
    inside = np.clip(fit.point, space.low + 2 * _HESSIAN_STEP, space.high - 2 * _HESSIAN_STEP)[free]
    with np.errstate(invalid="ignore"):
        hessian = profile.hessian(inside)
        gradient = profile.gradient(inside) + hessian @ (fit.point[free] - inside)
        information = np.outer(gradient, gradient) - hessian
    curvatures, axes = np.linalg.eigh(np.where(np.isfinite(information).all(), information, 0.0))
    root = np.zeros((2, 2))
    root[np.ix_(free, free)] = axes / np.sqrt(np.abs(curvatures) + 0.5)
    return root


def grid(space: ParameterSpace) -> Floats:
    """Points spread over the region where maxima usually lie, as an array of shape (rates, shapes, 2)."""
    rates, log_shapes = (
        axis[(axis >= space.low[which]) & (axis <= space.high[which])]
        for which, axis in enumerate((_RATE_GRID, _SHAPE_GRID))
    )
    points = np.empty((len(rates), len(log_shapes), 2))
    points[..., RATE_AXIS], points[..., SHAPE_AXIS] = rates[:, None], log_shapes
    return points


def _starts(space: ParameterSpace, sample: Sample) -> Floats:
    """The highest local maxima on the grid. The likelihood of some families has more than one."""
    points = grid(space)
    if space.form is forms.GAMMA:
        points = points[1::3, ::3]  # an exponential family has one maximum, so a coarse grid will do
    profiles = space.profile(sample, points.reshape(-1, 2)).reshape(points.shape[:2])
    if space.form is forms.GAMMA:
        return points.reshape(-1, 2)[[np.argmax(profiles)]]
    padded = np.pad(profiles, 1, constant_values=-np.inf)
    neighbours = np.max([padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]], axis=0)
    peaks = profiles >= neighbours
    highest: Floats = points[peaks][np.argsort(-profiles[peaks], kind="stable")[:_STARTS]]
    return highest


def _check_identifiable(data: FailureData, space: ParameterSpace) -> None:
    """Raise NoEstimate where the data alone shows that the likelihood has no maximum, or no unique one."""
    if data.failures == 0:
        raise NoEstimate("no failure was seen")
    fits_shape = len(space.free) == 2
    if data.kind == "times":
        if data.times[-1] == 0 or (fits_shape and data.times[0] == data.times[-1]):
            raise NoEstimate(BUNCHED)
        if data.times[0] == 0 and not (space.allows_zero_shape or space.fixed_s == 0):
            raise NoEstimate(
                "a failure at time 0 makes this curve's likelihood zero or unbounded. Count time from "
                "when testing began, or give the failures as counts"
            )
        return
    if len(data.times) <= len(space.free):
        raise NoEstimate(f"the curve has {len(space.free) + 1} parameters, more than there are intervals")
    with_failures = np.flatnonzero(data.counts)
    if with_failures[-1] == 0 or (fits_shape and with_failures[-1] - with_failures[0] < 2):
        raise NoEstimate(BUNCHED)
    if with_failures[0] == len(data.times) - 1:
        raise NoEstimate(NO_GROWTH)
