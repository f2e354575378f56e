"""The array types used throughout, and two operations that every layer needs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = "csr_array"


def with_data(pattern: Sparse, data: Floats) -> Sparse:
    """A matrix with these values at the stored places of `pattern`, whose indices it shares."""
    from scipy.sparse import csr_array  # the processes that decode traces start without SciPy

    return csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def sums(group: Ints, values: NDArray[Any], size: int) -> Floats:
    """The total of `values` in each of `size` groups."""
    return np.bincount(group, values, size).astype(float, copy=False)
