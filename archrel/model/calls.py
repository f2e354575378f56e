"""The steps of a module: the calls that it makes, and what it does when one fails.

A `Step` is a step as the model file writes it, with many keys at once. It is the form to read, save and edit.
`Step.tree` converts ("lowers") it into a tree of nodes that have one job each, which is the form to evaluate.
Code that walks a tree matches on `Node` and ends with `assert_never`. If a kind of node is added, mypy then
reports each function that does not handle it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Final, Generic, Literal, TypeAlias, TypeVar

from archrel.model.laws import Chance

UNKNOWN: Final = "unknown"


@dataclass(frozen=True)
class Survived:
    """Observed handling: a step failed `of` times, after any retries and fallback.

    Its caller carried on in `survived` of those cases.
    """

    survived: float
    of: float

    @property
    def chance(self) -> Chance:
        return Chance(self.survived / self.of, (self.of - self.survived) / self.of)


Handling = Chance | Survived | Literal["unknown"]


def chance_of_handling(handling: Handling) -> Chance | None:
    """The chance that the caller carries on after a failure, or None if that is unknown."""
    if isinstance(handling, Survived):
        return handling.chance
    return handling if isinstance(handling, Chance) else None


@dataclass(frozen=True)
class Step:
    """One step of a module. Each field except `where` holds the key of that name in a model file.

    A step has at most one of `call`, `calls`, `any` and `one_of`. With none of them it does nothing.
    """

    weight: float | None = None  # the step's weight, if it is an option of a `one_of`
    call: str | None = None
    calls: tuple[Step, ...] = ()
    any: tuple[Step, ...] = ()
    need: int = 1
    one_of: tuple[Step, ...] = ()
    attempts: int = 1  # the first try counts too, so this is one more than the retries
    fallback: Step | None = None
    handled: Handling | None = None
    count: int | Mapping[int, float] = 1  # a fixed count, or a weight for each possible count
    probability: Chance | None = None
    # The step's location in the file. It is also the step's key in `Architecture.formulas`.
    where: str = field(default="", compare=False)

    @property
    def members(self) -> tuple[Step, ...]:
        return self.calls or self.any or self.one_of

    @cached_property
    def target(self) -> Node:
        """The call or group that the step makes, without its retries, fallback, handling and repetition."""
        if self.call is not None:
            return Call(self.call)
        members = tuple(member.tree for member in self.members)
        if self.one_of:
            weights = tuple(1 if option.weight is None else option.weight for option in self.one_of)
            return Choice(members, weights, tuple(option.where for option in self.one_of))
        return Quorum(members, self.need) if self.any else Series(members)

    @cached_property
    def tree(self) -> Node:
        """The step as a tree of nodes. This alone sets the order in which the keys apply, innermost first."""
        node = self.target
        if self.attempts > 1:
            node = Retry(node, self.attempts, self.where)
        if self.fallback is not None:
            node = Fallback(node, self.fallback.tree)
        if self.handled is not None:
            node = Handler(node, self.handled, self.target, self.where)
        if self.count != 1 or self.probability is not None:
            node = Repeat(node, self.count, self.probability, self.where)
        return node


def lower(steps: Iterable[Step]) -> Node:
    """Return the tree of a list of steps, which run one after another."""
    return Series(tuple(step.tree for step in steps))


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    """Yield every step as it is written, including nested steps and fallbacks."""
    for step in steps:
        yield step
        if step.members:
            yield from walk(step.members)
        if step.fallback:
            yield from walk([step.fallback])


def transformed(steps: Sequence[Step], change: Callable[[Step], Step]) -> tuple[Step, ...]:
    """Return the steps with `change` applied to each, the innermost first."""
    return tuple(
        change(
            replace(
                step,
                calls=transformed(step.calls, change),
                any=transformed(step.any, change),
                one_of=transformed(step.one_of, change),
                fallback=step.fallback and transformed([step.fallback], change)[0],
            )
        )
        for step in steps
    )


# The first four nodes say which calls are made. They are generic in their children, so that a tree of only
# these four has a type of its own (`Outline`). The other four say what the caller does about a failure.

Child = TypeVar("Child", covariant=True)


@dataclass(frozen=True)
class Call:
    callee: str


@dataclass(frozen=True)
class Series(Generic[Child]):
    """The members run in turn, and the first one that fails ends the series. An empty series succeeds."""

    members: tuple[Child, ...]


@dataclass(frozen=True)
class Choice(Generic[Child]):
    """One option runs, picked at random by weight. A retry around the choice runs the same option again."""

    options: tuple[Child, ...]
    weights: tuple[float, ...]
    wheres: tuple[str, ...]  # the location of each option in the file

    @property
    def shares(self) -> list[float]:
        """The probability of each option."""
        total = sum(self.weights)
        return [weight / total for weight in self.weights]


@dataclass(frozen=True)
class Repeat(Generic[Child]):
    """With the chance `probability`, the body runs `count` times in series. Otherwise it is skipped."""

    body: Child
    count: int | Mapping[int, float] = 1  # a fixed count, or a weight for each possible count
    probability: Chance | None = None  # None stands for always
    where: str = ""

    @property
    def counts(self) -> dict[int, float]:
        """The probability of each count that can occur, given that the body is not skipped."""
        if isinstance(self.count, int):
            return {self.count: 1.0}
        total = sum(self.count.values())
        return {count: weight / total for count, weight in self.count.items() if weight}

    @property
    def mean(self) -> float:
        """How often the body runs, on average."""
        taken = self.probability.value if self.probability else 1.0
        return taken * sum(count * chance for count, chance in self.counts.items())


@dataclass(frozen=True)
class Quorum:
    """All members run, and at least `need` of them must succeed (k-out-of-n)."""

    members: tuple[Node, ...]
    need: int


@dataclass(frozen=True)
class Retry:
    """The body runs until it succeeds, at most `attempts` times."""

    body: Node
    attempts: int
    where: str


@dataclass(frozen=True)
class Fallback:
    """If the body fails, `fallback` runs and decides the outcome."""

    body: Node
    fallback: Node


@dataclass(frozen=True)
class Handler:
    """If the body fails, the caller carries on with the chance that `handling` gives."""

    body: Node
    handling: Handling
    target: Node  # the step's `target`, whose callees name this handler in results
    where: str


Node: TypeAlias = "Call | Series[Node] | Choice[Node] | Repeat[Node] | Quorum | Retry | Fallback | Handler"
Outline: TypeAlias = "Call | Series[Outline] | Choice[Outline] | Repeat[Outline]"
