"""The stages between decoding and the finished runs, which are the same on one machine and on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from archrel.traces.assembly.survey import MergedSurvey, Services
from archrel.traces.assembly.walk import PartitionResult, assemble
from archrel.traces.engine import relink
from archrel.traces.engine.shuffle import SpanBlock
from archrel.traces.findings import Findings, Odd
from archrel.traces.settings import Settings
from archrel.traces.spans import Rows, Spans

Output = TypeVar("Output")


class Store(Protocol):
    """Holds all decoded spans, locally or on a cluster, and runs tasks on them.

    Tasks must be pure and picklable. `each_partition` gives its task the spans of whole traces, and `indices`
    restricts it to some of the partitions.
    """

    def each_block(self, task: Callable[[SpanBlock], Output]) -> list[Output]: ...

    def replace_blocks(self, task: Callable[[SpanBlock], SpanBlock]) -> None: ...

    def each_partition(
        self, task: Callable[[list[Spans]], Output], indices: Sequence[int] | None = None
    ) -> list[Output]: ...


@dataclass(frozen=True)
class Assembler:
    """Calling it assembles the stored spans into runs. It can be called again to build the call trees."""

    store: Store
    settings: Settings
    services: Services

    @classmethod
    def prepare(cls, store: Store, settings: Settings, findings: Findings) -> Assembler:
        """List the services of the whole input, and join the traces that span links connect."""
        contents = store.each_block(_contents)
        services = Services.of({pair for pairs, _ in contents for pair in pairs}, settings, findings)
        if any(len(links) for _, links in contents):
            links = np.concatenate([links for _, links in contents])
            present = store.each_block(partial(relink.present, np.unique(links["to_trace"])))
            moves = relink.plan(links, {trace: high for part in present for trace, high in part.items()})
            findings.add(Odd.JOINED, len(np.unique(moves["trace"])))
            store.replace_blocks(partial(relink.move, moves))
        return cls(store, settings, services)

    def __call__(self, calls: bool) -> list[PartitionResult]:
        """Assemble every partition. With `calls`, build the call trees too.

        The first pass also surveys each partition. One that needs facts from the whole input is assembled in
        a second pass, with the merged surveys.
        """
        task = partial(assemble, settings=self.settings, services=self.services, calls=calls)
        parts = self.store.each_partition(partial(task, merged_survey=None))
        if again := [index for index, part in enumerate(parts) if part.needs_second_pass]:
            merged_survey = MergedSurvey.of([part.survey for part in parts])
            redone = self.store.each_partition(partial(task, merged_survey=merged_survey), again)
            parts = [part for part in parts if not part.needs_second_pass] + redone
        return parts


def _contents(block: SpanBlock) -> tuple[set[tuple[str, str]], Rows]:
    """The (service, namespace) pairs in a block, and its span links."""
    return {(label.service, label.namespace) for label in block.labels}, block.links
