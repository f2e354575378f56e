"""Blocks as plain text. Nothing in it is markup, and control characters are written as escapes."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Sequence

from archrel.errors import printable
from archrel.report.blocks import Block, Headline, Table, Text

WIDTH = 100


def blocks_text(blocks: Sequence[Block]) -> str:
    parts: list[str] = []
    previous: Block | None = None
    for block in blocks:
        if isinstance(block, Headline):
            text = printable(
                f"{block.label}: {block.value}" + (f"  ({block.detail})" if block.detail else "")
            )
        elif isinstance(block, Text):
            text = wrap(block.text)
        elif isinstance(block, Table) and block.terminal and len(block):
            text = table_text(block)
        else:
            continue
        if previous is not None:
            parts.append("\n\n" if isinstance(block, Table) or isinstance(previous, Table) else "\n")
        parts.append(text)
        previous = block
    return "".join(parts)


def wrap(text: str, indent: str = "") -> str:
    return textwrap.fill(
        printable(text), WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def table_text(table: Table) -> str:
    rows = [
        [printable(text) for text in row]
        for row in [[c.header for c in table.columns], *table.cells(table.most)]
    ]
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    left = table.text_columns()
    lines = [printable(table.title)] if table.title else []
    for row in rows:
        gaps = [" " * (width - display_width(text)) for text, width in zip(row, widths, strict=True)]
        padded = (
            text + gap if flush else gap + text for text, gap, flush in zip(row, gaps, left, strict=True)
        )
        lines.append(("  " + "  ".join(padded)).rstrip())
    if len(table) > table.most:
        lines.append(f"  ({table.most} of {len(table):,} rows; --json has them all)")
    return "\n".join(lines)


def display_width(text: str) -> int:
    """In columns of a fixed-width font."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
