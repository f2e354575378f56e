"""The report of `archrel analyze`: the reliability, the weakest modules, and the system in service."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from archrel.analysis.analyze.analyze import Analysis
from archrel.analysis.analyze.discrete import Discrete
from archrel.model.architecture import Architecture
from archrel.report.blocks import Block, Column, Headline, Later, Table, Text
from archrel.report.document import IF_HANDLED, Document, model_settings
from archrel.report.numbers import counted, duration, nines, number, pair_nines, percent, with_unit
from archrel.report.views import call_tables
from archrel.report.views.interval import interval_blocks

if TYPE_CHECKING:
    from archrel.solve.service.continuous import Continuous


def view(result: Analysis) -> Document:
    run, service, unit = result.discrete, result.continuous, result.time_unit
    blocks: list[Block] = []
    if run:
        blocks += _run_headlines(run)
    if service:
        blocks += _service_headlines(service, unit)
    size = _size_sentence(result)
    if run and run.run_time is not None:
        size += f" A run takes {duration(run.run_time, unit)} on average."
    intervals = [] if result.level is None else interval_blocks(result)
    blocks += [block for block in intervals if isinstance(block, Headline)]
    blocks.append(Text(size))
    if run:
        blocks += _run_tables(run, result.model)
    elif service:
        blocks.append(_long_run_table(result, service))
    blocks.append(Later(partial(_pictures, result)))
    blocks += [block for block in intervals if not isinstance(block, Headline)]
    if service:
        blocks += _service_tables(service, unit, occupancy_shown=run is None)
    return Document(result.model.name or "Reliability", blocks, model_settings(result.model))


def _size_sentence(result: Analysis) -> str:
    model = result.model
    counts = {"module": len(model.owners), "operation": len(model.operations)}
    counts |= {"resource": len(model.resources), "variable": len(model.variables)}
    parts = [counted(count, noun) for noun, count in counts.items() if count]
    # If a run is a single call, the order and the states of the chain would tell the reader nothing.
    if model.chain.moves.nnz or model.is_plain_chain:
        parts += [f"order {result.order}", counted(result.states, "state")]
    return f"{', '.join(parts)}."


def _run_headlines(run: Discrete) -> list[Block]:
    detail = f"{run.method}; unreliability {number(run.unreliability)}"
    headlines: list[Block] = [
        Headline("Reliability of one run", nines(run.reliability, run.unreliability), detail)
    ]
    if run.bounds is not None:
        low, high = (nines(bound) for bound in run.bounds)
        bounds = f"{low} to {high}" if low != high else f"{number(run.bounds[1] - run.bounds[0], 2)} apart"
        headlines.append(Headline("Bounds", bounds, "99.9% confidence"))
    if run.unreliability_if_handled != run.unreliability or run.reliability_if_handled != run.reliability:
        if_handled = nines(run.reliability_if_handled, run.unreliability_if_handled)
        headlines.append(
            Headline(IF_HANDLED, if_handled, f"unreliability {number(run.unreliability_if_handled)}")
        )
    if run.hierarchical_reliability is not None:
        product = nines(run.hierarchical_reliability, run.hierarchical_unreliability)
        headlines.append(Headline("Hierarchical approximation", product))
    return headlines


def _service_headlines(service: Continuous, unit: str | None) -> list[Block]:
    last = int(np.argmax(service.times))
    unreliability = service.unreliability[last]
    label = f"Reliability over {duration(service.times[last], unit)} in service"
    headlines: list[Block] = [
        Headline(
            label, nines(service.reliability[last], unreliability), f"unreliability {number(unreliability)}"
        )
    ]
    mttf = service.mttf_status.replace("-", " ") if service.mttf is None else duration(service.mttf, unit)
    return [*headlines, Headline("Mean time to failure", mttf)]


def _run_tables(run: Discrete, model: Architecture) -> list[Block]:
    modules, interfaces, cases = run.modules.columns, run.interfaces.columns, list(run.use_cases.values())
    columns = [
        Column("module", "Module", run.modules.names),
        Column("failure_share", "Share of failures", modules["failure_share"], percent),
        Column("visits", "Visits", modules["visits"]),
        *(call_tables.load_columns(run.modules) if model.has_calls else []),
    ]
    if (modules["time"] > 0).any():
        columns.append(Column("time", "Time", modules["time"], partial(duration, unit=model.time_unit)))
    # A model that was learned from traces without an error has no shares of failures to sort by.
    never_fails = model.has_calls and not run.unreliability
    order = np.argsort(-modules["calls" if never_fails else "failure_share"], kind="stable")
    blocks: list[Block] = [
        Table("modules", f"Modules, {'busiest' if never_fails else 'weakest'} first", columns, order)
    ]
    if model.has_calls:
        blocks += call_tables.load_note(run)
    if not model.is_plain_chain:
        blocks.append(call_tables.entry_table(run))
    if run.operations:
        blocks.append(call_tables.operation_table(run, model.has_calls))
    if run.variables:
        blocks.append(call_tables.value_table(run))
    return [
        *blocks,
        Table(
            "interfaces",
            "Interfaces, weakest first",
            [
                Column("interface", "Interface", run.interfaces.names),
                Column("failure_share", "Share of failures", interfaces["failure_share"], percent),
                Column("transfers", "Transfers", interfaces["transfers"]),
            ],
            np.argsort(-interfaces["failure_share"], kind="stable"),
            most=10,
        ),
        Table(
            "use_cases",
            "Use cases, least reliable first",
            [
                Column("use_case", "Use case", list(run.use_cases)),
                Column("probability", "Share of runs", [case.probability for case in cases], percent),
                Column(
                    "reliability",
                    "Reliability",
                    [case.reliability for case in cases],
                    pair_nines,
                    [(case.reliability, case.unreliability) for case in cases],
                ),
                Column("unreliability", "Unreliability", [case.unreliability for case in cases]),
            ],
            np.argsort([-case.unreliability for case in cases], kind="stable"),
        ),
    ]


def _long_run_table(result: Analysis, service: Continuous) -> Table:
    """The modules by their share of the long-run intensity, for a model that has no END and so no run."""
    from archrel.solve.long_run import long_run_intensity

    long_run = long_run_intensity(result.model, float(service.times.max()))
    shares = result.model.by_owner(long_run.modules) / (long_run.intensity or np.nan)
    columns = [
        Column("module", "Module", result.model.owners),
        Column("failure_share", "Share of the long-run intensity", shares, percent),
    ]
    return Table("modules", "Modules, weakest first", columns, np.argsort(-shares, kind="stable"))


def _service_tables(service: Continuous, unit: str | None, occupancy_shown: bool) -> list[Block]:
    """The tables of R(t) and of the occupancy. The terminal shows the latter only if `occupancy_shown`."""
    pairs = list(zip(service.reliability, service.unreliability, strict=True))
    columns = [
        Column("time", "Time", service.times, partial(duration, unit=unit)),
        Column("reliability", "R(t)", service.reliability, pair_nines, pairs),
        Column("unreliability", "1 - R(t)", service.unreliability),
        Column("hierarchical_reliability", "Hierarchical", service.hierarchical_reliability, nines),
        Column("intensity", with_unit("Intensity", unit, per=True), service.intensity),
    ]
    last = int(np.argmax(service.times))
    occupancy = service.occupancy.array[:, last]
    return [
        Table("in_service", "In service", columns, most=11 if len(pairs) > 100 else 100, spread=True),
        Table(
            "occupancy",
            f"Occupancy at {duration(service.times[last], unit)}",
            [
                Column("module", "Module", service.occupancy.names),
                Column("occupancy", "Occupancy", occupancy, percent),
            ],
            np.argsort(-occupancy, kind="stable"),
            terminal=occupancy_shown,
        ),
    ]


def _pictures(result: Analysis) -> list[Block]:
    from archrel.report.views import pictures

    return pictures.drawing(result) + pictures.service_charts(result)
