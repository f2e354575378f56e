"""The failure intensity of a visit whose calls meet laws that vary in time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Bools, Floats
from archrel.errors import quote
from archrel.markov.periodicity import Periodicity, combined
from archrel.model.curves import NumericalCurve
from archrel.model.laws import Intensity
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.runs import RunModel, ScenarioChances
from archrel.solve.calls.tries import TryChances


@dataclass(frozen=True, eq=False)
class VisitCurve(NumericalCurve):
    """The chance that the calls of a visit to `module` fail at time t, divided by the visit's `duration`.

    The duration includes the calls. If the module's own law varies in time too, its intensity is added,
    multiplied by `own_share`, the share of the duration that the module itself executes.
    """

    run_model: RunModel
    outages: ScenarioChances  # sets the modules that are always down
    module: int
    duration: float
    own_share: float
    laws: Mapping[int, Intensity]  # the time-varying laws of the module and of all that it can call

    @property
    def label(self) -> str:
        return f"of the calls of {quote(self.run_model.model.modules[self.module])}"

    def intensity(self, t: ArrayLike) -> Floats:
        times = np.asarray(t, dtype=float)
        chunks = np.array_split(times.ravel(), times.size // self.run_model.batch_size(keep=False) + 1)
        values = [
            self._at({m: law.intensity(chunk) for m, law in self.laws.items()}, len(chunk))
            for chunk in chunks
        ]
        return np.concatenate(values).reshape(times.shape)

    def turns(self, t: Floats) -> Bools:
        may_turn = np.zeros(len(t), dtype=bool)
        for law in self.laws.values():
            if isinstance(law.curve, NumericalCurve):
                may_turn |= law.curve.turns(law.age + t)
        return may_turn

    def breakpoints(self, start: float, end: float) -> Floats:
        return np.unique(np.concatenate([law.breakpoints(start, end) for law in self.laws.values()]))

    @cached_property
    def periodicity(self) -> Periodicity | None:
        tails = [law.periodicity for law in self.laws.values()]
        if (tail := combined(tails)) is None or not all(part and part.vanishes for part in tails):
            return tail
        return replace(tail, vanishes=not self._at(dict.fromkeys(self.laws, np.zeros(1)), 1).any())

    @cached_property
    def breakpoint_periodicity(self) -> Periodicity | None:
        return combined(law.breakpoint_periodicity for law in self.laws.values())

    def _at(self, rates: Mapping[int, Floats], count: int) -> Floats:
        """The intensity at `count` times, given the intensity of each time-varying law at those times."""
        if not count:
            return np.zeros(0)
        model, expression = self.run_model.model, self.run_model.expression

        def chances(slot: Slot) -> TryChances:
            if slot.kind != "law" or slot.number not in rates or not model.time[slot.number]:
                return self.outages(slot, self.run_model.chances(slot))
            hazard = rates[slot.number] * float(model.time[slot.number])
            return np.exp(-hazard), -np.expm1(-hazard)

        failure = Forward(expression, chances, keep=False).once(expression.work[self.module])[1]
        total = np.zeros(count) + model.laws.survival.item(self.module) * failure / self.duration
        return (
            total + self.own_share * rates[self.module] if self.own_share and self.module in rates else total
        )
