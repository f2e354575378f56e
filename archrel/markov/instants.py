"""Removal of the states that a continuous-time chain passes through at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.markov.absorbing import Absorbing
from archrel.markov.transient import without_diagonal

_FILL = 2_000_000  # moves that may be added, beyond three times those there are
_MAX_ROUNDS = 300
_BRIEF = 1e-11  # the share of any stay that is spent in the instant states that have to be kept


@dataclass(frozen=True)
class Timed:
    """A chain in which every stay takes time."""

    states: Ints  # their numbers in the chain that was given
    rates: Sparse
    exits: Floats
    gain: Floats  # per unit of time, with what the instant states that follow add
    start: Floats
    lost: float  # through the exits, before any time has passed
    gained: float  # before any time has passed


def pass_through(
    moves: Sparse, exits: Floats, gain: Floats, start: Floats, instant: Bools, *, shortest: float
) -> Timed:
    """The same chain without its instant states, each of which must lead to an exit or a timed state.

    `moves`, `exits` and `gain` are per unit of time in a timed state, and per visit in an instant one.
    `shortest` is the first time after 0 that will be asked about.
    """
    size = len(start)
    # The start is a timed state that nothing leads to, and is carried along as the last row.
    moves = csr_array(vstack([without_diagonal(moves), csr_array(start[None, :])], format="csr"))
    moves = csr_array((moves.data, moves.indices, moves.indptr), shape=(size + 1, size + 1))
    sides = np.zeros((size + 1, 2))
    sides[:-1, 0], sides[:-1, 1] = exits, gain
    instant, states = np.append(instant, False), np.arange(size + 1)
    room = 4 * moves.nnz + _FILL
    for _ in range(_MAX_ROUNDS):
        chosen = _independent(moves, instant, room - moves.nnz)
        if not chosen.any():
            break
        kept, onward = moves[~chosen], moves[chosen]
        # The chance of leaving is the sum of the ways out, never 1 less the chance of staying.
        entering = kept[:, chosen] @ diags_array(1 / (onward.sum(axis=1) + sides[chosen, 0]))
        moves = without_diagonal(csr_array((kept + entering @ onward)[:, ~chosen]))
        sides = sides[~chosen] + entering @ sides[chosen]
        instant, states = instant[~chosen], states[~chosen]
    start, (lost, gained) = moves[[len(states) - 1]].toarray()[0, :-1], sides[-1].tolist()
    timed = Timed(
        states[:-1], moves[:-1, :-1], sides[:-1, 0].copy(), sides[:-1, 1].copy(), start, lost, gained
    )
    return _hasten(timed, instant[:-1], shortest) if instant.any() else timed


def _independent(moves: Sparse, instant: Bools, room: int) -> Bools:
    """Instant states with no move between them, the cheapest first, that add at most `room` moves."""
    (numbers,) = np.nonzero(instant)
    chosen = np.zeros(len(instant), dtype=bool)
    if not len(numbers):
        return chosen
    fill = np.diff(moves.indptr)[numbers] * np.bincount(moves.indices, minlength=len(instant))[numbers]
    # Ties are broken at random, or a long path would give up one state a round.
    order = np.lexsort((np.random.default_rng(0).random(len(numbers)), fill))
    rank = np.argsort(order)
    inner = moves[numbers][:, numbers].tocoo()
    free = np.ones(len(numbers), dtype=bool)
    free[np.where(rank[inner.row] > rank[inner.col], inner.row, inner.col)] = False
    order = order[free[order]]
    chosen[numbers[order[np.cumsum(fill[order]) <= room]]] = True
    return chosen


def _hasten(chain: Timed, instant: Bools, shortest: float) -> Timed:
    """Keep the hubs whose removal would join every state to every other, with a stay too short to matter."""
    onward, entering = chain.rates[instant], chain.rates[:, instant]
    inner = Absorbing(onward[:, instant], onward @ (~instant).astype(float) + chain.exits[instant])
    visits = inner.visits(chain.start[instant])
    start = np.where(instant, 0.0, chain.start + visits @ onward)
    gain = np.where(instant, 0.0, chain.gain + entering @ inner.values(chain.gain[instant]))
    pace = max(float((chain.rates.sum(axis=1) + chain.exits)[~instant].max(initial=0)), 1 / shortest, 1e-100)
    passes = float(inner.values(np.ones(len(visits))).max())
    speed = np.where(instant, pace * passes / _BRIEF, 1.0)
    lost = chain.lost + float(visits @ chain.exits[instant])
    gained = chain.gained + float(visits @ chain.gain[instant])
    rates = csr_array(diags_array(speed) @ chain.rates)
    return Timed(chain.states, rates, speed * chain.exits, gain, start, lost, gained)
