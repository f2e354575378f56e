"""Which modules are down, given which resources are: replicas, quorums and shared hosts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.model.architecture import Architecture
from archrel.model.laws import Chance
from archrel.model.module import Module

_ALWAYS = Chance(1.0, 0.0)


class Deployment:
    """The `modules` that can be down, and the resources that are `shared` by two modules or replicas.

    Given the state of the shared resources, the modules are up or down independently of each other.
    Every other resource is folded into the one replica or module that needs it.
    """

    def __init__(self, model: Architecture, reached: Bools) -> None:
        """Only the modules that are `reached`, themselves or through an operation, count."""
        owners = {model.hierarchy.owner(module) for module in model.records if reached[module]}
        self.modules = [m for m in sorted(owners) if m in model.records and model.records[m].can_be_down]
        self._records, self._resources = [model.records[module] for module in self.modules], model.resources
        needs = Counter(name for record in self._records for name in _needs(record))
        self.used = [name for name in model.resources if name in needs]
        self.shared = [name for name in self.used if needs[name] > 1]
        self.resource_up, self.resource_down = (
            np.array([model.resources[name] for name in self.shared]).reshape(-1, 2).T
        )

    @cached_property
    def unavailability(self) -> Floats:
        """Each module's chance of being down, to first order in the chances of the shared resources."""
        count = len(self.shared)
        down = self.given(np.eye(count + 1, count, dtype=bool) | (self.resource_up == 0))[1]
        return np.asarray(np.minimum(down[-1] + self.resource_down @ (down[:-1] - down[-1]), 1.0))

    def given(self, down: Bools) -> tuple[Floats, Floats]:
        """The chances that each module is up and down, by state and module. `down` is by state and resource."""
        state = {name: (1.0 * ~down[:, r], 1.0 * down[:, r]) for r, name in enumerate(self.shared)}

        def with_all(up: Floats, lost: Floats, names: Iterable[str]) -> tuple[Floats, Floats]:
            for name in names:
                there, gone = state[name] if name in state else self._resources[name]
                up, lost = up * there, lost + up * gone
            return up, lost

        chances = np.empty((2, len(down), len(self.modules)))
        for place, record in enumerate(self._records):
            own = [np.full(len(down), side) for side in record.availability or _ALWAYS]
            working = np.zeros((record.need + 1, len(down)))  # by replicas that are up, to `need` at most
            working[0] = 1
            for names in [()] * record.replicas if isinstance(record.replicas, int) else record.replicas:
                up, lost = with_all(own[0], own[1], names)
                gained = working[:-1] * up
                working[:-1] *= lost
                working[1:] += gained
            chances[:, :, place] = with_all(working[-1], working[:-1].sum(axis=0), record.runs_on)
        return chances[0], chances[1]


def _needs(record: Module) -> list[str]:
    replicas = () if isinstance(record.replicas, int) else record.replicas
    return [*record.runs_on, *(name for names in replicas for name in names)]
