"""The report of `archrel fit`: the best curve's answers, whether testing is enough, then all the fits."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from archrel.growth.fit import Growth
from archrel.growth.model_fit import ModelFit
from archrel.growth.sufficiency import WINDOW
from archrel.report.blocks import Block, Chart, Column, Headline, Later, Series, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import nines, number, with_unit
from archrel.report.views import growth_decisions as decisions
from archrel.report.views.growth_text import range_text, rate_text, time_text

_DRAWN = 4  # the limit on the curves in a chart, and on the fits whose parameters the terminal lists
_MOST_POINTS = 2000  # the limit on the observations in a chart; more are thinned out
_CLOSE = 2.0  # two models whose information criteria differ by less than this fit about equally well
_TRENDS = {
    "growth": "failures are thinning out",
    "none": "no significant change in the rate of failures",
    "decay": "failures are coming faster",
}
VERDICTS = {
    "settled": "yes",
    "not-settled": "not yet",
    "boundary": "not known",
    "undetermined": "not known",
}


def view(result: Growth) -> Document:
    blocks: list[Block] = [
        *_answers(result),
        *decisions.headlines(result),
        _enough_testing(result),
        *_findings(result),
    ]
    blocks += [Later(partial(charts, result)), *_tables(result), *decisions.tables(result)]
    reasons: dict[tuple[str, str], list[str]] = {}
    for name, fit in result.models.items():
        if fit.reason:
            reasons.setdefault((fit.status, fit.reason), []).append(name)
    for (status, reason), names in reasons.items():
        opening = "For" if status == "boundary" else "No finite estimate for"
        blocks.append(Text(f"{opening} {', '.join(names)}: {reason}."))
    return Document("Reliability growth", blocks, settings(result))


def settings(result: Growth) -> dict[str, str]:
    questions = result.questions
    return {
        "Method": "Failures are a Poisson process whose intensity follows the curve; fits are by maximum likelihood.",
        "Intervals": f"{100 * questions.level:g}%, by profile likelihood",
        "Tail error": f"on the last {100 * questions.holdout:g}% of the testing time",
        "Kiefer-Wolfowitz gains": ", ".join(f"{gain:g}" for gain in questions.gains),
    }


def _listed(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{key} {number(value)}" for key, value in parameters.items())


def _answers(result: Growth) -> list[Block]:
    """The headlines that come from the best fit."""
    if result.best is None:
        return [Headline("Best fit", "none", "no model has a finite estimate")]
    fit, unit, questions = result.models[result.best], result.data.time_unit, result.questions
    assert fit.intervals is not None and fit.parameters is not None
    level = f"{100 * questions.level:g}% interval"
    remaining = Headline(
        "Faults left",
        number(fit.remaining_faults),
        f"{level} {range_text(fit.intervals['remaining_faults'])}",
    )
    if fit.remaining_faults == math.inf:
        remaining = Headline("Faults left", "no limit", "this curve never levels off")
    answers: list[Block] = [
        Headline("Best fit", result.best, _listed(fit.parameters)),
        remaining,
        Headline(
            "Intensity in the next interval" if fit.effects else "Intensity now",
            rate_text(fit.intensity, unit),
            f"{level} {range_text(fit.intervals['intensity'])}",
        ),
    ]
    if len(questions.times) and fit.expected_failures is not None:
        last = int(questions.times.argmax())
        expected = float(fit.expected_failures[last])
        label = f"Reliability over the next {time_text(questions.times[last], unit)}"
        answers.append(
            Headline(
                label,
                nines(math.exp(-expected), -math.expm1(-expected)),
                f"{number(expected)} failures expected",
            )
        )
    if questions.target is not None:
        label = f"Further testing to reach {rate_text(questions.target, unit)}"
        answers.append(Headline(label, time_text(fit.time_to_target, unit) if fit.time_to_target else "none"))
    return answers


def _enough_testing(result: Growth) -> Headline:
    sufficiency = result.sufficiency
    window = f"in the last {WINDOW:.0%} of testing"
    if sufficiency.verdict == "settled":
        since = time_text(sufficiency.settled_from, result.data.time_unit)
        detail = f"s has stayed within {sufficiency.tolerance:g} since time {since}"
    elif sufficiency.verdict == "boundary":
        detail = "the complexity index s is at its lower bound, 0; go by the faults left"
    elif sufficiency.verdict == "undetermined":
        detail = (
            "the complexity index s has no finite estimate"
            if result.s is None
            else "there are too few intervals"
        )
    elif sufficiency.change is not None and sufficiency.change > sufficiency.tolerance:
        detail = f"s moved by {number(sufficiency.change, 2)} {window}; tolerance {sufficiency.tolerance:g}"
    else:
        detail = f"s had no estimate above 0 at times {window}"
    return Headline("Enough testing", VERDICTS[sufficiency.verdict], detail)


def _findings(result: Growth) -> list[Block]:
    """Sentences on the data, the trend, the Poisson test, the complexity index and rival fits."""
    data, unit = result.data, result.data.time_unit
    form = "at known times" if data.kind == "times" else f"in {len(data.times):,} intervals"
    lines = [f"Failures seen: {data.failures:,.10g}, {form} up to {time_text(data.end, unit)}."]
    if trend := result.trend:
        lines.append(
            f"Trend: {_TRENDS[trend.verdict]} (Laplace {trend.laplace:.2f}, p = {number(trend.p_value, 2)})."
        )
    if poisson := result.poisson:
        since, chance = poisson.consistent_from, f"p = {number(poisson.p_value, 2)}"
        if since is None:
            lines.append(
                f"The counts scatter more than a Poisson process's ({chance}): the intervals are too narrow."
            )
        else:
            start = f"time {time_text(since, unit)}" if since else "the start"
            lines.append(f"The counts are consistent with a Poisson process from {start} ({chance}).")
    if result.s is not None and result.limit is not None:
        limit = result.limit
        limit_text = (
            "none"
            if limit.s is None
            else f"{number(limit.s, 3)}, with {number(limit.total_faults)} faults in all"
        )
        lines.append(f"Complexity index s = {number(result.s)}: size class {result.size_class}.")
        lines.append(f"Kiefer-Wolfowitz limit of s (a heuristic): {limit_text}.")
    scores = {
        name: getattr(fit, result.questions.criterion) for name, fit in result.models.items() if fit.estimate
    }
    remaining = [
        result.models[n].remaining_faults or 0.0
        for n, score in scores.items()
        if score < min(scores.values()) + _CLOSE
    ]
    if remaining and max(remaining) > 2 * min(remaining) + 1:
        lines.append(
            "Models that fit about as well differ on the faults left: "
            f"{range_text((min(remaining), max(remaining)))}."
        )
    return [Text(line) for line in lines]


def _tables(result: Growth) -> list[Block]:
    fits = {name: fit for name, fit in result.models.items() if fit.estimate}
    unit, questions, sufficiency = result.data.time_unit, result.questions, result.sufficiency

    def column(key: str, header: str, show: Callable[[Any], str] = number) -> Column:
        return Column(key, header, [getattr(fit, key) for fit in fits.values()], show)

    ranking = [
        Column("model", "Model", list(fits)),
        column(questions.criterion, questions.criterion.upper(), "{:.2f}".format),
        column("total_faults", "Faults"),
        column("remaining_faults", "Left"),
        column("intensity", "Intensity"),
        column("r_squared", "R squared", "{:.4f}".format),
        column("mse", "MSE"),
        column("prediction_error", "Tail error"),
    ]
    if questions.target is not None:
        ranking.append(column("time_to_target", "To target", partial(time_text, unit=None)))
    if questions.costs is not None:
        ranking += decisions.release_columns([fit.release for fit in fits.values()], None)
    history = [
        Column("time", with_unit("Time", unit), sufficiency.times),
        Column("s", "s", sufficiency.s),
        Column("ds_dt", "ds/dt", sufficiency.ds_dt),
        Column("remaining_faults", "Faults left", sufficiency.remaining_faults),
    ]
    estimated = np.flatnonzero(np.isfinite(sufficiency.s))
    tables: list[Block] = [
        Table("models", "Models, best first", ranking),
        _parameters(result, fits),
        Table(
            "sufficiency", "The complexity index as testing went on", history, estimated, most=8, spread=True
        ),
    ]
    if result.best and len(questions.times):
        best = fits[result.best]
        forecast = [
            Column("time", with_unit("Next", unit), questions.times),
            Column("expected_failures", "Failures expected", best.expected_failures),
            Column("reliability", "Reliability", best.reliability, nines),
        ]
        forecast[1:1] = decisions.effort_columns(result)
        tables.append(Table("forecast", f"Forecast by {result.best}", forecast, most=11, spread=True))
    return tables


def _parameters(result: Growth, fits: Mapping[str, ModelFit]) -> Table:
    rows: list[tuple[Any, ...]] = []
    for name, fit in fits.items():
        for key, value in (fit.parameters or {}).items():
            rows.append((name, key, value, *(fit.intervals or {}).get(key, (None, None))))
        for alias, parameters in fit.equivalents.items():
            rows += [(alias, key, value, None, None) for key, value in parameters.items()]
    keys = {"model": "Model", "parameter": "Parameter", "value": "Value", "low": "Low", "high": "High"}
    columns = [
        Column(key, header, [row[index] for row in rows]) for index, (key, header) in enumerate(keys.items())
    ]
    title = f"Parameters, with {100 * result.questions.level:g}% intervals"
    return Table("parameters", title, columns, terminal=len(fits) <= _DRAWN)


def charts(result: Growth, prefix: str = "") -> list[Block]:
    """Charts of the fitted curves and the data, the intensities, effort, cost and the complexity index s(t).

    Each title starts with `prefix`.
    """
    data, unit, sufficiency = result.data, result.data.time_unit, result.sufficiency
    curves = [(name, fit.estimate.curve) for name, fit in result.models.items() if fit.estimate][:_DRAWN]
    times = np.linspace(0, data.end + max([0.25 * data.end, *result.questions.times]), 301)
    axis, stride = with_unit("Testing time", unit), 1 + len(data.times) // _MOST_POINTS
    seen = Series("Seen", data.times[::stride], data.cumulative[::stride], "points")
    means = [
        Series(name, times, curve.mean(times), "dashed" if rank else "line")
        for rank, (name, curve) in enumerate(curves)
    ]
    drawn: list[Block] = [Chart(f"{prefix}Failures so far", axis, "Failures", [*means, seen])]
    if curves:
        rates = [
            replace(mean, x=times[1:], y=curve.intensity(times[1:]))
            for mean, (_, curve) in zip(means, curves, strict=True)
        ]
        drawn.append(Chart(f"{prefix}Failure intensity", axis, with_unit("Intensity", unit, per=True), rates))
    drawn += decisions.charts(result, prefix)
    if np.isfinite(sufficiency.s).any():
        drawn.append(
            Chart(
                f"{prefix}The complexity index s(t)",
                axis,
                "s",
                [Series("s", sufficiency.times, sufficiency.s)],
            )
        )
    return drawn
