"""The base class of all results, their conversion to JSON, and mappings that look up arrays by name."""

from __future__ import annotations

import dataclasses
import importlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Row = TypeVar("Row")

# A field that is declared as `field(metadata=INTERNAL, repr=False)` is left out of `to_dict()`. Such fields
# hold data for plots and HTML pages.
INTERNAL = {"internal": True}


class Result:
    """The base of every result. `str()` gives what the command prints.

    Attributes
    ----------
    notices : tuple of str
        Every assumption that was made for the user.

    Examples
    --------
    >>> import archrel
    >>> result = archrel.analyze(archrel.load("models/cheung.yaml"))
    >>> result.to_dict()["order"], "modules" in result.tables()
    (1, True)
    """

    # The name of the module in `report/views` that lays out this kind of result.
    view: ClassVar[str]

    notices: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints: plain Python values, None for what is undefined or infinite."""
        answer: dict[str, Any] = plain(self)
        return answer

    def tables(self) -> dict[str, Any]:
        """The result's tables by name. Each has `to_csv(path)` and `to_frame()`."""
        return dict(lay_out(self).tables)

    def __str__(self) -> str:
        return str(lay_out(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def lay_out(result: Result) -> Any:
    """Lay out a result as a `Document` of the package `report`.

    The view is imported by name, and only when it is needed, because `report` itself imports the results.
    """
    return importlib.import_module(f"archrel.report.views.{result.view}").view(result)


def plain(value: Any) -> Any:
    """Convert a value to dictionaries, lists and scalars for JSON, with None for NaN and infinity."""
    if isinstance(value, ByName):
        return value.to_dict()
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and not (finite := np.isfinite(value)).all():
            value = np.where(finite, value.astype(object), None)  # type: ignore[call-overload]
        return value.tolist()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return {f.name: plain(getattr(value, f.name)) for f in fields if not f.metadata.get("internal")}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


class Numbered(Sequence[str]):
    """The names "0", "1", ... of a matrix's rows. Each string is made on demand, so none is stored."""

    def __init__(self, size: int) -> None:
        self._numbers = range(size)

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._numbers[index]
        return [*map(str, chosen)] if isinstance(chosen, range) else str(chosen)

    def index_of(self, name: str) -> int:
        if name.isdecimal() and len(name) < 20 and str(int(name)) == name and int(name) in self._numbers:
            return int(name)
        raise KeyError(name)


def index_lookup(names: Sequence[str]) -> Callable[[str], int]:
    """Return a function that gives a name's index in `names`, and raises KeyError for an unknown name."""
    if isinstance(names, Numbered):
        return names.index_of
    return {name: index for index, name in enumerate(names)}.__getitem__


class ByName(Mapping[str, Row], Generic[Row]):
    """The base of read-only mappings from names to rows of arrays. Row i belongs to `names[i]`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @cached_property
    def _index_of(self) -> Callable[[str], int]:
        return index_lookup(self.names)

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return repr(dict(self)) if len(self) <= 20 else f"<figures for {len(self):,} names>"


class Records(ByName[Row]):
    """A mapping from names to records, stored as one array for each field.

    `Records(names, ModuleUse, visits=..., time=...)[name]` builds the `ModuleUse` of that name, with None for
    NaN.
    """

    def __init__(self, names: Sequence[str], row: Callable[..., Row], **columns: NDArray[Any]) -> None:
        super().__init__(names)
        self.row, self.columns = row, columns

    def __getitem__(self, name: str) -> Row:
        cells = {key: column.item(self._index_of(str(name))) for key, column in self.columns.items()}
        return self.row(**{key: None if cell != cell else cell for key, cell in cells.items()})

    def to_dict(self) -> dict[str, Any]:
        rows = zip(self.names, zip(*map(plain, self.columns.values()), strict=True), strict=True)
        return {name: dict(zip(self.columns, cells, strict=True)) for name, cells in rows}


class Deferred(ByName[Row]):
    """`Records` that are expensive to compute, so `make` is called only when they are first read."""

    def __init__(self, make: Callable[[], Records[Row]]) -> None:
        self._make = make

    @cached_property
    def records(self) -> Records[Row]:
        return self._make()

    @property
    def names(self) -> Sequence[str]:  # type: ignore[override]
        return self.records.names

    def __getitem__(self, name: str) -> Row:
        return self.records[name]

    def to_dict(self) -> dict[str, Any]:
        return self.records.to_dict()


class Curves(ByName[NDArray[np.float64]]):
    """`Curves(names, array)[name]` is that name's row of a two-dimensional array."""

    def __init__(self, names: Sequence[str], array: NDArray[np.float64]) -> None:
        super().__init__(names)
        self.array = array

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        row: NDArray[np.float64] = self.array[self._index_of(str(name))]
        return row

    def to_dict(self) -> dict[str, Any]:
        return dict(zip(self.names, plain(self.array), strict=True))
