"""One model fitted to failure data, with the figures that follow from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.growth.cox import BASELINES
from archrel.growth.cox_estimate import CoxEstimate, Effect, estimate_cox
from archrel.growth.data import FailureData
from archrel.growth.estimate import Estimate, NoEstimate, estimate
from archrel.growth.intervals import Interval, profile_intervals
from archrel.growth.likelihood import ParameterSpace
from archrel.growth.questions import Questions
from archrel.growth.release import Release, optimal_release
from archrel.model.families import ALIASED, ALIASES
from archrel.results import INTERNAL, plain


@dataclass(frozen=True, eq=False)
class ModelFit:
    """One family's fit. Without an estimate every figure is None, and `reason` says why."""

    status: str
    reason: str | None
    parameters: Mapping[str, float] | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    bic: float | None = None
    total_faults: float | None = None
    remaining_faults: float | None = None
    intensity: float | None = None
    r_squared: float | None = None
    mse: float | None = None
    expected_failures: Floats | None = None  # within each of the times asked for, after the data's end
    reliability: Floats | None = None
    time_to_target: float | None = None
    release: Release | None = field(default=None, kw_only=True)
    estimate: Estimate | CoxEstimate | None = field(default=None, metadata=INTERNAL, repr=False)
    questions: Questions = field(default_factory=Questions, metadata=INTERNAL, repr=False)

    @cached_property
    def intervals(self) -> Mapping[str, Interval] | None:
        """Profile-likelihood intervals. An end is infinite where the data sets none."""
        if isinstance(self.estimate, CoxEstimate):
            return self.estimate.intervals(self.questions.level)
        return profile_intervals(self.estimate, self.questions.level) if self.estimate else None

    @cached_property
    def effects(self) -> Mapping[str, Effect]:
        """The effect of each test activity, under a Cox model."""
        return self.estimate.effects(self.intervals or {}) if isinstance(self.estimate, CoxEstimate) else {}

    @cached_property
    def prediction_error(self) -> float | None:
        """How well a fit to the first part of the data predicts the part that was held back.

        It is the root mean squared error of the cumulative failures.
        """
        if self.estimate is None:
            return None
        data = self.estimate.data
        head = data.until((1 - self.questions.holdout) * data.end)
        if head is None or head.end >= data.end:
            return None
        try:
            curve = self.estimate.refitted(head)
        except (NoEstimate, AccuracyError):
            return None
        times, seen = data.times[len(head.times) :], data.cumulative[len(head.times) :]
        if data.times[-1] < data.end:
            times, seen = np.append(times, data.end), np.append(seen, data.failures)
        with np.errstate(over="ignore"):
            return math.sqrt(_mean_square(curve.mean(times) - seen))

    @property
    def equivalents(self) -> Mapping[str, Mapping[str, float]]:
        """A Goel-Okumoto curve in the parameters of Musa's basic model and of Schneidewind's."""
        if self.estimate is None or self.estimate.curve.family != ALIASED:
            return {}
        alpha, beta = (self.estimate.curve.parameters[key] for key in ("alpha", "beta"))
        return {
            name: dict(zip(alias.parameters, alias.from_standard(alpha, beta), strict=True))
            for name, alias in ALIASES.items()
        }

    def to_dict(self) -> dict[str, Any]:
        return plain(self) | attributes(self, "intervals", "prediction_error", "equivalents", "effects")  # type: ignore[no-any-return]


def fit_model(data: FailureData, name: str, questions: Questions) -> ModelFit:
    """Fit one NHPP family or Cox model. A fit without an estimate is returned with its reason, not raised."""
    try:
        fitted = (
            estimate_cox(data, name, questions.plan)
            if name in BASELINES
            else estimate(data, ParameterSpace(name, questions.s))
        )
    except NoEstimate as reason:
        return ModelFit("no-finite-estimate", str(reason))
    except AccuracyError:
        return ModelFit("no-finite-estimate", "the search for a maximum did not converge, so none is known")
    curve, size, log_likelihood = fitted.curve, fitted.parameter_count, fitted.log_likelihood
    total, remaining = curve.remaining([0, data.end]).tolist()
    mse = _mean_square(curve.mean(data.times) - data.cumulative)
    variance = _mean_square(data.cumulative - data.cumulative.sum() / len(data.times))
    expected = curve.cumulative(data.end, questions.times) if len(questions.times) else questions.times
    return ModelFit(
        fitted.status,
        fitted.reason,
        curve.parameters,
        log_likelihood,
        aic=2 * size - 2 * log_likelihood,
        bic=size * math.log(len(data.times)) - 2 * log_likelihood,
        total_faults=total,
        remaining_faults=remaining,
        intensity=float(curve.intensity(data.end)),
        r_squared=1 - mse / variance if variance else None,
        mse=mse,
        expected_failures=expected,
        reliability=np.exp(-expected),
        time_to_target=None if questions.target is None else curve.time_to_reach(questions.target, data.end),
        release=optimal_release(curve, questions.costs, data.end) if questions.costs else None,
        estimate=fitted,
        questions=questions,
    )


def _mean_square(values: Floats) -> float:
    return float((values * values).sum()) / len(values)


def attributes(owner: object, *names: str) -> dict[str, Any]:
    """The named attributes as JSON-ready values. `plain` converts fields only, and would miss properties."""
    return {name: plain(getattr(owner, name)) for name in names}
