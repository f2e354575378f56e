"""The columns of a table of failures, read and checked row by row."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats, Ints
from archrel.errors import Faults, InputError, quote
from archrel.files import cells
from archrel.files.tables import Table, header_key
from archrel.growth.data import (
    LARGEST,
    UNIT_SECONDS,
    find_data_unit,
    running_sum,
)
from archrel.growth.readers.columns import (
    check_rows_are_failures,
    check_rows_are_periods,
    closes_interval,
    find_columns,
    find_groups,
    is_row_number,
    names_periods,
    unit_of,
)
from archrel.growth.readers.periods import calendar_periods, numbered_periods

# A last row that starts with one of these words holds totals.
_TOTALS = ("total", "totals", "sum", "grandtotal", "subtotal")
_STOPWATCH = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)")  # hours:minutes:seconds


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_failures`."""

    start: Any
    end: Any
    time_unit: str | None
    date_order: str | None
    decimal: str | None
    columns: Mapping[str, str]
    by: str | None
    covariates: Sequence[str]


class FailureLog:
    """The checked time and count of each row of a table of failures.

    `roles` gives the column for each role (see `columns.py`), and `values` gives that column's numbers. From
    them come `times` and `counts`, with one entry for each row; `counts` is None if the table has none. Dates
    are seconds since 1970, and other times are in `unit`. `groups` holds the rows of each group, and `clocks`
    holds the sets of rows whose times run on from one another.
    """

    def __init__(
        self, table: Table, units: Sequence[str | None] | None, options: ReadOptions, notices: list[str]
    ) -> None:
        self.table, self.options, self.notices, self.faults = table, options, notices, Faults(table.file)
        units = units or [unit_of(name) for name in table.header]
        self.by = None if options.by is None else table.column(options.by, argument("by"))
        efforts = [table.column(name, argument("covariates")) for name in options.covariates]
        columns = find_columns(table, options.columns, self.by, efforts, notices)
        self.roles, self.named = dict(columns.roles), bool(options.columns)
        self.periods = columns.periods  # whether a period with no row had no failures
        self.counted = bool(self.roles.keys() & {"count", "cumulative"})
        self.unit: str | None = options.time_unit
        self.period = 1.0  # the length, in `unit`, of one unit of the column of times
        self.values: dict[str, Floats] = {}
        for role, column in self.roles.items():
            if role == "date":
                self.values[role] = self._dates(column, columns.time_of_day)
            else:
                self.values[role] = self._numbers(role, column, units[column])
        self.covariates = self._covariates(efforts)
        self.groups = find_groups(table, self.by, notices)
        used = {*self.roles.values(), self.by, *efforts}
        if self._is_newest_first(used):
            self._reverse()
        self.clocks = self._clocks()
        self.times = self._times()
        self.counts = self._counts() if self.counted else None
        self.faults.check()
        if self.roles.keys() <= {"count", "cumulative"} and not self.named:
            check_rows_are_periods(self.table, used)
        if not (self.counted or "gap" in self.roles or self.named):
            check_rows_are_failures(self.table, used, self.times, notices)

    @property
    def dates_close_intervals(self) -> bool:
        """Whether each date is the end of its interval, as for a running total, and not the start."""
        header = self.table.header[self.roles["date"]]
        return "cumulative" in self.roles or (self.counted and closes_interval(header))

    @property
    def names_periods(self) -> bool:
        """Whether the column of times has a name such as `Week` or `Sprint`."""
        return "time" in self.roles and names_periods(self.table.header[self.roles["time"]])

    def name(self, role: str) -> str:
        """The quoted name of the column that has this role, for a message."""
        return quote(self.table.header[self.roles[role]])

    def as_kind(self, role: str, kind: str) -> str:
        """The argument with which the user can have the column of `role` read as `kind`, for a message."""
        return argument("columns", self.table.header[self.roles[role]], key=kind)

    def note(self, notice: str) -> None:
        self.notices.append(f"{self.table.file}: {notice}")

    def _fault(self, role: str, row: int, message: str) -> None:
        """Record an error in one cell. `message` continues a sentence whose subject is the cell's text."""
        column = self.roles[role]
        shown = quote(cells.text_of(self.table.rows[row][column]))
        self.faults.add(
            f"column {quote(self.table.header[column])}: {shown} {message}", self.table.row_numbers[row]
        )

    def _covariates(self, columns: list[int]) -> dict[str, Floats]:
        table, counting = self.table, [self.roles.get(role) for role in ("count", "cumulative")]
        if columns and not self.counted:
            remedy = f"Name the counts with {argument('columns', 'NAME', key='count')}."
            raise InputError(
                f"{argument('covariates')} needs failures counted in intervals. {remedy}", table.file
            )
        for column in columns:
            if column in counting or [table.header[c] for c in columns].count(table.header[column]) > 1:
                message = f"{quote(table.header[column])} is given twice, or holds the failures. Name each effort once."
                raise InputError(f"{argument('covariates')}: {message}", table.file)
        return {
            table.header[column]: table.numbers(
                column, self.faults, decimal=self.options.decimal, nameable=True
            )
            for column in columns
        }

    def _is_newest_first(self, used: set[int | None]) -> bool:
        """Whether every group's rows run backwards, by their times or by a column that orders them."""
        axis = self.values.get("date", self.values.get("time"))
        if axis is not None:
            # Without counts or gaps the order proves nothing: falling times may really be gaps, and a
            # tracker's dates may come in any order.
            orders = [axis] if self.counted or "gap" in self.roles else []
        else:
            orders = [self._order(column) for column in range(len(self.table.header)) if column not in used]
        for order in orders:
            steps = np.concatenate([np.diff(order[rows]) for rows in self.groups.values()])
            if (steps <= 0).all() and steps.any():
                return True
        return False

    def _order(self, column: int) -> Floats:
        """A column of dates, periods or failure numbers, as numbers that rise with time. Others give NaN."""
        labels = self.table.texts(column)
        if is_row_number(self.table.header[column]):
            return np.array([cells.read_number(label) for label in labels], dtype=float)
        if cells.is_date(labels[0]):
            order = self.options.date_order or cells.possible_orders(labels)[0]
            return np.array([cells.read_date(label, order) for label in labels], dtype=float)
        periods = _periods(labels)
        return np.full(len(labels), math.nan) if periods is None else periods

    def _reverse(self) -> None:
        table, last = self.table, len(self.table.rows) - 1
        self.table = replace(table, rows=table.rows[::-1], row_numbers=table.row_numbers[::-1])
        self.values = {role: values[::-1] for role, values in self.values.items()}
        self.covariates = {name: values[::-1] for name, values in self.covariates.items()}
        self.groups = {name: last - rows[::-1] for name, rows in self.groups.items()}
        hint = ""
        if self.roles.keys() == {"time", "count"} and not (self.periods or self.names_periods):
            hint = f" If {self.name('time')} holds the lengths of intervals, add {self.as_kind('time', 'length')}."
        self.note(f"the rows are taken as listed newest first.{hint}")

    def _numbers(self, role: str, column: int, unit: str | None) -> Floats:
        """Read and check a column of numbers. Times are converted from the column's `unit` to the log's."""
        timed = role in ("time", "gap", "length")
        if timed and all(_STOPWATCH.fullmatch(str(row[column])) for row in self.table.rows):
            parts = np.array([text.split(":") for text in self.table.texts(column)], dtype=float)
            values, unit = parts @ [1, 1 / 60, 1 / 3600], "h"
        elif role == "time" and (periods := _periods(self.table.texts(column))) is not None:
            values = periods
        else:
            values = self.table.numbers(column, self.faults, decimal=self.options.decimal, nameable=True)
        for row in np.flatnonzero(values < 0).tolist():
            tail = (
                f" A time after the last failure goes in {argument('end')}."
                if role == "gap" and row == len(values) - 1
                else ""
            )
            self._fault(role, row, f"is negative. Give 0 or more.{tail}")
        for row in np.flatnonzero(values % 1 > 0).tolist() if self.periods and role == "time" else ():
            self._fault(role, row, "is not the number of a period. Give a whole number.")
        for row in np.flatnonzero(values > LARGEST / 1e20).tolist():
            self._fault(role, row, "is too large. Check the value.")
        values = np.where((values < 0) | (values > LARGEST / 1e20), math.nan, values)
        if not (timed and unit):
            return values
        self.unit = self.unit or unit
        if unit != self.unit:
            self.note(
                f"column {quote(self.table.header[column])} is in {unit}, and was converted to {self.unit}."
            )
        factor = UNIT_SECONDS[unit] / UNIT_SECONDS[self.unit]
        self.period = factor if role == "time" else self.period
        return values * factor

    def _dates(self, column: int, time_of_day: int | None) -> Floats:
        table = self.table
        if time_of_day is not None:
            joined = [[f"{row[column]} {row[time_of_day]}"] for row in table.rows]
            table, column = replace(table, header=(table.header[column],), rows=joined), 0
        dates = table.dates(column, self.faults, order=self.options.date_order, nameable=True)
        for row in np.flatnonzero(dates % cells.DAY > 0).tolist() if self.periods else ():
            self._fault("date", row, "has a time of day, so it is no period. Give the date alone.")
        if cells.read_number(first := table.rows[0][column]) is not None and math.isfinite(dates[0]):
            self.note(f"numbers were read as dates: {cells.text_of(first)} is {cells.show_date(dates[0])}.")
        return dates

    def _clocks(self) -> list[Ints]:
        """The sets of rows whose times run on from one another: one set of all rows, or one for each group.

        Groups share a clock if their failure times are in order throughout, or if their rows alternate.
        """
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
            self.note(f"by the order of the rows, {whose}.")
        return [np.arange(len(self.table.rows))] if shared else groups

    def _times(self) -> Floats:
        """Each row's time. An error is recorded wherever time runs backwards or two columns disagree."""
        if "date" in self.values and not self.counted:
            return self.values["date"]
        total = next((role for role in ("date", "time") if role in self.values), None)
        step = next((role for role in ("gap", "length") if role in self.values), None)
        if total is None and step is None:
            self.note("there is no column of times, so each row is taken as one unit of time.")
        times = self._summed(total, step)
        meaning = "length" if self.counted else "gap"
        other = f" If these are {meaning}s, add {self.as_kind(total, meaning)}." if total == "time" else ""
        for rows in self.clocks:
            changes = np.diff(times[rows], prepend=0 if total is None else -math.inf)
            for row in rows[changes < 0].tolist():
                self._fault(
                    total or "", row, f"is before the row above: time runs backwards. Sort the rows.{other}"
                )
            for row in rows[changes == 0].tolist() if self.counted else ():
                self._fault(
                    total or step or "",
                    row,
                    f"leaves the interval no length. Merge the rows, or use {argument('by')}.{other}",
                )
        return times

    def _counts(self) -> Floats:
        """Each row's failures, from the column of counts or else from the steps of the running total."""
        if "cumulative" not in self.values:
            return self.values["count"]
        totals, counts = self._summed("cumulative", "count" if "count" in self.values else None), []
        for rows in self.clocks:
            counts.append(np.diff(totals[rows], prepend=0))
            for row in rows[counts[-1] < 0].tolist():
                remedy = f"If these are counts per interval, add {self.as_kind('cumulative', 'count')}."
                self._fault("cumulative", row, f"is below the total above it: a negative count. {remedy}")
        return self.values.get("count", np.concatenate(counts)[np.argsort(np.concatenate(self.clocks))])

    def _summed(self, total: str | None, step: str | None) -> Floats:
        """A running total for each row. `total` and `step` are the roles of totals and of increments.

        If there is a column of totals, it is checked against any increments and returned. Otherwise the
        increments are summed, and each is 1 if there is no column of them either.
        """
        steps = self.values[step] if step else np.ones(len(self.table.rows))
        sums = self.values[total] if total else np.zeros(len(steps))
        for rows in self.clocks:
            if total is None:
                sums[rows] = running_sum(np.nan_to_num(steps[rows], nan=1))
            elif step:
                slack = 1e-9 * sums[rows] + (
                    _rounding_allowance(sums, steps) if total == "time" or (steps % 1).any() else 0
                )
                for row in rows[np.abs(np.diff(sums[rows], prepend=0) - steps[rows]) > slack][:3].tolist():
                    remedy = f"Mend it, or use one column alone, as in {self.as_kind(step, step)}."
                    self._fault(total, row, f"does not agree with the sum of {self.name(step)}. {remedy}")
        return sums


def without_margins(table: Table, notices: list[str]) -> tuple[Table, list[str | None]]:
    """Remove a first row of units, and a last row of totals or a remark. Also return each column's unit."""
    rows, numbers = list(table.rows), list(table.row_numbers)
    units = [unit_of(name) for name in table.header]
    words = [cells.text_of(cell).strip("()[] -") for cell in rows[0]] if rows else []
    if rows and all(find_data_unit(word) or word.lower() in ("", "count", "#") for word in words):
        units = [find_data_unit(word) or unit for word, unit in zip(words, units, strict=True)]
        notices.append(f"{table.file}: row {numbers[0]} was taken to hold units.")
        rows, numbers = rows[1:], numbers[1:]
    # A remark under the table is one cell of words, set apart by an empty row.
    if len(rows) > 1 and numbers[-1] - numbers[-2] > 1 and _is_remark(rows[-1]):
        notices.append(f"{table.file}: row {numbers[-1]} was taken as a remark, and left out.")
        rows, numbers = rows[:-1], numbers[:-1]
    if rows and header_key(next(str(cell) for cell in rows[-1] if cell != "")) in _TOTALS:
        notices.append(f"{table.file}: row {numbers[-1]} holds totals, and was left out.")
        rows, numbers = rows[:-1], numbers[:-1]
    if not rows:
        raise InputError(
            "there is no row of data under the header. Add the failures.", table.file, table.header_row
        )
    if (
        len(table.header) == 1
        and (holes := np.flatnonzero(np.diff([table.header_row or numbers[0], *numbers]) > 1)).size
    ):
        notices.append(
            f"{table.file}: empty rows, as above row {numbers[holes[0]]}, were skipped and not read as 0."
        )
    if table.header_row is None and len(rows) == 1:  # a list typed on one line
        column = [[cell] for cell in rows[0] if cell != ""]
        return replace(table, header=("1",), rows=column, row_numbers=numbers * len(column)), [None]
    return replace(table, rows=rows, row_numbers=numbers), units


def _is_remark(row: Sequence[cells.Cell]) -> bool:
    filled = [str(cell) for cell in row if cell != ""]
    return (
        len(filled) == 1 and len(re.findall(r"[^\W\d_]{2,}", filled[0])) > 1 and not cells.is_date(filled[0])
    )


def _periods(labels: list[str]) -> Floats | None:
    """The number of each period, if the labels are such as `Week 4` or `2024-03`, and otherwise None."""
    numbered = numbered_periods(labels)
    return calendar_periods(labels) if numbered is None else numbered


def _rounding_allowance(*columns: Floats) -> float:
    """How far rounding can have moved these numbers: a little over one unit of their last digit."""
    digits = (
        next((d for d in range(9) if np.allclose(values, values.round(d), rtol=1e-12, equal_nan=True)), 9)
        for values in columns
    )
    return 1.5 * 10.0 ** -min(digits)
