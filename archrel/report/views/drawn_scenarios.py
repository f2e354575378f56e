"""`archrel simulate --scenarios` and `--cover`: how many scenarios there are, and each one's visits."""

from __future__ import annotations

from archrel.analysis.simulation.scenarios import Scenarios
from archrel.model.flow import ARROW
from archrel.report.blocks import Column, Headline, Table
from archrel.report.document import Document
from archrel.report.numbers import counted

_WIDTH = 80


def view(result: Scenarios) -> Document:
    lengths = result.paths.lengths
    how = (
        "every transition is taken"
        if result.method == "cover"
        else f"from the usage profile, seed {result.seed}"
    )
    columns = [
        Column("visits", "Visits", lengths),
        Column("scenario", "Scenario", [f" {ARROW} ".join(names) for names in result.scenarios], _shortened),
    ]
    answer = Headline("Test scenarios", f"{len(lengths):,}", f"{counted(int(lengths.sum()), 'visit')}; {how}")
    return Document(result.model.name or "Test scenarios", [answer, Table("scenarios", "", columns, most=10)])


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."
