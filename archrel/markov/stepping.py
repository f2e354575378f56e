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

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator, Resolvent
from archrel.markov.hazards import Hazards, Profile
from archrel.markov.series import TINY

GONE = 750.0  # the loss at which the survival has underflowed

# Bulirsch's sequence: it amplifies rounding little, and halved steps meet the same substeps again.
_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)
_STRONG = 0.9  # a hazard that is larger, times the step, goes into the matrix
_LONGEST_DECAY = 32.0  # the loss in one step, beyond which the error estimate is too kind
_DISTRUST = 100.0
_KEPT_SOLVERS = 24
_MAX_STEPS = 20_000


class System:
    """The chain, and its factorisations for the substep lengths in use."""

    def __init__(self, chain: Generator, hazards: Hazards, scale: float = 1.0) -> None:
        self.chain, self.hazards, self.exits, self.pace = chain, hazards, chain.exits, chain.pace
        self.scale = scale  # of the hazards, and so the unit of the loss
        self._solvers: OrderedDict[float, Resolvent] = OrderedDict()
        self._last: Resolvent | None = None

    def solver(self, span: float, strong: Floats) -> Resolvent:
        """For I - span Q + diag(strong), divided by `span`."""
        key = float(f"{span:.11e}")  # equal parts of an even grid differ in their last digits
        plain = not strong.any()
        if plain and key in self._solvers:
            self._solvers.move_to_end(key)
            return self._solvers[key]
        self._last = Resolvent(self.chain, (1 + strong) / span, like=self._last)
        if plain:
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
    average: Floats  # of the shape


@dataclass(frozen=True)
class _Trial:
    """One step, extrapolated from its sweeps."""

    shape: Floats
    loss: float
    area: float
    shape_error: Floats
    loss_error: float
    area_error: float
    excess: float  # the worst ratio of an error to what is allowed


class March:
    """The state of one pass along the time axis, with a running estimate of its errors."""

    def __init__(self, system: System, start: Floats, care: Care) -> None:
        self.system, self.care = system, care
        self.time = self.loss = self.loss_error = self.area = self.area_error = 0.0
        self.shape = start
        self._shape_error = np.zeros(len(start))
        self._settled = np.zeros(len(start))  # the last shape out of a solve: its fast states are in balance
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
            if self._steps > (_MAX_STEPS / 5 if self.care.area else _MAX_STEPS):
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
        system = self.system
        profile = Profile(system.hazards.laws, self.time, width, system.scale)
        strong, total = (
            part[system.hazards.group] for part in (_strong(profile.total, profile), profile.total)
        )
        shape = system.solver(width, strong).visits(self.shape / width)
        return self.loss + float(shape @ (width * system.exits + total))

    def _step(self, width: float, expected: float, *, forced: bool) -> int:
        """Take one step and return the number of sweeps it took, or return 0 if it is too long."""
        system = self.system
        profile = Profile(system.hazards.laws, self.time, width, system.scale)
        # At the very start a state may be held for an instant only, just when its hazard is infinite.
        mistimed = 0.0 if self.time else min(1.0, system.pace * width) * profile.misplaced.max()
        if not forced and (
            mistimed > self._allowed(0.0, expected) or self._decay(profile, width) > _LONGEST_DECAY
        ):
            return 0
        table = [self._sweep(profile, width, 1).result]
        excess = math.inf
        for stage in range(1, len(_SUBSTEPS)):
            sweep = self._sweep(profile, width, _SUBSTEPS[stage])
            table, before = _extrapolate(table, sweep.result), excess
            trial = self._judge(profile, width, table, sweep, expected)
            excess = trial.excess
            # Two sweeps may agree by chance, and they do when both skip the same oscillation.
            if stage > 1 and (excess <= 1 or forced):
                self._accept(trial, profile, width)
                self._settled = sweep.result[:-2]
                return stage + 1
            hope = min(excess / before / 3, 1.0) ** (len(_SUBSTEPS) - 1 - stage)
            if not forced and (excess == math.inf or (stage > 2 and not excess * hope <= 1)):
                break
        return 0

    def _allowed(self, loss: float, expected: float) -> float:
        """The error allowed in a step's loss."""
        return self.care.tolerance * (min(self.system.scale, self.loss + loss + expected) + loss / 20) + TINY

    def _decay(self, profile: Profile, width: float) -> float:
        system = self.system
        return float(self._settled @ (system.exits * width + profile.total[system.hazards.group]))

    def _judge(
        self, profile: Profile, width: float, table: list[Floats], sweep: _Sweep, expected: float
    ) -> _Trial:
        care, group = self.care, self.system.hazards.group
        best, error = table[-1], table[-1] - table[-2]
        shape, loss = np.maximum(best[:-2], 0), max(float(best[-2]), 0.0)
        share, floor = np.maximum(shape, self.shape), np.full(len(shape), care.floor)
        if self._decay(profile, width) > 2:  # a state that gains on the rest may be all that survives
            floor[sweep.result[:-2] > self.shape] = 1e-280
        # When a hazard strikes within the step matters only as far as the shares change in that time.
        mobility = min(1.0, self.system.pace * width)
        changing = mobility * np.maximum(share, sweep.average) + np.abs(shape - self.shape)
        timing = float(changing @ profile.misplaced[group])
        mistimed = changing * (profile.misplaced / np.maximum(profile.total, 1))[group]
        loss_error = abs(float(error[-2])) + 1e-14 * abs(float(table[0][-2]))
        survival, allowed = math.exp(-self.loss), self._allowed(loss, expected)
        area, area_error = survival * float(best[-1]), survival * abs(float(error[-1]))
        # For the area, by contrast, it always matters when a hazard strikes.
        area_error += survival * width * min(float(share @ profile.misplaced[group]), 1.0)
        excess = max(
            float((np.abs(error[:-2]) / (share + floor)).max()) / care.tolerance,
            loss_error / allowed,
            area_error / (care.tolerance * abs(self.area + area) + TINY) if care.area else 0.0,
        )
        if timing > allowed or (mistimed > 10 * care.tolerance * (share + floor)).any():
            excess = math.inf  # more sweeps will not help
        # Where the extrapolation has not converged, its last correction says little about its error.
        shape_error = error[:-2] * np.where(np.abs(error[:-2]) > 2 * care.tolerance * share, _DISTRUST, 1)
        return _Trial(shape / shape.sum(), loss, area, shape_error, loss_error + timing, area_error, excess)

    def _accept(self, trial: _Trial, profile: Profile, width: float) -> None:
        self.loss_error += trial.loss_error + self._carry_error(profile, width, trial.shape, trial.loss)
        self._shape_error += trial.shape_error - trial.shape_error.sum() * trial.shape
        self.area_error += trial.area_error + trial.area * self.loss_error
        self.shape, self.loss, self.area = trial.shape, self.loss + trial.loss, self.area + trial.area

    def _sweep(self, profile: Profile, width: float, count: int) -> _Sweep:
        """Euler on the shape, arranged so that a shape in balance with the hazards stays exactly as it is.

        A strong hazard goes into the matrix. A mild one tilts the shape before the solve instead, so
        that the same factorisation serves many substeps.
        """
        system, span, group = self.system, width / count, self.system.hazards.group
        integrals, ends = profile.parts(count)
        shifting = profile.peak - profile.low > _STRONG
        strong = np.where(shifting, ends, _strong(profile.low / count, profile))
        solver = None if shifting.any() else system.solver(span, strong[0, group])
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
        return _Sweep(np.concatenate([shape, [loss, area]]), average / count)

    def _carry_error(self, profile: Profile, width: float, shape: Floats, loss: float) -> float:
        """Take the shape's error through the step, and return what it does to the loss."""
        system, group, error = self.system, self.system.hazards.group, self._shape_error
        if np.abs(error).max() == 0:
            return 0.0
        strong = _strong(profile.total, profile)
        solver = system.solver(width, strong[group])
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


def _extrapolate(table: list[Floats], result: Floats) -> list[Floats]:
    """The next row of Neville's table towards a substep of 0."""
    row, stage = [result], len(table)
    for order, above in enumerate(table, start=1):
        row.append(row[-1] + (row[-1] - above) / (_SUBSTEPS[stage] / _SUBSTEPS[stage - order] - 1))
    return row
