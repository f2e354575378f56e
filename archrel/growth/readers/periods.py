"""Reads the labels of periods as numbers: `Week 4`, `2024-03`, `Mar 2024`, `Q1 2024` and `2024-W10`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from archrel.arrays import Floats
from archrel.files.cells import DAY, MONTHS

_NUMBERED = re.compile(r"(?:w|wk|cw|week|day|month|sprint|iteration|round|build) ?(\d{1,9})", re.IGNORECASE)
_YEAR = r"(?P<year>(?:19|2[01])\d\d)"
_PART = r"(?:(?P<month>0?[1-9]|1[0-2])|(?P<name>[a-z]{3,9})|q(?P<quarter>[1-4])|w(?P<week>\d\d?))"
_CALENDAR = [re.compile(f"{_YEAR}[-/ ]?{_PART}"), re.compile(f"{_PART}[-/ ]{_YEAR}")]


def numbered_periods(labels: Sequence[str]) -> Floats | None:
    """The numbers in `Week 1`, `Week 2`..., or None if the labels are of another form."""
    numbers = [float(match[1]) for label in labels if (match := _NUMBERED.fullmatch(label))]
    return np.array(numbers) if len(numbers) == len(labels) else None


def calendar_periods(labels: Sequence[str]) -> Floats | None:
    """Number labels of months, quarters or ISO weeks, with 1 for the earliest. Other labels give None."""
    if any(label.isdigit() for label in labels[:1]):
        return None
    months = [_month(label.casefold()) for label in labels]
    if None not in months:
        # Without a year, each month is the one nearest to that of the row above.
        numbers = np.unwrap(np.array(months, dtype=float), period=12)
    else:
        periods = [_calendar_period(label.casefold()) for label in labels]
        if None in periods or len({period[0] for period in periods if period}) > 1:
            return None
        numbers = np.array([period[1] for period in periods if period], dtype=float)
    return np.asarray(numbers - numbers.min() + 1)


def period_starts(dates: Floats) -> Floats:
    """The start of every month, week or day from the first of `dates` to one past the last, in seconds.

    The period is the longest of the three on whose starts all the dates fall.
    """
    days = (dates // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    if (months == days).all():
        return np.asarray(
            np.arange(months.min(), months.max() + 2).astype("datetime64[D]").astype(float) * DAY
        )
    step = DAY if ((dates - dates.min()) % (7 * DAY)).any() else 7 * DAY
    return np.arange(dates.min(), dates.max() + 1.5 * step, step)


def _month(name: str) -> int | None:
    """The number, from 1, of the month whose English name starts with these three or more letters."""
    name = name.rstrip(".")
    return next(
        (number for number, month in enumerate(MONTHS, 1) if len(name) > 2 and month.startswith(name)), None
    )


def _calendar_period(label: str) -> tuple[str, int] | None:
    """The kind of period, and its number since the year 0."""
    match = _CALENDAR[0].fullmatch(label) or _CALENDAR[1].fullmatch(label)
    if not match:
        return None
    year = int(match["year"])
    if match["quarter"]:
        return "quarter", 4 * year + int(match["quarter"])
    if match["week"]:
        return "week", date.fromisocalendar(year, 1, 1).toordinal() // 7 + int(match["week"])
    month = int(match["month"]) if match["month"] else _month(match["name"])
    return None if month is None else ("month", 12 * year + month)
