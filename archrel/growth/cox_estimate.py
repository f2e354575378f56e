"""Fits the discrete Cox models by maximum likelihood, with profile intervals and likelihood-ratio tests.

The models are defined in `cox.py`. The total number of faults, omega, is profiled out. A "point" holds the
other coordinates: ln u_1 (the first interval's cumulative hazard) at the mean effort, then the coefficients
of the standardized covariates. So the search, by L-BFGS and a last Newton step, does not depend on units.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError, quote
from archrel.growth.cox import (
    BASELINES,
    CoxCurve,
    coefficient_key,
    effort_matrix,
    first_hazard,
    forecast_width,
    interval_hazards,
)
from archrel.growth.data import FailureData
from archrel.growth.differences import FiniteDifferences, Objective
from archrel.growth.estimate import BUNCHED, NO_GROWTH, NoEstimate
from archrel.growth.intervals import Interval, softened_slack
from archrel.model.forms import log_gamma, log_rise

_NO_DEPLETION = -60.0  # a value of ln u_1 so low that the number of faults is in effect infinite
# Searches start from these total hazards, at which a tenth, two thirds and 95% of the faults are found.
_TOTAL_HAZARDS = (0.1, 1.0, 3.0)
_HESSIAN_STEP = 1e-3  # the step of the finite differences for the information matrix
# The search for the end of a confidence interval is kept in a box that moves with it, so that no step lands
# where the likelihood is flat. These are the half-widths to try, and the distance at which the end counts
# as infinite, all in standard errors.
_BOX_WIDTHS, _FARTHEST = (3.0, 0.5), 100
_FLAT = 1e-4  # the least curvature of a usable maximum: a standard error of 100 in a log hazard


@dataclass(frozen=True)
class Effect:
    """The effect of one test activity (a covariate) on the rate at which faults are found."""

    coefficient: float
    hazard_ratio: float  # the factor by which one more unit of effort multiplies the hazard
    interval: Interval  # the confidence interval of the hazard ratio
    p_value: float  # from the likelihood-ratio test against the model without the activity
    marginal_failures: float  # further failures in the next interval, per unit of effort added to the plan


class CoxLikelihood:
    """The profile log-likelihood of one Cox model, less its constant. Call it with a point in each row."""

    def __init__(self, name: str, data: FailureData) -> None:
        self.name, self.data = name, data
        effort = effort_matrix(data.covariates, len(data.times))
        self.means, self.deviations = effort.mean(axis=0), effort.std(axis=0)
        self.centred = effort - self.means
        self.size = 1 + len(self.means)

    def coefficients(self, points: Floats) -> Floats:
        """beta for each point, in the covariates' own units."""
        return np.asarray(points[:, 1:] / self.deviations)

    def log_first(self, points: Floats) -> Floats:
        """ln u_1 for each point, at zero effort."""
        return np.asarray(points[:, 0] - self.coefficients(points) @ self.means)

    def hazards(self, points: Floats, later: Floats | None = None) -> Floats:
        """The cumulative hazards, with a row for each point and a column for each interval.

        The intervals are those of the data, followed by one for each row of the planned effort `later`.
        """
        effort = self.centred + self.means if later is None else np.vstack([self.centred + self.means, later])
        numbers, risks = np.arange(1.0, len(effort) + 1), self.coefficients(points) @ effort.T
        return interval_hazards(self.name, numbers, self.log_first(points)[:, None], risks)

    def __call__(self, points: Floats) -> Floats:
        hazards = self.hazards(points)
        totals, counts = np.cumsum(hazards, axis=1), self.data.counts
        with np.errstate(divide="ignore"):
            log_shares = log_rise(hazards) - log_rise(totals[:, -1:])
        return np.asarray(log_shares @ counts - totals[:, :-1] @ counts[1:])

    def maximum(self, start: Floats, fixed: int | None = None) -> tuple[Floats, float]:
        """The local maximum reached from `start`, and its value. The coordinate `fixed` does not move."""
        from scipy.optimize import minimize

        axes = np.delete(np.eye(self.size), [] if fixed is None else fixed, axis=0)
        if len(axes):
            loss = FiniteDifferences(lambda x: -self(start + x @ axes) / self.data.failures)
            options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 500}
            result = minimize(
                loss.value, np.zeros(len(axes)), jac=loss.gradient, method="L-BFGS-B", options=options
            )
            start = start + result.x @ axes
        return start, float(self(start[None])[0])

    def best(self, fixed: int | None = None) -> tuple[Floats, float]:
        """The highest maximum from several starts, and its value. The coordinate `fixed` is held at 0."""
        origin = np.zeros((1, self.size))
        starts = np.zeros((len(_TOTAL_HAZARDS), self.size))
        starts[:, 0] = np.log(np.divide(_TOTAL_HAZARDS, self.hazards(origin).sum()))
        # The shape of a baseline may depend on beta . mean effort, which gives a maximum on each side of 0.
        tilt = np.append(0, 0.3 * np.sign(self.means)) * (np.arange(self.size) != fixed)
        return max(
            (self.maximum(start, fixed) for start in [*starts, starts[-1] + tilt, starts[-1] - tilt]),
            key=lambda maximum: maximum[1],
        )

    def information(self, point: Floats) -> Floats:
        """The observed information matrix: minus the Hessian."""
        return -FiniteDifferences(self, step=_HESSIAN_STEP).hessian(point)


@dataclass(frozen=True, eq=False)
class CoxEstimate:
    """A fitted Cox model. It offers what `Estimate` does, and its own intervals and effects."""

    likelihood: CoxLikelihood
    point: Floats
    profile: float  # the value of `likelihood` at `point`, its maximum
    limit_profile: float  # its highest value among the models with infinitely many faults
    plan: Floats  # the planned effort, with a row for each coming interval

    status, reason = "ok", None

    @property
    def data(self) -> FailureData:
        return self.likelihood.data

    @property
    def parameter_count(self) -> int:
        return self.likelihood.size + 1

    @property
    def log_likelihood(self) -> float:
        n = self.data.failures
        return self.profile + n * math.log(n) - n - float(log_gamma(self.data.counts + 1).sum())

    @cached_property
    def curve(self) -> CoxCurve:
        model, point = self.likelihood, self.point[None]
        omega = self.data.failures / -math.expm1(-model.hazards(point).sum())
        log_first, coefficients = float(model.log_first(point)[0]), model.coefficients(point)[0]
        return CoxCurve(model.name, omega, log_first, coefficients, self.data, self.plan)

    def refitted(self, head: FailureData) -> CoxCurve:
        """The model fitted to `head`, the first intervals, and continued under the effort really spent."""
        return replace(estimate_cox(head, self.likelihood.name, self.plan).curve, data=self.data)

    def intervals(self, level: float) -> dict[str, Interval]:
        """The range of each figure over the models within chi-squared / 2 of the maximum."""
        model, drop = self.likelihood, NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
        unbounded = self.limit_profile > self.profile - drop

        def ends(figure: Objective, *, open_side: int = 0) -> Floats:
            """The two ends. That on `open_side` is infinite if the data allows infinitely many faults."""
            sides = (-1, 1)
            return np.array(
                [
                    s * (math.inf if unbounded and s == open_side else self._extreme(figure, s, drop))
                    for s in sides
                ]
            )

        def figure(key: str) -> Objective:
            return lambda rows: self._log_figures(rows)[key]

        with np.errstate(over="ignore"):
            total = np.exp(ends(figure("total_faults"), open_side=1))
            first = first_hazard(ends(lambda rows: model.log_first(rows[:, :-1]), open_side=-1))
            bounds = {
                "omega": total,
                "b": np.sort(BASELINES[model.name].b(np.where(first < 1e-250, 0, first))),
            }
            for index, name in enumerate(self.data.covariates):
                bounds[coefficient_key(name)] = ends(_coordinate(index + 1)) / model.deviations[index]
            bounds["total_faults"] = total
            bounds["remaining_faults"] = np.exp(ends(figure("remaining_faults"), open_side=1))
            bounds["intensity"] = np.exp(ends(figure("intensity")))
        return {key: (float(low), float(high)) for key, (low, high) in bounds.items()}

    def effects(self, intervals: Mapping[str, Interval]) -> dict[str, Effect]:
        curve, effects = self.curve, {}
        hazard = float(curve.hazards[len(self.data.times)])
        per_log_hazard = float(curve.remaining(self.data.end)) * hazard * math.exp(-hazard)
        for index, (name, beta) in enumerate(
            zip(self.data.covariates, curve.coefficients.tolist(), strict=True)
        ):
            drop = max(self.profile - self.likelihood.best(fixed=index + 1)[1], 0.0)
            with np.errstate(over="ignore"):
                ratio, low, high = np.exp([beta, *intervals[coefficient_key(name)]]).tolist()
            effects[name] = Effect(
                beta, ratio, (low, high), math.erfc(math.sqrt(drop)), beta * per_log_hazard
            )
        return effects

    def _log_figures(self, rows: Floats) -> dict[str, Floats]:
        """The logarithms of the total faults, the remaining faults and the next interval's intensity.

        A row is a point, followed by ln(failures expected by the end / failures seen), which sets omega.
        """
        hazards = self.likelihood.hazards(rows[:, :-1], later=self.plan[:1])
        hazard_so_far = hazards[:, :-1].sum(axis=1)
        with np.errstate(divide="ignore"):
            total = math.log(self.data.failures) + rows[:, -1] - log_rise(hazard_so_far)
            rate = total - hazard_so_far + log_rise(hazards[:, -1]) - math.log(forecast_width(self.data))
        return {"total_faults": total, "remaining_faults": total - hazard_so_far, "intensity": rate}

    @cached_property
    def _axes(self) -> Floats:
        """The steps in which `_extreme` searches, one in each row.

        Each is one standard error along a principal axis, or less where the likelihood is nearly flat.
        """
        curvatures, directions = np.linalg.eigh(self.likelihood.information(self.point))
        axes = np.eye(len(self.point) + 1) / math.sqrt(self.data.failures)
        axes[:-1, :-1] = (directions / np.sqrt(curvatures + 0.25)).T
        return axes

    def _extreme(self, figure: Objective, side: int, drop: float) -> float:
        """The greatest value of `side * figure` among the models within `drop` of the maximum log-likelihood.

        It is found by SLSQP, and is NaN if the search fails.
        """
        from scipy.optimize import minimize

        centre = np.append(self.point, 0.0)

        def slack(x: Floats) -> Floats:
            rows = centre + x @ self._axes
            shift = np.minimum(rows[:, -1], 50)
            fall = (
                self.profile - self.likelihood(rows[:, :-1]) + self.data.failures * (np.expm1(shift) - shift)
            )
            return softened_slack(fall / drop)

        middle = float(figure(centre[None])[0])
        # The logarithm of the faults left can fall by thousands within the region, so asinh compresses it.
        gain = FiniteDifferences(lambda x: side * np.arcsinh(figure(centre + x @ self._axes) - middle))
        inside, slope = FiniteDifferences(slack), gain.gradient(0 * centre)
        size = float(np.linalg.norm(slope)) or 1.0
        for width in _BOX_WIDTHS:
            x = 0.5 * math.sqrt(2 * drop) * slope / size
            for _ in range(int(_FARTHEST / width)):
                result = minimize(
                    lambda x: -gain.value(x) / size,
                    x,
                    jac=lambda x: -gain.gradient(x) / size,
                    method="SLSQP",
                    bounds=np.column_stack([x - width, x + width]),
                    constraints={"type": "ineq", "fun": inside.value, "jac": inside.gradient},
                    options={"ftol": 1e-9, "maxiter": 200},
                )
                x, moved = result.x, np.abs(result.x - x).max()
                if not result.success or moved < 0.999 * width:
                    break
            else:
                return math.inf
            if result.success and abs(inside.value(x)) < 1e-5 and result.fun < 0:
                return side * middle + math.sinh(gain.value(x))
        return math.nan


def _coordinate(index: int) -> Objective:
    return lambda rows: rows[:, index]


def estimate_cox(data: FailureData, name: str, plan: Floats) -> CoxEstimate:
    """Fit one Cox model. Raises NoEstimate if no maximum is finite, and AccuracyError if the search fails."""
    model = CoxLikelihood(name, data)
    _check_identifiable(model)
    point, profile = model.best()
    _, limit = model.maximum(np.append(_NO_DEPLETION, point[1:]), fixed=0)
    if limit > profile - 1e-7 - 1e-13 * data.failures:
        raise NoEstimate(NO_GROWTH)
    information = model.information(point)
    curvatures, directions = np.linalg.eigh(information)
    if curvatures[0] < _FLAT * min(data.failures, 1) + 1e-8 * data.failures:
        weights = np.abs(directions[1:, 0])
        if weights.max(initial=0) < 0.1:
            raise NoEstimate(NO_GROWTH if point[0] < 0 else BUNCHED)
        raise NoEstimate(
            f"the data sets no bound on the effect of {quote(list(data.covariates)[weights.argmax()])}, as when "
            "nothing failed in the intervals that had it, or it moves with another. Leave it out"
        )
    step = np.linalg.solve(information, FiniteDifferences(model).gradient(point))
    if step @ information @ step > 1e-3:
        raise AccuracyError("the search for the likelihood's maximum did not converge.")
    return CoxEstimate(model, point + step, float(model((point + step)[None])[0]), limit, plan)


def _check_identifiable(model: CoxLikelihood) -> None:
    """Raise NoEstimate where the data alone shows that the parameters cannot all be estimated."""
    data = model.data
    if data.failures == 0:
        raise NoEstimate("no failure was seen")
    if len(data.times) <= model.size:
        raise NoEstimate(f"the model has {model.size + 1} parameters, more than there are intervals")
    if not data.counts[1:].any():
        raise NoEstimate(BUNCHED)
    for index, name in enumerate(data.covariates):
        if model.deviations[index] <= 1e-12 * abs(model.means[index]):
            raise NoEstimate(
                f"{quote(name)} is the same in every interval, so its effect is unknown. Leave it out"
            )
        standardized = model.centred[:, : index + 1] / model.deviations[: index + 1]
        if np.linalg.matrix_rank(standardized, tol=1e-6) <= index:
            raise NoEstimate(f"{quote(name)} is a linear combination of other covariates. Leave it out")
