"""Elimination of vanishing states: those that a continuous-time Markov chain passes through in no time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.markov.absorbing import Absorbing
from archrel.markov.generator import Generator
from archrel.markov.graph import without_diagonal

# Elimination may double the number of moves and add this many more, so a small chain may become dense.
_FILL = 100_000
# The limit on rounds of elimination. A round removes a fixed share of the states of a sparse part, but only
# one state of a dense part.
_MAX_ROUNDS = 300
# The time spent in the vanishing states that are kept, as a fraction of the shortest time that matters. It is
# far below the solvers' error.
_BRIEF = 1e-11


@dataclass(frozen=True)
class RewardChain:
    """A chain with a reward and a start distribution.

    After `pass_through`, all its states are tangible: every stay in one takes time.
    """

    states: Ints  # each state's index in the original chain
    chain: Generator
    # Each state's reward per unit of time, including the rewards of the vanishing states that follow it.
    gain: Floats
    start: Floats  # the distribution at time 0
    lost: float = 0.0  # the chance of taking an exit before any time has passed
    gained: float = 0.0  # the expected reward before any time has passed
    ended: float = 0.0  # the chance that the run ends before any time has passed


def pass_through(timed: RewardChain, vanishing: Bools, *, shortest: float) -> RewardChain:
    """Eliminate the vanishing states from the chain of a single run.

    Each of them must lead to a tangible state, an exit or the end of the run. For a vanishing state, the
    rates are probabilities and the gain is per visit. `shortest` is the first time after 0 at which results
    are wanted.
    """
    if not vanishing.any():
        return timed
    chain, size = timed.chain, len(vanishing)
    # The start distribution is carried along as an extra last state, which is tangible and never entered.
    moves = vstack([chain.moves, csr_array(timed.start[None, :])], format="csr")
    moves.resize((size + 1, size + 1))
    row_values = np.vstack(
        [np.column_stack([chain.exits, chain.ends, timed.gain]), [timed.lost, timed.ended, timed.gained]]
    )
    vanishing, states = np.append(vanishing, False), np.append(timed.states, -1)
    room = 2 * moves.nnz + _FILL
    for _ in range(_MAX_ROUNDS):
        chosen = _independent(moves, vanishing, room - moves.nnz)
        if not chosen.any():
            break
        kept, onward = moves[~chosen], moves[chosen]
        # The chance of leaving is the sum of the ways out, never 1 minus the chance of staying.
        entering = kept[:, chosen] @ diags_array(
            1 / (onward.sum(axis=1) + row_values[chosen, :2].sum(axis=1))
        )
        moves = without_diagonal(csr_array((kept + entering @ onward)[:, ~chosen]))
        row_values = row_values[~chosen] + entering @ row_values[chosen]
        vanishing, states = vanishing[~chosen], states[~chosen]
    start, (lost, ended, gained) = moves[[len(states) - 1]].toarray()[0, :-1], row_values[-1].tolist()
    exits, ends, gain = row_values[:-1].T.copy()
    chain = Generator(moves[:-1, :-1], exits, ends, np.zeros(len(start)))
    timed = RewardChain(states[:-1], chain, gain, start, lost, gained, ended)
    return _keep_as_fast(timed, vanishing[:-1], shortest) if vanishing.any() else timed


def _independent(moves: Sparse, vanishing: Bools, room: int) -> Bools:
    """Choose vanishing states with no move between them, whose elimination adds at most `room` moves."""
    (numbers,) = np.nonzero(vanishing)
    chosen = np.zeros(len(vanishing), dtype=bool)
    if not len(numbers):
        return chosen
    fill = np.diff(moves.indptr)[numbers] * np.bincount(moves.indices, minlength=len(vanishing))[numbers]
    # Ties are broken at random. Otherwise a long path would lose only one state in each round.
    order = np.lexsort((np.random.default_rng(0).random(len(numbers)), fill))
    rank = np.argsort(order)
    inner = moves[numbers][:, numbers].tocoo()
    free = np.ones(len(numbers), dtype=bool)
    free[np.where(rank[inner.row] > rank[inner.col], inner.row, inner.col)] = False
    order = order[free[order]]
    chosen[numbers[order[np.cumsum(fill[order]) <= room]]] = True
    return chosen


def _keep_as_fast(timed: RewardChain, vanishing: Bools, shortest: float) -> RewardChain:
    """Turn the remaining vanishing states into tangible ones whose stay is too short to matter.

    These are the states whose elimination would add too many moves. Their exits, ends and gains are credited
    to the tangible states that lead to them, as those of the eliminated states are.
    """
    chain = timed.chain
    onward, entering = chain.moves[vanishing], chain.moves[:, vanishing]
    to_timed = onward @ (~vanishing).astype(float)
    inner = Absorbing(onward[:, vanishing], to_timed + (chain.exits + chain.ends)[vanishing])
    visits = inner.visits(timed.start[vanishing])
    start = np.where(vanishing, 0.0, timed.start + visits @ onward)
    exits, ends, gain = (
        np.where(vanishing, 0.0, values + entering @ inner.values(values[vanishing]))
        for values in (chain.exits, chain.ends, timed.gain)
    )
    # Exits and ends are now accounted for, so only the flow that reaches a tangible state again is kept.
    returning = np.ones(chain.size)
    returning[vanishing] = inner.values(to_timed)
    pace = max(float(chain.leaving[~vanishing].max(initial=1e-100)), 1 / shortest)
    passes = float(
        (inner.values(returning[vanishing]) / np.maximum(returning[vanishing], 1e-100)).max(initial=1)
    )
    speed = np.where(vanishing, pace * passes / _BRIEF / np.maximum(returning, 1e-100), 1.0)
    moves = csr_array(diags_array(speed) @ chain.moves @ diags_array(returning))
    lost, gained, ended = (
        before + float(visits @ values[vanishing])
        for before, values in [
            (timed.lost, chain.exits),
            (timed.gained, timed.gain),
            (timed.ended, chain.ends),
        ]
    )
    return RewardChain(
        timed.states, Generator(moves, exits, ends, chain.entry), gain, start, lost, gained, ended
    )
