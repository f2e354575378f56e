"""A one-line summary of an export. `archrel export` itself prints the exported text."""

from __future__ import annotations

from archrel.exporters.export import Export
from archrel.report.blocks import Headline
from archrel.report.document import Document
from archrel.report.numbers import counted


def view(result: Export) -> Document:
    return Document("Export", [Headline("Format", result.format, counted(result.text.count("\n"), "line"))])
