"""The gradient of the odds of failure by all uncertain inputs, from two linear solves (the adjoint method)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from archrel.analysis.interval.evidence import Evidence, Values
from archrel.arrays import Floats, sums
from archrel.solve.absorbing import hand_over_chances
from archrel.solve.calls.backward import backward
from archrel.solve.calls.operators import Slot
from archrel.solve.competing_risks import Calls, competing_risks, mean_rates

_MAX_STAYS = (
    1e7  # before the horizon, in a model without END; beyond, differences of states drown in rounding
)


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
    rates, calls, forward = mean_rates(model, time), Calls.none(model), None
    if evidence.calls:
        what_if = evidence.what_if(at, {module: rates[module] for module in model.laws.varying})
        forward = evidence.calls.forward([what_if], in_service=time is not None)
        calls = Calls.of(forward)
    if time is not None and not chain.has_end:
        time = min(time, _MAX_STAYS * float((chain.time + calls.time[chain.module]).max()))
    run = competing_risks(model, rates, calls, time)
    # The derivative of failure / censored is in proportion to that of the expected value of a run, if
    # failing is worth `censored` and being censored is worth minus `failure`.
    failed, ended = run.censored, 0.0 if run.restarts else -run.failure
    worth = failed * run.solver.values(run.chain.lost) - run.failure * run.solver.values(run.censoring)
    origin, onward, (lost, kept) = chain.origin, worth[chain.moves.indices], hand_over_chances(model)
    moved = lost * failed + kept * onward
    after = sums(origin, chain.moves.data * moved, chain.size) + chain.end * ended
    completions, departures = run.visits * run.completed, run.visits * run.chain.survival

    pivotal = sums(chain.module, completions * (failed - after), size)
    modules, interfaces = pivotal * calls.success, np.zeros(len(model.interfaces))
    if chain.interface is not None:
        crossing = departures[origin] * chain.moves.data * (failed - onward)
        interfaces = sums(chain.interface + 1, crossing, len(interfaces) + 1)[1:]
    exposed = (run.visits if time is None else completions) * np.nan_to_num(chain.time)
    by_rate, of_calls = sums(chain.module, exposed * (failed - worth), size), np.zeros(0)
    if evidence.calls and forward:
        roots = pivotal * model.laws.chances(np.arange(size), 0.0)[1]
        by_slot = dict[Slot, float]()
        if time is None and model.has_outages:  # an outage outlasts the retries, which only the solver knows
            by_slot = evidence.calls.solver.importance(what_if)
            modules, interfaces, by_rate = (np.zeros_like(found) for found in (modules, interfaces, by_rate))
        else:
            visits = {module: float(roots[module]) for module in forward.expression.graph.roots}
            for leaf, value in backward(forward, "importance", visits).items():
                if leaf.slot:
                    by_slot[leaf.slot] = by_slot.get(leaf.slot, 0.0) + float(np.sum(value))
        called = _of_kind(by_slot, "law", size)
        modules, by_rate = modules + called, by_rate + called * _visit_times(evidence)
        interfaces = interfaces + _of_kind(by_slot, "interface", len(interfaces))
        of_calls = np.array([sum(by_slot.get(slot, 0.0) for slot in slots) for slots in evidence.calls.slots])

    count, opening = len(evidence.steps.row) + 1, np.append(worth, ended)
    opening -= opening @ np.append(chain.start, chain.empty)
    steps = (
        sums(evidence.move_step, departures[origin] * evidence.move_share * (moved - after[origin]), count)
        + sums(evidence.end_step, departures * (ended - after), count)
        + sums(evidence.start_step, opening * evidence.start_share, count)
    )
    parts = np.concatenate([sums(evidence.source, modules, size), interfaces, of_calls])
    found = (
        parts[evidence.parts],
        steps[evidence.counted],
        sums(evidence.source, by_rate, size)[evidence.fitted],
    )
    scale = float(max(np.abs(values).max(initial=0.0) for values in found)) or 1.0
    return Slopes(found[0] / scale, found[1] / scale, found[2] / scale, scale)


def _of_kind(by_slot: Mapping[Slot, float], kind: str, size: int) -> Floats:
    found = np.zeros(size)
    for slot, value in by_slot.items():
        if slot.kind == kind:
            found[slot.number] = value
    return found


def _visit_times(evidence: Evidence) -> Floats:
    """Each module's time, or where only histories give one, the longest of those."""
    model, longest = evidence.model, np.zeros(len(evidence.model.modules))
    np.fmax.at(longest, model.chain.module, model.chain.time)
    return np.where(np.isnan(model.time), longest, model.time)
