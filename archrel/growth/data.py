"""What testing showed: the times of failures, or their counts in intervals."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from archrel.arrays import Floats
from archrel.errors import InputError, quote
from archrel.expressions import NUMBER, RATE, TIME, Scope, parse
from archrel.units import SECONDS, find_unit

WEEK = "week"  # test logs count in weeks, which models do not
UNIT_SECONDS = {unit: float(seconds) for unit, seconds in SECONDS.items()} | {WEEK: 7 * 86400.0}
LARGEST = 1e100
MAX_FAILURES = 1e8  # past this, rounding in the likelihood blurs the intervals


@dataclass(frozen=True, eq=False)
class FailureData:
    """Failures seen from time 0 to `end`. Get one from `read_failures` or a `from_` method."""

    kind: Literal["times", "counts"]
    times: Floats  # of each failure, or of the end of each interval; in order
    counts: Floats  # in each interval, or all 1
    end: float
    time_unit: str | None = None
    notices: tuple[str, ...] = ()

    @classmethod
    def from_times(
        cls, times: ArrayLike, *, end: float | None = None, time_unit: str | None = None
    ) -> FailureData:
        """Failures at these times since testing began. Testing ends at the last, unless `end` is later."""
        values = _checked(times, "times", ordered=True)
        last = float(values[-1]) if len(values) else 0.0
        if end is not None and not last <= end <= LARGEST:
            raise InputError(
                f"end: {end:g} is out of range, as the last failure is at {last:g}. Give that or more."
            )
        if (end or last) < 1 / LARGEST:
            raise InputError("the data covers no time. Give the time at which testing ended, with --end.")
        notices = (
            () if end else ("Testing is taken to end at the last failure. If it went on, give the end.",)
        )
        return cls("times", values, np.ones(len(values)), float(end or last), read_unit(time_unit), notices)

    @classmethod
    def from_gaps(
        cls, gaps: ArrayLike, *, end: float | None = None, time_unit: str | None = None
    ) -> FailureData:
        """Failures with these times between them."""
        return cls.from_times(running_sum(_checked(gaps, "gaps")), end=end, time_unit=time_unit)

    @classmethod
    def from_counts(
        cls, counts: ArrayLike, *, times: ArrayLike | None = None, time_unit: str | None = None
    ) -> FailureData:
        """Failures in intervals that end at `times`, by default 1, 2, 3... Counts may be fractions."""
        values = _checked(counts, "counts")
        ends = _checked(np.arange(1, len(values) + 1) if times is None else times, "times", ordered=True)
        if not len(values) or len(ends) != len(values):
            raise InputError(
                f"there are {len(values)} counts and {len(ends)} times. Give one of each an interval."
            )
        if (np.diff(ends, prepend=0) < 1 / LARGEST).any():
            raise InputError("times: an interval has no length. Give the end of each, rising from above 0.")
        if values.sum() > MAX_FAILURES:
            raise InputError(f"the counts add up to over {MAX_FAILURES:g}. Check that they count failures.")
        return cls("counts", ends, values, float(ends[-1]), read_unit(time_unit))

    @cached_property
    def failures(self) -> float:
        total = math.fsum(self.counts.tolist()) if self.kind == "counts" else float(len(self.times))
        return int(total) if total.is_integer() else total

    @cached_property
    def cumulative(self) -> Floats:
        """The failures so far, at each of `times`."""
        return np.cumsum(self.counts)

    @property
    def fractional(self) -> bool:
        return self.kind == "counts" and bool((self.counts != np.floor(self.counts)).any())

    @cached_property
    def starts(self) -> Floats:
        """The time before each of `times`."""
        return np.concatenate([[0.0], self.times[:-1]])

    def until(self, time: float) -> FailureData | None:
        """What was known at `time`: for counts, at the end of the last whole interval. None if nothing."""
        rows = int(np.searchsorted(self.times, time * (1 + 1e-12), side="right"))
        if not rows:
            return None
        end = float(self.times[rows - 1] if self.kind == "counts" else max(time, self.times[rows - 1]))
        return replace(self, times=self.times[:rows], counts=self.counts[:rows], end=end)

    def to_dict(self) -> dict[str, object]:
        return {"kind": self.kind, "failures": self.failures, "end": self.end, "time_unit": self.time_unit}

    def __repr__(self) -> str:
        return f"<FailureData: {self.failures:g} failures as {self.kind}, to time {self.end:g}>"


def running_sum(gaps: Floats) -> Floats:
    """Sums rounded to 14 digits, so that gaps of 0.1 and 0.2 do not run past an end of 0.3."""
    sums = np.cumsum(gaps, dtype=np.longdouble).astype(float)
    return np.array([float(f"{value:.14g}") for value in sums.tolist()])


def find_data_unit(word: str) -> str | None:
    return WEEK if word.strip().casefold() in ("w", "wk", "wks", "week", "weeks") else find_unit(word)


def read_unit(word: str | None) -> str | None:
    unit = None if word is None else find_data_unit(word)
    if word is not None and unit is None:
        raise InputError(f"{quote(word)} is not a unit of time. Use one of {' '.join(UNIT_SECONDS)}.")
    return unit


def read_amount(amount: float | str, unit: str | None, where: str, power: int = TIME) -> float:
    """A TIME or a RATE in the data's unit, from a bare number or from text such as `8 h` or `1/week`."""
    text = re.sub(r"\bweeks?\b", "(7 d)", re.sub(r"(?<=[\d.)]) ?weeks?\b", " * (7 d)", str(amount)))
    try:
        value, found = Scope("s").quantity(parse(text))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if found not in (NUMBER, power) or not 0 <= value <= LARGEST:
        wanted = "a rate, such as 0.01 or 2/d" if power == RATE else "a time, such as 100 or '8 h'"
        raise InputError(f"{where}: cannot use {quote(amount)}. Give {wanted}, that is not negative.")
    if found == NUMBER:
        return float(value)
    if unit is None:
        raise InputError(
            f"{where}: {quote(amount)} has a unit, but the data's times have none. "
            "Name theirs with --time-unit, or give a bare number."
        )
    return float(value) / UNIT_SECONDS[unit] if power == TIME else float(value) * UNIT_SECONDS[unit]


def _checked(given: ArrayLike, what: str, *, ordered: bool = False) -> Floats:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what}: cannot read {quote(given)}. Give a list of numbers.") from None
    if values.ndim != 1:
        raise InputError(f"{what}: found {values.ndim} dimensions. Give a flat list of numbers.")
    for place in np.flatnonzero(~((values >= 0) & (values <= LARGEST)))[:1]:
        raise InputError(f"{what}[{place}]: {values[place]:g} is out of range. Give 0 to {LARGEST:g}.")
    for place in np.flatnonzero(np.diff(values) < 0)[:1] + 1 if ordered else ():
        raise InputError(
            f"{what}[{place}]: time runs backwards to {values[place]:g}. Put the times in order."
        )
    values.flags.writeable = False
    return values
