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
    """A CSR matrix with the sparsity pattern of `pattern` and these values. The index arrays are shared."""
    from scipy.sparse import csr_array  # imported here, so that workers that decode traces need not load it

    return csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)


def sums(group: Ints, values: NDArray[Any], size: int) -> Floats:
    """The total of `values` in each of `size` groups, where `group[i]` is the group of `values[i]`."""
    return np.bincount(group, values, size).astype(float, copy=False)
