"""Converts the blocks of a span table or an event log into `Spans`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from archrel.arrays import Bools
from archrel.errors import Faults, quote
from archrel.traces.conventions import COUNTED, ERROR, EVENT, LINKED
from archrel.traces.findings import Findings, Odd
from archrel.traces.grouping import text_hash
from archrel.traces.readers.event_logs import EventLog
from archrel.traces.readers.table_block import RowBlock, by_role, distinct, is_empty
from archrel.traces.readers.table_facts import FactReader, marks_failures, with_attributes
from archrel.traces.readers.table_layout import Layout, column_argument
from archrel.traces.readers.table_rows import as_spans
from archrel.traces.readers.table_times import TimeReader
from archrel.traces.readers.text_counts import MAX_COUNT
from archrel.traces.settings import Settings
from archrel.traces.sources import NotTracesError, file_key
from archrel.traces.spans import LINK, NO_TIME, SPAN, Rows, Spans, describe, id_keys, no_id, trace_keys


def read_blocks(
    file: str, parts: Iterable[tuple[Layout, Iterable[RowBlock]]], settings: Settings, findings: Findings
) -> Iterator[Spans]:
    """Yield the spans of one file. Each of `parts` is a layout and the blocks that have that layout."""
    count, has_outcomes = 0, False
    for layout, blocks in parts:
        reader = _TableReader(layout, settings, findings)
        for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
            assert block is not None
            if spans := reader.spans(block, following is None):
                count += len(spans.rows)
                yield spans
        has_outcomes |= reader.has_outcomes
        if settings.by_operation and not reader.has_operations:
            findings.remarks.add(
                f"{file} has no operation column to go by. Add {column_argument('operation')}."
            )
    if not count:
        raise NotTracesError("the table has no spans or completed events. Export it again.", file)
    findings.add(Odd.NO_OUTCOME, not has_outcomes, [file])


class _TableReader:
    """Converts consecutive blocks that share a layout. What an early block settles holds for later ones."""

    def __init__(self, layout: Layout, settings: Settings, findings: Findings) -> None:
        self.layout, self.settings, self.findings = layout, settings, findings
        self.times, self.facts = TimeReader(layout, findings), FactReader(layout, settings)
        self.events = EventLog(layout, settings, findings, self._errors)
        self.has_outcomes = self.has_operations = False
        # Whether the column "count" gives a number of runs. It is None until the first rows show it.
        self.is_counted: bool | None = None if "count" in layout.column else False

    def spans(self, block: RowBlock, is_last: bool) -> Spans | None:
        """Validate and convert one block. Returns None if it yields no spans."""
        layout, self.faults, frame = self.layout, Faults(block.file), by_role(block, self.layout)
        if layout.has_spans:
            frame = with_attributes(as_spans(frame, layout.vendor, self.findings))
        for role in ("trace", "span" if layout.has_spans else "service"):
            for row in frame.filter(pl.col(role) == "")["row"]:
                self.faults.add(
                    f"{layout.about(role)}: the cell is empty. Fill it in, or remove the row.", row
                )
        start, end = self.times.read(frame, block, self.faults)
        frame = self._weighted(frame.with_columns(start=start, end=end), block.file)
        self.faults.check()
        if not layout.has_spans:
            frame = self.events.visits(frame, is_last)
        self.has_outcomes |= marks_failures(frame) or ("aborted" in frame and (frame["aborted"] != "").any())
        self.has_operations |= "operation" in frame
        return None if frame.is_empty() else self._records(frame, block.file)

    def _errors(self, frame: pl.DataFrame) -> Bools:
        """A mask of the rows that report an error."""
        described, codes = self.facts.read(frame)
        return np.array([facts.flags & ERROR > 0 for _, facts in described], dtype=bool)[codes]

    def _records(self, frame: pl.DataFrame, file: str) -> Spans:
        """Convert validated rows to the array form of spans."""
        rows = np.zeros(len(frame), SPAN)
        rows["start"], rows["end"], rows["file"] = frame["start"], frame["end"], file_key(file)
        namespace = pl.when(~is_empty("namespace")).then("namespace") if "namespace" in frame else pl.lit("")
        written, service = distinct(frame.select("service", namespace=namespace.fill_null("")))
        services = [(name, namespace) for name, namespace in written]
        labels = describe(rows, (services, service), self.facts.read(frame), self.settings, self.findings)
        for (name, _), row in zip(
            services, frame["row"].gather(np.unique(service, return_index=True)[1]), strict=True
        ):
            self.findings.origins.setdefault(self.settings.module(name, "", Findings()), (file, row))
        if "weight" in frame:
            rows["weight"] = np.where(frame["weight"] > 0, frame["weight"], rows["weight"])
        if self.is_counted:
            rows["flags"] |= COUNTED
        if not self.layout.has_spans:
            cases, case = distinct(frame.select("trace"))
            rows["trace"] = np.array([text_hash(name) for (name,) in cases], dtype=np.uint64)[case]
            # An event's id is its time, so that a duplicate in another file is recognised.
            rows["id"] = np.where(rows["start"] == NO_TIME, frame["row"], rows["start"]).astype(np.uint64)
            rows["flags"] |= EVENT
            return Spans(labels, rows)
        rows["trace"], rows["trace_high"] = trace_keys(frame["trace"].to_list())
        rows["id"] = id_keys(frame["span"].to_list())
        rows["parent"] = id_keys(frame["parent"].replace("", no_id(frame["span"][0])).to_list())
        return Spans(labels, rows, self._links(frame, rows))

    def _links(self, frame: pl.DataFrame, rows: Rows) -> Rows:
        """The links from root spans to other traces. One cell lists the ids of all the links of a span."""
        if not {"link trace", "link span"} <= set(frame.columns):
            return np.zeros(0, LINK)
        ids = pl.col("link trace", "link span").str.extract_all(r"[0-9a-fA-F]{16,32}")
        linked = (
            frame.select(ids, "parent")
            .with_row_index()
            .filter(is_empty("parent"), pl.col("link trace").list.len() == pl.col("link span").list.len())
        )
        linked = linked.filter(pl.col("link span").list.len() > 0).explode("link trace", "link span")
        indices, links = linked["index"].to_numpy(), np.zeros(len(linked), LINK)
        if len(linked):
            links["trace"], links["id"] = rows["trace"][indices], rows["id"][indices]
            links["to_trace"] = trace_keys(linked["link trace"].to_list())[0]
            links["to_id"] = id_keys(linked["link span"].to_list())
        leaves = links["to_trace"] != links["trace"]
        rows["flags"][indices[leaves]] |= LINKED
        return np.compress(leaves & (self.settings.outcome == "end-to-end"), links)

    def _weighted(self, frame: pl.DataFrame, file: str) -> pl.DataFrame:
        """Make `weight` a number: the count of runs, or else the sampling weight (0 if none is given).

        Runs whose count is 0 are dropped.
        """
        if self.is_counted is None and not frame.is_empty():
            self.is_counted = "count" in self.layout.named or self._counts_runs(frame, file)
        role = "count" if self.is_counted else "weight"
        if role not in frame:
            return frame
        value = pl.col(role).cast(pl.Float64, strict=False)
        valid = value.is_between(0 if self.is_counted else 1 / MAX_COUNT, MAX_COUNT)
        if self.is_counted:
            valid &= (value == value.floor()) & (value == value.drop_nulls().first().over("trace"))
        unusable = frame.filter(~is_empty(role) & ~valid.fill_null(False))
        if len(unusable) and role == "weight" and role not in self.layout.named:
            example = f"{quote(unusable[role][0])} in row {unusable['row'][0]}"
            self.findings.remarks.add(
                f"{file}: the {self.layout.about(role)} holds {example}, so it gave no weights."
            )
            return frame.drop(role)
        wanted = "one whole number for all rows of a case" if self.is_counted else "a number above 0"
        for row, cell in unusable.select("row", role).iter_rows():
            remedy = f"Give {wanted}, or leave the column out with {column_argument(role, 'none')}."
            self.faults.add(f"{self.layout.about(role)}: cannot use {quote(cell)} as a {role}. {remedy}", row)
        if self.is_counted:
            frame = frame.with_columns(weight=value.fill_nan(None).max().over("trace").fill_null(1))
            return frame.filter(pl.col("weight") > 0)
        # A sample rate is written both as the N of "one in N" and as a probability.
        return frame.with_columns(
            weight=pl.when(value < 1).then(1 / value).otherwise(value).fill_nan(0).fill_null(0)
        )

    def _counts_runs(self, frame: pl.DataFrame, file: str) -> bool:
        """Whether the column "count" gives a number of runs, and not, for example, the items of an event."""
        counts = frame.filter(~is_empty("count")).select(
            "trace", pl.col("count").cast(pl.Float64, strict=False)
        )
        are_whole = counts["count"].is_between(0, MAX_COUNT) & (counts["count"] % 1 == 0)
        if (
            len(counts)
            and are_whole.fill_null(False).all()
            and len(counts.unique()) == counts["trace"].n_unique()
        ):
            if (counts["count"] != 1).any():
                remedy = f"If it counts something else, add {column_argument('count', 'none')}."
                self.findings.remarks.add(
                    f"The {self.layout.about('count')} was taken to count runs. {remedy}"
                )
            return True
        self.findings.remarks.add(
            f"{file}: the {self.layout.about('count')} is not one whole number for each case, so it was not taken "
            "to count runs."
        )
        return False
