"""The kinds of node in the expression that a model's calls are compiled into.

A node refers to its operands by their indices in the list `Expression.nodes`. The solver uses these terms:

- A try is one execution of a node, which succeeds or fails. A retry makes several tries of the same node.
- A choice is a random outcome that is drawn once and is then the same in all those tries: which option runs,
  how often a call is repeated, or whether a module is down. A transient failure is drawn anew in each try.
- The arrival of a call is its start: it crosses the interface, and then meets the callee's own failure law.
- The work of a module is the rest of a call or visit to it: the module must be up, and its steps must
  succeed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, assert_never


class Slot(NamedTuple):
    """The name of one input probability of the expression, whose value can change without compiling again.

    The `kind` says which event it is the probability of, and what `number` refers to:

    - "law": module `number` fails by its own failure law.
    - "retry": module `number` fails by its `failure_on_retry`, which replaces that law when a call is
      retried.
    - "outage": module `number` is down.
    - "interface": a transfer fails on the interface at index `number` of the model's `interfaces`.
    - "handled": a caller does not carry on after a failed call. `number` is an index into the expression's
      `handlings`.
    """

    kind: Literal["law", "retry", "outage", "interface", "handled"]
    number: int


@dataclass(frozen=True, slots=True)
class Leaf:
    """Fails with the slot's probability, independently in each try. Without a slot it never fails."""

    slot: Slot | None = None
    module: int = -1  # the module that is being called, or -1 if the leaf belongs to no module


@dataclass(frozen=True, slots=True)
class Outage:
    """Fails with the slot's probability. This is a choice, so it fails in all tries or in none."""

    slot: Slot
    module: int


@dataclass(frozen=True, slots=True)
class Pair:
    """Two operands, of which the second runs or not depending on how the first ends.

    In a "series" the second runs if the first succeeds. In a "fallback" it runs if the first fails. "handled"
    is a fallback whose second operand is a leaf that succeeds if the caller carries on. It differs only in
    the blame: if that leaf fails too, the failure is attributed to the first operand.
    """

    operator: Literal["series", "fallback", "handled"]
    first: int
    second: int


@dataclass(frozen=True, slots=True)
class Choice:
    """Runs one of the options, picked at random with the given chances. Every retry runs the same one."""

    chances: tuple[float, ...]
    options: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Quorum:
    """All members run, and `need` of them must succeed."""

    members: tuple[int, ...]
    need: int


@dataclass(frozen=True, slots=True)
class Retry:
    """Makes attempts until one succeeds, at most `attempts` of them. `work` contains a choice.

    An attempt is an arrival followed by `work`. The arrival is the node `first` in the first attempt and
    `again` in the others, and neither contains a choice. Retries without any choice are compiled into
    fallbacks instead.
    """

    first: int
    again: int
    work: int
    attempts: int


@dataclass(frozen=True, slots=True)
class Recursion:
    """A forward reference to the work of a recursive module, whose node comes later in the list."""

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
