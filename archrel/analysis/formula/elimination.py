"""Solve a Markov chain by state elimination, with either `Term` or `Ratio` as the arithmetic.

To remove a state, each transition into it is multiplied by each transition out of it, and divided by 1 minus
the probability of its self-loop. When every state is gone, one transition is left, from START to END. Its
probability is the reliability.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from archrel.analysis.formula.terms import Ratio, Term, TooLarge

SOURCE, SINK = -1, -2  # the state numbers of START and END
# The limit on the work of one elimination. Each new transition costs 10, plus its size up to 50.
MAX_WORK = 600_000
_MAX_POSTPONED = 6  # the most states with symbols that are postponed until all the numeric states are removed

Value = TypeVar("Value", Term, Ratio)


@dataclass(frozen=True)
class _RemovedState(Generic[Value]):
    """What back substitution needs in order to find the visits to a state that was removed."""

    state: int
    inward: dict[int, Value]  # the transitions into it, from the states that remained at the time
    leaving: Value | None  # 1 minus the probability of its self-loop, or None if it had none


class StateElimination(Generic[Value]):
    """Removes every state of a chain, each time picking the one that lengthens the formulas least.

    `rows` holds the transitions out of each state and out of SOURCE. They lead to states or to SINK.
    """

    def __init__(self, rows: Mapping[int, Mapping[int, Value]], zero: Value) -> None:
        self._zero: Value = zero
        self._rows: dict[int, dict[int, Value]] = {state: dict(row) for state, row in rows.items()}
        self._sources: dict[int, set[int]] = {state: set() for state in [*rows, SINK]}
        self._removed: list[_RemovedState[Value]] = []
        self._work: int = 0
        for source, row in rows.items():
            for target in row:
                self._sources[target].add(source)
        symbolic = {state for state, row in rows.items() if not all(move.is_number for move in row.values())}
        # If few states have symbols, remove them last. Until then the arithmetic is mostly on numbers, which
        # do not grow into long formulas.
        self._postponed: set[int] = symbolic if len(symbolic) <= _MAX_POSTPONED else set()
        costs: dict[int, tuple[bool, int]] = {other: self._cost(other) for other in rows if other != SOURCE}
        while costs:
            state: int = min(costs, key=costs.__getitem__)
            del costs[state]
            neighbours = {*self._sources[state], *self._rows[state]}
            self._remove(state)
            costs.update({other: self._cost(other) for other in neighbours if other in costs})

    def reaching_end(self) -> Value:
        """Return the probability of reaching SINK from SOURCE."""
        return self._rows[SOURCE].get(SINK, self._zero)

    def visits(self) -> dict[int, Value]:
        """Return the expected visits to each state, by back substitution in the reverse order of removal."""
        visits: dict[int, Value] = {}
        for removed in reversed(self._removed):
            total = removed.inward.get(SOURCE, self._zero)
            for source, move in removed.inward.items():
                if source != SOURCE:
                    total = total + visits[source] * move
            visits[removed.state] = total if removed.leaving is None else total / removed.leaving
        return visits

    def _cost(self, state: int) -> tuple[bool, int]:
        """Return whether the state is postponed, and how much its removal would add to the formulas' size."""
        row = self._rows[state]
        inward = [self._rows[source][state].size for source in self._sources[state] if source != state]
        outward = [move.size for target, move in row.items() if target != state]
        loop = row[state].size if state in row else 0
        paths = len(inward) * len(outward)
        growth = sum(inward) * (len(outward) - 1) + sum(outward) * (len(inward) - 1) + loop * (paths - 1)
        return state in self._postponed, growth

    def _remove(self, state: int) -> None:
        onward = self._rows.pop(state)
        leaving = onward.pop(state).complement() if state in onward else None
        inward = {
            source: self._rows[source].pop(state) for source in sorted(self._sources.pop(state) - {state})
        }
        self._removed.append(_RemovedState(state, inward, leaving))
        for target, out in onward.items():
            self._sources[target].discard(state)
            self._sources[target].update(inward)
            through = out if leaving is None else out / leaving
            for source, into in inward.items():
                row, path = self._rows[source], into * through
                row[target] = row[target] + path if target in row else path
                self._work += 10 + min(row[target].size, 50)
                if self._work > MAX_WORK:
                    raise TooLarge
