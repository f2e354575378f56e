"""The reliability of one run under any number of what-ifs, for any model: the call expression beneath the chain.

The reliability is a mean over outage states. Each pair of a what-if and an outage state is one column of the same
arrays, so that all are solved together.
"""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from archrel.arrays import Bools, Floats, Ints, sums
from archrel.model.architecture import Architecture
from archrel.model.calls import UNKNOWN
from archrel.model.laws import PerVisit
from archrel.solve.calls.expression import Expression, HandledCall
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.operators import Slot
from archrel.solve.calls.runs import RunModel, SolvedRuns
from archrel.solve.calls.tries import Try
from archrel.solve.outages.deployment import Deployment
from archrel.solve.outages.factoring import called_once, mattering
from archrel.solve.outages.states import OutageStates, outage_states
from archrel.solve.outcome import EntryReliabilities, complementary
from archrel.solve.usage import entry_points
from archrel.work import progress

# A what-if replaces the chance of failing in some slots, without compiling the calls again.
WhatIf: TypeAlias = Mapping[Slot, PerVisit]

WORK = 6e8  # operations on array entries for one question: about a second
NEGLIGIBLE = 1e-10  # outage states that together weigh less than this share of the answer leave it exact
_FIRST_STATES, FEWEST_STATES, _MOST_STATES = 1024, 64, 300_000
_MOST_STATE_CELLS = 20_000_000  # states times modules that can be down
_CLOSE, _MORE_WORK = 0.02, 3  # bounds further apart than this share of the unreliability get so much more
_CLOSE_STATES = 400  # and at least these, which hold the single outages of some hundred modules
DETAIL_COST = 6  # the backward passes, in forward passes
NEVER_FAILS, ALWAYS_FAILS = PerVisit(0.0, 1.0), PerVisit(1.0, 0.0)

_log = logging.getLogger(__name__)


def failing(model: Architecture, module: int, law: PerVisit) -> dict[Slot, PerVisit]:
    """The what-if in which a module and all its operations fail by this law, on a retry too."""
    return {Slot(kind, m): law for m in model.hierarchy.members(module) for kind in ("law", "retry")}


def at_rates(model: Architecture, rates: Mapping[int, float]) -> dict[Slot, PerVisit]:
    """The what-if in which some modules fail at these rates. A module without a time is left as it is."""
    hazards = {module: float(rate * model.time[module]) for module, rate in rates.items()}
    return {
        Slot("law", module): PerVisit(-math.expm1(-hazard), math.exp(-hazard))
        for module, hazard in hazards.items()
        if not math.isnan(hazard)
    }


def all_handled(handlings: Mapping[HandledCall, Slot]) -> dict[Slot, PerVisit]:
    """The what-if in which every call whose handling is unknown is handled."""
    return {slot: NEVER_FAILS for call, slot in handlings.items() if call.handling == UNKNOWN}


@dataclass(frozen=True, eq=False)
class Detail:
    """Means over the outage states, by module, by interface and by state of the chain."""

    calls: Floats
    module_failures: Floats
    interface_failures: Floats
    state_failures: Floats
    is_exact: bool


class WhatIfSolver:
    """For a model with END and constant laws. `work` bounds the outage states that one question solves.

    With `pooled`, the variants of an operation are one entry point.
    """

    def __init__(self, model: Architecture, work: float = WORK, *, pooled: bool = False) -> None:
        self.model, self.graph, self._work = model, call_graph(model), work
        self.deployment = Deployment(model, self.graph.reached)
        kept = called_once(self.graph, self.deployment.modules)
        self.expression = Expression(self.graph, kept)
        if (
            kept and self.expression.notices
        ):  # a kept outage is a choice, which may be all that they are about
            kept, self.expression = set(), Expression(self.graph)
        self.base = RunModel(self.expression)
        # For each module of the deployment, whether its outage is drawn within the expression.
        self.drawn = np.array([module in kept for module in self.deployment.modules], dtype=bool)
        self._column = {module: place for place, module in enumerate(self.deployment.modules)}
        self._found_states: dict[tuple[int, bool], OutageStates] = {}
        self.entries, self.entry_shares, self._entering = entry_points(model, pooled=pooled)

    # Solvers that share what was compiled

    def without(self, resources: Collection[str], work: float) -> WhatIfSolver:
        """The solver for these resources down, which shares all that was compiled."""
        if not resources:
            return self
        other = copy.copy(self)
        other.deployment = Deployment(self.model.without(resources), self.graph.reached)
        other._work, other._found_states = work, {}
        return other

    def with_laws_of(self, model: Architecture) -> WhatIfSolver:
        """The solver for the same model under other laws."""
        expression = copy.copy(self.expression)
        expression.model = model
        return self.with_expression(expression)

    def with_expression(self, expression: Expression) -> WhatIfSolver:
        """The solver for another expression, in which outages do what they do in this one."""
        other = copy.copy(self)
        other.model, other.expression, other.base = expression.model, expression, RunModel(expression)
        return other

    # Questions

    def solve(self, what_ifs: Sequence[WhatIf] = ({},)) -> EntryReliabilities:
        most = self.most_states(len(what_ifs))
        found = self._solve(what_ifs, self.states(min(most, _FIRST_STATES), factored=True))
        if found.bounds is not None and most > _FIRST_STATES:
            return self._solve(what_ifs, self.states(most, factored=True))
        return found

    def solve_closely(self, what_ifs: Sequence[WhatIf]) -> EntryReliabilities:
        """For a headline, which is worth more work if the first what-if's bounds are wide."""
        found = self.solve(what_ifs)
        if found.bounds is None or np.ptp(found.bounds[:, 0]) <= _CLOSE * found.unreliability[0]:
            return found
        most = self.most_states(len(what_ifs) / _MORE_WORK, _CLOSE_STATES)
        return self._solve(what_ifs, self.states(most, factored=True))

    def detail(self) -> Detail:
        """The load and the blame. They depend on when a run fails, so no outage can be factored out."""
        model, most = self.model, self.most_states(DETAIL_COST, FEWEST_STATES // 2)
        for states in (
            self.states(count, factored=False) for count in sorted({min(most, _FIRST_STATES), most})
        ):
            calls, modules = np.zeros((2, len(model.modules)))
            interfaces, by_state = np.zeros(len(model.interfaces)), np.zeros(model.chain.size)
            for _, state, runs in self.columns([{}], states):
                reached = runs.reached * states.weight[state]
                blamed = runs.blame(reached)
                calls += runs.calls(states.weight[state])
                modules, interfaces = modules + blamed[0], interfaces + blamed[1]
                by_state += (reached * runs.lost).sum(axis=1)
            if is_exact := states.rest <= NEGLIGIBLE * by_state.sum():
                break
        return Detail(calls, modules, interfaces, by_state, bool(is_exact))

    def importance(self, what_if: WhatIf | None = None) -> dict[Slot, float]:
        """The derivative of the reliability by each slot's chance of success."""
        states, total = self.states(self.most_states(DETAIL_COST), factored=True), dict[Slot, float]()
        for _, state, runs in self.columns([what_if or {}], states):
            for slot, value in runs.importance(
                states.weight[state] * states.spared[states.group[state]]
            ).items():
                total[slot] = total.get(slot, 0.0) + value
        return total

    def _solve(self, what_ifs: Sequence[WhatIf], states: OutageStates) -> EntryReliabilities:
        count, first_sampled = len(what_ifs), len(states) - states.sampled
        entries, sampled = np.zeros((2, len(self.entries), count)), np.zeros(count)
        for what_if, state, runs in self.columns(what_ifs, states, keep=False):
            weight, group = states.weight[state], states.group[state]
            success = self._entering @ runs.success * (weight * states.spared[group])
            failure = (states.struck[group] + states.spared[group] * (self._entering @ runs.failure)) * weight
            (opening,) = np.nonzero(np.diff(what_if, prepend=-1))
            entries[:, :, what_if[opening]] += np.add.reduceat([success, failure], opening, axis=2)
            sampled += sums(what_if, self.entry_shares @ failure * (state >= first_sampled), count)
        success, failure = (
            self.entry_shares @ entries[0] + self.model.chain.empty,
            self.entry_shares @ entries[1],
        )
        bounds = None
        if (states.rest > NEGLIGIBLE * np.minimum(np.where(success > 0, success, 1.0), failure)).any():
            bounds = np.array(
                [states.bounds(max(f - s, 0.0), s) for f, s in zip(failure, sampled, strict=True)]
            ).T
            bounds = np.minimum(bounds, 1.0)
        return EntryReliabilities(
            *complementary(success, failure), bounds, *complementary(entries[0], entries[1])
        )

    # Outage states

    def most_states(self, passes: float, fewest: int = FEWEST_STATES) -> int:
        most = min(self._work / (self.base.cost * passes), _MOST_STATE_CELLS / max(len(self.drawn), 1))
        return int(min(max(most, fewest), _MOST_STATES))

    def states(self, most: int, *, factored: bool) -> OutageStates:
        if (most, factored) not in self._found_states:
            none, shared = np.zeros_like(self.drawn), len(self.deployment.shared)
            fatal, idle, resources = none, none, np.zeros(shared, dtype=bool)
            if factored and 2 ** (shared + int((~self.drawn).sum())) > FEWEST_STATES:
                fatal, idle, resources = self.factors
            states = self._found_states[most, factored] = outage_states(
                self.deployment, most, kept=self.drawn, fatal=fatal, idle=idle, fatal_resources=resources
            )
            _log.info(
                "%d operators of calls, over %d enumerated and %d sampled outage states",
                *(len(self.expression.nodes), len(states) - states.sampled, states.sampled),
            )
        return self._found_states[most, factored]

    @cached_property
    def factors(self) -> tuple[Bools, Bools, Bools]:
        """The modules whose outage fails every run, those whose outage fails none, and the fatal resources.

        Only outages fail in this test, so its verdicts hold under any what-if on the laws.
        """
        deployment, count, matters = self.deployment, len(self.drawn), mattering(self.expression)
        with_resource = deployment.given(np.eye(len(deployment.shared), dtype=bool))[0] == 0
        down = np.vstack([np.eye(count, dtype=bool)[~self.drawn], with_resource])
        handlings = list(self.expression.handlings)

        def only_outages(rows: Bools, slot: Slot, own: Try) -> Try:
            if slot.kind == "outage":
                lost = rows[:, self._column[slot.number]].astype(float)
                return 1 - lost, lost
            never_handled = slot.kind == "handled" and handlings[slot.number].handling == (0.0, 1.0)
            return (0.0, 1.0) if never_handled else (1.0, 0.0)

        fails: list[bool] = []
        step = self.base.at_once(keep=False)
        for first in range(0, len(down), step):
            rows = down[first : first + step]
            success = (
                self.model.chain.start
                @ SolvedRuns(self.base, len(rows), partial(only_outages, rows), keep=False).success
            )
            fails += (success + self.model.chain.empty == 0).tolist()
        fatal, enumerated = np.zeros(count, dtype=bool), int((~self.drawn).sum())
        fatal[~self.drawn] = fails[:enumerated]
        idle = np.array([not matters >> module & 1 for module in deployment.modules], dtype=bool)
        return fatal, idle, np.array(fails[enumerated:], dtype=bool)

    def columns(
        self, what_ifs: Sequence[WhatIf], states: OutageStates, *, keep: bool = True
    ) -> Iterator[tuple[Ints, Ints, SolvedRuns]]:
        """The solution for every what-if in every state, as many at a time as fit in memory."""
        total, step = len(what_ifs) * len(states), self.base.at_once(keep=keep)
        with progress("Solving", total) if total > step else nullcontext(lambda done: None) as advance:
            for first in range(0, total, step):
                what_if, state = np.divmod(np.arange(first, min(first + step, total)), len(states))
                yield what_if, state, self.batch(what_ifs, what_if, states, state, keep=keep)
                advance(len(state))

    def batch(
        self, what_ifs: Sequence[WhatIf], what_if: Ints, states: OutageStates, state: Ints, *, keep: bool
    ) -> SolvedRuns:
        """A column for each pair of `what_if`, which is sorted, and `state`."""
        changes: dict[Slot, list[tuple[slice, PerVisit]]] = {}
        opening = np.flatnonzero(np.diff(what_if, prepend=-1)).tolist()
        for first, stop in pairwise([*opening, len(state)]):
            for slot, law in what_ifs[what_if[first]].items():
                changes.setdefault(slot, []).append((slice(first, stop), law))
        return SolvedRuns(self.base, len(state), partial(self._chances, changes, states, state), keep=keep)

    def _chances(
        self,
        changes: Mapping[Slot, list[tuple[slice, PerVisit]]],
        states: OutageStates,
        state: Ints,
        slot: Slot,
        own: Try,
    ) -> Try:
        if slot.kind == "outage":
            own = states.chances(self._column[slot.number], state)
        if slot not in changes:
            return own
        success, failure = (side * np.ones(len(state)) for side in own)
        for columns, law in changes[slot]:
            success[..., columns], failure[..., columns] = law.survival, law.probability
        return success, failure
