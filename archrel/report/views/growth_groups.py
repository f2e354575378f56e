"""The report of `archrel fit --by`: the best fit of each group, side by side."""

from __future__ import annotations

from functools import partial
from typing import Any

from archrel.growth.fit import GroupedGrowth
from archrel.report.blocks import Block, Column, Headline, Later, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import counted, nines, with_unit
from archrel.report.views.growth import VERDICTS, charts, settings
from archrel.report.views.growth_decisions import release_columns
from archrel.report.views.growth_text import range_text, time_text

_CHARTED = 12  # the limit on the groups that get charts


def view(result: GroupedGrowth) -> Document:
    groups = list(result.groups.values())
    fits = [group.models[group.best] if group.best else None for group in groups]
    blocks: list[Block] = [Headline("Fitted", f"{sum(map(bool, fits))} of {counted(len(groups), 'group')}")]
    if not groups:
        return Document("Reliability growth", blocks)

    def figures(key: str) -> list[Any]:
        return [fit and getattr(fit, key) for fit in fits]

    unit, questions = groups[0].data.time_unit, groups[0].questions
    ranges = [
        range_text(intervals["remaining_faults"]) if intervals else None for intervals in figures("intervals")
    ]
    columns = [
        Column("group", "Group", list(result.groups)),
        Column("failures", "Failures", [group.data.failures for group in groups]),
        Column("best", "Best fit", [group.best for group in groups]),
        Column("remaining_faults", "Faults left", figures("remaining_faults")),
        Column("interval", f"{100 * questions.level:g}% interval", ranges),
        Column("intensity", with_unit("Intensity", unit, per=True), figures("intensity")),
        Column(
            "verdict", "Enough testing", [group.sufficiency.verdict for group in groups], VERDICTS.__getitem__
        ),
    ]
    if len(questions.times):
        lowest = [None if values is None else values.min() for values in figures("reliability")]
        columns.append(Column("reliability", f"R({time_text(questions.times.max(), unit)})", lowest, nines))
    if questions.target is not None:
        columns.append(
            Column("time_to_target", "To target", figures("time_to_target"), partial(time_text, unit=unit))
        )
    if questions.costs is not None:
        columns += release_columns([group.release for group in groups], unit)
    blocks.append(Table("groups", "Groups", columns, most=100))
    for name, group in result.groups.items():
        if group.best is None:
            blocks.append(Text(f"No finite estimate for {name}: {next(iter(group.models.values())).reason}."))
    blocks += [
        Later(partial(charts, group, f"{name}: ")) for name, group in list(result.groups.items())[:_CHARTED]
    ]
    return Document("Reliability growth", blocks, settings(groups[0]))
