"""Searches for module budgets that just meet a target.

A module's level is its chance of failing at a visit, or its failure rate if it fails by execution time. A
budget gives each module a level. Once the proportions between the levels are chosen, Brent's method finds the
largest common scale that meets the target. For the least cost, the proportions follow from the Lagrange
condition.

The excess is how far a model misses the target, on a logarithmic scale. The target is met if it is 0 or less.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache, partial

import numpy as np

from archrel.analysis.allocate.targets import IntensityTarget, RunTarget, log
from archrel.arrays import Bools, Floats, Ints, sums
from archrel.errors import AccuracyError
from archrel.expressions import complement
from archrel.model.architecture import Architecture
from archrel.model.laws import Law, Laws, PerVisit, Rate

# The limit on the hazard of a visit, -log(survival). With this much, a module all but always fails.
CERTAIN = 100.0
# The limit on the size of the logarithm of a scale or weight, so that its exponential does not overflow.
_LOG_RANGE = 690.0
_MOST_ROUNDS = 60  # the limit on the iterations for the least cost
# The iteration stops when the logarithms of the levels change by less than this. The cost is flat at its
# minimum, so it is then accurate to about 1e-14.
_TOLERANCE = 1e-7
# SLSQP is tried only up to this many modules, because its work grows with the cube of their number.
_MOST_SLSQP_MODULES = 200

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Budget:
    """A level for each module.

    Where the level is a probability, `survival` is its complement, which is stored so that it keeps its
    digits.
    """

    level: Floats
    survival: Floats


@dataclass(frozen=True, eq=False)
class BudgetSearch:
    """Finds budgets for a model whose laws are constant.

    Each array has an entry for each module and operation.
    """

    model: Architecture
    target: RunTarget | IntensityTarget
    source: Ints  # whose budget it shares: an operation without a law of its own shares its module's
    free: Bools  # whether it gets a budget; the others keep their laws
    timed: Bools  # whether its level is a rate rather than a probability per visit
    margin: float = 0.0  # added to the excess, so that rounding in the solver cannot undo the result
    bias: float = 0.0  # the excess by a full analysis, less the target's quicker estimate of it

    def by_source(self, values: Floats) -> Floats:
        """Sum the values of all that share a budget, at the index of the one that has it."""
        return sums(self.source, values, len(values))

    @cached_property
    def visits(self) -> Floats:
        return self.by_source(self.target.visits)

    @cached_property
    def time(self) -> Floats:
        return self.by_source(self.target.time)

    @property
    def visit_time(self) -> Floats:
        """The mean time of a visit to each module; NaN for one that is not visited."""
        with np.errstate(all="ignore"):
            return self.time / self.visits

    @cached_property
    def present(self) -> Budget:
        """The levels that the modules have now."""
        laws = self.model.laws
        return Budget(np.where(self.timed, laws.rate, laws.probability), laws.survival)

    def trial(self, budget: Budget) -> Architecture:
        """The model with these budgets. It is quick to build, but is not tied to the model's file."""
        return self._with_budget(self.model, budget, self.free)

    def applied_to(self, original: Architecture, budget: Budget) -> Architecture:
        """The model `original` with these budgets, still tied to its file so that it can be saved.

        Only the laws whose levels change are replaced.
        """
        changed, hierarchy = self.free & (budget.level != self.present.level), original.hierarchy
        if original.source is None and not (original.formulas or hierarchy.parents):
            return self._with_budget(original, budget, changed)
        laws: dict[str, Law] = {}
        for module in np.flatnonzero(changed).tolist():
            level, survival = float(budget.level[module]), float(budget.survival[module])
            if not self.timed[module] and survival < 0.5:
                # The survival has more significant digits than the level here. Make the level its exact
                # decimal complement, so that a saved file can state the survival.
                level = float(complement(Decimal(str(survival))))
            laws[original.modules[module]] = Rate(level) if self.timed[module] else PerVisit(level, survival)
        # A module's new law would also apply to its operations. So restate the law of each operation that
        # does not share the module's budget.
        for module in hierarchy.parents:
            if self.source[module] == module and changed[list(hierarchy.lineage(module))].any():
                laws.setdefault(original.modules[module], original.laws[module] or PerVisit.failing(0.0))
        return original.with_laws(laws)

    def _with_budget(self, model: Architecture, budget: Budget, chosen: Bools) -> Architecture:
        """The model in which the `chosen` modules, and all that share their budgets, have these levels."""
        old, free, timed = model.laws, chosen[self.source], self.timed[self.source]
        level, survival = budget.level[self.source], budget.survival[self.source]
        laws = Laws(
            np.where(free, np.where(timed, 0.0, level), old.probability),
            np.where(free, np.where(timed, 1.0, survival), old.survival),
            np.where(free, np.where(timed, level, 0.0), old.rate),
            old.stated | free,
            {module: law for module, law in old.written.items() if not free[module]},
        )
        return model.with_arrays(laws)

    def miss(self, budget: Budget) -> float:
        """The excess under this budget, with the bias and the margin added."""
        return self.target.excess(self.trial(budget)) + self.bias + self.margin

    def by_hazard(self, hazard: Floats) -> Budget:
        """The budget in which a visit of mean length to each module has this hazard, -log(survival)."""
        hazard = np.minimum(hazard, CERTAIN)
        with np.errstate(all="ignore"):
            return Budget(np.where(self.timed, hazard / self.visit_time, -np.expm1(-hazard)), np.exp(-hazard))

    def in_proportion(self, weights: Floats) -> Budget:
        """The loosest budget that meets the target with hazards per visit in proportion to `weights`."""
        weights = np.where(self.free, weights, 0.0)
        guess = log(self.target.allowance) - log(float(self.visits @ weights))
        return self._largest_scale(lambda scale: self.by_hazard(scale * weights), guess)[0]

    def least_cost(self, cost: Floats) -> tuple[Budget, bool]:
        """Return the cheapest budget that meets the target, and whether the search converged.

        It minimises the sum of cost * log(present / level), subject to level <= present. A module's slope is
        the derivative of the system's unreliability, or intensity, by its level. By the Lagrange condition,
        level * slope / cost is the same constant for all improved modules. So each round finds the constant
        that meets the target for the current slopes, and then computes the slopes again.

        Retries make a slope grow with its level, so the iteration can oscillate. A module whose steps
        overshoot therefore takes shorter ones.
        """

        def log_weights_for(slopes: Floats) -> Floats:
            return np.asarray(
                np.clip(np.log(cost) - np.log(np.fmax(slopes, 1e-300)), -_LOG_RANGE, _LOG_RANGE)
            )

        log_weights = log_weights_for(np.where(self.timed, self.time, self.visits))
        log_scale = log(self.target.allowance) - log(cost[self.free].sum())
        best, lowest = self.present, math.inf
        step, shift = np.full(len(cost), 0.5 if self.model.has_calls else 1.0), np.zeros(len(cost))
        for iteration in range(_MOST_ROUNDS):
            budget, log_scale = self._largest_scale(partial(self._capped, np.exp(log_weights)), log_scale)
            if (spent := self.spent(budget, cost)) < lowest:
                best, lowest = budget, spent
            last_shift, shift = shift, log_weights_for(self._slopes(budget)) - log_weights
            if np.ptp(shift[self.free]) < _TOLERANCE:
                _log.info("least cost by Lagrange's rule, in %d rounds", iteration + 1)
                return (budget if spent <= lowest * (1 + _TOLERANCE) else best), True
            overshot = (shift * last_shift < 0) & (np.abs(shift) > np.abs(last_shift) / 2)
            step = np.where(
                overshot, step / 2, np.where(shift * last_shift > 0, np.minimum(1.2 * step, 1), step)
            )
            log_weights = log_weights + step * shift
        return self._refine_by_slsqp(best, cost) if self.free.sum() <= _MOST_SLSQP_MODULES else (best, False)

    def spent(self, budget: Budget, cost: Floats) -> float:
        """The total cost of a budget. `cost` is the price of a tenfold cut in each module's level."""
        cut = self.free & (budget.level < self.present.level)
        with np.errstate(divide="ignore"):
            return float(cost[cut] @ np.log10(self.present.level[cut] / budget.level[cut]))

    def _refine_by_slsqp(self, start: Budget, cost: Floats) -> tuple[Budget, bool]:
        """Improve on `start` by sequential quadratic programming, and say whether that converged.

        The iteration in `least_cost` can stall where a module and its fallback are substitutes, so that
        either could be improved. The variables here are the cuts, log(present / level).
        """
        from scipy.optimize import minimize

        free, prices = self.free, cost[self.free] / cost[self.free].max()

        def levels(cuts: Floats) -> Floats:
            level = self.present.level.copy()
            level[free] *= np.exp(-cuts)
            return level

        @lru_cache(maxsize=1)
        def miss(cuts: tuple[float, ...]) -> float:
            return self.miss(self._capped(levels(np.array(cuts)), 1.0))

        def gradient(cuts: Floats) -> Floats:
            budget = self._capped(levels(cuts), 1.0)
            return (budget.level * self._slopes(budget))[free] * self.target.steepness(miss(tuple(cuts)))

        optimum = minimize(
            prices.dot,
            np.log(self.present.level[free] / np.fmax(start.level[free], 1e-300)),
            jac=lambda _: prices,
            bounds=[(0, _LOG_RANGE)] * len(prices),
            constraints={"type": "ineq", "fun": lambda cuts: -miss(tuple(cuts)), "jac": gradient},
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 200},
        )
        _log.info("least cost by SLSQP, in %d steps: %s", optimum.nit, optimum.message)
        # The result is rescaled to meet the target exactly. A module with a negligible cut gets a weight
        # above its present level, so that it stays unchanged.
        weights = levels(np.where(optimum.x < _TOLERANCE, -1.0, optimum.x))
        budget = self._largest_scale(partial(self._capped, weights), 0.0)[0]
        is_better = self.spent(budget, cost) <= self.spent(start, cost) * (1 + _TOLERANCE)
        return (budget, bool(optimum.success)) if is_better else (start, False)

    def _capped(self, weights: Floats, scale: float) -> Budget:
        """The budget with the levels `scale * weights`, but none above the module's present level."""
        present = self.present
        with np.errstate(over="ignore"):
            level = np.minimum(scale * weights, present.level)
        return Budget(level, np.where(level < present.level, 1 - level, present.survival))

    def _slopes(self, budget: Budget) -> Floats:
        return self.by_source(self.target.slopes(self.trial(budget), self.timed[self.source]))

    def _largest_scale(self, budget: Callable[[float], Budget], guess: float) -> tuple[Budget, float]:
        """Return the budget at the largest scale that meets the target, and the logarithm of that scale.

        `budget` gives the budget for a scale, and `guess` is a first guess at the logarithm.
        """
        from scipy.optimize import brentq

        misses: dict[float, float] = {}

        def miss(log_scale: float) -> float:
            if log_scale not in misses:
                with np.errstate(over="ignore"):
                    misses[log_scale] = self.miss(budget(math.exp(log_scale)))
            # Report a root as soon as the miss is within half the margin below 0. That is close enough, and
            # rounding in the solver may not allow better.
            return 0.0 if -self.margin / 2 < misses[log_scale] <= 0 else misses[log_scale]

        # Take ever longer steps from the guess until the root is bracketed.
        near = far = min(max(guess, -_LOG_RANGE), _LOG_RANGE)
        step = -miss(near) * 1.25
        while miss(far) * step < 0 and abs(far) < _LOG_RANGE:
            near, far, step = far, min(max(far + step, -_LOG_RANGE), _LOG_RANGE), step * 4
        if miss(near) * miss(far) < 0:
            brentq(miss, near, far, xtol=1e-15, maxiter=200, disp=False)
        met = [log_scale for log_scale, value in misses.items() if value <= 0]
        if not met:
            raise AccuracyError("the budgets that this target needs are too small to compute with.")
        with np.errstate(over="ignore"):
            return budget(math.exp(max(met))), max(met)
