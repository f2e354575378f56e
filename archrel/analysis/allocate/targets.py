"""The two kinds of target for budgets: a reliability of one run, or a long-run failure intensity.

A module's level is its chance of failing at a visit, or its failure rate if it fails by execution time. Both
classes work on models with constant laws, and offer the same members:

- `excess` is how far a model misses the target, on a logarithmic scale. At 0 or less the target is met.
- `slopes` is the derivative of the unreliability, or of the intensity, by each module's level.
- `steepness` is the derivative of the excess by that unreliability or intensity.
- `allowance` is the hazard that all modules may have together, in one run or per unit of time.
- `visits` and `time` are each module's use, also in one run or per unit of time.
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

# The limit on the work for each of a search's many solves. Its result is then checked with the full `WORK`.
_SEARCH_WORK = WORK / 30


class RunTarget:
    """The reliability of one run must be at least `reliability`."""

    def __init__(self, model: Architecture, reliability: float, unreliability: float) -> None:
        use, self.log_odds = usage(model), log(unreliability) - log(reliability)
        self.visits, self.time = _exposure(model, use.visits, use.time)
        self.allowance = -math.log1p(-unreliability) if unreliability < 0.5 else -math.log(reliability)
        self.solver = Solver(model, work=_SEARCH_WORK)

    def excess_of(self, reliability: float, unreliability: float) -> float:
        """The log odds of failure less the target's, which is nearly linear in the logs of the levels."""
        return log(unreliability) - log(reliability) - self.log_odds

    def excess(self, model: Architecture) -> float:
        solved = self.solver.with_laws_of(model).reliability()
        return self.excess_of(solved.reliability[0], solved.unreliability[0])

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """The derivative of the unreliability by each module's level, which is a rate where `timed`."""
        importance = self.solver.with_laws_of(model).birnbaum()
        return np.where(timed, importance.rate, importance.law)

    def steepness(self, excess: float) -> float:
        """The derivative of the excess by the unreliability, 1 / (R (1 - R)), at this excess."""
        return 2 + 2 * math.cosh(min(abs(excess + self.log_odds), 700))


class IntensityTarget:
    """The long-run failure intensity must be at most `intensity`."""

    def __init__(self, model: Architecture, intensity: float) -> None:
        long_run, self.allowance = steady_state(model), intensity
        self.visits, self.time = _exposure(model, long_run.visits, long_run.occupancy)
        # The rates of visits to the states do not depend on the laws, so they are computed once.
        self._flow = long_run.flow

    def excess(self, model: Architecture) -> float:
        return log(steady_state(model, self._flow).intensity) - log(self.allowance)

    def slopes(self, model: Architecture, timed: Bools) -> Floats:
        """The derivative of the intensity by each module's level, which is a rate where `timed`."""
        importance = intensity_birnbaum(model, self._flow)
        return np.where(timed, importance.rate, importance.law)

    def steepness(self, excess: float) -> float:
        """The derivative of the excess by the intensity, 1 / intensity, at this excess."""
        return math.exp(min(-excess - log(self.allowance), 700))


def log(value: float) -> float:
    """The natural logarithm, with 0 taken as the smallest positive float so that the result is finite."""
    return math.log(max(value, 5e-324))


def _exposure(model: Architecture, visits: Floats, time: Floats) -> tuple[Floats, Floats]:
    """Adjust each module's visits and time without failures to those by which budgets are shared out.

    A module whose failures are always handled counts as unused. A fallback is never called when nothing
    fails, so it counts as visited as often as the least visited of the other modules.
    """
    matters, standby = can_fail_a_run(model), call_graph(model).called & (visits == 0)
    least = visits[matters & (visits > 0)].min(initial=math.inf)
    visits, time = np.where(standby, least, visits), np.where(standby, least * model.time, time)
    return np.where(matters, visits, 0.0), np.where(matters, time, 0.0)
