"""A stack machine that executes the calls of many visits at once, one instruction of each in every round.

A retry must make the same random choices as the first attempt. So choices come from a counter-based
generator: each is a hash of a key and the instruction's address. The key depends on the path through the call
tree, and a retry leaves it unchanged. Failures come from an ordinary generator, and are drawn anew at each
attempt.

A culprit is what caused a failure: a module's index, or the number of modules plus an interface's index. It
is -1 where nothing failed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from archrel.arrays import Bools, Ints
from archrel.solve.simulation.effort import MAX_STEPS, too_many_calls
from archrel.solve.simulation.program import FAILED, SUCCEEDED, CallProgram, Op

RandomKeys = NDArray[np.uint64]


class Environment(Protocol):
    """What the machine asks of the batch of runs that it works for."""

    rng: np.random.Generator

    def call(self, positions: Ints, callee: Ints, interface: Ints, is_retry: Bools, depth: Ints) -> Ints:
        """Start a call for each of the runs at `positions` among the batch's unfinished runs.

        Returns the culprit of each call that fails before the callee's own steps begin, and -1 for the
        others.
        """

    def assumed_handling(self) -> float:
        """The chance of surviving a failed call whose handling is unknown."""


class _Frames:
    """The stacks of all visits, as linked lists in one pool, so that memory follows the frames in use."""

    def __init__(self) -> None:
        self.below: Ints = np.zeros(0, dtype=int)  # the next frame down the same stack, or -1
        self.number: Ints = np.zeros(0, dtype=int)  # a counter, or the address of the CALL to return to
        self.culprit: Ints = np.zeros(0, dtype=int)  # the culprit so far among a quorum's failed members
        # The visit's `key` and `is_retry` from before the frame was pushed, which a pop restores.
        self.key: RandomKeys = np.zeros(0, dtype=np.uint64)
        self.is_retry: Bools = np.zeros(0, dtype=bool)
        self._free: Ints = np.zeros(0, dtype=int)
        self._spare = 0

    def take(self, count: int) -> Ints:
        """The indices of `count` unused frames. The pool grows if it has too few."""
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
    """Executes the calls for one batch of runs."""

    def __init__(self, program: CallProgram, environment: Environment) -> None:
        self._program, self._environment, self._frames = program, environment, _Frames()
        self._rounds = 0

    def execute(self, positions: Ints, modules: Ints) -> Ints:
        """Make the calls of one visit to each of `modules`, and return each visit's culprit.

        `positions` says where each visit's run is among the batch's unfinished runs.
        """
        program, size = self._program, len(positions)
        handlers: list[Callable[[Ints, Ints], Ints]] = [getattr(self, f"_{op.name.lower()}") for op in Op]
        self._positions, self._top, self._error = positions, np.full(size, -1), np.full(size, -1)
        self._key = self._environment.rng.integers(2**64, size=size, dtype=np.uint64)
        self._is_retry, self._depth = np.zeros(size, dtype=bool), np.ones(size, dtype=int)
        culprit, live, addresses = np.full(size, -1), np.arange(size), program.entry[modules]
        while True:
            # A visit is done when it reaches a RETURN with an empty stack.
            if (done := (addresses <= FAILED) & (self._top[live] < 0)).any():
                failed = live[done & (addresses == FAILED)]
                culprit[failed], live, addresses = self._error[failed], live[~done], addresses[~done]
            if not len(live):
                return culprit
            ops = program.op[addresses]
            for op in np.flatnonzero(np.bincount(ops)).tolist():
                (chosen,) = np.nonzero(ops == op)
                addresses[chosen] = handlers[op](live[chosen], addresses[chosen])
            self._rounds += 1
            if self._rounds > 2 * MAX_STEPS:  # the estimate made beforehand was too low
                raise too_many_calls(f"a run is still making calls after {self._rounds - 1:,} steps")

    def _jump(self, addresses: Ints, success: Bools) -> Ints:
        return np.where(success, self._program.on_success[addresses], self._program.on_failure[addresses])

    def _save(self, visits: Ints, number: Ints) -> None:
        """Push a frame that holds `number` onto the stack of each of these visits."""
        frames, new = self._frames, self._frames.take(len(visits))
        frames.below[new], frames.number[new] = self._top[visits], number
        frames.key[new], frames.is_retry[new] = self._key[visits], self._is_retry[visits]
        self._top[visits] = new

    def _restore(self, visits: Ints) -> Ints:
        """Pop the top frame of each of these visits, and return its `number`."""
        frames, top = self._frames, self._top[visits]
        self._top[visits], self._key[visits] = frames.below[top], frames.key[top]
        self._is_retry[visits] = frames.is_retry[top]
        frames.release(top)
        return np.asarray(frames.number[top])

    def _count_down(self, visits: Ints, addresses: Ints) -> Ints:
        top = self._top[visits]
        left = self._frames.number[top] = self._frames.number[top] - 1
        return self._jump(addresses, left > 0)

    # There is one method for each `Op`. It takes the indices of the visits that execute it and the address
    # that each is at, and returns their next addresses.

    def _call(self, visits: Ints, addresses: Ints) -> Ints:
        program, callee = self._program, self._program.operand[addresses]
        error = self._error[visits] = self._environment.call(
            self._positions[visits],
            callee,
            program.detail[addresses],
            self._is_retry[visits],
            self._depth[visits],
        )
        following, entry = self._jump(addresses, error < 0), program.entry[callee]
        (entering,) = np.nonzero((error < 0) & (entry != SUCCEEDED))
        if len(entering):
            visits, addresses = visits[entering], addresses[entering]
            self._save(visits, addresses)
            self._key[visits], self._is_retry[visits] = _hashed(self._key[visits], addresses), False
            self._depth[visits] += 1
            following[entering] = entry[entering]
        return following

    def _return(self, visits: Ints, addresses: Ints) -> Ints:
        self._depth[visits] -= 1
        return self._jump(self._restore(visits), addresses == SUCCEEDED)

    def _choose(self, visits: Ints, addresses: Ints) -> Ints:
        # The top 53 bits of the hash make a float in [0, 1).
        uniform = (_hashed(self._key[visits], addresses) >> np.uint64(11)) * 2.0**-53
        return self._program.choices.draw(self._program.operand[addresses], uniform)

    def _handle(self, visits: Ints, addresses: Ints) -> Ints:
        chance = self._program.handled[self._program.operand[addresses]]
        if (unknown := np.isnan(chance)).any():
            chance[unknown] = self._environment.assumed_handling()
        return self._jump(addresses, self._environment.rng.random(len(visits)) < chance)

    def _push(self, visits: Ints, addresses: Ints) -> Ints:
        self._save(visits, self._program.operand[addresses])
        return self._program.on_success[addresses]

    def _pop(self, visits: Ints, addresses: Ints) -> Ints:
        self._restore(visits)
        return self._program.on_success[addresses]

    def _retry(self, visits: Ints, addresses: Ints) -> Ints:
        self._is_retry[visits] = True
        return self._count_down(visits, addresses)

    def _repeat(self, visits: Ints, addresses: Ints) -> Ints:
        self._key[visits] = _hashed(self._key[visits], addresses)  # each repetition makes its own choices
        return self._count_down(visits, addresses)

    def _tally(self, visits: Ints, addresses: Ints) -> Ints:
        """Count a failed member. Reservoir sampling leaves each one equally likely to be blamed."""
        frames, top = self._frames, self._top[visits]
        failed = frames.number[top] = frames.number[top] + 1
        blamed = self._environment.rng.random(len(visits)) * failed < 1
        frames.culprit[top[blamed]] = self._error[visits[blamed]]
        return self._program.on_success[addresses]

    def _quorum(self, visits: Ints, addresses: Ints) -> Ints:
        frames, top = self._frames, self._top[visits]
        self._error[visits] = frames.culprit[top]
        return self._jump(addresses, frames.number[top] <= self._program.operand[addresses])


def _hashed(key: RandomKeys, counter: Ints) -> RandomKeys:
    """Output number `counter` of the SplitMix64 generator that is seeded with `key`."""
    mixed = key + counter.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(mixed ^ (mixed >> np.uint64(31)))
