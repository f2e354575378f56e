"""The operators that calls are compiled into. A node names its operands by their index in a list."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, assert_never


class Slot(NamedTuple):
    """A chance of failing that a what-if can replace without compiling again.

    `number` is that of a module for "law", "retry" and "outage", an index into the model's interfaces for
    "interface", and an index into the expression's `handlings` for "handled".
    """

    kind: Literal["law", "retry", "outage", "interface", "handled"]
    number: int


@dataclass(frozen=True, slots=True)
class Leaf:
    """Fails with the slot's chance, drawn anew at each try. Without a slot it never fails."""

    slot: Slot | None = None
    module: int = -1  # that is being called


@dataclass(frozen=True, slots=True)
class Outage:
    """Fails with the slot's chance, and then at every retry too."""

    slot: Slot
    module: int


@dataclass(frozen=True, slots=True)
class Pair:
    """In "series" the second runs if the first succeeds, and as a "fallback" if it fails.

    "handled" is a fallback whose second, a leaf, is the caller carrying on: the error stays the first's.
    """

    operator: Literal["series", "fallback", "handled"]
    first: int
    second: int


@dataclass(frozen=True, slots=True)
class Choice:
    """One of the options, which is kept from one attempt to the next."""

    chances: tuple[float, ...]
    options: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Quorum:
    """All members run, and `need` of them must succeed."""

    members: tuple[int, ...]
    need: int


@dataclass(frozen=True, slots=True)
class Retry:
    """Each try is `first` or `again`, which hold no choices, and then the same `work`."""

    first: int
    again: int
    work: int
    attempts: int


@dataclass(frozen=True, slots=True)
class Recursion:
    """The work of a module that leads back to itself, which stands later in the list."""

    module: int


Operator = Leaf | Outage | Pair | Choice | Quorum | Retry | Recursion


def operands(node: Operator) -> tuple[int, ...]:
    match node:
        case Pair():
            return node.first, node.second
        case Leaf() | Outage() | Recursion():
            return ()
        case Choice():
            return node.options
        case Quorum():
            return node.members
        case Retry():
            return node.first, node.again, node.work
        case _:
            assert_never(node)
