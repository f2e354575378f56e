"""Read-only containers. They keep a model from being changed after results were computed from it."""

from __future__ import annotations

from typing import Any, NoReturn, TypeVar

from numpy.typing import NDArray

Key = TypeVar("Key")
Value = TypeVar("Value")


class FrozenDict(dict[Key, Value]):
    """A read-only dict. Unlike `MappingProxyType` it can be pickled, to send a model to a Dask worker."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("a model cannot be changed in place. Load it again with other parameters.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def freeze(*arrays: NDArray[Any]) -> None:
    """Make the arrays read-only, in place."""
    for array in arrays:
        array.setflags(write=False)
