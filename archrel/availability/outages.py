"""Steady-state availability, the MTTF, and the events that start outages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.availability.states import StateSpace
from archrel.availability.system import System
from archrel.markov.absorbing import Absorbing, OutOfRange
from archrel.markov.graph import reachable
from archrel.results import Records

# A down state with less than the share _UNLIKELY of the downtime is left out when the lengths of outages are
# solved. The result stands if at most the share _LOST of the downtime goes missing, which is the smallest
# loss that two solves, each accurate to 1e-9, can detect.
_UNLIKELY, _LOST = 1e-25, 2e-9
_FEW = 5000  # more states than this must be left out, or the saving is not worth a possible second solve


@dataclass(frozen=True)
class Cause:
    """How much one event contributes to the system's outages, by starting them."""

    outage_frequency: float  # in the long run, per unit of time
    outage_share: float | None
    downtime_share: float | None
    first_outage_share: float | None  # the chance that the first outage, if there is one, is this event's


def shares(space: StateSpace, steady_state: Floats) -> tuple[float, float]:
    """The long-run availability and unavailability. Each is its own sum, so a tiny one keeps its digits."""
    up, down = float(steady_state[space.up].sum()), float(steady_state[~space.up].sum())
    return up / (up + down), down / (up + down)


def subchain(space: StateSpace, states: Bools) -> tuple[Sparse, Floats]:
    """The matrix of rates among these states, and the total rate at which each of them leaves the set."""
    rows = space.rates[states]
    return csr_array(rows[:, states]), rows @ (~states).astype(np.float64)


def time_before_outage(space: StateSpace, notices: list[str]) -> tuple[float | None, Floats]:
    """The MTTF (None if it is infinite), and the mean time spent in each state before the first outage."""
    sojourn = np.zeros(space.size)
    if not space.up[0] or space.up.all():
        return (None if space.up[0] else 0.0), sojourn
    rates, exits = subchain(space, space.up)
    reached = reachable(rates, space.start[space.up] > 0)
    can_fail = reachable(rates.T, exits > 0)
    at_risk = space.up.copy()
    at_risk[space.up] = reached & can_fail
    if not at_risk[space.up].all():
        rates, exits = subchain(space, at_risk)
    try:
        sojourn[at_risk] = Absorbing(rates, exits).visits(space.start[at_risk])
        if (safe := reached & ~can_fail).any():
            chance = sojourn @ space.rates[:, space.up] @ safe
            notices.append(f"With probability {chance:.6g} the system never fails, so its MTTF is infinite.")
            return None, sojourn
        with np.errstate(over="ignore"):
            if (mttf := float(sojourn.sum())) < np.inf:
                return mttf, sojourn
    except OutOfRange:
        pass
    notices.append("The MTTF is too long to compute with, around 1e308 or more, and is not given.")
    return None, sojourn


def causes(
    system: System, space: StateSpace, steady_state: Floats, sojourn: Floats, notices: list[str]
) -> tuple[float, Records[Cause]]:
    """The long-run frequency of outages, and a `Cause` for each event that leads from an up to a down state.

    `sojourn` is the mean time in each state before the first outage, from `time_before_outage`.
    """
    failures = np.flatnonzero(space.up[space.source] & ~space.up[space.target])
    source, target, rate = space.source[failures], space.target[failures], space.rate[failures]
    events, event_index = np.unique(space.event[failures], return_inverse=True)
    flow = steady_state[source] * rate

    def by_event(amounts: Floats) -> Floats:
        return np.bincount(event_index, amounts, len(events)).astype(np.float64)

    def share(amounts: Floats) -> Floats:
        return amounts / amounts.sum() if amounts.any() else np.full(len(events), np.nan)

    frequency, downtime = by_event(flow), np.full(len(events), np.nan)
    if flow.any() and (unavailability := steady_state[~space.up].sum()):
        # These sum to less than 1 where the system may also go down for good.
        downtime = (
            by_event(flow * _outage_lengths(space, steady_state, target, flow, notices)) / unavailability
        )
    return float(frequency.sum()), Records(
        [system.events[event].name for event in events],
        Cause,
        outage_frequency=frequency,
        outage_share=share(frequency),
        downtime_share=downtime,
        first_outage_share=share(by_event(sojourn[source] * rate)),
    )


def _outage_lengths(
    space: StateSpace, steady_state: Floats, targets: Ints, flow: Floats, notices: list[str]
) -> Floats:
    """The mean length of the outage that each transition from up to down starts.

    `targets` are the down states that those transitions enter, and `flow` is how often each happens in the
    long run.
    """
    recurrent_down = reachable(space.rates, space.up & (steady_state > 0)) & ~space.up

    def lengths(states: Bools) -> Floats:
        length = np.zeros(space.size)
        length[states] = Absorbing(*subchain(space, states)).values(np.ones(int(states.sum())))
        return length[targets]

    downtime = steady_state[recurrent_down].sum()
    likely = recurrent_down & (steady_state > _UNLIKELY * downtime)
    try:
        # Most states of a large space are almost never visited. Ending an outage when it enters one can only
        # lose downtime, and the total downtime is known, so the loss can be checked.
        if recurrent_down.sum() - likely.sum() > _FEW:
            approximate = lengths(likely)
            if flow @ approximate >= downtime * (1 - _LOST):
                return approximate
        return lengths(recurrent_down)
    except OutOfRange:
        notices.append("Some outages last too long to compute with, so the downtime is not split by event.")
        return np.full(len(targets), np.nan)


def long_run_notices(space: StateSpace, steady_state: Floats) -> list[str]:
    """Notices for a system that ends down or up for good, or whose unavailability underflows."""
    if space.up.all() or not space.up.any():
        return []
    down_for_good = ~reachable(space.rates.T, space.up)
    if down_for_good.any():
        return [
            f"With probability {steady_state[down_for_good].sum():.6g} the system goes down for good: "
            "no event brings it back up. The long-run figures include that."
        ]
    if steady_state[~space.up].sum() > 1e-290:
        return []
    if reachable(space.rates.T, ~space.up).all():
        return ["The unavailability is below 1e-290, too small to compute with: read it as 0."]
    return ["In the long run the system stays in states from which it cannot fail."]
