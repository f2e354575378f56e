"""Gauss-Seidel sweeps with a bracket on the rest of the series, for chains that mix or end quickly.

The solution is d0 + d1 + ..., where each increment is G times the one before and G >= 0. If
low d(k) <= d(k+2) <= high d(k) in every component, then the same holds for all later increments
(Collatz and Wielandt), and the rest of the series lies between two geometric ones. The bracket closes
when the increments die out, or much sooner when they settle into one shape. Increments are compared
two apart since they alternate on a bipartite graph. Only non-negative numbers are added.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from archrel.arrays import Floats, Ints
from archrel.markov.graph import rows_of
from archrel.markov.linear.jumps import EPSILON, TOLERANCE, Jumps, Unsuited

_MOST_SWEEPS = 600
_CACHED_BITS = 16  # 2**16 states' values fit in a core's cache
_LIFT = 2.0**400  # increments are scaled up, so that those lost to underflow are far below any double
_LOST = 1e-290


class _Strip(NamedTuple):
    """Some states that are updated at once, and the entries of the matrix that feed them."""

    states: slice
    entries: Ints
    receivers: Ints
    givers: Ints


class _Layout(NamedTuple):
    strips: list[_Strip]
    rounding: float  # bounds the relative error of one update


class Sweeps:
    def __init__(self, chain: Jumps, like: Sweeps | None = None) -> None:
        self._moves = moves = chain.moves
        self._layouts: dict[bool, _Layout] = {}
        self._matrices: dict[bool, list[coo_array[np.float64, tuple[int, int]]]] = {}
        if like and all(
            np.array_equal(getattr(moves, part), getattr(like._moves, part)) for part in ("indptr", "indices")
        ):
            self._layouts = like._layouts

    def _lay_out(self, forward: bool) -> _Layout:
        size, sources, targets = self._moves.shape[0], rows_of(self._moves), self._moves.indices
        receivers, givers = (targets, sources) if forward else (sources, targets)
        # A strip as long as a typical move loses little against updating one state at a time.
        typical = np.abs(sources[::97] - targets[::97]).sum() / max(1, len(targets[::97]))
        bits = min(_CACHED_BITS, int(np.log2(max(min(typical, size / 8), size / 512, 512))))
        count = ((size - 1) >> bits) + 1
        strip = (receivers >> bits).astype(np.min_scalar_type(count - 1))
        # Within a strip, givers are read in rising order, or nearly so.
        order = (
            np.argsort(strip, kind="stable")
            if forward
            else np.lexsort(((givers >> _CACHED_BITS).astype(np.uint16), strip))
        )
        ends = np.searchsorted(strip, np.arange(count).astype(strip.dtype), side="right", sorter=order)
        strips, most = [], 0
        for k, entries in enumerate(np.split(order, ends[:-1])):
            local = receivers.take(entries) - (k << bits)
            strips.append(
                _Strip(slice(k << bits, min(size, (k + 1) << bits)), entries, local, givers.take(entries))
            )
            most = max(most, int(np.bincount(local).max(initial=0)))
        widest_row = int(np.diff(self._moves.indptr).max())
        return _Layout(strips if forward else strips[::-1], (most + widest_row + 2) * EPSILON / 2)

    def solve(self, given: Floats, forward: bool) -> Floats:
        if forward not in self._layouts:
            self._layouts[forward] = self._lay_out(forward)
        strips, rounding = self._layouts[forward]
        if forward not in self._matrices:
            self._matrices[forward] = [
                coo_array(
                    (self._moves.data.take(strip.entries), (strip.receivers, strip.givers)),
                    shape=(strip.states.stop - strip.states.start, len(given)),
                )
                for strip in strips
            ]
        updates = [
            (strip.states, matrix) for strip, matrix in zip(strips, self._matrices[forward], strict=True)
        ]
        # An increment passes up to one update a strip in each of two sweeps, with independent roundings.
        rounding *= np.sqrt(2 * len(strips))
        increment = np.zeros(len(given))
        for states, matrix in updates:
            increment[states] = given[states] * _LIFT + matrix @ increment
        total, masses = increment.copy(), [increment.sum()]
        for done in range(2, _MOST_SWEEPS, 2):
            before, pair = increment.copy(), np.zeros(len(given))
            for states, matrix in itertools.chain(updates, updates):
                increment[states] = new = matrix @ increment
                pair[states] += new
            total += pair
            masses.append(increment.sum())
            # A sample gives a narrower bracket than the whole, so it tells cheaply when to look no further.
            for part in (slice(None, None, 61), slice(None)):
                rest, error = _rest(before[part], increment[part], pair[part], total[part], rounding)
                if not error + done * rounding <= TOLERANCE:
                    break
            else:
                return (total + rest * pair) / _LIFT
            pace = TOLERANCE ** (done / _MOST_SWEEPS)
            if done >= 32 and not (error < pace or (masses[-1] / masses[done // 4]) ** 2 < pace):
                break
        raise Unsuited


def _rest(before: Floats, after: Floats, pair: Floats, total: Floats, rounding: float) -> tuple[float, float]:
    """The rest of the series as a multiple of its last `pair` of terms, and a bound on the relative error."""
    alive = np.maximum(before, after) > _LOST
    ratios = np.divide(after, before, out=np.full(len(after), np.nan), where=alive)
    high = np.fmax.reduce(ratios, initial=0.0) * (1 + rounding)
    low = np.fmin.reduce(ratios, initial=high) * (1 - rounding)
    if not high < 1:
        return 0.0, np.inf
    least, most = low / (1 - low), high / (1 - high)
    share = np.max(pair / (total + least * pair + _LOST))
    return float(least + most) / 2, float((most - least) / 2 * share)
