"""Read typed values from a YAML tree, with the file and line in every error.

Architecture files and availability files share this code, and their header: the format version, the name, the
unit of time and the parameters. A time or a rate that is written without a unit is called bare.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from archrel.errors import Fault, Faults, InputError, listing, quote, suggest
from archrel.expressions import NUMBER, Expression, Quantity, Scope, complement, is_name, parse
from archrel.files.inputs import note_input
from archrel.files.io import StrPath, read_text
from archrel.files.yaml_tree import MAX_BYTES, Node, parse_yaml
from archrel.units import DEFAULT_UNIT, read_unit

FORMAT_VERSION = 1
HEADER_KEYS = ("archrel", "name", "time_unit", "parameters")

T = TypeVar("T")
Overrides = Mapping[str, float | str]  # values that replace those of the file's parameters

_FLAGS = dict.fromkeys(("true", "yes", "on"), True) | dict.fromkeys(("false", "no", "off"), False)


class Reader:
    """The state of reading one file, with a method for each type of value.

    A method raises InputError for a bad value. Within `faults.catching()` the error is recorded instead, so
    that one pass can report many. `where` is always the value's path as a message shows it, such as
    `modules.db.time`. `power` is the value's dimension as a power of time: NUMBER, TIME or RATE.
    """

    def __init__(self, file: StrPath | None = None, folder: Path | None = None) -> None:
        self.faults = Faults(file)
        self.folder = folder or (Path(file).parent if file is not None else Path())
        self.notices: list[str] = []
        self.scope = Scope()
        self.definitions: dict[str, Expression] = {}  # the parameters, each after those it uses
        self.paths: dict[Node, Path] = {}  # the values that name files
        self.cache: dict[Hashable, Any] = {}
        self.source: str | None = None  # the text of the file
        self._bare: tuple[str, Node] | None = None  # the path and node of the first bare time or rate

    def open(self) -> Node:
        """Read and parse the file, and return its tree."""
        assert self.faults.file is not None
        self.source = read_text(self.faults.file, MAX_BYTES, self.notices, nameable=False)
        return parse_yaml(self.source, self.faults)

    def refuse(self, node: Node, where: str, message: str) -> NoReturn:
        raise InputError(f"{where}: {message}" if where else message, self.faults.file, node.line)

    def report(self, node: Node, where: str, message: str) -> None:
        """Record a fault and go on."""
        self.faults.add(f"{where}: {message}" if where else message, node.line)

    @contextmanager
    def locating(self, node: Node, where: str) -> Iterator[None]:
        """Add this file, line and path to an InputError from the block, unless it already has a line."""
        try:
            yield
        except InputError as error:
            if any(fault.line for fault in error.faults):
                raise
            file = self.faults.file
            raise InputError(
                [Fault(f"{where}: {fault}", file, node.line) for fault in error.faults]
            ) from None

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Do slow work, such as a fit, only once. The cache survives rebuilding with other parameters."""
        if key not in self.cache:
            self.cache[key] = compute()
        value: T = self.cache[key]
        return value

    # Mappings, lists and text

    def mapping(self, node: Node, where: str) -> dict[str, Node]:
        """Read a mapping whose keys the user chooses. An empty value is an empty mapping."""
        if isinstance(node.value, dict):
            return node.value
        if node.is_empty:
            return {}
        self.refuse(node, where, f"found {_shape(node)} where a mapping belongs. Write 'key: value' pairs.")

    def fields(self, node: Node, where: str, known: Collection[str]) -> dict[str, Node]:
        """Read a mapping of `known` keys, in any letter case. Other keys are reported and left out."""
        values: dict[str, Node] = {}
        for written, value in self.mapping(node, where).items():
            key = written if written in known else keyword(written)
            if key not in known:
                remedy = "Put a space after the colon." if ":" in key else suggest(key, known)
                self.report(value, where, f"unknown key {quote(written)}. {remedy}")
            elif key in values:
                self.report(value, where, f"the key {quote(written)} is repeated. Keep one.")
            else:
                values[key] = value
        return values

    def sequence(self, node: Node, where: str) -> list[Node]:
        if not isinstance(node.value, list):
            self.refuse(node, where, f"found {_shape(node)} where a list belongs. Write it as [a, b].")
        return node.value

    def text(self, node: Node, where: str) -> str:
        if not isinstance(node.value, str) or not node.value:
            self.refuse(node, where, f"found {_shape(node)} where one value belongs. Write one.")
        return node.value

    def choice(self, node: Node, where: str, options: Collection[str]) -> str:
        """Read one of `options`, which may be written in any letter case and with `-`, `_` or a space."""
        word = self.text(node, where)
        for option in options:
            if keyword(option) == keyword(word):
                return option
        self.refuse(node, where, f"{quote(word)} is not known. {suggest(word, options)}")

    def flag(self, node: Node, where: str) -> bool:
        word = self.text(node, where)
        if word.lower() not in _FLAGS:
            self.refuse(node, where, f"{quote(word)} is neither true nor false. Write one of them.")
        return _FLAGS[word.lower()]

    def path(self, node: Node, where: str) -> Path:
        """Read a path relative to the file. It is recorded, so that `save` can adjust it to a new folder."""
        self.paths[node] = self.folder / self.text(node, where).replace("\\", "/")
        note_input(self.paths[node])
        return self.paths[node]

    # Numbers

    def exact(self, node: Node, where: str, power: int = NUMBER) -> Decimal:
        """Evaluate an expression in decimal arithmetic."""
        text = self.text(node, where)
        with self.locating(node, where):
            value = self.scope.exact(text, power)
        if self.scope.saw_bare:
            self.mark_bare(node, where)
        return value

    def number(self, node: Node, where: str, power: int = NUMBER, *, least: float | None = 0) -> float:
        """Read a finite number, time or rate. It must be at least `least`, unless that is None."""
        value = _literal(node)
        if value is None:
            value = float(self.exact(node, where, power))
        elif power != NUMBER and value:
            self.mark_bare(node, where)
        if least is not None and value < least:
            self.refuse(node, where, f"{_shown(node, value)} is out of range. Give {least:g} or more.")
        return value + 0.0  # turns -0.0, which would print with its sign, into 0.0

    def whole_number(self, node: Node, where: str, *, least: int | None = 0) -> int:
        value = self.number(node, where, least=least)
        if not value.is_integer():
            self.refuse(node, where, f"{_shown(node, value)} is not a whole number. Give one.")
        return int(value)

    def probability(self, node: Node, where: str) -> tuple[float, float]:
        """A probability and its complement, each to full relative accuracy."""
        value = self.exact(node, where) if _literal(node) is None else Decimal(str(node.value))
        if not 0 <= value <= 1:
            remedy = "Give a value from 0 to 1, or a percentage with its % sign."
            self.refuse(node, where, f"{_shown(node, float(value))} is not a probability. {remedy}")
        return abs(float(value)), float(complement(value))

    def expression(self, node: Node, where: str) -> Expression:
        text = self.text(node, where)
        with self.locating(node, where):
            return parse(text)

    # The header, and the checks that need the whole file

    def check_version(self, root: Node) -> None:
        """Refuse another format version. Call this first, or its keys would be reported as unknown."""
        for key, node in self.mapping(root, "").items():
            if keyword(key) == "archrel" and _literal(node) != FORMAT_VERSION:
                newer = (_literal(node) or 0) > FORMAT_VERSION
                remedy = "Upgrade archrel." if newer else f"Write 'archrel: {FORMAT_VERSION}'."
                shown = node.value if newer else _shape(node)
                message = f"the file has format version {shown}; this archrel reads version {FORMAT_VERSION}."
                self.refuse(node, "archrel", f"{message} {remedy}")

    def header(
        self,
        top: Mapping[str, Node],
        overrides: Overrides,
        derived: Callable[[Node, str], Quantity] | None = None,
    ) -> str | None:
        """Read the unit and the parameters into `scope`, and return the model's name.

        `derived(node, where)` gives the value of a parameter that is written as a mapping.
        """
        if "time_unit" in top:
            self.scope.time_unit = DEFAULT_UNIT  # lets reading go on if the unit is invalid
            with self.faults.catching(top["time_unit"].line, "time_unit"):
                self.scope.time_unit = read_unit(self.text(top["time_unit"], "time_unit"))
        written = dict(self.mapping(top.get("parameters", Node({})), "parameters"))
        for name, value in overrides.items():
            if name in written:
                written[name] = Node(str(value).strip(), written[name].line)
            else:
                self.faults.add(f"there is no parameter {quote(name)} to set. {suggest(name, written)}")
        self._parameters(written, derived)
        with self.faults.catching():
            return self.text(top["name"], "name") if "name" in top and top["name"].value else None
        return None

    def _parameters(self, written: dict[str, Node], derived: Callable[[Node, str], Quantity] | None) -> None:
        expressions: dict[str, Expression] = {}
        for name, node in written.items():
            where = f"parameters.{name}"
            with self.faults.catching(node.line, where):
                if not is_name(name):
                    self.refuse(node, where, "a parameter's name takes letters, digits and _. Rename it.")
                if derived and isinstance(node.value, dict):
                    self.scope.parameters[name] = derived(node, where)
                else:
                    expressions[name] = self.expression(node, where)
        needs = {name: sorted(e.names & expressions.keys()) for name, e in expressions.items()}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            loop = error.args[1][:-1]
            message = f"{listing(loop)}: the definition goes round in a circle. Give one of them a number."
            self.report(written[loop[0]], "parameters", message)
            order = [name for name in expressions if not needs[name]]
        for name in order:
            if all(other in self.scope.parameters for other in needs[name]):
                with self.faults.catching(written[name].line, f"parameters.{name}"):
                    self.scope.parameters[name] = self.scope.quantity(expressions[name])
                    self.definitions[name] = expressions[name]
        if self.scope.saw_bare:
            self.mark_bare(next(iter(written.values())), "parameters")
        if written.keys() - self.scope.parameters.keys():
            # Every use of a broken parameter would be reported too, and hide the cause.
            self.faults.check()

    def mark_bare(self, node: Node, where: str) -> None:
        """Note a value whose meaning depends on the file's unit of time."""
        self._bare = self._bare or (where, node)

    @contextmanager
    def cancelling_units(self) -> Iterator[None]:
        """Read, within the block, times of which only the ratio matters.

        They do not oblige the file to name a unit of time, unless some are bare and others have units.
        """
        scope = self.scope
        saw_unit_before, saw_bare_before, first_bare = scope.saw_unit, scope.saw_bare, self._bare
        scope.saw_unit, scope.saw_bare, self._bare = False, False, None
        try:
            yield
        finally:
            mixed = scope.saw_unit and self._bare is not None
            scope.saw_unit, scope.saw_bare = saw_unit_before or mixed, saw_bare_before or mixed
            self._bare = first_bare or (self._bare if mixed else None)

    def unused_notices(self, overrides: Overrides) -> list[str]:
        """Warn of parameters that were set but that nothing uses. They would seem not to matter."""
        unused = [name for name in overrides if name not in self.scope.used]
        return [f"Nothing in the file uses the parameter {listing(unused)}."] if unused else []

    def settle_unit(self) -> str | None:
        """Return the unit of time of the results, or None if the file names none and all times are bare.

        Call this once every value is read.
        """
        self.notices += dict.fromkeys(self.scope.notices)
        if self.scope.time_unit or not self.scope.saw_unit:
            return self.scope.time_unit
        if self._bare:
            where, node = self._bare
            message = f"{_shape(node)} has no unit of time, while other values have one."
            self.report(node, where, f"{message} Say what it is in, with a line such as 'time_unit: h'.")
        self.notices.append(f"No time_unit is given, so results are in {DEFAULT_UNIT}.")
        return DEFAULT_UNIT


@dataclass(frozen=True)
class Origin:
    """A parsed file and its context, kept so that it can be read again with other parameter values."""

    root: Node
    file: str | None
    folder: Path
    notices: tuple[str, ...]  # from opening the file
    parameters: Overrides
    cache: dict[Hashable, Any]
    text: str | None

    @classmethod
    def of(cls, reader: Reader, root: Node, parameters: Overrides) -> Origin:
        """Call this before the tree is read. Otherwise a second reading would repeat the notices."""
        return cls(
            root,
            reader.faults.file,
            reader.folder,
            tuple(reader.notices),
            dict(parameters),
            reader.cache,
            reader.source,
        )

    def read_again(self, read: Callable[[Reader, Node, Overrides], T], parameters: Overrides) -> T:
        reader = Reader(self.file, self.folder)
        reader.cache, reader.notices, reader.source = self.cache, list(self.notices), self.text
        return read(reader, self.root, {**self.parameters, **parameters})


def keyword(written: str) -> str:
    """Normalise the spelling of a key or an option: `Time Unit` becomes `time_unit`."""
    return "_".join(written.lower().replace("-", " ").split())


def _literal(node: Node) -> float | None:
    """Return the value of a plain finite number, or None. This spares most values the expression parser."""
    if not isinstance(node.value, str) or len(node.value) > 40:
        return None
    try:
        value = float(node.value)
    except ValueError:
        return None
    # A zero with an exponent is left to the parser: it may be an underflow, or out of range for Decimal.
    return value if math.isfinite(value) and (value or "e" not in node.value.lower()) else None


def _shape(node: Node) -> str:
    """Describe a value for a message."""
    if isinstance(node.value, str):
        return quote(node.value) if node.value else "nothing"
    return "a list" if isinstance(node.value, list) else "a mapping"


def _shown(node: Node, value: float) -> str:
    """Quote a number for a message, with its value if it is an expression."""
    return _shape(node) if _literal(node) is not None else f"{_shape(node)} ({value:.10g})"
