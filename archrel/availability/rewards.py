"""Rewards of a Markov reward model: what the system earns or costs per unit of time in each state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.availability.states import StateSpace
from archrel.availability.system import System


@dataclass(frozen=True, eq=False)
class Reward:
    """The expected values of one reward.

    Attributes
    ----------
    long_run : float
        Its mean per unit of time in the steady state.
    until_failure : float or None
        Its total from the start to the first down state. None where the MTTF is None.
    accumulated : ndarray
        Its total from 0 to each of the times asked for, outages included.
    """

    long_run: float
    until_failure: float | None
    accumulated: Floats


def expected_rewards(
    system: System, space: StateSpace, steady_state: Floats, sojourn: Floats | None, accumulated: Floats
) -> dict[str, Reward]:
    """The expected values of each of the system's rewards.

    `sojourn` is the mean time in each state before the first outage, or None if the MTTF is not finite.
    `accumulated` has a row for each time asked for and a column for each reward.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        totals = np.full(len(system.rewards), np.nan) if sojourn is None else sojourn @ space.rewards
    rows = zip(system.rewards, steady_state @ space.rewards, totals, accumulated.T, strict=True)
    return {
        name: Reward(float(mean), float(total) if np.isfinite(total) else None, curve)
        for name, mean, total, curve in rows
    }
