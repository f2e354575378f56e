"""Uniformization with steady-state detection.

p(t) is the sum over j of Poisson(j; rate * t) p(0) P^j, where P = I + Q / rate. No term is negative, so every
result keeps its digits. The series stops once the Poisson tail bounds the remainder of each result, or once
the iterates v = p(0) P^j have settled.

They have settled if v P = (1 - q) v + r, where q is the share that is absorbed in one jump and the residual r
is small. This covers a steady state (q = 0) and the quasi-stationary decay of a chain with exits. Suppose
that |r| <= d v + e in each component. Then taking r as 0 for m more jumps changes a result by at most m d
times itself, plus m sum(e) times its largest weight. That is a true bound, so a slow change that has hardly
begun cannot be mistaken for a steady state.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, diags_array

from archrel.arrays import Floats, Sparse, with_data
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator
from archrel.markov.kernels import add_product

TINY = 1e-300  # below this, numbers lose digits to underflow
NEGLIGIBLE = 1e-30  # an observed sum may always omit this share of the surviving probability mass
_TRUNCATION = 1e-9  # the relative error allowed for truncating the Poisson series
# The relative error allowed for each of the two error terms of steady-state detection. Together they are a
# tenth of the promised 1e-6.
_SETTLED = 5e-8
# The most jumps that steady-state detection may skip. Beyond this, d would have to be as small as the
# rounding error of one jump.
LONGEST_DETECTION = 2e7
# The uniformization rate is this many times the fastest state's rate. That gives every state a self-loop,
# which damps oscillation.
_SLACK = 1.02
_BLOCK_VALUES = 2**17  # the numbers in one block of iterates, which should fit a core's cache
_FEW_COLUMNS = 12  # up to this many columns of weights, a dense product is faster than a sparse one
# The most multiplications in one BLAS call. BLAS hands a larger call to its threads, and waiting for a free
# core can take ten times as long as a jump. For the same reason, dot products use `einsum`.
_SERIAL_PRODUCT = 2**16
_FIRST_JUDGMENT = 512  # the speed of convergence is not judged before this many jumps

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TransientProblem:
    """A chain and the weighted sums of p(t) to compute. Each sum is a column of non-negative weights."""

    chain: Generator
    observe: Sparse  # the weights of the sums wanted at each time; the last column is all ones
    integrate: Sparse  # the weights of the sums whose integrals from 0 are wanted
    # The Krylov method may miss an observed sum by this times the surviving mass times the largest weight.
    negligible: Floats | float


def largest(columns: Sparse) -> Floats:
    """The largest weight in each column."""
    top = np.zeros(columns.shape[1])
    np.maximum.at(top, columns.indices, columns.data)
    return top


def terms_needed(jumps: float) -> float:
    """Estimate the number of terms in the series for a time with `jumps` expected jumps."""
    return _SLACK * jumps + 12 * math.sqrt(jumps) + 32


def uniformize(
    problem: TransientProblem,
    start: Floats,
    times: Floats,
    *,
    required: int | None = None,
    budget: float = math.inf,
) -> tuple[Floats, Floats]:
    """Return the observed sums and the integrals at increasing `times`.

    If `required` is given, only that many of the times are sure to be in the result. The later ones are left
    out if neither the series nor steady-state detection seems likely to finish within `budget` jumps.
    """
    series = _Series(problem, start, times)
    returned, next_check, residuals = len(times), 64, [(0, math.inf)]
    while series.first < series.last:
        series.add_block()
        if series.jumps >= next_check and series.first < series.last:
            next_check = series.jumps + max(64, series.jumps // 12)
            residuals.append((series.jumps, series.detect()))
            if (
                required is not None
                and series.last == len(times)
                and _hopeless(residuals, series.remaining, budget)
            ):
                returned = series.last = max(series.first, required)
    if returned:
        settled = "" if series.last == returned else ", by when a steady state was detected"
        _log.info(
            "Transient solve on %d states: uniformization, %d jumps%s", len(start), series.jumps, settled
        )
    return series.values[:returned], series.integrals[:returned]


def _hopeless(residuals: list[tuple[int, float]], remaining: float, budget: float) -> bool:
    """Whether the residual, if it keeps falling as it has, is still too large after `budget` jumps."""
    jumps, residual = residuals[-1]
    if jumps + remaining <= budget or jumps < min(_FIRST_JUDGMENT, budget):
        return False
    earlier_jumps, earlier = next(seen for seen in reversed(residuals) if seen[0] <= jumps / 2)
    if jumps >= budget or remaining > LONGEST_DETECTION:
        return True
    intervals = (budget - jumps) / (jumps - earlier_jumps)
    return bool(residual * min(1.0, residual / (earlier + TINY)) ** intervals > _SETTLED / remaining)


class _Weights:
    """A matrix of weights, with a row for each state and a column for each wanted sum."""

    def __init__(self, columns: Sparse) -> None:
        self.largest_weight = largest(columns)
        self.columns = columns.toarray(order="F") if columns.shape[1] <= _FEW_COLUMNS else columns

    def apply(self, factors: Floats, block: Floats) -> Floats:
        """Compute `factors` @ `block` @ columns, in the cheaper order."""
        if len(factors) <= min(len(block), len(self.largest_weight) // _FEW_COLUMNS):
            return self.weigh(np.einsum("tj,js->ts", factors, block))
        return np.asarray(factors @ self.weigh(block))

    def weigh(self, rows: Floats) -> Floats:
        """Compute `rows` @ columns, in pieces that BLAS runs on one thread."""
        if not isinstance(self.columns, np.ndarray):
            return np.asarray(rows @ self.columns)
        step = _SERIAL_PRODUCT // (len(rows) * len(self.largest_weight))
        parts = (
            rows[:, s : s + step] @ self.columns[s : s + step] for s in range(0, len(self.columns), step)
        )
        return np.asarray(sum(parts))


class _Series:
    """The partial sums of the series. The times with indices from `first` up to `last` are unfinished."""

    def __init__(self, problem: TransientProblem, start: Floats, times: Floats) -> None:
        self._chain, self._times, self._rate = problem.chain, times, _SLACK * problem.chain.pace
        self._means = self._rate * times
        self._observe, self._integrate = _Weights(problem.observe), _Weights(problem.integrate)
        self.values = np.zeros((len(times), problem.observe.shape[1]))
        self.integrals = np.zeros((len(times), problem.integrate.shape[1]))
        self.first, self.last, self.jumps = 0, len(times), 0
        self._jump = _Jump(problem.chain, self._rate, self.remaining if len(times) else 0)
        # The last row is the iterate that the next block starts with.
        self._block = np.empty((int(np.clip(_BLOCK_VALUES // len(start), 8, 64)) + 1, len(start)))
        self._block[-1] = start

    @property
    def remaining(self) -> float:
        """The estimated number of jumps that the last unfinished time still needs."""
        return max(1.0, terms_needed(float(self._times[self.last - 1]) * self._chain.pace) - self.jumps)

    def add_block(self) -> None:
        """Compute the next block of iterates, add their terms, and finish the times that have converged."""
        from scipy.special import gammaln, pdtrc

        self._block[0] = self._block[-1]
        self._jump.fill(self._block)
        block, mass = self._block[:-1], float(self._block[-1].sum())
        if not math.isfinite(mass):
            raise AccuracyError("the state probabilities overflowed.")
        counts = np.arange(self.jumps, self.jumps + len(block))
        self.jumps += len(block)
        # Times whose mean number of jumps is forty standard deviations ahead are skipped, because their
        # Poisson probabilities underflow.
        near = min(self.last, int(self._means.searchsorted((20 + math.sqrt(self.jumps + 800)) ** 2)))
        active = slice(self.first, max(self.first, near))
        means = np.maximum(self._means[active, None], 5e-324)
        chances, tails = (
            np.exp(counts * np.log(means) - means - gammaln(counts + 1)),
            pdtrc(counts[-1], means),
        )
        # The probability of more jumps than each count.
        beyond = np.cumsum(np.hstack([tails, chances[:, :0:-1]]), axis=1)[:, ::-1]
        if len(means):
            self.values[active] += self._observe.apply(chances, block)
        whole = np.ones((int(active.stop < self.last), len(block)))  # one row serves all the later times
        spent = self._integrate.apply(np.vstack([beyond, whole]), block) / self._rate
        self.integrals[active] += spent[: len(means)]
        if len(whole):
            self.integrals[active.stop : self.last] += spent[-1]
        for tail in tails[:, 0].tolist():
            if tail * mass > TINY and (tail > _TRUNCATION or not self._within(tail * mass, mass)):
                break
            self.first += 1
        if mass <= TINY:  # nothing is left to add at any time
            self.first = self.last

    def _within(self, rest: float, mass: float) -> bool:
        """Whether leaving out the probability `rest` is negligible at the first unfinished time."""
        values, integrals, time = self.values[self.first], self.integrals[self.first], self._times[self.first]
        return bool(
            (rest * time * self._integrate.largest_weight <= _TRUNCATION * integrals).all()
            and ((rest - NEGLIGIBLE * mass) * self._observe.largest_weight <= _TRUNCATION * values).all()
        )

    def detect(self) -> float:
        """Finish the distant times if the iterates have settled, and return the relative residual."""
        before, current = self._block[-2:]
        mass, remaining = float(before.sum()), self.remaining
        leak = float(np.einsum("s,s", before, self._chain.exits)) / mass / self._rate
        residual = np.abs(current - (1 - leak) * before)
        # Only times by which this many jumps have almost surely been made (by eleven standard deviations) can
        # be finished.
        far = slice(
            int(((1 - leak) * self._means).searchsorted((6 + math.sqrt(self.jumps + 36)) ** 2)), self.last
        )
        excess = remaining * float(np.maximum(residual - _SETTLED * (1 - leak) / remaining * before, 0).sum())
        if far.start < far.stop and excess <= _SETTLED * mass and remaining <= LONGEST_DETECTION:
            decay = (-self.jumps * math.log1p(-leak) - self._means[far] * leak)[:, None]
            # The expected number of further jumps, each weighted by the share that survives to it.
            jumps = -np.expm1(decay) / leak if leak > TINY else self._means[far, None] - self.jumps
            values = self.values[far] + np.exp(decay) * self._observe.weigh(current[None])
            integrals = self.integrals[far] + jumps / self._rate * self._integrate.weigh(current[None])
            lacking = np.maximum(excess - TINY - NEGLIGIBLE * values[:, -1:], 0)
            if (lacking * self._observe.largest_weight <= _SETTLED * values).all() and (
                max(excess - TINY, 0) * self._times[far, None] * self._integrate.largest_weight
                <= _SETTLED * integrals
            ).all():
                self.values[far], self.integrals[far], self.last = values, integrals, far.start
        return float(residual.sum()) / mass


class _Jump:
    """Multiplies a row vector by P.

    For a long series, P is first transposed and given its diagonal, which halves the cost of each product.
    """

    def __init__(self, chain: Generator, rate: float, products: float) -> None:
        self._matrix = with_data(chain.moves, chain.moves.data / rate)
        self._staying: Floats | None = 1 - chain.leaving / rate
        if products > 200:
            self._matrix, self._staying = csr_array(self._matrix.T + diags_array(self._staying)), None
        self._entries = np.flatnonzero(chain.entry)
        self._ending, self._entry = chain.ends / rate, chain.entry[self._entries]

    def fill(self, block: Floats) -> None:
        """Fill the rows after the first, each with the previous row times P."""
        for row, after in pairwise(block):
            if self._staying is None:
                after.fill(0)
            else:
                np.multiply(self._staying, row, out=after)
            add_product(self._matrix, row, after, left=self._staying is not None)
            if len(self._entries):
                after[self._entries] += np.einsum("s,s", row, self._ending) * self._entry
