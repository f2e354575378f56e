"""Solves a system for its main figures only, for callers such as a sweep that solve it many times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.availability.check import review_system
from archrel.availability.outages import long_run_notices, shares, time_before_outage
from archrel.availability.rewards import Reward, expected_rewards
from archrel.availability.states import generate
from archrel.availability.system import System
from archrel.availability.transient import availability_at, reliability_at
from archrel.markov.steady_state import long_run


@dataclass(frozen=True)
class SystemSummary:
    figures: dict[str, float]  # keyed by the field names of `Availability`, with NaN in place of None
    rewards: dict[str, Reward]
    notices: list[str]


def summarize(system: System, time: float | None = None) -> SystemSummary:
    """Solve for the availability, the MTTF and the rewards. A `time` adds R(t) and accumulated rewards."""
    space = generate(system)
    notices, steady_state = review_system(system, space), long_run(space.rates, space.start)
    notices += long_run_notices(space, steady_state)
    up, down = shares(space, steady_state)
    mttf, sojourn = time_before_outage(space, notices)
    figures = {"availability": up, "unavailability": down, "mttf": np.nan if mttf is None else mttf}
    accumulated = np.empty((0, len(system.rewards)))
    if time is not None:
        times = np.array([time])
        (figures["reliability"],), (figures["unreliability"],) = reliability_at(space, steady_state, times)
        if system.rewards:
            accumulated = availability_at(space, steady_state, times).accumulated
    rewards = expected_rewards(system, space, steady_state, None if mttf is None else sojourn, accumulated)
    return SystemSummary(figures, rewards, notices)
