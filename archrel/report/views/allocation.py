"""The report of `archrel allocate`: what the failure budgets achieve, then each module's budget."""

from __future__ import annotations

from functools import partial

import numpy as np

from archrel.analysis.allocate.allocate import Allocation
from archrel.report.blocks import Bars, Block, Column, Headline, Table, Text
from archrel.report.document import Document, model_settings
from archrel.report.numbers import duration, nines, number, pair_nines, with_unit

_BARS = 15  # the limit on the bars in a chart
_METHODS = {
    "equal": "Each module gets the same reliability per visit.",
    "usage": "Each module may cause the same number of failures, so a busier one must be better.",
    "cost": "These are the cheapest improvements.",
}


def view(result: Allocation) -> Document:
    figures, unit = result.modules.columns, result.time_unit
    blocks: list[Block] = []
    if result.intensity is not None:
        blocks.append(
            Headline(with_unit("Intensity with these budgets", unit, per=True), number(result.intensity))
        )
    if result.reliability is not None:
        value, detail = nines(result.reliability, result.unreliability), number(result.unreliability)
        blocks.append(Headline("Reliability of one run with these budgets", value, f"unreliability {detail}"))
    if result.reliability_if_handled is not None and result.unreliability_if_handled != result.unreliability:
        blocks.append(
            Headline("If handled", nines(result.reliability_if_handled, result.unreliability_if_handled))
        )
    if result.cost is not None:
        blocks.append(Headline("Cost", number(result.cost)))
    improvement = np.nan_to_num(figures["improvement"])
    order = np.argsort(-improvement, kind="stable")
    to_improve = order[improvement[order] > 1]
    blocks.append(
        Text(f"{_METHODS[result.method]} Modules to improve: {len(to_improve):,} of {len(order):,}.")
    )
    pairs = np.column_stack([figures["reliability"], figures["unreliability"]])
    columns = [
        Column("module", "Module", result.modules.names),
        Column("reliability", "Reliability per visit", figures["reliability"], _reliability, pairs.tolist()),
        Column("unreliability", "Unreliability", figures["unreliability"]),
    ]
    needed = np.where(figures["fixed"], np.nan, figures["improvement"])
    optional = [
        Column("rate", with_unit("Rate", unit, per=True), figures["rate"]),
        Column("improvement", "Cut failures by", figures["improvement"], _factor, needed),
        Column("test_time", "Further testing", figures["test_time"], partial(duration, unit=unit)),
    ]
    columns += [column for column in optional if not np.isnan(column.values).all()]
    if figures["fixed"].any():
        columns.append(Column("fixed", "Fixed", figures["fixed"].tolist()))
    blocks.append(Table("modules", "The worst that each module may be", columns, order))
    if len(to_improve):
        names = [result.modules.names[module] for module in to_improve[:_BARS]]
        blocks.append(
            Bars("Improvement needed", "Present failures over budget", names, improvement[to_improve[:_BARS]])
        )
    return Document(result.model.name or "Budgets", blocks, model_settings(result.model))


def _reliability(pair: list[float]) -> str:
    return "-" if np.isnan(pair[0]) else pair_nines(pair)


def _factor(improvement: float) -> str:
    return f"{number(improvement, 3)} times" if improvement > 1 else "good enough"
