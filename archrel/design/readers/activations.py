"""Tracks PlantUML's activations, to find which call a `return` statement answers.

An activation is the bar on a lifeline that shows a call in progress. PlantUML keeps one stack of them from
the top of the page to the bottom. But only one branch of an `alt` runs, so here each branch starts from the
activations that were open when the `alt` began.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from archrel.design.readers.drawn import Arrow

_MAX_OPEN_CALLS = 100  # older calls are forgotten, which bounds the cost of copying the stacks


class _Snapshot(NamedTuple):
    """The state of `Activations` at one line of the diagram."""

    last: Arrow | None
    active: tuple[Arrow, ...]
    unanswered: tuple[Arrow, ...]


@dataclass
class _OpenBlock:
    """A block, such as `alt` or `loop`, whose `end` has not been read yet."""

    kind: str
    entry: _Snapshot  # the state when the block began
    exits: list[_Snapshot] = field(default_factory=list)  # the state at the end of each finished branch


class Activations:
    """The calls that are open at the current line. The parser reports each message and block to it."""

    def __init__(self) -> None:
        self.last: Arrow | None = None  # the latest message
        self._active: tuple[Arrow, ...] = ()  # the messages that opened an activation, latest last
        # The calls with no reply yet, for diagrams without activations.
        self._unanswered: tuple[Arrow, ...] = ()
        self._blocks: list[_OpenBlock] = []
        # The number of activations that the previous branch closed and that were restored for this branch.
        self._reopened = 0

    def send(self, arrow: Arrow) -> None:
        """Record a message, and drop the unanswered calls that it shows to have returned."""
        calls = self._unanswered
        # A participant that sends a message has control, so the calls that it made have returned. The same
        # holds for the receiver of a reply.
        for participant in (arrow.sender, arrow.receiver) if arrow.reply else (arrow.sender,):
            latest_first = reversed(range(len(calls)))
            latest = next(
                (n for n in latest_first if participant in (calls[n].sender, calls[n].receiver)), None
            )
            if latest is not None:
                calls = calls[: latest + (calls[latest].receiver == participant)]
        if not arrow.reply and arrow.sender != arrow.receiver:
            calls = (*calls[-_MAX_OPEN_CALLS:], arrow)
        self.last, self._unanswered, self._reopened = arrow, calls, 0

    def change(self, sign: str | None) -> None:
        """With `++`, open an activation for the latest message. With `--`, close the latest one."""
        if sign == "++" and self._reopened:
            # PlantUML makes the author reopen the activation in each branch. Here it is open already.
            self._reopened -= 1
        elif sign == "++" and self.last:
            self._active = (*self._active[-_MAX_OPEN_CALLS:], self.last)
        elif sign == "--":
            self._active = self._active[:-1]

    def answer(self) -> Arrow | None:
        """Return the call that a `return` statement answers, and close its activation if it has one."""
        if self._active:
            call, self._active = self._active[-1], self._active[:-1]
            return call
        return self._unanswered[-1] if self.last and self.last.reply and self._unanswered else self.last

    def begin(self, kind: str) -> None:
        self._blocks.append(_OpenBlock(kind, self._state()))

    def branch(self) -> None:
        """Start the next branch of the innermost block, as at an `else`."""
        block = self._blocks[-1]
        if block.kind not in ("par", "critical"):  # their parts are not alternatives, but run in turn
            block.exits.append(self._state())
            self._restore(block.entry)

    def end(self) -> None:
        block = self._blocks.pop()
        if block.kind == "break":  # the lines after a `break` run only if the block did not
            self._restore(block.entry)
        else:  # an activation that any branch closed stays closed, as it is drawn
            self._active = min((self._state(), *block.exits), key=lambda state: len(state.active)).active
            self._reopened = 0

    def _state(self) -> _Snapshot:
        return _Snapshot(self.last, self._active, self._unanswered)

    def _restore(self, state: _Snapshot) -> None:
        self._reopened = max(len(state.active) - len(self._active), 0)
        self.last, self._active, self._unanswered = state
