"""A block of a table's rows, and its conversion to a data frame whose columns are named by role.

A role is what a column holds, such as "trace", "service" or "start". `table_layout` assigns the roles.
"""

from __future__ import annotations

from dataclasses import dataclass

import msgspec
import numpy as np
import polars as pl

from archrel.arrays import Ints
from archrel.traces.readers.table_layout import Layout

# The cell texts, in lower case, that mean "no value".
EMPTY = ["", "-", "null", "(null)", "(empty)", "none", "nan", "nat", "n/a", "na", "\\n"]
TIMES = ("start", "end", "duration")


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Consecutive rows of a table, with only the columns that its layout uses."""

    file: str
    columns: dict[int, pl.Series]  # by their index in the header
    row_numbers: Ints  # each row's number in the file, for messages
    delimiter: str | None = None


def by_role(block: RowBlock, layout: Layout) -> pl.DataFrame:
    """The block as a frame with a column for each role, and the row numbers in the column `row`.

    Every cell becomes trimmed text, except in time columns that have a date or time type in the file.
    """
    columns = {"row": pl.Series(block.row_numbers, dtype=pl.Int64)}
    for role, index in layout.column.items():
        column = block.columns[index]
        columns[role] = column if role in TIMES and column.dtype.is_temporal() else _text(column, role)
    repeated_header = (pl.col("trace").str.strip_prefix("\ufeff") == layout.name("trace")) & (
        pl.col("service") == layout.name("service")
    )
    return pl.DataFrame(columns).filter(~repeated_header)  # concatenated files repeat their header


def is_empty(role: str) -> pl.Expr:
    return pl.col(role).str.to_lowercase().is_in(EMPTY)


def distinct(frame: pl.DataFrame) -> tuple[list[tuple[str, ...]], Ints]:
    """The distinct rows in order of appearance, and each row's index among them."""
    numbered = frame.with_row_index()
    first = numbered.select(pl.col("index").min().over(frame.columns)).to_series().to_numpy()
    is_first = first == np.arange(len(frame))
    return frame.filter(is_first).rows(), (np.cumsum(is_first) - 1)[first]


def _text(column: pl.Series, role: str) -> pl.Series:
    if column.dtype == pl.Binary and role in ("trace", "span", "parent"):
        column = column.bin.encode("hex")
    elif column.dtype.is_float():
        column = column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    elif column.dtype.is_nested():
        column = pl.Series([msgspec.json.encode(cell, enc_hook=str).decode() for cell in column.to_list()])
    text = column.cast(pl.String).fill_null("").str.strip_chars()
    # Names are normalised here because starts are paired with completions by name.
    return text.str.normalize("NFC") if role == "service" else text
