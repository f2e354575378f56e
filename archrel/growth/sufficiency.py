"""Whether there has been enough testing, judged by the complexity index s, and the limit to which s tends.

The index is the fitted s of the intensity alpha * beta * (beta t)^s * exp(-beta t). Testing counts as enough
once s no longer moves as more data is added.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.growth.data import FailureData
from archrel.growth.estimate import NoEstimate, estimate
from archrel.growth.likelihood import MAX_SHAPE, ParameterSpace

PREFIXES = 20  # s is fitted to the data up to each of this many evenly spaced times
WINDOW = 0.2  # the last share of the testing time, over which s must have held still
GAINS = (1.0, 1.0, 1.0, 0.25)  # the default (A, P, B, Q) of `limit_of_s`
# A program belongs to the first class whose figure is above its s.
SIZE_CLASSES = {"small": 0.7, "medium": 1.5, "large": 2.2, "very-large": math.inf}

_LEAST_IN_WINDOW = 3  # the window is widened until it holds this many prefixes


@dataclass(frozen=True, eq=False)
class Sufficiency:
    """The complexity index fitted to growing prefixes of the data. A prefix without an estimate gives NaN."""

    verdict: Literal["settled", "not-settled", "boundary", "undetermined"]
    tolerance: float
    change: float | None  # the range of s over the last `WINDOW` of the testing time
    settled_from: float | None  # the time since which s has stayed within the tolerance
    times: Floats  # the end of each prefix
    s: Floats
    ds_dt: Floats
    remaining_faults: Floats


@dataclass(frozen=True)
class Limit:
    """The Kiefer-Wolfowitz limit of the complexity index, a heuristic. `s` is None if it diverges."""

    s: float | None
    total_faults: float | None
    gains: tuple[float, ...]


def size_class(s: float) -> str:
    return next(name for name, above in SIZE_CLASSES.items() if s < above)


def sufficiency(data: FailureData, tolerance: float) -> Sufficiency:
    """Fit s to growing prefixes of the data, and judge whether it has settled within `tolerance`."""
    cuts = (data.until(data.end * phase / PREFIXES) for phase in range(1, PREFIXES))
    prefixes = {prefix.end: prefix for prefix in [*cuts, data] if prefix is not None}
    times = np.array(list(prefixes))
    s, remaining = np.transpose([_index_and_remaining(prefix) for prefix in prefixes.values()])
    slopes = np.concatenate([[math.nan], np.diff(s) / np.diff(times)])
    window_start = min(
        int(np.searchsorted(times, (1 - WINDOW) * data.end * (1 + 1e-9))) - 1, len(s) - _LEAST_IN_WINDOW
    )
    window = s[window_start:] if window_start >= 0 else np.array([math.nan])
    change = float(np.ptp(window)) if np.isfinite(window).all() else None

    def is_settled(values: Floats) -> bool:
        return bool((values > 0).all() and np.ptp(values) <= tolerance)

    verdict: Literal["settled", "not-settled", "boundary", "undetermined"] = "not-settled"
    since = None
    if is_settled(window):
        verdict, since = (
            "settled",
            next(float(time) for first, time in enumerate(times) if is_settled(s[first:])),
        )
    elif s[-1] == 0:
        verdict = "boundary"
    elif window_start < 0 or math.isnan(s[-1]):
        verdict = "undetermined"
    return Sufficiency(verdict, tolerance, change, since, times, s, slopes, remaining)


def _index_and_remaining(data: FailureData) -> tuple[float, float]:
    try:
        curve = estimate(data, ParameterSpace("complexity-index")).curve
    except (NoEstimate, AccuracyError):
        return math.nan, math.nan
    return curve.parameters["s"], float(curve.remaining(data.end))


def limit_of_s(parameters: Mapping[str, float], end: float, gains: Sequence[float] = GAINS) -> Limit:
    """Follow ds/dt = a(t) [lambda(s + b, t) - lambda(s - b, t)] / 2b from `end` on, with alpha and beta held.

    With gains (A, P, B, Q), a(t) = A / t^P and b(t) = B / t^Q.
    """
    from scipy.integrate import solve_ivp

    alpha, beta, start = (parameters[key] for key in ("alpha", "beta", "s"))
    gain, gain_power, step, step_power = gains

    def slope(y: float, s: Floats) -> Floats:
        """ds/dy, where y = ln(beta t). In that variable, lambda dt = alpha exp((s + 1) y - exp(y)) dy."""
        log_time = y - math.log(beta)
        b = step * np.exp(-step_power * log_time)
        level = math.log(alpha) + (s + 1) * y - math.exp(y) - gain_power * log_time
        change: Floats = gain * np.exp(level) * np.sinh(b * y) / b
        return change

    def escaped(y: float, s: Floats) -> float:
        """Changes sign, and so ends the integration, when s leaves the range from -1 to MAX_SHAPE."""
        return float((s[0] + 1) * (MAX_SHAPE - s[0]))

    escaped.terminal = True  # type: ignore[attr-defined]
    span = (math.log(beta * end), math.log(beta * end + 20 * MAX_SHAPE))
    with np.errstate(all="ignore"):
        if not np.isfinite(slope(span[0], np.array([start]))).all():
            return Limit(None, None, tuple(gains))
        path = solve_ivp(slope, span, [start], rtol=1e-8, atol=1e-10, max_step=0.2, events=escaped)
        s = float(path.y[0, -1])
        if path.status != 0:
            return Limit(None, None, tuple(gains))
        return Limit(s, float(np.exp(math.log(alpha) + math.lgamma(s + 1))), tuple(gains))
