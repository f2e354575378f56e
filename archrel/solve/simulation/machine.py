"""A stack machine that executes the calls of many visits at once, one instruction of each in every round.

A retry repeats the same work, so choices come from a counter-based generator: a hash of the place in the
call tree, which a retry leaves as it is. Failures come from an ordinary generator, and are new at each try.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Bools, Ints
from archrel.solve.simulation.effort import MAX_STEPS, too_many_calls
from archrel.solve.simulation.program import FAILED, SUCCEEDED, Op, Program

Keys = NDArray[np.uint64]


class Environment(Protocol):
    """What the machine asks of the batch of runs that it works for."""

    rng: np.random.Generator

    def call(self, places: Ints, callee: Ints, interface: Ints, is_retry: Bools, depth: Ints) -> Ints:
        """For calls of the runs at `places`, what fails before the callee's steps begin; -1 if nothing."""

    def assumed_handling(self) -> float:
        """The chance that stands for unknown handling."""


class _Frames:
    """The stacks of all visits, as linked lists in one pool, so that memory follows the frames in use."""

    def __init__(self) -> None:
        self.below: Ints = np.zeros(0, dtype=int)
        self.number: Ints = np.zeros(0, dtype=int)
        self.culprit: Ints = np.zeros(0, dtype=int)
        self.key: Keys = np.zeros(0, dtype=np.uint64)
        self.is_retry: Bools = np.zeros(0, dtype=bool)
        self._free: Ints = np.zeros(0, dtype=int)
        self._spare = 0

    def take(self, count: int) -> Ints:
        if count > self._spare:
            size, more = len(self.key), len(self.key) + count
            for name in ("below", "number", "culprit", "key", "is_retry", "_free"):
                setattr(self, name, np.pad(getattr(self, name), (0, more)))
            self.release(np.arange(size, size + more))
        self._spare -= count
        return self._free[self._spare : self._spare + count].copy()

    def release(self, frames: Ints) -> None:
        self._free[self._spare : self._spare + len(frames)] = frames
        self._spare += len(frames)


class Machine:
    """One for each batch. A frame's `number` is a counter, or the place of the call to return to."""

    def __init__(self, program: Program, environment: Environment) -> None:
        self._program, self._environment, self._frames = program, environment, _Frames()
        self._rounds = 0

    def execute(self, places: Ints, modules: Ints) -> Ints:
        """Make the calls of a visit to `modules` for the runs at `places`. Returns what failed each, or -1."""
        program, size = self._program, len(places)
        handlers: list[Callable[[Ints, Ints], Ints]] = [getattr(self, f"_{op.name.lower()}") for op in Op]
        self._places, self._top, self._error = places, np.full(size, -1), np.full(size, -1)
        self._key = self._environment.rng.integers(2**64, size=size, dtype=np.uint64)
        self._is_retry, self._depth = np.zeros(size, dtype=bool), np.ones(size, dtype=int)
        culprit, live, at = np.full(size, -1), np.arange(size), program.entry[modules]
        while True:
            if (done := (at <= FAILED) & (self._top[live] < 0)).any():
                failed = live[done & (at == FAILED)]
                culprit[failed], live, at = self._error[failed], live[~done], at[~done]
            if not len(live):
                return culprit
            ops = program.op[at]
            for op in np.flatnonzero(np.bincount(ops)).tolist():
                (chosen,) = np.nonzero(ops == op)
                at[chosen] = handlers[op](live[chosen], at[chosen])
            self._rounds += 1
            if self._rounds > 2 * MAX_STEPS:  # the estimate made beforehand was too low
                raise too_many_calls(f"a run is still making calls after {self._rounds - 1:,} steps")

    def _jump(self, at: Ints, success: Bools) -> Ints:
        return np.where(success, self._program.on_success[at], self._program.on_failure[at])

    def _save(self, who: Ints, number: Ints) -> None:
        frames, new = self._frames, self._frames.take(len(who))
        frames.below[new], frames.number[new] = self._top[who], number
        frames.key[new], frames.is_retry[new] = self._key[who], self._is_retry[who]
        self._top[who] = new

    def _restore(self, who: Ints) -> Ints:
        frames, top = self._frames, self._top[who]
        self._top[who], self._key[who] = frames.below[top], frames.key[top]
        self._is_retry[who] = frames.is_retry[top]
        frames.release(top)
        return np.asarray(frames.number[top])

    def _count_down(self, who: Ints, at: Ints) -> Ints:
        top = self._top[who]
        left = self._frames.number[top] = self._frames.number[top] - 1
        return self._jump(at, left > 0)

    # The instructions. Each takes the visits that execute it and its places, and returns the next places.

    def _call(self, who: Ints, at: Ints) -> Ints:
        program, callee = self._program, self._program.operand[at]
        error = self._error[who] = self._environment.call(
            self._places[who], callee, program.detail[at], self._is_retry[who], self._depth[who]
        )
        following, entry = self._jump(at, error < 0), program.entry[callee]
        (entering,) = np.nonzero((error < 0) & (entry != SUCCEEDED))
        if len(entering):
            who, at = who[entering], at[entering]
            self._save(who, at)
            self._key[who], self._is_retry[who] = _hashed(self._key[who], at), False
            self._depth[who] += 1
            following[entering] = entry[entering]
        return following

    def _return(self, who: Ints, at: Ints) -> Ints:
        self._depth[who] -= 1
        return self._jump(self._restore(who), at == SUCCEEDED)

    def _choose(self, who: Ints, at: Ints) -> Ints:
        uniform = (_hashed(self._key[who], at) >> np.uint64(11)) * 2.0**-53
        return self._program.choices.draw(self._program.operand[at], uniform)

    def _handle(self, who: Ints, at: Ints) -> Ints:
        chance = self._program.handled[self._program.operand[at]]
        if (unknown := np.isnan(chance)).any():
            chance[unknown] = self._environment.assumed_handling()
        return self._jump(at, self._environment.rng.random(len(who)) < chance)

    def _push(self, who: Ints, at: Ints) -> Ints:
        self._save(who, self._program.operand[at])
        return self._program.on_success[at]

    def _pop(self, who: Ints, at: Ints) -> Ints:
        self._restore(who)
        return self._program.on_success[at]

    def _retry(self, who: Ints, at: Ints) -> Ints:
        self._is_retry[who] = True
        return self._count_down(who, at)

    def _repeat(self, who: Ints, at: Ints) -> Ints:
        self._key[who] = _hashed(self._key[who], at)  # each repetition makes its own choices
        return self._count_down(who, at)

    def _tally(self, who: Ints, at: Ints) -> Ints:
        """Reservoir sampling leaves each failed member equally likely to be blamed."""
        frames, top = self._frames, self._top[who]
        failed = frames.number[top] = frames.number[top] + 1
        blamed = self._environment.rng.random(len(who)) * failed < 1
        frames.culprit[top[blamed]] = self._error[who[blamed]]
        return self._program.on_success[at]

    def _quorum(self, who: Ints, at: Ints) -> Ints:
        frames, top = self._frames, self._top[who]
        self._error[who] = frames.culprit[top]
        return self._jump(at, frames.number[top] <= self._program.operand[at])


def _hashed(key: Keys, place: Ints) -> Keys:
    """Output number `place` of the SplitMix64 generator that is seeded with `key`."""
    mixed = key + place.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(mixed ^ (mixed >> np.uint64(31)))
