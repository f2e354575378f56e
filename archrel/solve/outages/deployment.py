"""Each module's chance of being down, from its replicas, how many it needs, and the resources they use."""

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
    """The `modules` that can be down, and the resources that they need.

    `used` lists all those resources, and `shared` the ones that more than one module or replica needs. Given
    which shared resources are down, the modules are up or down independently of each other. Any other
    resource only lowers the availability of the one replica or module that needs it. `resource_up` and
    `resource_down` hold the chances of the shared resources.
    """

    def __init__(self, model: Architecture, reached: Bools) -> None:
        """A module counts only if it, or one of its operations, is marked as `reached` by a run."""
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
        """The chances that each module is up and that it is down, in some states of the shared resources.

        `down[state, resource]` says whether the resource is down. Both results are indexed by state and
        module.
        """
        state = {name: (1.0 * ~down[:, r], 1.0 * down[:, r]) for r, name in enumerate(self.shared)}

        def with_all(up: Floats, failed: Floats, names: Iterable[str]) -> tuple[Floats, Floats]:
            """The chances of being up and down for something that also needs all the named resources."""
            for name in names:
                resource_up, resource_down = state[name] if name in state else self._resources[name]
                up, failed = up * resource_up, failed + up * resource_down
            return up, failed

        chances = np.empty((2, len(down), len(self.modules)))
        for column, record in enumerate(self._records):
            replica = [np.full(len(down), side) for side in record.availability or _ALWAYS]
            # working[k] is the chance that k replicas are up so far. The last row stands for `need` or more.
            working = np.zeros((record.need + 1, len(down)))
            working[0] = 1
            for names in [()] * record.replicas if isinstance(record.replicas, int) else record.replicas:
                up, failed = with_all(replica[0], replica[1], names)
                gained = working[:-1] * up
                working[:-1] *= failed
                working[1:] += gained
            chances[:, :, column] = with_all(working[-1], working[:-1].sum(axis=0), record.runs_on)
        return chances[0], chances[1]


def _needs(record: Module) -> list[str]:
    """The resources that the module needs, each listed once for every use by the module or a replica."""
    replicas = () if isinstance(record.replicas, int) else record.replicas
    return [*record.runs_on, *(name for names in replicas for name in names)]
