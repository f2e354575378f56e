"""Read a table from delimited text or a workbook, finding its delimiter and its header row.

Rows are numbered as a spreadsheet shows them.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from archrel.arguments import argument
from archrel.arrays import Floats
from archrel.errors import Faults, InputError, listing, quote, suggest
from archrel.files import cells
from archrel.files.cells import Cell, text_of
from archrel.files.encodings import check_encoding, decode, marked_encoding

if TYPE_CHECKING:
    from _csv import Reader

MAX_BYTES = 256 * 2**20  # the size of a file that is read whole
MAX_LINES = 2_000_000  # in such a file, since a parsed row takes far more memory than its text
HEAD_BYTES = 2**17  # how much of a file is examined to find its delimiter
MAX_TITLE_ROWS = 50  # how many non-empty rows are searched for the header

Known = Callable[[str], bool]  # whether the caller has a use for a column with this `header_key`
Row = tuple[int, list[Cell]]  # a row's number and its cells

_DELIMITERS = ",;\t|"
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?\n', re.IGNORECASE)


def header_key(name: str) -> str:
    """Normalise a column's name for matching: `Start Time (ms)` and `start_time` both become `starttime`."""
    plain = unicodedata.normalize("NFKC", name[:200]).casefold()
    return "".join(filter(str.isalnum, _BRACKETED.sub("", plain))) or plain.strip()


def header_note(name: str) -> str:
    """What a column's name holds in brackets, often its unit."""
    match = _BRACKETED.search(name[:200])
    return match[1].strip() if match else ""


def is_workbook(head: bytes) -> bool:
    """Whether these first bytes open a zip archive (xlsx, xlsb, ods) or an old xls file."""
    return head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


@dataclass(frozen=True)
class Dialect:
    """How to read a delimited file in bulk."""

    encoding: str  # Python's name for it, as far as the first bytes show
    delimiter: str
    header: tuple[str, ...]
    header_row: int  # the number of records up to and including the header, empty ones too
    header_lines: int  # the lines that those records take, which is more if a cell holds a line break
    padded: bool  # a space follows each delimiter


@dataclass(frozen=True, eq=False)
class Table:
    """A header and rows of trimmed cells. No row is empty, and each is as wide as the header."""

    file: str  # with the sheet, for a workbook
    header: tuple[str, ...]  # "1", "2", ... where the file has none
    header_row: int | None
    rows: Sequence[Sequence[Cell]]
    row_numbers: Sequence[int]
    delimiter: str | None = None

    def find(self, *keys: str) -> list[int]:
        """The columns whose `header_key` is one of `keys`."""
        return [index for index, name in enumerate(self.header) if header_key(name) in keys]

    def column(self, name: str, given_as: str) -> int:
        """Return the index of the column that the user gave by its name, or by its number from 1.

        `given_as` is the flag or argument that named it, for the error message.
        """
        matches = [index for index, written in enumerate(self.header) if written == name.strip()]
        matches = matches or self.find(header_key(name))
        if not matches and name in map(str, range(1, len(self.header) + 1)):
            return int(name) - 1
        if len(matches) == 1:
            return matches[0]
        if matches:
            message = f"{len(matches)} columns are named {quote(name)}. Give its number, counted from 1."
        else:
            message = f"there is no column {quote(name)}. {suggest(name, self.header)}"
        raise InputError(f"{given_as}: {message}", self.file, self.header_row)

    def texts(self, column: int) -> list[str]:
        return [unicodedata.normalize("NFC", text_of(row[column])) for row in self.rows]

    def numbers(
        self, column: int, faults: Faults, *, decimal: str | None = None, nameable: bool = False
    ) -> Floats:
        """Return a column's numbers. Any other cell gives NaN and adds a fault.

        `nameable` says that the user has an argument to set `decimal`, which a message can then suggest.
        """
        values = [row[column] for row in self.rows]
        mark = cells.DECIMALS[decimal] if decimal else self._decimal_mark(column, values, nameable)
        read = [cells.read_number(cell, mark) for cell in values]
        return self._checked(column, read, faults, "a number")

    def dates(
        self, column: int, faults: Faults, *, order: str | None = None, nameable: bool = False
    ) -> Floats:
        """Return a column's dates as seconds since 1970. Any other cell gives NaN and adds a fault.

        `nameable` says that the user can set `order` by the argument `date_order`.
        """
        values = [row[column] for row in self.rows]
        first, *others = [order] if order else cells.possible_orders(values)
        read = [cells.read_date(cell, first) for cell in values]
        for other, (index, cell) in itertools.product(others, enumerate(values)):
            if cells.read_date(cell, other) != read[index]:
                remedy = _either("date_order", first, other) if nameable else "Write dates as in 2024-01-31"
                message = f"the order of day, month and year in {quote(cell)} is ambiguous. {remedy}."
                raise InputError(f"{self._about(column)}: {message}", self.file, self.row_numbers[index])
        return self._checked(column, read, faults, "a date such as 2024-01-31 14:05")

    def _decimal_mark(self, column: int, values: Sequence[Cell], nameable: bool) -> str:
        """Infer a column's decimal mark from its own numbers if they show it.

        Otherwise it is a comma in a table delimited by `;`, and a point in any other. But if a cell holds the
        opposite mark, the other columns must decide, or the cell is refused as ambiguous.
        """
        usual = "," if self.delimiter == ";" else "."
        if mark := cells.shown_mark(values):
            return mark
        other = "," if usual == "." else "."
        doubtful = [
            index
            for index, cell in enumerate(values)
            if isinstance(cell, str) and other in cell and cells.read_number(cell) is not None
        ]
        if not doubtful:
            return usual
        if mark := cells.shown_mark(itertools.chain.from_iterable(self.rows)):
            return mark
        cell = values[doubtful[0]]
        remedy = (
            _either("decimal", "point", "comma") if nameable else "Write it with no mark between thousands"
        )
        readings = f"{cells.read_number(cell, '.'):g} or {cells.read_number(cell, ','):g}"
        message = f"{self._about(column)}: {quote(cell)} is ambiguous: it may be {readings}. {remedy}."
        raise InputError(message, self.file, self.row_numbers[doubtful[0]])

    def _checked(self, column: int, parsed: Sequence[float | None], faults: Faults, wanted: str) -> Floats:
        """Return the parsed values as an array, and add a fault for each cell that could not be parsed."""
        for index in (index for index, value in enumerate(parsed) if value is None):
            cell = self.rows[index][column]
            problem = "the cell is empty" if cell == "" else f"cannot read {quote(cell)}"
            message = f"{self._about(column)}: {problem}. Give {wanted}, or remove the row."
            faults.add(message, self.row_numbers[index])
        return np.array([math.nan if value is None else value for value in parsed], dtype=float)

    def _about(self, column: int) -> str:
        return f"column {quote(self.header[column])}"


def _either(name: str, first: str, second: str) -> str:
    return f"Add {argument(name, first)} or {argument(name, second)}"


def sniff(head: bytes, known: Known) -> Dialect | None:
    """Infer the dialect from a file's first `HEAD_BYTES`. Return None if no header has a known column."""
    encoding = marked_encoding(head) or "utf-8"
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head)
    except UnicodeError:
        encoding, text = "cp1252", head.decode("cp1252", "replace")
    text, declared = _without_wrapping(text.replace("\r\n", "\n").replace("\r", "\n"))
    delimiter = declared or _delimiter(text, known)
    top = _first_rows(text, delimiter)
    index, score = _header(top, known)
    if index is None or not score[0]:
        return None
    number, names = top[index]
    records = _reader(text, delimiter)
    for _ in range(number):
        next(records)
    padded = delimiter + " " in text.split("\n", records.line_num)[records.line_num - 1]
    return Dialect(encoding, delimiter, tuple(map(text_of, names)), number, records.line_num, padded)


def parse_table(
    data: bytes,
    file: str,
    known: Known,
    notices: list[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    nameable: bool = True,
) -> Table:
    """The table in a file's bytes. Its header is the row, near the top, that has the most `known` names.

    `nameable` is false where the user has no argument to name a sheet.
    """
    encoding = check_encoding(encoding)
    if is_workbook(data):
        return _from_workbook(data, file, known, notices, sheet, nameable)
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(f"the table has over {MAX_LINES:,} lines. Split or shorten it.", file)
    if sheet is not None:
        raise InputError(f"this is not a workbook, so it has no sheet {quote(sheet)}. Leave that out.", file)
    text, declared = _without_wrapping(decode(data, file, notices, encoding=encoding))
    delimiter = declared or _delimiter(text[:HEAD_BYTES], known)
    return _table(list(_rows(text, delimiter, file)), file, known, notices, delimiter)


def _from_workbook(
    data: bytes, file: str, known: Known, notices: list[str], sheet: str | None, nameable: bool
) -> Table:
    from archrel.files.workbooks import Workbook

    book = Workbook(data, file)
    if sheet is None:
        scores = {name: _header(book.rows(name)[:MAX_TITLE_ROWS], known)[1][0] for name in book.visible}
        fitting = [name for name, score in scores.items() if score]
        fitting = fitting or [name for name in book.visible if book.rows(name)]
        if not fitting:
            raise InputError("the workbook is empty. Export it again.", file)
        sheet = max(fitting, key=scores.__getitem__)
        if others := [name for name in fitting if name != sheet]:
            remedy = f"Choose with {argument('sheet')}" if nameable else "Save another on its own to read it"
            notices.append(f"{file}: read the sheet {quote(sheet)}, not {listing(others)}. {remedy}.")
    name = book.named(sheet)
    return _table(book.rows(name), f"{file}, sheet {quote(name)}", known, notices, None)


def _without_wrapping(text: str) -> tuple[str, str | None]:
    """Return the text without Excel's `sep=;` line or a Markdown fence, and the delimiter that `sep=` gave.

    Those lines are left blank, so that the rows keep their numbers.
    """
    if text.lstrip().startswith("```"):
        text = _FENCE.sub("", text)
    match = _SEPARATOR_LINE.match(text)
    if match and match[1] in _DELIMITERS + " :":
        return text[match.end() - 1 :], match[1]
    return text, None


def _reader(text: str, delimiter: str) -> Reader:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _rows(text: str, delimiter: str, file: str) -> Iterator[Row]:
    """The rows that are not empty."""
    # An issue tracker's export can hold a whole log in one cell.
    csv.field_size_limit(max(csv.field_size_limit(), MAX_BYTES))
    sentinel = "\0"  # decoded text holds none, so it ends up in a cell only if a quote is left open
    for number, record in enumerate(_reader(f"{text}\n{sentinel}", delimiter), 1):
        if record == [sentinel]:
            return
        if record and record[-1].endswith(sentinel):
            raise InputError(
                'a quote (") opens in this row and never closes. Close or remove it.', file, number
            )
        row: list[Cell] = [cell.strip() for cell in record]
        if any(row):
            yield number, row


def _first_rows(text: str, delimiter: str) -> list[Row]:
    """Return the first rows, among which the header is sought."""
    top: list[Row] = []
    try:
        top.extend(itertools.islice(_rows(text, delimiter, ""), MAX_TITLE_ROWS))
    except InputError:
        return top  # the first bytes may end inside a quoted cell
    return top


def _filled(row: Sequence[Cell]) -> int:
    return sum(cell != "" for cell in row)


def _delimiter(text: str, known: Known) -> str:
    """Return the delimiter that splits the header best. Data rows would mislead: `1,5` may be one number."""
    tops = {delimiter: _first_rows(text, delimiter) for delimiter in "\t;|, "}
    headers = {delimiter: _header(top, known) for delimiter, top in tops.items()}

    def merit(delimiter: str) -> tuple[int, int]:
        top, (index, score) = tops[delimiter], headers[delimiter]
        if index is None:
            return 0, min(2, min((_filled(row) for _, row in top), default=0))
        return score

    def width(delimiter: str) -> int:
        index = headers[delimiter][0]
        return 0 if index is None else len(tops[delimiter][index][1])

    best = max("\t;|,", key=lambda delimiter: (merit(delimiter), width(delimiter)))
    index = headers[" "][0]
    widths = {_filled(row) for _, row in tops[" "][index or 0 :]}
    spaced = merit(best)[1] <= 1 and len(widths) == 1 and merit(" ") > merit(best)
    return " " if spaced else best


def _header(top: Sequence[Row], known: Known) -> tuple[int | None, tuple[int, int]]:
    """Return the header's index in `top`, or None, and its score: how many cells are known, and filled."""
    best, best_score = None, (0, 0)
    data_since = False  # whether a row of data stands between the best row so far and this one
    for index, (_, row) in enumerate(top):
        known_count = sum(
            isinstance(cell, str) and cell != "" and known(header_key(cell)) for cell in row[:2000]
        )
        score = (known_count, _filled(row))
        if any(map(cells.is_value, row[:2000])) and (known_count < 2 or best_score[0]):
            # A line such as `Exported, 2024-01-31`, or a title with a number in it, does not count as data.
            first_cell = next(cell for cell in row if cell != "")
            dateline = score[1] == 1 and not best_score[0] and cells.is_date(first_cell)
            data_since |= (cells.is_value(first_cell) and not dateline) or score[1] > 2
            continue
        if data_since and (known_count < 2 or (best_score[0] and score[1] <= best_score[1])):
            continue  # a damaged row or a footer: taking it would drop the data above it
        if score > best_score or (score == best_score and known_count):
            best, best_score, data_since = index, score, False
    return best, best_score


def _table(rows: list[Row], file: str, known: Known, notices: list[str], delimiter: str | None) -> Table:
    if not rows:
        raise InputError("it is empty. Export it again.", file)
    index, _ = _header(rows[:MAX_TITLE_ROWS], known)
    if index is None:
        header_row, names, body = None, [str(column + 1) for column in range(len(rows[0][1]))], rows
    else:
        header_row, names, body = rows[index][0], [*map(text_of, rows[index][1])], rows[index + 1 :]
        if index:
            notices.append(
                f"{file}: row {header_row} was taken as the header, and the rows above it as titles."
            )
    faults, width = Faults(file), len(names)
    for number, row in body:
        if len(row) > width and _filled(row[width:]):
            remedy = f"Put quotes around a cell that holds {quote(delimiter)}, or name the column."
            faults.add(f"the row has {len(row)} cells, but the table has {width} columns. {remedy}", number)
    faults.check()
    body = [(number, row) for number, row in body if row != names]  # joined files repeat the header
    padded = [row if len(row) == width else [*row[:width], *[""] * (width - len(row))] for _, row in body]
    return Table(file, tuple(names), header_row, padded, [number for number, _ in body], delimiter)
