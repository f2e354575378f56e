"""Maximum likelihood for the discrete Cox models, with profile-likelihood intervals and likelihood-ratio tests.

omega is profiled out. The other coordinates are ln u_1 at the mean effort and the coefficients of the
standardized covariates, so the search (L-BFGS, then Newton's method) does not depend on their units.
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

_NO_DEPLETION = -60.0  # a ln u_1 at which the faults are as good as infinite
_TOTAL_HAZARDS = (0.1, 1.0, 3.0)  # starting points: a tenth, two thirds and 95% of the faults are found
_HESSIAN_STEP = 1e-3
# The end of an interval is sought in a moving box, in standard errors, lest a step land where the likelihood is flat.
_BOX_WIDTHS, _FARTHEST = (3.0, 0.5), 100
_FLAT = 1e-4  # less curvature is a standard error above 100, in the logarithm of a hazard


@dataclass(frozen=True)
class Effect:
    """What one test activity does for the finding of faults."""

    coefficient: float
    hazard_ratio: float  # for one more unit of effort
    interval: Interval  # of the hazard ratio
    p_value: float  # of the likelihood-ratio test against the model without the activity
    marginal_failures: float  # found in the next interval, for each unit of effort added to the plan


class Likelihood:
    """The log-likelihood less its constant, at rows of (ln u_1 at the mean effort, standardized coefficients)."""

    def __init__(self, name: str, data: FailureData) -> None:
        self.name, self.data = name, data
        effort = effort_matrix(data.covariates, len(data.times))
        self.means, self.deviations = effort.mean(axis=0), effort.std(axis=0)
        self.centred = effort - self.means
        self.size = 1 + len(self.means)

    def coefficients(self, points: Floats) -> Floats:
        return np.asarray(points[:, 1:] / self.deviations)

    def log_first(self, points: Floats) -> Floats:
        return np.asarray(points[:, 0] - self.coefficients(points) @ self.means)

    def hazards(self, points: Floats, later: Floats | None = None) -> Floats:
        """Points by intervals: those of the data, then one for each row of the effort `later`."""
        effort = self.centred + self.means if later is None else np.vstack([self.centred + self.means, later])
        numbers, risks = np.arange(1.0, len(effort) + 1), self.coefficients(points) @ effort.T
        return interval_hazards(self.name, numbers, self.log_first(points)[:, None], risks)

    def __call__(self, points: Floats) -> Floats:
        hazards = self.hazards(points)
        totals, counts = np.cumsum(hazards, axis=1), self.data.counts
        with np.errstate(divide="ignore"):
            log_shares = log_rise(hazards) - log_rise(totals[:, -1:])
        return np.asarray(log_shares @ counts - totals[:, :-1] @ counts[1:])

    def maximum(self, start: Floats, held: int | None = None) -> tuple[Floats, float]:
        """The local maximum above `start`, with one coordinate `held` as it is there."""
        from scipy.optimize import minimize

        axes = np.delete(np.eye(self.size), [] if held is None else held, axis=0)
        if len(axes):
            loss = FiniteDifferences(lambda x: -self(start + x @ axes) / self.data.failures)
            options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 500}
            found = minimize(
                loss.value, np.zeros(len(axes)), jac=loss.gradient, method="L-BFGS-B", options=options
            )
            start = start + found.x @ axes
        return start, float(self(start[None])[0])

    def best(self, held: int | None = None) -> tuple[Floats, float]:
        """The highest of the maxima from several starts, with the coefficient at place `held` at 0."""
        origin = np.zeros((1, self.size))
        starts = np.zeros((len(_TOTAL_HAZARDS), self.size))
        starts[:, 0] = np.log(np.divide(_TOTAL_HAZARDS, self.hazards(origin).sum()))
        # The shape of a baseline may depend on beta . mean effort, which gives a maximum on each side of 0.
        tilt = np.append(0, 0.3 * np.sign(self.means)) * (np.arange(self.size) != held)
        return max(
            (self.maximum(start, held) for start in [*starts, starts[-1] + tilt, starts[-1] - tilt]),
            key=lambda found: found[1],
        )

    def information(self, point: Floats) -> Floats:
        """The observed information matrix: minus the Hessian."""
        return -FiniteDifferences(self, step=_HESSIAN_STEP).hessian(point)


@dataclass(frozen=True, eq=False)
class CoxEstimate:
    likelihood: Likelihood
    point: Floats
    profile: float
    limit_profile: float  # of the best model with infinitely many faults
    plan: Floats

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
        """The curve that the first intervals give, carried on under the effort that was really spent."""
        return replace(estimate_cox(head, self.likelihood.name, self.plan).curve, data=self.data)

    def intervals(self, level: float) -> dict[str, Interval]:
        """The range of each figure over the models within chi-squared / 2 of the maximum."""
        model, drop = self.likelihood, NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
        unbounded = self.limit_profile > self.profile - drop

        def ends(figure: Objective, *, open_side: int = 0) -> Floats:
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
            found = {
                "omega": total,
                "b": np.sort(BASELINES[model.name].b(np.where(first < 1e-250, 0, first))),
            }
            for place, name in enumerate(self.data.covariates):
                found[coefficient_key(name)] = ends(_coordinate(place + 1)) / model.deviations[place]
            found["total_faults"] = total
            found["remaining_faults"] = np.exp(ends(figure("remaining_faults"), open_side=1))
            found["intensity"] = np.exp(ends(figure("intensity")))
        return {key: (float(low), float(high)) for key, (low, high) in found.items()}

    def effects(self, intervals: Mapping[str, Interval]) -> dict[str, Effect]:
        curve, effects = self.curve, {}
        hazard = float(curve.hazards[len(self.data.times)])
        per_log_hazard = float(curve.remaining(self.data.end)) * hazard * math.exp(-hazard)
        for place, (name, beta) in enumerate(
            zip(self.data.covariates, curve.coefficients.tolist(), strict=True)
        ):
            drop = max(self.profile - self.likelihood.best(held=place + 1)[1], 0.0)
            with np.errstate(over="ignore"):
                ratio, low, high = np.exp([beta, *intervals[coefficient_key(name)]]).tolist()
            effects[name] = Effect(
                beta, ratio, (low, high), math.erfc(math.sqrt(drop)), beta * per_log_hazard
            )
        return effects

    def _log_figures(self, rows: Floats) -> dict[str, Floats]:
        """A row is a point, then ln of the failures expected by the end over those seen."""
        hazards = self.likelihood.hazards(rows[:, :-1], later=self.plan[:1])
        spent = hazards[:, :-1].sum(axis=1)
        with np.errstate(divide="ignore"):
            total = math.log(self.data.failures) + rows[:, -1] - log_rise(spent)
            rate = total - spent + log_rise(hazards[:, -1]) - math.log(forecast_width(self.data))
        return {"total_faults": total, "remaining_faults": total - spent, "intensity": rate}

    @cached_property
    def _axes(self) -> Floats:
        """Steps of one standard error along the principal axes, or less where the likelihood is nearly flat."""
        curvatures, directions = np.linalg.eigh(self.likelihood.information(self.point))
        axes = np.eye(len(self.point) + 1) / math.sqrt(self.data.failures)
        axes[:-1, :-1] = (directions / np.sqrt(curvatures + 0.25)).T
        return axes

    def _extreme(self, figure: Objective, side: int, drop: float) -> float:
        """The greatest `side` times `figure` within `drop` of the maximum, by SLSQP. NaN if the search fails."""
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
        # The logarithm of the faults left can fall by thousands within the region: asinh tames it.
        gain = FiniteDifferences(lambda x: side * np.arcsinh(figure(centre + x @ self._axes) - middle))
        inside, slope = FiniteDifferences(slack), gain.gradient(0 * centre)
        size = float(np.linalg.norm(slope)) or 1.0
        for width in _BOX_WIDTHS:
            x = 0.5 * math.sqrt(2 * drop) * slope / size
            for _ in range(int(_FARTHEST / width)):
                found = minimize(
                    lambda x: -gain.value(x) / size,
                    x,
                    jac=lambda x: -gain.gradient(x) / size,
                    method="SLSQP",
                    bounds=np.column_stack([x - width, x + width]),
                    constraints={"type": "ineq", "fun": inside.value, "jac": inside.gradient},
                    options={"ftol": 1e-9, "maxiter": 200},
                )
                x, moved = found.x, np.abs(found.x - x).max()
                if not found.success or moved < 0.999 * width:
                    break
            else:
                return math.inf
            if found.success and abs(inside.value(x)) < 1e-5 and found.fun < 0:
                return side * middle + math.sinh(gain.value(x))
        return math.nan


def _coordinate(place: int) -> Objective:
    return lambda rows: rows[:, place]


def estimate_cox(data: FailureData, name: str, plan: Floats) -> CoxEstimate:
    """Raises NoEstimate, or AccuracyError if the search fails."""
    model = Likelihood(name, data)
    _check_identifiable(model)
    point, profile = model.best()
    _, limit = model.maximum(np.append(_NO_DEPLETION, point[1:]), held=0)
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


def _check_identifiable(model: Likelihood) -> None:
    data = model.data
    if data.failures == 0:
        raise NoEstimate("no failure was seen")
    if len(data.times) <= model.size:
        raise NoEstimate(f"the model has {model.size + 1} parameters, more than there are intervals")
    if not data.counts[1:].any():
        raise NoEstimate(BUNCHED)
    for place, name in enumerate(data.covariates):
        if model.deviations[place] <= 1e-12 * abs(model.means[place]):
            raise NoEstimate(
                f"{quote(name)} is the same in every interval, so its effect is unknown. Leave it out"
            )
        standardized = model.centred[:, : place + 1] / model.deviations[: place + 1]
        if np.linalg.matrix_rank(standardized, tol=1e-6) <= place:
            raise NoEstimate(f"{quote(name)} is a linear combination of other covariates. Leave it out")
