"""The derivatives of the odds of failure with respect to each uncertain input of a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.analysis.interval.evidence import InputValues, ModelEvidence
from archrel.arrays import Floats, sums


@dataclass(frozen=True, eq=False)
class Slopes:
    """The derivatives, divided by `scale` so that the largest in magnitude is 1.

    They serve to rank the random draws, and to choose where a limit of the interval adds its observations.
    """

    parts: Floats  # with respect to each failure probability that was observed as failures in trials
    transitions: Floats  # with respect to each counted transition's probability, minus its row's mean
    fits: Floats  # with respect to the mean intensity of each fitted growth curve
    scale: float = 1.0


def slopes(evidence: ModelEvidence, at: InputValues, time: float | None) -> Slopes:
    """Return the slopes at the values `at`: for `time` in service, or for one run if that is None."""
    model = evidence.model_with(at, with_call_inputs=False)
    chain, size = model.chain, len(model.modules)
    if not chain.size:
        return Slopes(np.zeros(len(at.failures)), np.zeros(len(at.counts)), np.zeros(len(at.fits)))
    gradient = evidence.calls.solver.odds_gradient(model, evidence.what_if(at), time)
    count = len(evidence.transitions.row) + 1
    transitions = (
        sums(evidence.move_transition, gradient.moves * evidence.move_share, count)
        + sums(evidence.end_transition, gradient.ends, count)
        + sums(evidence.start_transition, gradient.starts * evidence.start_share, count)
    )
    in_calls = [sum(gradient.slots.get(slot, 0.0) for slot in slots) for slots in evidence.calls.slots]
    parts = np.concatenate(
        [sums(evidence.law_source, gradient.parts.law, size), gradient.parts.interface, in_calls]
    )
    unscaled = (
        parts[evidence.parts],
        transitions[evidence.counted],
        sums(evidence.law_source, gradient.parts.rate, size)[evidence.fitted],
    )
    scale = float(max(np.abs(values).max(initial=0.0) for values in unscaled)) or 1.0
    return Slopes(unscaled[0] / scale, unscaled[1] / scale, unscaled[2] / scale, scale)
