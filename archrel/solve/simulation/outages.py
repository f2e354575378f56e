"""Which modules are down in each run: every resource and every replica is drawn once."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.model.architecture import Architecture
from archrel.model.laws import Chance


class Outages:
    """`place[module]` is the module's row in what `draw` returns. Row 0 is for those that are never down."""

    def __init__(self, model: Architecture) -> None:
        owners = [module for module, record in model.records.items() if record.can_be_down]
        self._records, self._resources = [model.records[module] for module in owners], dict(model.resources)
        place = np.zeros(len(model.modules), dtype=int)
        place[owners] = 1 + np.arange(len(owners))
        self.place: Ints = np.append(place[model.owner], 0)
        self.cells = len(owners) + len(self._resources)

    def draw(self, rng: np.random.Generator, size: int, *, in_service: bool) -> Bools:
        """Rows by runs. In service, whatever can be up is up."""

        def is_up(availability: Chance | None) -> Bools:
            if availability is None or in_service:
                return np.full(size, availability is None or availability.value > 0)
            return rng.random(size) >= availability.complement

        resources = {name: is_up(availability) for name, availability in self._resources.items()}

        def all_up(names: tuple[str, ...]) -> Bools:
            return np.asarray(np.all([resources[name] for name in names], axis=0))

        down = np.zeros((len(self._records) + 1, size), dtype=bool)
        for row, record in enumerate(self._records, 1):
            placed = [()] * record.replicas if isinstance(record.replicas, int) else record.replicas
            working = np.zeros(size, dtype=int)
            for names in placed:
                working += is_up(record.availability) & all_up(names)
            down[row] = (working < record.need) | ~all_up(record.runs_on)
        return down
