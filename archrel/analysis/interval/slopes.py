"""The gradient of the odds of failure, gathered by the uncertain inputs of the evidence."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.analysis.interval.evidence import Evidence, Values
from archrel.arrays import Floats, sums


@dataclass(frozen=True, eq=False)
class Slopes:
    """Divided by `scale`, so that the largest is 1. They rank the draws and place the added observations."""

    parts: Floats  # in the failure probability
    steps: Floats  # in the probability, less the mean over the row
    fits: Floats  # in the mean intensity
    scale: float = 1.0


def slopes(evidence: Evidence, at: Values, time: float | None) -> Slopes:
    """For one run, or for the system in service over `time`."""
    model = evidence.model_with(at, of_calls=False)
    chain, size = model.chain, len(model.modules)
    if not chain.size:
        return Slopes(np.zeros(len(at.failures)), np.zeros(len(at.counts)), np.zeros(len(at.fits)))
    gradient = evidence.calls.solver.odds_gradient(model, evidence.what_if(at), time)
    count = len(evidence.steps.row) + 1
    steps = (
        sums(evidence.move_step, gradient.moves * evidence.move_share, count)
        + sums(evidence.end_step, gradient.ends, count)
        + sums(evidence.start_step, gradient.starts * evidence.start_share, count)
    )
    in_calls = [sum(gradient.slots.get(slot, 0.0) for slot in slots) for slots in evidence.calls.slots]
    parts = np.concatenate(
        [sums(evidence.source, gradient.parts.law, size), gradient.parts.interface, in_calls]
    )
    found = (
        parts[evidence.parts],
        steps[evidence.counted],
        sums(evidence.source, gradient.parts.rate, size)[evidence.fitted],
    )
    scale = float(max(np.abs(values).max(initial=0.0) for values in found)) or 1.0
    return Slopes(found[0] / scale, found[1] / scale, found[2] / scale, scale)
