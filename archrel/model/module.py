"""The one record of what a module is, and how operations and cases nest within a module."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from archrel.model.calls import Node, Step, lower
from archrel.model.laws import Chance, Law, PerVisit

Distribution = Mapping[str, float]


@dataclass(frozen=True)
class Module:
    """A module, one of its operations, or one entry of its `when`.

    Each field but `parent` and `law` is the key of that name in a model file, and is saved as such.
    Where `time`, `law` or `failure_on_retry` is None, the parent's holds.
    """

    parent: str | None = None
    condition: Mapping[str, tuple[str, ...]] | None = None  # the `if` of a `when` entry
    time: float | None = None
    law: Law | None = None
    failure_on_retry: PerVisit | None = None
    handled_errors: float = 0  # seen in traces, and survived by the run
    caveat: str | None = None  # what is known to be wrong with it; every result repeats it
    availability: Chance | None = None  # of each replica
    replicas: int | tuple[tuple[str, ...], ...] = 1  # or the resources that each needs
    need: int = 1
    runs_on: tuple[str, ...] = ()
    emits: Distribution | tuple[str, ...] | None = None  # fixed probabilities, or events to learn them for
    uses: tuple[str, ...] = ()
    sets: Mapping[str, Distribution] | None = None
    calls: tuple[Step, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether a time and a law are all there is to it."""
        return all(getattr(self, name) == default for name, default in _BEYOND_ARRAYS)

    @property
    def can_be_down(self) -> bool:
        return bool(self.availability or self.runs_on or not isinstance(self.replicas, int))


_BEYOND_ARRAYS = [
    (field.name, field.default) for field in fields(Module) if field.name not in ("time", "law")
]


@dataclass(frozen=True)
class Variable:
    """What a run carries, as one of its equivalence classes."""

    classes: tuple[str, ...]
    initial: Distribution


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """By module number: an operation lies within its module, a variant within its operation, and a
    `when` entry within either. Those without a parent are numbered first.
    """

    records: Mapping[int, Module]
    parents: Mapping[int, int]

    def lineage(self, module: int) -> Iterator[int]:
        """The module itself, then each that it lies within."""
        yield module
        while module in self.parents:
            module = self.parents[module]
            yield module

    def owner(self, module: int) -> int:
        *_, outermost = self.lineage(module)
        return outermost

    def base(self, module: int) -> int:
        """The module or operation that a variant or a `when` entry is a form of; any other is its own."""
        parent = self.parents.get(module)
        if parent is None or (parent not in self.parents and self.records[module].condition is None):
            return module
        return self.base(parent)

    def members(self, module: int) -> list[int]:
        """The module itself, then all that lie within it."""
        return [module, *self._within.get(module, ())]

    def source(self, module: int, key: str) -> int:
        """The nearest in the lineage that states `key`, or else the outermost."""
        for source in self.lineage(module):
            if self.stated(source, key) is not None:
                break
        return source

    def inherited(self, module: int, key: str) -> Any:
        return self.stated(self.source(module, key), key)

    def stated(self, module: int, key: str) -> Any:
        return getattr(self.records[module], key) if module in self.records else None

    def calls(self, module: int) -> tuple[Step, ...]:
        """The steps of a visit. Those of a `when` entry are its parent's."""
        record = self.records.get(module)
        if record is None:
            return ()
        return record.calls if record.condition is None else self.calls(self.parents[module])

    def tree(self, module: int) -> Node:
        """The steps of a visit, lowered into nodes."""
        return lower(self.calls(module))

    def interface(self, numbers: Mapping[tuple[int, int], int], caller: int, callee: int) -> int:
        """The number of the most specific interface between the two, the callee's side first; -1 if none."""
        pairs = ((a, b) for b in self.lineage(callee) for a in self.lineage(caller))
        return next((numbers[pair] for pair in pairs if pair in numbers), -1)

    @cached_property
    def _within(self) -> dict[int, list[int]]:
        within: dict[int, list[int]] = {}
        for module, parent in self.parents.items():
            for ancestor in self.lineage(parent):
                within.setdefault(ancestor, []).append(module)
        return within


def case_name(module: str, condition: Mapping[str, tuple[str, ...]]) -> str:
    """What a `when` entry is called in results: `pay [cart=some|huge, user=guest]`."""
    return f"{module} [{', '.join(name + '=' + '|'.join(classes) for name, classes in condition.items())}]"
