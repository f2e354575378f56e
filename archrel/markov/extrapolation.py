"""Solves p' = p (Q - hazards(t)) for a large chain, by implicit Euler with Richardson extrapolation.

Every Euler substep is a solve by `Absorbing`, so it keeps p non-negative and loses no mass to rounding at any
stiffness. Fast modes are damped instead of followed.

The survival is the sum of p. The solver holds p as the `distribution` conditional on survival, and the
`loss`, which is -ln(survival). Both a tiny chance of failure and a tiny survival then keep their digits. The
`area` is the integral of the survival over time.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator, Resolvent
from archrel.markov.hazards import Hazards, StepHazards
from archrel.markov.uniformization import TINY

UNDERFLOW = 750.0  # the loss at which the survival has underflowed

# The numbers of substeps in the successive stages of a step (Bulirsch's sequence). It amplifies rounding
# errors little, and a halved step reuses most of the substep lengths.
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_STIFF = 0.9  # a hazard is stiff, and goes into the matrix, if its rate times the step exceeds this
_LONGEST_DECAY = 32.0  # the most loss in one step; beyond it, the error estimate is too low
_SAFETY = 100.0  # the error of an unconverged extrapolation is taken as this many times its last correction
_KEPT_SOLVERS = 24  # the most factorizations that are cached
_MAX_STEPS = 20_000  # the limit on steps in one pass, which then takes about a minute
_DRIFT = 1e-7  # the limit on the relative change that is ignored over all the skipped periods together


class VaryingChain:
    """A chain with its time-varying hazards, and a cache of solvers for the substep lengths in use."""

    def __init__(self, chain: Generator, hazards: Hazards, scale: float = 1.0) -> None:
        self.chain, self.hazards, self.exits, self.pace = chain, hazards, chain.exits, chain.pace
        self.scale = scale  # multiplies the hazards, and so is also the unit of the loss
        self._solvers: OrderedDict[float, Resolvent] = OrderedDict()
        self._last: Resolvent | None = None

    def solver(self, span: float, stiff: Floats) -> Resolvent:
        """The solver for (I - span Q + diag(stiff)) / span, which is one implicit Euler substep."""
        key = float(f"{span:.11e}")  # steps that should be equal can differ in their last digits
        plain = not stiff.any()
        if plain and key in self._solvers:
            self._solvers.move_to_end(key)
            return self._solvers[key]
        self._last = Resolvent(self.chain, (1 + stiff) / span, like=self._last)
        if plain:
            self._solvers[key] = self._last
            if len(self._solvers) > _KEPT_SOLVERS:
                self._solvers.popitem(last=False)
        return self._last


@dataclass(frozen=True)
class Tolerance:
    """The error allowed in one step."""

    relative: float
    floor: float  # a state with a smaller probability than this is held to an absolute error
    # The longest step, as a fraction of the time between two breakpoints. Implicit Euler needs several steps
    # to empty a state that the chain has left for good.
    longest: float
    area: bool = False  # whether the integral of the survival is wanted


@dataclass(frozen=True)
class _EulerRun:
    """The outcome of one step that was taken in equal Euler substeps."""

    # The final distribution, followed by the step's loss and by its area divided by the survival at its
    # start.
    result: Floats
    average: Floats  # the distribution, averaged over the substeps


@dataclass(frozen=True)
class _Trial:
    """The extrapolated outcome of one step, with its estimated errors. It may still be rejected."""

    distribution: Floats
    loss: float
    area: float
    distribution_error: Floats
    loss_error: float
    area_error: float
    excess: float  # the largest ratio of an error to its tolerance; the step passes at 1 or less


@dataclass(frozen=True)
class _Period:
    """The loss and the area that one period of the hazards added."""

    loss: float
    error: float  # the estimated error of `loss`
    area: float


class Extrapolation:
    """One integration from time 0 onwards, with running estimates of the errors in its loss and area."""

    def __init__(self, varying: VaryingChain, start: Floats, tolerance: Tolerance) -> None:
        self.varying, self.tolerance = varying, tolerance
        self.time = self.loss = self.loss_error = self.area = self.area_error = 0.0
        self.distribution = start
        self._distribution_error = np.zeros(len(start))
        # The latest distribution that came straight from a solve, so that its fast states are in equilibrium.
        self._balanced = np.zeros(len(start))
        self._next_width, self._steps = math.inf, 0
        self._last_period: _Period | None = None

    @property
    def underflowed(self) -> bool:
        return self.loss > UNDERFLOW * self.varying.scale

    def advance(self, end: float, expected: float = 1.0) -> None:
        """Integrate up to `end`, skipping periods of the hazards once they repeat each other.

        `expected` is a rough lower estimate of the loss at `end`. It sets the error allowed in the early
        steps.
        """
        periodicity = self.varying.hazards.periodicity
        if (
            periodicity
            and periodicity.period
            and not self.tolerance.area
            and end > max(self.time, periodicity.onset) + 3 * periodicity.period
        ):
            period = float(periodicity.period)
            self._follow(max(self.time, periodicity.onset), expected)
            while (count := (end - self.time) // period - 1) > 1 and not self.underflowed:
                if cycle := self._steady_period(period, count, expected * period / end):
                    self.time += count * period
                    self.loss, self.loss_error = (
                        self.loss + count * cycle.loss,
                        self.loss_error + count * cycle.error,
                    )
        self._follow(end, expected)

    def whole_area(self, period: float) -> float:
        """The integral of the survival over all time, given that the hazards repeat from now on."""
        while not self.underflowed:
            expected = (self.rough_loss(self.time + period) - self.loss) / 10
            if (cycle := self._steady_period(period, math.inf, expected)) and cycle.loss:
                rest = cycle.area / math.expm1(cycle.loss)  # a geometric series
                self.area_error += rest * (self.loss_error + cycle.error / min(cycle.loss, 1))
                self.area += rest
                break
        return self.area

    def _steady_period(self, period: float, count: float, expected: float) -> _Period | None:
        """Integrate over one period, and return what it added if that can stand for `count` more periods.

        It can if the distribution and the loss per period have all but stopped changing. Otherwise this
        returns None.
        """
        before, area, error, loss = self.distribution, self.area, self.loss_error, self.loss
        # Resetting the width gives every period the same steps, so that periods can be compared.
        self._steps, self._next_width = self._steps + 1, math.inf
        self._follow(self.time + period, expected)
        last, cycle = self._last_period, _Period(self.loss - loss, self.loss_error - error, self.area - area)
        self._last_period = cycle
        change = self.distribution - before
        # A rare state that grows may come to matter, so its relative change counts in full. One that shrinks
        # matters only through its effect on the loss.
        drift = float((np.abs(change) / (before + np.where(change > 0, 1e-30, 1e-3))).max())
        drift = max(drift, abs(cycle.loss - last.loss) / (cycle.loss + TINY) if last else math.inf)
        # Periods after nearly everything has been absorbed do not count.
        lasting = min(count, 20 * self.varying.scale / (cycle.loss + TINY))
        return cycle if drift <= max(_DRIFT / max(lasting, 1), 1e-12) else None

    def _follow(self, end: float, expected: float) -> None:
        """Integrate up to `end`, from breakpoint to breakpoint, without skipping periods."""
        if end <= self.time:
            return
        breakpoints = self.varying.hazards.breakpoints(self.time, end).tolist()
        self._count_steps(len(breakpoints))
        for stop in [*breakpoints, end]:
            if stop > self.time:
                self._halve_towards(stop, expected)

    def _count_steps(self, count: int) -> None:
        self._steps += count
        if self._steps > (_MAX_STEPS / 5 if self.tolerance.area else _MAX_STEPS):
            raise AccuracyError(f"the intensities change too often to follow beyond time {self.time:g}")

    def _halve_towards(self, end: float, expected: float) -> None:
        """Integrate up to `end`, with no breakpoint on the way.

        Each step is the whole interval divided by a power of 2, so that cached solvers can be reused.
        """
        begin, whole, done = self.time, end - self.time, 0.0
        while done < 1 and not self.underflowed:
            part = self.tolerance.longest
            while done % part or (
                part * whole > self._next_width and part * whole > 16 * math.ulp(self.time)
            ):
                part /= 2
            self._count_steps(1)
            width = part * whole
            stages = self._step(width, expected, forced=width <= max(16 * math.ulp(self.time), 1e-290))
            if not stages:
                self._next_width = width / (2 if self.time else 8) * 1.01
                continue
            done += part
            self.time = end if done == 1 else begin + done * whole
            growth = 8.08 if stages <= 3 else 2.02 if stages < len(_SUBSTEPS) - 1 else 1.0
            self._next_width = max(self._next_width * 1.15, width * growth)
            self._next_width = min(self._next_width, 16 * self.time)
        if not self.underflowed:
            self._steps -= 1  # the step that ends an interval is unavoidable, so it does not count

    def rough_loss(self, end: float) -> float:
        """Estimate the order of magnitude of the loss at `end`, by at most one Euler step."""
        width = end - self.time
        if width <= self._next_width < math.inf and self.loss:
            return self.loss
        varying = self.varying
        step_hazards = StepHazards(varying.hazards.laws, self.time, width, varying.scale)
        stiff, total = (
            part[varying.hazards.group]
            for part in (_stiff(step_hazards.total, step_hazards), step_hazards.total)
        )
        distribution = varying.solver(width, stiff).visits(self.distribution / width)
        return self.loss + float(distribution @ (width * varying.exits + total))

    def _step(self, width: float, expected: float, *, forced: bool) -> int:
        """Take one step and return the number of stages it took, or return 0 if the step is too long.

        A `forced` step cannot be shortened any further, so it is accepted whatever its error.
        """
        varying = self.varying
        step_hazards = StepHazards(varying.hazards.laws, self.time, width, varying.scale)
        # At time 0 a hazard may be infinite while the chain is in a state that it leaves at once, so the
        # timing of the hazard within the first step matters.
        mistimed = 0.0 if self.time else min(1.0, varying.pace * width) * step_hazards.timing_error.max()
        if not forced and (
            mistimed > self._allowed(0.0, expected) or self._decay(step_hazards, width) > _LONGEST_DECAY
        ):
            return 0
        table = [self._euler(step_hazards, width, 1).result]
        excess = math.inf
        for stage in range(1, len(_SUBSTEPS)):
            run = self._euler(step_hazards, width, _SUBSTEPS[stage])
            table, last_excess = _extrapolate(table, run.result), excess
            trial = self._estimate_error(step_hazards, width, table, run, expected)
            excess = trial.excess
            # At least three stages are needed. Two can agree by chance, as when both miss an oscillation.
            if stage > 1 and (excess <= 1 or forced):
                self._accept(trial, step_hazards, width)
                self._balanced = run.result[:-2]
                return stage + 1
            projected = min(excess / last_excess / 3, 1.0) ** (len(_SUBSTEPS) - 1 - stage)
            if not forced and (excess == math.inf or (stage > 2 and not excess * projected <= 1)):
                break
        return 0

    def _allowed(self, loss: float, expected: float) -> float:
        """The error allowed in a step's loss."""
        return (
            self.tolerance.relative * (min(self.varying.scale, self.loss + loss + expected) + loss / 20)
            + TINY
        )

    def _decay(self, step_hazards: StepHazards, width: float) -> float:
        """A rough estimate of the loss in a step of this width."""
        varying = self.varying
        return float(self._balanced @ (varying.exits * width + step_hazards.total[varying.hazards.group]))

    def _estimate_error(
        self, step_hazards: StepHazards, width: float, table: list[Floats], run: _EulerRun, expected: float
    ) -> _Trial:
        """Estimate a step's errors from the last two entries of the extrapolation `table`."""
        tolerance, group = self.tolerance, self.varying.hazards.group
        best, error = table[-1], table[-1] - table[-2]
        distribution, loss = np.maximum(best[:-2], 0), max(float(best[-2]), 0.0)
        share, floor = (
            np.maximum(distribution, self.distribution),
            np.full(len(distribution), tolerance.floor),
        )
        # When most of the mass is lost, a rare state whose share grows may be all that survives.
        if self._decay(step_hazards, width) > 2:
            floor[run.result[:-2] > self.distribution] = 1e-280
        # The timing of a hazard within the step matters only as far as the distribution changes meanwhile.
        mobility = min(1.0, self.varying.pace * width)
        changing = mobility * np.maximum(share, run.average) + np.abs(distribution - self.distribution)
        timing = float(changing @ step_hazards.timing_error[group])
        mistimed = changing * (step_hazards.timing_error / np.maximum(step_hazards.total, 1))[group]
        loss_error = abs(float(error[-2])) + 1e-14 * abs(float(table[0][-2]))
        survival, allowed = math.exp(-self.loss), self._allowed(loss, expected)
        area, area_error = survival * float(best[-1]), survival * abs(float(error[-1]))
        # For the area, by contrast, the timing always matters.
        area_error += survival * width * min(float(share @ step_hazards.timing_error[group]), 1.0)
        excess = max(
            float((np.abs(error[:-2]) / (share + floor)).max()) / tolerance.relative,
            loss_error / allowed,
            area_error / (tolerance.relative * abs(self.area + area) + TINY) if tolerance.area else 0.0,
        )
        if timing > allowed or (mistimed > 10 * tolerance.relative * (share + floor)).any():
            excess = math.inf  # more stages will not help
        # Where the extrapolation has not converged, its last correction says little about its error.
        distribution_error = error[:-2] * np.where(
            np.abs(error[:-2]) > 2 * tolerance.relative * share, _SAFETY, 1
        )
        return _Trial(
            distribution / distribution.sum(),
            loss,
            area,
            distribution_error,
            loss_error + timing,
            area_error,
            excess,
        )

    def _accept(self, trial: _Trial, step_hazards: StepHazards, width: float) -> None:
        self.loss_error += trial.loss_error + self._carry_error(
            step_hazards, width, trial.distribution, trial.loss
        )
        self._distribution_error += (
            trial.distribution_error - trial.distribution_error.sum() * trial.distribution
        )
        self.area_error += trial.area_error + trial.area * self.loss_error
        self.distribution, self.loss, self.area = (
            trial.distribution,
            self.loss + trial.loss,
            self.area + trial.area,
        )

    def _euler(self, step_hazards: StepHazards, width: float, count: int) -> _EulerRun:
        """Take one step in `count` implicit Euler substeps.

        A stiff hazard goes into the matrix. A mild one instead reweights (tilts) the distribution before the
        solve, so that many substeps can share one factorization. The tilt is chosen so that a distribution in
        equilibrium with the hazards stays exactly as it is.
        """
        varying, span, group = self.varying, width / count, self.varying.hazards.group
        integrals, ends = step_hazards.parts(count)
        shifting = step_hazards.peak - step_hazards.low > _STIFF
        stiff = np.where(shifting, ends, _stiff(step_hazards.low / count, step_hazards))
        solver = None if shifting.any() else varying.solver(span, stiff[0, group])
        leaks = span * varying.exits + stiff[:, group]
        tilts = (ends - stiff)[:, group] / (1 + leaks @ self._balanced)[:, None]
        losses = span * varying.exits + integrals[:, group]
        distribution, average, loss, area = self.distribution, np.zeros(len(self.distribution)), 0.0, 0.0
        for part, tilt in enumerate(tilts):
            tilted = distribution * ((1 + distribution @ tilt - tilt) / span)
            distribution = (solver or varying.solver(span, stiff[part, group])).visits(tilted)
            distribution /= distribution.sum()
            lost = float(distribution @ losses[part])
            if self.time:
                alive = -math.expm1(-lost) / lost if lost > 0 else 1.0
            else:  # much can be lost in an instant at time 0, which only the solve accounts for
                leak = float(distribution @ leaks[part])
                lost, alive = lost - leak + math.log1p(leak), 1 / (1 + leak)
            area += math.exp(-max(loss, 0)) * span * alive
            loss += lost
            average += distribution
        return _EulerRun(np.concatenate([distribution, [loss, area]]), average / count)

    def _carry_error(
        self, step_hazards: StepHazards, width: float, distribution: Floats, loss: float
    ) -> float:
        """Propagate the distribution's error through the step, and return the error it adds to the loss."""
        varying, group, error = self.varying, self.varying.hazards.group, self._distribution_error
        if np.abs(error).max() == 0:
            return 0.0
        stiff = _stiff(step_hazards.total, step_hazards)
        solver = varying.solver(width, stiff[group])
        rows = self.distribution, np.maximum(error, 0), np.maximum(-error, 0)
        moved, gained, missed = (solver.visits(row / width) for row in rows)
        error = gained - missed
        if loss < 0.3:
            drift = abs(float(error @ (width * varying.exits + step_hazards.total[group])))
            error = error * np.exp(stiff - step_hazards.total)[group]
        else:  # one Euler step gets the new distribution wrong, but keeps each state's relative error
            error = error * np.divide(
                distribution, moved, out=np.full(len(distribution), 1.0), where=moved > 1e-280
            )
            drift = abs(float(error.sum()))
        self._distribution_error = error - error.sum() * distribution
        return drift


def _stiff(integrals: Floats, step_hazards: StepHazards) -> Floats:
    """The `integrals` of the hazards that are stiff in this step, and 0 for the others."""
    return np.where(step_hazards.peak > _STIFF, integrals, 0.0)


def _extrapolate(table: list[Floats], result: Floats) -> list[Floats]:
    """Return the next row of Neville's table, which extrapolates to a substep of length 0."""
    row, stage = [result], len(table)
    for order, above in enumerate(table, start=1):
        row.append(row[-1] + (row[-1] - above) / (_SUBSTEPS[stage] / _SUBSTEPS[stage - order] - 1))
    return row
