"""Shortest routes through the states of the chain, by breadth-first search."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from archrel.arrays import Floats, Ints, Sparse
from archrel.model.chain import Chain


class Routes:
    """One extra node, `outside`, stands for START where a route begins, and for END where it ends."""

    def __init__(self, chain: Chain) -> None:
        self.outside = chain.size
        self._forward = _with_source(chain.moves, chain.start)
        self._onward = self._search(_with_source(chain.moves.T.tocsr(), chain.end), self.outside)

    def tree(self, state: int) -> Ints:
        """Each state's predecessor on a shortest route from `state`; negative where there is none."""
        return self._search(self._forward, state)

    @staticmethod
    def to(state: int, tree: Ints) -> list[int]:
        """The states on the route from the root of `tree` to `state`, without the root."""
        route = []
        while tree[state] >= 0:
            route.append(state)
            state = int(tree[state])
        return route[::-1]

    def finished(self, route: list[int]) -> Ints:
        """The route, continued by the shortest way from its last state to END."""
        return np.array(route + self.to(route[-1], self._onward)[-2::-1], dtype=int)

    @staticmethod
    def _search(graph: Sparse, root: int) -> Ints:
        return np.asarray(breadth_first_order(graph, root)[1])


def _with_source(moves: Sparse, chances: Floats) -> Sparse:
    """The graph of `moves` with one more node, which has an edge to each state whose chance is above 0."""
    (first,) = np.nonzero(chances)
    indices, bounds = np.append(moves.indices, first), np.append(moves.indptr, moves.nnz + len(first))
    size = len(chances) + 1
    return csr_array((np.ones(len(indices)), indices.astype(np.int32), bounds.astype(np.int32)), (size, size))
