"""Expected transition counts and times of a scenario, at any order, without listing its paths.

All that the rest of a run depends on is its open calls and its last `order` names. A distribution over
these states is pushed through the tree (forward dynamic programming), so paths that agree on them merge.
A long loop is a Markov chain over the states at its head, whose powers are summed by repeated squaring.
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

MAX_WORK = 2_000_000  # states times steps: a few seconds
MAX_LOOP_STATES = 1000  # the side of a dense matrix that is squared up to 70 times
MAX_VISITS = 1e12
NEGLIGIBLE_SHARE = 1e-100  # of a scenario, whose counts could underflow when pooled

_UNROLLED = 64  # passes, of nested loops together, that are simply run one by one
_ENDLESS = 2**70  # as good as no bound, even for the largest probability below 1
_NEGLIGIBLE = 1e-200  # dropped whole, so that underflow never leaves a history without its row

State = tuple[int, Names]  # the number of the open calls, and the history
Distribution = dict[State, float]


@dataclass
class ExpectedCounts:
    """Of one run. `rows[(START,)]` says where it starts."""

    rows: dict[Names, dict[str, float]] = field(default_factory=dict)
    # By the history that a visit ends: the visits whose time is given, and those times summed.
    timed: dict[Names, float] = field(default_factory=dict)
    time: dict[Names, float] = field(default_factory=dict)
    jumps: set[FileLocation] = field(default_factory=set)  # messages whose sender no open call led to
    lost_times: set[FileLocation] = field(
        default_factory=set
    )  # timed replies whose visit was counted earlier

    def count(self, history: Names, following: str, weight: float) -> None:
        row = self.rows.setdefault(history, {})
        row[following] = row.get(following, 0.0) + weight

    def add_time(self, history: Names, visits: float, time: float) -> None:
        self.timed[history] = self.timed.get(history, 0.0) + visits
        self.time[history] = self.time.get(history, 0.0) + time

    def add(self, other: ExpectedCounts, share: float) -> None:
        """Pool the counts of another scenario, which has this share of the runs."""
        for history, row in other.rows.items():
            for following, weight in row.items():
                self.count(history, following, share * weight)
        for history, visits in other.timed.items():
            self.add_time(history, share * visits, share * other.time[history])


def expect(steps: Steps, order: int = 1) -> ExpectedCounts:
    expected = ExpectedCounts()
    done, exited = _Propagation(order).propagate(steps, {(0, (START,)): 1.0}, expected, 1)
    for (_, history), weight in _merge(done, exited).items():
        expected.count(history, END, weight)
    if not sum(sum(row.values()) for row in expected.rows.values()) <= MAX_VISITS:
        _too_long()
    return expected


class _Propagation:
    def __init__(self, order: int) -> None:
        self.order, self.work = order, 0.0
        self.calls, self.call_indices = [OpenCalls()], {OpenCalls(): 0}
        self.pass_outcomes: dict[tuple[int, State], tuple[Distribution, Distribution]] = {}

    def propagate(
        self, steps: Steps, mass: Distribution, counts: ExpectedCounts | None, repeats: int
    ) -> tuple[Distribution, Distribution]:
        """The runs that come out at the end, and those that leave by a `break`.

        `repeats` is how often the loops around these steps are running them.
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
        after: Distribution = defaultdict(float)
        received = (message.receiver.name,) if message.receiver.kind == "module" else ()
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
        whole, fraction = (_ENDLESS, 0.0) if math.isinf(loop.passes) else (int(loop.passes), loop.passes % 1)
        out: Distribution = {}
        if whole <= 1 or (whole + 1) * repeats <= _UNROLLED:
            shares = [1.0] * whole
        else:
            starts, mass = self._many_passes(loop, mass, whole)
            # Counts are linear in the probability mass, so one pass from the sum of all starts counts every pass.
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
        self._charge(10)
        done, exited = self.propagate(loop.body, _scaled(mass, loop.enter), counts, repeats)
        return done, _merge(exited, _scaled(mass, loop.skip))

    def _many_passes(self, loop: Loop, mass: Distribution, passes: int) -> tuple[Distribution, Distribution]:
        """How often a pass starts in each state, and the runs that are still in the loop at its end."""
        states = list(mass)
        index = {state: number for number, state in enumerate(states)}
        for state in states:  # grows as passes reach new states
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
        self.work += work
        if self.work > MAX_WORK:
            remedy = "Lower the order" if self.order > 1 else "Draw the replies of its optional calls"
            raise InputError(
                f"it has too many different histories to count at order {self.order}. {remedy}, or split it."
            )


def _powers(start: Floats, matrix: Floats, count: int) -> tuple[Floats, Floats]:
    """start (I + M + ... + M^(count - 1)) and start M^count, by squaring a stochastic M."""
    total, partial_sum = np.zeros_like(start), start  # `block` sums as many terms as `matrix` now takes steps
    while count:
        if count & 1:
            total, start = partial_sum + total @ matrix, start @ matrix
        partial_sum = partial_sum + partial_sum @ matrix
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)  # or rounding would double with each squaring
        count >>= 1
    return total, start


def _scaled(mass: Distribution, factor: float) -> Distribution:
    return {state: weight * factor for state, weight in mass.items() if weight * factor > _NEGLIGIBLE}


def _merge(into: Distribution, other: Distribution) -> Distribution:
    for state, weight in other.items():
        into[state] = into.get(state, 0.0) + weight
    return into


def _too_long() -> NoReturn:
    raise InputError(f"its loops make more than {MAX_VISITS:.0e} visits in one run. Lower their counts.")
