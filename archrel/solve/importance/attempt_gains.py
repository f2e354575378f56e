"""What the reliability would gain if a call, or a retried group of calls, had one more attempt.

The calls are compiled a second time. At each retry point, this copy has a switch between the step as it is
and its twin, which is the same step with one more attempt. A what-if sets one switch to the twin, so all
points are solved at once and exactly. The twins call into the first copy, which has no switches: otherwise
the extra attempts would multiply down the call graph.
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
from archrel.model.modified import always_up
from archrel.solve.calls.expression import Expression, HandledCall
from archrel.solve.calls.graph import CallGraph, operations_called
from archrel.solve.calls.operators import Leaf, Pair, Recursion, Slot
from archrel.solve.importance.what_if_gains import affordable_what_ifs, what_if_gains
from archrel.solve.what_ifs import ALWAYS_FAILS, NEVER_FAILS, WhatIf, WhatIfSolver

# The limit on the retry points that are solved follows from the work allowed, but stays within this range.
FEWEST_POINTS, MOST_POINTS = 25, 500
_SWITCHED_COST = 4  # the expression with switches and twins costs about this many times the plain one


class RetryPoint(NamedTuple):
    """Where one more attempt could be allowed: the calls of one operation to another, or a retried group.

    One point covers all such calls in any of the caller's variants and options, so it may stand for several
    written calls.
    """

    caller: int
    callees: tuple[int, ...]
    is_group: bool


@dataclass(frozen=True, eq=False)
class AttemptGains:
    """The rise in reliability from one more attempt, with a name, attempts and gain for each retry point."""

    names: list[str]
    attempts: list[int]  # how many the model allows now
    gain: Floats
    is_exact: bool  # False if outage states were sampled
    notices: list[str]


def attempt_gains(solver: WhatIfSolver) -> AttemptGains:
    model, attempts = solver.model, _present_attempts(solver.graph)
    points, notices = list(attempts), []
    most = min(max(affordable_what_ifs(solver) // _SWITCHED_COST, FEWEST_POINTS), MOST_POINTS)
    if len(points) > most:
        points = _most_promising(model, points)[:most]
        notices.append(
            f"Of {len(attempts):,} places where a call is made, one more attempt is solved at the {most:,} "
            "whose errors fail most runs."
        )
    gain, is_exact = np.zeros(0), True
    if points:
        drawn_outages = [m for m, drawn in zip(solver.deployment.modules, solver.drawn, strict=True) if drawn]
        try:
            expression = _SwitchedExpression(solver.graph, drawn_outages, points)
            gain, is_exact = what_if_gains(
                solver.with_expression(expression), [expression.one_more_attempt(point) for point in points]
            )
        except InputError as error:
            points, notices = [], [f"The gains of one more attempt are left out, because with it {error}"]
    names = [_label(model, point) for point in points]
    return AttemptGains(names, [attempts[point] for point in points], gain, is_exact, notices)


def _label(model: Architecture, point: RetryPoint) -> str:
    called = ", ".join(model.named(point.callees))
    return f"{model.modules[point.caller]} {ARROW} {f'[{called}]' if point.is_group else called}"


def _retry_point(model: Architecture, caller: int, step: calls.Call | calls.Retry) -> RetryPoint | None:
    """The point that this step of `caller` belongs to, or None for a retried group without a member."""
    body = step.body if isinstance(step, calls.Retry) else step
    if body == calls.Series(()):
        return None
    return RetryPoint(
        model.hierarchy.base(caller), operations_called(model, body), not isinstance(body, calls.Call)
    )


def _present_attempts(graph: CallGraph) -> dict[RetryPoint, int]:
    """Every retry point, with the most attempts that any of its steps allows now.

    A recursive call cannot be retried, so it is left out.
    """
    model, attempts, recursive = graph.model, dict[RetryPoint, int](), set()
    for component in reversed(graph.components):
        cycle = set(model.named(component))
        for caller in component:
            for step in calls.walk(model.hierarchy.calls(caller)):
                tried = calls.Retry(step.target, step.attempts, step.where)
                if (step.call or step.attempts > 1) and (point := _retry_point(model, caller, tried)):
                    attempts[point] = max(attempts.get(point, 1), step.attempts)
                    if step.call in cycle:
                        recursive.add(point)
    return {point: count for point, count in attempts.items() if point not in recursive}


def _most_promising(model: Architecture, points: list[RetryPoint]) -> list[RetryPoint]:
    """The points in falling order of the first-order gain if a failure of their last attempt were cured.

    Every module is taken to be up, since no further attempt cures an outage.
    """
    solver = WhatIfSolver(always_up(model))
    expression = _SwitchedExpression(solver.graph, (), points, probing=True)
    importance = solver.with_expression(expression).importance()
    return sorted(points, key=lambda point: -importance.get(expression.gate(point, twin=True), 0.0))


class _SwitchedExpression(Expression):
    """The call expression with a switch at each of `points`. A switch is two gates, of which one is open.

    `probing` gives a cheaper form for ranking the points. A step then has no twin, and opening the twin's
    gate simply cures the step's failure.
    """

    def __init__(
        self,
        graph: CallGraph,
        drawn_outages: Collection[int],
        points: Collection[RetryPoint],
        *,
        probing: bool = False,
    ) -> None:
        self._numbers = {point: number for number, point in enumerate(points)}
        self._switches, self._probing = set(points) if probing else set[RetryPoint](), probing
        super().__init__(graph, drawn_outages)
        if probing:
            return
        self._switches, self._plain_work = set(points), dict(self.work)
        # The second copy of a recursion needs a fixed point of its own.
        self._indices = {
            node: index for node, index in self._indices.items() if not isinstance(node, Recursion)
        }
        for component in graph.components:
            self._compile(component, graph.model.hierarchy.tree)
        self.tries = self._tries()

    def gate(self, point: RetryPoint, *, twin: bool) -> Slot:
        """The slot of the gate to the step, or to its twin. A gate that succeeds is open.

        Unless a what-if changes them, the step's gate is open and the twin's is closed.
        """
        # A gate poses as the handling of a call. The negative caller keeps it apart from the real ones.
        call = HandledCall(-1 - self._numbers[point], (), Chance(float(not twin), float(twin)))
        return self._handling_slot(call)

    def one_more_attempt(self, point: RetryPoint) -> WhatIf:
        """The what-if that closes the gate to the step at this point, and opens the gate to its twin."""
        return {self.gate(point, twin=False): ALWAYS_FAILS, self.gate(point, twin=True): NEVER_FAILS}

    def _call_site(self, step: calls.Call | calls.Retry, attempts: int, again: bool) -> int:
        node = super()._call_site(step, attempts, again)
        point = _retry_point(self.model, self._caller, step) if self._switches else None
        if point is None or point not in self._switches:
            return node
        to_twin = self._add(Leaf(self.gate(point, twin=True)))
        if self._probing:
            return self._add(Pair("fallback", node, to_twin))
        to_step = self._add(Leaf(self.gate(point, twin=False)))
        # A call without a retry of its own can be an option of a choice that is retried. `attempts` is then
        # the choice's, and giving the call a second attempt doubles it.
        twin = self._twin(step, attempts + 1 if isinstance(step, calls.Retry) else 2 * attempts, again)
        return self._add(Pair("fallback", self._series([to_step, node]), self._series([to_twin, twin])))

    def _twin(self, step: calls.Call | calls.Retry, attempts: int, again: bool) -> int:
        """Compile the step with these attempts. It calls into the first copy, which has no switches."""
        switched = self.work, self._switches
        self.work, self._switches = self._plain_work, set()
        twin = super()._call_site(step, attempts, again)
        self.work, self._switches = switched
        return twin
