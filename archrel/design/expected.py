"""The expected transition counts and times of a scenario, for a Markov chain of any order.

The paths through the scenario are never listed. The future of a run depends only on its state: its open calls
and its history, which is the last `order` modules that it visited. A probability distribution over these
states is carried through the scenario's steps (forward dynamic programming), so paths that reach the same
state merge.

A loop of many passes is a Markov chain over the states in which a pass can start. The powers of its matrix
are summed by repeated squaring.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from archrel.arrays import Floats
from archrel.design.call_stack import OpenCalls, already_returned, deliver
from archrel.design.interaction import Choice, FileLocation, Loop, Message, Steps
from archrel.errors import InputError
from archrel.model.architecture import Names
from archrel.model.flow import END, START

# The limit on the work for one scenario, roughly states times steps; it takes a few seconds.
MAX_WORK = 2_000_000
# The most states in which a pass of a long loop may start, since their dense matrix is squared repeatedly.
MAX_LOOP_STATES = 1000
MAX_VISITS = 1e12  # the limit on the expected number of visits in one run
# A scenario with no more than this share of the runs is left out, since its weighted counts could underflow.
NEGLIGIBLE_SHARE = 1e-100

# The most passes, multiplied over nested loops, that are run one by one. Longer loops use a matrix.
_UNROLLED = 64
# The number of passes that stands in for infinity. It is enough even for the largest float below 1 as the
# probability of another pass.
_ENDLESS = 2**70
# A state with no more than this probability is dropped. Otherwise a history could be entered with a tiny
# count while the counts that leave it underflow to zero.
_NEGLIGIBLE = 1e-200

State = tuple[int, Names]  # the index of the open calls in `_Propagation.calls`, and the history
Distribution = dict[State, float]


@dataclass
class ExpectedCounts:
    """The expected transition counts and visit times of one run.

    `rows[history][name]` is how often `name` follows that history, so `rows[(START,)]` says where runs start.
    """

    rows: dict[Names, dict[str, float]] = field(default_factory=dict)
    # The expected number of visits for which a message gives a time, and the sum of those times. The key is
    # the history that ends with the visited module.
    timed: dict[Names, float] = field(default_factory=dict)
    time: dict[Names, float] = field(default_factory=dict)
    jumps: set[FileLocation] = field(default_factory=set)  # messages to whose sender control had to jump
    lost_times: set[FileLocation] = field(default_factory=set)  # late replies whose time is ignored

    def count(self, history: Names, following: str, weight: float) -> None:
        row = self.rows.setdefault(history, {})
        row[following] = row.get(following, 0.0) + weight

    def add_time(self, history: Names, visits: float, time: float) -> None:
        self.timed[history] = self.timed.get(history, 0.0) + visits
        self.time[history] = self.time.get(history, 0.0) + time

    def add(self, other: ExpectedCounts, share: float) -> None:
        """Add the counts of another scenario, weighted by its share of the runs."""
        for history, row in other.rows.items():
            for following, weight in row.items():
                self.count(history, following, share * weight)
        for history, visits in other.timed.items():
            self.add_time(history, share * visits, share * other.time[history])


def expect(steps: Steps, order: int = 1) -> ExpectedCounts:
    """The expected counts of one run through `steps`, with histories of up to `order` names."""
    expected = ExpectedCounts()
    done, exited = _Propagation(order).propagate(steps, {(0, (START,)): 1.0}, expected, 1)
    for (_, history), weight in _merge(done, exited).items():
        expected.count(history, END, weight)
    if not sum(sum(row.values()) for row in expected.rows.values()) <= MAX_VISITS:
        _too_long()
    return expected


class _Propagation:
    """Carries a distribution over states through the steps of one scenario."""

    def __init__(self, order: int) -> None:
        self.order, self.work = order, 0.0
        # Each distinct `OpenCalls` is stored once, and a state holds its index.
        self.calls, self.call_indices = [OpenCalls()], {OpenCalls(): 0}
        # The result of `_pass` from a single state, by the id of the loop and that state.
        self.pass_outcomes: dict[tuple[int, State], tuple[Distribution, Distribution]] = {}

    def propagate(
        self, steps: Steps, mass: Distribution, counts: ExpectedCounts | None, repeats: int
    ) -> tuple[Distribution, Distribution]:
        """Return the distributions of the runs that finish `steps` and of those that exit by a `break`.

        The transitions are added to `counts`, unless it is None. `repeats` is how many times the enclosing
        loops run these steps one by one, which decides whether an inner loop is unrolled too.
        """
        exited: Distribution = {}
        for step in steps:
            self._charge(len(mass) + 1)
            if isinstance(step, Message):
                mass = self._send(step, mass, counts)
            elif isinstance(step, Loop):
                mass = self._loop(step, mass, counts, repeats)
            elif isinstance(step, Choice):
                entering, mass = mass, {}
                for chance, body in step.branches:
                    self._charge(len(entering) / 2)
                    done, just_exited = self.propagate(body, _scaled(entering, chance), counts, repeats)
                    _merge(mass, done)
                    _merge(exited, just_exited)
            else:
                return {}, _merge(exited, mass)
        return mass, exited

    def _send(self, message: Message, mass: Distribution, counts: ExpectedCounts | None) -> Distribution:
        """Return the distribution after the message, and count the visits that it causes."""
        after: Distribution = defaultdict(float)
        received = (message.receiver.name,) if message.receiver.kind == "module" else ()
        # For each index of open calls: the next index, and the modules visited.
        moves: dict[int, tuple[int, Names]] = {}
        for (calls, history), weight in mass.items():
            if already_returned(self.calls[calls], message):
                after[calls, history] += weight
                if counts and received and message.time is not None and message.location:
                    counts.lost_times.add(message.location)
                continue
            if calls not in moves:
                delivery = deliver(self.calls[calls], message)
                index = self.call_indices.setdefault(delivery.calls, len(self.calls))
                if index == len(self.calls):
                    self.calls.append(delivery.calls)
                moves[calls] = index, delivery.before + received
                self._charge(2 + sum(map(len, delivery.calls)) / 10)
                if counts and delivery.jumped and message.location:
                    counts.jumps.add(message.location)
            following, visited = moves[calls]
            self._charge(len(visited) * (1 + len(history) / 20))
            for module in visited:
                if counts:
                    counts.count(history, module, weight)
                history = (*history, module)[-self.order :]
            if counts and received and message.time is not None:
                counts.add_time(history, weight, weight * message.time)
            after[following, history] += weight
        return after

    def _loop(
        self, loop: Loop, mass: Distribution, counts: ExpectedCounts | None, repeats: int
    ) -> Distribution:
        """Return the distribution after the loop, whichever way it ends."""
        whole, fraction = (_ENDLESS, 0.0) if math.isinf(loop.passes) else (int(loop.passes), loop.passes % 1)
        out: Distribution = {}
        if whole <= 1 or (whole + 1) * repeats <= _UNROLLED:
            shares = [1.0] * whole
        else:
            starts, mass = self._many_passes(loop, mass, whole)
            # Counts are linear in the probability mass, so a single pass from the summed starts of all the
            # passes gives their total counts.
            _merge(out, self._pass(loop, starts, counts, _UNROLLED)[1])
            shares, repeats = [], _UNROLLED
        shares += [fraction] if fraction else []
        for share in shares:
            _merge(out, _scaled(mass, 1 - share))
            mass, just_exited = self._pass(loop, _scaled(mass, share), counts, repeats * len(shares))
            _merge(out, just_exited)
        return _merge(out, mass)

    def _pass(
        self, loop: Loop, mass: Distribution, counts: ExpectedCounts | None, repeats: int
    ) -> tuple[Distribution, Distribution]:
        """Run one pass. Return the runs that stay in the loop, and those that skip the pass or break out."""
        self._charge(10)
        done, exited = self.propagate(loop.body, _scaled(mass, loop.enter), counts, repeats)
        return done, _merge(exited, _scaled(mass, loop.skip))

    def _many_passes(self, loop: Loop, mass: Distribution, passes: int) -> tuple[Distribution, Distribution]:
        """Return how many passes are expected to start in each state, and the runs that finish them all."""
        states = list(mass)
        index = {state: number for number, state in enumerate(states)}
        for state in states:  # the list grows as passes reach new states
            if len(states) > MAX_LOOP_STATES:
                raise InputError(
                    f"a long loop can start a pass in more than {MAX_LOOP_STATES:,} different histories. "
                    "Lower the order, or draw the replies inside the loop."
                )
            if (id(loop), state) not in self.pass_outcomes:
                self.pass_outcomes[id(loop), state] = self._pass(loop, {state: 1.0}, None, _UNROLLED)
            for following in self.pass_outcomes[id(loop), state][0]:
                if index.setdefault(following, len(states)) == len(states):
                    states.append(following)
        size = len(states)
        self._charge(passes.bit_length() * (10 + size**3 / 30_000))
        matrix = np.zeros((size + 1, size + 1))  # the last state is outside the loop
        matrix[size, size] = 1
        for row, state in enumerate(states):
            done, exited = self.pass_outcomes[id(loop), state]
            matrix[row, [index[following] for following in done]] = list(done.values())
            matrix[row, size] = sum(exited.values())
        total, last = _powers(np.array([*(mass.get(state, 0.0) for state in states), 0.0]), matrix, passes)
        if total[:size].sum() > MAX_VISITS:
            _too_long()
        starts, remaining = (
            dict(zip(states, vector[:size].tolist(), strict=True)) for vector in (total, last)
        )
        return _scaled(starts, 1), _scaled(remaining, 1)

    def _charge(self, work: float) -> None:
        """Add to the work done so far, and refuse the scenario once that exceeds MAX_WORK."""
        self.work += work
        if self.work > MAX_WORK:
            remedy = "Lower the order" if self.order > 1 else "Draw the replies of its optional calls"
            raise InputError(
                f"it has too many different histories to count at order {self.order}. {remedy}, or split it."
            )


def _powers(start: Floats, matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """Return start (I + M + ... + M^(count - 1)) and start M^count, by squaring the stochastic matrix M."""
    # While `matrix` is M^k, `partial_sum` is the original start times (I + M + ... + M^(k - 1)).
    total, partial_sum = np.zeros_like(start), start
    while count:
        if count & 1:
            total, start = partial_sum + total @ matrix, start @ matrix
        partial_sum = partial_sum + partial_sum @ matrix
        matrix = matrix @ matrix
        # Otherwise the rounding error would double at each squaring.
        matrix /= matrix.sum(axis=1, keepdims=True)
        count >>= 1
    return total, start


def _scaled(mass: Distribution, factor: float) -> Distribution:
    """The distribution times `factor`, without the states whose probability becomes negligible."""
    return {state: weight * factor for state, weight in mass.items() if weight * factor > _NEGLIGIBLE}


def _merge(into: Distribution, other: Distribution) -> Distribution:
    """Add `other` to `into`, in place, and return `into`."""
    for state, weight in other.items():
        into[state] = into.get(state, 0.0) + weight
    return into


def _too_long() -> NoReturn:
    raise InputError(f"its loops make more than {MAX_VISITS:.0e} visits in one run. Lower their counts.")
