"""Properties of a chain's graph that guide the choice of a solver. They affect speed, never accuracy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.markov.graph import closed_classes, largest_of_each, only, rows_of
from archrel.markov.linear.jump_chain import JumpChain

# A hub has this many moves more than twenty times the mean, so a small or dense chain has no hubs.
_HUB_MOVES = 200
_HUB_FILL = 50_000_000  # the limit on hubs times states, which is what hubs add to the LU factors
_LARGEST_GROUP = 256  # the most states in a group of a sweep, since a group's factors are dense
_GROUP_FILL = 100_000_000  # the limit on the chain's number of moves times the size of a group
# The probability below which a move cannot break a trap. A set that is left this rarely costs LU half of its
# digits.
_RARE = 1e-7


class Ordering(NamedTuple):
    """A Cuthill-McKee ordering of the states, which keeps linked states close. Hubs are left out of it."""

    position: Ints  # the position of each state in the ordering
    bandwidth: int  # the greatest distance between two linked states; LU fills in a band this wide

    @property
    def narrow(self) -> bool:
        """Whether LU is cheap: the bandwidth is small, or about that of a two-dimensional grid."""
        return self.bandwidth**2 <= max(8 * len(self.position), 400**2)


def hubs(moves: Sparse) -> Bools:
    """Mark the hubs: the states with far more moves in and out than the average state has."""
    size = moves.shape[0]
    degree = np.diff(moves.indptr) + np.bincount(moves.indices, minlength=size)
    return np.asarray(degree > _HUB_MOVES + 20 * moves.nnz / size)


def bandwidth_ordering(moves: Sparse) -> Ordering:
    """Order the states. If there are too many hubs to ignore, the bandwidth is the number of states."""
    hub = hubs(moves)
    if hub.any():  # SciPy's ordering would take quadratic time on a hub
        moves = only(moves, ~(hub[rows_of(moves)] | hub[moves.indices]))
    position = np.argsort(reverse_cuthill_mckee(moves)[::-1]).astype(np.int32)
    if hub.sum() > min(np.sqrt(len(hub)), _HUB_FILL / len(hub)):
        return Ordering(position, len(position))
    return Ordering(position, int(np.abs(position[rows_of(moves)] - position[moves.indices]).max(initial=0)))


def likely_moves(moves: Sparse) -> Bools | None:
    """Mark the stored moves that are not rare, provided that they alone have a narrow ordering.

    Returns None if dropping the rare moves does not make the chain cheap to factor.
    """
    for least in (1e-8, 1e-3):
        usual = moves.data > least
        if not usual.all() and bandwidth_ordering(only(moves, usual)).narrow:
            return np.asarray(usual)
    return None


def sweep_order(chain: JumpChain, position: Ints) -> tuple[Ints, Ints]:
    """Return the states in the order of a Gauss-Seidel sweep, and the group number of each in that order.

    States are sorted by strongly connected component, and then by `position`. A group is solved as one block.
    It is a single state, a small component, or a small set of states that move among themselves much more
    often than they leave the set.
    """
    moves, seen = chain.moves, 0
    for least in [*10.0 ** -np.arange(1, 13), 0]:
        usual = moves.data > least
        if usual.sum() == seen:
            continue
        seen, label = usual.sum(), connected_components(only(moves, usual), connection="strong")[1]
        sizes, source = np.bincount(label), label[chain.sources]
        small = sizes <= min(_LARGEST_GROUP, max(4, _GROUP_FILL // moves.nnz))
        last = sizes[small].sum() < chain.size / 10  # rarer moves would only leave fewer small sets
        # A larger group costs more to factor, so it is worth forming only if it is left more rarely.
        leaving = np.bincount(source, moves.data * (source != label[moves.indices]), len(sizes))
        small &= (leaving * sizes < 1) | (least == 0)
        first = np.full(len(sizes), chain.size)
        np.minimum.at(first, label, position)
        position = np.where(small[label], first[label], position)
        if last:
            break
    # SciPy numbers the components in reverse topological order.
    order = np.lexsort((position, -connected_components(moves, connection="strong")[1]))
    return order, np.cumsum(np.diff(position[order], prepend=-1) != 0)


def trap_states(chain: JumpChain, visits: Floats) -> Ints:
    """Return the most visited state of each trap: a set of states that only rare moves and exits leave."""
    label, trap = closed_classes(only(chain.moves, chain.moves.data > _RARE))
    trap[label[chain.exits > _RARE]] = False
    return largest_of_each(visits, label)[trap]
