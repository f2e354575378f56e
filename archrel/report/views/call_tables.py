"""The tables that `archrel analyze` adds for a model with calls, outages or variables."""

from __future__ import annotations

import numpy as np

from archrel.analysis.analyze.discrete import Discrete, ModuleUse
from archrel.arrays import Floats
from archrel.report.blocks import Block, Column, Table, Text
from archrel.report.numbers import nines, number, pair_nines, percent
from archrel.results import Records

_STORM = 1.5  # a module with at least this load, in calls per visit, is named in a warning sentence
_MOST_STORMS = 3  # the limit on the modules that the sentence names


def load_columns(uses: Records[ModuleUse]) -> list[Column]:
    return [
        Column("calls", "Calls", uses.columns["calls"]),
        Column("load", "Load", _load(uses), _factor),
    ]


def load_note(run: Discrete) -> list[Block]:
    """Sentences that explain visits and calls, and name the modules whose load is multiplied most."""
    load = np.nan_to_num(_load(run.modules))
    worst = [m for m in np.argsort(-load, kind="stable")[:_MOST_STORMS].tolist() if load[m] >= _STORM]
    blocks: list[Block] = [
        Text(
            "Visits are those of a run in which nothing fails. Calls are those really made, retries included."
        )
    ]
    if worst:
        named = ", ".join(f"{run.modules.names[m]} ({_factor(load[m])})" for m in worst)
        blocks.append(Text(f"Retries and fallbacks multiply the load on {named}."))
    return blocks


def _load(uses: Records[ModuleUse]) -> Floats:
    """The calls really made, divided by the visits in a run without failures.

    It is NaN for a module that is only a fallback, since such a run never visits it.
    """
    visits = uses.columns["visits"]
    return np.asarray(uses.columns["calls"] / np.where(visits > 0, visits, np.nan))


def _factor(factor: float) -> str:
    return f"{factor:.2f}x" if 0.1 <= factor < 100 else f"{number(factor, 2)}x"


def entry_table(run: Discrete) -> Table:
    """The reliability of each entry point. With only one it has no rows, since the headline says it all."""
    entries = run.entries.records
    figures = entries.columns
    pairs = list(zip(figures["reliability"], figures["unreliability"], strict=True))
    columns = [
        Column("entry", "Entry point", entries.names),
        Column("probability", "Share of runs", figures["probability"], percent),
        Column("reliability", "Reliability", figures["reliability"], pair_nines, pairs),
        Column("unreliability", "Unreliability", figures["unreliability"]),
    ]
    if run.unreliability_if_handled != run.unreliability:
        columns.append(
            Column("reliability_if_handled", "If handled", figures["reliability_if_handled"], nines)
        )
    order = np.argsort(-figures["unreliability"], kind="stable")
    return Table(
        "entries", "Entry points, least reliable first", columns, order if len(entries) > 1 else [], most=10
    )


def operation_table(run: Discrete, show_load: bool) -> Table:
    figures = run.operations.columns
    columns = [
        Column("operation", "Operation", run.operations.names),
        Column("failure_share", "Share of failures", figures["failure_share"], percent),
        Column("visits", "Visits", figures["visits"]),
        *(load_columns(run.operations) if show_load else []),
    ]
    order = np.argsort(-figures["failure_share"], kind="stable")
    return Table("operations", "Operations, weakest first", columns, order, most=10)


def value_table(run: Discrete) -> Table:
    """Each class of each variable, ranked by its share of failures over its share of visits."""
    variables = run.variables
    visits, failures = (
        np.concatenate([classes.columns[key] for classes in variables.values()])
        for key in ("visit_share", "failure_share")
    )
    risk = failures / np.where(visits > 0, visits, np.nan)
    columns = [
        Column("variable", "Variable", [name for name, classes in variables.items() for _ in classes]),
        Column("class", "Class", [value for classes in variables.values() for value in classes]),
        Column("failure_share", "Share of failures", failures, percent),
        Column("visit_share", "Share of visits", visits, percent),
        Column("relative_risk", "Relative risk", risk, _factor),
    ]
    return Table("variables", "Values, riskiest first", columns, np.argsort(-risk, kind="stable"), most=15)
