"""exp(Q t) of a large stiff chain, by shift-and-invert Krylov projection.

M = (I - shift Q)^-1 maps the slow modes to eigenvalues near 1, and all the fast ones to about 0. So a few
products with M span the distribution after a long time, however many jumps that time holds. Each product is a
linear solve by `Absorbing`, which does not lose a slow rate beside a fast one.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from archrel.arrays import Bools, Floats
from archrel.errors import AccuracyError
from archrel.markov.generator import Resolvent
from archrel.markov.uniformization import NEGLIGIBLE, TINY, TransientProblem, largest, uniformize

# Two projections of different sizes must agree to this relative error, which is well above the 1e-9 of the
# linear solves.
_AGREEMENT = 2e-8
# The rounding noise in a result, as a fraction of that result's earlier average among the survivors.
_NOISE = 1e-10
# Within one projection, the surviving mass may fall to this fraction of its upper bound, so that the noise
# stays small beside it.
_DEEPEST_FALL = 1e-4
_SHIFTS_IN_HORIZON = 20  # the horizon divided by the shift; about 20 needs the fewest basis vectors
_WINDOW = 256  # the largest ratio of the last time to the first among the times that share one shift
_NARROW = 4  # that ratio for a second try, after the wide window has failed
# The sizes of the basis at which agreement is tested.
_SIZES = (8, 12, 16, 22, 30, 40, 52, 66, 82, 100, 125, 150)
_ENOUGH = 52  # beyond this many basis vectors, early times are left for a shorter shift
_SQUARINGS = 16  # the time grid has 2^16 steps, so the first time of a window is still 256 steps in
_STENCIL = 8  # the number of grid points used to interpolate at one time
_MAX_RESTARTS = 300  # enough for the survival to underflow if it falls by _DEEPEST_FALL each time
_FEW_JUMPS = 500  # up to this many expected jumps, uniformization is cheaper than the smallest basis

# The Pade approximant of exp(z) with degrees 4 and 5: it is L-stable, so fast modes vanish.
_ZEROS = np.roots([1 / 3024, 1 / 126, 1 / 12, 4 / 9, 1])
_POLES = np.roots([-1 / 15120, 5 / 3024, -5 / 252, 5 / 36, -5 / 9, 1])

_log = logging.getLogger(__name__)


def project(
    problem: TransientProblem, start: Floats, times: Floats, solves: float = math.inf
) -> tuple[Floats, Floats]:
    """Return the observed sums and the integrals at increasing, positive `times`.

    Raises `AccuracyError` if that takes more than `solves` products with M.
    """
    solver = _ShiftInvert(problem, solves)
    values, integrals, restarted = _march(problem, solver, start, times, 2.0)
    survival = values[:, -1]
    if restarted and survival[-1] < 1e-3 * start.sum():
        # The last survivors may stem from states that were lost in the noise at a restart. So the solve is
        # repeated with other restart times, and must agree.
        again = _march(problem, solver, start, times, 1.7)[0][:, -1]
        if not (np.abs(again - survival) <= 5 * _AGREEMENT * survival + 1e3 * TINY).all():
            raise AccuracyError(
                f"a reliability of about {survival[-1]:.0e} is too small to find to six digits."
            )
    _log.info("Transient solve on %d states: shift-and-invert Krylov, %d solves", len(start), solver.solves)
    return values, integrals


def _march(
    problem: TransientProblem, solver: _ShiftInvert, start: Floats, times: Floats, growth: float
) -> tuple[Floats, Floats, bool]:
    """Return the observed sums, the integrals, and whether a restart was needed.

    The step between two restarts may lengthen by the factor `growth` each time.
    """
    values = np.zeros((len(times), problem.observe.shape[1]))
    integrals = np.zeros((len(times), problem.integrate.shape[1]))
    whole = replace(problem, observe=csr_array(eye_array(len(start))), negligible=NEGLIGIBLE)
    now, step_size, pending = 0.0, math.inf, np.arange(len(times))
    for _ in range(_MAX_RESTARTS):
        window = _WINDOW
        while len(pending) and (spans := times[pending] - now)[0] <= 8 * step_size:
            spans = spans[spans <= spans[0] * window]
            new_values, new_integrals, good = _attempt(problem, solver, start, spans)
            done = pending[: len(spans)][good]
            values[done] = new_values[good]
            integrals[done] += new_integrals[good]
            pending = np.setdiff1d(pending, done)
            if not good.any():
                if spans[-1] <= _NARROW * spans[0]:
                    break
                window = _NARROW
        if not len(pending):
            return values, integrals, now > 0
        # The next time is too far for one projection. Advance the whole distribution part of the way, and
        # restart from there.
        step_size = min(growth * step_size, (times[pending[0]] - now) / growth)
        while not (step := _attempt(whole, solver, start, np.array([step_size]), denoise=False))[2][0]:
            step_size /= 4
        now, start = now + step_size, step[0][0]
        integrals[pending] += step[1][0]
        if start.sum() < TINY:
            return values, integrals, True
    raise AccuracyError(f"the state probabilities did not converge at time {times[pending[0]]:g}")


class _ShiftInvert:
    """Multiplies a row vector by M, and keeps its solver for as long as the shift suits the horizon."""

    def __init__(self, problem: TransientProblem, solves: float) -> None:
        self._problem, self._most, self.solves = problem, solves, 0
        self._factors: Resolvent | None = None
        self.shift = math.inf

    def prepare(self, horizon: float) -> None:
        shift = horizon / _SHIFTS_IN_HORIZON
        if not 0.7 * shift <= self.shift <= 1.4 * shift:
            self.shift, self._factors = shift, Resolvent(self._problem.chain, 1 / shift, like=self._factors)

    def __call__(self, row: Floats) -> Floats:
        assert self._factors is not None
        self.solves += 1
        if self.solves > self._most:
            raise AccuracyError("the state probabilities converge too slowly.")
        result = self._factors.visits(np.maximum(row, 0))
        if row.min() < 0:
            result = result - self._factors.visits(np.maximum(-row, 0))
        return result / self.shift


def _attempt(
    problem: TransientProblem, solver: _ShiftInvert, start: Floats, times: Floats, *, denoise: bool = True
) -> tuple[Floats, Floats, Bools]:
    """Make one projection. Returns the observed sums, the integrals, and which times can be trusted.

    With `denoise`, a value that cannot be told from noise is set to 0.
    """
    if problem.chain.pace * times[-1] <= _FEW_JUMPS:
        return *uniformize(problem, start, times), np.ones(len(times), dtype=bool)
    solver.prepare(float(times[-1]))
    mass = float(start.sum())
    space = _Arnoldi(problem, solver, start / mass)
    smaller = 0
    for size in _SIZES:
        space.grow(size)
        if space.exhausted or size == _SIZES[-1]:
            break
        if smaller:
            early, late = space.check(times[[0, -1]], smaller)[2]
            # If only the early times still disagree, a shorter shift helps more than a larger basis.
            if late and (early or (size >= _ENOUGH and times[-1] > _NARROW * times[0])):
                break
        smaller = size
    values, integrals, good = space.check(times, smaller, denoise=denoise)
    return mass * values, mass * integrals, good & space.resolves(times)


class _Arnoldi:
    """An Arnoldi basis of w, w M, w M^2, ..., where w = start M is the distribution averaged over time.

    The basis is orthonormal under the weights 1 / w. In that norm the chain cannot amplify a vector, mass is
    conserved exactly, and a rare state counts in proportion to its own size.
    """

    def __init__(self, problem: TransientProblem, solver: _ShiftInvert, start: Floats) -> None:
        self._problem, self._solver = problem, solver
        average = solver(start)
        self._mass = float(average.sum())
        self._average = average / self._mass
        self._scale = np.sqrt(np.maximum(self._average, 1e-280))
        self._basis = np.empty((_SIZES[-1] + 1, len(start)))
        self._basis[0] = self._average / self._scale
        self._matrix = np.zeros((_SIZES[-1] + 1, _SIZES[-1]))
        self._size, self._residual, self._decay = 0, 1.0, 0.0
        self.exhausted = False

    def grow(self, size: int) -> None:
        """Extend the basis to `size` vectors, or until it is `exhausted`: M leads to no new direction."""
        while self._size < size and not self.exhausted:
            last, basis = self._size, self._basis[: self._size + 1]
            row = self._solver(basis[last] * self._scale)
            if last == 0:
                # By the Collatz-Wielandt bound, no part of the chain, however rare, decays more slowly than
                # this rate.
                seen = row > 1e-250
                self._decay = max(float((self._average[seen] / row[seen]).min()) - 1, 0) / self._solver.shift
            row /= self._scale
            for _ in range(2):
                overlap = basis @ row
                row -= overlap @ basis
                self._matrix[: last + 1, last] += overlap
            norm = float(np.linalg.norm(row))
            self._size += 1
            self.exhausted = norm < 1e-6 and self._residual * np.abs(row / self._scale).max() < 1e-12
            self._residual *= norm
            if not self.exhausted:
                self._matrix[last + 1, last] = norm
                self._basis[last + 1] = row / norm

    def check(self, times: Floats, smaller: int, *, denoise: bool = False) -> tuple[Floats, Floats, Bools]:
        """Return the observed sums, the integrals, and the times at which a second projection agrees.

        The second uses only `smaller` basis vectors, and a coarser grid so that its rounding errors differ.
        """
        problem = self._problem
        values, integrals, mass = self._results(times, self._size, _SQUARINGS)
        other = self._results(times, self._size if self.exhausted else smaller, _SQUARINGS - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            noise = _NOISE * np.abs(mass)[:, None] * (self._average @ problem.observe) + TINY
            allowed = noise + problem.negligible * np.abs(mass)[:, None] * largest(problem.observe)
            good = (np.abs(values - other[0]) <= _AGREEMENT * values + allowed).all(axis=1)
            good &= (np.abs(integrals - other[1]) <= _AGREEMENT * integrals + TINY).all(axis=1)
            values[values <= (noise + 2 * np.abs(values - other[0]) if denoise else 0)] = 0
        return values, np.maximum(integrals, 0), good

    def resolves(self, times: Floats) -> Bools:
        """Mark the times at which the surviving mass is well above the noise, or has surely underflowed."""
        envelope, mass = self._envelope(times), self._results(times, self._size, _SQUARINGS)[2]
        return (mass >= _DEEPEST_FALL * envelope) | (envelope < TINY)

    def _envelope(self, times: Floats) -> Floats:
        """The mass that would survive at the slowest possible rate of decay."""
        return np.asarray(self._mass * np.exp(-self._decay * times))

    def _results(self, times: Floats, size: int, squarings: int) -> tuple[Floats, Floats, Floats]:
        """The observed sums, the integrals and the surviving mass, from the first `size` basis vectors."""
        shift, problem = self._solver.shift, self._problem
        # A poor projection may overflow. It then fails the test of agreement.
        with np.errstate(over="ignore", invalid="ignore"):
            ends, stays = _exponential(self._matrix[:size, :size], times / shift, squarings)
            rows = self._basis[:size] * (self._mass * self._scale)
            values, integrals = ends @ (rows @ problem.observe), shift * stays @ (rows @ problem.integrate)
            return np.asarray(values), np.asarray(integrals), ends @ rows.sum(axis=1)


def _exponential(matrix: Floats, times: Floats, squarings: int) -> tuple[Floats, Floats]:
    """Return exp(A t) H^-1 e1 and its integral from 0, with a row for each t.

    H is `matrix`, A = I - H^-1, and e1 is the first unit vector. Both results are computed by repeated
    squaring at the nearest points of a grid of 2^`squarings` steps, and then interpolated.
    """
    span = times[-1] / 2**squarings
    step, first_end, first_stay = _short_step(matrix, span)
    positions = times / span
    steps = positions.astype(int) - _STENCIL // 2  # counted from the end of the first step
    ends, stays = np.tile(first_end, (len(times), 1)), np.tile(first_stay, (len(times), 1))
    power, stay = step, first_stay
    for digit in range(squarings):
        if (due := (steps >> digit) % 2 == 1).any():
            ends[due], stays[due] = ends[due] @ power, stay + stays[due] @ power
        power, stay = power @ power, stay + stay @ power
    nodes = np.arange(_STENCIL)
    offsets = (positions - steps - 1)[:, None] - nodes
    at_times, until_times = np.zeros_like(ends), np.zeros_like(stays)
    for node in nodes:
        others = nodes != node
        weights = (offsets[:, others] / (node - nodes[others])).prod(axis=1, keepdims=True)
        at_times += weights * ends
        until_times += weights * stays
        ends, stays = ends @ step, first_stay + stays @ step
    return at_times, until_times


def _short_step(matrix: Floats, span: float) -> tuple[Floats, Floats, Floats]:
    """Return exp(A span) transposed, exp(A span) H^-1 e1, and the integral of the latter over the span.

    H is numerically singular, so it is never inverted. Each factor of the Pade approximant is a solve with a
    combination of H and I, and H^-1 cancels against the one factor that has a pole but no zero.
    """
    step = np.eye(len(matrix), dtype=complex)
    slope, stay = span * (matrix - step), np.zeros(len(matrix), dtype=complex)
    for pole, zero in zip(_POLES, [*_ZEROS, math.inf], strict=True):
        solved = np.linalg.solve(matrix - slope / pole, step)
        stay += (1 / pole - 1 / zero) * solved[:, 0]
        step = (matrix - slope / zero) @ solved
    return step.real.T.copy(), solved.real[:, 0], span * stay.real
