"""`FailureData`, which holds failure times or counts in intervals, and checks of numbers and units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import InputError, bad_argument, quote, reading_argument
from archrel.expressions import NUMBER, RATE, TIME, Scope, parse
from archrel.units import SECONDS, find_unit

UNIT_SECONDS = {unit: float(seconds) for unit, seconds in SECONDS.items()}
LARGEST = 1e100  # the limit on a time, cost or effort, so that products of them stay finite
MAX_FAILURES = 1e8  # the limit on counted failures; with more, rounding blurs the confidence intervals


@dataclass(frozen=True, eq=False)
class FailureData:
    """The failures seen in testing, from time 0 to `end`. Get one from `read_failures` or a `from_` method.

    Attributes
    ----------
    kind : {"times", "counts"}
        Whether each failure has its own time, or failures are counted in intervals.
    times : ndarray
        The time of each failure, or the end of each interval, in order.
    counts : ndarray
        The failures in each interval; all 1 for exact times.
    end : float
        When testing ended.
    time_unit : str or None
        The unit of the times, if it is known.
    notices : tuple of str
        What was assumed in reading the data.
    covariates : mapping of str to ndarray
        The effort of each test activity in each interval.

    Examples
    --------
    >>> FailureData.from_counts([12, 9, 5], time_unit="week")
    <FailureData: 26 failures as counts, to time 3>
    """

    kind: Literal["times", "counts"]
    times: Floats
    counts: Floats
    end: float
    time_unit: str | None = None
    notices: tuple[str, ...] = ()
    covariates: Mapping[str, Floats] = field(default_factory=dict, kw_only=True)

    @classmethod
    def from_times(
        cls, times: ArrayLike, *, end: float | None = None, time_unit: str | None = None
    ) -> FailureData:
        """Failures at known times.

        Parameters
        ----------
        times : array_like
            The time of each failure since testing began, in order.
        end : float, optional
            When testing ended; at the last failure by default.
        time_unit : str, optional
            The unit of the times, such as "h".

        Returns
        -------
        FailureData

        Examples
        --------
        >>> FailureData.from_times([3, 8, 20], end=50).end
        50.0
        """
        values = _checked(times, "times", ordered=True)
        last = float(values[-1]) if len(values) else 0.0
        if end is not None and not last <= end <= LARGEST:
            message = f"{end:g} is out of range, as the last failure is at {last:g}. Give that or more."
            raise bad_argument("end", message)
        if (end or last) < 1 / LARGEST:
            raise InputError(
                f"the data covers no time. Give the time at which testing ended, with {argument('end')}."
            )
        notices = (
            () if end else ("Testing is taken to end at the last failure. If it went on, give the end.",)
        )
        return cls("times", values, np.ones(len(values)), float(end or last), read_unit(time_unit), notices)

    @classmethod
    def from_gaps(
        cls, gaps: ArrayLike, *, end: float | None = None, time_unit: str | None = None
    ) -> FailureData:
        """Failures with known times between them.

        Parameters
        ----------
        gaps : array_like
            The time before each failure, since the previous one.
        end : float, optional
            When testing ended, counted from its start; at the last failure by default.
        time_unit : str, optional
            The unit of the times, such as "h".

        Returns
        -------
        FailureData

        Examples
        --------
        >>> FailureData.from_gaps([3, 5, 12]).times.tolist()
        [3.0, 8.0, 20.0]
        """
        return cls.from_times(running_sum(_checked(gaps, "gaps")), end=end, time_unit=time_unit)

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        *,
        times: ArrayLike | None = None,
        time_unit: str | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> FailureData:
        """Failures counted in intervals.

        Parameters
        ----------
        counts : array_like
            The failures in each interval. They may be fractions.
        times : array_like, optional
            The end of each interval; 1, 2, 3... by default.
        time_unit : str, optional
            The unit of the times, such as "week".
        covariates : mapping of str to array_like, optional
            The effort of each test activity in each interval.

        Returns
        -------
        FailureData

        Examples
        --------
        >>> FailureData.from_counts([7, 2, 4], covariates={"hours": [40, 10, 40]}).failures
        13
        """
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
        effort = {
            str(name): read_effort(given, f"covariate {quote(name)}")
            for name, given in (covariates or {}).items()
        }
        for name, column in effort.items():
            if len(column) != len(values):
                raise InputError(
                    f"there are {len(values)} counts and {len(column)} values of {quote(name)}. "
                    "Give one of each an interval."
                )
        return cls("counts", ends, values, float(ends[-1]), read_unit(time_unit), covariates=effort)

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
        """The start of each interval, or the time of the previous failure. The first is 0."""
        return np.concatenate([[0.0], self.times[:-1]])

    def until(self, time: float) -> FailureData | None:
        """The data up to `time`, or None if no row is that early. Counts end with the last whole interval."""
        rows = int(np.searchsorted(self.times, time * (1 + 1e-12), side="right"))
        if not rows:
            return None
        end = float(self.times[rows - 1] if self.kind == "counts" else max(time, self.times[rows - 1]))
        effort = {name: values[:rows] for name, values in self.covariates.items()}
        return replace(self, times=self.times[:rows], counts=self.counts[:rows], end=end, covariates=effort)

    def to_dict(self) -> dict[str, object]:
        return {"kind": self.kind, "failures": self.failures, "end": self.end, "time_unit": self.time_unit}

    def __repr__(self) -> str:
        return f"<FailureData: {self.failures:g} failures as {self.kind}, to time {self.end:g}>"


def running_sum(gaps: Floats) -> Floats:
    """The cumulative sums, rounded to 14 digits so that gaps of 0.1 and 0.2 do not run past an end of 0.3."""
    sums = np.cumsum(gaps, dtype=np.longdouble).astype(float)
    return np.array([float(f"{value:.14g}") for value in sums.tolist()])


def find_data_unit(word: str) -> str | None:
    """The unit of time that a word names, or None. In failure data, "w" also means a week."""
    return "week" if word.strip().casefold() == "w" else find_unit(word)


def read_unit(word: str | None) -> str | None:
    unit = None if word is None else find_data_unit(word)
    if word is not None and unit is None:
        raise bad_argument(
            "time_unit", f"{quote(word)} is not a unit of time. Use one of {' '.join(UNIT_SECONDS)}."
        )
    return unit


def read_amount(amount: float | str, unit: str | None, name: str, power: int = TIME) -> float:
    """Convert the argument `name` to the data's `unit`. It is a bare number, or text such as `8 h`.

    `power` says whether a TIME or a RATE is wanted.
    """
    with reading_argument(name):
        value, given_power = Scope("s").quantity(parse(str(amount)))
    if given_power not in (NUMBER, power) or not 0 <= value <= LARGEST:
        wanted = "a rate, such as 0.01 or 2/d" if power == RATE else "a time, such as 100 or '8 h'"
        raise bad_argument(name, f"cannot use {quote(amount)}. Give {wanted}, that is not negative.")
    if given_power == NUMBER:
        return float(value)
    if unit is None:
        raise bad_argument(
            name,
            f"{quote(amount)} has a unit, but the data's times have none. "
            f"Name theirs with {argument('time_unit')}, or give a bare number.",
        )
    return float(value) / UNIT_SECONDS[unit] if power == TIME else float(value) * UNIT_SECONDS[unit]


def read_effort(given: ArrayLike, what: str) -> Floats:
    """The values of a covariate. They may be negative, as logarithms and deviations are."""
    return _checked(given, what, least=-LARGEST)


def _checked(given: ArrayLike, what: str, *, ordered: bool = False, least: float = 0.0) -> Floats:
    """`given` as a flat, read-only array of numbers in range. `what` names it in error messages."""
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what}: cannot read {quote(given)}. Give a list of numbers.") from None
    if values.ndim != 1:
        raise InputError(f"{what}: found {values.ndim} dimensions. Give a flat list of numbers.")
    for index in np.flatnonzero(~((values >= least) & (values <= LARGEST)))[:1]:
        raise InputError(
            f"{what}[{index}]: {values[index]:g} is out of range. Give {least:g} to {LARGEST:g}."
        )
    for index in np.flatnonzero(np.diff(values) < 0)[:1] + 1 if ordered else ():
        raise InputError(
            f"{what}[{index}]: time runs backwards to {values[index]:g}. Put the times in order."
        )
    values.flags.writeable = False
    return values
