"""Failure data from a table: gaps, times, counts, cumulative counts, or an issue tracker's dates."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.errors import Faults, InputError, listing, quote, suggest
from archrel.formats import cells
from archrel.formats.failure_columns import find_columns, is_known, unit_of
from archrel.formats.files import StrPath
from archrel.formats.tables import Table, header_key, read_table
from archrel.growth.data import (
    LARGEST,
    UNIT_SECONDS,
    FailureData,
    find_data_unit,
    read_amount,
    read_unit,
    running_sum,
)

MAX_GROUPS = 1000

_TOTALS = ("total", "totals", "sum", "grandtotal", "subtotal")
_STOPWATCH = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)")
_TAIL = "Testing is taken to end at {}. If it went on, give the end with --end."


@dataclass(frozen=True)
class _Options:
    start: Any
    end: Any
    time_unit: str | None
    date_order: str | None
    decimal: str | None


@overload
def read_failures(path: StrPath, *, by: None = None, **options: Any) -> FailureData: ...
@overload
def read_failures(path: StrPath, *, by: str, **options: Any) -> dict[str, FailureData]: ...
def read_failures(  # type: ignore[misc]
    path: StrPath,
    *,
    end: Any = None,
    start: Any = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    by: str | None = None,
) -> FailureData | dict[str, FailureData]:
    """Read a CSV, TSV or workbook. With `by`, the data of each value in that column.

    `start` and `end` are when testing began and ended, as times or dates. `columns` names the columns that
    the header leaves open, as in `{"gap": "TBF"}`; the kinds are time, gap, count, cumulative, length and
    date. `date_order` is dmy, mdy or ymd, and `decimal` is point or comma.
    """
    order = _choice(date_order, cells.DATE_ORDERS, "--date-order")
    options = _Options(start, end, read_unit(time_unit), order, _choice(decimal, cells.DECIMALS, "--decimal"))
    named = {header_key(str(name)) for name in [*(columns or {}).values(), *([by] if by else [])]}
    notices: list[str] = []
    table = read_table(path, lambda key: key in named or is_known(key), notices, sheet=sheet)
    groups = _Log(table, columns or {}, by, options, notices).read()
    return groups[""] if by is None else groups


def _choice(word: str | None, known: Collection[str], flag: str) -> str | None:
    if word is not None and word.lower() not in known:
        raise InputError(f"{flag}: {quote(word)} is not known. {suggest(word, known)}")
    return word and word.lower()


class _Log:
    """One table on its way to failure data."""

    def __init__(
        self, table: Table, named: Mapping[str, str], by: str | None, options: _Options, notices: list[str]
    ) -> None:
        self.options, self.notices, self.faults = options, notices, Faults(table.file)
        self.table, units = self._trimmed(table)
        self.by = None if by is None else table.column(by, "--by")
        columns = find_columns(self.table, named, self.by, notices)
        self.roles, self.named = dict(columns.roles), bool(named)
        self.unit: str | None = options.time_unit
        self.values: dict[str, Floats] = {}
        for role, column in self.roles.items():
            if role == "date":
                self.values[role] = self._dates(column, columns.clock)
            else:
                self.values[role] = self._numbers(role, column, units[column])
        self.groups = self._groups()
        self.counted = bool(self.roles.keys() & {"count", "cumulative"})

    def read(self) -> dict[str, FailureData]:
        times = self._times()
        counts = self._counts() if self.counted else None
        self.faults.check()
        found = (self._from_dates if "date" in self.roles else self._from_times)(times, counts)
        return {
            name: replace(data, notices=tuple(dict.fromkeys(self.notices))) for name, data in found.items()
        }

    def _note(self, notice: str) -> None:
        self.notices.append(f"{self.table.file}: {notice}")

    def _fault(self, role: str, row: int, message: str) -> None:
        column = self.roles[role]
        shown = quote(cells.text_of(self.table.rows[row][column]))
        self.faults.add(
            f"column {quote(self.table.header[column])}: {shown} {message}", self.table.row_numbers[row]
        )

    # Cells

    def _trimmed(self, table: Table) -> tuple[Table, list[str | None]]:
        """The table without a row of units or of totals, and each column's unit."""
        rows, numbers = list(table.rows), list(table.row_numbers)
        units = [unit_of(name) for name in table.header]
        words = [cells.text_of(cell).strip("()[] -") for cell in rows[0]] if rows else []
        if rows and all(find_data_unit(word) or word.lower() in ("", "count", "#") for word in words):
            units = [find_data_unit(word) or unit for word, unit in zip(words, units, strict=True)]
            self.notices.append(f"{table.file}: row {numbers[0]} was taken to hold units.")
            rows, numbers = rows[1:], numbers[1:]
        if rows and header_key(next(str(cell) for cell in rows[-1] if cell != "")) in _TOTALS:
            self.notices.append(f"{table.file}: row {numbers[-1]} holds totals, and was left out.")
            rows, numbers = rows[:-1], numbers[:-1]
        if not rows:
            raise InputError(
                "there is no row of data under the header. Add the failures.", table.file, table.header_row
            )
        if table.header_row is None and len(rows) == 1:  # a list typed on one line
            column = [[cell] for cell in rows[0] if cell != ""]
            return replace(table, header=("1",), rows=column, row_numbers=numbers * len(column)), [None]
        return replace(table, rows=rows, row_numbers=numbers), units

    def _numbers(self, role: str, column: int, unit: str | None) -> Floats:
        timed = role in ("time", "gap", "length")
        if timed and all(_STOPWATCH.fullmatch(str(row[column])) for row in self.table.rows):
            parts = np.array([text.split(":") for text in self.table.texts(column)], dtype=float)
            values, unit = parts @ [1, 1 / 60, 1 / 3600], "h"
        else:
            values = self.table.numbers(column, self.faults, decimal=self.options.decimal, flag="--decimal")
        for row in np.flatnonzero(values < 0).tolist():
            tail = (
                " A time after the last failure goes in --end."
                if role == "gap" and row == len(values) - 1
                else ""
            )
            self._fault(role, row, f"is negative. Give 0 or more.{tail}")
        for row in np.flatnonzero(values > LARGEST / 1e20).tolist():
            self._fault(role, row, "is too large. Check the value.")
        values = np.where((values < 0) | (values > LARGEST / 1e20), math.nan, values)
        if not (timed and unit):
            return values
        self.unit = self.unit or unit
        if unit != self.unit:
            self._note(
                f"column {quote(self.table.header[column])} is in {unit}, and was converted to {self.unit}."
            )
        return values * (UNIT_SECONDS[unit] / UNIT_SECONDS[self.unit])

    def _dates(self, column: int, clock: int | None) -> Floats:
        table = self.table
        if clock is not None:
            joined = [[f"{row[column]} {row[clock]}"] for row in table.rows]
            table, column = replace(table, header=(table.header[column],), rows=joined), 0
        dates = table.dates(column, self.faults, order=self.options.date_order, flag="--date-order")
        if cells.read_number(first := table.rows[0][column]) is not None and math.isfinite(dates[0]):
            self._note(f"numbers were read as dates: {cells.text_of(first)} is {cells.show_date(dates[0])}.")
        return dates

    def _groups(self) -> dict[str, Ints]:
        if self.by is None:
            return {"": np.arange(len(self.table.rows))}
        members: dict[str, list[int]] = {}
        for row, label in enumerate(self.table.texts(self.by)):
            members.setdefault(label or "(empty)", []).append(row)
        if len(members) > MAX_GROUPS:
            message = f"--by: the column has {len(members):,} values, over the limit of {MAX_GROUPS:,}."
            raise InputError(f"{message} Choose one such as a severity or a module.", self.table.file)
        spellings: dict[str, list[str]] = {}
        for label in members:
            spellings.setdefault(header_key(label), []).append(label)
        for alike in (labels for labels in spellings.values() if len(labels) > 1):
            self._note(f"{listing(alike)} are fitted apart. If they are one group, spell them alike.")
        return {label: np.array(rows) for label, rows in members.items()}

    # Columns

    def _clocks(self) -> list[Ints]:
        """The rows that share a clock: all of them, or each group's."""
        groups = list(self.groups.values())
        if self.counted or len(groups) == 1:
            return groups
        if "time" in self.values:
            shared = not (np.diff(self.values["time"]) < 0).any()
        else:
            shared = any(rows[-1] - rows[0] >= len(rows) for rows in groups)
        if "date" not in self.roles:
            whose = (
                "all groups share one clock and one end" if shared else "each group has its own clock and end"
            )
            self._note(f"by the order of the rows, {whose}.")
        return [np.arange(len(self.table.rows))] if shared else groups

    def _times(self) -> Floats:
        """Each row's time, with a fault wherever it runs backwards or two columns disagree."""
        self.clocks = self._clocks()
        if "date" in self.values and not self.counted:
            return self.values["date"]
        total = next((role for role in ("date", "time") if role in self.values), None)
        step = next((role for role in ("gap", "length") if role in self.values), None)
        if total is None and step is None:
            self._note("there is no column of times, so each row is taken as one unit of time.")
        times = self._summed(total, step)
        for rows in self.clocks:
            changes = np.diff(times[rows], prepend=0 if total is None else -math.inf)
            for row in rows[changes < 0].tolist():
                gaps = "" if self.counted else f" If these are gaps, add --column gap={self._name(total)}."
                self._fault(
                    total or "", row, f"is before the row above: time runs backwards. Sort the rows.{gaps}"
                )
            for row in rows[changes == 0].tolist() if self.counted else ():
                self._fault(
                    total or step or "", row, "leaves the interval no length. Merge the rows, or use --by."
                )
        return times

    def _counts(self) -> Floats:
        if "cumulative" not in self.values:
            return self.values["count"]
        totals, counts = self._summed("cumulative", "count" if "count" in self.values else None), []
        for rows in self.clocks:
            counts.append(np.diff(totals[rows], prepend=0))
            for row in rows[counts[-1] < 0].tolist():
                remedy = f"If these are counts per interval, add --column count={self._name('cumulative')}."
                self._fault("cumulative", row, f"is below the total above it: a negative count. {remedy}")
        return self.values.get("count", np.concatenate(counts)[np.argsort(np.concatenate(self.clocks))])

    def _summed(self, total: str | None, step: str | None) -> Floats:
        """The column `total`, checked against `step`; or else the running sum of `step`, or of ones."""
        steps = self.values[step] if step else np.ones(len(self.table.rows))
        sums = self.values[total] if total else np.zeros(len(steps))
        for rows in self.clocks:
            if total is None:
                sums[rows] = running_sum(np.nan_to_num(steps[rows], nan=1))
            elif step:
                slack = 1e-9 * sums[rows] + (
                    _last_digit(sums, steps) if total == "time" or (steps % 1).any() else 0
                )
                for row in rows[np.abs(np.diff(sums[rows], prepend=0) - steps[rows]) > slack][:3].tolist():
                    remedy = f"Mend it, or use one column alone, as in --column {step}={self._name(step)}."
                    self._fault(total, row, f"does not agree with the sum of {self._name(step)}. {remedy}")
        return sums

    def _name(self, role: str | None) -> str:
        return quote(self.table.header[self.roles[role or ""]])

    # Data

    def _from_times(self, times: Floats, counts: Floats | None) -> dict[str, FailureData]:
        given = {"--start": self.options.start, "--end": self.options.end}
        start, end = (None if v is None else read_amount(v, self.unit, flag) for flag, v in given.items())
        if counts is not None and self._numbers_the_failures(times, counts):
            self._note(
                f"{self._name('cumulative')} numbers the rows, so each row is taken as one failure's time."
            )
            counts = None
        if counts is None and end is None:
            self.notices.append(_TAIL.format("the last failure"))
        if "time" in self.roles and start is None and times.min() > 10 * np.ptp(times) / len(times) > 0:
            self._note(
                f"testing is taken to start at 0, long before {times.min():g}. If it did not, use --start."
            )
        self._check_span(times, start or 0, end, lambda time: f"{time:.15g}")
        times, end = times - (start or 0), None if end is None else end - (start or 0)
        if counts is not None:
            return {name: self._counted(times[rows], counts[rows], end) for name, rows in self.groups.items()}
        shared = float(times.max()) if len(self.clocks) == 1 else None
        return {name: self._timed(times[rows], end or shared) for name, rows in self.groups.items()}

    def _numbers_the_failures(self, times: Floats, counts: Floats) -> bool:
        uneven = len(times) > 2 and np.ptp(np.diff(times)) > 1e-9 * times[-1]
        return "count" not in self.roles and bool(uneven and (counts == 1).all())

    def _from_dates(self, dates: Floats, counts: Floats | None) -> dict[str, FailureData]:
        """Dates alone become counts a day. A date with a count opens that count's interval."""
        self.unit = self.unit or "d"
        scale, whole_days = UNIT_SECONDS[self.unit], not (dates % cells.DAY).any()
        start, end = self._date(self.options.start, "--start"), self._date(self.options.end, "--end")
        if start is None:
            start = float(dates.min() if counts is not None else dates.min() // cells.DAY * cells.DAY)
            self._note(
                f"testing is taken to start on {cells.show_date(start)}. If it began earlier, use --start."
            )
        if end is not None and end % cells.DAY == 0:
            end += cells.DAY - 1e-3  # the whole of the last day
        elif end is None and self.options.end is not None:
            end = start + read_amount(self.options.end, self.unit, "--end") * scale
        self._check_span(dates, start, end, cells.show_date)
        dates, end = dates - start, None if end is None else round(end - start, 2)
        if counts is not None:
            self._note("each date is taken to open an interval that lasts until the next.")
            return {
                name: self._opened(dates[rows], counts[rows], end, scale)
                for name, rows in self.groups.items()
            }
        self._note("every row is taken as one failure, and calendar time as testing time.")
        if end is None:
            end = float(dates.max()) + (cells.DAY if whole_days else 0)
            self.notices.append(
                _TAIL.format("the close of the last day" if whole_days else "the last failure")
            )
        found = {}
        for name, rows in self.groups.items():
            if whole_days:
                edges = np.append(
                    np.arange(cells.DAY, max(end, dates.max() + 1), cells.DAY), max(end, dates.max() + 1)
                )
                daily = np.bincount(np.searchsorted(edges, dates[rows], side="right"), minlength=len(edges))
                found[name] = FailureData.from_counts(daily, times=edges / scale, time_unit=self.unit)
            else:
                found[name] = self._timed(np.sort(dates[rows]) / scale, end / scale)
        return found

    def _date(self, given: Any, flag: str) -> float | None:
        """`start` or `end` as a date. None if it is not given, or is an end given as a length of time."""
        if given is None or (flag == "--end" and not cells.is_date(str(given))):
            return None
        alone = Table(flag, (flag,), None, [[str(given)]], [0])
        faults = Faults()
        (date,) = alone.dates(0, faults, order=self.options.date_order, flag="--date-order")
        if faults.found:
            raise InputError(
                f"{flag}: {quote(given)} is not a date, as the data's are. Write it as in 2024-01-31."
            )
        return float(date)

    def _check_span(self, times: Floats, start: float, end: float | None, show: Any) -> None:
        first, last = int(times.argmin()), int(times.argmax())
        if times[first] < start:
            message = (
                f"--start {show(start)} is after this row's {show(times[first])}. Give an earlier start."
            )
            self.faults.add(message, self.table.row_numbers[first])
        if end is not None and times[last] > end * (1 + 1e-13):
            message = f"--end {show(end)} is before this row's {show(times[last])}. Give the time when testing ended."
            self.faults.add(message, self.table.row_numbers[last])
        self.faults.check()

    def _timed(self, times: Floats, end: float | None) -> FailureData:
        with self.faults.catching(self.table.row_numbers[-1]):
            data = FailureData.from_times(times, end=max(end or 0, times[-1]), time_unit=self.unit)
        self.faults.check()
        return data

    def _opened(self, starts: Floats, counts: Floats, end: float | None, scale: float) -> FailureData:
        """Intervals known by their starts. The last is as long as the one before it, unless `end` cuts it."""
        last = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else scale)
        edges = np.append(starts, last if end is None or end <= starts[-1] else min(last, end))
        return self._counted(edges / scale, np.append(0, counts), end and end / scale)

    def _counted(self, times: Floats, counts: Floats, end: float | None) -> FailureData:
        if times[0] == 0 and counts[0] > 0:
            self._note("the first count is at time 0, so times are taken as the starts of the intervals.")
            return self._opened(times, counts, end, 1)
        if times[0] == 0:
            times, counts = times[1:], counts[1:]
        steps = np.diff(times)
        if "count" in self.roles and len(steps) > 1 and counts.all() and np.median(steps) == 1 < steps.max():
            self._note(
                "where times are skipped, a count covers all since the row above. Add rows of 0 if it does not."
            )
        if (
            "cumulative" not in self.roles
            and len(counts) > 4
            and (np.diff(counts) >= 0).all()
            and np.ptp(counts)
        ):
            remedy = f"If they are running totals, add --column cumulative={self._name('count')}."
            self._note(f"the counts never fall, but were read as the failures of each interval. {remedy}")
        if end is not None and len(times) and end > times[-1] * (1 + 1e-12):
            self._note("no failure is taken to have occurred between the last interval and the end.")
            times, counts = np.append(times, end), np.append(counts, 0)
        with self.faults.catching(self.table.row_numbers[-1]):
            data = FailureData.from_counts(counts, times=times, time_unit=self.unit)
        self.faults.check()
        return data


def _last_digit(*columns: Floats) -> float:
    """How far rounding can have moved these numbers: a little over one unit of their last digit."""
    digits = (
        next((d for d in range(9) if np.allclose(values, values.round(d), rtol=1e-12, equal_nan=True)), 9)
        for values in columns
    )
    return 1.5 * 10.0 ** -min(digits)
