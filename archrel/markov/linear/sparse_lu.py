"""Sparse LU factorization by SuperLU. It is fast but can be inaccurate, so `refinement` checks it."""

from __future__ import annotations

import numpy as np
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu

from archrel.arrays import Floats, Sparse
from archrel.markov.linear.jump_chain import EPSILON, Unsuited
from archrel.markov.linear.structure import hubs


class SparseLU:
    """SuperLU's factors of I - `moves`. With `ordered`, the states are eliminated in the order given.

    No rows are swapped, so the entries of the factors keep their signs, and only the pivots can lose digits
    to cancellation.
    """

    name = "sparse LU"

    def __init__(self, moves: Sparse, *, ordered: bool = False) -> None:
        # A few rounding units on the diagonal keep the pivots of a nearly singular chain above zero.
        matrix = (eye_array(moves.shape[0], format="csr") * (1 + 4 * EPSILON) - moves).T
        try:
            self._factors = splu(
                matrix,
                # Minimum degree gives the least fill-in, but takes quadratic time if one state is linked to
                # very many others.
                permc_spec="NATURAL" if ordered else "COLAMD" if hubs(moves).any() else "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                relax=1 if ordered else None,
                panel_size=1 if ordered else None,
                options={"SymmetricMode": True, "Equil": False},
            )
        except (RuntimeError, MemoryError) as error:
            raise Unsuited from error

    def guess(self, rhs: Floats, forward: bool) -> Floats:
        return np.asarray(self._factors.solve(rhs, "N" if forward else "T"), dtype=np.float64)

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        return self.guess(residual, forward)
