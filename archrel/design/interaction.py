"""A scenario as a tree of messages, choices and loops, in which every probability and count is a number.

`readers/resolve.py` builds the tree from a sequence diagram, and `expected.py` computes its expected counts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class FileLocation(NamedTuple):
    """The file and line on which something is drawn, for errors and notices."""

    file: str
    line: int


class Participant(NamedTuple):
    """The sender or receiver of a message.

    Only modules are visited. An actor is outside the system, and a gate is the edge of the diagram.
    """

    name: str
    kind: str = "module"  # or "actor" or "gate"


@dataclass(frozen=True)
class Message:
    sender: Participant
    receiver: Participant
    reply: bool = False
    time: float | None = None  # the duration of the visit to the receiver, if the diagram gives one
    location: FileLocation | None = None
    asynchronous: bool = False  # the sender does not wait, so control never returns along this message
    answers: bool = False  # it is the first reply to an earlier call


@dataclass(frozen=True)
class Choice:
    """A random choice of one branch. Each branch is (probability, steps), and the probabilities sum to 1."""

    branches: tuple[tuple[float, Steps], ...]


@dataclass(frozen=True)
class Loop:
    """A loop of up to `passes` passes. Before each pass it goes on with probability `enter`, or else ends.

    The fractional part of `passes` is the probability of one more pass. A scenario that another refers to is
    wrapped in a loop of one pass, so that a `Leave` in it ends only that scenario.
    """

    body: Steps
    passes: float = 1
    enter: float = 1.0
    skip: float = 0.0  # 1 - enter, computed separately so that it is accurate when `enter` is near 1


@dataclass(frozen=True)
class Leave:
    """The last step of a `break` block. It exits the innermost loop, or the scenario if there is no loop."""


Step = Message | Choice | Loop | Leave
Steps = tuple[Step, ...]
