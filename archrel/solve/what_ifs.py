"""The reliability of one run under any number of what-ifs, for any kind of model.

A slot names one input probability of the model: a module's law, its law on a retry, its outage, an interface,
or the handling of a failed call. A what-if gives other values to some slots, such as "this module never
fails". The model's calls are compiled once, and serve every what-if.

An outage lasts for a whole run, so the reliability is a weighted mean over outage states, each of which says
what is down. Every pair of a what-if and an outage state is one column of the same arrays, so that they are
all solved together. If the states are too many, the most probable ones are solved and the rest are sampled.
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
from archrel.solve.calls.tries import TryChances
from archrel.solve.outages.deployment import Deployment
from archrel.solve.outages.factoring import called_once, relevant_modules
from archrel.solve.outages.states import OutageStates, outage_states
from archrel.solve.outcome import EntryReliabilities, complementary
from archrel.solve.usage import entry_points
from archrel.work import progress

# The new chance of failing for each slot that changes. The empty what-if is the model as it is.
WhatIf: TypeAlias = Mapping[Slot, PerVisit]

WORK = 6e8  # the default budget for one question, in operations on array elements; it takes about a second
# An answer counts as exact if the outage states that are not enumerated have a total probability below this
# share of the answer.
NEGLIGIBLE = 1e-10
# The outage states in a first, cheap solve; the default floor on the states, however small the budget; and
# the ceiling, however large.
_FIRST_STATES, FEWEST_STATES, _MOST_STATES = 1024, 64, 300_000
_MOST_STATE_CELLS = 20_000_000  # the limit on the outage states times the modules that can be down
# If the bounds are further apart than _CLOSE times the unreliability, `solve_closely` solves again with
# _MORE_WORK times the budget.
_CLOSE, _MORE_WORK = 0.02, 3
# The fewest outage states in that second solve. They cover every single outage among some hundred modules.
_CLOSE_STATES = 400
DETAIL_COST = 6  # the cost of a solve with backward passes, as a multiple of one that gives only reliability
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
class LoadAndBlame:
    """The load and the blame of one run, as means over the outage states."""

    calls: Floats  # the expected visits and calls to each module
    module_failures: Floats  # the chance that the run's failure arises in each module
    interface_failures: Floats  # the chance that it arises on each interface
    state_failures: Floats  # the chance that the run fails in or right after a visit to each state
    is_exact: bool  # False if outage states that matter were sampled


class WhatIfSolver:
    """Solves what-ifs for a model whose runs reach END and whose laws are constant in time.

    `work` is the computing budget of one question, in the unit of `WORK`. It limits the number of outage
    states that are solved. With `pooled`, the variants of an operation count as one entry point.
    """

    def __init__(self, model: Architecture, work: float = WORK, *, pooled: bool = False) -> None:
        self.model, self.graph, self._work = model, call_graph(model), work
        self.deployment = Deployment(model, self.graph.reached)
        # If a run calls a module at most once, its outage need not be enumerated. It is drawn at random at
        # that call, within the expression.
        drawn = called_once(self.graph, self.deployment.modules)
        self.expression = Expression(self.graph, drawn)
        # A notice says that a retried group ignores `failure_on_retry` because it contains a random choice. A
        # drawn outage is such a choice and may be the only one, so compile again without any.
        if drawn and self.expression.notices:
            drawn, self.expression = set(), Expression(self.graph)
        self.run_model = RunModel(self.expression)
        # For each module of the deployment, whether its outage is drawn within the expression.
        self.drawn = np.array([module in drawn for module in self.deployment.modules], dtype=bool)
        self._column = {module: column for column, module in enumerate(self.deployment.modules)}
        self._cached_states: dict[tuple[int, bool], OutageStates] = {}
        self.entries, self.entry_shares, self._entering = entry_points(model, pooled=pooled)

    # Solvers that share what was compiled

    def without(self, resources: Collection[str], work: float) -> WhatIfSolver:
        """A solver for the model with these resources down, and with the budget `work`.

        If there are no such resources it is this solver, with its own budget.
        """
        if not resources:
            return self
        other = copy.copy(self)
        other.deployment = Deployment(self.model.without(resources), self.graph.reached)
        other._work, other._cached_states = work, {}
        return other

    def with_laws_of(self, model: Architecture) -> WhatIfSolver:
        """A solver for `model`, which must differ from this solver's model only in its laws."""
        expression = copy.copy(self.expression)
        expression.model = model
        return self.with_expression(expression)

    def with_expression(self, expression: Expression) -> WhatIfSolver:
        """A solver for another expression, in which each outage must have the same effect as in this one."""
        other = copy.copy(self)
        other.model, other.expression, other.run_model = expression.model, expression, RunModel(expression)
        return other

    # Questions

    def solve(self, what_ifs: Sequence[WhatIf] = ({},)) -> EntryReliabilities:
        """The reliability under each what-if. It uses the whole budget only if few states are not enough."""
        most = self.most_states(len(what_ifs))
        solved = self._solve(what_ifs, self.states(min(most, _FIRST_STATES), factored=True))
        if solved.bounds is not None and most > _FIRST_STATES:
            return self._solve(what_ifs, self.states(most, factored=True))
        return solved

    def solve_closely(self, what_ifs: Sequence[WhatIf]) -> EntryReliabilities:
        """Like `solve`, but with a larger budget if the bounds for the first what-if are wide.

        It is meant for the main figure of a report.
        """
        solved = self.solve(what_ifs)
        if solved.bounds is None or np.ptp(solved.bounds[:, 0]) <= _CLOSE * solved.unreliability[0]:
            return solved
        most = self.most_states(len(what_ifs) / _MORE_WORK, _CLOSE_STATES)
        return self._solve(what_ifs, self.states(most, factored=True))

    def load_and_blame(self) -> LoadAndBlame:
        """The calls that each module receives (the load), and where failures arise (the blame).

        Both depend on how far a run gets before it fails, so here no outage can be factored out of the
        states.
        """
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
        return LoadAndBlame(calls, modules, interfaces, by_state, bool(is_exact))

    def importance(self, what_if: WhatIf | None = None) -> dict[Slot, float]:
        """Birnbaum's importance: the derivative of the reliability by each slot's chance of success."""
        states, total = self.states(self.most_states(DETAIL_COST), factored=True), dict[Slot, float]()
        for _, state, runs in self.columns([what_if or {}], states):
            for slot, value in runs.importance(
                states.weight[state] * states.spared[states.group[state]]
            ).items():
                total[slot] = total.get(slot, 0.0) + value
        return total

    def _solve(self, what_ifs: Sequence[WhatIf], states: OutageStates) -> EntryReliabilities:
        """Average the chances of success and of failure over the outage states, for each what-if."""
        count, first_sampled = len(what_ifs), len(states) - states.sampled
        # `entries` sums success and failure by entry point and what-if. `sampled` sums the part of each
        # unreliability that comes from sampled states.
        entries, sampled = np.zeros((2, len(self.entries), count)), np.zeros(count)
        for what_if, state, runs in self.columns(what_ifs, states, keep=False):
            weight, group = states.weight[state], states.group[state]
            success = self._entering @ runs.success * (weight * states.spared[group])
            failure = (states.struck[group] + states.spared[group] * (self._entering @ runs.failure)) * weight
            (starts,) = np.nonzero(np.diff(what_if, prepend=-1))
            entries[:, :, what_if[starts]] += np.add.reduceat([success, failure], starts, axis=2)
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
        """How many outage states the budget allows, if each costs as much as `passes` plain solves."""
        most = min(self._work / (self.run_model.cost * passes), _MOST_STATE_CELLS / max(len(self.drawn), 1))
        return int(min(max(most, fewest), _MOST_STATES))

    def states(self, most: int, *, factored: bool) -> OutageStates:
        """About `most` outage states at most. They are cached.

        With `factored`, outages that fail every run or no run are taken out of the enumeration, unless the
        states are few anyway. The reliability in a state must then be multiplied by its group's
        `OutageStates.spared`.
        """
        if (most, factored) not in self._cached_states:
            none, shared = np.zeros_like(self.drawn), len(self.deployment.shared)
            fatal, irrelevant, resources = none, none, np.zeros(shared, dtype=bool)
            if factored and 2 ** (shared + int((~self.drawn).sum())) > FEWEST_STATES:
                fatal, irrelevant, resources = self.factorable_outages
            states = self._cached_states[most, factored] = outage_states(
                self.deployment,
                most,
                kept=self.drawn,
                fatal=fatal,
                idle=irrelevant,
                fatal_resources=resources,
            )
            _log.info(
                "%d operators of calls, over %d enumerated and %d sampled outage states",
                *(len(self.expression.nodes), len(states) - states.sampled, states.sampled),
            )
        return self._cached_states[most, factored]

    @cached_property
    def factorable_outages(self) -> tuple[Bools, Bools, Bools]:
        """Three masks of the outages that can be factored out of the enumeration.

        They mark the modules whose outage fails every run (fatal), the modules whose outage fails no run
        (irrelevant), and the shared resources whose outage fails every run. A module whose outage is drawn
        within the expression is never marked fatal.

        An outage is fatal if no run succeeds when it is the only thing that fails. So the masks hold under
        any what-if on the laws.
        """
        deployment, count, relevant = self.deployment, len(self.drawn), relevant_modules(self.expression)
        down_with_resource = deployment.given(np.eye(len(deployment.shared), dtype=bool))[0] == 0
        down = np.vstack([np.eye(count, dtype=bool)[~self.drawn], down_with_resource])
        handlings = list(self.expression.handlings)

        def only_outages(rows: Bools, slot: Slot, stated: TryChances) -> TryChances:
            if slot.kind == "outage":
                is_down = rows[:, self._column[slot.number]].astype(float)
                return 1 - is_down, is_down
            never_handled = slot.kind == "handled" and handlings[slot.number].handling == (0.0, 1.0)
            return (0.0, 1.0) if never_handled else (1.0, 0.0)

        fails: list[bool] = []
        step = self.run_model.batch_size(keep=False)
        for first in range(0, len(down), step):
            rows = down[first : first + step]
            success = (
                self.model.chain.start
                @ SolvedRuns(self.run_model, len(rows), partial(only_outages, rows), keep=False).success
            )
            fails += (success + self.model.chain.empty == 0).tolist()
        fatal, enumerated = np.zeros(count, dtype=bool), int((~self.drawn).sum())
        fatal[~self.drawn] = fails[:enumerated]
        irrelevant = np.array([not relevant >> module & 1 for module in deployment.modules], dtype=bool)
        return fatal, irrelevant, np.array(fails[enumerated:], dtype=bool)

    def columns(
        self, what_ifs: Sequence[WhatIf], states: OutageStates, *, keep: bool = True
    ) -> Iterator[tuple[Ints, Ints, SolvedRuns]]:
        """Solve every what-if in every outage state, in batches that fit in memory.

        For each batch, yield the index of each column's what-if, the index of its state, and the solution.
        With `keep=False` the solution takes less memory, but gives no load, blame or importance.
        """
        total, step = len(what_ifs) * len(states), self.run_model.batch_size(keep=keep)
        with progress("Solving", total) if total > step else nullcontext(lambda done: None) as advance:
            for first in range(0, total, step):
                what_if, state = np.divmod(np.arange(first, min(first + step, total)), len(states))
                yield what_if, state, self.batch(what_ifs, what_if, states, state, keep=keep)
                advance(len(state))

    def batch(
        self, what_ifs: Sequence[WhatIf], what_if: Ints, states: OutageStates, state: Ints, *, keep: bool
    ) -> SolvedRuns:
        """Solve one batch, whose column i is `what_ifs[what_if[i]]` in the outage state `state[i]`.

        `what_if` must be sorted.
        """
        changes: dict[Slot, list[tuple[slice, PerVisit]]] = {}
        starts = np.flatnonzero(np.diff(what_if, prepend=-1)).tolist()
        for first, stop in pairwise([*starts, len(state)]):
            for slot, law in what_ifs[what_if[first]].items():
                changes.setdefault(slot, []).append((slice(first, stop), law))
        return SolvedRuns(
            self.run_model, len(state), partial(self._chances, changes, states, state), keep=keep
        )

    def _chances(
        self,
        changes: Mapping[Slot, list[tuple[slice, PerVisit]]],
        states: OutageStates,
        state: Ints,
        slot: Slot,
        stated: TryChances,
    ) -> TryChances:
        """A slot's chances of success and of failure in each column, given the model's `stated` chances."""
        if slot.kind == "outage":
            stated = states.chances(self._column[slot.number], state)
        if slot not in changes:
            return stated
        success, failure = (side * np.ones(len(state)) for side in stated)
        for columns, law in changes[slot]:
            success[..., columns], failure[..., columns] = law.survival, law.probability
        return success, failure
