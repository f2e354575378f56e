"""The units of time, their spellings, and conversion between them."""

from __future__ import annotations

from decimal import Decimal

from archrel.errors import InputError, quote

SECONDS = {
    "ns": Decimal("1e-9"),
    "us": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "d": Decimal(86400),
    "week": Decimal(7 * 86400),
    "y": Decimal(365 * 86400),
}
DEFAULT_UNIT = "h"
# The units in which a result may be shown, shortest first. Weeks are left out, because 20 d is easier to read
# than 2.857 week.
DISPLAY_UNITS = ("ns", "us", "ms", "s", "min", "h", "d", "y")

_WORDS = {
    "ns": ["nanosecond"],
    "us": ["microsecond"],
    "ms": ["millisecond", "msec"],
    "s": ["second", "sec"],
    "min": ["minute", "min"],
    "h": ["hour", "hr"],
    "d": ["day"],
    "week": ["week", "wk"],
    "y": ["year", "yr"],
}
_SPELLINGS = (
    {unit: unit for unit in SECONDS}
    | {word + plural: unit for unit, words in _WORDS.items() for word in words for plural in ("", "s")}
    | {"\N{GREEK SMALL LETTER MU}s": "us"}
)


def find_unit(word: str) -> str | None:
    """The short name of a unit however it is spelled (`Hours` is `h`), or None."""
    return _SPELLINGS.get(word.strip().casefold())


def read_unit(word: str) -> str:
    """The short name of a unit, as from `find_unit`, but an unknown word raises InputError."""
    unit = find_unit(word)
    if unit is None:
        raise InputError(f"{quote(word)} is not a unit of time. Use one of {' '.join(SECONDS)}.")
    return unit


def convert(value: float, unit: str, to: str) -> float:
    """Convert a time from `unit` to the unit `to`."""
    return value * float(SECONDS[unit] / SECONDS[to])
