"""The syntax tree of a sequence diagram, which the readers of all notations produce.

It holds the diagram as it is drawn: guards and labels are still text, and `resolve.py` interprets them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from archrel.design.interaction import FileLocation
from archrel.errors import Fault, Faults, InputError, quote

MAX_DEPTH = 50  # the limit on the nesting of blocks and refs
MAX_MESSAGES = 100_000  # the limit on the messages and blocks of a scenario, with its refs expanded

# A gate is the edge of the diagram, where a message comes from outside or goes there. No participant can have
# these names, since a name never starts with a space.
LEFT_GATE, RIGHT_GATE = GATES = " [", " ]"


class Line(NamedTuple):
    """A line of a diagram's text."""

    text: str
    location: FileLocation
    unresolved: str = ""  # a preprocessor directive that this line depends on and that could not be evaluated


@dataclass(frozen=True)
class Arrow:
    """A message as it is drawn, between participants that are known only by name."""

    sender: str
    receiver: str
    reply: bool
    label: str
    location: FileLocation
    asynchronous: bool = False


@dataclass(frozen=True)
class Operand:
    """One branch of a fragment. `guard` is the text after its keyword, such as `alt` or `else`."""

    guard: str
    location: FileLocation
    body: list[Item] = field(default_factory=list)


@dataclass(frozen=True)
class Fragment:
    """A combined fragment of UML, also called a block: a frame around one or more branches."""

    kind: str  # alt, opt, loop, par, break, critical or group
    operands: list[Operand]


@dataclass(frozen=True)
class Ref:
    """A `ref` frame (an interaction use in UML), which stands for another diagram."""

    name: str
    location: FileLocation
    target: str | None = None  # in XMI, the `key` of the diagram in the same file that it refers to


Item = Arrow | Fragment | Ref


@dataclass
class Diagram:
    body: list[Item] = field(default_factory=list)
    actors: set[str] = field(default_factory=set)
    labels: dict[str, list[str]] = field(default_factory=dict)  # each participant's other names
    notices: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class DiagramEntry:
    """One of the sequence diagrams in a file. It is parsed when it is first read, and only once."""

    names: Sequence[str]
    location: FileLocation
    parse: Callable[[], Diagram]
    key: str | None = None  # its id in an XMI file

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
    """Yield the arrows and refs in order, including those inside fragments."""
    for item in body:
        if isinstance(item, Fragment):
            for operand in item.operands:
                yield from walk(operand.body)
        else:
            yield item


def plain_name(text: str) -> str:
    """The name without its quotes, and with spaces for its line breaks."""
    for mark in ("\\n", "<br>", "<br/>", "<br />"):
        text = text.replace(mark, " ")
    return " ".join(text.strip().strip('"').split())


def fold_name(name: str) -> str:
    """The form in which names are compared, without case or punctuation: `Check out` is `check_out`."""
    return "".join(filter(str.isalnum, name.casefold())) or name


def fault(message: str, location: FileLocation) -> InputError:
    """The error to raise for a problem at this location."""
    return InputError([Fault(message, *location)])


def cite(locations: Iterable[FileLocation], most: int = 8) -> str:
    """The locations as a notice shows them: `buy.puml, lines 3, 9`. Each file shows up to `most` lines."""
    lines: dict[str, list[int]] = {}
    for file, line in sorted(set(locations)):
        lines.setdefault(file, []).append(line)
    return "; ".join(
        f"{file}, line{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}"
        + (f" and {len(numbers) - most:,} more" if len(numbers) > most else "")
        for file, numbers in lines.items()
    )


class Builder:
    """Builds a `Diagram` from the statements of a text notation, and collects their faults."""

    def __init__(self, file: str) -> None:
        self.diagram, self.faults = Diagram(), Faults(file)
        self.open: list[Fragment] = []  # the blocks whose `end` has not been read yet, innermost last
        self._two_way: list[FileLocation] = []  # the arrows with two heads, for a notice

    def add(self, item: Item) -> None:
        (self.open[-1].operands[-1].body if self.open else self.diagram.body).append(item)

    def declare(self, name: str, label: str = "", *, actor: bool = False) -> None:
        """Record a participant's label, and whether it is an actor."""
        if actor:
            self.diagram.actors.add(name)
        if label and label != name:
            # `cart:Cart` is an object and its class, and either may be the module.
            self.diagram.labels[name] = [label, *(part.strip() for part in label.split(":", 1))]

    def exchange(self, first: str, second: str, label: str, location: FileLocation) -> None:
        """Add an arrow with two heads, as a call from `first` to `second` and its reply."""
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
        """Start another branch of the innermost block. `word` is its keyword, such as `else`."""
        if not self.open:
            raise fault(f"{quote(word)} stands outside any block. Open one above it, or remove it.", location)
        self.open[-1].operands.append(Operand(guard, location))

    def end(self, location: FileLocation) -> None:
        if not self.open:
            raise fault("this 'end' closes no block. Remove it.", location)
        self.open.pop()

    def finish(self) -> Diagram:
        """Return the diagram, or raise all the faults that were collected."""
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
        """Drop a label that a message uses as a participant's name, and add a notice.

        PlantUML and Mermaid draw a separate lifeline for that name, so it cannot also mean the labelled
        participant.
        """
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
