"""The report of `archrel simulate`: the estimate with its interval, then where the runs failed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from archrel.analysis.simulate.simulate import SimulatedService, Simulation, binomial_interval
from archrel.arrays import Floats, Ints
from archrel.report.blocks import Bars, Block, Column, Headline, Table, Text
from archrel.report.document import IF_HANDLED, Document, model_settings
from archrel.report.numbers import counted, duration, nines, pair_nines, percent
from archrel.report.views.interval import band, end_columns, level_name, span
from archrel.results import Records

_BARS = 15  # the limit on the bars in a chart


def view(result: Simulation) -> Document:
    service, unit = result.continuous, result.time_unit
    blocks: list[Block] = []
    if result.failures is not None:
        blocks.append(_answer(result, "Reliability of one run", result.failures))
        if result.failures_if_handled not in (None, result.failures):
            blocks.append(_answer(result, IF_HANDLED, result.failures_if_handled or 0))
    if service:
        last = int(np.argmax(service.times))
        label = f"Reliability over {duration(service.times[last], unit)} in service"
        blocks.append(_answer(result, label, int(service.failures[last])))
        if service.failures_if_handled[last] != service.failures[last]:
            blocks.append(_answer(result, IF_HANDLED, int(service.failures_if_handled[last])))
    failed = "" if result.failures is None else f", of which {result.failures:,} failed"
    blocks.append(Text(f"Simulated with seed {result.seed}: {counted(result.runs, 'run')}{failed}."))
    if result.modules is not None and result.interfaces is not None:
        blocks += _blame("module", result.modules, load=result.model.has_calls)
        if result.operations:
            blocks += _blame("operation", result.operations, load=result.model.has_calls)
        blocks += _blame("interface", result.interfaces, load=False)
    if service:
        blocks += _in_service(result, service)
    settings = model_settings(result.model) | {"Seed": str(result.seed)}
    return Document(result.model.name or "Simulation", blocks, settings)


def _intervals(result: Simulation, failures: Ints | int) -> tuple[Floats, Floats]:
    """The confidence intervals of the reliability and of the unreliability, each as (low, high)."""
    runs, level = result.runs, result.level
    return binomial_interval(runs - failures, runs, level), binomial_interval(failures, runs, level)


def _answer(result: Simulation, label: str, failures: int) -> Headline:
    unreliability = failures / result.runs
    return Headline(
        label,
        nines(1 - unreliability, unreliability),
        f"{level_name(result.level)} {span(*_intervals(result, failures))}",
    )


def _blame(noun: str, blame: Records[Any], *, load: bool) -> list[Block]:
    """A table and bars of the failures by module, operation or interface. `load` adds the calls per run."""
    failures, shares = blame.columns["failures"], blame.columns["failure_share"]
    order = np.argsort(-failures, kind="stable")
    columns = [
        Column(noun, noun.title(), blame.names),
        Column("failure_share", "Share of failures", shares, percent),
        Column("failures", "Failures", failures),
    ]
    if load:
        columns.append(Column("calls", "Calls per run", blame.columns["calls"]))
    table = Table(f"{noun}s", f"Failures by {noun}", columns, order, terminal=load or bool(failures.any()))
    worst = order[:_BARS][failures[order[:_BARS]] > 0]
    bars = Bars(f"Failed runs by {noun}", "Failures", [blame.names[n] for n in worst], failures[worst])
    return [table, bars] if len(worst) > 1 else [table]


def _in_service(result: Simulation, service: SimulatedService) -> list[Block]:
    ends, complements = _intervals(result, service.failures)
    pairs = list(zip(service.reliability, service.unreliability, strict=True))
    columns = [
        Column("time", "Time", service.times, partial(duration, unit=result.time_unit)),
        Column("reliability", "R(t)", service.reliability, pair_nines, pairs),
        *end_columns(ends, complements),
        Column("failures", "Failed", service.failures),
    ]
    if (service.failures_if_handled != service.failures).any():
        columns.append(Column("reliability_if_handled", "If handled", service.reliability_if_handled, nines))
    return [
        *band(level_name(result.level), service.times, service.unreliability, complements, result.time_unit),
        Table("in_service", "In service", columns, most=11 if len(pairs) > 100 else 100, spread=True),
    ]
