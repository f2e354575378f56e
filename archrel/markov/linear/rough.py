"""Fast solvers that may be wrong, for `refinement` to improve and check: sparse LU, and Krylov's."""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from archrel.arrays import Floats, Ints, Sparse
from archrel.markov.graph import among, only, rows_of
from archrel.markov.linear.jumps import EPSILON, Jumps, Unsuited

_LARGEST_GROUP = 256
_GROUP_FILL = 100_000_000  # moves times the size of a group
_FIRST_SWEEPS = 10


def breadth_first_places(chain: Jumps) -> Ints:
    """Each state's place in an order that keeps moves short (Cuthill and McKee)."""
    return np.argsort(reverse_cuthill_mckee(chain.moves)[::-1]).astype(np.int32)


class Factors:
    """SuperLU's factors of I - moves, with no pivoting: they keep their signs, and only pivots lose digits."""

    def __init__(self, moves: Sparse, *, ordered: bool = False) -> None:
        # The added ulps keep the pivots of a nearly singular chain from reaching zero.
        matrix = (eye_array(moves.shape[0], format="csr") * (1 + 4 * EPSILON) - moves).T
        hubs = max(np.diff(moves.indptr).max(), np.bincount(moves.indices).max(initial=0)) > 1000
        try:
            self._factors = splu(
                matrix,
                # Minimum degree gives the least fill, but takes quadratic time on a hub.
                permc_spec="NATURAL" if ordered else "COLAMD" if hubs else "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                relax=1 if ordered else None,
                panel_size=1 if ordered else None,
                options={"SymmetricMode": True, "Equil": False},
            )
        except (RuntimeError, MemoryError) as error:
            raise Unsuited from error

    def guess(self, given: Floats, forward: bool) -> Floats:
        return np.asarray(self._factors.solve(given, "N" if forward else "T"), dtype=np.float64)

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        return self.guess(residual, forward)


def _grouped(chain: Jumps, place: Ints) -> Ints:
    """`place`, with one place for all of each small set of states that swap much faster than they leave."""
    moves, seen = chain.moves, 0
    for least in [*10.0 ** -np.arange(1, 13), 0]:
        usual = moves.data > least
        if usual.sum() == seen:
            continue
        seen, label = usual.sum(), connected_components(only(moves, usual), connection="strong")[1]
        sizes, source = np.bincount(label), label[chain.sources]
        small = sizes <= min(_LARGEST_GROUP, max(4, _GROUP_FILL // moves.nnz))
        if not small.any():
            break
        # A group's factors grow with its size, so a larger one must be left more rarely to pay.
        leaving = np.bincount(source, moves.data * (source != label[moves.indices]), len(sizes))
        small &= (leaving * sizes < 1) | (least == 0)
        first = np.full(len(sizes), chain.size)
        np.minimum.at(first, label, place)
        place = np.where(small[label], first[label], place)
    return place


class Krylov:
    """GCROT on the error relative to the answer so far, preconditioned by symmetric Gauss-Seidel.

    States are swept in the order of their strong components, and a few that swap quickly are solved
    as one group. One sweep thus solves a chain whose loops are all short.
    """

    def __init__(self, chain: Jumps, place: Ints) -> None:
        place = _grouped(chain, place)
        # SciPy numbers components against the direction of the moves. Only speed depends on that.
        self._order = np.lexsort((place, -connected_components(chain.moves, connection="strong")[1]))
        group = np.cumsum(np.diff(place[self._order], prepend=-1) != 0)
        moves = among(chain.moves, self._order)
        ahead = group[moves.indices] - group[rows_of(moves)]
        self._down = Factors(only(moves, ahead >= 0), ordered=True)
        self._up = Factors(only(moves, ahead <= 0), ordered=True)
        self._ahead, self._back = only(moves, ahead > 0), only(moves, ahead < 0)
        self.between_groups = self._restore(self._ahead.sum(axis=1) + self._back.sum(axis=1))

    def _sweep(self, given: Floats, forward: bool) -> Floats:
        half = self._up.guess(given, forward)
        return self._down.guess(given + (half @ self._back if forward else self._back @ half), forward)

    def _rest(self, vector: Floats, forward: bool) -> Floats:
        """What a sweep makes of `vector` with nothing given."""
        half = self._up.guess(vector @ self._ahead if forward else self._ahead @ vector, forward)
        return self._down.guess(half @ self._back if forward else self._back @ half, forward)

    def _restore(self, ordered: Floats) -> Floats:
        found = np.empty_like(ordered)
        found[self._order] = ordered
        return found

    def lingering(self) -> Floats:
        """Roughly how the visits of the longest runs are spread."""
        spread = np.ones(len(self._order))
        for _ in range(_FIRST_SWEEPS):
            spread = self._rest(spread, True)
        return self._restore(spread)

    def guess(self, given: Floats, forward: bool) -> Floats:
        increment = self._sweep(given[self._order], forward)
        total = increment.copy()
        for done in range(20 * _FIRST_SWEEPS):
            increment = self._rest(increment, forward)
            total += increment
            # Until the increments fall everywhere, the total is no measure of the answer's size.
            if not increment.any() or (done >= _FIRST_SWEEPS and np.all(increment <= total / 4)):
                break
        return self._restore(total)

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        scale = scale[self._order]
        given = self._sweep(residual[self._order], forward) / scale
        norm = np.abs(given).max()
        if not 0 < norm < np.inf:
            return self._restore(given)
        operator = LinearOperator(
            self._ahead.shape,
            lambda vector: vector - self._rest(vector * scale, forward) / scale,
            dtype=float,
        )
        try:
            found = gcrotmk(operator, given / norm, rtol=1e-7, m=20, k=8, maxiter=12)[0]
        except (ValueError, np.linalg.LinAlgError) as error:  # it met an overflow
            raise Unsuited from error
        return self._restore(found * norm * scale)
