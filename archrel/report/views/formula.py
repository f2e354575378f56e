"""The report of `archrel formula`: the formula, its present value, its symbols, and the visits."""

from __future__ import annotations

from archrel.analysis.formula.formula import Formula
from archrel.report.blocks import Block, Column, Headline, Table
from archrel.report.document import Document, model_settings
from archrel.report.numbers import nines, number, where_all_is

_LONGEST_SHOWN = 200  # the limit on the characters of a cell, since all rows are padded to the longest


def view(result: Formula) -> Document:
    detail = f"{result.method}; unreliability {number(result.unreliability)}"
    values = [symbol.value for symbol in result.symbols.values()]
    visits = [written.expression for written in result.visits.values()]
    blocks: list[Block] = [
        Headline("Reliability of one run", result.expression),
        Headline("At the present values", nines(result.reliability, result.unreliability), detail),
        Table(
            "symbols",
            "Symbols",
            [
                Column("name", "Name", list(result.symbols)),
                Column("expression", "Written as", [symbol.expression for symbol in result.symbols.values()]),
                Column("value", "Present value", values, lambda value: number(value, 15)),
            ],
        ),
        Table(
            "visits",
            "Visits in a run",
            [Column("module", "Module", list(result.visits)), Column("expression", "Visits", visits, _brief)],
        ),
    ]
    return Document(result.model.name or "Formula", blocks, model_settings(result.model))


def _brief(text: str) -> str:
    return text if len(text) <= _LONGEST_SHOWN else f"({len(text):,} characters; {where_all_is()} has them)"
