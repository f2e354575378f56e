"""Survival in a continuous-time chain whose states have hazards that vary in time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator, Resolvent
from archrel.markov.hazards import Hazards
from archrel.markov.stepping import Care, March, System

FOREVER = 1e60  # a time at which every hazard is taken to have reached its final trend

_ACCURACY = 7e-7  # for an estimate that describes a solution of one order lower than ours
_NEGLIGIBLE = 1e-36  # an error in the loss that always passes
_HARMLESS = 2.0**-200  # hazards scaled by this leave the distribution as it is


def survival_loss(chain: Generator, start: Floats, times: Floats, hazards: Hazards) -> Floats:
    """-ln of the chance of not having left by each time, through an exit or a hazard; inf past underflow.

    `start` sums to 1. The error is below 1e-6, and below 1e-6 of the result.
    """
    return _losses(System(chain, hazards), start, times, relative=True)


def exposure(chain: Generator, start: Floats, times: Floats, hazards: Hazards) -> Floats:
    """The integral of p(t) @ hazards(t) in a chain that nothing stops, to 1e-6; inf past 750."""
    system = System(chain, hazards, _HARMLESS)
    return _losses(system, start, times, relative=False) / _HARMLESS


def mean_life(chain: Generator, start: Floats, hazards: Hazards) -> float:
    """The integral of the survival over all time; inf if it diverges. `start` sums to 1."""
    system = System(chain, hazards)
    # The life that the exits alone would leave bounds the rest of the integral.
    longest = np.full(len(start), FOREVER)
    if chain.leading_to(chain.exits > 0).all():
        longest = Resolvent(chain).life()
    for care in _cares(len(start), area=True):
        march = March(system, start, care)
        life = _live_out(march, longest)
        if life == math.inf or march.area_error <= _ACCURACY * march.area:
            return life
    raise AccuracyError("the integral of the reliability did not reach a relative accuracy of 1e-6")


def _cares(size: int, *, area: bool = False) -> Iterator[Care]:
    """Ever stricter step control, for as long as the estimate of the final error is too large."""
    for tolerance, floor in (2e-8, 1e-3), (2e-9, 1e-8), (2e-10, 1e-16), (1e-10, 1e-40):
        yield Care(tolerance, floor / size, area)


def _losses(system: System, start: Floats, times: Floats, *, relative: bool) -> Floats:
    distinct, places = np.unique(times, return_inverse=True)
    known, noise = np.full(len(distinct), math.inf), np.zeros(len(distinct), dtype=bool)
    for care in _cares(len(start)):
        march, good = March(system, start, care), True
        for place, time in enumerate(distinct.tolist()):
            if time > 0 and not march.gone:
                expected = min(march.rough_loss(time), known[place]) / 10 if relative else system.scale
                march.advance(time, expected)
            known[place] = math.inf if march.gone else march.loss
            allowed = _ACCURACY * min(march.loss, 1.0) + _NEGLIGIBLE if relative else _ACCURACY * system.scale
            good &= march.loss_error <= (system.scale if march.gone else allowed)
            # What is left of a state that has long been empty is error, not a chance of failing.
            noise[place] = march.loss < 2 * march.loss_error
        if good:
            return np.asarray(np.where(noise, 0.0, known)[places])
    raise AccuracyError(
        "the reliability under intensities that vary in time did not reach an accuracy of 1e-6"
    )


def _live_out(march: March, longest: Floats) -> float:
    """Double the time until what is left of the integral is negligible, or is a power of the time."""
    end = _first_stop(march.system, float(march.shape @ longest))
    losses = [0.0, 0.0]
    while end < FOREVER:
        march.advance(end, expected=1.0)
        if math.exp(-march.loss) * float(march.shape @ longest) <= 1e-8 * march.area:
            return march.area
        losses.append(march.loss)
        end *= 2
    power, before = (losses[-1] - losses[-2]) / math.log(2), (losses[-2] - losses[-3]) / math.log(2)
    if max(power, before) <= 1 + 1e-7:
        return math.inf
    tail = math.exp(-march.loss) * march.time / max(power - 1, 1e-7)
    if tail * (abs(power - before) + 1e-9) > 1e-7 * (march.area + tail) * (power - 1):
        raise AccuracyError("the reliability falls too slowly for its integral to be found")
    return march.area + tail


def _first_stop(system: System, life: float) -> float:
    """A power of 2 by which neither the exits nor the hazards have done much."""
    time = 1.0 if life >= FOREVER / 2 else min(math.ldexp(1 / 16, math.frexp(life)[1]), 1.0)
    while time > 1e-250 and max(float(law.cumulative(0.0, time)) for law in system.hazards.laws) > 1:
        time /= 16
    return time
