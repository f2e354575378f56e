"""State elimination, in any arithmetic.

Removing a state joins each way into it to each way out, and divides by 1 less its loop. When all are
gone, the one move left from START to END is the reliability.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from archrel.analysis.formula.terms import Ratio, Term, TooLarge

SOURCE, SINK = -1, -2
MAX_WORK = 600_000  # in symbols and numbers joined, a step counting for ten more
_FEW = 6

Value = TypeVar("Value", Term, Ratio)


@dataclass(frozen=True)
class _Removed(Generic[Value]):
    state: int
    inward: dict[int, Value]  # from the states that were left then
    leaving: Value | None  # 1 less the loop, if there was one


class Eliminated(Generic[Value]):
    """`rows` holds the moves out of each state and out of SOURCE, to states and to SINK."""

    def __init__(self, rows: Mapping[int, Mapping[int, Value]], zero: Value) -> None:
        self._zero: Value = zero
        self._rows: dict[int, dict[int, Value]] = {state: dict(row) for state, row in rows.items()}
        self._sources: dict[int, set[int]] = {state: set() for state in [*rows, SINK]}
        self._removed: list[_Removed[Value]] = []
        self._work: int = 0
        for source, row in rows.items():
            for target in row:
                self._sources[target].add(source)
        symbolic = {state for state, row in rows.items() if not all(move.is_number for move in row.values())}
        # A few symbols among many numbers stay out of the way until the numbers are worked out.
        self._last: set[int] = symbolic if len(symbolic) <= _FEW else set()
        costs: dict[int, tuple[bool, int]] = {other: self._cost(other) for other in rows if other != SOURCE}
        while costs:
            state: int = min(costs, key=costs.__getitem__)
            del costs[state]
            neighbours = {*self._sources[state], *self._rows[state]}
            self._remove(state)
            costs.update({other: self._cost(other) for other in neighbours if other in costs})

    def reaching_end(self) -> Value:
        return self._rows[SOURCE].get(SINK, self._zero)

    def visits(self) -> dict[int, Value]:
        """The expected visits to each state, the last one removed first."""
        visits: dict[int, Value] = {}
        for step in reversed(self._removed):
            total = step.inward.get(SOURCE, self._zero)
            for source, move in step.inward.items():
                if source != SOURCE:
                    total = total + visits[source] * move
            visits[step.state] = total if step.leaving is None else total / step.leaving
        return visits

    def _cost(self, state: int) -> tuple[bool, int]:
        """Whether it must wait, and by how much removing the state would lengthen all the moves together."""
        row = self._rows[state]
        inward = [self._rows[source][state].size for source in self._sources[state] if source != state]
        outward = [move.size for target, move in row.items() if target != state]
        loop = row[state].size if state in row else 0
        paths = len(inward) * len(outward)
        growth = sum(inward) * (len(outward) - 1) + sum(outward) * (len(inward) - 1) + loop * (paths - 1)
        return state in self._last, growth

    def _remove(self, state: int) -> None:
        onward = self._rows.pop(state)
        leaving = onward.pop(state).complement() if state in onward else None
        inward = {
            source: self._rows[source].pop(state) for source in sorted(self._sources.pop(state) - {state})
        }
        self._removed.append(_Removed(state, inward, leaving))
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
