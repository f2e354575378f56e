"""The report of `archrel record`: how many runs were written, and where they failed."""

from __future__ import annotations

from archrel.report.blocks import Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import counted
from archrel.source.recording import Recording


def view(result: Recording) -> Document:
    rows = sorted(result.modules.items(), key=lambda row: (-row[1].failures, -row[1].visits))
    headline = Headline(
        "Runs", f"{result.runs:,}", f"{result.failed:,} failed; {counted(result.visits, 'visit')}"
    )
    columns = [
        Column("module", "Module", [name for name, _ in rows]),
        Column("visits", "Visits", [module.visits for _, module in rows]),
        Column("failures", "Failures", [module.failures for _, module in rows]),
    ]
    table = Table("modules", "Modules, most failures first", columns, most=10, terminal=bool(rows))
    return Document("Recorded runs", [headline, table])
