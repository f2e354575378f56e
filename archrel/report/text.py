"""Blocks as plain text. Nothing in it is markup, and control characters are written as escapes."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from archrel.errors import printable
from archrel.report.blocks import Block, Headline, Table, Text

WIDTH = 100  # the column at which paragraphs wrap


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
            text = str(block)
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
