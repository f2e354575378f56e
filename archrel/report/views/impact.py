"""The report of `archrel impact`: single points of failure, then the effect of each part down or flaky."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from archrel.analysis.impact.impact import Effect, Impact
from archrel.report.blocks import Block, Column, Headline, Later, Table
from archrel.report.document import IF_HANDLED, Document, model_settings
from archrel.report.numbers import nines, number, percent, share_of_runs

_MOST_NAMED, _MOST_IN_A_CELL = 12, 6  # the limits on the names in a headline and in a cell of a table
_RESOLVED = 1e-13  # below this, 1 - R has fewer than three correct digits
_UNCHANGED = 1e-9  # a smaller relative change is within the solver's accuracy, and counts as none


def view(result: Impact) -> Document:
    blocks: list[Block] = [
        *_answer(result),
        Later(partial(_pictures, result)),
        _parts(result),
        _entries(result),
        _pairs(result),
        _untested(result),
    ]
    return Document(result.model.name or "Impact of faults", blocks, model_settings(result.model))


def _answer(result: Impact) -> list[Block]:
    detail = f"{result.method}; unreliability {number(result.unreliability)}"
    blocks: list[Block] = [
        Headline("Reliability of one run", nines(result.reliability, result.unreliability), detail)
    ]
    if result.reliability_if_handled != result.reliability:
        blocks.append(Headline(IF_HANDLED, nines(result.reliability_if_handled)))
    points = _marked(result.single_points, result.single_points_if_handled)
    return [*blocks, Headline("Single points of failure", _named(points, _MOST_NAMED))]


def _marked(points: Sequence[str], certain: Sequence[str]) -> list[str]:
    """The single points of failure, with a remark on those that handling the untested calls would remove."""
    return [part if part in certain else f"{part} (unless handled)" for part in points]


def _named(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more or "none"


def _parts(result: Impact) -> Table:
    parts = result.parts.values()
    columns = [Column("part", "Part", list(result.parts))]
    faults: list[tuple[str, str, list[Effect | None]]] = [
        ("down", "Down", [part.down for part in parts]),
        ("flaky", f"Fails {100 * result.rate:g}% of calls", [part.flaky for part in parts]),
    ]
    for key, header, effects in faults:
        failing = [effect and effect.unreliability for effect in effects]
        columns.append(
            Column(f"{key}_unreliability", header, failing, partial(_changed, result.unreliability))
        )
        if result.untested:
            failing = [effect and 1 - effect.reliability_if_handled for effect in effects]
            show = partial(_changed_if_handled, result)
            columns.append(Column(f"{key}_unreliability_if_handled", "if handled", failing, show))
    title = f"Runs that fail under each fault, worst first ({share_of_runs(result.unreliability)} fail without one)"
    return Table("parts", title, columns)


def _changed(before: float, failing: float) -> str:
    """The share of runs that fail under a fault, or "no change" if it equals the share without the fault."""
    return "no change" if math.isclose(failing, before, rel_tol=_UNCHANGED) else share_of_runs(failing)


def _changed_if_handled(result: Impact, failing: float) -> str:
    """Like `_changed`, for the case that the untested calls are handled.

    These shares are computed as 1 - R, so rounding can hide a tiny change. Such a share is shown as a bound.
    """
    before, tiny = 1 - result.reliability_if_handled, 0 < result.unreliability < _UNCHANGED
    if failing < _RESOLVED and (tiny or failing != before):
        return f"< {number(_RESOLVED)}"
    return _changed(before, failing)


def _entries(result: Impact) -> Table:
    """Each entry point, with the single points of failure that it has beyond those of the whole system."""
    entries, shared = result.entries.values(), set(result.single_points)
    further = [[part for part in entry.single_points if part not in shared] for entry in entries]
    columns = [
        Column("entry", "Entry point", list(result.entries)),
        Column("probability", "Share of runs", [entry.probability for entry in entries], percent),
        Column("reliability", "Reliability", [entry.reliability for entry in entries], nines),
        Column(
            "single_points",
            "Further single points",
            [", ".join(parts) for parts in further],
            str,
            [
                _named(_marked(parts, entry.single_points_if_handled), _MOST_IN_A_CELL)
                for parts, entry in zip(further, entries, strict=True)
            ],
        ),
    ]
    return Table("entries", "Entry points, busiest first", columns, None if len(entries) > 1 else [], most=15)


def _pairs(result: Impact) -> Table:
    pairs = result.pairs
    columns = [
        Column("parts", "Down together", [" + ".join(pair.parts) for pair in pairs]),
        Column("unreliability", "Runs that fail", [1 - pair.reliability for pair in pairs], share_of_runs),
    ]
    if result.untested:
        failing = [1 - pair.reliability_if_handled for pair in pairs]
        show = partial(_changed_if_handled, result)
        columns.append(Column("unreliability_if_handled", "if handled", failing, show))
    return Table("pairs", "Outages that are worse together", columns, most=10)


def _untested(result: Impact) -> Table:
    columns = [
        Column("caller", "Caller", [call.caller for call in result.untested]),
        Column("callee", "Callee to take down", [call.callee for call in result.untested]),
        Column("at_stake", "Runs at stake", [call.at_stake for call in result.untested], share_of_runs),
    ]
    return Table("untested", "Untested calls: the fault injections worth running", columns, most=10)


def _pictures(result: Impact) -> list[Block]:
    from archrel.report.views.impact_pictures import pictures

    return pictures(result)
