"""What `analyze` adds for a model with calls, outages or variables: load, entry points, operations, values."""

from __future__ import annotations

import numpy as np

from archrel.analysis.analyze.discrete import Discrete, ModuleUse
from archrel.arrays import Floats
from archrel.report.blocks import Block, Column, Table, Text
from archrel.report.numbers import nines, number, pair_nines, percent
from archrel.results import Records

_STORM = 1.5  # calls for each visit, from which the load gets a sentence of its own
_MOST_STORMS = 3


def load_columns(uses: Records[ModuleUse]) -> list[Column]:
    return [
        Column("calls", "Calls", uses.columns["calls"]),
        Column("load", "Load", _load(uses), _times),
    ]


def load_note(run: Discrete) -> list[Block]:
    """What the load is, and where retries and fallbacks multiply it."""
    load = np.nan_to_num(_load(run.modules))
    worst = [m for m in np.argsort(-load, kind="stable")[:_MOST_STORMS].tolist() if load[m] >= _STORM]
    blocks: list[Block] = [
        Text(
            "Visits are those of a run in which nothing fails. Calls are those really made, retries included."
        )
    ]
    if worst:
        named = ", ".join(f"{run.modules.names[m]} ({_times(load[m])})" for m in worst)
        blocks.append(Text(f"Retries and fallbacks multiply the load on {named}."))
    return blocks


def _load(uses: Records[ModuleUse]) -> Floats:
    """Calls for each visit; undefined for a module that is only a fallback."""
    visits = uses.columns["visits"]
    return np.asarray(uses.columns["calls"] / np.where(visits > 0, visits, np.nan))


def _times(factor: float) -> str:
    return f"{factor:.2f}x" if 0.1 <= factor < 100 else f"{number(factor, 2)}x"


def entry_table(run: Discrete) -> Table:
    """Empty where there is one entry point, whose figures are the headline's."""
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


def operation_table(run: Discrete, loaded: bool) -> Table:
    figures = run.operations.columns
    columns = [
        Column("operation", "Operation", run.operations.names),
        Column("failure_share", "Share of failures", figures["failure_share"], percent),
        Column("visits", "Visits", figures["visits"]),
        *(load_columns(run.operations) if loaded else []),
    ]
    order = np.argsort(-figures["failure_share"], kind="stable")
    return Table("operations", "Operations, weakest first", columns, order, most=10)


def value_table(run: Discrete) -> Table:
    """Each class of each variable, by how much likelier than on average a visit is to fail with it."""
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
        Column("relative_risk", "Relative risk", risk, _times),
    ]
    return Table("variables", "Values, riskiest first", columns, np.argsort(-risk, kind="stable"), most=15)
