"""The variables of many runs: which `when` entries hold, and what a visit sets.

The solvers put the values into the states of the chain. Here each run carries its own.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.model.architecture import Architecture
from archrel.solve.simulation.categorical import Categorical


def read_variables(model: Architecture) -> list[str]:
    """Those that some module tests or uses. No other can change a run."""
    read = {name for record in model.records.values() for name in (*record.uses, *(record.condition or ()))}
    return [name for name in model.variables if name in read]


class Variables:
    """Values are class numbers, variables by runs. With N modules, N is START, which sets the initial ones."""

    def __init__(self, model: Architecture, has_row: Bools) -> None:
        self.names, size = read_variables(model), len(model.modules) + 1
        classes = [model.variables[name].classes for name in self.names]
        cases: dict[int, list[int]] = {}
        self._has = np.zeros((3, size), dtype=bool)  # a law, `sets`, `next`
        self._admits = [np.ones((size, len(listed)), dtype=bool) for listed in classes]
        for case, record in sorted(model.records.items()):
            if record.condition is not None:
                cases.setdefault(model.hierarchy.parents[case], []).append(case)
                self._has[:, case] = record.law is not None, record.sets is not None, has_row[case]
                for name, listed, admits in zip(self.names, classes, self._admits, strict=True):
                    admits[case] = np.isin(listed, record.condition.get(name, listed))
        # Each module's entries from the last to the first, so that the first that matches is applied last.
        self._cases = np.full((max(map(len, cases.values()), default=0), size), -1)
        for module, entries in cases.items():
            self._cases[: len(entries), module] = entries[::-1]

        sets = {module: record.sets for module, record in model.records.items() if record.sets}
        sets[size - 1] = {name: model.variables[name].initial for name in self.names}
        self._row, rows = np.full((len(self.names), size), -1), list[list[tuple[int, float]]]()
        for module, assigned in sets.items():
            for place, name in enumerate(self.names):
                if name in assigned:
                    self._row[place, module] = len(rows)
                    rows.append([(classes[place].index(c), weight) for c, weight in assigned[name].items()])
        self._assigned = Categorical.of(rows)

    def select(self, module: Ints, values: Ints) -> Ints:
        """Three rows: whose law, whose `sets` and whose `next` hold for each visit."""
        chosen = np.tile(module, (3, 1))
        for entries in self._cases:
            (places,) = np.nonzero(entries[module] >= 0)
            case = entries[module[places]]
            for admits, value in zip(self._admits, values, strict=True):
                matches = admits[case, value[places]]
                places, case = places[matches], case[matches]
            chosen[:, places] = np.where(self._has[:, case], case, chosen[:, places])
        return chosen

    def assign(self, setter: Ints, values: Ints, rng: np.random.Generator) -> None:
        for rows, value in zip(self._row, values, strict=True):
            (places,) = np.nonzero(rows[setter] >= 0)
            value[places] = self._assigned.draw(rows[setter[places]], rng.random(len(places)))
