"""The building blocks of a report: headlines, text, tables and pictures, as plain data.

A view (see `views/`) turns a result into blocks. The terminal, the plots and the HTML page each render them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from archrel.errors import printable
from archrel.files.io import StrPath, write_text
from archrel.report.numbers import cell, where_all_is


@dataclass(frozen=True)
class Headline:
    """A main answer, printed as `label: value (detail)`. A report opens with one or a few."""

    label: str
    value: str
    detail: str = ""


@dataclass(frozen=True)
class Text:
    """One sentence or a few, as one paragraph."""

    text: str


@dataclass(frozen=True, eq=False)
class Column:
    key: str  # its name in CSV and data frames: the JSON key where there is one
    header: str
    values: Any  # a sequence or an array of text or raw numbers; None or NaN where undefined
    show: Callable[[Any], str] = cell  # formats one value
    shown: Any = None  # if given, `show` gets these instead; CSV and data frames still get `values`


@dataclass(frozen=True, eq=False)
class Table:
    key: str  # its name in `Result.tables()`
    title: str
    columns: Sequence[Column]
    order: Any = None  # row numbers in the order to show; all rows, as they are, by default
    most: int = 25  # the limit on the rows that the terminal shows
    spread: bool = False  # a table that is cut keeps evenly spaced rows if True, and else its first rows
    terminal: bool = True  # if False, the table appears only in `tables()` and on the page

    def __len__(self) -> int:
        return len(self.columns[0].values if self.order is None else self.order)

    def row_numbers(self, most: int | None = None) -> list[int]:
        """The indices into the columns of the rows to show, in order, and at most `most` of them."""
        size = len(self)
        if most is None or size <= most:
            picks: Sequence[int] = range(size)
        else:
            picks = [round(i * (size - 1) / (most - 1)) for i in range(most)] if self.spread else range(most)
        return [int(pick if self.order is None else self.order[pick]) for pick in picks]

    def cells(self, most: int) -> list[list[str]]:
        """At most `most` rows, with each value formatted as text."""
        sources = [(c.show, c.values if c.shown is None else c.shown) for c in self.columns]
        return [
            ["-" if _undefined(values[row]) else show(values[row]) for show, values in sources]
            for row in self.row_numbers(most)
        ]

    def text_columns(self) -> list[bool]:
        """Which columns hold text, and so are set flush left."""
        rows = self.row_numbers(self.most)
        return [any(isinstance(column.values[row], str) for row in rows) for column in self.columns]

    def rows(self) -> Iterator[list[Any]]:
        """Every row, as plain Python values."""
        columns = [c.values.tolist() if hasattr(c.values, "tolist") else c.values for c in self.columns]
        for row in self.row_numbers():
            yield [None if _undefined(column[row]) else _native(column[row]) for column in columns]

    def csv(self) -> str:
        from archrel.files.csv_out import dump_csv

        return dump_csv([column.key for column in self.columns], self.rows())

    def to_csv(self, path: StrPath) -> None:
        """Write every row at full precision. Text that a spreadsheet would run is marked as text."""
        write_text(path, self.csv())

    def to_frame(self) -> Any:
        """Every row as a Polars data frame, whose `to_pandas()` gives the other kind."""
        import polars

        keys = [column.key for column in self.columns]
        return polars.DataFrame(list(self.rows()), schema=keys, orient="row", infer_schema_length=None)

    def __str__(self) -> str:
        rows = [[column.header for column in self.columns], *self.cells(self.most)]
        lines = [printable(self.title)] if self.title else []
        lines += _aligned([[printable(text) for text in row] for row in rows], self.text_columns())
        if len(self) > self.most:
            lines.append(f"  ({self.most} of {len(self):,} rows; {where_all_is()} has them all)")
        return "\n".join(lines)

    __repr__ = __str__


@dataclass(frozen=True, eq=False)
class Series:
    """One curve, or one set of points, of a `Chart`."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "points", "steps"] = "line"


@dataclass(frozen=True, eq=False)
class Chart:
    """Curves on shared axes.

    With `scale="complement"`, y holds the unreliability 1 - R (or the unavailability), which keeps its digits
    when R is near 1. The axis is then inverted and labelled with R.
    """

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    scale: Literal["linear", "from_zero", "log", "complement"] = "linear"
    log_x: bool = False


@dataclass(frozen=True, eq=False)
class Bars:
    """Horizontal bars, top to bottom."""

    title: str
    x_label: str
    labels: Sequence[str]
    values: ArrayLike


@dataclass(frozen=True, eq=False)
class Drawing:
    """A control-flow graph, with a box for each name and that module's share of the failures.

    An edge is (from, to, traffic). Edges, entries and exits refer to boxes by their index in `names`.
    """

    title: str
    names: Sequence[str]
    shares: Sequence[float]
    edges: Sequence[tuple[int, int, float]]
    entries: Sequence[int]
    exits: Sequence[int]
    caption: str = ""


@dataclass(frozen=True)
class Call:
    """An arrow of a `CallDrawing`."""

    caller: int  # an index into the drawing's names
    callee: int
    role: str  # "required", "redundant", "fallback", "optional" or "unknown"
    attempts: int


@dataclass(frozen=True, eq=False)
class CallDrawing:
    """A call graph. A box whose share is NaN shows no figure, and the `marked` boxes get a bold frame."""

    title: str
    names: Sequence[str]
    shares: Sequence[float]
    calls: Sequence[Call]
    entries: Sequence[int]
    marked: Sequence[int] = ()
    caption: str = ""


@dataclass(frozen=True, eq=False)
class HeatMap:
    """Shares from 0 to 1 by row and column; NaN leaves a cell blank."""

    title: str
    rows: Sequence[str]
    columns: Sequence[str]
    values: ArrayLike
    caption: str = ""


@dataclass(frozen=True, eq=False)
class Later:
    """Blocks that are costly to compute. Only plots and the page show them, and so call `make`."""

    make: Callable[[], Sequence[Block]]


Diagram = Drawing | CallDrawing | HeatMap  # these are as large as their content needs
Block = Headline | Text | Table | Chart | Bars | Diagram | Later


def display_width(text: str) -> int:
    """The number of columns that the text takes in a terminal."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _aligned(rows: Sequence[Sequence[str]], flush_left: Sequence[bool]) -> Iterator[str]:
    """One indented line for each row, with the cells padded so that the columns line up."""
    widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = ""
        for text, width, left in zip(row, widths, flush_left, strict=True):
            gap = " " * (width - display_width(text))
            line += f"  {text}{gap}" if left else f"  {gap}{text}"
        yield line.rstrip()


def _undefined(value: Any) -> bool:
    return value is None or bool(value != value)


def _native(value: Any) -> Any:
    """A NumPy scalar as the Python value that it holds."""
    return value.item() if hasattr(value, "item") else value
