"""The variables of many runs: which `when` entries apply to a visit, and which values the visit sets.

The solvers put the values into the states of the chain. Here each run carries its own.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Bools, Ints
from archrel.model.architecture import Architecture
from archrel.solve.simulation.categorical import Categorical


def read_variables(model: Architecture) -> list[str]:
    """The variables that some module tests or uses. No other variable can change a run."""
    read = {name for record in model.records.values() for name in (*record.uses, *(record.condition or ()))}
    return [name for name in model.variables if name in read]


class Variables:
    """Applies the modules' `when` and `sets` to an array of values.

    That array has a row for each variable in `names` and a column for each run, and holds the index of the
    variable's class. With N modules, the index N is START, which sets the initial values. `has_row` says
    which `when` entries have transitions of their own.
    """

    def __init__(self, model: Architecture, has_row: Bools) -> None:
        self.names, size = read_variables(model), len(model.modules) + 1
        classes = [model.variables[name].classes for name in self.names]
        cases: dict[int, list[int]] = {}
        self._has = np.zeros((3, size), dtype=bool)  # whether each entry gives a law, `sets` and `next`
        # For each variable, whether each entry's condition allows each of its classes.
        self._admits = [np.ones((size, len(listed)), dtype=bool) for listed in classes]
        for case, record in sorted(model.records.items()):
            if record.condition is not None:
                cases.setdefault(model.hierarchy.parents[case], []).append(case)
                self._has[:, case] = record.law is not None, record.sets is not None, has_row[case]
                for name, listed, admits in zip(self.names, classes, self._admits, strict=True):
                    admits[case] = np.isin(listed, record.condition.get(name, listed))
        # A module's entries are stored from last to first, so that the first match overwrites the others.
        self._cases = np.full((max(map(len, cases.values()), default=0), size), -1)
        for module, entries in cases.items():
            self._cases[: len(entries), module] = entries[::-1]

        sets = {module: record.sets for module, record in model.records.items() if record.sets}
        sets[size - 1] = {name: model.variables[name].initial for name in self.names}
        self._row, rows = np.full((len(self.names), size), -1), list[list[tuple[int, float]]]()
        for module, assigned in sets.items():
            for variable, name in enumerate(self.names):
                if name in assigned:
                    self._row[variable, module] = len(rows)
                    rows.append(
                        [(classes[variable].index(c), weight) for c, weight in assigned[name].items()]
                    )
        self._assigned = Categorical.of(rows)

    def select(self, module: Ints, values: Ints) -> Ints:
        """Three rows, which say whose law, whose `sets` and whose `next` apply to each visit.

        Each is the first matching `when` entry that gives it, or else the visited module.
        """
        chosen = np.tile(module, (3, 1))
        for entries in self._cases:
            (positions,) = np.nonzero(entries[module] >= 0)
            case = entries[module[positions]]
            for admits, value in zip(self._admits, values, strict=True):
                matches = admits[case, value[positions]]
                positions, case = positions[matches], case[matches]
            chosen[:, positions] = np.where(self._has[:, case], case, chosen[:, positions])
        return chosen

    def assign(self, setter: Ints, values: Ints, rng: np.random.Generator) -> None:
        """Draw the values that each run's `setter`, a module or `when` entry, sets. This changes `values`."""
        for rows, value in zip(self._row, values, strict=True):
            (positions,) = np.nonzero(rows[setter] >= 0)
            value[positions] = self._assigned.draw(rows[setter[positions]], rng.random(len(positions)))
