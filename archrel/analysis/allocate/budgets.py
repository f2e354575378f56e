"""The search for module budgets that meet a target: Brent's method on their scale, and Lagrange's rule for least cost.

A module's `level` is its chance of failing at a visit, or its rate if it fails by execution time.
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

CERTAIN = 100.0  # a hazard per visit at which a module as good as always fails
_SPAN = 690.0  # of the logarithm of a scale, within floating point
_MOST_ROUNDS = 60
_SETTLED = 1e-7  # in the logarithm of a level; the cost, which is flat at its least, is then good to 1e-14
_MOST_POLISHED = 200  # modules; SLSQP's work grows with their cube

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Budget:
    """For each module its level, and the survival that goes with a level per visit."""

    level: Floats
    survival: Floats


@dataclass(frozen=True, eq=False)
class Search:
    """The modules that are `free` get budgets: as rates if they are `timed`, else per visit.

    An operation that has no law of its own shares the budget of its `source`. The model's laws are constant.
    """

    model: Architecture
    target: RunTarget | IntensityTarget
    source: Ints
    free: Bools
    timed: Bools
    margin: float = 0.0  # of the excess, so that the solver's last digits cannot undo the result
    bias: float = 0.0  # what a full analysis adds to the target's own figure for the excess

    def by_source(self, values: Floats) -> Floats:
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
        laws = self.model.laws
        return Budget(np.where(self.timed, laws.rate, laws.probability), laws.survival)

    def trial(self, budget: Budget) -> Architecture:
        """The model with these budgets, made from arrays."""
        return self._with(self.model, budget, self.free)

    def written(self, original: Architecture, budget: Budget) -> Architecture:
        """The `original` with these budgets, still tied to its file, where only laws that differ are replaced."""
        changed, hierarchy = self.free & (budget.level != self.present.level), original.hierarchy
        if original.source is None and not (original.formulas or hierarchy.parents):
            return self._with(original, budget, changed)
        laws: dict[str, Law] = {}
        for module in np.flatnonzero(changed).tolist():
            level, survival = float(budget.level[module]), float(budget.survival[module])
            if not self.timed[module] and survival < 0.5:  # so that the file states the side with the digits
                level = float(complement(Decimal(str(survival))))
            laws[original.modules[module]] = Rate(level) if self.timed[module] else PerVisit(level, survival)
        for (
            module
        ) in hierarchy.parents:  # a new law holds for all within a module, unless they are given theirs
            if self.source[module] == module and changed[list(hierarchy.lineage(module))].any():
                laws.setdefault(original.modules[module], original.laws[module] or PerVisit.failing(0.0))
        return original.with_laws(laws)

    def _with(self, model: Architecture, budget: Budget, chosen: Bools) -> Architecture:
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
        return self.target.excess(self.trial(budget)) + self.bias + self.margin

    def by_hazard(self, hazard: Floats) -> Budget:
        """The budget that gives a mean visit this -log(survival)."""
        hazard = np.minimum(hazard, CERTAIN)
        with np.errstate(all="ignore"):
            return Budget(np.where(self.timed, hazard / self.visit_time, -np.expm1(-hazard)), np.exp(-hazard))

    def in_proportion(self, weights: Floats) -> Budget:
        """The loosest budget whose hazards per visit are in this proportion."""
        weights = np.where(self.free, weights, 0.0)
        guess = log(self.target.allowance) - log(float(self.visits @ weights))
        return self._loosest(lambda scale: self.by_hazard(scale * weights), guess)[0]

    def least_cost(self, cost: Floats) -> tuple[Budget, bool]:
        """Minimise the sum of cost * log(present / level) over level <= present; and whether that settled.

        At the optimum each improved module has level * slope / cost equal to one constant. So we find
        the constant for the slopes at hand, and take the slopes again. Every round meets the target.
        Retries make a slope grow with its level, and a module whose steps then overshoot takes shorter ones.
        """

        def balanced(slopes: Floats) -> Floats:
            return np.asarray(np.clip(np.log(cost) - np.log(np.fmax(slopes, 1e-300)), -_SPAN, _SPAN))

        log_weights = balanced(np.where(self.timed, self.time, self.visits))
        log_scale = log(self.target.allowance) - log(cost[self.free].sum())
        best, lowest = self.present, math.inf
        step, shift = np.full(len(cost), 0.5 if self.model.has_calls else 1.0), np.zeros(len(cost))
        for done in range(_MOST_ROUNDS):
            budget, log_scale = self._loosest(partial(self._capped, np.exp(log_weights)), log_scale)
            if (spent := self.spent(budget, cost)) < lowest:
                best, lowest = budget, spent
            last, shift = shift, balanced(self._slopes(budget)) - log_weights
            if np.ptp(shift[self.free]) < _SETTLED:
                _log.info("least cost by Lagrange's rule, in %d rounds", done + 1)
                return (budget if spent <= lowest * (1 + _SETTLED) else best), True
            overshot = (shift * last < 0) & (np.abs(shift) > np.abs(last) / 2)
            step = np.where(overshot, step / 2, np.where(shift * last > 0, np.minimum(1.2 * step, 1), step))
            log_weights = log_weights + step * shift
        return self._polished(best, cost) if self.free.sum() <= _MOST_POLISHED else (best, False)

    def spent(self, budget: Budget, cost: Floats) -> float:
        """Each module's cost is stated for a tenfold cut of its level."""
        cut = self.free & (budget.level < self.present.level)
        with np.errstate(divide="ignore"):
            return float(cost[cut] @ np.log10(self.present.level[cut] / budget.level[cut]))

    def _polished(self, start: Budget, cost: Floats) -> tuple[Budget, bool]:
        """By sequential quadratic programming. A module and its fallback can trade places, which stalls the rule."""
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

        found = minimize(
            prices.dot,
            np.log(self.present.level[free] / np.fmax(start.level[free], 1e-300)),
            jac=lambda _: prices,
            bounds=[(0, _SPAN)] * len(prices),
            constraints={"type": "ineq", "fun": lambda cuts: -miss(tuple(cuts)), "jac": gradient},
            method="SLSQP",
            options={"ftol": 1e-12, "maxiter": 200},
        )
        _log.info("least cost by SLSQP, in %d steps: %s", found.nit, found.message)
        # A module that is all but left alone stays so, whatever the scale.
        weights = levels(np.where(found.x < _SETTLED, -1.0, found.x))
        budget = self._loosest(partial(self._capped, weights), 0.0)[0]
        is_better = self.spent(budget, cost) <= self.spent(start, cost) * (1 + _SETTLED)
        return (budget, bool(found.success)) if is_better else (start, False)

    def _capped(self, weights: Floats, scale: float) -> Budget:
        present = self.present
        with np.errstate(over="ignore"):
            level = np.minimum(scale * weights, present.level)
        return Budget(level, np.where(level < present.level, 1 - level, present.survival))

    def _slopes(self, budget: Budget) -> Floats:
        return self.by_source(self.target.slopes(self.trial(budget), self.timed[self.source]))

    def _loosest(self, budget: Callable[[float], Budget], guess: float) -> tuple[Budget, float]:
        """The budget at the largest scale that meets the target, and the logarithm of that scale."""
        from scipy.optimize import brentq

        misses: dict[float, float] = {}

        def miss(log_scale: float) -> float:
            if log_scale not in misses:
                with np.errstate(over="ignore"):
                    misses[log_scale] = self.miss(budget(math.exp(log_scale)))
            # Anywhere in this band will do, and the solver's noise may not allow better.
            return 0.0 if -self.margin / 2 < misses[log_scale] <= 0 else misses[log_scale]

        near = far = min(max(guess, -_SPAN), _SPAN)
        step = -miss(near) * 1.25
        while miss(far) * step < 0 and abs(far) < _SPAN:
            near, far, step = far, min(max(far + step, -_SPAN), _SPAN), step * 4
        if miss(near) * miss(far) < 0:
            brentq(miss, near, far, xtol=1e-15, maxiter=200, disp=False)
        met = [log_scale for log_scale, value in misses.items() if value <= 0]
        if not met:
            raise AccuracyError("the budgets that this target needs are too small to compute with.")
        with np.errstate(over="ignore"):
            return budget(math.exp(max(met))), max(met)
