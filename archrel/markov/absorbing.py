"""Linear solves on a chain that every run leaves."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from archrel.arrays import Floats, Sparse
from archrel.errors import AccuracyError


class Absorbing:
    """A = diag(off-diagonal row sums of `moves` + `exits`) - off-diagonal `moves`."""

    def __init__(self, moves: Sparse, exits: Floats, *, like: Absorbing | None = None) -> None:
        lu, out = -moves.toarray(), np.array(exits, dtype=float)
        for k in range(len(out)):
            lu[k, k] = out[k] - lu[k, k + 1 :].sum()
            if not lu[k, k] > 0:
                raise AccuracyError("some states cannot reach an exit")
            lu[k + 1 :, k] /= lu[k, k]
            lu[k + 1 :, k + 1 :] -= np.outer(lu[k + 1 :, k], lu[k, k + 1 :])
            out[k + 1 :] -= lu[k + 1 :, k] * out[k]
        self._lu = lu

    def visits(self, start: Floats) -> Floats:
        """x with x A = start."""
        half = solve_triangular(self._lu, start, trans="T")
        return np.asarray(solve_triangular(self._lu, half, trans="T", lower=True, unit_diagonal=True), float)

    def values(self, reward: Floats) -> Floats:
        """h with A h = reward."""
        half = solve_triangular(self._lu, reward, lower=True, unit_diagonal=True)
        return np.asarray(solve_triangular(self._lu, half), float)
