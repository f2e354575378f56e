"""The blocks that `archrel analyze --interval` adds. `simulate` formats its intervals with the same code."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from archrel.arrays import Floats
from archrel.errors import quote
from archrel.report.blocks import Bars, Block, Chart, Column, Headline, Series, Table, Text
from archrel.report.document import IF_HANDLED
from archrel.report.numbers import duration, nines, number, pair_nines, time_axis

if TYPE_CHECKING:
    from archrel.analysis.analyze.analyze import Analysis
    from archrel.analysis.interval.interval import InputInterval

_KINDS = {
    "module": "the failures of",
    "interface": "the failures of the interface",
    "retry": "the failures on a retry of",
    "handling": "the handling of",
    "transitions": "the transitions from",
    "growth": "the growth fit of",
}


def interval_blocks(result: Analysis) -> list[Block]:
    interval, unit = result.interval, result.time_unit
    if interval is None:
        return [Headline("Interval", "none", "the model holds no evidence that bears on these figures")]
    label, about = level_name(interval.level), "one run"
    blocks: list[Block] = []
    details: list[Block] = []
    if run := interval.discrete:
        blocks.append(
            Headline(
                f"{label} for one run",
                span(run.reliability, run.unreliability),
                _unreliability_text(run.unreliability),
            )
        )
        if run.unreliability_if_handled != run.unreliability:
            ends, complements = run.reliability_if_handled, run.unreliability_if_handled
            blocks.append(
                Headline(
                    f"{label} {IF_HANDLED.lower()}", span(ends, complements), _unreliability_text(complements)
                )
            )
    if (service := interval.continuous) and result.continuous:
        last = int(np.argmax(service.times))
        ends, complements, time = (
            service.reliability[last],
            service.unreliability[last],
            duration(service.times[last], unit),
        )
        blocks.append(
            Headline(f"{label} over {time}", span(ends, complements), _unreliability_text(complements))
        )
        about = about if run else time
        columns = [
            Column("time", "Time", service.times, partial(duration, unit=unit)),
            *end_columns(service.reliability, service.unreliability),
        ]
        details = [
            Table(
                "interval", f"{label} on R(t)", columns, most=11, spread=True, terminal=len(service.times) > 1
            ),
            *band(label, service.times, result.continuous.unreliability, service.unreliability, unit),
        ]
    if interval.inputs:
        first = interval.inputs[0]
        blocks.append(Headline("Uncertainty that matters most", f"{_KINDS[first.kind]} {quote(first.name)}"))
        details = [*_inputs(interval.inputs, about), *details]
    return [*blocks, *details, Text(f"Prior: {interval.prior}")]


def level_name(level: float) -> str:
    return f"{100 * level:.10g}% interval"


def span(reliability: Any, unreliability: Any) -> str:
    """The text `low to high` for a reliability, given its (low, high) and that of the unreliability."""
    return f"{nines(reliability[0], unreliability[1])} to {nines(reliability[1], unreliability[0])}"


def end_columns(reliability: Floats, unreliability: Floats) -> list[Column]:
    """The columns Low and High of a reliability. Each argument has a (low, high) pair in each row."""
    return [
        Column(key, key.title(), ends, pair_nines, list(zip(ends, complements, strict=True)))
        for key, ends, complements in zip(("low", "high"), reliability.T, unreliability.T[::-1], strict=True)
    ]


def band(label: str, times: Floats, estimate: Floats, bounds: Floats, unit: str | None) -> list[Block]:
    """A chart of R(t) between the ends of its interval, or nothing for a single time.

    `estimate` holds the unreliability at each time, and `bounds` its (low, high) interval.
    """
    if len(times) < 2:
        return []
    order = np.argsort(times)
    axis, factor = time_axis(times.max(), unit)
    times = times[order] * factor
    series = [
        Series("R(t)", times, estimate[order]),
        Series("Low", times, bounds[order, 1], "dashed"),
        Series("High", times, bounds[order, 0], "dashed"),
    ]
    return [Chart(f"R(t) and its {label}", axis, "R(t)", series, "complement")]


def _unreliability_text(unreliability: Any) -> str:
    return f"unreliability {number(unreliability[0])} to {number(unreliability[1])}"


def _inputs(inputs: tuple[InputInterval, ...], about: str) -> list[Block]:
    """A table and bars of the interval that each uncertain input would cause by itself."""
    reliability = np.array([one.reliability for one in inputs])
    unreliability = np.array([one.unreliability for one in inputs])
    columns = [
        Column("name", "Input", [one.name for one in inputs]),
        Column("kind", "Kind", [one.kind for one in inputs]),
        *end_columns(reliability, unreliability),
    ]
    labels = [f"{one.name} ({one.kind})" for one in inputs]
    return [
        Table("inputs", f"The interval for {about} if only one input were uncertain, widest first", columns),
        Bars("Uncertainty by input", "Width of the interval", labels, np.diff(unreliability)[:, 0]),
    ]
