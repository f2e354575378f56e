"""The report of `archrel availability`: long-run figures, causes of outages, rewards and curves in time."""

from __future__ import annotations

from functools import partial

import numpy as np

from archrel.arrays import Floats
from archrel.availability.analyze import Availability
from archrel.availability.minimum import Minimum
from archrel.report.blocks import Bars, Block, Chart, Column, Headline, Later, Series, Table, Text
from archrel.report.document import SYSTEM_METHOD, Document
from archrel.report.numbers import counted, duration, nines, number, pair_nines, percent, with_unit
from archrel.units import convert

_BARS = 15  # the limit on the bars in a chart
_REWARD_CHARTS = 6  # the limit on the rewards that get a chart


def view(result: Availability) -> Document:
    unit, unavailability = result.time_unit, result.unavailability
    blocks: list[Block] = [
        Headline(
            "Long-run availability",
            nines(result.availability, unavailability),
            f"unavailability {number(unavailability)}",
        ),
        Headline("Downtime a year", _downtime(unavailability)),
        Headline("Mean time to failure", "none" if result.mttf is None else duration(result.mttf, unit)),
    ]
    if frequency := result.outage_frequency:
        often = (
            f"{number(frequency * convert(1, 'y', unit))} a year"
            if unit
            else f"{number(frequency)} per unit of time"
        )
        length = result.mean_outage_time
        blocks.append(
            Headline("Outages", often, f"{duration(length, unit)} each on average" if length else "")
        )
    if result.minimum:
        blocks.append(_lowest(result.minimum, unit))
    blocks += [Text(f"{counted(result.states, 'state')}, {counted(len(result.model.events), 'event')}.")]
    blocks += [_causes(result), *_rewards(result), Later(partial(_charts, result)), _over_time(result)]
    blocks += [*_accumulated(result), _parameters(result)]
    settings = {"Method": SYSTEM_METHOD} | ({"Time unit": unit} if unit else {})
    return Document(result.model.name or "Availability", blocks, settings)


def _downtime(unavailability: float) -> str:
    hours = convert(unavailability, "y", "h")
    return duration(60 * hours, "min") if hours < 1 else duration(hours, "h")


def _lowest(minimum: Minimum, unit: str | None) -> Headline:
    span = "" if minimum.until is None else f" within {duration(minimum.until, unit)}"
    when = "the long-run value" if minimum.time is None else f"at {duration(minimum.time, unit)}"
    return Headline(f"Lowest availability{span}", nines(minimum.availability, minimum.unavailability), when)


def _ranking(result: Availability) -> tuple[str, Floats]:
    """The label and the values of the measure by which events are ranked.

    It is the share of downtime. A system with no outages in the long run has none, and is ranked by the
    chance of causing the first outage.
    """
    shares = result.causes.columns
    if np.isfinite(shares["downtime_share"]).any():
        return "Share of downtime", shares["downtime_share"]
    return "Chance of causing the first outage", shares["first_outage_share"]


def _causes(result: Availability) -> Table:
    shares = result.causes.columns
    frequency = with_unit("Frequency", result.time_unit, per=True)
    columns = [
        Column("event", "Event", result.causes.names),
        Column("downtime_share", "Of downtime", shares["downtime_share"], percent),
        Column("outage_share", "Of outages", shares["outage_share"], percent),
        Column("outage_frequency", frequency, shares["outage_frequency"]),
        Column("first_outage_share", "First outage", shares["first_outage_share"], percent),
    ]
    return Table(
        "causes", "Events that start outages", columns, np.argsort(-_ranking(result)[1], kind="stable")
    )


def _over_time(result: Availability) -> Table:
    def near_one(key: str, header: str, values: Floats, complements: Floats) -> Column:
        return Column(key, header, values, pair_nines, list(zip(values, complements, strict=True)))

    columns = [
        near_one("point_availability", "A(t)", result.point_availability, result.point_unavailability),
        Column("point_unavailability", "1 - A(t)", result.point_unavailability),
        near_one("mean_availability", "Mean A from 0", result.mean_availability, result.mean_unavailability),
        near_one("reliability", "R(t)", result.reliability, result.unreliability),
        Column("unreliability", "1 - R(t)", result.unreliability),
    ]
    return _along_times(result, "over_time", "Over time", columns)


def _along_times(result: Availability, key: str, title: str, columns: list[Column]) -> Table:
    """A table of `columns` with the times as its first column."""
    time = Column("time", "Time", result.times, partial(duration, unit=result.time_unit))
    return Table(key, title, [time, *columns], most=11 if len(result.times) > 100 else 100, spread=True)


def _rewards(result: Availability) -> list[Table]:
    rewards, show = result.rewards.values(), partial(number, digits=6)
    columns = [
        Column("reward", "Reward", list(result.rewards)),
        Column("long_run", "Long-run mean", [reward.long_run for reward in rewards], show),
        Column("until_failure", "Total until the first outage", [r.until_failure for r in rewards], show),
    ]
    title = f"Rewards, earned per {result.time_unit or 'unit of time'}"
    return [Table("rewards", title, columns)] if rewards else []


def _accumulated(result: Availability) -> list[Table]:
    columns = [
        Column(f"accumulated.{name}", name, reward.accumulated, partial(number, digits=6))
        for name, reward in result.rewards.items()
    ]
    return [_along_times(result, "accumulated", "Rewards accumulated from 0", columns)] if columns else []


def _parameters(result: Availability) -> Table:
    columns = [
        Column("parameter", "Parameter", list(result.parameters)),
        Column("value", "Value", list(result.parameters.values())),
    ]
    return Table("parameters", "Parameters", columns, terminal=False)


def _charts(result: Availability) -> list[Block]:
    blocks: list[Block] = []
    axis = with_unit("Time", result.time_unit)
    if result.curve and len(result.curve.times) > 1:
        blocks.append(_availability_chart(result, result.curve.times, result.curve.point[:, 1], axis))
    if len(result.times) > 1:
        order = np.argsort(result.times)
        series = Series("R(t)", result.times[order], result.unreliability[order])
        blocks.append(Chart("No outage yet", axis, "R(t)", [series], "complement"))
        for name, reward in list(result.rewards.items())[:_REWARD_CHARTS]:
            series = Series(name, result.times[order], reward.accumulated[order])
            blocks.append(Chart(f"Accumulated {name}", axis, name, [series], "linear"))
    label, shares = _ranking(result)
    if np.isfinite(shares).sum() > 1:
        top = np.argsort(-shares, kind="stable")[:_BARS]
        blocks.append(
            Bars("Events that start outages", label, [result.causes.names[e] for e in top], shares[top])
        )
    return blocks


def _availability_chart(result: Availability, times: Floats, complements: Floats, axis: str) -> Chart:
    """The chart of A(t), from the point unavailability at each of the times."""
    # The first instants, when an outage is next to impossible, would flatten all the rest.
    shown = (times > 0) & (np.maximum.accumulate(complements) >= 1e-3 * complements.max())
    times, complements, minimum = times[shown], complements[shown], result.minimum
    series = [
        Series("A(t)", times, complements),
        Series("Long run", times[[0, -1]], [result.unavailability] * 2, "dashed"),
    ]
    if minimum and minimum.time:
        series.append(Series("Minimum", [minimum.time], [minimum.unavailability], "points"))
    return Chart("Availability", axis, "A(t)", series, "complement", log_x=not len(result.times))
