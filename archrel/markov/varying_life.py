"""The mean time to absorption under hazards that vary in time.

It is the integral of the survival over all time, called the area here. The loss is -ln of the survival.
"""

from __future__ import annotations

import math

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.extrapolation import Extrapolation, VaryingChain
from archrel.markov.generator import Generator, Resolvent
from archrel.markov.hazards import Hazards
from archrel.markov.periodic import periodic_life
from archrel.markov.periodic_drift import FEWEST_PERIODS, drifted_row
from archrel.markov.varying import ACCURACY, DENSE_ACCURACY, is_dense, loss_of, tolerances
from archrel.markov.varying_magnus import AREA, FAILED, Magnus

FOREVER = 1e60  # a time at which every hazard is taken to have reached its final trend

_LAST_LOSS = 18.0  # at this loss the survival is about 1e-8, and the rest of the integral is negligible
# The most breakpoints to step through, by the Magnus method (True) and by extrapolation (False). That takes
# some ten seconds.
_MOST_BREAKPOINTS = {True: 30_000, False: 3000}
# A cycle cannot be followed for ever. So under cyclic hazards, survivors are assumed to live at most this
# many times the time that has passed.
_OUTLIVED = 1e12
# The most periods to follow. Beyond this, the rounding of the time moves the jumps within a period by over
# 1e-7 of its length.
_MOST_PERIODS = 1e9


def mean_life(chain: Generator, start: Floats, hazards: Hazards) -> float:
    """The integral of the survival over all time, or inf if it diverges. `start` sums to 1."""
    if is_dense(chain, hazards):
        return _integrate_survival(_MagnusSolver(Magnus(chain, hazards), start), chain, hazards)
    varying = VaryingChain(chain, hazards)
    for tolerance in tolerances(len(start), area=True):
        solver = Extrapolation(varying, start, tolerance)
        life = _integrate_survival(solver, chain, hazards)
        if life == math.inf or solver.area_error <= ACCURACY * solver.area:
            return life
    raise AccuracyError("the integral of the reliability did not reach a relative accuracy of 1e-6")


class _MagnusSolver:
    """Gives the Magnus method the interface of `Extrapolation`, so that one loop can drive either."""

    def __init__(self, magnus: Magnus, start: Floats) -> None:
        self.magnus, self.row = magnus, np.append(start, [0.0, 0.0])
        self.time, self.loss, self.area, self.distribution = 0.0, 0.0, 0.0, start

    def advance(self, end: float) -> None:
        rows = self.magnus.advance(
            self.row[None], self.time, np.array([end]), DENSE_ACCURACY / 4, whole=True, area=True
        )
        self._arrive(end, rows[0, 0])

    def drift(self, period: float, count: int) -> None:
        """Advance by `count` periods of hazards whose level drifts, solving only a few of those periods."""
        row = drifted_row(self.magnus, self.row, self.time, period, count, DENSE_ACCURACY / 4)
        self._arrive(self.time + count * period, row)

    def _arrive(self, time: float, row: Floats) -> None:
        self.time, self.row = time, row
        self.loss, self.area = float(loss_of(self.row)), float(self.row[AREA])
        self.distribution = self.row[:FAILED] / (self.row[:FAILED].sum() or 1)

    def whole_area(self, period: float) -> float:
        """The integral of the survival over all time, given that the hazards repeat from now on."""
        return self.area + periodic_life(
            self.magnus, self.row[:FAILED], self.time, period, DENSE_ACCURACY / 4
        )


def _integrate_survival(solver: _MagnusSolver | Extrapolation, chain: Generator, hazards: Hazards) -> float:
    """Integrate to ever doubling times, until the rest of the integral is negligible or has a closed form.

    It has one if the hazards become constant or periodic, or if the survival falls as a power of the time.
    """
    # The mean life under the exits alone, without the hazards, bounds the rest of the integral.
    longest = np.full(chain.size, FOREVER)
    if chain.leading_to(chain.exits > 0).all():
        longest = Resolvent(chain).life()
    end, periodicity, losses = (
        _first_stop(hazards, float(solver.distribution @ longest)),
        hazards.periodicity,
        [0.0, 0.0],
    )
    while end < FOREVER:
        if periodicity and solver.time >= periodicity.onset and not periodicity.period:
            final = hazards.final_rates(periodicity.onset)
            if not chain.leading_to(chain.exits + final > 0).all():
                return math.inf
            return solver.area + math.exp(-solver.loss) * float(
                Resolvent(chain, final).visits(solver.distribution).sum()
            )
        # A period is worth solving as a whole only if the system may live to see its end.
        if periodicity and solver.time >= periodicity.onset and 64 * end > periodicity.period:
            return solver.whole_area(float(periodicity.period))
        _advance(
            solver,
            periodicity.onset if periodicity and solver.time < periodicity.onset < end else end,
            hazards,
        )
        life_left = float(solver.distribution @ longest)
        if hazards.breakpoint_periodicity and hazards.breakpoint_periodicity.period:
            life_left = min(life_left, _OUTLIVED * solver.time)
        if math.exp(-solver.loss) * life_left <= 1e-8 * solver.area:
            return solver.area
        losses.append(solver.loss)
        end = 2 * solver.time
    # The survival is still not negligible. If it falls as t^-power, the rest has a closed form.
    power, earlier_power = (losses[-1] - losses[-2]) / math.log(2), (losses[-2] - losses[-3]) / math.log(2)
    if max(power, earlier_power) <= 1 + 1e-7:
        return math.inf
    rest = math.exp(-solver.loss) * solver.time / max(power - 1, 1e-7)
    if rest * (abs(power - earlier_power) + 1e-9) > 1e-7 * (solver.area + rest) * (power - 1):
        raise AccuracyError("the reliability falls too slowly for its integral to be found")
    return solver.area + rest


def _advance(solver: _MagnusSolver | Extrapolation, end: float, hazards: Hazards) -> None:
    """Advance to `end`, or to within one period of it.

    Raises `AccuracyError` at once if the rest of the integral seems to have too many breakpoints.
    """
    dense, pattern, periodicity = (
        isinstance(solver, _MagnusSolver),
        hazards.breakpoint_periodicity,
        hazards.periodicity,
    )
    needed = min(
        solver.time * _LAST_LOSS / solver.loss if solver.loss else end,
        periodicity.onset if periodicity else math.inf,
    )
    if isinstance(solver, _MagnusSolver) and pattern and pattern.period:
        period = float(pattern.period)
        if end > _MOST_PERIODS * period:
            raise AccuracyError(f"the system may last for over {_MOST_PERIODS:g} periods of its intensities")
        # A peak may be centred on the onset, so interpolation starts only at twice that time.
        if (
            solver.time >= 2 * pattern.onset
            and (count := int((end - solver.time) // period)) >= FEWEST_PERIODS
        ):
            solver.drift(period, count)
            return
        needed = min(needed, 4 * max(pattern.onset, FEWEST_PERIODS * period))
    count, most = len(hazards.breakpoints(solver.time, end)), _MOST_BREAKPOINTS[dense]
    if count > most or (count > most / 100 and count * needed / (end - solver.time) > most):
        raise AccuracyError(f"the intensities change too often to follow beyond time {solver.time:g}")
    solver.advance(end)


def _first_stop(hazards: Hazards, life: float) -> float:
    """The first time to integrate to, which is a power of 2.

    It is well below `life`, the mean life without hazards, and no hazard's integral up to it exceeds 1.
    """
    time = 1.0 if life >= FOREVER / 2 else min(math.ldexp(1 / 16, math.frexp(life)[1]), 1.0)
    while time > 1e-250 and max(float(law.cumulative(0.0, time)) for law in hazards.laws) > 1:
        time /= 16
    return time
