"""`scan` finds the modules of a Python program and the calls between them, by static analysis."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from archrel.errors import InputError, listing
from archrel.files.io import StrPath, expect_path, read_bytes, unreadable
from archrel.model.flow import ARROW
from archrel.results import Result
from archrel.source.call_graph import CallGraph
from archrel.source.module_names import module_names, prefixes, python_files
from archrel.source.symbols import Symbols, read_symbols
from archrel.source.tracer import is_test_module
from archrel.work import progress

MAX_BYTES = 4 * 2**20  # the limit on a file's size, since its syntax tree takes about 100 times as much


@dataclass(frozen=True)
class ScannedModule:
    lines: int
    complexity: int


@dataclass(frozen=True)
class ScannedInterface:
    call_sites: int
    arguments: int


@dataclass(frozen=True)
class Scan(Result):
    """The modules and interfaces that `scan` found in the source.

    Attributes
    ----------
    modules
        By dotted name: the `lines` of code, and McCabe's cyclomatic `complexity` summed over the module.
    interfaces
        By "A -> B": the `call_sites` in A that call into B, and their `arguments` summed.
    call_sites
        The number of calls in the source, including those within a module and those to libraries.
    unresolved_calls
        The number of calls whose target could not be resolved. An interface that only they use is missing.
    notices
        What was left out.

    Examples
    --------
    >>> import tomllib, archrel
    >>> archrel.scan(tomllib.__path__[0]).interfaces["tomllib._parser -> tomllib._re"].call_sites
    3
    """

    view = "scan"

    modules: Mapping[str, ScannedModule]
    interfaces: Mapping[str, ScannedInterface]
    call_sites: int
    unresolved_calls: int
    notices: tuple[str, ...]


def scan(path: StrPath) -> Scan:
    """Read Python source, without importing or running it, for its modules and the calls between them.

    Parameters
    ----------
    path
        A package's folder, a folder that holds packages or scripts, or one file. Tests are left out.

    Returns
    -------
    Scan
        The size of each module and of each interface, and how many calls could not be resolved.

    Examples
    --------
    >>> import tomllib, archrel
    >>> list(archrel.scan(tomllib.__path__[0]).interfaces)
    ['tomllib._parser -> tomllib._re']
    """
    expect_path(path)
    notices: list[str] = []
    parsed = _parse_files(path, notices)
    imported = {
        prefix
        for symbols in filter(None, parsed.values())
        for statement in symbols.imports
        if not statement.level
        for prefix in prefixes([*statement.module.split("."), statement.name or ""])
    }
    names = module_names(list(parsed), Path(os.path.abspath(path)), imported)
    # A package hides a file of the same name, as it does for `import`.
    files = {names[file]: file for file in sorted(parsed, key=lambda file: file.name == "__init__.py")}
    if hidden := [file for file in parsed if files[names[file]] != file]:
        notices.append(
            f"Files that another of the same module name hides are left out: {listing(hidden, 3)}."
        )
    modules = {name: parsed[files[name]] for name in sorted(files)}
    for name, symbols in modules.items():
        if symbols:
            symbols.scope.name = name
    graph = CallGraph(modules, {name for name, file in files.items() if file.name == "__init__.py"})
    sites: Counter[str] = Counter()
    arguments: Counter[str] = Counter()
    total = unresolved = 0
    for name, symbols in modules.items():
        for binding, count in symbols.calls if symbols else ():
            callee = graph.callee(binding)
            total, unresolved = total + 1, unresolved + (callee is None)
            if isinstance(callee, str) and callee != name:
                sites[f"{name} {ARROW} {callee}"] += 1
                arguments[f"{name} {ARROW} {callee}"] += count
    if unresolved:
        notices.append(
            f"{unresolved:,} of {total:,} calls could not be resolved, such as those of a method on an object of "
            "unknown type. Interfaces may be missing or larger than counted; type annotations help."
        )
    return Scan(
        {name: ScannedModule(s.lines, s.complexity) for name, s in modules.items() if s},
        {key: ScannedInterface(sites[key], arguments[key]) for key in sorted(sites)},
        total,
        unresolved,
        tuple(notices),
    )


def _parse_files(path: StrPath, notices: list[str]) -> dict[Path, Symbols | None]:
    """Return each source file's symbols by its absolute path, with None for a file that does not parse."""
    try:
        os.stat(path)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    root, errors = Path(path), list[OSError]()
    if not root.is_dir() and root.suffix not in (".py", ".pyw", ""):
        raise InputError("this is not Python source. Name a .py file, or a folder that holds some.", path)
    all_files = list(python_files(root, errors))
    files = [
        f for f in all_files if f == root or not is_test_module(f.relative_to(root).with_suffix("").parts)
    ]
    parsed: dict[Path, Symbols | None] = {}
    faults = [str(unreadable(error.filename, error)) for error in errors]
    with progress("Scanning", len(files)) as advance:
        for file in files:
            try:
                parsed[Path(os.path.abspath(file))] = _parse(file)
            except InputError as error:
                parsed[Path(os.path.abspath(file))] = None
                faults.append(str(error))
            advance(1)
    notices += [f"{fault} It is left out." for fault in faults]
    if len(all_files) > len(files):
        notices.append(f"Test files are left out ({len(all_files) - len(files):,}).")
    if not files:
        raise InputError("it holds no Python source apart from tests. Name the folder of a package.", path)
    return parsed


def _parse(file: Path) -> Symbols:
    if not file.is_file():
        raise InputError("this is not a regular file.", file)
    try:
        return read_symbols(read_bytes(file, MAX_BYTES))
    except InputError:
        raise
    except SyntaxError as error:
        raise InputError(f"it does not parse as Python ({error.msg}).", file, error.lineno) from None
    except (ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"it does not parse as Python ({str(error) or 'it nests too deep'}).", file
        ) from None
