"""The report of `archrel validate`: the worst what-if error, then predicted beside observed figures.

A what-if asks for the unreliability if one module also failed on a given share of its visits.
"""

from __future__ import annotations

import numpy as np

from archrel.analysis.validate.validate import WHAT_IF_RATE, FigureComparison, Validation
from archrel.report.blocks import Bars, Block, Column, Headline, Table, Text
from archrel.report.document import Document
from archrel.report.numbers import counted, nines
from archrel.results import Records

_BARS = 20  # the limit on the bars in a chart


def view(result: Validation) -> Document:
    reliability, unreliability, what_ifs = result.reliability, result.unreliability, result.what_ifs
    errors = np.nan_to_num(np.abs(what_ifs.columns["error"]))
    worst = np.argsort(-errors.round(9), kind="stable")[:_BARS]
    standard_error = what_ifs.columns["standard_error"][worst[0]]
    noise = "" if np.isnan(standard_error) else f", noise {_percent(standard_error)}"
    learned = f", learned from {result.training_runs:,} others" if result.training_runs else ""
    blocks: list[Block] = [
        Headline(
            "Worst what-if error",
            _percent(result.worst_error),
            f"{what_ifs.names[worst[0]]}{noise}; first order {_percent(result.worst_first_order_error)}",
        ),
        Headline(
            "Reliability of one run",
            f"{nines(reliability.observed, unreliability.observed)} observed, "
            f"{nines(reliability.predicted, unreliability.predicted)} predicted",
            f"first order {nines(reliability.first_order, unreliability.first_order)}",
        ),
        Text(
            f"{counted(result.runs, 'run')}, of which {result.failed_runs:,} failed, against a model of order "
            f"{result.order}{learned}. An error within about twice the noise may be due to sampling alone."
        ),
        _table(
            "what_ifs",
            f"Unreliability if the module also failed on {WHAT_IF_RATE:.0%} of its visits",
            what_ifs,
        ),
        _table("visits", "Visits in a run", result.visits),
        Bars("What-if errors", "Error (%)", [what_ifs.names[m] for m in worst], 100 * errors[worst]),
    ]
    return Document("Validation", blocks)


def _table(key: str, title: str, records: Records[FigureComparison]) -> Table:
    figures = records.columns
    columns = [
        Column("module", "Module", records.names),
        Column("observed", "Observed", figures["observed"]),
        Column("predicted", "Predicted", figures["predicted"]),
        Column("error", "Error", figures["error"], _signed),
        Column("standard_error", "Noise", figures["standard_error"], _percent),
        Column("first_order", "First order", figures["first_order"]),
        Column("first_order_error", "Its error", figures["first_order_error"], _signed),
    ]
    return Table(key, title, columns, np.argsort(-np.abs(figures["error"]).round(9), kind="stable"))


def _percent(share: float) -> str:
    return f"{share:.2%}"


def _signed(share: float) -> str:
    return f"{round(share, 4) + 0.0:+.2%}"
