"""Which modules are down in each run: every resource and every replica is drawn once."""

from __future__ import annotations

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.model.architecture import Architecture
from archrel.model.laws import Chance


class OutageSampler:
    """Draws the outages for a batch of runs.

    `row[module]` is the module's row in what `draw` returns. Row 0 is for START and for the modules that are
    never down. `cells` is the number of flags that each run needs.
    """

    def __init__(self, model: Architecture) -> None:
        owners = [module for module, record in model.records.items() if record.can_be_down]
        self._records, self._resources = [model.records[module] for module in owners], dict(model.resources)
        row = np.zeros(len(model.modules), dtype=int)
        row[owners] = 1 + np.arange(len(owners))
        self.row: Ints = np.append(row[model.owner], 0)
        self.cells = len(owners) + len(self._resources)

    def draw(self, rng: np.random.Generator, size: int, *, in_service: bool) -> Bools:
        """Whether each module is down, with a column for each of `size` runs.

        In service nothing is drawn: a resource or replica is down only if its availability is 0.
        """

        def is_up(availability: Chance | None) -> Bools:
            if availability is None or in_service:
                return np.full(size, availability is None or availability.value > 0)
            return rng.random(size) >= availability.complement

        resources = {name: is_up(availability) for name, availability in self._resources.items()}

        def all_up(names: tuple[str, ...]) -> Bools:
            return np.asarray(np.all([resources[name] for name in names], axis=0))

        down = np.zeros((len(self._records) + 1, size), dtype=bool)
        for number, record in enumerate(self._records, 1):
            replicas = [()] * record.replicas if isinstance(record.replicas, int) else record.replicas
            working = np.zeros(size, dtype=int)
            for names in replicas:
                working += is_up(record.availability) & all_up(names)
            down[number] = (working < record.need) | ~all_up(record.runs_on)
        return down
