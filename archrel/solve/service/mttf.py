"""The mean time to failure (MTTF), with a status that keeps an infinite one apart from one not computed."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from archrel.errors import AccuracyError, InputError
from archrel.markov.absorbing import OutOfRange
from archrel.markov.generator import Resolvent
from archrel.markov.hazards import Hazard, Hazards
from archrel.markov.vanishing import RewardChain
from archrel.markov.varying_life import FOREVER, mean_life

MttfStatus = Literal["finite", "infinite", "not-computed"]

# A hazard that stays below _FADING / t has faded out. R(t) then falls far more slowly than 1 / t, so that
# hazard alone leaves the MTTF infinite.
_FADING = 1e-3
_MANY_BREAKPOINTS = 200  # a hazard with more jumps, bends and peaks than this is treated as cyclic


@dataclass(frozen=True)
class Mttf:
    value: float | None  # None unless the status is "finite"
    status: MttfStatus
    notices: tuple[str, ...] = ()


def mttf_of(failing: RewardChain, hazards: Hazards | None) -> Mttf:
    """The MTTF of a chain in which a failure is absorbing, and whose states are all reachable.

    `hazards` holds the time-varying laws, if any. The MTTF is infinite if some state leads neither to a
    constant failure rate nor to a hazard that persists.
    """
    mass, chain = float(failing.start.sum()), failing.chain
    if not mass:
        return Mttf(0.0, "finite")
    try:
        can_fail = chain.leading_to(chain.exits > 0)
        if hazards is not None and not can_fail.all():
            persistent = np.array([*map(_persists, hazards.laws), False])[hazards.group]
            can_fail = chain.leading_to(can_fail | persistent)
        if not can_fail.all():
            return Mttf(None, "infinite")
        if hazards is None:
            return Mttf(float(Resolvent(chain).visits(failing.start).sum()), "finite")
        life = mass * mean_life(chain, failing.start / mass, hazards)
    except OutOfRange:
        return _not_computed("it is too long to compute with, around 1e308 or more")
    except (AccuracyError, InputError) as error:
        if hazards is None:
            raise
        # The integral goes far past the times asked about, where a formula may make no sense.
        return _not_computed(str(error).rstrip("."))
    if math.isinf(life):
        return Mttf(
            None, "infinite", ("R(t) falls no faster than 1 / t in the end, so the MTTF is infinite.",)
        )
    return Mttf(life, "finite")


def _not_computed(reason: str) -> Mttf:
    return Mttf(None, "not-computed", (f"The MTTF is not given because it could not be computed: {reason}.",))


def _persists(law: Hazard) -> bool:
    """Whether the hazard stays high enough in the long run that it might give a finite MTTF.

    In doubt the answer is True. The integration of R(t) then decides, or gives up.
    """
    if tail := law.periodicity:
        return not tail.vanishes
    try:
        times = FOREVER * np.linspace(0.5, 1, 30)
        if (law.intensity(times) > _FADING / times).any():
            return True
    except InputError:
        return True
    with suppress(AccuracyError):
        if len(law.breakpoints(0.0, FOREVER)) <= _MANY_BREAKPOINTS:
            return False
    # The hazard is cyclic, and near FOREVER a float cannot resolve the phase of a cycle. So find a stretch of
    # time that holds many breakpoints, and compare the hazard with _FADING / t a million such stretches
    # later.
    for stretch in 8.0 ** np.arange(-10, 60):
        if len(law.breakpoints(0.0, stretch)) > _MANY_BREAKPOINTS:
            return bool(law.cumulative(1e6 * stretch, stretch) > _FADING / 1e6)
    return False
