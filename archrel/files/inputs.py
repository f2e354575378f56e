"""Track the files that a command reads, so that none of its outputs overwrites one of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from archrel.errors import InputError

_Path = str | os.PathLike[str]
_read: ContextVar[set[Path] | None] = ContextVar("read", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """Within the block, `check_output` refuses whatever was passed to `note_input`."""
    token = _read.set(set())
    try:
        yield
    finally:
        _read.reset(token)


def note_input(path: _Path) -> None:
    if (read := _read.get()) is not None:
        read.add(Path(path).absolute())


def check_output(path: _Path) -> None:
    refuse_to_overwrite(path, _read.get() or ())


def refuse_to_overwrite(path: _Path, inputs: Iterable[_Path]) -> None:
    """Raise if `path` is one of these files, or a file in one of these folders."""
    if not os.path.isfile(path):
        return
    for given in inputs:
        inside = os.path.isdir(given) and Path(path).resolve().is_relative_to(Path(given).resolve())
        if inside or (os.path.isfile(given) and os.path.samefile(path, given)):
            raise InputError("this file is an input too, and would be lost. Name another output.", path)
