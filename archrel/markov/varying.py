"""Survival in a time-inhomogeneous Markov chain: one whose states have hazards that vary in time.

Results are given as the loss, which is -ln of the survival probability.

A small chain goes to the Magnus method, which works on dense matrices. A large one goes to extrapolated
implicit Euler, which needs only sparse solves. Both step from breakpoint to breakpoint, and skip periods that
repeat. Neither can replace the other: extrapolation can be over a hundred times slower on a small chain under
a smooth cycle, and the cost of the Magnus method grows with the cube of the number of states.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator

import numpy as np

from archrel.arrays import Floats
from archrel.errors import AccuracyError
from archrel.markov.extrapolation import Extrapolation, Tolerance, VaryingChain
from archrel.markov.generator import Generator
from archrel.markov.hazards import Hazards
from archrel.markov.periodic import periodic_rows
from archrel.markov.varying_magnus import FAILED, Magnus

# The most states for the Magnus method. Beyond this, its steps under a smooth hazard cost more than sparse
# ones.
MOST_DENSE = 40
MOST_DENSE_PERIODIC = 150  # that limit for periodic hazards, where only one period is solved

# The limit on the error estimate of extrapolation. The estimate is for a solution of one order lower than the
# one returned, so it errs on the high side.
ACCURACY = 7e-7
# The limit on the error estimate of the Magnus method. The estimate is for steps twice as long as those used,
# which err 4 to 16 times as much.
DENSE_ACCURACY = 3e-7
_NEGLIGIBLE = 1e-36  # an absolute error in the loss that is always accepted
_HARMLESS = 2.0**-200  # hazards multiplied by this are too small to change the distribution
_FEW_PERIODS = 3  # up to this many periods, integrating through each is as fast as using the periodicity

_log = logging.getLogger(__name__)


def survival_loss(chain: Generator, start: Floats, times: Floats, hazards: Hazards) -> Floats:
    """-ln of the chance that neither an exit nor a hazard has absorbed the chain by each time.

    The result is inf where that chance underflows. `start` sums to 1. Both the absolute and the relative
    error are below 1e-6.
    """
    return _losses(chain, start, times, hazards, 1.0)


def exposure(chain: Generator, start: Floats, times: Floats, hazards: Hazards) -> Floats:
    """The integral of p(t) @ hazards(t) up to each time, where the hazards do not absorb the chain.

    The absolute error is below 1e-6 as long as the result is below 750.
    """
    return _losses(chain, start, times, hazards, _HARMLESS) / _HARMLESS


def is_dense(chain: Generator, hazards: Hazards) -> bool:
    """Whether the chain is small enough for the Magnus method. The choice is logged."""
    periodicity = hazards.periodicity
    periodic = periodicity is not None and periodicity.onset < periodicity.period
    dense = chain.size <= (MOST_DENSE_PERIODIC if periodic else MOST_DENSE)
    _log.info(
        "%s states with hazards that vary%s: %s",
        f"{chain.size:,}",
        f" with period {float(periodicity.period):g}" if periodicity and periodicity.period else "",
        "commutator-free Magnus method" if dense else "extrapolated implicit Euler",
    )
    return dense


def _losses(chain: Generator, start: Floats, times: Floats, hazards: Hazards, scale: float) -> Floats:
    """The loss at each time, with the hazards multiplied by `scale`."""
    distinct, indices = np.unique(np.append(times, 0.0), return_inverse=True)
    losses = np.zeros(len(distinct))
    if len(distinct) > 1 and is_dense(chain, hazards):
        losses[1:] = _dense_losses(Magnus(chain, hazards, scale, absolute=scale != 1), start, distinct[1:])
    elif len(distinct) > 1:
        losses[1:] = _sparse_losses(VaryingChain(chain, hazards, scale), start, distinct[1:])
    return np.asarray(losses[indices[:-1]])


def _dense_losses(magnus: Magnus, start: Floats, times: Floats) -> Floats:
    """The loss at increasing, positive `times`, by the Magnus method."""
    row, periodicity = np.append(start, [0.0, 0.0]), magnus.hazards.periodicity
    if not (
        periodicity
        and periodicity.period
        and times[-1] > periodicity.onset + _FEW_PERIODS * periodicity.period
    ):
        return loss_of(magnus.advance(row[None], 0.0, times, DENSE_ACCURACY)[:, 0])
    early, late, losses = times[times <= periodicity.onset], times[times > periodicity.onset], np.zeros(0)
    if periodicity.onset:
        stops = np.union1d(early, periodicity.onset)
        rows = magnus.advance(row[None], 0.0, stops, DENSE_ACCURACY / 2, whole=True)[:, 0]
        row, losses = rows[-1], loss_of(rows[: len(early)])

    def late_losses(tolerance: float) -> Floats:
        return loss_of(
            periodic_rows(
                magnus.relative(), row, periodicity.onset, float(periodicity.period), late, tolerance
            )
        )

    # A relative error in one period becomes the same relative error in the loss. The absolute error is
    # limited too, so a large loss needs a second pass with a tighter tolerance.
    late_values = late_losses(DENSE_ACCURACY / 2)
    if (greatest := min(float(late_values.max()) / magnus.scale, 750)) > 2:
        late_values = late_losses(DENSE_ACCURACY / greatest)
    return np.append(losses, late_values)


def loss_of(rows: Floats) -> Floats:
    """The loss in rows of the Magnus method, from the smaller of the survival and its complement."""
    failed, alive = rows[..., FAILED], rows[..., :FAILED].sum(axis=-1)
    with np.errstate(divide="ignore"):
        return np.where(failed < alive, -np.log1p(-np.minimum(failed, 0.5)), -np.log(alive))


def tolerances(size: int, *, area: bool = False) -> Iterator[Tolerance]:
    """Yield ever stricter step tolerances. The caller tries each until its final error is small enough."""
    for relative, floor, longest in (
        (2e-8, 1e-3, 1),
        (2e-9, 1e-8, 1),
        (2e-10, 1e-16, 1 / 4),
        (1e-10, 1e-40, 1 / 16),
    ):
        yield Tolerance(relative, floor / size, longest, area)


def _sparse_losses(varying: VaryingChain, start: Floats, times: Floats) -> Floats:
    """The loss at increasing, positive `times`, by extrapolated implicit Euler."""
    losses, noise = np.full(len(times), math.inf), np.zeros(len(times), dtype=bool)
    relative = varying.scale == 1
    for tolerance in tolerances(len(start)):
        solver, good = Extrapolation(varying, start, tolerance), True
        for index, time in enumerate(times.tolist()):
            if not solver.underflowed:
                solver.advance(
                    time, min(solver.rough_loss(time), losses[index]) / 10 if relative else varying.scale
                )
            losses[index] = math.inf if solver.underflowed else solver.loss
            allowed = ACCURACY * min(solver.loss, 1.0) + _NEGLIGIBLE if relative else ACCURACY * varying.scale
            good &= solver.loss_error <= (varying.scale if solver.underflowed else allowed)
            # A loss within its own error is reported as 0. It comes from what the method leaves behind in a
            # state that is really empty, and is no chance of failing.
            noise[index] = solver.loss < 2 * solver.loss_error
        if good:
            return np.where(noise, 0.0, losses)
    raise AccuracyError(
        "the reliability under intensities that vary in time did not reach an accuracy of 1e-6"
    )
