"""How a hazard repeats in the long run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Periodicity:
    """From `onset` on, the hazard repeats with `period`. A period of 0 means that it is constant."""

    onset: float
    period: Fraction = Fraction(0)
    vanishes: bool = False  # whether that constant is 0, apart from a negligible remainder that decays


def common_period(periods: Iterable[Fraction]) -> Fraction:
    """The least common multiple of the periods that are not 0, or 0 if there are none."""
    proper = [period for period in periods if period]
    if not proper:
        return Fraction(0)
    return Fraction(math.lcm(*(p.numerator for p in proper)), math.gcd(*(p.denominator for p in proper)))


def combined(parts: Iterable[Periodicity | None]) -> Periodicity | None:
    """The periodicity that several hazards have in common, or None if one of them has none."""
    listed = list(parts)
    known = [part for part in listed if part is not None]
    if len(known) < len(listed):
        return None
    return Periodicity(
        max((part.onset for part in known), default=0.0), common_period(part.period for part in known)
    )
