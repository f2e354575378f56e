"""Formats numbers, probabilities and times for people to read."""

from __future__ import annotations

import math
import numbers
from decimal import Decimal
from typing import Any

from archrel.arguments import argument, spelling
from archrel.units import DISPLAY_UNITS, convert


def cell(value: Any) -> str:
    """The default format of a value in a table."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, numbers.Integral) else number(value)


def number(value: float | None, digits: int = 4) -> str:
    """The value to `digits` significant digits. A larger value below 1e9 is written in full: 12,346."""
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def nines(reliability: float, unreliability: float | None = None) -> str:
    """A probability near 1, with at least three digits after its nines: 0.829941, 0.999999100, 1 - 4.57e-14.

    Pass `unreliability` where it is known, since 1 - `reliability` has lost those digits to rounding.
    """
    complement = 1 - reliability if unreliability is None else unreliability
    if complement <= 0:
        return "1"
    if reliability < 1e-3:
        return number(reliability)
    if complement < 1e-12:
        return f"1 - {number(complement, 3)}"
    return f"{1 - Decimal(float(complement)):.{max(6, 2 - math.floor(math.log10(complement)))}f}"


def pair_nines(pair: Any) -> str:
    """`nines` of a (reliability, unreliability) pair, for a column's `shown`."""
    return nines(*pair)


def percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share == 0 or abs(share) >= 5e-4 else f"{number(100 * share, 1)}%"


def share_of_runs(share: float) -> str:
    """A share that is never rounded to 0% or 100%, as in 99.996%, 8.53%, 0.00545% and 3.1e-12."""
    if share in (0, 1):
        return f"{share:.0%}"
    if abs(share) < 1e-6:
        return number(share, 3)
    if 1 - share < 1e-6:
        return "> 99.9999%"
    nearest = abs(share) if share < 0.5 else 100 * (1 - share)
    return f"{100 * share:.{max(1, -math.floor(math.log10(nearest) + 1e-9))}f}%"


def duration(time: float | None, unit: str | None) -> str:
    """A time in the unit that reads best: 2.5e-6 h is `9 ms`."""
    if time is None or unit is None or not 0 < abs(time) < math.inf:
        return number(time) + (f" {unit}" if unit and time == 0 else "")
    if not 0.1 <= abs(time) < 1e4:
        unit, time = _rescaled(time, unit)
    return f"{number(time)} {unit}" + "s" * (unit == "week" and time != 1)


def time_axis(end: float, unit: str | None) -> tuple[str, float]:
    """The label of an axis that runs to `end`, and the factor that takes times to the unit in it."""
    if unit is None or 1 <= end < 1e4:
        return with_unit("Time", unit), 1.0
    best, _ = _rescaled(end / 1.5, unit)  # a minute is drawn as 60 s
    return with_unit("Time", best), convert(1.0, unit, best)


def _rescaled(time: float, unit: str) -> tuple[str, float]:
    """The largest unit in which the time rounds to 1 or more, and the time in that unit."""
    best = next((u for u in reversed(DISPLAY_UNITS) if abs(convert(time, unit, u)) >= 0.99995), "ns")
    return best, convert(time, unit, best)


def with_unit(label: str, unit: str | None, *, per: bool = False) -> str:
    """A heading or an axis label: `Time (h)`, `Intensity (1/h)`."""
    return label if unit is None else f"{label} ({'1/' if per else ''}{unit})"


def where_all_is() -> str:
    """Where the user finds what a report leaves out: `--json` for the command, `to_dict()` in Python."""
    return argument("json") if spelling.get() == "command" else "to_dict()"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
