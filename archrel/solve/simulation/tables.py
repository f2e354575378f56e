"""A model as the arrays that a simulation looks things up in.

They come from the model as it is written and not from its reduced chain, so that a simulation checks that
reduction. A probability of failure p is held as the hazard -log(1 - p), so that hazards can be added.
"""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.model.architecture import Architecture
from archrel.solve.simulation.categorical import Categorical
from archrel.solve.simulation.keys import KeyTrie
from archrel.solve.simulation.outages import OutageSampler
from archrel.solve.simulation.program import CallProgram, call_depth, time_in_calls
from archrel.solve.simulation.variables import Variables, read_variables

_BATCH = 25_000  # the most runs in one batch, so that its arrays stay in the processor's cache
_BATCH_CELLS = 20_000_000  # the limit on the numbers that one batch holds, about 150 MB
_CELLS_PER_CALL = 12  # the numbers that a run holds for each level of calls: two or three stack frames


class Tables:
    """What all batches of one simulation share. Without `failing`, nothing fails and nothing is down.

    With N modules, the index N is `start`. It stands for START, and also for END, since a run that restarts
    goes from END to START. `steps` has the flow's rows of transitions, and then the start distribution.
    `batch` is the number of runs in a full batch.
    """

    def __init__(self, model: Architecture, *, failing: bool = True) -> None:
        self.keys, self.start = KeyTrie(model), len(model.modules)
        self.restart, self.failing = model.on_end == "restart", failing
        self.variables = Variables(model, self.keys.row[: self.start] >= 0) if read_variables(model) else None
        self.outages = OutageSampler(model) if failing and model.has_outages else None
        self.program = CallProgram(model) if model.has_calls else None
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
        # The interface that each entry of `steps` crosses. -1 means none, and picks the last hazard, which is
        # 0.
        self.interface = self._interfaces(model)
        sides = np.array([(law.probability, law.survival) for law in model.interfaces.values()])
        self.interface_hazard = np.append(_hazard(*sides.reshape(-1, 2).T), 0.0)

        cells = (
            self.keys.depth + len(self.varying) + len(model.variables) + _CELLS_PER_CALL * call_depth(model)
        )
        self.batch = max(
            1, min(_BATCH, _BATCH_CELLS // (cells + (self.outages.cells // 8 if self.outages else 0)))
        )

    def batches(self, runs: int) -> list[tuple[int, int]]:
        """Each batch's number and size.

        They do not depend on the number of workers, so neither do the random numbers.
        """
        return [(n, min(self.batch, runs - done)) for n, done in enumerate(range(0, runs, self.batch))]

    def _read_laws(self, model: Architecture) -> None:
        """Tabulate each module's hazards.

        `visit_hazard` is that of its per-visit law, and `call_hazard` adds its constant rate over the time of
        a call. `retry_hazard` is NaN without a `failure_on_retry`. `varying_law` is the index of the module's
        law in `varying`, or -1 if it is constant.
        """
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
        interfaces = [model.interface(*divmod(pair, width)) for pair in taken.tolist()]
        return np.array(interfaces, dtype=int)[step_of]


def _hazard(probability: Floats, survival: Floats) -> Floats:
    """-log(survival), computed from the smaller of the two probabilities, which has more correct digits."""
    with np.errstate(divide="ignore"):
        return np.where(probability < 0.5, -np.log1p(-probability), -np.log(survival))
