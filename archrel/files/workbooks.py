"""Read the cells of xlsx, xlsb, xls and ods workbooks."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from archrel.errors import InputError, quote, suggest
from archrel.files.cells import Cell

MAX_UNPACKED = 512 * 2**20  # bytes in a workbook once it is unzipped
MAX_CELLS = 20_000_000  # rows times columns of a sheet, empty cells included

_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>')


class Workbook:
    def __init__(self, data: bytes, file: str) -> None:
        self.file = file
        self._rows: dict[str, list[tuple[int, list[Cell]]]] = {}
        with self._guarded():
            if data.startswith(b"PK"):
                _check_size(data, file)
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in self._book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        self.names = [sheet.name for sheet in sheets]
        self.visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]

    def named(self, wanted: str) -> str:
        """Return the exact name of the sheet that `wanted` names in any letter case."""
        for name in self.names:
            if name.strip().casefold() == wanted.strip().casefold():
                return name
        raise InputError(f"there is no sheet {quote(wanted)}. {suggest(wanted, self.names)}", self.file)

    def rows(self, name: str) -> list[tuple[int, list[Cell]]]:
        """The rows that are not empty, each with its number."""
        if name not in self._rows:
            with self._guarded():
                sheet = self._book.get_sheet_by_name(name)
                if sheet.height * sheet.width > MAX_CELLS:
                    message = f"the sheet {quote(name)} spans over {MAX_CELLS:,} cells. Save it as CSV."
                    raise InputError(message, self.file)
                rows = [[*map(_cell, row)] for row in sheet.to_python()]
            numbered = enumerate(rows, (sheet.start or (0, 0))[0] + 1)
            self._rows[name] = [(number, row) for number, row in numbered if row.count("") < len(row)]
        return self._rows[name]

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Turn a failure of the workbook library into an InputError."""
        try:
            yield
        except (InputError, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # a panic in the Rust library does not derive from Exception
            raise InputError(
                f"cannot read this as a workbook ({quote(error)}). If it is one, remove any password "
                "and save it again as xlsx or CSV.",
                self.file,
            ) from None


def _check_size(data: bytes, file: str) -> None:
    """Refuse a workbook that is too large, before the library loads it.

    The library holds a sheet as a full rectangle, so one stray cell far away would exhaust the memory.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED:
            raise InputError(
                f"the workbook unpacks to over {MAX_UNPACKED >> 20} MiB. Save the sheet as CSV.", file
            )
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            columns, rows = set(), 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                columns.add(cell[1])
                rows = max(rows, int(cell[2]))
            last = max(columns, key=lambda letters: (len(letters), letters), default=b"")
            width = sum((letter - 64) * 26**position for position, letter in enumerate(reversed(last)))
            if width * rows > MAX_CELLS:
                message = f"a sheet reaches to {last.decode()}{rows}, over the limit of {MAX_CELLS:,} cells."
                raise InputError(f"{message} Clear any stray cell, or save the sheet as CSV.", file)


def _cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value).replace("\xa0", " ").strip()
