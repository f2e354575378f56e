"""How long a system typically serves before it fails.

A law that varies in time is averaged over this time where the first run would be misleading.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from archrel.errors import AccuracyError, InputError
from archrel.model.architecture import Architecture
from archrel.solve.averaging.rates import at_mean_rates, without_varying_laws
from archrel.solve.service.steady_state import steady_state

_LONGEST = 1e24  # the search ends at this many mean visits: 30 million years, if each takes a nanosecond
# If fewer than one failure is ever expected, the typical life ends when this share of them is expected. An
# intensity that decays exponentially gives that share of its failures within its time constant.
_SHARE_OF_FAILURES = 1 - 1 / math.e


def typical_life(model: Architecture) -> tuple[float, str]:
    """The MTTF of runs that follow one another, and a phrase for a notice that says what the time is.

    If the MTTF is 0, infinite or cannot be computed, the time is that of `first_failure_time`.
    """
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
    """The time by which one failure is expected, and the number of failures expected by then.

    If fewer than one is ever expected, it is the time by which 63% of them are. If none is, it is the mean
    time of a visit. The time is near the MTTF, is far cheaper to find, and is finite also where a system may
    never fail.
    """
    from scipy.optimize import brentq

    flow = steady_state(without_varying_laws(model)).flow

    def expected(time: float) -> float:
        return time * steady_state(at_mean_rates(model, time), flow).intensity if time else 0.0

    times, counts = _search_for_one_failure(expected, 1 / float(flow.sum()))
    if not (level := 1.0 if counts[-1] >= 1 else _SHARE_OF_FAILURES * max(counts)):
        return times[1], 0.0
    after = next(index for index, count in enumerate(counts) if count >= level)
    time = brentq(lambda t: expected(t) - level, times[after - 1], times[after], xtol=1e-300, rtol=1e-9)
    return float(time), level


def _search_for_one_failure(
    expected: Callable[[float], float], first: float
) -> tuple[list[float], list[float]]:
    """Ever longer times from 0 and the failures expected by each, until one is or the search gives up."""
    times, counts = [0.0, first], [0.0, expected(first)]
    while counts[-1] < 1 and times[-1] < _LONGEST * first:
        time = times[-1] * min(max(1 / max(counts[-1], 1e-3), 4), 100)
        try:
            counts.append(expected(time))
        except (InputError, AccuracyError):  # a user's formula may be invalid at such late times
            break
        times.append(time)
    return times, counts
