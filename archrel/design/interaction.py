"""A scenario as a tree of messages and fragments, with every probability, count and time known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class FileLocation(NamedTuple):
    file: str
    line: int


class Participant(NamedTuple):
    """One end of a message. Only a module is visited; actors and gates are outside the system."""

    name: str
    kind: str = "module"  # or "actor" or "gate"


@dataclass(frozen=True)
class Message:
    sender: Participant
    receiver: Participant
    reply: bool = False
    time: float | None = None  # of the visit to the receiver
    location: FileLocation | None = None
    asynchronous: bool = False  # the sender does not wait, so control never returns along this message
    answers: bool = False  # a reply to an earlier call that has had no other


@dataclass(frozen=True)
class Choice:
    """Exactly one branch runs. The probabilities sum to 1."""

    branches: tuple[tuple[float, Steps], ...]


@dataclass(frozen=True)
class Loop:
    """Up to `passes` passes, each of which starts with probability `enter` and else ends the loop.

    A fraction is the chance of one more pass. `Leave` ends the innermost loop, so a scenario inside
    another is a loop of one pass.
    """

    body: Steps
    passes: float = 1
    enter: float = 1.0
    skip: float = 0.0  # 1 - enter, with its own digits


@dataclass(frozen=True)
class Leave:
    """The end of a `break`: leave the innermost loop, or else the scenario."""


Step = Message | Choice | Loop | Leave
Steps = tuple[Step, ...]
