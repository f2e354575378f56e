"""What one more attempt would gain at each place where a call is made.

The calls are compiled a second time, with a switch at each place between the step as it is and its twin with
one more attempt. A what-if throws one switch, so all places are solved at once and exactly. The twins call into
the first copy, which has no switches: otherwise the extra attempts would multiply down the call graph.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from archrel.arrays import Floats
from archrel.errors import InputError
from archrel.model import calls
from archrel.model.architecture import Architecture
from archrel.model.flow import ARROW
from archrel.model.laws import Chance
from archrel.model.variants import always_up
from archrel.solve.calls.expression import Expression, HandledCall
from archrel.solve.calls.graph import CallGraph, operations_called
from archrel.solve.calls.operators import Leaf, Pair, Recursion, Slot
from archrel.solve.importance.what_if_gains import affordable_what_ifs, what_if_gains
from archrel.solve.what_ifs import ALWAYS_FAILS, NEVER_FAILS, WhatIf, WhatIfSolver

FEWEST_PLACES, MOST_PLACES = 25, 500
_SWITCHED_COST = 4  # of the expression with its switches and twins, in that of the plain one


class Place(NamedTuple):
    """All calls of one operation to another, in any of its variants and options; or a group that is retried."""

    caller: int
    callees: tuple[int, ...]
    is_group: bool


@dataclass(frozen=True, eq=False)
class AttemptGains:
    names: list[str]
    attempts: list[int]  # at present
    gain: Floats
    is_exact: bool
    notices: list[str]


def attempt_gains(solver: WhatIfSolver) -> AttemptGains:
    model, attempts = solver.model, _present_attempts(solver.graph)
    places, notices = list(attempts), []
    most = min(max(affordable_what_ifs(solver) // _SWITCHED_COST, FEWEST_PLACES), MOST_PLACES)
    if len(places) > most:
        places = _most_promising(model, places)[:most]
        notices.append(
            f"Of {len(attempts):,} places where a call is made, one more attempt is solved at the {most:,} "
            "whose errors fail most runs."
        )
    gain, is_exact = np.zeros(0), True
    if places:
        kept = [m for m, drawn in zip(solver.deployment.modules, solver.drawn, strict=True) if drawn]
        try:
            expression = _Switched(solver.graph, kept, places)
            gain, is_exact = what_if_gains(
                solver.with_expression(expression), [expression.thrown(place) for place in places]
            )
        except InputError as error:
            places, notices = [], [f"The gains of one more attempt are left out, because with it {error}"]
    names = [_label(model, place) for place in places]
    return AttemptGains(names, [attempts[place] for place in places], gain, is_exact, notices)


def _label(model: Architecture, place: Place) -> str:
    called = ", ".join(model.named(place.callees))
    return f"{model.modules[place.caller]} {ARROW} {f'[{called}]' if place.is_group else called}"


def _place_of(model: Architecture, caller: int, step: calls.Call | calls.Retry) -> Place | None:
    """None for a retried group without a member."""
    body = step.body if isinstance(step, calls.Retry) else step
    if body == calls.Series(()):
        return None
    return Place(
        model.hierarchy.base(caller), operations_called(model, body), not isinstance(body, calls.Call)
    )


def _present_attempts(graph: CallGraph) -> dict[Place, int]:
    """The most attempts at each place. A recursive call cannot be retried, and is none."""
    model, attempts, recursive = graph.model, dict[Place, int](), set()
    for component in reversed(graph.components):
        cycle = set(model.named(component))
        for caller in component:
            for step in calls.walk(model.hierarchy.calls(caller)):
                tried = calls.Retry(step.target, step.attempts, step.where)
                if (step.call or step.attempts > 1) and (place := _place_of(model, caller, tried)):
                    attempts[place] = max(attempts.get(place, 1), step.attempts)
                    if step.call in cycle:
                        recursive.add(place)
    return {place: count for place, count in attempts.items() if place not in recursive}


def _most_promising(model: Architecture, places: list[Place]) -> list[Place]:
    """By the first-order gain if a final failure there were cured. No attempt cures an outage."""
    solver = WhatIfSolver(always_up(model))
    expression = _Switched(solver.graph, (), places, probing=True)
    worth = solver.with_expression(expression).importance()
    return sorted(places, key=lambda place: -worth.get(expression.gate(place, twin=True), 0.0))


class _Switched(Expression):
    """With `probing`, a step has no twin, and the gate to it simply cures the step's failure."""

    def __init__(
        self, graph: CallGraph, kept: Collection[int], places: Collection[Place], *, probing: bool = False
    ) -> None:
        self._numbers = {place: number for number, place in enumerate(places)}
        self._switches, self._probing = set(places) if probing else set[Place](), probing
        super().__init__(graph, kept)
        if probing:
            return
        self._switches, self._plain_work = set(places), dict(self.work)
        # The second copy of a recursion needs a fixed point of its own.
        self._indices = {node: at for node, at in self._indices.items() if not isinstance(node, Recursion)}
        for component in graph.components:
            self._compile(component, graph.model.hierarchy.tree)
        self.tries = self._tries()

    def gate(self, place: Place, *, twin: bool) -> Slot:
        """A chance that lets control through to the step, or to its twin. At first only the step's is open."""
        question = HandledCall(-1 - self._numbers[place], (), Chance(float(not twin), float(twin)))
        return self._handling_slot(question)

    def thrown(self, place: Place) -> WhatIf:
        return {self.gate(place, twin=False): ALWAYS_FAILS, self.gate(place, twin=True): NEVER_FAILS}

    def _call_site(self, step: calls.Call | calls.Retry, attempts: int, again: bool) -> int:
        node = super()._call_site(step, attempts, again)
        place = _place_of(self.model, self._caller, step) if self._switches else None
        if place is None or place not in self._switches:
            return node
        to_twin = self._add(Leaf(self.gate(place, twin=True)))
        if self._probing:
            return self._add(Pair("fallback", node, to_twin))
        to_step = self._add(Leaf(self.gate(place, twin=False)))
        # A call without a retry of its own can be an option of a choice that is retried. A second attempt then
        # doubles its `attempts`.
        twin = self._twin(step, attempts + 1 if isinstance(step, calls.Retry) else 2 * attempts, again)
        return self._add(Pair("fallback", self._series([to_step, node]), self._series([to_twin, twin])))

    def _twin(self, step: calls.Call | calls.Retry, attempts: int, again: bool) -> int:
        switched = self.work, self._switches
        self.work, self._switches = self._plain_work, set()
        twin = super()._call_site(step, attempts, again)
        self.work, self._switches = switched
        return twin
