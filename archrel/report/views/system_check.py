"""The report of `archrel check` on an availability file."""

from __future__ import annotations

from archrel.availability.check import SystemCheck
from archrel.report.blocks import Headline
from archrel.report.document import Document
from archrel.report.numbers import counted


def view(result: SystemCheck) -> Document:
    rules = f"{counted(result.variables, 'variable')}, {counted(result.events, 'event')}"
    size = f"{rules}, {counted(result.states, 'state')}, {result.up_states:,} up"
    return Document("Check", [Headline("The system is valid", size)])
