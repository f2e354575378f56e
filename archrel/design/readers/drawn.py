"""A sequence diagram as it is drawn, the same for every notation. Guards and labels are still text."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from archrel.design.interaction import FileLocation
from archrel.errors import Fault, Faults, InputError, quote

MAX_DEPTH = 50
MAX_MESSAGES = 100_000

# No participant can have these names, since a name never opens with a space.
LEFT_GATE, RIGHT_GATE = GATES = " [", " ]"


class Line(NamedTuple):
    text: str
    location: FileLocation
    unresolved: str = ""  # the preprocessor directive that may or may not keep this line


@dataclass(frozen=True)
class Arrow:
    sender: str
    receiver: str
    reply: bool
    label: str
    location: FileLocation
    asynchronous: bool = False


@dataclass(frozen=True)
class Operand:
    guard: str
    location: FileLocation
    body: list[Item] = field(default_factory=list)


@dataclass(frozen=True)
class Fragment:
    kind: str  # alt, opt, loop, par, break, critical or group
    operands: list[Operand]


@dataclass(frozen=True)
class Ref:
    name: str
    location: FileLocation
    target: str | None = None  # the key of a diagram in the same file


Item = Arrow | Fragment | Ref


@dataclass
class Diagram:
    body: list[Item] = field(default_factory=list)
    actors: set[str] = field(default_factory=set)
    labels: dict[str, list[str]] = field(default_factory=dict)  # a participant's other names
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class DiagramEntry:
    """One of a file's sequence diagrams. It is read only if it is used."""

    names: Sequence[str]
    location: FileLocation
    parse: Callable[[], Diagram]
    key: str | None = None

    def read(self) -> Diagram:
        if isinstance(self._outcome, Diagram):
            return self._outcome
        raise InputError(self._outcome)

    @cached_property
    def _outcome(self) -> Diagram | tuple[Fault, ...]:
        try:
            return self.parse()
        except InputError as error:
            return error.faults


def walk(body: Iterable[Item]) -> Iterator[Arrow | Ref]:
    for item in body:
        if isinstance(item, Fragment):
            for operand in item.operands:
                yield from walk(operand.body)
        else:
            yield item


def plain_name(text: str) -> str:
    """A name on one line, without quotes."""
    for mark in ("\\n", "<br>", "<br/>", "<br />"):
        text = text.replace(mark, " ")
    return " ".join(text.strip().strip('"').split())


def fold_name(name: str) -> str:
    """What is compared when a diagram is named: `Check out` is `check_out`."""
    return "".join(filter(str.isalnum, name.casefold())) or name


def fault(message: str, location: FileLocation) -> InputError:
    return InputError([Fault(message, *location)])


def cite(locations: Iterable[FileLocation], most: int = 8) -> str:
    """`buy.puml, lines 3, 9`, for a notice."""
    lines: dict[str, list[int]] = {}
    for file, line in sorted(set(locations)):
        lines.setdefault(file, []).append(line)
    return "; ".join(
        f"{file}, line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}"
        + (f" and {len(numbers) - most:,} more" if len(numbers) > most else "")
        for file, numbers in lines.items()
    )


class Builder:
    """Puts a diagram together from the statements of a text notation."""

    def __init__(self, file: str) -> None:
        self.diagram, self.faults = Diagram(), Faults(file)
        self.open: list[Fragment] = []
        self._two_way: list[FileLocation] = []

    def add(self, item: Item) -> None:
        (self.open[-1].operands[-1].body if self.open else self.diagram.body).append(item)

    def declare(self, name: str, label: str = "", *, actor: bool = False) -> None:
        if actor:
            self.diagram.actors.add(name)
        if label and label != name:
            # `cart:Cart` is an object and its class, and either may be the module.
            self.diagram.labels[name] = [label, *(part.strip() for part in label.split(":", 1))]

    def exchange(self, first: str, second: str, label: str, location: FileLocation) -> None:
        """An arrow with two heads."""
        self.add(Arrow(first, second, False, label, location))
        self.add(Arrow(second, first, True, "", location))
        self._two_way.append(location)

    def begin(self, kind: str, guard: str, location: FileLocation) -> None:
        fragment = Fragment(kind, [Operand(guard, location)])
        self.add(fragment)
        self.open.append(fragment)
        if len(self.open) == MAX_DEPTH + 1:
            raise too_deep(location)

    def branch(self, word: str, guard: str, location: FileLocation) -> None:
        if not self.open:
            raise fault(f"{quote(word)} stands outside any block. Open one above it, or remove it.", location)
        self.open[-1].operands.append(Operand(guard, location))

    def end(self, location: FileLocation) -> None:
        if not self.open:
            raise fault("this 'end' closes no block. Remove it.", location)
        self.open.pop()

    def finish(self) -> Diagram:
        for fragment in self.open:
            message = "the block that opens here is never closed. Add its 'end'."
            self.faults.adopt(fault(message, fragment.operands[0].location))
        self.faults.check()
        self._separate_namesakes()
        if self._two_way:
            self.diagram.notices.append(
                f"{cite(self._two_way)}: an arrow with two heads is taken as a call from left to right "
                "and its reply."
            )
        return self.diagram

    def _separate_namesakes(self) -> None:
        """A participant that is named like another's label has a lifeline of its own, and keeps the name."""
        first_use: dict[str, FileLocation] = {}
        for item in walk(self.diagram.body):
            for name in (item.sender, item.receiver) if isinstance(item, Arrow) else ():
                first_use.setdefault(name, item.location)
        for name, (label, *others) in self.diagram.labels.items():
            if label in first_use:
                self.diagram.labels[name] = [other for other in others if other != label]
                self.diagram.notices.append(
                    f"{cite([first_use[label]])}: {quote(label)} is a participant of its own, though it is "
                    f"also the label of {quote(name)}. To mean that one, write {quote(name)}."
                )


def too_deep(location: FileLocation) -> InputError:
    return fault(f"blocks and refs nest more than {MAX_DEPTH} deep here. Flatten them.", location)


def not_understood(line: Line, example: str) -> InputError:
    return fault(
        f"cannot read {quote(line.text)}, which may be a message. Write a message as in '{example}', "
        "or make the line a comment.",
        line.location,
    )
