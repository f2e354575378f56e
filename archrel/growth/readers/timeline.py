"""Turns the rows of a failure log into `FailureData`, whose times count from the start of testing.

This decides when testing started and ended, whether a row is one failure or an interval, and whether the
time of an interval is its start or its end.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats, Ints
from archrel.errors import Faults, InputError, bad_argument, quote
from archrel.files import cells
from archrel.files.tables import MAX_LINES, Table
from archrel.growth.data import UNIT_SECONDS, FailureData, read_amount
from archrel.growth.readers.columns import is_evenly_spaced
from archrel.growth.readers.failure_log import FailureLog
from archrel.growth.readers.periods import period_starts

_NO_ROW = -1  # the row index of an interval that has no row in the table, and so no failures
_SKIP = 1.75  # a step this many times the shortest one skips a period; months differ by far less


class Timeline:
    """Turns a log into the `FailureData` of each group, with a notice for each assumption."""

    def __init__(self, log: FailureLog) -> None:
        self.log, self.unit = log, log.unit

    def groups(self) -> dict[str, FailureData]:
        log = self.log
        by_group = (self._from_dates if "date" in log.roles else self._from_times)(log.times, log.counts)
        return {
            name: replace(data, notices=tuple(dict.fromkeys(log.notices))) for name, data in by_group.items()
        }

    # Times as numbers

    def _from_times(self, times: Floats, counts: Floats | None) -> dict[str, FailureData]:
        log = self.log
        given = {"start": log.options.start, "end": log.options.end}
        start, end = (None if v is None else read_amount(v, self.unit, name) for name, v in given.items())
        if counts is not None and self._may_number_the_failures(times, counts):
            raise InputError(
                f"it is ambiguous whether {log.name('count')} counts failures or numbers them. "
                f"Add {log.as_kind('count', 'count')}, or {log.as_kind('count', 'cumulative')} "
                f"for one failure at each {log.name('time')}.",
                log.table.file,
                log.table.header_row,
            )
        if counts is not None and self._numbers_the_failures(times, counts):
            log.note(
                f"{log.name('cumulative')} numbers the rows, so each row is taken as one failure's time."
            )
            counts = None
        if counts is None and end is None:
            self._note_end("the last failure")
        if "time" in log.roles and start is None:
            self._note_late_start(times, counted=counts is not None)
        self._check_span(times, start or 0, end, lambda time: f"{time:.15g}")
        times, end = times - (start or 0), None if end is None else end - (start or 0)
        if counts is None:
            shared = float(times.max()) if len(log.clocks) == 1 else None
            return {name: self._exact_times(times[rows], end or shared) for name, rows in log.groups.items()}
        if log.periods:
            if times.max() > MAX_LINES * log.period:
                raise InputError(f"there are over {MAX_LINES:,} periods. Check the start.", log.table.file)
            # Count back from the last period. One that ends at 0 is included only if it has a row.
            ends = np.arange(times.max(), log.period * (1e-9 if times.min() else -0.5), -log.period)[::-1]
            return self._every_period(np.maximum(ends, 0), times, end)
        return {name: self._intervals_from_ends(times[rows], rows, end) for name, rows in log.groups.items()}

    def _may_number_the_failures(self, times: Floats, counts: Floats) -> bool:
        """Whether the counts run 1, 2, 3... at uneven times, so that they may only number the failures."""
        guessed = self.log.roles.keys() == {"time", "count"} and not self.log.named
        return (
            guessed
            and len(times) > 3
            and not is_evenly_spaced(times)
            and bool((np.diff(counts, prepend=0) == 1).all())
        )

    def _numbers_the_failures(self, times: Floats, counts: Floats) -> bool:
        """Whether a running total rises by 1 in every row at uneven times, so each row is one failure."""
        log = self.log
        return not ("count" in log.roles or log.covariates or is_evenly_spaced(times)) and bool(
            (counts == 1).all()
        )

    def _note_late_start(self, times: Floats, *, counted: bool) -> None:
        """Add a notice if the first time is so late that testing probably did not start at 0.

        That happens with calendar week numbers, and with a clock that was already running.
        """
        first, steps = float(times.min()), np.diff(np.unique(times))
        log = self.log
        if (
            counted
            and len(steps)
            and first >= _SKIP * (step := log.period if log.periods else float(steps.min()))
        ):
            if log.periods or log.names_periods or is_evenly_spaced(np.unique(times)) or first > steps.max():
                remedy = argument("start", _as_typed(first - step))
                log.note(
                    f"testing is taken to start at 0, though the first row is at {first:g} and intervals last "
                    f"{step:g}. If it began at {first - step:g}, add {remedy}."
                )
        elif first > 10 * np.ptp(times) / len(times) > 0:
            self.log.note(
                f"testing is taken to start at 0, long before {first:g}. If it did not, use {argument('start')}."
            )

    # Times as dates

    def _from_dates(self, dates: Floats, counts: Floats | None) -> dict[str, FailureData]:
        log = self.log
        self.unit = self.unit or "d"
        scale, start, end = UNIT_SECONDS[self.unit], self._date("start"), self._date("end")
        if (
            log.dates_close_intervals
            and counts is not None
            and start == dates.min()
            and counts[dates.argmin()]
        ):
            # There are failures on the start date itself, so each total must be that at the end of its day.
            dates, end = dates + cells.DAY, end and end + cells.DAY
        if start is None:
            start = self._first_date(dates, counts)
            log.note(
                f"testing is taken to start on {cells.show_date(start)}. If it did not, use {argument('start')}."
            )
        if (
            end is not None
            and end % cells.DAY == 0
            and not (log.dates_close_intervals and end >= dates.max())
        ):
            end += cells.DAY - 1e-3  # an end given as a date includes the whole of that day
        elif end is None and log.options.end is not None:
            end = start + read_amount(log.options.end, self.unit, "end") * scale
        self._check_span(dates, start, end, cells.show_date)
        times, end = (dates - start) / scale, None if end is None else round(end - start, 2) / scale
        if counts is None:
            return self._one_failure_a_row(
                times, end, None if (dates % cells.DAY).any() else cells.DAY / scale
            )
        if log.periods:
            edges = (period_starts(dates) - start) / scale
            indices = np.searchsorted(edges, times, side="right")
            ends = edges[:-1] if log.dates_close_intervals else edges
            return self._every_period(ends, edges[indices - log.dates_close_intervals], end)
        if log.dates_close_intervals:
            log.note("each date is taken to close an interval that began at the date before it.")
            return {
                name: self._intervals_from_ends(times[rows], rows, end) for name, rows in log.groups.items()
            }
        log.note("each date is taken to open an interval that lasts until the next.")
        return {
            name: self._intervals_from_starts(times[rows], rows, end) for name, rows in log.groups.items()
        }

    def _first_date(self, dates: Floats, counts: Floats | None) -> float:
        """When testing began, if the user does not say."""
        first = float(dates.min())
        if counts is None:
            return first // cells.DAY * cells.DAY
        if self.log.dates_close_intervals and counts[dates == first].any():
            # The first failures were found before the first date, in an interval as long as the next.
            steps = np.diff(period_starts(dates) if self.log.periods else np.unique(dates))
            return first - (float(steps[0]) if len(steps) else cells.DAY)
        return first

    def _one_failure_a_row(
        self, times: Floats, end: float | None, day: float | None
    ) -> dict[str, FailureData]:
        """The data of each group, where each row is one failure.

        If the dates have times of day, `day` is None and they give exact times. Otherwise the failures are
        counted by day, and `day` is the length of a day in the data's unit.
        """
        self.log.note("every row is taken as one failure, and calendar time as testing time.")
        if end is None:
            end = float(times.max()) + (day or 0)
            self._note_end("the close of the last day" if day else "the last failure")
        if day is None:
            return {
                name: self._exact_times(np.sort(times[rows]), end) for name, rows in self.log.groups.items()
            }
        last = max(end, times.max() + day / cells.DAY)
        edges = np.append(day * np.arange(1, last / day - 1e-9), last)
        indices = np.searchsorted(edges, times + day * 1e-9, side="right")
        return {
            name: FailureData.from_counts(
                np.bincount(indices[rows], minlength=len(edges)), times=edges, time_unit=self.unit
            )
            for name, rows in self.log.groups.items()
        }

    def _date(self, name: str) -> float | None:
        """The argument `start` or `end` as a date. None if it is absent, or is an end given as a duration."""
        given = getattr(self.log.options, name)
        if given is None or (name == "end" and not cells.is_date(str(given))):
            return None
        one_cell, faults = Table(argument(name), (name,), None, [[str(given)]], [0]), Faults()
        (date,) = one_cell.dates(0, faults, order=self.log.options.date_order, nameable=True)
        if faults.found:
            raise bad_argument(
                name, f"{quote(given)} is not a date, as the data's are. Write it as in 2024-01-31."
            )
        return float(date)

    # Shared by numbers and dates

    def _note_end(self, when: str) -> None:
        self.log.notices.append(
            f"Testing is taken to end at {when}. If it went on, give the end with {argument('end')}."
        )

    def _check_span(
        self, times: Floats, start: float, end: float | None, show: Callable[[float], str]
    ) -> None:
        """Refuse a row that lies before the start or after the end. `show` formats a time for the message."""
        first, last, lines = int(times.argmin()), int(times.argmax()), self.log.table.row_numbers
        if times[first] < start:
            message = f"{argument('start', show(start))} is after this row's {show(times[first])}."
            self.log.faults.add(f"{message} Give an earlier start.", lines[first])
        if end is not None and times[last] > end * (1 + 1e-13):
            message = f"{argument('end', show(end))} is before this row's {show(times[last])}."
            self.log.faults.add(f"{message} Give the time when testing ended.", lines[last])
        self.log.faults.check()

    def _exact_times(self, times: Floats, end: float | None) -> FailureData:
        with self.log.faults.catching(self.log.table.row_numbers[-1]):
            data = FailureData.from_times(times, end=max(end or 0, times[-1]), time_unit=self.unit)
        self.log.faults.check()
        return data

    def _every_period(self, ends: Floats, times: Floats, end: float | None) -> dict[str, FailureData]:
        """Each group's counts in the periods that end at `ends`. A period without a row has no failures."""
        by_group = {}
        for name, rows in self.log.groups.items():
            filled = np.full(len(ends), _NO_ROW)
            filled[np.searchsorted(ends, times[rows] - 1e-9 * ends[-1])] = rows
            by_group[name] = self._intervals_from_ends(ends, filled, end)
        return by_group

    def _intervals_from_starts(self, starts: Floats, rows: Ints, end: float | None) -> FailureData:
        """The data for intervals given by their starts.

        The last interval is as long as the one before it, unless `end` cuts it short.
        """
        last = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 1)
        edges = np.append(starts, last if end is None or end <= starts[-1] else min(last, end))
        self._note_skips(starts, rows)
        return self._intervals(edges, np.append(_NO_ROW, rows), end)

    def _intervals_from_ends(self, times: Floats, rows: Ints, end: float | None) -> FailureData:
        """The data for intervals given by their ends. A count at time 0 shows that the times are starts."""
        if times[0] == 0 and self._counts(rows)[0] > 0:
            self.log.note("the first count is at time 0, so times are taken as the starts of the intervals.")
            return self._intervals_from_starts(times, rows, end)
        self._note_skips(times, rows)
        return self._intervals(times, rows, end)

    def _counts(self, rows: Ints) -> Floats:
        """The counts of these rows. `_NO_ROW` indexes the 0 that is appended."""
        assert self.log.counts is not None
        return np.append(self.log.counts, 0)[rows]

    def _note_skips(self, times: Floats, rows: Ints) -> None:
        """Add a notice if periods seem to be missing, as a pivot table leaves out those without failures."""
        log, steps = self.log, np.diff(times)
        role = "date" if "date" in log.roles else "time"
        if log.periods or role not in log.roles or "length" in log.roles or len(steps) < 2:
            return
        whole = role == "date" or np.allclose(times / log.period, np.rint(times / log.period))
        likely = log.names_periods or (self._counts(rows).all() and (role == "date" or steps.min() == 1))
        if whole and likely and "cumulative" not in log.roles and steps.max() >= _SKIP * steps.min():
            log.note(
                f"{log.name(role)} skips periods, and each count is taken to cover the missing ones beside it. "
                f"If a period with no row had no failures, as in a pivot table, add {log.as_kind(role, 'period')}."
            )

    def _intervals(self, ends: Floats, rows: Ints, end: float | None) -> FailureData:
        """The data in which the interval that ends at `ends[i]` has the count and effort of `rows[i]`."""
        log = self.log
        if ends[0] == 0:
            ends, rows = ends[1:], rows[1:]
        counts = self._counts(rows[rows != _NO_ROW])
        if (
            "cumulative" not in log.roles
            and len(counts) > 4
            and (np.diff(counts) >= 0).all()
            and np.ptp(counts)
        ):
            log.note(
                "the counts never fall, but were read as the failures of each interval. "
                f"If they are running totals, add {log.as_kind('count', 'cumulative')}."
            )
        if end is not None and len(ends) and end > ends[-1] * (1 + 1e-12):
            log.note("no failure is taken to have occurred between the last interval and the end.")
            ends, rows = np.append(ends, end), np.append(rows, _NO_ROW)
        if log.covariates and (rows == _NO_ROW).any():
            message = f"the interval that ends at {ends[rows == _NO_ROW][0]:g} has no row, so its effort is unknown."
            raise InputError(f"{message} Add a row for it.", log.table.file)
        effort = {name: values[rows] for name, values in log.covariates.items()}
        with log.faults.catching(log.table.row_numbers[-1]):
            data = FailureData.from_counts(
                self._counts(rows), times=ends, time_unit=self.unit, covariates=effort
            )
        log.faults.check()
        return data


def _as_typed(number: float) -> float:
    """A number as a user would type it: 3 for 3.0, and 0.3 for 0.30000000000000004."""
    rounded = float(f"{number:.12g}")
    return int(rounded) if rounded.is_integer() else rounded
