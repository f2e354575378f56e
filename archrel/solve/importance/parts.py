"""The parts that a ranking lists: the modules, then their operations and `when` entries, then interfaces."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Floats
from archrel.model.architecture import Architecture


class Parts:
    """Numbers the parts of a model.

    The first `owners` parts are the top-level modules, each of which stands for all that lies within it. Then
    come the parts in `nested`: the operations, and the `when` entries that have a law of their own. These
    make `count` parts together, and the rest are the interfaces.
    """

    def __init__(self, model: Architecture) -> None:
        self.model = model
        cases = [m for m, record in model.records.items() if record.condition and record.law is not None]
        self.nested = [*model.operations, *sorted(cases)]
        self.owners = len(model.owners)
        self.count = self.owners + len(self.nested)

    def module(self, part: int) -> int:
        """The part's index in the model's `modules`. The part must not be an interface."""
        return part if part < self.owners else self.nested[part - self.owners]

    def members(self, part: int) -> list[int]:
        """The indices of the part and of all that lies within it, in the model's `modules`."""
        return self.model.hierarchy.members(self.module(part))

    def total(self, modules: Floats, interfaces: Floats) -> Floats:
        """Sum figures by part. The arguments run over the model's `modules` and its `interfaces`."""
        within = [modules[self.members(part)].sum() for part in range(self.owners, self.count)]
        return np.concatenate([self.model.by_owner(modules), within, interfaces])
