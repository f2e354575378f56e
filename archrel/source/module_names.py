"""Finds the Python files under a path, and the dotted name by which each is imported."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

_INIT = "__init__.py"
_NOT_SOURCE = {"__pycache__", "node_modules", "site-packages"}
_BUILD_OUTPUT = {"build", "dist"}  # these hold copies of the source, unless they are or are in a package


def python_files(root: Path, unreadable: list[OSError]) -> Iterator[Path]:
    """Yield the Python files under `root`, except in hidden folders, virtual environments and build output.

    Links to folders are not followed. The errors from folders that cannot be read are added to `unreadable`.
    """
    if not root.is_dir():
        yield root
    for folder, folders, files in os.walk(root, onerror=unreadable.append) if root.is_dir() else ():
        here = Path(folder)
        folders[:] = sorted(name for name in folders if _holds_source(here / name))
        yield from (here / name for name in sorted(files) if name.endswith(".py") and name[0] != ".")


def _holds_source(folder: Path) -> bool:
    if folder.name in _BUILD_OUTPUT:
        return _is_package(folder) or _is_package(folder.parent)
    return (
        folder.name[0] != "." and folder.name not in _NOT_SOURCE and not os.path.exists(folder / "pyvenv.cfg")
    )


def _is_package(folder: Path) -> bool:
    return os.path.exists(folder / _INIT)


def prefixes(parts: Sequence[str]) -> list[str]:
    """Return the dotted prefixes of a name: `a`, `a.b` and `a.b.c` for the parts a, b and c."""
    return [".".join(parts[:end]) for end in range(1, len(parts) + 1)]


def _relative_parts(file: Path, folder: Path) -> list[str]:
    parts = list(file.relative_to(folder).with_suffix("").parts)
    return parts[:-1] if file.name == _INIT else parts


def module_names(files: Sequence[Path], root: Path, imported: Collection[str]) -> dict[Path, str]:
    """Return the dotted name of each file.

    The paths must be absolute. `imported` holds the dotted names that the files import, with their prefixes.

    A name starts at the outermost package, or at `root` for a file in none. It starts at a folder without an
    `__init__.py` only if the source imports it as a namespace package.
    """
    root = root if root.is_dir() else root.parent
    while _is_package(root) and root != root.parent:
        root = root.parent
    # The folders that contain each file, from the innermost out to the root.
    folders = {file: file.parents[: len(file.relative_to(root).parts)] for file in files}
    packages = {folder for folder in set().union(*folders.values()) if _is_package(folder)}
    top_packages = {folder.name for folder in packages if folder.parent not in packages}
    for file in files:
        for inner, folder in pairwise([file, *folders[file]]):
            if folder.name not in top_packages and f"{folder.name}.{inner.stem}" in imported:
                packages.add(folder)
    names = {}
    for file in files:
        outermost = next((folder for folder in reversed(folders[file]) if folder in packages), None)
        names[file] = ".".join(_relative_parts(file, outermost.parent if outermost else root))
    # If two packages in different folders have the same name, those folders become part of their names.
    duplicated = {name for name, count in Counter(names.values()).items() if count > 1 and "." not in name}
    return {
        file: ".".join(_relative_parts(file, root)) if name.partition(".")[0] in duplicated else name
        for file, name in names.items()
    }
