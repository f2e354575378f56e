"""The parts that a ranking lists: modules, then what lies within them, then interfaces."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture


class Parts:
    """`nested` holds the operations, and the `when` entries that have a law of their own.

    A module stands for all that lies within it. The first `count` parts have laws, and the rest are interfaces.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        cases = [m for m, record in model.records.items() if record.condition and record.law is not None]
        self.nested = [*model.operations, *sorted(cases)]
        self.owners = len(model.owners)
        self.count = self.owners + len(self.nested)

    def module(self, part: int) -> int:
        return part if part < self.owners else self.nested[part - self.owners]

    def members(self, part: int) -> list[int]:
        return self.model.hierarchy.members(self.module(part))

    def total(self, modules: Floats, interfaces: Floats) -> Floats:
        """A figure for each part, from those along the model's `modules` and `interfaces`."""
        within = [modules[self.members(part)].sum() for part in range(self.owners, self.count)]
        return np.concatenate([self.model.by_owner(modules), within, interfaces])
