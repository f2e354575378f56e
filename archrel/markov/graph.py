"""Reachability and closed classes in the graph of a Markov chain. A stored zero does not count as an edge."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from archrel.arrays import Bools, Floats, Ints, Sparse


def rows_of(matrix: Sparse) -> Ints:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def only(moves: Sparse, keep: Bools) -> Sparse:
    """A copy of the matrix with only the stored entries that `keep` marks."""
    part: Sparse = csr_array((moves.data * keep, moves.indices, moves.indptr), shape=moves.shape, copy=True)
    part.eliminate_zeros()
    return part


def without_diagonal(matrix: Sparse) -> Sparse:
    """The matrix without self-loops and stored zeros, and with 32-bit indices if they suffice.

    The result may share arrays with `matrix`.
    """
    given = csr_array(matrix)
    index = np.int32 if max(given.nnz, 2 * given.shape[0]) < 2**31 else np.int64
    if given.dtype != np.float64 or given.indices.dtype != index:
        parts = given.data.astype(np.float64), given.indices.astype(index), given.indptr.astype(index)
        given = csr_array(parts, shape=given.shape)
    keep = (rows_of(given) != given.indices) & (given.data != 0)
    return given if keep.all() else only(given, keep)


def same_pattern(one: Sparse, other: Sparse) -> bool:
    return np.array_equal(one.indptr, other.indptr) and np.array_equal(one.indices, other.indices)


def among(moves: Sparse, states: Ints) -> Sparse:
    """The moves of `states`, renumbered in that order. No move may lead from them to another state."""
    number = np.zeros(moves.shape[1], dtype=moves.indices.dtype)
    number[states] = np.arange(len(states))
    rows = moves[states]
    return csr_array((rows.data, number.take(rows.indices), rows.indptr), shape=(len(states), len(states)))


def closed_classes(moves: Sparse) -> tuple[Ints, Bools]:
    """Return each state's strongly connected component, and for each component whether no move leaves it."""
    moves = _edges(moves)
    count, label = connected_components(moves, connection="strong")
    closed = np.ones(count, dtype=bool)
    if count > 1:
        source = label[rows_of(moves)]
        closed[source[source != label[moves.indices]]] = False
    return label, closed


def component_labels(edges: Sequence[tuple[int, int]], size: int) -> list[int]:
    """The number of the strongly connected component of each of `size` vertices."""
    pairs = np.array(edges, dtype=np.int32).reshape(-1, 2)
    graph = csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    labels: list[int] = connected_components(graph, connection="strong")[1].tolist()
    return labels


def largest_of_each(weights: Floats, label: Ints) -> Ints:
    """For each label 0, 1, ..., the first state that has the largest weight among those with that label."""
    weights, most = np.nan_to_num(weights), np.full(label.max() + 1, -np.inf)
    if len(most) == 1:
        return np.array([weights.argmax()])
    np.maximum.at(most, label, weights)
    candidates = np.flatnonzero(weights == most[label])
    return candidates[np.unique(label[candidates], return_index=True)[1]]


def reachable(moves: Sparse, sources: Bools) -> Bools:
    """Mark the states that can be reached from `sources`, the sources included.

    Pass `moves.T` to mark the states from which a source can be reached.
    """
    reached = np.array(sources, dtype=bool)
    if reached.all() or not reached.any():
        return reached
    graph = _edges(moves)
    size, first = len(reached), np.flatnonzero(reached)
    root = int(first[0])
    if len(first) > 1:  # add a state that leads to every source, so that one search is enough
        indices = np.concatenate([graph.indices, first.astype(graph.indices.dtype)])
        indptr = np.append(graph.indptr, graph.indptr[-1:] + len(first))
        graph, root = csr_array((np.ones(len(indices)), indices, indptr), shape=(size + 1, size + 1)), size
    reached[breadth_first_order(graph, root, return_predecessors=False)[1:]] = True
    return reached


def _edges(moves: Sparse) -> Sparse:
    graph = csr_array(moves)
    return graph if graph.data.all() else only(graph, graph.data != 0)
