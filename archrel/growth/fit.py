"""`fit_growth`, which fits growth models to failure data and ranks them, and the results that it returns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import InputError, bad_argument, listing, quote
from archrel.growth import sufficiency as settling
from archrel.growth.cox import BASELINES, MAX_FORECAST, forecast_width
from archrel.growth.data import FailureData, read_amount
from archrel.growth.estimate import Estimate
from archrel.growth.model_fit import ModelFit, attributes, fit_model
from archrel.growth.questions import (
    DEFAULT_S,
    Questions,
    check_settings,
    read_costs,
    read_models,
    read_plan,
    read_share,
    read_target,
)
from archrel.growth.release import Release
from archrel.growth.trend import PoissonCheck, Trend, laplace_trend, poisson_check
from archrel.model.shared_arguments import Time, read_times
from archrel.results import INTERNAL, Result

INDEX = "complexity-index"  # the family whose fitted s is the complexity index
_FEW_FAILURES = 10  # with fewer failures, a notice says that the estimates are rough


@dataclass(frozen=True, eq=False)
class Growth(Result):
    """Growth models fitted to failure data. Tests and intervals are computed when they are first read.

    Attributes
    ----------
    data : FailureData
        What was fitted.
    best : str or None
        The model with the lowest information criterion, if any has a finite estimate.
    models : mapping of str to ModelFit
        Each model's `parameters`, `remaining_faults`, `intervals`, `effects` and so on, best first.
    release : Release or None
        The best model's cost-optimal release `time` and its `cost`, if costs were given.
    trend : Trend or None
        The Laplace trend test.
    poisson : PoissonCheck or None
        Pearson's test of the counts against the best model.
    sufficiency : Sufficiency
        Whether the complexity index has settled.
    s, size_class, limit
        The complexity index, its class, and its Kiefer-Wolfowitz limit.
    notices : tuple of str
        What was assumed.

    Examples
    --------
    >>> growth = fit_growth(FailureData.from_counts([32, 16, 8, 4]), models="goel-okumoto")
    >>> growth.best, growth.trend.verdict
    ('goel-okumoto', 'growth')
    """

    view = "growth"

    data: FailureData = field(metadata=INTERNAL)
    best: str | None
    models: Mapping[str, ModelFit] = field(metadata=INTERNAL)
    notices: tuple[str, ...]
    questions: Questions = field(metadata=INTERNAL, repr=False)

    @property
    def release(self) -> Release | None:
        return self.models[self.best].release if self.best else None

    @cached_property
    def trend(self) -> Trend | None:
        return laplace_trend(self.data)

    @cached_property
    def poisson(self) -> PoissonCheck | None:
        best = self.models[self.best].estimate if self.best else None
        return poisson_check(best) if best else None

    @cached_property
    def sufficiency(self) -> settling.Sufficiency:
        return settling.sufficiency(self.data, self.questions.tolerance)

    @cached_property
    def _index_parameters(self) -> Mapping[str, float] | None:
        """The parameters of the complexity-index curve, which is fitted here if it was not asked for."""
        return (self.models.get(INDEX) or fit_model(self.data, INDEX, self.questions)).parameters

    @property
    def s(self) -> float | None:
        """The complexity index, whichever models were asked for."""
        return None if self._index_parameters is None else self._index_parameters["s"]

    @property
    def size_class(self) -> str | None:
        return None if self.s is None else settling.size_class(self.s)

    @cached_property
    def limit(self) -> settling.Limit | None:
        return (
            None
            if self._index_parameters is None
            else settling.limit_of_s(self._index_parameters, self.data.end, self.questions.gains)
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "data": self.data.to_dict(),
            "best": self.best,
            **attributes(self.questions, "criterion", "holdout", "times", "target", "costs", "effort"),
            "level": self.questions.level,
            "models": {name: fit.to_dict() for name, fit in self.models.items()},
            **attributes(
                self, "release", "s", "size_class", "trend", "poisson", "sufficiency", "limit", "notices"
            ),
        }


@dataclass(frozen=True, eq=False)
class GroupedGrowth(Result):
    """Growth models fitted to each severity, module or other group.

    Attributes
    ----------
    groups : mapping of str to Growth
        The result for each group.
    notices : tuple of str
        What was assumed, for all groups or for the one named.

    Examples
    --------
    >>> data = {"db": FailureData.from_counts([8, 4, 2]), "web": FailureData.from_counts([0, 0, 0])}
    >>> [group.best for group in fit_growth(data, models="goel-okumoto").groups.values()]
    ['goel-okumoto', None]
    """

    view = "growth_groups"

    groups: Mapping[str, Growth]
    notices: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "groups": {name: group.to_dict() for name, group in self.groups.items()},
            "notices": [*self.notices],
        }


@overload
def fit_growth(data: FailureData, **options: Any) -> Growth: ...
@overload
def fit_growth(data: Mapping[str, FailureData], **options: Any) -> GroupedGrowth: ...
def fit_growth(  # type: ignore[misc]
    data: FailureData | Mapping[str, FailureData],
    *,
    models: str | Iterable[str] | None = None,
    s: int | None = None,
    criterion: str = "aic",
    interval: float | str = 0.95,
    holdout: float | str = 0.2,
    at: Time | Iterable[Time] | None = None,
    horizon: Time | None = None,
    target: float | str | None = None,
    tolerance: float = 0.05,
    gains: Sequence[float] = settling.GAINS,
    costs: Sequence[float | str] | None = None,
    effort: Mapping[str, ArrayLike] | None = None,
) -> Growth | GroupedGrowth:
    """Fit software reliability growth models (NHPP) by maximum likelihood, and rank them.

    Parameters
    ----------
    data : FailureData or mapping of str to FailureData
        The failures, or those of each group.
    models : str or iterable of str, optional
        The models to fit. By default every family, or the three Cox models if the data has covariates.
    s : int, optional
        The shape of the model "generalized"; 2 by default.
    criterion : {"aic", "bic"}
        What ranks the models.
    interval : float or str
        The confidence level of the intervals.
    holdout : float or str
        The share of the time that is held back for the prediction error.
    at : float, str or iterable of them, optional
        Times after the end of the data to forecast for. By default the ends of the intervals of `effort`.
    horizon : float or str, optional
        Forecast on an even grid up to this time after the end.
    target : float or str, optional
        A failure intensity, for the further test time that reaches it.
    tolerance : float
        How far a settled complexity index may move.
    gains : sequence of 4 floats
        (A, P, B, Q) of the Kiefer-Wolfowitz gains A / t^P and B / t^Q.
    costs : sequence of 3 floats, optional
        The cost of a fault fixed in test, of a fault left for the field, and of a unit of test time, for the
        cost-optimal release time. The last may be a rate such as "500/d".
    effort : mapping of str to float or array_like, optional
        The planned effort of each covariate in each coming interval. The last amount holds from then on, and
        a covariate with no plan goes on at its mean.

    Returns
    -------
    Growth or GroupedGrowth
        The fits, or for a mapping those of each group.

    Examples
    --------
    >>> data = FailureData.from_counts([32, 16, 8, 4], time_unit="week")
    >>> growth = fit_growth(data, models="goel-okumoto", costs=(1, 10, 2))
    >>> round(growth.models[growth.best].remaining_faults, 3), round(growth.release.time, 2)
    (4.0, 7.64)
    """
    check_settings(criterion, tolerance, gains)
    shares = read_share(interval, "interval"), read_share(holdout, "holdout")
    asked = [] if models is None else [models] if isinstance(models, str) else list(models)
    at = list(at) if isinstance(at, Iterable) and not isinstance(at, str) else at

    def fit_all(part: object) -> Growth:
        if not isinstance(part, FailureData):
            raise InputError(
                f"cannot fit {quote(part)}. Pass what read_failures or FailureData.from_gaps gives."
            )
        unit, notices = part.time_unit, list(part.notices)
        names = read_models(asked, s, part, notices)
        times = read_times(lambda time, name: read_amount(time, unit, name), at, horizon)
        plan = {}
        if BASELINES.keys() & set(names):
            plan = read_plan(effort, part, notices)
            times = _cox_forecast_times(part, times, plan if effort else {}, notices)
        elif effort:
            raise bad_argument(
                "effort", f"only the Cox models use it. Fit those, with {argument('covariates')}."
            )
        questions = Questions(
            criterion.lower(),
            *shares,
            times,
            read_target(target, unit),
            tolerance,
            gains,
            DEFAULT_S if s is None else s,
            read_costs(costs, unit, notices),
            plan,
        )
        return _rank(part, names, questions, notices)

    if not isinstance(data, Mapping):
        return fit_all(data)
    groups = {str(name): fit_all(part) for name, part in data.items()}
    # A notice that every group has is given once. Any other is given with the name of its group.
    notices_by_group = [group.notices for group in groups.values()]
    merged = (
        notice if all(notice in others for others in notices_by_group) else f"{quote(name)}: {notice}"
        for name, group in groups.items()
        for notice in group.notices
    )
    return GroupedGrowth(groups, tuple(dict.fromkeys(merged)))


def _cox_forecast_times(
    data: FailureData, times: Floats, plan: Mapping[str, Floats], notices: list[str]
) -> Floats:
    """The times asked for, or else the ends of the planned intervals."""
    width = forecast_width(data)
    if np.ptp(data.times - data.starts) > 0.15 * width:  # calendar months differ by less than this
        notices.append(
            f"The Cox models count intervals and ignore their lengths, which differ. Coming ones last {width:g}."
        )
    if times.max(initial=0) > MAX_FORECAST * width:
        raise bad_argument(
            "at", f"a Cox model looks {MAX_FORECAST:,} intervals ahead at most. Give an earlier time."
        )
    return times if len(times) else width * np.arange(1.0, max(map(len, plan.values()), default=0) + 1)


def _rank(data: FailureData, names: list[str], questions: Questions, notices: list[str]) -> Growth:
    """Fit the named models, order them by the criterion, and add the notices that depend on the fits."""
    fits = {name: fit_model(data, name, questions) for name in names}
    scores = {name: getattr(fit, questions.criterion) for name, fit in fits.items()}
    known = [score for score in scores.values() if score is not None]
    # Two families can give the same curve. Their scores then differ by rounding alone, which must not
    # change their usual order.
    ranks = {
        name: math.inf if score is None else sum(s < score - 1e-7 for s in known)
        for name, score in scores.items()
    }
    order = sorted(fits, key=ranks.__getitem__)
    best = order[0] if known else None
    if best and data.failures < _FEW_FAILURES:
        notices.append(
            f"With so few failures ({data.failures:g}), the estimates and their intervals are rough."
        )
    if data.kind == "times" and data.failures and data.times[0] == 0:
        notices.append("A failure at time 0 rules out every s above 0. Count time from when testing began.")
    if data.fractional:
        notices.append(
            "Some counts are fractions. If they are averages over rounds, the intervals are too wide."
        )
    if isinstance(leader := fits[order[0]].estimate, Estimate) and leader.curve.peak > data.end:
        notices.append(f"The intensity of the best fit, {best}, is still rising at the end of the data.")
    if endless := [name for name in order if fits[name].release and fits[name].total_faults == math.inf]:
        notices.append(
            f"The faults have no limit under {listing(endless)}, and neither has the cost. The release time "
            "holds for any life cycle that outlasts the testing."
        )
    return Growth(data, best, {name: fits[name] for name in order}, tuple(notices), questions)
