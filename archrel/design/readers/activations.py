"""Which message a `return` in PlantUML answers.

PlantUML keeps one stack of activations down the page. Only one branch of an `alt` runs, so here each branch
starts from the activations that were open at the `alt`.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from archrel.design.readers.drawn import Arrow

_MAX_OPEN_CALLS = 100  # the calls kept open; this bounds what each block copies


class _Snapshot(NamedTuple):
    last: Arrow | None
    active: tuple[Arrow, ...]
    unanswered: tuple[Arrow, ...]


@dataclass
class _OpenBlock:
    kind: str
    entry: _Snapshot
    exits: list[_Snapshot] = field(default_factory=list)  # of the branches so far


class Activations:
    def __init__(self) -> None:
        self.last: Arrow | None = None
        self._active: tuple[Arrow, ...] = ()  # the messages that opened an activation, latest last
        self._unanswered: tuple[Arrow, ...] = ()  # the same for a diagram that draws no activation
        self._blocks: list[_OpenBlock] = []
        self._reopened = 0  # activations that the branch above closed, and that this one has got back

    def send(self, arrow: Arrow) -> None:
        calls = self._unanswered
        # A sender that has a call of its own open has had it back.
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
        """`++` activates and `--` deactivates."""
        if sign == "++" and self._reopened:  # the author reopens it by hand, as PlantUML requires
            self._reopened -= 1
        elif sign == "++" and self.last:
            self._active = (*self._active[-_MAX_OPEN_CALLS:], self.last)
        elif sign == "--":
            self._active = self._active[:-1]

    def answer(self) -> Arrow | None:
        """The call that a `return` answers. Its activation ends."""
        if self._active:
            call, self._active = self._active[-1], self._active[:-1]
            return call
        return self._unanswered[-1] if self.last and self.last.reply and self._unanswered else self.last

    def begin(self, kind: str) -> None:
        self._blocks.append(_OpenBlock(kind, self._state()))

    def branch(self) -> None:
        block = self._blocks[-1]
        if block.kind not in ("par", "critical"):  # whose parts follow each other
            block.exits.append(self._state())
            self._restore(block.entry)

    def end(self) -> None:
        block = self._blocks.pop()
        if block.kind == "break":  # what follows runs only if the block did not
            self._restore(block.entry)
        else:  # an activation that any branch closed stays closed, as it is drawn
            self._active = min((self._state(), *block.exits), key=lambda state: len(state.active)).active
            self._reopened = 0

    def _state(self) -> _Snapshot:
        return _Snapshot(self.last, self._active, self._unanswered)

    def _restore(self, state: _Snapshot) -> None:
        self._reopened = max(len(state.active) - len(self._active), 0)
        self.last, self._active, self._unanswered = state
