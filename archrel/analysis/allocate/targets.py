"""What budgets must achieve: a least reliability of one run, or a highest long-run intensity.

A target says by how much a model with constant laws misses it, and how that responds to each module's level:
its chance of failing at a visit, or its rate if it fails by execution time.
"""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.model.architecture import Architecture
from archrel.solve.absorbing import failing_chain
from archrel.solve.calls.backward import backward
from archrel.solve.calls.expression import Expression
from archrel.solve.calls.forward import Forward
from archrel.solve.calls.graph import call_graph
from archrel.solve.calls.runs import RunModel
from archrel.solve.importance.adjoint import adjoint
from archrel.solve.importance.what_if_gains import WhatIfSolver
from archrel.solve.outages.factoring import mattering
from archrel.solve.outcome import exact, needs_run_solver
from archrel.solve.service.steady_state import long_run_intensity
from archrel.solve.usage import by_module, usage
from archrel.solve.what_ifs import WORK

_SEARCH_WORK = WORK / 30  # for each of a search's many solves; the result is then checked with all of it


class RunTarget:
    def __init__(self, model: Architecture, reliability: float, unreliability: float) -> None:
        self.use, self.goal = usage(model), log(unreliability) - log(reliability)
        self.visits, self.time = _exposure(model, self.use.visits, self.use.time)
        self.allowance = -math.log1p(-unreliability) if unreliability < 0.5 else -math.log(reliability)
        self.solver = WhatIfSolver(model, _SEARCH_WORK) if needs_run_solver(model) else None

    def excess_of(self, reliability: float, unreliability: float) -> float:
        """Above 0 if that misses. In log odds, which are nearly linear in the log of the levels."""
        return log(unreliability) - log(reliability) - self.goal

    def excess(self, model: Architecture) -> float:
        if self.solver is None:
            run = exact(model, self.use.solver)
            return self.excess_of(run.reliability, run.unreliability)
        solved = self.solver.under(model).solve()
        return self.excess_of(solved.reliability[0], solved.unreliability[0])

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """What a unit of each module's level costs in reliability."""
        if self.solver is None:
            solved = adjoint(model, self.use.solver)
            exposed = solved.reached * solved.success * np.nan_to_num(model.chain.time)
            return np.where(timed, by_module(model, exposed), solved.module_birnbaum())
        birnbaum = np.zeros(len(timed))
        for slot, importance in self.solver.under(model).importance().items():
            if slot.kind == "law":
                birnbaum[slot.number] = importance
        each = np.nan_to_num(self.time / np.where(self.visits > 0, self.visits, 1.0))
        return np.where(timed, birnbaum * each * np.exp(-model.laws.rate * each), birnbaum)

    def steepness(self, excess: float) -> float:
        """The rise in the excess for a unit of what `slopes` measures: 1 / (R (1 - R))."""
        return 2 + 2 * math.cosh(min(abs(excess + self.goal), 700))


class IntensityTarget:
    """Without calls, the intensity is linear in the levels."""

    def __init__(self, model: Architecture, intensity: float) -> None:
        self.settled, self.allowance = long_run_intensity(model), intensity
        self.visits, self.time = _exposure(model, self.settled.visits, self.settled.occupancy)
        # The hand-overs that fail after each module's visits, if it survives them all.
        self.dropped = by_module(model, self.settled.flow * failing_chain(model).dropped)

    def excess(self, model: Architecture) -> float:
        if needs_run_solver(model):
            total = long_run_intensity(model).intensity
        else:
            laws = model.laws
            total = float(laws.expected_failures(self.visits, self.time).sum() + self.dropped @ laws.survival)
        return log(total) - log(self.allowance)

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """What a unit of each module's level adds to the intensity."""
        if not needs_run_solver(model):
            return np.where(timed, self.time, np.maximum(self.visits - self.dropped, 0.0))
        expression, flow = Expression(call_graph(model)), self.settled.flow
        forward, roots = Forward(expression, RunModel(expression).chances), expression.graph.roots
        visits, each = by_module(model, flow), np.nan_to_num(model.time)
        slopes = np.where(timed, by_module(model, flow * model.chain.time), 0.0)
        for root in roots:
            slopes[root] += 0.0 if timed[root] else visits[root] * forward.once(expression.work[root])[0]
        survived = {root: float(visits[root] * model.laws.survival[root]) for root in roots}
        per_level = np.where(timed, each * np.exp(-model.laws.rate * each), 1.0)
        for leaf, importance in backward(forward, "importance", survived).items():
            if leaf.slot and leaf.slot.kind == "law":
                slopes[leaf.module] += np.sum(importance) * per_level[leaf.module]
        return slopes

    def steepness(self, excess: float) -> float:
        return math.exp(min(-excess - log(self.allowance), 700))


def log(value: float) -> float:
    """Finite also at 0."""
    return math.log(max(value, 5e-324))


def _exposure(model: Architecture, visits: Floats, time: Floats) -> tuple[Floats, Floats]:
    """The use that budgets are shared out by, from the use when nothing fails.

    A module whose failures are always handled has none. A fallback, which is then never called, counts as the
    least used of the others.
    """
    if not model.has_calls:
        return visits, time
    graph = call_graph(model)
    mask = mattering(Expression(graph))
    matters = np.array([mask >> owner & 1 for owner in model.owner.tolist()], dtype=bool)
    standby, least = graph.reached & (visits == 0), visits[matters & (visits > 0)].min()
    visits, time = np.where(standby, least, visits), np.where(standby, least * model.time, time)
    return np.where(matters, visits, 0.0), np.where(matters, time, 0.0)
