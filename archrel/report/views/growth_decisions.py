"""The parts of the report of `archrel fit` that deal with test effort and the cost of release."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from archrel.growth.cox import forecast_width
from archrel.growth.cox_estimate import Effect
from archrel.growth.fit import Growth
from archrel.growth.release import Release
from archrel.report.blocks import Bars, Block, Chart, Column, Headline, Series, Table
from archrel.report.numbers import number, with_unit
from archrel.report.views.growth_text import range_text, time_text


def headlines(result: Growth) -> list[Block]:
    release, unit = result.release, result.data.time_unit
    if release is None:
        return []
    label = "Cost-optimal release"
    if release.time == math.inf:
        return [Headline(label, "never", "under this curve more testing always pays")]
    further = release.further_time
    advice = f"test for {time_text(further, unit)} more" if further else "release now"
    cost = f"expected cost {number(release.cost)}; " if release.cost < math.inf else ""
    return [Headline(label, f"after {time_text(release.time, unit)} of testing", cost + advice)]


def release_columns(releases: Sequence[Release | None], unit: str | None) -> list[Column]:
    times = [release and release.time for release in releases]
    costs = [release.cost if release and release.cost < math.inf else None for release in releases]
    return [
        Column("release_time", "Release", times, partial(time_text, unit=unit)),
        Column("release_cost", "Cost", costs),
    ]


def effort_columns(result: Growth) -> list[Column]:
    """A column of the forecast for each activity: its planned effort in the interval that holds each time."""
    questions = result.questions
    if not _effects(result):
        return []
    intervals = np.ceil(questions.times / forecast_width(result.data) - 1e-9).astype(int) - 1
    return [
        Column(f"effort_{name}", name, plan.take(intervals, mode="clip"))
        for name, plan in questions.effort.items()
    ]


def tables(result: Growth) -> list[Block]:
    blocks: list[Block] = []
    if effects := _effects(result):
        estimates = list(effects.values())
        columns = [
            Column("covariate", "Activity", list(effects)),
            Column("hazard_ratio", "Hazard ratio", [effect.hazard_ratio for effect in estimates]),
            Column(
                "interval",
                f"{100 * result.questions.level:g}% interval",
                [range_text(e.interval, 4) for e in estimates],
            ),
            Column("p_value", "p", [effect.p_value for effect in estimates], partial(number, digits=2)),
            Column("marginal_failures", "More found next interval", [e.marginal_failures for e in estimates]),
        ]
        blocks.append(Table("effects", f"One more unit of effort, by {result.best}", columns))
    if release := result.release:
        columns = [
            Column("time", with_unit("Test time", result.data.time_unit), release.times),
            Column("cost", "Expected cost", release.costs),
            Column("excess", "Above the least", release.excess),
        ]
        if release.costs[0] == math.inf:
            del columns[1]
        blocks.append(Table("costs", f"Cost of release, by {result.best}", columns, most=7, spread=True))
    return blocks


def charts(result: Growth, prefix: str) -> list[Block]:
    data, drawn = result.data, list[Block]()
    axis = with_unit("Testing time", data.time_unit)
    if result.best and (estimate := result.models[result.best].estimate) and (effects := _effects(result)):
        expected = np.diff(estimate.curve.mean(data.times), prepend=0)
        counts = [
            Series(result.best, data.times, expected),
            Series("Seen", data.times, data.counts, "points"),
        ]
        changes = [effect.coefficient * data.covariates[name].std() for name, effect in effects.items()]
        drawn += [
            Chart(f"{prefix}Failures in each interval", axis, "Failures", counts),
            Bars(
                f"{prefix}Effect of each activity",
                "Change in the hazard (%) for one standard deviation more effort",
                list(effects),
                100 * np.expm1(changes),
            ),
        ]
    if release := result.release:
        finite = release.costs[0] < math.inf
        costs = release.costs if finite else release.excess
        series = [Series(str(result.best), release.times, costs)]
        if release.time < math.inf:
            series.append(Series("Least cost", [release.time], [costs.min()], "points"))
        measure = "Expected cost" if finite else "Expected cost above the least"
        drawn.append(Chart(f"{prefix}Cost of release", axis, measure, series))
    return drawn


def _effects(result: Growth) -> Mapping[str, Effect]:
    """The effect of each test activity in the best fit. It is empty if that fit has no covariates."""
    return result.models[result.best].effects if result.best else {}
