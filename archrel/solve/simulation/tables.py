"""A model as the arrays that a simulation looks things up in. It does not use the reduced chain."""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.model.architecture import Architecture
from archrel.solve.simulation.categorical import Categorical
from archrel.solve.simulation.keys import Keys
from archrel.solve.simulation.outages import Outages
from archrel.solve.simulation.program import Program, call_depth, time_in_calls
from archrel.solve.simulation.variables import Variables, read_variables

_BATCH = 25_000  # runs whose arrays stay in the processor's cache
_BATCH_CELLS = 20_000_000  # numbers that a batch may hold, about 150 MB
_CELLS_PER_CALL = 12  # two or three frames of the stack


class Tables:
    """With N modules, the code N stands for START and for END, which leads to it.

    Without `failing`, nothing fails and nothing is down.
    """

    def __init__(self, model: Architecture, *, failing: bool = True) -> None:
        self.keys, self.start = Keys(model), len(model.modules)
        self.restart, self.failing = model.on_end == "restart", failing
        self.variables = Variables(model, self.keys.row[: self.start] >= 0) if read_variables(model) else None
        self.outages = Outages(model) if failing and model.has_outages else None
        self.program = Program(model) if model.has_calls else None
        self.time_in_calls = time_in_calls(model) if self.program else np.zeros(self.start + 1)
        self._read_laws(model)

        rows = model.flow.weights.copy()
        rows.eliminate_zeros()
        (first,) = np.nonzero(model.flow.start)
        self.steps = Categorical(
            np.append(rows.data, model.flow.start[first]),
            np.append(rows.indptr, rows.nnz + len(first)),
            np.append(rows.indices, first).astype(np.int64),
        )
        self.interface = self._interfaces(model)  # of each step; -1 picks the last hazard, which is 0
        sides = np.array([(law.probability, law.survival) for law in model.interfaces.values()])
        self.interface_hazard = np.append(_hazard(*sides.reshape(-1, 2).T), 0.0)

        cells = (
            self.keys.depth + len(self.varying) + len(model.variables) + _CELLS_PER_CALL * call_depth(model)
        )
        self.batch = max(
            1, min(_BATCH, _BATCH_CELLS // (cells + (self.outages.cells // 8 if self.outages else 0)))
        )

    def batches(self, runs: int) -> list[tuple[int, int]]:
        """Each batch's number and size. They depend on nothing else, so neither do the random numbers."""
        return [(n, min(self.batch, runs - done)) for n, done in enumerate(range(0, runs, self.batch))]

    def _read_laws(self, model: Architecture) -> None:
        laws, hierarchy = model.laws, model.hierarchy
        self.visit_hazard = np.append(_hazard(laws.probability, laws.survival), 0.0)
        self.rate, self.time = np.append(laws.rate, 0.0), np.append(np.nan_to_num(model.time), 0.0)
        with np.errstate(over="ignore"):
            self.call_hazard = self.visit_hazard + self.rate * self.time
        self.retry_hazard = np.full(self.start, math.nan)
        for module in model.records:
            if law := hierarchy.inherited(module, "failure_on_retry"):
                self.retry_hazard[module] = _hazard(np.array(law.probability), np.array(law.survival))
        # Operations that inherit a varying law share its clock.
        sources = {module: hierarchy.source(module, "law") for module in laws.varying if self.failing}
        numbers = {source: number for number, source in enumerate(dict.fromkeys(sources.values()))}
        self.varying = [laws.varying[source] for source in numbers]
        self.varying_law = np.full(self.start + 1, -1)
        self.varying_law[list(sources)] = [numbers[source] for source in sources.values()]

    def _interfaces(self, model: Architecture) -> Ints:
        if not model.interfaces:
            return np.zeros(0, dtype=int)
        flow, width = model.flow, self.start + 1
        sources = np.array([*(flow.key(row)[-1] for row in range(flow.weights.shape[0])), self.start])
        taken, step_of = np.unique(sources[self.steps.row] * width + self.steps.outcomes, return_inverse=True)
        found = [model.interface(*divmod(pair, width)) for pair in taken.tolist()]
        return np.array(found, dtype=int)[step_of]


def _hazard(probability: Floats, survival: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.where(probability < 0.5, -np.log1p(-probability), -np.log(survival))
