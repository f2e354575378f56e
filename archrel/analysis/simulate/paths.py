"""Simulated runs in the order in which they were drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from archrel.arrays import Ints
from archrel.errors import InputError
from archrel.model.architecture import Architecture
from archrel.solve.simulation.walk import BatchResult
from archrel.traces.runs import FAILED_HANDOVER, FAILED_VISIT, SUCCEEDED, Runs, count_paths

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Paths:
    """One path for each run, which may be empty. `Runs` has the same layout, but counts equal paths once.

    `codes` holds the visits of all runs, one run after another, as indices into `modules`. `lengths` and
    `outcomes` have an entry for each run.
    """

    modules: Sequence[str]
    codes: Ints
    lengths: Ints
    outcomes: Ints

    def counted(self) -> Runs:
        """The runs with equal paths counted together. Runs without a visit are left out."""
        kept = self.lengths > 0
        if not kept.any():
            raise InputError(
                "every run went straight from START to END, so none was kept. Start in a module."
            )
        runs = count_paths(self.modules, self.codes, self.lengths[kept], self.outcomes[kept])
        left_out = f"Runs that go straight from START to END are left out ({(~kept).sum():,})."
        return runs if kept.all() else replace(runs, notices=(left_out,))

    def named(self) -> tuple[tuple[str, ...], ...]:
        """The names of the modules that each run visits."""
        return self.by_run(np.array(list(self.modules), dtype=object)[self.codes].tolist())

    def by_run(self, items: Sequence[Item]) -> tuple[tuple[Item, ...], ...]:
        """Split `items`, which has an entry for each visit, into a tuple for each run."""
        ends = np.cumsum(self.lengths).tolist()
        return tuple(tuple(items[begin:end]) for begin, end in zip([0, *ends], ends, strict=False))


def paths_of(model: Architecture, walked: Sequence[BatchResult]) -> Paths:
    """Join the kept visits of these batches, and mark how each run ended."""
    codes = np.concatenate([batch.visits[0] for batch in walked])
    lengths = np.concatenate([batch.lengths for batch in walked])
    failed = np.concatenate([batch.culprit for batch in walked]) >= 0
    unreached = np.concatenate([batch.unreached for batch in walked])
    dropped = unreached >= 0
    # A run that fails in a hand-over ends with the module that it did not reach.
    codes = np.insert(codes, np.cumsum(lengths)[dropped], unreached[dropped])
    outcomes = np.select([dropped, failed], [FAILED_HANDOVER, FAILED_VISIT], SUCCEEDED).astype(np.int8)
    return Paths(model.modules, codes, lengths + dropped, outcomes)
