"""The reachable states of a system and the moves between them, found a whole frontier at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.availability.moves import Batch
from archrel.availability.numbering import Numbering
from archrel.availability.system import MAX_VALUE, System
from archrel.errors import InputError, listing, quote
from archrel.work import progress

MAX_STATES = 5_000_000
MAX_MOVES = 100_000_000
MAX_VALUES = 200_000_000  # states times variables
MAX_ROUNDS = 100_000

_BATCH_STATES, _BATCH_VALUES = 2**15, 2**24
_PAUSE, _LONGEST_PAUSE = 12, 768  # rounds between two leaps
_FAR = 4  # a variable that has moved less shows no trend
_WINDOWS = (8192, 2048, 512, 128, 32, 12, 6)  # lengths of path in which to look for a period


@dataclass(frozen=True, eq=False)
class StateSpace:
    """State 0 is the initial one. A move is one outcome of one event, and leads to another state."""

    states: Ints  # a row of the variables' values for each state
    up: Bools
    source: Ints
    target: Ints
    event: Ints
    rate: Floats
    notices: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.up)

    @property
    def start(self) -> Floats:
        return np.eye(1, self.size).ravel()

    @cached_property
    def rates(self) -> Sparse:
        """The generator without its diagonal."""
        return csr_array((self.rate, (self.source, self.target)), shape=(self.size, self.size))


def generate(system: System) -> StateSpace:
    """Raises InputError where a rule gives an impossible value in a reachable state, or past the limits."""
    return _Search(system).run()


class _Search:
    """Breadth first. The states that are numbered but not yet expanded are the frontier."""

    def __init__(self, system: System) -> None:
        self.system, variables = system, len(system.state)
        self.numbering = Numbering(variables)
        self.parents = np.zeros(1, dtype=np.int32)  # the state from which each was first reached
        self.leaps = 0
        self.most = min(MAX_STATES, MAX_VALUES // variables)
        outcomes = max(1, sum(len(event.outcomes) for event in system.events))
        self.batch = max(64, min(_BATCH_STATES, _BATCH_VALUES // (variables * outcomes)))
        self.numbering.add(np.array([list(system.state.values())], dtype=np.int32))

    def run(self) -> StateSpace:
        parts, done, count, pause, next_leap = [], 0, 0, _PAUSE, _PAUSE
        with progress("Generating states") as advance:
            while done < self.numbering.count:
                parts.append(self._expand(done))
                done, count = done + len(parts[-1][0]), count + len(parts[-1][1])
                advance(len(parts[-1][0]))
                if count > MAX_MOVES:
                    self._refuse(f"{MAX_MOVES:,} moves between states")
                if len(parts) > MAX_ROUNDS:
                    self._refuse(
                        f"{MAX_ROUNDS:,} events in a row, in no regular pattern, on the way to a state"
                    )
                if len(parts) == next_leap and done < self.numbering.count:
                    pause = (
                        _PAUSE
                        if self._leap(self._outrider(done)) > _PAUSE
                        else min(2 * pause, _LONGEST_PAUSE)
                    )
                    next_leap += pause
        up, source, target, event, rate = map(np.concatenate, zip(*parts, strict=True))
        fired = np.bincount(event, minlength=len(self.system.events)) > 0
        idle = [rule.name for rule, seen in zip(self.system.events, fired, strict=True) if not seen]
        notices = [f"No reachable state is changed by the event {listing(idle)}."] if idle else []
        return StateSpace(self.numbering.states.copy(), up, source, target, event, rate, tuple(notices))

    def _expand(self, first: int) -> tuple[Bools, Ints, Ints, Ints, Floats]:
        batch = Batch(self.system, self.numbering.states[first : first + self.batch])
        up, moves = batch.up(), batch.moves()
        if batch.faults:
            raise InputError(sorted(batch.faults, key=lambda fault: fault.line or 0))
        source = (moves.source + first).astype(np.int32)
        target, new = self.numbering.add(moves.successor)
        self._record(source[new])
        if (real := source != target).all():
            return up, source, target, moves.event, moves.rate
        return up, source[real], target[real], moves.event[real], moves.rate[real]

    def _record(self, parents: Ints) -> None:
        """Note where the states just numbered came from."""
        count = self.numbering.count
        if count > self.most:
            self._refuse(f"{self.most:,} states")
        if count > len(self.parents):
            self.parents = np.resize(self.parents, 2 * count)
        self.parents[count - len(parents) : count] = parents

    def _outrider(self, first: int) -> int:
        """The state of the frontier that is furthest from the start in one variable. The variables take turns."""
        states = self.numbering.states
        newest = max(first, len(states) - self.batch)
        distance = np.abs(states[newest:] - states[0])
        furthest = distance.max(axis=0)
        far = np.flatnonzero(furthest >= min(_FAR, furthest.max()))
        self.leaps += 1
        return newest + int(distance[:, far[self.leaps % len(far)]].argmax())

    def _leap(self, last: int) -> int:
        """Follow the pattern of the path to a state for as long as it holds. Gives the states gained.

        In a long, thin space a frontier is a state or two, and a round for each would take minutes. Here
        the path is continued by guesswork, many steps at once, and a step counts only if an event makes it.
        """
        before, steps, length = self.numbering.count, self._period(last), 256
        while steps is not None:
            ahead = np.tile(steps, (max(1, min(length, self.batch) // len(steps)), 1))
            path = np.cumsum(np.vstack([self.numbering.states[last], ahead]), axis=0, dtype=np.int64)
            path = path.clip(-MAX_VALUE - 1, MAX_VALUE + 1).astype(np.int32)
            moves = Batch(self.system, path[:-1]).moves()
            made = np.zeros(len(path), dtype=bool)
            made[moves.source[(moves.successor == path[moves.source + 1]).all(axis=1)]] = True
            reached = int(made.argmin())
            numbers, new = self.numbering.add(path[: reached + 1])
            self._record(numbers[new - 1])
            if reached < len(ahead) or not len(new):
                break
            last, length = int(numbers[-1]), 4 * length
        return self.numbering.count - before

    def _period(self, state: int) -> Ints | None:
        """The changes of value that repeat along the path to `state`, or None."""
        path = [state]
        while path[-1] and len(path) <= _WINDOWS[0]:
            path.append(self.parents.item(path[-1]))
        steps = -np.diff(self.numbering.states[path], axis=0)
        # As text, the newest step first, so that `find` does the matching.
        text = "".join(map(chr, Numbering(steps.shape[1]).add(steps)[0].tolist()))
        for window in _WINDOWS:
            if window <= len(text) and (period := text.find(text[: window // 2], 1, window)) > 0:
                return steps[:period][::-1]
        return None

    def _refuse(self, limit: str) -> NoReturn:
        """Blame the variable that the later states took furthest beyond the earlier ones."""
        states, system = self.numbering.states, self.system
        early = states[: len(states) // 8 + 1]
        low, high = states.min(axis=0).astype(np.int64), states.max(axis=0).astype(np.int64)
        fall, rise = early.min(axis=0) - low, high - early.max(axis=0)
        growth = fall + rise
        place = int((growth if growth.any() else high - low).argmax())
        name, opening = list(system.state)[place], f"the system has more than {limit}, which is the limit."
        if growth.any():
            message = (
                f"{opening} The variable {quote(name)} keeps growing{'' if rise[place] else ' downwards'}: it has "
                f"run from {low[place]:,} to {high[place]:,}. Bound it in the 'when' of each event that changes "
                "it, or make the system smaller."
            )
        else:
            message = (
                f"{opening} No variable keeps growing (the widest, {quote(name)}, runs from {low[place]:,} to "
                f"{high[place]:,}), but their combinations are too many. Count like units in one variable."
            )
        raise InputError(message, system.file, system.declared[name].line)
