"""Reads span tables and event logs from CSV, workbooks and Parquet, a block of rows at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import polars as pl

from archrel.errors import InputError
from archrel.files.cells import text_of
from archrel.files.tables import MAX_BYTES, Dialect, Table, parse_table
from archrel.traces.findings import Findings, Odd
from archrel.traces.readers.table_block import RowBlock
from archrel.traces.readers.table_layout import Layout, find_layout, known_names
from archrel.traces.readers.table_spans import read_blocks
from archrel.traces.readers.text_runs import line_blocks
from archrel.traces.settings import Settings
from archrel.traces.sources import Stream
from archrel.traces.spans import Spans

BLOCK_BYTES = 2**23  # the size of a block of CSV
BLOCK_ROWS = 2**18  # the size of a block of Parquet
SMALL_BYTES = 2**20  # CSV up to this size skips Polars for `parse_table`, which is slower but more tolerant


def read_delimited(
    stream: Stream, dialect: Dialect, settings: Settings, findings: Findings
) -> Iterator[Spans]:
    layout = find_layout(dialect.header, settings, stream.name, dialect.header_row)
    blocks = _delimited_blocks(stream, dialect, layout, settings, findings)
    return _spans(blocks, stream.name, layout, settings, findings)


def read_workbook(stream: Stream, settings: Settings, findings: Findings) -> Iterator[Spans]:
    table = _parse(stream.rest(MAX_BYTES), stream.name, settings, findings)
    layout = find_layout(table.header, settings, table.file, table.header_row)
    return _spans([_block_of(table, layout, 0)], stream.name, layout, settings, findings)


def read_parquet(stream: Stream, settings: Settings, findings: Findings) -> Iterator[Spans]:
    content = stream.seekable_content()
    with _polars(stream.name):
        frame = pl.scan_parquet(content, glob=False)
        header = frame.collect_schema().names()
        size = frame.select(pl.len()).collect().item()
    layout = find_layout(header, settings, stream.name, None)

    def blocks() -> Iterator[RowBlock]:
        for first in range(0, size, BLOCK_ROWS):
            rows = frame.select(pl.nth(layout.used)).slice(first, BLOCK_ROWS).collect()
            if not rows.height:
                raise InputError("it holds fewer rows than it says. Export it again.", stream.name)
            columns = dict(zip(layout.used, rows.get_columns(), strict=True))
            yield RowBlock(stream.name, columns, first + 1 + np.arange(rows.height))

    return _spans(blocks(), stream.name, layout, settings, findings)


def _spans(
    blocks: Iterable[RowBlock], file: str, layout: Layout, settings: Settings, findings: Findings
) -> Iterator[Spans]:
    with _polars(file):
        yield from read_blocks(file, [(layout, blocks)], settings, findings)


def _delimited_blocks(
    stream: Stream, dialect: Dialect, layout: Layout, settings: Settings, findings: Findings
) -> Iterator[RowBlock]:
    """Yield the blocks of a CSV file. Polars parses large regular blocks, and `parse_table` all others."""
    chunks = line_blocks(stream, BLOCK_BYTES, quoted=True)
    first = next(chunks)
    *titles, body = first.split(b"\n", dialect.header_lines)
    header, row = b"\n".join([*titles, b""]), dialect.header_row
    if len(first) <= SMALL_BYTES or dialect.padded or header.count(b"\r") != header.count(b"\r\n"):
        ends = b"\r" if header.count(b"\r") != header.count(b"\r\n") or not titles else b"\n"
        *titles, body = first.split(ends, dialect.header_lines)
        header, in_bulk = ends.join([*titles, b""]), False
    else:
        in_bulk = True
        if row > 1:
            findings.remarks.add(
                f"{stream.name}: row {row} was taken as the header, and the rows above it as titles."
            )
    for chunk, following in itertools.pairwise(itertools.chain([body], chunks, [None])):
        assert chunk is not None
        if following is None:
            chunk = _without_cut_row(chunk, dialect, layout, stream.name, findings)
        if in_bulk and (frame := _bulk_frame(chunk, dialect)) is not None:
            filled = frame.select(
                pl.any_horizontal(pl.all().str.strip_chars().fill_null("") != "")
            ).to_series()
            columns = {index: frame.to_series(index).filter(filled) for index in layout.used}
            yield RowBlock(
                stream.name, columns, row + 1 + np.flatnonzero(filled.to_numpy()), dialect.delimiter
            )
            row += frame.height
            continue
        shift = row - dialect.header_row
        try:
            table = _parse(header + chunk, stream.name, settings, findings)
        except InputError as error:
            raise InputError([replace(f, line=f.line and f.line + shift) for f in error.faults]) from None
        if len(table.header) != len(dialect.header) or table.header_row != dialect.header_row:
            raise InputError(
                "the rows do not fit the header. Check the quotes and delimiters.", stream.name, row
            )
        yield _block_of(table, layout, shift)
        row = max(row, shift + max(table.row_numbers, default=0))


def _without_cut_row(chunk: bytes, dialect: Dialect, layout: Layout, file: str, findings: Findings) -> bytes:
    """Drop the last row if it is truncated: it has no line ending, and lacks a column that is used."""
    before, ending, last = chunk.rpartition(b"\n")
    short = last.count(dialect.delimiter.encode()) < layout.used[-1]
    if ending and short and last.strip(b"` \r\x1a") and b"\r" not in last and b'"' not in last:
        findings.add(Odd.CUT_OFF, 1, [file])
        return before + ending
    return chunk


def _bulk_frame(chunk: bytes, dialect: Dialect) -> pl.DataFrame | None:
    """Parse the rows with Polars. Returns None if they are unusual, as `parse_table` gives better errors."""
    schema = {str(index): pl.String for index in range(len(dialect.header))}
    if b"\0" in chunk or b"\x1a" in chunk or b"```" in chunk or chunk[:1].isspace():
        return None
    try:
        return pl.read_csv(chunk, has_header=False, separator=dialect.delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None


def _parse(data: bytes, file: str, settings: Settings, findings: Findings) -> Table:
    notices: list[str] = []
    table = parse_table(data, file, known_names(settings), notices, nameable=False)
    findings.remarks.update(notices)
    return table


def _block_of(table: Table, layout: Layout, shift: int) -> RowBlock:
    """The table's rows as a block, with `shift` added to their row numbers."""
    columns = {
        index: pl.Series([text_of(row[index]) for row in table.rows], dtype=pl.String)
        for index in layout.used
    }
    return RowBlock(table.file, columns, np.array(table.row_numbers, dtype=np.int64) + shift, table.delimiter)


@contextmanager
def _polars(file: str) -> Iterator[None]:
    """Turn an error of Polars into an `InputError` about the file."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0][:200]
        raise InputError(
            f"cannot read the table ({reason}). Export it again, with plain columns.", file
        ) from None
