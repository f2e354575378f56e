"""The report of `archrel sweep`: the best and the worst point, the curves, and every point."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from archrel.analysis.sweep.grid import Axis
from archrel.analysis.sweep.sweep import FIGURES, Sweep
from archrel.arrays import Floats
from archrel.expressions import RATE, TIME
from archrel.model.architecture import Architecture
from archrel.report.blocks import Block, Chart, Column, Headline, Series, Table
from archrel.report.document import SYSTEM_METHOD, Document, architecture_method
from archrel.report.numbers import duration, nines, number, pair_nines, with_unit

_CURVES = 8  # the limit on the curves in a chart, each for one value of the second parameter


def view(result: Sweep) -> Document:
    unit, values = result.time_unit, result.values.reshape(len(result.values), -1)
    formats = [_formatter(axis, unit) for axis in result.axes]
    # A parameter may be called "intensity", and a table's keys must differ.
    columns = [
        Column(
            axis.name + " (parameter)" * (axis.name in FIGURES), axis.name, values[:, index], formats[index]
        )
        for index, axis in enumerate(result.axes)
    ]
    in_service = "Reliability" if result.time is None else f"Reliability over {duration(result.time, unit)}"
    measures = [
        (key, label, figure, complement)
        for key, label, figure, complement in (
            ("availability", "Availability", result.availability, result.unavailability),
            ("reliability", in_service, result.reliability, result.unreliability),
        )
        if figure is not None and complement is not None
    ]
    blocks: list[Block] = []
    charts: list[Block] = []

    def extremes(label: str, loss: Floats, shown: Callable[[int], str]) -> None:
        """Add headlines for the points with the least and the greatest `loss`."""
        for word, point in (("best", int(np.nanargmin(loss))), ("worst", int(np.nanargmax(loss)))):
            where = zip(result.axes, formats, values[point], strict=True)
            detail = ", ".join(f"{axis.name} = {show(value)}" for axis, show, value in where)
            blocks.append(Headline(f"{label}, at {word}", shown(point), detail))

    for key, label, figure, complement in measures:
        pairs = list(zip(figure.tolist(), complement.tolist(), strict=True))
        columns += [Column(key, label, figure, _nines, pairs), Column(f"un{key}", f"Un{key}", complement)]
        extremes(label, complement, lambda point, pairs=pairs: nines(*pairs[point]))  # type: ignore[misc]
        charts.append(_chart(result, label, complement, complement=True))
    if result.reliability_if_handled is not None and result.unreliability_if_handled is not None:
        if_handled = np.column_stack(
            [result.reliability_if_handled, result.unreliability_if_handled]
        ).tolist()
        columns.append(
            Column("reliability_if_handled", "If handled", result.reliability_if_handled, _nines, if_handled)
        )
    if (intensity := result.intensity) is not None:
        label = with_unit("Intensity", unit, per=True)
        columns.append(Column("intensity", label, intensity))
        extremes(label, intensity, lambda point: number(intensity[point]))
        charts.append(_chart(result, label, intensity, complement=False))
    if result.mttf is not None:
        columns.append(Column("mttf", "MTTF", result.mttf, str, _mttf_words(result, result.mttf)))
    for name, reward in result.rewards.items():
        for key, figures in reward.items():
            if figures is not None:
                label = f"{name}, {key.replace('_', ' ')}"
                columns.append(Column(f"{key}.{name}", label, figures))
                if key == "long_run":
                    charts.append(_chart(result, label, figures, complement=False))
    table = Table("sweep", "", columns, most=200 if len(values) <= 200 else 25, spread=True)
    fixed = [
        f"{name} = {value:.10g}"
        for name, value in result.model.parameters.items()
        if name not in result.parameters
    ]
    model = result.model
    settings = {"Method": architecture_method(model) if isinstance(model, Architecture) else SYSTEM_METHOD}
    if fixed:
        settings["Other parameters"] = ", ".join(fixed)
    return Document(result.model.name or "Sweep", [*blocks, *charts, table], settings)


def _mttf_words(result: Sweep, mttf: Floats) -> list[str]:
    statuses = result.mttf_status or ["finite"] * len(mttf)
    return [
        duration(time, result.time_unit) if status == "finite" else status.replace("-", " ")
        for time, status in zip(mttf.tolist(), statuses, strict=True)
    ]


def _nines(pair: tuple[float, float]) -> str:
    return "-" if np.isnan(pair[0]) else pair_nines(pair)


def _formatter(axis: Axis, unit: str | None) -> Callable[[float], str]:
    """A function that formats the values of an axis, with enough digits to tell them apart."""
    distinct = set(axis.values)
    digits = next((d for d in range(6, 17) if len({number(v, d) for v in distinct}) == len(distinct)), 17)
    if any(0 < abs(1 - value) < 1e-5 for value in distinct):
        digits = max(digits, 15)
    if axis.power == TIME and len({duration(value, unit) for value in distinct}) == len(distinct):
        return partial(duration, unit=unit)
    measure = {TIME: f" {unit}", RATE: f"/{unit}"}.get(int(axis.power), "")
    return lambda value: number(value, digits) + measure


def _chart(result: Sweep, label: str, figure: Floats, *, complement: bool) -> Chart:
    first, last, unit = result.axes[0], result.axes[-1], result.time_unit
    order = np.argsort(first.values)
    grid = figure.reshape(len(order), -1)[order]
    curves = np.unique(np.linspace(0, grid.shape[1] - 1, _CURVES).round().astype(int)).tolist()
    show = _formatter(last, unit)
    names = [label if last is first else f"{last.name} = {show(last.values[curve])}" for curve in curves]
    return Chart(
        label,
        with_unit(first.name, unit if first.power in (TIME, RATE) else None, per=first.power == RATE),
        label,
        [
            Series(name, np.array(first.values)[order], grid[:, c])
            for name, c in zip(names, curves, strict=True)
        ],
        "complement" if complement else "linear",
        first.logarithmic,
    )
