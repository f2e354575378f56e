"""The record of a module's properties, and how operations and `when` entries nest within a module."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from archrel.model.calls import Node, Step, lower
from archrel.model.laws import Chance, Law, PerVisit

Distribution = Mapping[str, float]  # a probability for each name


@dataclass(frozen=True)
class Module:
    """A module, one of its operations, or one entry of its `when`.

    Each field except `parent`, `condition` and `law` holds the key of that name in a model file, and is saved
    under it. Where `time`, `law` or `failure_on_retry` is None, it is inherited from the parent.
    """

    parent: str | None = None
    condition: Mapping[str, tuple[str, ...]] | None = None  # the `if` of a `when` entry
    time: float | None = None
    law: Law | None = None
    failure_on_retry: PerVisit | None = None
    handled_errors: float = 0  # how many of its errors in the traces did not fail the run
    caveat: str | None = None  # a warning about this module, which every result repeats as a notice
    availability: Chance | None = None  # the probability that one replica is up
    replicas: int | tuple[tuple[str, ...], ...] = 1  # their number, or the resources that each one needs
    need: int = 1  # how many replicas must be up
    runs_on: tuple[str, ...] = ()
    # The events that it logs: the probability of each, or only their names if those are to be learned.
    emits: Distribution | tuple[str, ...] | None = None
    uses: tuple[str, ...] = ()  # the names of variables
    sets: Mapping[str, Distribution] | None = None  # for each variable that a visit sets, its new class
    calls: tuple[Step, ...] = ()

    @property
    def is_plain(self) -> bool:
        """Whether it has nothing but a time and a law. The model then needs no record for it."""
        return all(getattr(self, name) == default for name, default in _RECORD_ONLY_FIELDS)

    @property
    def can_be_down(self) -> bool:
        return bool(self.availability or self.runs_on or not isinstance(self.replicas, int))


# The name and default of each field that `Architecture` does not also hold in an array.
_RECORD_ONLY_FIELDS = [
    (field.name, field.default) for field in fields(Module) if field.name not in ("time", "law")
]


@dataclass(frozen=True)
class Variable:
    """A value that a run carries from module to module. Only its equivalence class is modelled."""

    classes: tuple[str, ...]
    initial: Distribution


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """The tree of modules, operations, variants and `when` entries, each known by its module number.

    An operation's parent is its module. A variant, such as `get#2`, is an alternative form of an operation,
    which is its parent. A `when` entry's parent is the module or operation that states it. Top-level modules
    have no entry in `parents`, and have the lowest numbers.
    """

    records: Mapping[int, Module]
    parents: Mapping[int, int]

    def lineage(self, module: int) -> Iterator[int]:
        """Yield the module itself and then its ancestors, the nearest first."""
        yield module
        while module in self.parents:
            module = self.parents[module]
            yield module

    def owner(self, module: int) -> int:
        """Return the top-level module that this one belongs to, which may be itself."""
        *_, outermost = self.lineage(module)
        return outermost

    def base(self, module: int) -> int:
        """Return the module or operation of a variant or a `when` entry. Any other is returned as it is."""
        parent = self.parents.get(module)
        if parent is None or (parent not in self.parents and self.records[module].condition is None):
            return module
        return self.base(parent)

    def members(self, module: int) -> list[int]:
        """Return the module itself and then all its descendants."""
        return [module, *self._descendants.get(module, ())]

    def source(self, module: int, key: str) -> int:
        """Return the module or its nearest ancestor that states `key`. If none does, return the top one."""
        for source in self.lineage(module):
            if self.stated(source, key) is not None:
                break
        return source

    def inherited(self, module: int, key: str) -> Any:
        """Return the value of `key` that applies to the module: its own, or else its nearest ancestor's."""
        return self.stated(self.source(module, key), key)

    def stated(self, module: int, key: str) -> Any:
        """Return the value of `key` in the module's own record, or None if it has no record."""
        return getattr(self.records[module], key) if module in self.records else None

    def calls(self, module: int) -> tuple[Step, ...]:
        """Return the steps of a visit. A `when` entry has the steps of its parent."""
        record = self.records.get(module)
        if record is None:
            return ()
        return record.calls if record.condition is None else self.calls(self.parents[module])

    def tree(self, module: int) -> Node:
        """Return the steps of a visit as a tree of nodes."""
        return lower(self.calls(module))

    def interface(self, numbers: Mapping[tuple[int, int], int], caller: int, callee: int) -> int:
        """Return the number of the most specific interface from `caller` to `callee`, or -1 if there is none.

        An interface between their ancestors applies too. A closer match of the callee outranks one of the
        caller.
        """
        pairs = ((a, b) for b in self.lineage(callee) for a in self.lineage(caller))
        return next((numbers[pair] for pair in pairs if pair in numbers), -1)

    @cached_property
    def _descendants(self) -> dict[int, list[int]]:
        descendants: dict[int, list[int]] = {}
        for module, parent in self.parents.items():
            for ancestor in self.lineage(parent):
                descendants.setdefault(ancestor, []).append(module)
        return descendants


def case_name(module: str, condition: Mapping[str, tuple[str, ...]]) -> str:
    """Return the name of a `when` entry in results, such as `pay [cart=some|huge, user=guest]`."""
    return f"{module} [{', '.join(name + '=' + '|'.join(classes) for name, classes in condition.items())}]"
