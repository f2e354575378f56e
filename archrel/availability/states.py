"""State-space generation: a breadth-first search that expands a whole frontier at a time."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.availability.state_index import StateIndex, integer_type
from archrel.availability.system import MAX_VALUE, System
from archrel.availability.transitions import Batch, Updates
from archrel.errors import InputError, listing, quote
from archrel.work import progress

# Within these limits a state space and its solves take a few gigabytes, and a system that exceeds them is
# refused within a minute or so.
MAX_STATES = 5_000_000
MAX_TRANSITIONS = 100_000_000
MAX_VALUES = 200_000_000  # the limit on states times variables
MAX_ROUNDS = 100_000  # the limit on rounds of the search, each of which expands one batch of states

# The limits on a batch's states, and on its states times variables times outcomes. They keep its arrays small
# enough for the cache.
_BATCH_STATES, _BATCH_VALUES = 2**13, 2**24
# The fewest and the most rounds between two calls of `_look_ahead`. A call costs as much as a few rounds, so
# the pause doubles when one gains little.
_PAUSE, _LONGEST_PAUSE = 12, 768
_TREND = 4  # `_furthest` prefers variables that have moved at least this far from their initial values
_WINDOWS = (8192, 2048, 512, 128, 32, 12, 6)  # how many of a path's last steps are searched for a period

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The reachable states of a system, and the transitions between them. State 0 is the initial one.

    A transition is one outcome of one event, and leads to a different state. `source`, `target`, `event` and
    `rate` have one entry for each transition.
    """

    states: Ints  # a row of the variables' values for each state
    up: Bools
    rewards: Floats  # a row for each state, a column for each reward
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
        """The initial distribution, which has all its probability in state 0."""
        return np.eye(1, self.size).ravel()

    @cached_property
    def rates(self) -> Sparse:
        """The generator without its diagonal."""
        return csr_array((self.rate, (self.source, self.target)), shape=(self.size, self.size))


def generate(system: System) -> StateSpace:
    """Generate the reachable states of a system, and their transitions.

    Raises InputError if a rule gives an impossible value in a reachable state, or if a limit is exceeded.
    """
    return _Search(system).run()


class _Search:
    """One breadth-first search. Its frontier is the states that are numbered but not yet expanded."""

    def __init__(self, system: System) -> None:
        self.system, self.updates, variables = system, Updates(system), len(system.state)
        self.index = StateIndex(variables)
        self.parents = np.zeros(1, dtype=np.int32)  # the state from which each was first reached
        self.attempts = 0  # the number of times that the search has looked ahead
        self.max_states = min(MAX_STATES, MAX_VALUES // variables)
        self.batch = max(64, min(_BATCH_STATES, _BATCH_VALUES // (variables * max(1, len(self.updates.all)))))
        self._add(np.array([list(system.state.values())]))

    def run(self) -> StateSpace:
        parts, done, count, pause, next_look_ahead = [], 0, 0, _PAUSE, _PAUSE
        with progress("Generating states") as advance:
            while done < self.index.count:
                stop = min(done + self.batch, self.index.count)
                parts.append(self._expand(done, stop))
                advance(stop - done)
                done, count = stop, count + len(parts[-1][0])
                if count > MAX_TRANSITIONS:
                    self._refuse(f"{MAX_TRANSITIONS:,} transitions between states")
                if len(parts) > MAX_ROUNDS:
                    self._refuse(
                        f"{MAX_ROUNDS:,} events in a row, in no regular pattern, on the way to a state"
                    )
                if len(parts) == next_look_ahead and done < self.index.count:
                    gained = self._look_ahead(self._furthest(done))
                    pause = _PAUSE if gained > _PAUSE else min(2 * pause, _LONGEST_PAUSE)
                    next_look_ahead += pause
        up, rewards = self._up_and_rewards()
        source, target, event, rate = map(np.concatenate, zip(*parts, strict=True))
        _log.info(
            "Generated %s states and %s transitions in %s rounds",
            *map("{:,}".format, (done, count, len(parts))),
        )
        fired = np.bincount(event, minlength=len(self.system.events)) > 0
        idle = [rule.name for rule, seen in zip(self.system.events, fired, strict=True) if not seen]
        notices = [f"No reachable state is changed by the event {listing(idle)}."] if idle else []
        return StateSpace(self.index.states, up, rewards, source, target, event, rate, tuple(notices))

    def _expand(self, first: int, stop: int) -> tuple[Ints, Ints, Ints, Floats]:
        """The source, target, event and rate of each transition out of the states `first` to `stop` - 1."""
        batch = Batch(self.updates, self.index.rows[first:stop])
        transitions = batch.transitions()
        batch.check()
        source = transitions.source.astype(np.int32) + first
        target, new = self.index.add(transitions.successor)
        self._record_parents(source.take(new))
        if (moves := source != target).all():
            return source, target, transitions.event, transitions.rate
        return source[moves], target[moves], transitions.event[moves], transitions.rate[moves]

    def _up_and_rewards(self) -> tuple[Bools, Floats]:
        """Whether each state is up, and its rewards."""
        up, rewards = [], []
        for first in range(0, self.index.count, self.batch):
            batch = Batch(self.updates, self.index.rows[first : first + self.batch])
            up.append(batch.up())
            rewards.append(batch.rewards())
            batch.check()
        return np.concatenate(up), np.concatenate(rewards)

    def _add(self, states: Ints) -> tuple[Ints, Ints]:
        return self.index.add(states.astype(integer_type(int(np.abs(states).max()))))

    def _values(self, numbers: list[int] | slice) -> Ints:
        """The variables' values in the states with these numbers."""
        return self.index.rows[numbers, : len(self.system.state)].astype(np.int64)

    def _record_parents(self, parents: Ints) -> None:
        """Store the parents of the states that were just numbered, and check the limit on states."""
        count = self.index.count
        if count > self.max_states:
            self._refuse(f"{self.max_states:,} states")
        if count > len(self.parents):
            self.parents = np.resize(self.parents, 2 * count)
        self.parents[count - len(parents) : count] = parents

    def _furthest(self, first: int) -> int:
        """The frontier state furthest from the start in one variable. Each call tries the next variable."""
        newest = max(first, self.index.count - self.batch)
        distance = np.abs(self._values(slice(newest, None)) - self._values([0]))
        furthest = distance.max(axis=0)
        far = np.flatnonzero(furthest >= min(_TREND, furthest.max()))
        self.attempts += 1
        return newest + int(distance[:, far[self.attempts % len(far)]].argmax())

    def _look_ahead(self, last: int) -> int:
        """Continue the repeating pattern of the path to the state `last`. Returns the number of new states.

        In a long, thin space, such as a queue's, a frontier is a state or two, and a round for each would
        take minutes. Here the path is extrapolated by many steps at once, and is kept up to the first step
        that no event makes.
        """
        before, steps, length = self.index.count, self._period(last), 256
        while steps is not None:
            ahead = np.tile(steps, (max(1, min(length, self.batch) // len(steps)), 1))
            path = np.cumsum(np.vstack([self._values([last]), ahead]), axis=0)
            path = path.clip(-MAX_VALUE - 1, MAX_VALUE + 1).astype(np.int32)
            moves = Batch(self.updates, path[:-1]).transitions()
            made = np.zeros(len(path), dtype=bool)
            made[
                moves.source[(moves.successor[:, : path.shape[1]] == path[moves.source + 1]).all(axis=1)]
            ] = True
            reached = int(made.argmin())
            numbers, new = self._add(path[: reached + 1])
            self._record_parents(numbers[new - 1])
            if reached < len(ahead) or not len(new):
                break
            last, length = int(numbers[-1]), 4 * length
        return self.index.count - before

    def _period(self, state: int) -> Ints | None:
        """The changes of value that repeat along the path to `state`, or None."""
        path = [state]
        while path[-1] and len(path) <= _WINDOWS[0]:
            path.append(self.parents.item(path[-1]))
        steps = -np.diff(self._values(path), axis=0)
        # Each distinct step becomes a letter, with the newest first, so that `str.find` can find the period.
        letters: dict[bytes, str] = {}
        text = "".join(letters.setdefault(step.tobytes(), chr(len(letters))) for step in steps)
        for window in _WINDOWS:
            if window <= len(text) and (period := text.find(text[: window // 2], 1, window)) > 0:
                return steps[:period][::-1]
        return None

    def _refuse(self, limit: str) -> NoReturn:
        """Raise the error for an exceeded limit.

        It names the variable whose range grew most after the first eighth of the states.
        """
        states, system = self.index.states, self.system
        early = states[: len(states) // 8 + 1]
        low, high = states.min(axis=0).astype(np.int64), states.max(axis=0).astype(np.int64)
        fall, rise = early.min(axis=0) - low, high - early.max(axis=0)
        growth = fall + rise
        worst = int((growth if growth.any() else high - low).argmax())
        name, opening = list(system.state)[worst], f"the system has more than {limit}, which is the limit."
        if growth.any():
            message = (
                f"{opening} The variable {quote(name)} keeps growing{'' if rise[worst] else ' downwards'}: it has "
                f"run from {low[worst]:,} to {high[worst]:,}. Bound it in the 'when' of each event that changes "
                "it, or make the system smaller."
            )
        else:
            message = (
                f"{opening} No variable keeps growing (the widest, {quote(name)}, runs from {low[worst]:,} to "
                f"{high[worst]:,}), but their combinations are too many. Count like units in one variable."
            )
        raise InputError(message, system.file, system.declared[name].line)
