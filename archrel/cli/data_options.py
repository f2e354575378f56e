"""The flags that say how to read a table of failures."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from archrel.cli.options import pairs

EndTime = Annotated[
    str | None, typer.Option("--end", metavar="TIME", help="When testing ended, if after the last failure.")
]
StartTime = Annotated[
    str | None, typer.Option("--start", metavar="TIME", help="When testing began, as a time or date.")
]
TimeUnit = Annotated[
    str | None,
    typer.Option("--time-unit", metavar="UNIT", help="The unit of the data's times: s min h d week y."),
]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="The sheet of a workbook.")]
Column = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="KIND=NAME",
        help="The column of a kind: time, gap, count, cumulative, length, date or period. Repeatable.",
    ),
]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="dmy|mdy|ymd", help="How to read a date such as 01/02/24."),
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="point|comma", help="How to read a number such as 1,234.")
]


def as_arguments(
    end: EndTime,
    start: StartTime,
    time_unit: TimeUnit,
    sheet: Sheet,
    column: Column,
    date_order: DateOrder,
    decimal: Decimal,
) -> dict[str, Any]:
    """Convert the flags to keyword arguments of `read_failures`."""
    return {
        "end": end,
        "start": start,
        "time_unit": time_unit,
        "sheet": sheet,
        "columns": pairs(column, "--column"),
        "date_order": date_order,
        "decimal": decimal,
    }
