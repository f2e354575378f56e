"""Gauss-Seidel with a bound on the remainder, for chains that mix or end quickly.

The solution is d0 + d1 + ..., where each increment is G times the one before, and G >= 0 is the iteration
matrix. If low * d(k) <= d(k+2) <= high * d(k) in every component, then the same holds for all later
increments (the Collatz-Wielandt bounds), and the remainder lies between two geometric series. The two series
converge on each other when the increments die out, or much sooner when the increments all shrink by the same
factor. Increments are compared two sweeps apart, since they alternate on a bipartite graph. Only non-negative
numbers are added.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Floats, Ints, Sparse
from archrel.markov.graph import rows_of, same_pattern
from archrel.markov.kernels import add_product, in_place
from archrel.markov.linear.jump_chain import EPSILON, TOLERANCE, JumpChain, Unsuited, sample_moves
from archrel.markov.linear.structure import bandwidth_ordering

_SCALE = 2.0**400  # increments are scaled up, so that those lost to underflow are far below any double
_UNDERFLOW = 1e-290  # a scaled increment below this counts as zero
_TRIAL = 32  # the sweeps before progress is judged; this many cost less than setting up any other method
_THIN = 64  # the bandwidth up to which sparse LU is especially cheap
_THIN_BUDGET = 300  # the cost in sweeps of sparse LU with refinement at such a bandwidth
# The states on which cheap checks are made. The stride is a prime, so that it does not line up with a model's
# structure.
_SAMPLE = slice(None, None, 61)
_PILOT = 16  # the most sweeps in `typical_visits`, which needs only the right order of magnitude


class _Splitting(NamedTuple):
    """The splitting P = L + U, stored as one matrix [U L] with twice as many columns as states.

    A move to a state that is swept earlier is in the second half of the columns.
    """

    matrix: Sparse
    order: slice  # the order in which the states are swept


class GaussSeidel:
    """Sums the Gauss-Seidel increments, and raises `Unsuited` if they converge too slowly.

    `like` is the solver of another chain. If the two have the same sparsity pattern, its column indices are
    reused.
    """

    name = "Gauss-Seidel"

    def __init__(self, chain: JumpChain, like: GaussSeidel | None = None) -> None:
        self._chain = chain
        self._columns: dict[bool, Ints] = {}
        if like and same_pattern(chain.moves, like._chain.moves):
            self._columns = like._columns
        self._splittings: dict[bool, _Splitting] = {}

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        splitting = self._splitting(forward)
        total, before, pair = np.zeros((3, len(rhs)))
        progress, next_check, last_check = _Progress(self._chain.moves), 4, (0, np.inf)
        for done, first, second in _increments(splitting, rhs[splitting.order] * _SCALE, forward):
            total += np.add(first, second, out=pair)
            if done == next_check:
                # A sample gives narrower bounds than all the states do. So if the sample fails the tolerance,
                # the full check can be skipped.
                for part in (_SAMPLE, slice(None)):
                    low, high = _ratios(before[part], second[part])
                    rest, error = _remainder(low, high, pair[part], total[part])
                    if not error <= TOLERANCE:
                        break
                else:
                    rounding = self._rounding(splitting, forward, total + rest * pair)
                    rest, error = _remainder(low * (1 - rounding), high * (1 + rounding), pair, total)
                    if error + done / 2 * rounding <= TOLERANCE:
                        total += rest * pair
                        return total[splitting.order] / _SCALE
                    if high - low < rounding or done * rounding > TOLERANCE:  # more sweeps cannot help
                        break
                progress.check(done, high - low, pair, total)
                next_check, last_check = done + _sweeps_to_next_check(*last_check, done, error), (done, error)
            if done + 2 == next_check:
                before[:] = second
        raise Unsuited

    def typical_visits(self, start: Floats) -> Floats:
        """Estimate, up to a factor, how often long runs from `start` visit each state."""
        if not in_place():
            return start
        increments, leader = _increments(self._splitting(True), start / start.max(), True), None
        for _, first, second in islice(increments, _PILOT // 2):
            pair = first + second
            # A state with a twentieth of the visits will do, even if another has more.
            if leader is not None and pair[leader] * 20 >= pair.sum():
                break
            leader = pair.argmax()
        return pair

    def _splitting(self, forward: bool) -> _Splitting:
        if not in_place():
            raise Unsuited
        if forward not in self._splittings:
            moves, size = self._chain.moves, self._chain.size
            # States are mostly numbered in the order in which they were reached, and visits flow that way
            # too. Values flow against the moves, so a backward solve sweeps from the last state to the first,
            # unless most moves lead to earlier states.
            sources, targets, chances = sample_moves(moves)
            reverse = not forward and chances @ np.sign(targets - sources) > 0
            if reverse not in self._columns:
                columns, rows = moves.indices, rows_of(moves)
                if reverse:
                    columns, rows = size - 1 - columns[::-1], size - 1 - rows[::-1]
                self._columns[reverse] = np.multiply(columns < rows, size, dtype=columns.dtype) + columns
            data, starts = (
                (moves.data[::-1].copy(), moves.nnz - moves.indptr[::-1])
                if reverse
                else (moves.data, moves.indptr)
            )
            matrix = csr_array((data, self._columns[reverse], starts), shape=(size, 2 * size))
            self._splittings[forward] = _Splitting(matrix, slice(None, None, -1 if reverse else 1))
        return self._splittings[forward]

    def _rounding(self, splitting: _Splitting, forward: bool, weights: Floats) -> float:
        """Estimate the relative rounding error that two sweeps add.

        Within a sweep, a value passes through many updates. One more sweep, from `weights`, gives the mean
        number of updates on the way to each state. Rounding errors in the sums are independent, so they grow
        with the square root of that number. Those from normalizing the rows may all have one sign, so they
        grow with the number itself.
        """
        size, moves = len(weights), self._chain.moves
        work = np.zeros(2 * size)
        result = work[:size] if forward else work[size:]
        result[:] = weights
        _sweep(splitting.matrix, work, forward)
        updates = 2 * float(np.max(result / (weights + _UNDERFLOW), initial=1.0))
        terms = (
            np.diff(moves.indptr).max() + 2 + (np.bincount(moves.indices).max(initial=0) if forward else 0)
        )
        return EPSILON / 2 * (float(terms) * math.sqrt(updates) + updates)


def _sweep(matrix: Sparse, work: Floats, forward: bool) -> None:
    """Do one sweep in place, in an array `work` with two halves.

    Forward, the first half holds the right-hand side and becomes the increment, while the second half
    collects the next right-hand side. Backward, the first half holds the previous increment, and the second
    half holds the right-hand side and becomes the new increment.
    """
    size = matrix.shape[0]
    if forward:
        add_product(matrix, work[:size], work, left=True)
    else:
        add_product(matrix, work, work[size:])


def _increments(splitting: _Splitting, rhs: Floats, forward: bool) -> Iterator[tuple[int, Floats, Floats]]:
    """Yield the number of sweeps so far and the last two increments. The next step overwrites both."""
    size, done = len(rhs), 0
    work = np.zeros(3 * size)
    thirds = work.reshape(3, size)
    first, second = thirds[:2] if forward else thirds[1:]
    first[:] = rhs
    while True:
        _sweep(splitting.matrix, work[: 2 * size], forward)
        _sweep(splitting.matrix, work[size:], forward)
        done += 2
        yield done, first, second
        thirds[0] = thirds[2]
        thirds[1:] = 0


def _ratios(before: Floats, after: Floats) -> tuple[float, float]:
    """The least and the greatest factor by which a component has changed."""
    ratios = (after / before)[np.maximum(before, after) > _UNDERFLOW]
    high = float(ratios.max(initial=0.0))
    return float(ratios.min(initial=high)), high


def _remainder(low: float, high: float, pair: Floats, total: Floats) -> tuple[float, float]:
    """Return the remainder as a multiple of the last `pair` of terms, and a bound on the relative error."""
    if not high < 1:
        return 0.0, np.inf
    least, most = low / (1 - low), high / (1 - high)
    share = np.max(pair / (total + least * pair + _UNDERFLOW))
    return (least + most) / 2, float((most - least) / 2 * share)


def _sweeps_to_next_check(old_done: int, old_error: float, done: int, error: float) -> int:
    """The number of sweeps after which the error should meet the tolerance, if it falls as it last did.

    That number is capped at about a third of the sweeps done so far.
    """
    longest = max(4, done // 6 * 2)
    if not TOLERANCE < error < old_error < np.inf:
        return 2 if error < 10 * TOLERANCE else longest
    needed = (done - old_done) * math.log(error / TOLERANCE) / math.log(old_error / error + EPSILON)
    return min(longest, 2 * math.ceil(needed / 2))


class _Progress:
    """Raises `Unsuited` if the iteration will not finish within the sweeps that another method would cost."""

    def __init__(self, moves: Sparse) -> None:
        self._moves, self._budget = moves, _THIN_BUDGET
        self._seen: list[tuple[int, float, float, float]] = []

    def check(self, done: int, spread: float, pair: Floats, total: Floats) -> None:
        """Record and judge the progress. `spread` is the greatest ratio of two increments minus the least."""
        settled = float(np.mean(10 * done * pair[_SAMPLE] < total[_SAMPLE]))
        self._seen.append((done, spread, float(pair.sum()), settled))
        if done < _TRIAL or self._on_course(self._budget, total):
            return
        # This is the cost in sweeps of sparse LU with refinement on a two-dimensional grid. The bandwidth is
        # costly to find, so it is computed only if the decision depends on it.
        wide_budget = 600 + 3 * math.isqrt(len(total))
        if not self._on_course(wide_budget, total) or bandwidth_ordering(self._moves).bandwidth <= _THIN:
            raise Unsuited
        self._budget = wide_budget

    def _on_course(self, budget: int, total: Floats) -> bool:
        """Whether the trend over the latter half of the sweeps would finish within `budget` sweeps."""
        done, spread, mass, settled = self._seen[-1]
        old_done, old_spread, old_mass, old_settled = next(
            seen for seen in self._seen[::-1] if seen[0] <= done / 2
        )
        intervals = (budget - done) / (done - old_done)  # how many more such intervals the budget allows
        if intervals <= 0:
            return False
        # The iteration can finish in three ways: the ratios converge, the increments die out, or the share of
        # states that have converged grows to 1.
        closing = (
            10 * EPSILON < spread < old_spread
            and spread * (spread / old_spread) ** intervals < TOLERANCE / 1e3
        )
        dying = 0 < mass < old_mass and mass * (mass / old_mass) ** intervals <= TOLERANCE * total.sum()
        return bool(closing or dying or settled < 1 <= settled + (settled - old_settled) * intervals)
