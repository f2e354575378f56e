"""A result laid out by its view."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from archrel.report.blocks import Block, Later, Table
from archrel.report.text import blocks_text
from archrel.results import Result


@dataclass(frozen=True)
class Document:
    title: str
    blocks: Sequence[Block]

    @property
    def tables(self) -> dict[str, Table]:
        return {block.key: block for block in self.blocks if isinstance(block, Table)}

    def in_full(self) -> Iterator[Block]:
        """The blocks, with those that were put off worked out."""
        for block in self.blocks:
            yield from block.make() if isinstance(block, Later) else [block]

    def __str__(self) -> str:
        return blocks_text(self.blocks)


def lay_out(result: Result) -> Document:
    """Each module of `views` has one function, `view(result) -> Document`."""
    document: Document = importlib.import_module(f"archrel.report.views.{result.view}").view(result)
    return document
