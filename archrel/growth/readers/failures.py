"""Failure data from a file: gaps, times, counts, cumulative counts, or an issue tracker's dates."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, overload

from archrel.errors import bad_argument, quote, suggest
from archrel.files import cells
from archrel.files.encodings import decode
from archrel.files.io import StrPath, expect_path, read_bytes
from archrel.files.tables import MAX_BYTES, header_key, parse_table
from archrel.growth.data import FailureData, read_unit
from archrel.growth.readers.columns import is_known
from archrel.growth.readers.failure_log import FailureLog, ReadOptions, without_margins
from archrel.growth.readers.records import is_json, records_table
from archrel.growth.readers.timeline import Timeline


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
    encoding: str | None = None,
    covariates: str | Iterable[str] | None = None,
) -> FailureData | dict[str, FailureData]:
    """Read the failures found in testing from a table or an issue tracker's export.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file, a workbook, or JSON records such as those of `gh issue list --json`.
    end, start : float or str, optional
        When testing ended and began, as times or dates. By default it ended at the last row, and began at 0
        or on the first date.
    time_unit : str, optional
        The unit of the times, such as "h" or "week". Times whose header names another are converted.
    sheet : str, optional
        The sheet of a workbook.
    columns : mapping of str to str, optional
        The column of each kind, where the header does not show it, as in `{"gap": "TBF"}`. The kinds are
        time, gap, count, cumulative, length, date and period.
    date_order : {"dmy", "mdy", "ymd"}, optional
        How to read a date such as 01/02/2024.
    decimal : {"point", "comma"}, optional
        How to read a number such as 1,234.
    by : str, optional
        A column, such as a severity, whose values split the rows into groups.
    encoding : str, optional
        The code page of a file that is not Unicode, such as "cp1251".
    covariates : str or iterable of str, optional
        The columns that hold the test effort of each interval.

    Returns
    -------
    FailureData or dict of str to FailureData
        The data, or with `by` that of each group.

    Examples
    --------
    >>> read_failures("models/ntds.csv", end="40 weeks")
    <FailureData: 26 failures as times, to time 280>
    """
    expect_path(path)
    options = ReadOptions(
        start,
        end,
        read_unit(time_unit),
        _choice(date_order, cells.DATE_ORDERS, "date_order"),
        _choice(decimal, cells.DECIMALS, "decimal"),
        columns or {},
        by,
        [covariates] if isinstance(covariates, str) else [*map(str, covariates or ())],
    )
    names = [*options.columns.values(), *options.covariates, *([by] if by else [])]
    named, file = {header_key(str(name)) for name in names}, str(path)
    notices: list[str] = []
    data = read_bytes(path, MAX_BYTES)
    if sheet is None and is_json(data):
        table, units = records_table(decode(data, file, notices, encoding=encoding), file, notices), None
    else:
        table = parse_table(
            data, file, lambda key: key in named or is_known(key), notices, sheet=sheet, encoding=encoding
        )
        table, units = without_margins(table, notices)
    groups = Timeline(FailureLog(table, units, options, notices)).groups()
    return groups[""] if by is None else groups


def _choice(word: str | None, known: Collection[str], name: str) -> str | None:
    """The argument `name` in lower case, after checking that it is one of the `known` words."""
    if word is not None and word.lower() not in known:
        raise bad_argument(name, f"{quote(word)} is not known. {suggest(word, known)}")
    return word and word.lower()
