"""What budgets must achieve: a least reliability of one run, or a highest long-run intensity.

A target says by how much a model with constant laws misses it, and how that responds to each module's level:
its chance of failing at a visit, or its rate if it fails by execution time.
"""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.model.architecture import Architecture
from archrel.solve.calls.graph import call_graph
from archrel.solve.importance.birnbaum import intensity_birnbaum
from archrel.solve.outages.factoring import can_fail_a_run
from archrel.solve.service.steady_state import steady_state
from archrel.solve.solver import Solver
from archrel.solve.usage import usage
from archrel.solve.what_ifs import WORK

_SEARCH_WORK = WORK / 30  # for each of a search's many solves; the result is then checked with all of it


class RunTarget:
    def __init__(self, model: Architecture, reliability: float, unreliability: float) -> None:
        use, self.goal = usage(model), log(unreliability) - log(reliability)
        self.visits, self.time = _exposure(model, use.visits, use.time)
        self.allowance = -math.log1p(-unreliability) if unreliability < 0.5 else -math.log(reliability)
        self.solver = Solver(model, work=_SEARCH_WORK)

    def excess_of(self, reliability: float, unreliability: float) -> float:
        """Above 0 if that misses. In log odds, which are nearly linear in the log of the levels."""
        return log(unreliability) - log(reliability) - self.goal

    def excess(self, model: Architecture) -> float:
        solved = self.solver.with_laws_of(model).reliability()
        return self.excess_of(solved.reliability[0], solved.unreliability[0])

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """What a unit of each module's level costs in reliability."""
        importance = self.solver.with_laws_of(model).birnbaum()
        return np.where(timed, importance.rate, importance.law)

    def steepness(self, excess: float) -> float:
        """The rise in the excess for a unit of what `slopes` measures: 1 / (R (1 - R))."""
        return 2 + 2 * math.cosh(min(abs(excess + self.goal), 700))


class IntensityTarget:
    def __init__(self, model: Architecture, intensity: float) -> None:
        settled, self.allowance = steady_state(model), intensity
        self.visits, self.time = _exposure(model, settled.visits, settled.occupancy)
        self._flow = settled.flow  # which no law changes

    def excess(self, model: Architecture) -> float:
        return log(steady_state(model, self._flow).intensity) - log(self.allowance)

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """What a unit of each module's level adds to the intensity."""
        importance = intensity_birnbaum(model, self._flow)
        return np.where(timed, importance.rate, importance.law)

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
    matters, standby = can_fail_a_run(model), call_graph(model).called & (visits == 0)
    least = visits[matters & (visits > 0)].min(initial=math.inf)
    visits, time = np.where(standby, least, visits), np.where(standby, least * model.time, time)
    return np.where(matters, visits, 0.0), np.where(matters, time, 0.0)
