"""SciPy's compiled sparse products, called so that they add to an array in place.

The public operators allocate their result, which rules out Gauss-Seidel, where a product reads what it has
just written. These loops ship with SciPy and release the GIL, so they need no compiler and no time to start.
They are not public, so `in_place` tests them before they are relied on.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from archrel.arrays import Floats, Sparse


def add_product(matrix: Sparse, vector: Floats, out: Floats, *, left: bool = False) -> None:
    """`out += matrix @ vector` for a CSR matrix, or with `left`, `out += vector @ matrix`.

    Rows are taken in order. Where `in_place()` holds, the two arrays may overlap.
    """
    if in_place():
        _add_product(matrix, vector, out, left)
    else:
        out += vector @ matrix if left else matrix @ vector


def _add_product(matrix: Sparse, vector: Floats, out: Floats, left: bool) -> None:
    shape = matrix.shape[::-1] if left else matrix.shape
    if (len(out), len(vector)) != shape:  # the loops check no bounds
        raise ValueError(f"a matrix of shape {shape} does not fit vectors of {len(out)} and {len(vector)}")
    loop = sparse._sparsetools.csc_matvec if left else sparse._sparsetools.csr_matvec
    loop(*shape, matrix.indptr, matrix.indices, matrix.data, vector, out)


@cache
def in_place() -> bool:
    """Whether SciPy's loops exist, and let each row read what the earlier rows wrote.

    If they do, a single product carries a value along a whole path of three states.
    """
    for left in (True, False):
        values = np.array([1.0, 0.0, 0.0])
        try:
            _add_product(sparse.eye_array(3, k=1 if left else -1, format="csr"), values, values, left)
        except (AttributeError, TypeError, ValueError):
            return False
        if not (values == 1).all():
            return False
    return True
