"""The solver for calls and outages, with the further questions that decisions ask of it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from archrel.arrays import Bools, Floats, Ints
from archrel.model.architecture import Architecture
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.runs import RunModel
from archrel.solve.importance.adjoint import Worth, worth_of_moves
from archrel.solve.outages.states import OutageStates
from archrel.solve.what_ifs import WORK, RunSolver, WhatIf
from archrel.work import progress

Task: TypeAlias = tuple[WhatIf, Ints]  # and the outage states to solve it in

GAIN_WORK = 3 * WORK  # for one kind of gain
_FEW_STATES = 64  # which is what the solver takes however many what-ifs there are
_OVERHEAD = 1000  # of a step of Python on an array, in operations on its entries
_ROUNDING = 1e-14  # of the difference of two chances, as a share of them


class WhatIfSolver(RunSolver):
    def under(self, model: Architecture) -> WhatIfSolver:
        """The solver for the same model under other laws, which shares all that was compiled."""
        expression = copy.copy(self.expression)
        expression.model = model
        return self.of(expression)

    def of(self, expression: Expression) -> WhatIfSolver:
        """The solver for an expression in which outages do what they do in this one."""
        other = copy.copy(self)
        other.model, other.expression, other.base = expression.model, expression, RunModel(expression)
        return other

    @property
    def kept(self) -> Bools:
        """Of the modules that can be down, those whose outage is drawn within the expression."""
        return self._kept

    @property
    def fatal_and_idle(self) -> tuple[Bools, Bools]:
        """Of the same, those whose outage fails every run, and those whose outage fails none."""
        return self._factors[:2]

    @property
    def affordable_solves(self) -> float:
        """How many pairs of a what-if and an outage state one kind of gain may take."""
        return GAIN_WORK / (self.base.cost * (1 + _OVERHEAD / self.base.at_once(keep=False)))

    @property
    def affordable_what_ifs(self) -> int:
        return int(self.affordable_solves / len(self._states(_FEW_STATES, factored=True)))

    def gains(self, what_ifs: Sequence[WhatIf]) -> tuple[Floats, bool]:
        """The rise in reliability under each what-if, in the same outage states; and whether that is exact."""
        found = self.solve([{}, *what_ifs])
        chances = np.array([found.reliability, found.unreliability])
        return rise(chances[:, :1], chances[:, 1:]), found.bounds is None

    def worth(self, *, mostly_succeeds: bool) -> Worth:
        """What each move of the chain is worth, as a mean over the outage states."""
        states, totals = self._states(self._most_states(6), factored=True), []
        for _, state, runs in self._columns([{}], states):
            weight = states.weight[state] * states.spared[states.group[state]]
            departures = runs.reached * self.base.visit_survival[:, None] * runs.work[0]
            ahead = runs.failure if mostly_succeeds else runs.success
            by_state = worth_of_moves(self.model, departures, ahead, of_failure=mostly_succeeds)
            totals.append([values @ weight for values in by_state])
        return Worth(*(np.sum(values, axis=0) for values in zip(*totals, strict=True)))

    def solve_each(self, tasks: Sequence[Task], states: OutageStates) -> list[Floats]:
        """For each task, the chances of success and of failure (axis 0) in each of its states (axis 1)."""
        chain, step = self.model.chain, self.base.at_once(keep=False)
        state = np.concatenate([chosen for _, chosen in tasks])
        edges = np.cumsum([0, *(len(chosen) for _, chosen in tasks)])
        task = np.repeat(np.arange(len(tasks)), np.diff(edges))
        what_ifs, found = [what_if for what_if, _ in tasks], np.empty((2, len(state)))
        with progress("Solving outages", len(state)) as advance:
            for first in range(0, len(state), step):
                batch = slice(first, first + step)
                runs = self._batch(what_ifs, task[batch], states, state[batch], keep=False)
                found[:, batch] = chain.start @ runs.success + chain.empty, chain.start @ runs.failure
                advance(len(state[batch]))
        return np.split(found, edges[1:-1], axis=1)


def rise(before: Floats, after: Floats) -> Floats:
    """The rise in success, from whichever side of two (success, failure) pairs has the digits."""
    by_failure = before[1] < 0.5
    found = np.where(by_failure, before[1] - after[1], after[0] - before[0])
    return np.where(found > _ROUNDING * np.where(by_failure, before[1], after[0]), found, 0.0)
