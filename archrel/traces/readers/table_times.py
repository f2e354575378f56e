"""Converts a table's time columns to nanoseconds, and infers their units where the header gives none.

Polars parses the common formats, and `archrel.files.tables` handles the other cells.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
import polars as pl

from archrel.arrays import Bools, Ints
from archrel.errors import Faults, quote
from archrel.files import cells
from archrel.files.tables import Table
from archrel.traces.findings import Findings
from archrel.traces.readers.table_block import EMPTY, RowBlock
from archrel.traces.readers.table_layout import Layout, column_argument
from archrel.traces.readers.table_vendors import APPLICATION_INSIGHTS
from archrel.traces.spans import MAX_TIME, NO_TIME
from archrel.units import convert

_ISO = r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d{1,9})?) ?(?:Z|UTC)?([-+]\d\d:?\d\d)?(?: UTC)?$"
_KIBANA, _AZURE_PORTAL = "%b %d, %Y @ %H:%M:%S%.f", "%m/%d/%Y, %I:%M:%S%.f %p"
# The size of a time since 1970 shows its unit. Each pair is a unit and the smallest value taken to be in it,
# which is a moment in 1973.
_CALENDAR = (("ns", 1e17), ("us", 1e14), ("ms", 1e11), ("s", 1e8))
_SERIAL_DAYS = (30_000, 60_000)  # the years 1982 to 2064 as a spreadsheet's serial dates
_NANOSECONDS = {"ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}
_WITH_UNIT = r"^(\d+(?:\.\d+)?) ?(ns|us|ms|s)$"
# When a duration's unit is guessed, the ninth decile of the children's start offsets, as a fraction of their
# parent's duration, must lie in this range. Units differ by a factor of 1,000, so at most one fits.
_PLAUSIBLE_START = (0.02, 2.0)


class TimeReader:
    """Reads the times of one table, block by block. A guessed unit holds for all later blocks."""

    def __init__(self, layout: Layout, findings: Findings) -> None:
        self.layout, self.findings, self.units = layout, findings, dict(layout.unit)

    def read(self, frame: pl.DataFrame, block: RowBlock, faults: Faults) -> tuple[Ints, Ints]:
        """Each row's start and end; NO_TIME where it has none."""
        self.frame, self.block, self.faults = frame, block, faults
        start, end = self._moments("start"), self._moments("end")
        if "start" not in frame and "duration" in frame:
            length = self._durations(start)
            start = np.where(
                (length == NO_TIME) | (end == NO_TIME), end, np.clip(end - length, -MAX_TIME, MAX_TIME)
            )
            end = np.where(length == NO_TIME, NO_TIME, end)
        elif "start" not in frame:
            start, end = end, start  # an end alone serves as the start, so that it orders the rows
        elif "end" not in frame and "duration" in frame:
            length = self._durations(start)
            end = np.where(length == NO_TIME, NO_TIME, np.clip(start + length, -MAX_TIME, MAX_TIME))
        # An event that has only a completion time is ordered by that.
        elif not self.layout.has_spans:
            start = np.where(start == NO_TIME, end, start)
        unset = (start == 0) & (end > _CALENDAR[0][1])
        end = np.where((start == NO_TIME) | unset | ((end == 0) & (start > 0)), NO_TIME, end)
        return np.where(unset, NO_TIME, start), end

    def _moments(self, role: str) -> Ints:
        """The column "start" or "end" in nanoseconds, whether it holds dates or numbers."""
        if role not in self.frame:
            return np.full(len(self.frame), NO_TIME)
        column = self.frame[role]
        if column.dtype in (pl.Datetime, pl.Date):
            tick: Literal["ns", "us"] = "ns" if getattr(column.dtype, "time_unit", "") == "ns" else "us"
            return self._nanoseconds(role, column.dt.epoch(tick), tick)
        texts = self._filled(role)
        sample = texts.drop_nulls().head(9).str.replace(" @", "").str.strip_suffix(" UTC").to_list()
        if 2 * sum(map(cells.is_date, sample)) > len(sample):
            return self._dates(role, texts)
        numbers = self._numbers(role, texts)
        if role not in self.units and (numbers != 0).any():
            size = float(np.median(numbers.filter(numbers != 0).abs().to_numpy()))
            unit = next((unit for unit, least in _CALENDAR if size >= least), None) or self.units.get("start")
            days = numbers.is_between(*_SERIAL_DAYS).all()
            self.units[role] = unit or ("d" if days and not self.layout.has_spans else "s")
            if not unit:
                taken = "seconds" if self.units[role] == "s" else "a spreadsheet's dates, in days"
                self._remark(role, f"its numbers were taken as {taken}")
        return self._nanoseconds(role, numbers, self.units.get(role, "s"))

    def _durations(self, start: Ints) -> Ints:
        """The column "duration" in nanoseconds. All are NO_TIME if its unit cannot be determined."""
        column = self.frame["duration"]
        if column.dtype == pl.Duration:
            return self._nanoseconds("duration", column.dt.total_nanoseconds(), "ns")
        texts = self._filled("duration")
        if texts.head(99).str.contains("s$").any():
            parts = texts.str.replace("[µμ]", "u").str.extract_groups(_WITH_UNIT).struct.unnest()
            if parts["1"].null_count() == texts.null_count():
                scaled = parts["1"].cast(pl.Float64) * parts["2"].replace_strict(_NANOSECONDS, default=None)
                return self._nanoseconds("duration", scaled, "ns")
        if "duration" not in self.units:
            self.units["duration"] = self._guess_unit(texts.cast(pl.Float64, strict=False), start)
        if not (unit := self.units["duration"]):
            return np.full(len(column), NO_TIME)
        return self._nanoseconds("duration", self._numbers("duration", texts), unit)

    def _guess_unit(self, lengths: pl.Series, start: Ints) -> str:
        """Guess the unit of the durations, or return an empty string.

        It is the unit in which children start within their parents, or else the unit of the start if that is
        plausible.
        """
        unit, (usual, late) = self.units.get("start", ""), self._child_starts(lengths, start)
        low, high = _PLAUSIBLE_START
        # A few children that waited in a queue could make a unit 1,000 times too large fit, so the median is
        # checked too.
        fits = (
            name for name, scale in _NANOSECONDS.items() if low < late / scale < high and usual > scale / 1000
        )
        if fitting := next(fits, ""):
            self._remark("duration", f"it was taken in {fitting}, in which child spans fit their parents")
            return fitting
        unit = unit if unit and usual < high * convert(1, unit, "ns") else ""
        self._remark("duration", f"it was taken in {unit}, like the start" if unit else "it was left out")
        return unit

    def _child_starts(self, lengths: pl.Series, start: Ints) -> tuple[float, float]:
        """The median and ninth decile of (child's start - parent's start) / parent's duration.

        The starts are in nanoseconds, and the durations in their unknown unit.
        """
        if not self.layout.has_spans:
            return 0.0, 0.0
        spans = self.frame.select("trace", "span", "parent", start=pl.Series(start), length=lengths)
        spans = spans.filter(pl.col("start") != NO_TIME).unique(["trace", "span"], keep="first")
        pairs = spans.join(spans, left_on=["trace", "parent"], right_on=["trace", "span"], suffix=" above")
        shares = (pairs["start"] - pairs["start above"]) / pairs["length above"]
        shares = shares.filter(shares.is_finite() & (shares >= 0))
        return float(shares.quantile(0.5, "lower") or 0), float(shares.quantile(0.9, "higher") or 0)

    def _remark(self, role: str, what: str) -> None:
        remedy = column_argument(role, f"{self.layout.name(role)} (UNIT)")
        self.findings.remarks.add(
            f"The {self.layout.about(role)} names no unit, so {what}. To state it, add {remedy}, "
            "where UNIT is the one that your exporter documents: ns, us, ms or s."
        )

    def _filled(self, role: str) -> pl.Series:
        """A column's text, null where the cell says that there is no value."""
        texts = self.frame[role].cast(pl.String)
        return texts.set(texts.str.to_lowercase().is_in(EMPTY).fill_null(False), None)

    def _numbers(self, role: str, texts: pl.Series) -> pl.Series:
        # Try integers first, since a float cannot hold nanoseconds since 1970 exactly.
        if (whole := texts.cast(pl.Int64, strict=False)).null_count() == texts.null_count():
            return whole
        numbers = texts.cast(pl.Float64, strict=False)
        if self.block.delimiter == ";" or numbers.null_count() > texts.null_count():
            table, is_filled = self._as_table(role, texts)
            values = np.full(len(texts), np.nan)
            values[is_filled] = table.numbers(0, self.faults)
            return pl.Series(values, nan_to_null=True)
        return numbers

    def _dates(self, role: str, texts: pl.Series) -> Ints:
        stamps = texts.str.replace(_ISO, "${1}T${2}${3}").str.replace("\N{NARROW NO-BREAK SPACE}", " ")
        forms = ["%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M:%S%.f", _KIBANA]
        forms += [_AZURE_PORTAL] if self.layout.vendor is APPLICATION_INSIGHTS else []
        micro = pl.repeat(None, len(texts), dtype=pl.Int64, eager=True)
        for form in forms:
            micro = micro.fill_null(stamps.str.to_datetime(form, time_unit="us", strict=False).dt.epoch("us"))
            if micro.null_count() == texts.null_count():
                return self._nanoseconds(role, micro, "us")
        table, is_filled = self._as_table(role, texts.str.replace(" @", ""))
        values = np.full(len(texts), np.nan)
        values[is_filled] = np.round(table.dates(0, self.faults) * 1e6)
        return self._nanoseconds(role, pl.Series(values, nan_to_null=True).cast(pl.Int64), "us")

    def _as_table(self, role: str, texts: pl.Series) -> tuple[Table, Bools]:
        """The non-empty cells as a one-column `Table`, whose parsers locate faults, and their mask."""
        is_filled, rows = texts.is_not_null().to_numpy(), [[text] for text in texts.drop_nulls()]
        numbers = self.frame["row"].to_numpy()[is_filled].tolist()
        return Table(
            self.block.file, (self.layout.name(role),), None, rows, numbers, self.block.delimiter
        ), is_filled

    def _nanoseconds(self, role: str, numbers: pl.Series, unit: str) -> Ints:
        """Convert numbers in `unit` to nanoseconds. A null gives NO_TIME; overflow is a fault."""
        scale, values = round(convert(1, unit, "ns")), numbers.fill_null(0).to_numpy()
        out_of_range = ~(np.abs(values.astype(float)) < MAX_TIME / scale)
        for index in np.flatnonzero(out_of_range).tolist():
            message = f"{quote(self._filled(role)[index])} is out of range for a time in {unit}."
            self.faults.add(
                f"{self.layout.about(role)}: {message} Mend or empty the cell.", self.frame["row"][index]
            )
        whole, part = np.divmod(np.where(out_of_range, 0, values), 1)
        time = whole.astype(np.int64) * scale + np.round(part * scale).astype(np.int64)
        return np.where(numbers.is_null().to_numpy(), NO_TIME, time)
