"""The report of `archrel learn`: what the recorded runs contain, and the evidence for each module."""

from __future__ import annotations

from functools import partial

import numpy as np

from archrel.learn.summary import CallEvidence, Learning
from archrel.report.blocks import Bars, Block, Column, Headline, Later, Table
from archrel.report.document import Document, model_settings
from archrel.report.numbers import counted, nines, number

_BARS = 20  # the limit on the bars in a chart


def view(result: Learning) -> Document:
    names, modules, interfaces = result.modules.names, result.modules.columns, result.interfaces.values()
    ranking = np.lexsort((-modules["visits"], -modules["failures"]))
    busiest = np.argsort(-modules["visits"], kind="stable")[:_BARS]
    background = modules["background_errors"]
    blocks: list[Block] = [
        Headline("Runs", f"{result.runs:,}", f"{result.failed_runs:,} failed"),
        Headline("Model", *_size(result)),
        Headline(
            "Reliability of one run",
            f"{nines(result.observed_reliability, 1 - result.observed_reliability)} observed, "
            f"{nines(result.reliability, 1 - result.reliability)} in the model",
            f"{nines(result.reliability_if_handled)} if the untested calls are handled"
            if result.reliability_if_handled > result.reliability
            else "",
        ),
        Table(
            "modules",
            "Modules, most failures first",
            [
                Column("module", "Module", names),
                Column("visits", "Calls" if result.calls else "Visits", modules["visits"]),
                Column("failures", "Failures", modules["failures"]),
                Column("handled_errors", "Handled errors", modules["handled_errors"]),
                *([Column("background_errors", "Background errors", background)] if background.any() else []),
                Column(
                    "upper_bound", "Upper bound (95%)", modules["upper_bound"], lambda bound: number(bound, 2)
                ),
            ],
            ranking,
        ),
        Table(
            "interfaces",
            "Interfaces that failed",
            [
                Column("interface", "Interface", list(result.interfaces)),
                Column("transfers", "Transfers", [interface.transfers for interface in interfaces]),
                Column("failures", "Failures", [interface.failures for interface in interfaces]),
            ],
            np.argsort([-interface.failures for interface in interfaces], kind="stable"),
        ),
        *_call_tables(result),
        Later(partial(_pictures, result)),
        Bars(
            "Visits", "Visits in a run", [names[m] for m in busiest], modules["visits"][busiest] / result.runs
        ),
    ]
    return Document("Learned model", blocks, model_settings(result.model))


def _pictures(result: Learning) -> list[Block]:
    from archrel.report.views.call_pictures import call_graph_drawing

    return call_graph_drawing(result.model)


def _size(result: Learning) -> tuple[str, str]:
    """The value and the detail of the headline on the model's size."""
    model, modules = result.model, counted(len(result.modules), "module")
    if not result.calls:
        return f"{modules}, order {result.order}", counted(result.contexts, "context")
    variants = len(model.modules) - len(model.owners) - len(model.operations)
    more = f", {counted(variants, 'further variant')}" if variants else ""
    return f"{modules} with calls", counted(len(model.operations), "operation") + more


def _call_tables(result: Learning) -> list[Block]:
    """The tables of retries, fallbacks, and redundant, optional and untested calls."""

    def table(key: str, title: str, chosen: list[CallEvidence], **headings: str) -> Block:
        fields = {"caller": "Caller", "callee": "Callee", **headings}
        cells = {name: [getattr(call, name) for call in chosen] for name in fields}
        for name in cells.keys() & {"fallbacks", "redundant_with"}:
            cells[name] = [", ".join(names) for names in cells[name]]
        return Table(key, title, [Column(name, fields[name], cells[name]) for name in fields])

    calls = result.calls
    return [
        table(
            "retries",
            "Retries",
            [call for call in calls if call.attempts > 1],
            attempts="Attempts",
            retried="Calls retried",
            failed="Failed for good",
        ),
        table(
            "fallbacks",
            "Fallbacks",
            [call for call in calls if call.fallbacks],
            fallbacks="Fallback",
            fell_back="Used",
            failed="Of failures",
        ),
        table(
            "redundant",
            "Redundant calls, of which not all need succeed",
            [call for call in calls if call.redundant_with],
            redundant_with="In parallel with",
            calls="Calls",
        ),
        table(
            "optional",
            "Optional calls",
            [call for call in calls if call.survived or call.handling == "not awaited"],
            handling="Handling",
            survived="Survived",
            fatal="Fatal",
        ),
        table(
            "untested",
            "Calls that never failed for good, so their handling is unknown",
            [call for call in calls if call.handling == "unknown"],
            calls="Calls",
        ),
    ]
