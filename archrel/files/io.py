"""Read files up to a size limit and write them atomically, with errors that tell the user what to do."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from archrel.errors import InputError, suggest
from archrel.files.encodings import decode
from archrel.files.inputs import check_output, note_input

StrPath = str | os.PathLike[str]


def expect_path(given: object) -> None:
    """Raise InputError unless `given` is a path."""
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a file's path is needed, not {type(given).__name__}. Give it as text or a Path.")


def read_bytes(path: StrPath, limit: int) -> bytes:
    """Return the content of a file, or raise InputError if it has more than `limit` bytes."""
    try:
        note_input(path)
        with open(path, "rb") as stream:
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(data) > limit:
        raise InputError(f"the file is over the limit of {limit / 2**20:g} MiB. Split or shorten it.", path)
    return data


def unreadable(path: StrPath, error: Exception) -> InputError:
    """Return the error to show for a file that could not be opened."""
    if isinstance(error, IsADirectoryError):
        return InputError("this is a folder. Name a file in it.", path)
    if isinstance(error, FileNotFoundError):
        try:
            remedy = suggest(Path(path).name, os.listdir(Path(path).parent))
        except OSError:
            remedy = ""
        return InputError(f"no such file. {remedy if remedy.endswith('?') else 'Check the path.'}", path)
    return InputError(f"cannot read it ({_reason(error)}). Check the path and its permissions.", path)


def read_text(
    path: StrPath, limit: int, notices: list[str], *, encoding: str | None = None, nameable: bool = True
) -> str:
    return decode(read_bytes(path, limit), path, notices, encoding=encoding, nameable=nameable)


@contextmanager
def writing(path: StrPath, *, in_place: bool = False) -> Iterator[BinaryIO]:
    """Open a temporary file that replaces `path` only once it is completely written.

    A file that the command has read is refused, unless `in_place` says that it is meant to be edited.
    """
    if not in_place:
        check_output(path)
    temporary = None
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A device or a pipe cannot be replaced, and has no earlier content to keep.
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError("it is read-only")
        temporary = target.with_name(f".archrel-{os.urandom(6).hex()}.tmp")
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(
            f"cannot write it ({_reason(error)}). Name a file in a folder that exists and is writable.", path
        ) from None
    finally:
        if temporary is not None and os.path.exists(temporary):
            temporary.unlink()


def write_text(path: StrPath, text: str) -> None:
    with writing(path) as stream:
        stream.write(text.encode("utf-8", "backslashreplace"))


def _reason(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error).lower()
