"""Preconditioned GCROT(m, k), a Krylov method for chains whose LU factors would be too large.

Its answers are approximate, so `refinement` improves and checks them.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from archrel.arrays import Floats, Ints
from archrel.markov.graph import among, only, rows_of
from archrel.markov.linear.jump_chain import JumpChain, Unsuited
from archrel.markov.linear.sparse_lu import SparseLU
from archrel.markov.linear.structure import likely_moves, sweep_order

_MOST_SWEEPS = 200  # the limit on sweeps for the first guess; after that, Krylov steps gain more


class GCROT:
    """GCROT with symmetric Gauss-Seidel as its preconditioner.

    The unknowns are scaled by the current solution, so that small components count as much as large ones.

    A sweep has two or three stages. Each stage solves exactly for a subset of the moves, and takes the flow
    along the other moves from the stage before. The first subset is the backward moves, and the second is the
    forward moves. The third is all but the rare moves, and is used only if it is cheap to factor. One sweep
    solves a chain whose cycles are all short.
    """

    name = "GCROT"

    def __init__(self, chain: JumpChain, position: Ints) -> None:
        self._order, group = sweep_order(chain, position)
        moves = among(chain.moves, self._order)
        ahead = group[moves.indices] - group[rows_of(moves)]
        self._stages = [
            (SparseLU(only(moves, part), ordered=True), only(moves, ~part))
            for part in (ahead <= 0, ahead >= 0)
        ]
        if (usual := likely_moves(moves)) is not None:
            self._stages.append((SparseLU(only(moves, usual)), only(moves, ~usual)))

    def _sweep(self, solution: Floats, forward: bool, rhs: Floats | float = 0.0) -> Floats:
        for factors, others in self._stages:
            solution = factors.guess(rhs + (solution @ others if forward else others @ solution), forward)
        return solution

    def _restore(self, ordered: Floats) -> Floats:
        """Put a vector that is in sweep order back into the chain's own order."""
        solution = np.empty_like(ordered)
        solution[self._order] = ordered
        return solution

    def guess(self, rhs: Floats, forward: bool) -> Floats:
        increment = self._sweep(np.zeros(len(rhs)), forward, rhs[self._order])
        total = increment.copy()
        for _ in range(_MOST_SWEEPS):
            increment = self._sweep(increment, forward)
            total += increment
            # The total will scale the unknowns, so no component of it may still be growing fast.
            if np.all(increment <= total / 8):
                break
        return self._restore(total)

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        size, scale = len(scale), scale[self._order]
        rhs = self._sweep(np.zeros(size), forward, residual[self._order]) / scale
        norm = np.abs(rhs).max()
        if norm == 0:
            return np.zeros(size)
        operator = LinearOperator(
            (size, size), lambda z: z - self._sweep(z * scale, forward) / scale, dtype=float
        )
        try:
            # Two corrections of seven digits each reach the tolerance. With m + k = 28, the basis takes about
            # as much memory as the chain.
            solution = gcrotmk(operator, rhs / norm, rtol=1e-7, m=20, k=8, maxiter=12)[0]
        except (ValueError, np.linalg.LinAlgError) as error:  # GCROT met an overflow
            raise Unsuited from error
        return self._restore(solution * norm * scale)
