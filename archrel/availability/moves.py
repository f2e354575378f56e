"""Every event applied to a batch of states at once."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.availability.rules import Rule
from archrel.availability.system import MAX_VALUE, Event, Outcome, System
from archrel.errors import Fault, quote

MAX_RATE = 1e150
_SUM_TOLERANCE = 1e-9
_WHOLE_TOLERANCE = 1e-9
_UNDEFINED = "Look for a division by zero, or a root or logarithm of a negative number"


class Moves(NamedTuple):
    """One entry for each outcome of each event that can happen."""

    source: Ints  # the place in the batch
    event: Ints
    rate: Floats
    successor: Ints  # a row of values


class Batch:
    """Some states, one a row. A rule is evaluated only where it applies, so a guard protects its rate.

    Where a rule gives an impossible value the move is left out, and `faults` names the first such state.
    """

    def __init__(self, system: System, states: Ints) -> None:
        self._system, self._states = system, states
        self._columns = dict(zip(system.state, np.ascontiguousarray(states.T, dtype=np.float64), strict=True))
        self._place = {name: place for place, name in enumerate(system.state)}
        self._everywhere = np.arange(len(states))
        self.faults: list[Fault] = []

    def up(self) -> Bools:
        return self._holds(self._system.up, "up")

    def moves(self) -> Moves:
        parts = [Moves(self._everywhere[:0], np.empty(0, np.int32), np.empty(0), self._states[:0])]
        for number, event in enumerate(self._system.events):
            where = f"events.{event.name}"
            source = self._everywhere
            if event.when:
                source = source[self._holds(event.when, f"{where}.when")]
            if len(source):
                for outcome, start, rate in self._outcomes(event, where, *self._rates(event, where, source)):
                    successor, good = self._update(outcome, where, start)
                    part = Moves(start, np.full(len(start), number, np.int32), rate, successor)
                    parts.append(part if good is None else Moves._make(array[good] for array in part))
        return Moves(*map(np.concatenate, zip(*parts, strict=True)))

    def _value(self, rule: Rule, source: Ints) -> Floats:
        if source is self._everywhere:
            return rule(self._columns, len(source))
        return rule({name: self._columns[name][source] for name in rule.bound.variables}, len(source))

    def _holds(self, rule: Rule, where: str) -> Bools:
        values = self._value(rule, self._everywhere)
        if (undefined := np.isnan(values)).any():
            remedy = f"{_UNDEFINED}, and rule it out with 'and'."
            self._report(where, rule, undefined, self._everywhere, values, remedy)
        return np.asarray(np.abs(values) > 0)

    def _rates(self, event: Event, where: str, source: Ints) -> tuple[Ints, Floats]:
        rate = self._value(event.rate, source)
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
            self._report(f"{where}.rate", event.rate, ~possible, source, rate, remedy)
        possible &= rate > 0
        return source[possible], rate[possible]

    def _outcomes(
        self, event: Event, where: str, source: Ints, rate: Floats
    ) -> Iterator[tuple[Outcome, Ints, Floats]]:
        rules = [outcome.probability for outcome in event.outcomes if outcome.probability]
        if not rules:
            yield event.outcomes[0], source, rate
            return
        chances, good = [self._value(rule, source) for rule in rules], np.ones(len(source), dtype=bool)
        for rule, chance in zip(rules, chances, strict=True):
            if (bad := ~((chance >= 0) & (chance <= 1 + _SUM_TOLERANCE))).any():
                self._report(
                    f"{where}.outcomes", rule, bad, source, chance, "Give a probability from 0 to 1."
                )
                good &= ~bad
        total = np.sum(chances, axis=0, where=good)
        if (bad := good & (np.abs(total - 1) > _SUM_TOLERANCE)).any():
            message = (
                f"{where}.outcomes: the probabilities sum to {total[bad][0]:.12g} {self._in(source[bad][0])}. "
                "Make them sum to 1: write a third as 1/3, and the last as 1 minus the others."
            )
            self.faults.append(Fault(message, self._system.file, event.line))
            good &= ~bad
        for outcome, chance in zip(event.outcomes, chances, strict=True):
            share = rate * np.where(good, chance, 0)
            yield outcome, source[share > 0], share[share > 0]

    def _update(self, outcome: Outcome, where: str, source: Ints) -> tuple[Ints, Bools | None]:
        """The successors, and which of them are possible if not all are."""
        successor, good = self._states.take(source, axis=0), None
        for name, rule in outcome.then.items():
            values = self._value(rule, source)
            whole = np.rint(values)
            with np.errstate(invalid="ignore"):
                fits = (np.abs(whole) <= MAX_VALUE) & (np.abs(values - whole) <= _WHOLE_TOLERANCE)
            if not fits.all():
                if not np.isfinite(first := values[~fits][0]):
                    remedy = f"{_UNDEFINED}, and rule the state out with 'when'."
                elif abs(first) > MAX_VALUE:
                    remedy = (
                        f"{quote(name)} keeps growing, past the limit of {MAX_VALUE:,}. Bound it with 'when'."
                    )
                else:
                    remedy = "Variables are whole numbers. Round it with floor() or ceil()."
                self._report(f"{where}.then.{name}", rule, ~fits, source, values, remedy)
                good, whole = fits if good is None else good & fits, np.where(fits, whole, 0)
            successor[:, self._place[name]] = whole
        return successor, good

    def _report(self, where: str, rule: Rule, bad: Bools, source: Ints, values: Floats, remedy: str) -> None:
        value = values[bad][0]
        found = f"is {value:.12g}" if np.isfinite(value) else "has no finite value"
        message = f"{where}: {quote(rule.text)} {found} {self._in(source[bad][0])}. {remedy}"
        self.faults.append(Fault(message, self._system.file, rule.line))

    def _in(self, place: int) -> str:
        return f"in the state {self._system.label(self._states[place])}"
