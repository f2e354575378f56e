"""The report of `archrel check` on an architecture."""

from __future__ import annotations

from archrel.analysis.check import Check
from archrel.report.blocks import Headline
from archrel.report.document import Document
from archrel.report.numbers import counted


def view(result: Check) -> Document:
    size = f"{counted(result.modules, 'module')}, order {result.order}, {counted(result.states, 'state')}"
    return Document("Check", [Headline("The model is valid", size)])
