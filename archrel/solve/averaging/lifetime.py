"""How long a system typically serves before it fails: the window for a varying law where one run is no guide."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from archrel.errors import AccuracyError, InputError
from archrel.model.architecture import Architecture
from archrel.solve.averaging.rates import at_mean_rates, without_varying_laws
from archrel.solve.service.steady_state import steady_state

_LONGEST = 1e24  # the search ends at this many mean visits: 30 million years, if each takes a nanosecond
_MOST_OF_ALL = (
    1 - 1 / math.e
)  # the share of its failures that a decaying exponential has within its mean life


def typical_life(model: Architecture) -> tuple[float, str]:
    """The MTTF of runs that follow one another, or the nearest thing to it, and words that say which it is."""
    from archrel.solve.service.continuous import mean_time_to_failure

    time, expected = first_failure_time(model)
    mttf = mean_time_to_failure(replace(model, on_end="restart", known_chain=model.chain))
    if mttf.value:
        return mttf.value, "the MTTF"
    why = "the MTTF " + {"finite": "is 0", "infinite": "is infinite"}.get(
        mttf.status, "could not be computed"
    )
    count = "one failure is" if expected == 1 else "63% of all its failures are"
    return time, f"{why}; {count} expected by then" if expected else why


def first_failure_time(model: Architecture) -> tuple[float, float]:
    """A time, and the failures expected by then: one, or 63% of all if fewer than one is ever expected.

    The time is near the MTTF, is far cheaper to find, and is finite also where a system may never fail.
    """
    from scipy.optimize import brentq

    flow = steady_state(without_varying_laws(model)).flow

    def expected(time: float) -> float:
        return time * steady_state(at_mean_rates(model, time), flow).intensity if time else 0.0

    times, counts = _until_one(expected, 1 / float(flow.sum()))
    if not (level := 1.0 if counts[-1] >= 1 else _MOST_OF_ALL * max(counts)):
        return times[1], 0.0
    after = next(index for index, count in enumerate(counts) if count >= level)
    time = brentq(lambda t: expected(t) - level, times[after - 1], times[after], xtol=1e-300, rtol=1e-9)
    return float(time), level


def _until_one(expected: Callable[[float], float], first: float) -> tuple[list[float], list[float]]:
    """Ever longer times from 0, with the failures expected by each, until there is one."""
    times, counts = [0.0, first], [0.0, expected(first)]
    while counts[-1] < 1 and times[-1] < _LONGEST * first:
        time = times[-1] * min(max(1 / max(counts[-1], 1e-3), 4), 100)
        try:
            counts.append(expected(time))
        except (InputError, AccuracyError):  # a formula need not make sense for ever
            break
        times.append(time)
    return times, counts
