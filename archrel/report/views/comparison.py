"""The report of `archrel compare`: the change, the two versions, and the parts that cause the change."""

from __future__ import annotations

import numpy as np

from archrel.analysis.compare.compare import Cause, Comparison, Version
from archrel.arrays import Floats, Ints
from archrel.errors import listing
from archrel.report.blocks import Bars, Block, Column, Headline, Table
from archrel.report.document import Document, model_settings
from archrel.report.numbers import nines, number, percent, where_all_is, with_unit
from archrel.results import Records

_BARS = 15  # the limit on the bars in a chart
_MOST_POINTS = 10  # the limit on the new single points of failure that get a headline


def view(result: Comparison) -> Document:
    by_intensity = result.method == "intensity"
    label = (
        with_unit("Change in intensity", result.time_unit, per=True)
        if by_intensity
        else "Change in reliability"
    )
    blocks: list[Block] = [
        Headline(label, _signed(result.change), _verdict(result)),
        Headline("Old", *_figures(result.old)),
        Headline("New", *_figures(result.new)),
        *_single_points(result),
        _table("module", result.modules),
        _table("interface", result.interfaces),
    ]
    changes = np.append(result.modules.columns["change"], result.interfaces.columns["change"])
    top = _largest_first(changes)[: min(_BARS, np.count_nonzero(changes))]
    if len(top):
        names = [*result.modules.names, *result.interfaces.names]
        blocks.append(Bars("What causes the change", label, [names[part] for part in top], changes[top]))
    return Document(result.model.name or "Comparison", blocks, model_settings(result.model))


def _verdict(result: Comparison) -> str:
    if result.increase is None:
        return "worse: the old version never fails"
    if result.increase == 0:
        return "no change"
    share = percent(abs(result.increase))
    return f"worse: {share} more failures" if result.increase > 0 else f"better: {share} fewer failures"


def _figures(version: Version) -> tuple[str, str]:
    """The value and the detail of the headline for one version."""
    if version.reliability is None:
        return number(version.intensity), ""
    detail = f"unreliability {number(version.unreliability)}"
    if (
        version.reliability_if_handled is not None
        and version.unreliability_if_handled != version.unreliability
    ):
        detail += f"; if handled {nines(version.reliability_if_handled, version.unreliability_if_handled)}"
    return nines(version.reliability, version.unreliability), detail


def _single_points(result: Comparison) -> list[Headline]:
    """A headline for each part whose outage newly stops the system, or the runs from some entry points."""
    stopped: dict[str, list[str]] = {part: [] for part in result.new_single_points}
    for entry, parts in result.new_single_points_by_entry.items():
        for part in parts:
            if part not in result.new_single_points:
                stopped.setdefault(part, []).append(entry)
    lines = [
        Headline(
            "New single point of failure",
            part,
            f"its outage stops {f'the runs from {listing(entries)}' if entries else 'the system'}",
        )
        for part, entries in stopped.items()
    ]
    if len(lines) > _MOST_POINTS:
        more = f"{len(lines) - _MOST_POINTS:,}"
        lines[_MOST_POINTS:] = [Headline("Further new single points", more, f"{where_all_is()} has them all")]
    return lines


def _signed(value: float) -> str:
    return f"+{number(value)}" if value > 0 else number(value)


def _largest_first(changes: Floats) -> Ints:
    return np.argsort(-np.abs(changes), kind="stable")


def _table(kind: str, parts: Records[Cause]) -> Table:
    figures = parts.columns
    differs = (figures["from_law"] != 0) | (figures["from_usage"] != 0) | (figures["status"] != "kept")
    order = _largest_first(figures["change"])
    return Table(
        f"{kind}s",
        f"{kind.title()}s that cause it, largest first",
        [
            Column(kind, kind.title(), parts.names),
            Column("change", "Change", figures["change"], _signed),
            Column("from_law", "From its law", figures["from_law"], _signed),
            Column("from_usage", "From its usage", figures["from_usage"], _signed),
            Column("status", "Status", figures["status"]),
        ],
        order[differs[order]],
    )
