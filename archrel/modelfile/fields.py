"""The state of reading an architecture file, and readers for the values that several of its sections use."""

from __future__ import annotations

import math
from collections.abc import Collection

from archrel.errors import listing, quote, suggest
from archrel.expressions import Expression, parse
from archrel.files.reader import Reader
from archrel.files.yaml_tree import Node
from archrel.model.architecture import Method, Names
from archrel.model.draft import Draft
from archrel.model.flow import ROW_NOTICE, ROW_TOLERANCE
from archrel.model.laws import Chance


class ModelContext:
    """The model that has been read so far from one architecture file."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.faults = reader, reader.faults
        self.draft = Draft()
        self.formulas: dict[tuple[str | Names, ...], Expression] = {}  # see `Architecture.formulas`
        self.lines: dict[str, int | None] = {}  # the line of each module, operation and `when` entry
        self.rescaled: list[str] = []  # the path and sum of each row that was rescaled to sum to 1
        self.method: Method = "exact"  # the least exact method by which a subsystem was solved

    def keep_formula(self, node: Node, *key: str | Names) -> None:
        """Record the value's expression under `key` in `formulas`, unless it is a plain number."""
        if isinstance(node.value, str):
            try:
                float(node.value)
            except ValueError:
                self.formulas[key] = parse(node.value)

    def chance(self, node: Node, where: str, *key: str) -> Chance:
        """Read a probability, and record its expression under `key`."""
        chance = Chance(*self.reader.probability(node, where))
        self.keep_formula(node, *key)
        return chance

    def names(
        self, node: Node, where: str, known: Collection[str] | None = None, kind: str = ""
    ) -> tuple[str, ...]:
        """Read one name or a list of names, and drop repeats. See `expect` for `known` and `kind`."""
        nodes = node.value if isinstance(node.value, list) else [node]
        names = [self.reader.text(item, where) for item in nodes]
        for name, item in zip(names, nodes, strict=True):
            self.expect(name, item, where, known, kind)
        return tuple(dict.fromkeys(names))

    def expect(self, name: str, node: Node, where: str, known: Collection[str] | None, kind: str) -> None:
        """Refuse a name that is not in `known`, if that is given, with the message "... is not `kind`"."""
        if known is not None and name not in known:
            self.reader.refuse(node, where, f"{quote(name)} is not {kind}. {suggest(name, known)}")

    def distribution(
        self, node: Node, where: str, known: Collection[str] | None = None, kind: str = "", *formula: str
    ) -> dict[str, float]:
        """Read a probability for each of several names, or one name, which then has probability 1.

        If `formula` is given, each expression is recorded under that key followed by the name.
        """
        if not isinstance(node.value, dict):
            self.expect(name := self.reader.text(node, where), node, where, known, kind)
            return {name: 1.0}
        row = {}
        for name, value in node.value.items():
            self.expect(name, value, where, known, kind)
            row[name] = self.reader.number(value, f"{where}.{name}")
            if formula:
                self.keep_formula(value, *formula, name)
        total = math.fsum(row.values())
        if abs(total - 1) > ROW_TOLERANCE:
            of = f" of {listing(row)}" if row else ""
            self.reader.refuse(node, where, f"the probabilities{of} sum to {total:.10g}. Make them sum to 1.")
        if abs(total - 1) > ROW_NOTICE:
            self.rescaled.append(f"{where} ({total:.10g})")
            return {name: value / total for name, value in row.items()}
        return row

    def unknown_module(self, name: str, *reserved: str) -> str:
        """Return the message for a name that is not a module. It may also suggest a `reserved` name."""
        known = [other for other, module in self.draft.modules.items() if module.condition is None]
        remedy, (module, colon, _) = suggest(name, [*reserved, *known]), name.partition(":")
        if colon and not (remedy.endswith("?") and ":" in remedy):
            remedy = "Put a space after the colon."
            if module in self.draft.modules:
                remedy = f"List it under the 'operations' of {quote(module)}, or put a space after the colon."
        elif not remedy.endswith("?"):
            remedy = f"List it under 'modules', or {remedy[0].lower()}{remedy[1:]}"
        return f"{quote(name)} is not a module. {remedy}"

    def is_module(self, name: str) -> bool:
        """Whether this names a module or an operation, as opposed to a `when` entry or nothing."""
        return name in self.draft.modules and self.draft.modules[name].condition is None
