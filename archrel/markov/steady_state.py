"""The steady-state distribution of a continuous-time Markov chain, by the regenerative method.

Within a closed class, a state's probability is its share of the time between two entries into one
chosen state, the anchor. Those times solve an absorbing chain, so p Q = 0 is never formed. The more
often the anchor is entered, the better that chain is conditioned, so a few Gauss-Seidel sweeps first
look for a likely state to be the anchor.
"""

from __future__ import annotations

import numpy as np

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.markov.absorbing import Absorbing, OutOfRange
from archrel.markov.graph import among, closed_classes, largest_of_each, only, reachable, without_diagonal
from archrel.markov.linear.gauss_seidel import GaussSeidel
from archrel.markov.linear.gth import SMALL
from archrel.markov.linear.jump_chain import jump_chain

# A chance of exit that is added to each jump when the likely states are searched for. Runs are then long
# enough to find those states, and short enough to solve for.
_LEAK = 1e-9


def long_run(rates: Sparse, start: Floats) -> Floats:
    """The limit of p(t), to 1e-9 of each component, where p(0) = `start`. The diagonal is ignored."""
    rates, start = without_diagonal(rates), np.asarray(start, dtype=np.float64)
    label, is_closed = closed_classes(rates)
    if len(is_closed) == 1:
        return _within_classes(rates, label, start) * float(start.sum())
    reached = reachable(rates, start > 0)
    closed = reached & is_closed[label]
    limit = np.zeros(len(start))
    if not closed.any():
        return limit
    label = np.unique(label[closed], return_inverse=True)[1]
    # If only one closed class can be reached, it gets all the probability, and no solve is needed.
    chance = (
        np.bincount(label, _arrivals(rates, start, reached & ~closed)[closed])
        if label.any()
        else start.sum(keepdims=True)
    )
    limit[closed] = (
        _within_classes(among(rates, np.flatnonzero(closed)), label, start[closed]) * chance[label]
    )
    return limit


def _arrivals(rates: Sparse, start: Floats, transient: Bools) -> Floats:
    """For each state that is not `transient`, the chance that it is the first such state to be entered."""
    rows = rates[transient]
    entered: Floats = Absorbing(rows[:, transient], rows @ ~transient).visits(start[transient]) @ rows
    return start + entered


def _within_classes(rates: Sparse, label: Ints, likely: Floats) -> Floats:
    """Each state's probability given its class, in a chain that consists of closed classes only.

    `label` holds each state's class, and `likely` is a first guess at which states are likely.
    """
    if len(label) > SMALL:
        with np.errstate(all="ignore"):
            chain = jump_chain(rates, np.zeros(len(label)))[0]
            likely = GaussSeidel(chain).typical_visits(likely + 1e-9 / len(label))
    try:
        return _from_anchors(rates, label, likely)
    except OutOfRange:
        # Some anchor is less than 1e-308 times as likely as its class. Choose the anchors again, as the
        # states in which long runs spend the most time.
        leaving = rates @ np.ones(len(label))
        visited = Absorbing(rates, np.where(leaving > 0, _LEAK * leaving, 1)).visits(np.ones(len(label)))
        return _from_anchors(rates, label, visited)


def _from_anchors(rates: Sparse, label: Ints, likely: Floats) -> Floats:
    """Do the work of `_within_classes`, with the most `likely` state of each class as its anchor."""
    anchors = np.zeros(len(label), dtype=bool)
    anchors[largest_of_each(likely, label)] = True
    absorbing = np.diff(rates.indptr) == 0
    tour = Absorbing(only(rates, ~anchors[rates.indices]), rates @ anchors + absorbing)
    times = tour.visits(anchors.astype(np.float64))
    times /= max(1.0, float(times.max()) * 1e-290)  # so that the sum cannot overflow
    return times / np.bincount(label, times)[label]
