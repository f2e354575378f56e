"""Parse numbers and dates as spreadsheets and people write them.

A cell such as `1,234` or `01/02/2024` can be read in two ways, so the caller gives the decimal mark or the
order of day and month. `shown_mark` and `possible_orders` infer these from a whole column.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone

Cell = str | float  # a workbook's numbers stay numbers; its dates become ISO text

DECIMALS = {"point": ".", "comma": ","}
DATE_ORDERS = ("dmy", "mdy", "ymd")
DAY = 86400.0  # seconds

_LONGEST = 64  # the most characters in a number or a date, which also bounds the cost of the patterns
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/., ]+)(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{4}|\d{1,2})\.?"
    r"(?:(?:t|,? +| at )(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<east>\d\d):?(?P<east_minutes>\d\d)?)?)?",
    re.ASCII,
)
_SERIAL_OF_1970 = 25569  # 1970-01-01 as a spreadsheet's day number


def text_of(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:.0f}" if cell.is_integer() else repr(cell)


def _tidy(text: str) -> str:
    """Replace full-width digits, typographic minus signs and the like with their ASCII forms."""
    if text.isascii():
        return text
    # Superscripts are left alone: NFKC would turn ten cubed into 103.
    tidied = "".join(
        c if "super" in unicodedata.decomposition(c) else unicodedata.normalize("NFKC", c) for c in text
    )
    return tidied.replace("\N{MINUS SIGN}", "-").replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")


def read_number(cell: Cell, mark: str = ".") -> float | None:
    """The finite value of a cell whose decimal mark is `mark`, or None."""
    if isinstance(cell, str):
        if len(cell) > _LONGEST:
            return None
        if cell.isascii() and cell.isdigit():
            return float(cell)
        text = _tidy(cell)
        if not _NUMBERS[mark].fullmatch(text):
            return None
        cell = float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))
    return cell if math.isfinite(cell) else None


def shown_mark(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark of the first cell that is a number with one mark but not with the other."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            point, comma = read_number(cell, "."), read_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None


def is_value(cell: Cell) -> bool:
    """Whether the cell can be read as a number or a date, in which case it is not the name of a column."""
    if read_number(cell, ".") is not None or read_number(cell, ",") is not None:
        return True
    return is_date(cell)


def is_date(cell: Cell) -> bool:
    return isinstance(cell, str) and any(_written_date(cell, order) is not None for order in DATE_ORDERS)


def read_date(cell: Cell, order: str | None = None) -> float | None:
    """Return a date as seconds since 1970, or None if the cell is not a date.

    `order` is needed for a date such as 01/02/2024. A time without a zone is in UTC. A number is read, by its
    size, as a spreadsheet's day number, as YYYYMMDD, or as Unix time in s, ms, us or ns.
    """
    number = read_number(cell)
    if number is None and isinstance(cell, str):
        if (written := _written_date(cell, order)) is not None:
            return written
        number = read_number(cell, ",")
    if number is None:
        return None
    if 20_000 <= number < 80_000:  # a spreadsheet's count of days, 1954 to 2119
        return round((number - _SERIAL_OF_1970) * DAY, 1)
    if 19_000_000 < number < 22_000_000 and number.is_integer():
        digits = f"{number:.0f}"
        return _written_date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", None)
    return next((number / scale for scale in (1, 1e3, 1e6, 1e9) if 3e8 <= number / scale < 5e9), None)


def possible_orders(cells: Sequence[Cell]) -> list[str]:
    """Return the orders of day, month and year under which the most of these cells are valid dates."""
    undecided = {cell for cell in cells if isinstance(cell, str) and _written_date(cell, None) is None}
    # A year in two digits comes first only between dashes, and no one puts the month first between dots.
    separators = {"dmy": "/-. ", "mdy": "/- ", "ymd": "-"}
    valid = {
        order: sum(
            _written_date(cell, order) is not None
            for cell in undecided
            if (match := _match(cell)) and match["mark"][0] in marks
        )
        for order, marks in separators.items()
    }
    return [order for order, count in valid.items() if count == max(valid.values())]


def _match(text: str) -> re.Match[str] | None:
    return _DATE.fullmatch(_tidy(text).lower()) if len(text) <= _LONGEST else None


def _written_date(text: str, order: str | None) -> float | None:
    """Parse a date in text. A month's name or a leading four-digit year overrides `order`."""
    match = _match(text)
    if not match:
        return None
    a, b, c = match["a"], match["b"], match["c"]
    if a.isalpha() or b.isalpha() or len(a) == 4:
        order = "mdy" if a.isalpha() else "ymd" if len(a) == 4 else "dmy"
    if order is None:
        return None
    parts = dict(zip(order, (a, b, c), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    named_months = [number for number, month in enumerate(MONTHS, 1) if month.startswith(parts["m"])]
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    east = timedelta(hours=int(match["east"] or 0), minutes=int(match["east_minutes"] or 0))
    try:
        year = int(parts["y"])
        year += 0 if len(parts["y"]) == 4 else 2000 if year < 69 else 1900
        zone = timezone(-east if match["sign"] == "-" else east)
        month = named_months[0] if named_months else int(parts["m"])
        moment = datetime(year, month, int(parts["d"]), hour, int(match["minute"] or 0), tzinfo=zone)
    except ValueError:
        return None
    if not 1900 <= year < 2200:
        return None
    return moment.timestamp() + float((match["second"] or "0").replace(",", "."))


def show_date(seconds: float) -> str:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    return f"{moment:%Y-%m-%d %H:%M}".removesuffix(" 00:00")
