"""The transitions out of a batch of states: every event applied to all of them at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.availability.rules import Rule
from archrel.availability.state_index import integer_type, padded
from archrel.availability.system import MAX_VALUE, Event, System
from archrel.errors import Fault, InputError, quote

MAX_RATE = 1e150  # the limit on a rate or a reward, so that the product of two is still finite
# How far a sum of probabilities may be from 1, and a new value from a whole number. This is far above
# rounding, and far below a slip such as 0.333 for a third.
_SUM_TOLERANCE = _WHOLE_TOLERANCE = 1e-9
_UNDEFINED = "Look for a division by zero, or a root or logarithm of a negative number"


class Transitions(NamedTuple):
    """The transitions out of a batch: one entry for each state and each outcome that can happen in it."""

    source: Ints  # the state's index in the batch
    event: Ints
    rate: Floats
    successor: Ints  # the next state, as a row of values padded as in `StateIndex`


class Updates:
    """How each outcome of each event changes the variables. All outcomes are numbered in one sequence.

    Nearly every update is `x: x + c` or `x: c`. Those of all outcomes are applied together, as
    `(state & keep) + add`. The tables `keep` and `add` have a row for each outcome and a column for each
    variable. An entry of `keep` is -1 (all bits set) to keep the old value, and 0 to discard it.
    """

    def __init__(self, system: System) -> None:
        self.system, self.column_of = system, {name: index for index, name in enumerate(system.state)}
        counts = [len(event.outcomes) for event in system.events]
        self.first = np.cumsum([0, *counts]).tolist()  # the number of each event's first outcome
        self.event = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        self.all = [outcome.then for event in system.events for outcome in event.outcomes]
        self.others: list[dict[str, Rule]] = [{} for _ in self.all]  # the updates that do not fit the tables
        keep, add = (
            np.full((len(self.all), len(self.column_of)), -1),
            np.zeros((len(self.all), len(self.column_of)), int),
        )
        for number, then in enumerate(self.all):
            for name, rule in then.items():
                if (affine := _affine(name, rule)) is None:
                    self.others[number][name] = rule
                else:
                    keep[number, self.column_of[name]], add[number, self.column_of[name]] = affine
        self.largest_step = int(np.abs(add).max(initial=0))
        self.tables = {
            dtype: (padded(keep, len(self.column_of), dtype), padded(add, len(self.column_of), dtype))
            for dtype in map(np.dtype, (np.int8, np.int16, np.int32))
        }
        self.probabilities = [_constant_probabilities(event) for event in system.events]


def _affine(name: str, rule: Rule) -> tuple[int, int] | None:
    """The entries of `keep` and `add` for this update of the variable `name`, if it has their form."""
    match rule.bound.program:
        case (float(constant),):
            keep = 0
        case (str(variable), float(constant), ("+" | "-" as sign, 2)) if variable == name:
            keep, constant = -1, constant if sign == "+" else -constant
        case _:
            return None
    return (keep, int(constant)) if constant.is_integer() and abs(constant) <= MAX_VALUE else None


def _constant_probabilities(event: Event) -> list[float] | None:
    """The probabilities of the outcomes, if they are valid and the same in every state."""
    probabilities = [
        outcome.probability.constant if outcome.probability else 1.0 for outcome in event.outcomes
    ]
    valid = [
        probability for probability in probabilities if probability is not None and 0 <= probability <= 1
    ]
    return valid if len(valid) == len(probabilities) and abs(sum(valid) - 1) <= _SUM_TOLERANCE else None


class Batch:
    """Evaluates a system's rules in many states at once. `states` has one state in each row.

    A rate is evaluated only in the states where its event's guard holds, so `x > 0` protects `1 / x`. Where a
    rule gives an impossible value, the transition is left out, and `check` raises an error that names the
    first such state. Throughout, `source` holds indices of states in the batch.
    """

    def __init__(self, updates: Updates, states: Ints) -> None:
        self._updates, self._system, self._states = updates, updates.system, states
        columns = np.ascontiguousarray(states.T[: len(updates.column_of)], dtype=np.float64)
        self._columns = dict(zip(updates.column_of, columns, strict=True))
        self._everywhere = np.arange(len(states))
        self._faults: list[Fault] = []

    def check(self) -> None:
        if self._faults:
            raise InputError(sorted(self._faults, key=lambda fault: fault.line or 0))

    @np.errstate(all="ignore")
    def up(self) -> Bools:
        return self._holds(self._system.up, "up")

    @np.errstate(all="ignore")
    def rewards(self) -> Floats:
        """The rewards, with a row for each state and a column for each reward."""
        values = np.empty((len(self._system.rewards), len(self._states)))
        for row, (name, rule) in zip(values, self._system.rewards.items(), strict=True):
            row[:] = self._value(rule, self._everywhere)
            if (bad := ~(np.abs(row) <= MAX_RATE)).any():
                large = f"Give a reward of at most {MAX_RATE:g}."
                remedy = (
                    large if np.isfinite(row[bad][0]) else f"{_UNDEFINED}. Write x / max(y, 1) for x / y."
                )
                self._report(f"rewards.{name}", rule, bad, self._everywhere, row, remedy)
        return values.T

    @np.errstate(all="ignore")
    def transitions(self) -> Transitions:
        parts: list[tuple[int, Ints, Floats | float]] = []
        for number, event in enumerate(self._system.events):
            source = self._everywhere
            if event.when:
                (source,) = self._holds(event.when, f"events.{event.name}.when").nonzero()
            if len(source):
                parts += self._outcomes(number, *self._rates(event, source))
        outcome = np.array([part[0] for part in parts], np.intp).repeat([len(part[1]) for part in parts])
        source = np.concatenate([self._everywhere[:0], *(part[1] for part in parts)])
        rate, stop = np.empty(len(source)), 0
        for _, sources, value in parts:
            stop += len(sources)
            rate[stop - len(sources) : stop] = value
        successor, bad = self._successors(parts, source, outcome)
        transitions = Transitions(source, self._updates.event.take(outcome), rate, successor)
        return (
            Transitions._make(np.delete(array, bad, axis=0) for array in transitions) if bad else transitions
        )

    def _value(self, rule: Rule, source: Ints) -> Any:
        if rule.constant is not None:
            return np.full(len(source), rule.constant)
        if source is self._everywhere:
            return rule(self._columns)
        return rule({name: self._columns[name].take(source) for name in rule.variables})

    def _holds(self, rule: Rule, where: str) -> Bools:
        """Whether a condition holds in each state. `where` is its key in the file, for messages."""
        values = self._value(rule, self._everywhere)
        if values.dtype != bool:
            if not rule.whole and (undefined := np.isnan(values)).any():
                remedy = f"{_UNDEFINED}, and rule it out with 'and'."
                self._report(where, rule, undefined, self._everywhere, values, remedy)
            values = np.abs(values) > 0
        return np.asarray(values)

    def _rates(self, event: Event, source: Ints) -> tuple[Ints, Floats | float]:
        """The states of `source` in which the event has a valid rate above 0, and its rates there."""
        if event.rate.constant is not None and 0 < event.rate.constant <= MAX_RATE:
            return source, event.rate.constant
        rate = self._value(event.rate, source).astype(np.float64, copy=False)
        if rate.min() > 0 and rate.max() <= MAX_RATE:
            return source, rate
        possible = (rate >= 0) & (rate <= MAX_RATE)
        if not possible.all():
            first = rate[~possible][0]
            if not np.isfinite(first):
                remedy = f"{_UNDEFINED}, and rule the state out with 'when'."
            elif first < 0:
                remedy = "A rate cannot be negative. Mend it, or rule the state out with 'when'."
            else:
                remedy = f"Give a rate of at most {MAX_RATE:g}."
            self._report(f"events.{event.name}.rate", event.rate, ~possible, source, rate, remedy)
        possible &= rate > 0
        return source[possible], rate[possible]

    def _outcomes(
        self, number: int, source: Ints, rate: Floats | float
    ) -> Iterator[tuple[int, Ints, Floats | float]]:
        """For each outcome of an event: its number, the states in which it can happen, and its rates."""
        probabilities: list[Any] = self._updates.probabilities[number] or self._probabilities(
            self._system.events[number], source
        )
        for outcome, probability in enumerate(probabilities, self._updates.first[number]):
            if isinstance(probability, float) and probability == 1:
                yield outcome, source, rate
            elif isinstance(product := rate * probability, np.ndarray):
                yield outcome, source[product > 0], product[product > 0]
            elif product > 0:
                yield outcome, source, product

    def _probabilities(self, event: Event, source: Ints) -> list[Floats]:
        """Each outcome's probability in each state of `source`. All are 0 where they are invalid."""
        where = f"events.{event.name}.outcomes"
        rules = [outcome.probability for outcome in event.outcomes if outcome.probability]
        chances = [self._value(rule, source).astype(np.float64) for rule in rules]
        good = np.ones(len(source), dtype=bool)
        for rule, chance in zip(rules, chances, strict=True):
            if (bad := ~((chance >= 0) & (chance <= 1 + _SUM_TOLERANCE))).any():
                self._report(where, rule, bad, source, chance, "Give a probability from 0 to 1.")
                good &= ~bad
        total = np.sum(chances, axis=0, where=good)
        if (bad := good & (np.abs(total - 1) > _SUM_TOLERANCE)).any():
            message = (
                f"{where}: the probabilities sum to {total[bad][0]:.12g} {self._in_state(source[bad][0])}. "
                "Make them sum to 1: write a third as 1/3, and the last as 1 minus the others."
            )
            self._faults.append(Fault(message, self._system.file, event.line))
            good &= ~bad
        return [np.where(good, chance, 0) for chance in chances]

    def _successors(
        self, parts: list[tuple[int, Ints, Any]], source: Ints, outcome: Ints
    ) -> tuple[Ints, list[int]]:
        """The state after each transition, and the indices of the transitions that give an invalid value."""
        updates, stop, impossible, columns = self._updates, 0, [], []
        largest = max(int(self._states.max()), -int(self._states.min())) + updates.largest_step
        # Near the limit of a value, every update is evaluated and checked.
        evaluated = updates.others if largest <= MAX_VALUE else updates.all
        for number, sources, _ in parts:
            start, stop = stop, stop + len(sources)
            for name, rule in evaluated[number].items():
                event = self._system.events[updates.event[number]]
                values, bad = self._new_values(event, name, rule, sources)
                columns.append((slice(start, stop), updates.column_of[name], values))
                impossible += (bad + start).tolist()
                largest = max(largest, int(np.abs(values).max(initial=0)))
        dtype = np.promote_types(self._states.dtype, integer_type(largest))
        keep, add = updates.tables[dtype]
        successor = padded(self._states, len(updates.column_of), dtype).take(source, axis=0)
        successor &= keep.take(outcome, axis=0)
        successor += add.take(outcome, axis=0)
        for rows, column, values in columns:
            successor[rows, column] = values
        return successor, impossible

    def _new_values(self, event: Event, name: str, rule: Rule, source: Ints) -> tuple[Floats, Ints]:
        """A variable's values after an update, and the indices in `source` at which the value is invalid."""
        values = self._value(rule, source).astype(np.float64, copy=False)
        whole = np.rint(values)
        bad = ~((np.abs(whole) <= MAX_VALUE) & (np.abs(values - whole) <= _WHOLE_TOLERANCE))
        if bad.any():
            if not np.isfinite(first := values[bad][0]):
                remedy = f"{_UNDEFINED}, and rule the state out with 'when'."
            elif abs(first) > MAX_VALUE:
                remedy = (
                    f"{quote(name)} keeps growing, past the limit of {MAX_VALUE:,}. Bound it with 'when'."
                )
            else:
                remedy = "Variables are whole numbers. Round it with floor() or ceil()."
            self._report(f"events.{event.name}.then.{name}", rule, bad, source, values, remedy)
            whole[bad] = 0
        return whole, bad.nonzero()[0]

    def _report(self, where: str, rule: Rule, bad: Bools, source: Ints, values: Floats, remedy: str) -> None:
        """Record an error for the first state in which the rule's value is `bad`."""
        value = values[bad][0]
        problem = f"is {value:.12g}" if np.isfinite(value) else "has no finite value"
        message = f"{where}: {quote(rule.text)} {problem} {self._in_state(source[bad][0])}. {remedy}"
        self._faults.append(Fault(message, self._system.file, rule.line))

    def _in_state(self, row: int) -> str:
        return f"in the state {self._system.label(self._states[row, : len(self._columns)])}"
