"""Build a first-order architecture from a transition matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse

from archrel.arrays import Floats, Sparse, with_data
from archrel.errors import InputError, bad_argument, quote
from archrel.model.architecture import Architecture
from archrel.model.chain import MAX_STATES
from archrel.model.flow import ROW_NOTICE, ROW_TOLERANCE, Flow, name_fault
from archrel.model.laws import Laws
from archrel.results import Numbered
from archrel.solve.review import review
from archrel.units import read_unit


def from_matrix(
    matrix: Any,
    start: int | ArrayLike = 0,
    *,
    reliability: ArrayLike | None = None,
    probability: ArrayLike | None = None,
    rate: ArrayLike | None = None,
    time: ArrayLike | None = None,
    names: Iterable[str] | None = None,
    time_unit: str | None = None,
    on_end: Literal["restart", "stop"] = "restart",
) -> Architecture:
    """Make a first-order model from a square matrix of transition probabilities.

    Parameters
    ----------
    matrix : array_like or sparse array
        If a row sums to less than 1, the remainder is the probability of END.
    start : int or array_like, default 0
        A row number, or a vector of probabilities.
    reliability, probability, rate : float or array_like, optional
        The failure law, as at most one of: the chance of surviving a visit, the chance of failing in one,
        and the failure rate during one. One number for all modules, or one for each.
    time : float or array_like, optional
        The mean time of a visit.
    names : iterable of str, optional
        The modules' names; "0", "1", ... by default.
    time_unit : str, optional
        The unit of `time` and `rate`, such as "h".
    on_end : {"restart", "stop"}, default "restart"
        Whether, in continuous service, a new run follows END or the system stops.

    Returns
    -------
    Architecture

    Examples
    --------
    >>> import archrel
    >>> model = archrel.from_matrix([[0, 0.5], [0, 0]], reliability=[1, 0.9])
    >>> archrel.analyze(model).discrete.reliability
    0.95
    """
    notices: list[str] = []
    weights = _with_end(matrix, notices)
    size = weights.shape[0]
    if on_end not in ("restart", "stop"):
        raise bad_argument("on_end", f"{quote(on_end)} is not known. Use 'restart' or 'stop'.")
    model = Architecture(
        Numbered(size) if names is None else _names(names, size),
        _laws(size, reliability, probability, rate),
        np.full(size, np.nan) if time is None else _vector(time, size, "time"),
        Flow(_start(start, size, notices), weights),
        time_unit=None if time_unit is None else read_unit(time_unit),
        on_end=on_end,
        notices=tuple(notices),
    )
    review(model)
    return model


def _with_end(matrix: Any, notices: list[str]) -> Sparse:
    """Check the matrix, and add a last column that holds each row's probability of END."""
    try:
        given: Any = matrix if issparse(matrix) else np.asarray(matrix)
        if given.ndim != 2 or given.shape[0] != given.shape[1] or not 0 < given.shape[0] <= MAX_STATES:
            raise InputError(
                f"the matrix has shape {given.shape}. Give a square one of 1 to {MAX_STATES:,} rows."
            )
        if given.dtype.kind == "c":
            raise TypeError("its entries are complex")
        rounding = 4 * float(np.finfo(given.dtype if given.dtype.kind == "f" else float).eps)
        moves = csr_array(given.astype(float, copy=False))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"cannot read the matrix ({error}). Give a SciPy or NumPy array of numbers."
        ) from None
    size = moves.shape[0]
    if not moves.has_canonical_format:
        moves = moves.copy()  # its arrays may be the caller's
        moves.sum_duplicates()
    if moves.nnz and not (moves.data.min() >= 0 and moves.data.max() <= 1 + ROW_TOLERANCE):
        entry = int(np.argmin((moves.data >= 0) & (moves.data <= 1 + ROW_TOLERANCE)))
        row = np.searchsorted(moves.indptr, entry, side="right") - 1
        raise InputError(
            f"matrix[{row}, {moves.indices[entry]}] is {moves.data[entry]:g}. Give a probability from 0 to 1."
        )
    remainder = _remainders(moves)
    if remainder.min() < -ROW_TOLERANCE:
        row = np.argmin(remainder)
        raise InputError(f"row {row} of the matrix sums to {1 - remainder[row]:.10g}. Make it 1 or less.")
    if over := np.count_nonzero(remainder < -ROW_NOTICE):
        notices.append(f"{over:,} rows of the matrix sum to a little over 1 and were rescaled.")
    ends = remainder > rounding  # a row that sums to 1, up to rounding, never goes to END
    indptr = moves.indptr + np.concatenate([[0], np.cumsum(ends)]).astype(moves.indptr.dtype)
    end_entries, is_move = indptr[1:][ends] - 1, np.ones(indptr[-1], dtype=bool)
    data, indices = np.empty(len(is_move)), np.full(len(is_move), size, dtype=moves.indices.dtype)
    is_move[end_entries], data[end_entries] = False, remainder[ends]
    data[is_move], indices[is_move] = moves.data[: moves.nnz], moves.indices[: moves.nnz]
    return csr_array((data, indices, indptr), shape=(size, size + 1))


def _remainders(moves: Sparse) -> Floats:
    """Return 1 minus each row's sum, accurately even if that is as small as 1e-12.

    Each entry is split into a multiple of 2**-40 and a small rest. The multiples add up without rounding.
    """
    ones = np.ones(moves.shape[0])
    remainder: Floats = 1 - moves @ ones
    if (np.abs(remainder) < 1e-3).any():
        leading = (moves.data + 4096.0) - 4096.0
        parts = [with_data(moves, d) for d in (leading, moves.data - leading)]
        remainder = (1 - parts[0] @ ones) - parts[1] @ ones
    return remainder


def _vector(values: ArrayLike, size: int, where: str, most: float = np.finfo(float).max) -> Floats:
    """Return the argument named `where` as one value for each module, each from 0 to `most`."""
    try:
        vector = np.array(np.broadcast_to(np.asarray(values, dtype=float), size))
    except (TypeError, ValueError):
        raise bad_argument(where, f"give one number, or one for each of the {size:,} modules.") from None
    if not (good := (vector >= 0) & (vector <= most)).all():
        wanted = "a probability from 0 to 1" if most == 1 else "a finite number, 0 or more"
        raise InputError(f"{where}[{np.argmin(good)}] is {vector[np.argmin(good)]:g}. Give {wanted}.")
    return vector


def _start(start: int | ArrayLike, size: int, notices: list[str]) -> Floats:
    vector = np.zeros(size + 1)
    if np.ndim(start) == 0:
        if not isinstance(start, int | np.integer) or not 0 <= start < size:
            raise bad_argument("start", f"{quote(start)} is not a row. Give a number from 0 to {size - 1}.")
        vector[start] = 1
        return vector
    vector[:size] = _vector(start, size, "start", 1)
    if abs(vector.sum() - 1) > ROW_TOLERANCE:
        raise bad_argument("start", f"the probabilities sum to {vector.sum():.10g}. Make them sum to 1.")
    if abs(vector.sum() - 1) > ROW_NOTICE:
        notices.append(f"The start vector sums to {vector.sum():.10g} and was rescaled.")
    return vector


def _laws(
    size: int, reliability: ArrayLike | None, probability: ArrayLike | None, rate: ArrayLike | None
) -> Laws:
    given = sum(law is not None for law in (reliability, probability, rate))
    if given > 1:
        raise InputError("a module has one failure law. Give only one of reliability, probability and rate.")
    if reliability is not None:
        survival = _vector(reliability, size, "reliability", 1)
        failing = 1 - survival
    else:
        failing = np.zeros(size) if probability is None else _vector(probability, size, "probability", 1)
        survival = 1 - failing
    rates = np.zeros(size) if rate is None else _vector(rate, size, "rate")
    return Laws(failing, survival, rates, np.full(size, bool(given)))


def _names(names: Iterable[str], size: int) -> tuple[str, ...]:
    listed = tuple(map(str, names))
    if len(listed) != size:
        raise bad_argument("names", f"there are {len(listed):,} for {size:,} modules. Give one for each.")
    for name, count in Counter(listed).items():
        if fault := "it is repeated. Make the names differ." if count > 1 else name_fault(name):
            raise bad_argument("names", f"{quote(name)}: {fault}")
    return listed
