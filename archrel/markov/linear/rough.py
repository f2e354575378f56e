"""Fast solvers that may be wrong, for `refinement` to improve and check: sparse LU, and Krylov's."""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import LinearOperator, gcrotmk, splu

from archrel.arrays import Floats, Ints, Sparse
from archrel.markov.graph import among, only, rows_of
from archrel.markov.linear.jumps import EPSILON, Jumps, Unsuited
from archrel.markov.linear.structure import hubs, skeleton, sweep_order

_FIRST_SWEEPS, _MOST_SWEEPS = 10, 200


class Factors:
    """SuperLU's factors of I - moves. With no row swaps they keep their signs: only pivots lose digits."""

    def __init__(self, moves: Sparse, *, ordered: bool = False) -> None:
        # The added ulps keep the pivots of a nearly singular chain from reaching zero.
        matrix = (eye_array(moves.shape[0], format="csr") * (1 + 4 * EPSILON) - moves).T
        try:
            self._factors = splu(
                matrix,
                # Minimum degree gives the least fill, but takes quadratic time on a hub.
                permc_spec="NATURAL" if ordered else "COLAMD" if hubs(moves).any() else "MMD_AT_PLUS_A",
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


class Krylov:
    """GCROT on the error relative to the answer so far, preconditioned by symmetric Gauss-Seidel.

    A sweep is a series of stages. Each solves for some of the moves exactly, and takes the flow along
    the others from the stage before: the backward moves, then the forward ones, and then, if they
    are cheap to factor, all but the rare ones. One sweep solves a chain whose loops are all short.
    """

    def __init__(self, chain: Jumps, place: Ints) -> None:
        self._order, group = sweep_order(chain, place)
        moves = among(chain.moves, self._order)
        ahead = group[moves.indices] - group[rows_of(moves)]
        self._stages = [
            (Factors(only(moves, part), ordered=True), only(moves, ~part))
            for part in (ahead <= 0, ahead >= 0)
        ]
        lagging = ahead != 0
        if (usual := skeleton(moves)) is not None:
            self._stages.append((Factors(only(moves, usual)), only(moves, ~usual)))
            lagging &= ~usual
        self._lagging = only(moves, lagging).sum(axis=1)

    def _sweep(self, found: Floats, forward: bool, given: Floats | float = 0.0) -> Floats:
        for factors, others in self._stages:
            found = factors.guess(given + (found @ others if forward else others @ found), forward)
        return found

    def _restore(self, ordered: Floats) -> Floats:
        found = np.empty_like(ordered)
        found[self._order] = ordered
        return found

    def lingering(self) -> tuple[Floats, Floats]:
        """Roughly how the visits of the longest runs are spread, and those of them that hold a sweep up."""
        visits = np.ones(len(self._order))
        for _ in range(_FIRST_SWEEPS):
            visits = self._sweep(visits, True)
        return self._restore(visits), self._restore(visits * self._lagging)

    def guess(self, given: Floats, forward: bool) -> Floats:
        increment = self._sweep(np.zeros(len(given)), forward, given[self._order])
        total = increment.copy()
        for _ in range(_MOST_SWEEPS):
            increment = self._sweep(increment, forward)
            total += increment
            # While it still grows fast somewhere, the total is no measure of the answer's size there.
            if np.all(increment <= total / 8):
                break
        return self._restore(total)

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        size, scale = len(scale), scale[self._order]
        given = self._sweep(np.zeros(size), forward, residual[self._order]) / scale
        norm = np.abs(given).max()
        if norm == 0:
            return np.zeros(size)
        operator = LinearOperator(
            (size, size), lambda z: z - self._sweep(z * scale, forward) / scale, dtype=float
        )
        try:
            found = gcrotmk(operator, given / norm, rtol=1e-7, m=20, k=8, maxiter=12)[0]
        except (ValueError, np.linalg.LinAlgError) as error:  # it met an overflow
            raise Unsuited from error
        return self._restore(found * norm * scale)
