"""Steps of p' = p (Q - hazards(t)) by extrapolated implicit Euler.

Every Euler substep is a solve by `Absorbing`, so it keeps p non-negative and loses no mass to rounding
at any stiffness. Fast modes are damped instead of followed. p is held as a shape that sums to 1 and a
`loss`, -ln of the surviving mass, so that both a tiny loss and a tiny survival keep their digits.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, Sparse
from archrel.errors import AccuracyError
from archrel.markov.absorbing import Absorbing
from archrel.markov.hazards import Hazards, Profile
from archrel.markov.series import TINY

GONE = 750.0  # the loss at which the survival has underflowed

# Bulirsch's sequence: it amplifies rounding little, and halved steps meet the same substeps again.
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_STRONG = 0.9  # a hazard that is larger, times the step, goes into the matrix
_LONGEST_DECAY = 32.0  # the loss in one step, beyond which the error estimate is too kind
_KEPT_SOLVERS = 24
_MAX_STEPS = 20_000


class System:
    """The chain, and its factorisations for the substep lengths in use."""

    def __init__(self, rates: Sparse, exits: Floats, hazards: Hazards, scale: float = 1.0) -> None:
        self.rates, self.exits, self.hazards = rates, exits, hazards
        self.scale = scale  # of the hazards, and so the unit of the loss
        self.pace = float((rates.sum(axis=1) + exits).max())
        self._solvers: OrderedDict[float, Absorbing] = OrderedDict()
        self._last: Absorbing | None = None

    def solver(self, span: float, strong: Floats | None = None) -> Absorbing:
        """For I - span Q + diag(strong), divided by `span`."""
        key = float(f"{span:.11e}")  # equal parts of an even grid differ in their last digits
        if strong is None and key in self._solvers:
            self._solvers.move_to_end(key)
            return self._solvers[key]
        exits = self.exits + (1 if strong is None else 1 + strong) / span
        self._last = Absorbing(self.rates, exits, like=self._last)
        if strong is None:
            self._solvers[key] = self._last
            if len(self._solvers) > _KEPT_SOLVERS:
                self._solvers.popitem(last=False)
        return self._last


@dataclass(frozen=True)
class Care:
    """The error allowed in one step."""

    tolerance: float  # relative
    floor: float  # a state's share below this is held to an absolute error
    area: bool = False  # whether the integral of the survival is wanted


@dataclass(frozen=True)
class _Sweep:
    """One step taken in equal Euler substeps."""

    result: Floats  # the shape, then the step's loss and its area as a share of the survival before
    settled: Floats  # the shape after the last solve, in which the fast states are in balance
    average: Floats


class March:
    """The state of one pass along the time axis, with a running estimate of its errors."""

    def __init__(self, system: System, start: Floats, care: Care) -> None:
        self.system, self.care = system, care
        self.time = self.loss = self.loss_error = self.area = self.area_error = 0.0
        self.shape = start
        self._shape_error = np.zeros(len(start))
        self._settled = np.zeros(len(start))
        self._wish, self._steps = math.inf, 0

    @property
    def gone(self) -> bool:
        return self.loss > GONE * self.system.scale

    def advance(self, end: float, expected: float) -> None:
        """Go to `end`, where the loss is `expected` to be at least about that much, by repeated halving."""
        begin, whole, done = self.time, end - self.time, 0.0
        while done < 1 and not self.gone:
            part = 1.0
            while done % part or (part * whole > self._wish and part * whole > 16 * math.ulp(self.time)):
                part /= 2
            self._steps += 1
            if self._steps > _MAX_STEPS:
                raise AccuracyError(f"the intensities change too often to follow beyond time {self.time:g}")
            width = part * whole
            sweeps = self._step(width, expected, forced=width <= max(16 * math.ulp(self.time), 1e-290))
            if not sweeps:
                self._wish = width / (2 if self.time else 8) * 1.01
                continue
            done += part
            self.time = end if done == 1 else begin + done * whole
            growth = 8.08 if sweeps <= 3 else 2.02 if sweeps < len(_SUBSTEPS) - 1 else 1.0
            self._wish = max(self._wish * 1.15, width * growth)
            self._wish = min(self._wish, 16 * self.time)
        if not self.gone:
            self._steps -= 1  # a step that a wanted time forced is no sign of trouble

    def rough_loss(self, end: float) -> float:
        """The order of magnitude of the loss at `end`."""
        width = end - self.time
        if width <= self._wish < math.inf and self.loss:
            return self.loss
        profile = Profile(self.system.hazards.laws, self.time, width, self.system.scale)
        return self.loss + float(self._sweep(profile, width, 1).result[-2])

    def _step(self, width: float, expected: float, *, forced: bool) -> int:
        """Take one step and return the number of sweeps it took, or return 0 if it is too long."""
        system, care, group = self.system, self.care, self.system.hazards.group
        profile = Profile(system.hazards.laws, self.time, width, system.scale)
        # When a hazard strikes within the step matters only if the chain can move in that time.
        misplaced = profile.misplaced * min(1.0, system.pace * width)
        yardstick = min(system.scale, self.loss + expected)
        # At the very start a state may be held for an instant only, just when its hazard is infinite.
        if not (self.time or forced) and misplaced.max() > care.tolerance * yardstick + TINY:
            return 0
        decay = float(self._settled @ (system.exits * width + _strong(profile.total, profile)[group]))
        if decay > _LONGEST_DECAY and not forced:
            return 0
        table: list[Floats] = []
        excess = math.inf
        for stage, count in enumerate(_SUBSTEPS):
            sweep = self._sweep(profile, width, count)
            table = _extrapolate(table, sweep.result, stage)
            if not stage:
                rounding = 1e-14 * sweep.result[-2]
                continue
            best, error = table[-1], table[-1] - table[-2]
            shape, loss = np.maximum(best[:-2], 0), max(float(best[-2]), 0.0)
            share = np.maximum(shape, self.shape)
            timing = float(np.maximum(share, sweep.average) @ misplaced[group])
            allowed = care.tolerance * (min(system.scale, yardstick + loss) + loss / 20) + TINY
            if timing > allowed and not forced:
                return 0
            floor: float | Floats = care.floor
            if decay > 2:  # a state that gains on the rest may be all that survives, however rare
                floor = np.where(sweep.result[:-2] > self.shape, 1e-280, care.floor)
            loss_error = abs(float(error[-2])) + rounding
            survival = math.exp(-self.loss)
            area, area_error = survival * float(best[-1]), survival * abs(float(error[-1]))
            before = excess
            excess = max(
                float((np.abs(error[:-2]) / (share + floor)).max()) / care.tolerance,
                loss_error / allowed,
                area_error / (care.tolerance * abs(self.area + area) + TINY) if care.area else 0.0,
            )
            # Two sweeps may agree by chance, and they do when both skip the same oscillation.
            if stage > 1 and (excess <= 1 or forced):
                shape /= shape.sum()
                drift = self._carry_error(profile, width, shape, loss)
                self._shape_error += error[:-2]
                self.loss_error += loss_error + timing + drift
                self.area_error += area_error + area * self.loss_error
                self.shape, self._settled = shape, sweep.settled
                self.loss, self.area = self.loss + loss, self.area + area
                return stage + 1
            left = len(_SUBSTEPS) - 1 - stage
            if stage > 2 and not excess * min(excess / before / 3, 1.0) ** left <= 1:
                break
        return 0

    def _sweep(self, profile: Profile, width: float, count: int) -> _Sweep:
        """Euler on the shape, arranged so that a shape in balance with the hazards stays exactly as it is.

        A strong hazard goes into the matrix. A mild one tilts the shape before the solve instead, so
        that the same factorisation serves many substeps.
        """
        system, span, group = self.system, width / count, self.system.hazards.group
        integrals, ends = profile.parts(count)
        strong = _strong(ends, profile)
        solver = None if strong.any() else system.solver(span)
        leaks = span * system.exits + strong[:, group]
        tilts = (ends - strong)[:, group] / (1 + leaks @ self._settled)[:, None]
        losses = span * system.exits + integrals[:, group]
        shape, average, loss, area = self.shape, np.zeros(len(self.shape)), 0.0, 0.0
        for part, tilt in enumerate(tilts):
            tilted = shape * ((1 + shape @ tilt - tilt) / span)
            shape = (solver or system.solver(span, strong[part, group])).visits(tilted)
            shape /= shape.sum()
            lost = float(shape @ losses[part])
            if self.time:
                alive = -math.expm1(-lost) / lost if lost > 0 else 1.0
            else:  # the start may lose much in an instant, which only the solve itself accounts for
                leak = float(shape @ leaks[part])
                lost, alive = lost - leak + math.log1p(leak), 1 / (1 + leak)
            area += math.exp(-max(loss, 0)) * span * alive
            loss += lost
            average += shape
        return _Sweep(np.concatenate([shape, [loss, area]]), shape, average / count)

    def _carry_error(self, profile: Profile, width: float, shape: Floats, loss: float) -> float:
        """Take the shape's error through the step, and return what it does to the loss."""
        system, group, error = self.system, self.system.hazards.group, self._shape_error
        if np.abs(error).max() == 0:
            return 0.0
        strong = _strong(profile.total, profile)
        solver = system.solver(width, strong[group] if strong.any() else None)
        rows = self.shape, np.maximum(error, 0), np.maximum(-error, 0)
        moved, gained, missed = (solver.visits(row / width) for row in rows)
        error = gained - missed
        if loss < 0.3:
            drift = abs(float(error @ (width * system.exits + profile.total[group])))
            error = error * np.exp(strong - profile.total)[group]
        else:  # one Euler step misjudges how the shares change, but not each state's relative error
            error = error * np.divide(shape, moved, out=np.full(len(shape), 1.0), where=moved > 1e-280)
            drift = abs(float(error.sum()))
        self._shape_error = error - error.sum() * shape
        return drift


def _strong(integrals: Floats, profile: Profile) -> Floats:
    return np.where(profile.peak > _STRONG, integrals, 0.0)


def _extrapolate(table: list[Floats], result: Floats, stage: int) -> list[Floats]:
    """The next row of Neville's table towards a substep of 0."""
    row = [result]
    for order, above in enumerate(table, start=1):
        row.append(row[-1] + (row[-1] - above) / (_SUBSTEPS[stage] / _SUBSTEPS[stage - order] - 1))
    return row
