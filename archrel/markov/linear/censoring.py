"""State elimination and regeneration. Both solve a censored chain: one that is observed only in some states.

Let K be the states that are kept, D those that are dropped, P the moves, e the exits, and N the inverse of I
- P[D,D]. The censored chain has the moves P[K,K] + P[K,D] N P[D,K] and the exits e[K] + P[K,D] N e[D]. Its
self-loops are discarded, not subtracted from 1, so it is as accurate as N is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from archrel.arrays import Bools, Floats, Ints, Sparse
from archrel.markov.graph import rows_of
from archrel.markov.linear.gth import GTH, MOST_DENSE, SMALL
from archrel.markov.linear.jump_chain import JumpChain, OutOfRange, SolverOf, Unsuited, jump_chain

_MOST_ENTRIES = 30_000_000  # the limit on moves after fill-in; a round then takes a gigabyte or two
_MOST_WORK = 1_000_000_000  # the limit on moves summed over all rounds, which takes some minutes
# The most moves that a cheap elimination may add. A state with three moves in and three out adds this many.
_LITTLE_FILL = 3
_LEAST_GAIN = 1 / 16  # a round that drops a smaller share of the states costs more than it saves


class _Round(NamedTuple):
    """What back-substitution needs to know about one round of elimination."""

    kept: Ints
    dropped: Ints
    inward: Sparse  # the moves from kept states to dropped states
    outward: Sparse  # the moves from dropped states to kept states
    leaving: Floats  # what the rows of the smaller chain were divided by


class StateElimination:
    """Eliminates states in rounds. A round drops states with no move between them, so N is the identity.

    With `make_solver`, the rounds go on only while they add few moves, which is enough for trees, stars and
    pipelines, and `make_solver` builds the solver for the remaining chain. Without it, they go on whatever
    the fill-in, until the remaining chain can be inverted densely.
    """

    def __init__(self, chain: JumpChain, make_solver: SolverOf | None) -> None:
        self._rounds: list[_Round] = []
        random, work = np.random.default_rng(0), 0
        while chain.size > SMALL:
            fill = _fill(chain.moves)
            if make_solver:
                dropped = _independent(chain.moves, fill <= _LITTLE_FILL, fill + random.random(chain.size))
                if dropped.sum() < chain.size * _LEAST_GAIN:
                    break
            elif chain.size <= MOST_DENSE and chain.moves.nnz * 50 > chain.size**2:
                break
            else:
                dropped = _independent(chain.moves, fill <= np.median(fill), fill + random.random(chain.size))
                work += chain.moves.nnz
                if (
                    work > _MOST_WORK
                    or chain.moves.nnz > _MOST_ENTRIES
                    or fill[dropped].sum() > 4 * _MOST_ENTRIES
                ):
                    raise Unsuited
            chain = self._drop(chain, dropped)
        if make_solver and not self._rounds:
            raise Unsuited
        self._inner = (
            make_solver(chain.moves, chain.exits) if make_solver else GTH(chain.moves.toarray(), chain.exits)
        )
        self.name = f"state elimination down to {chain.size:,} states"

    def _drop(self, chain: JumpChain, mask: Bools) -> JumpChain:
        kept, dropped = np.flatnonzero(~mask), np.flatnonzero(mask)
        rows = chain.moves[kept]
        inward, outward = rows[:, dropped], chain.moves[dropped][:, kept]
        smaller, leaving = jump_chain(
            rows[:, kept] + inward @ outward, chain.exits[kept] + inward @ chain.exits[dropped]
        )
        if not leaving.all():
            raise OutOfRange
        self._rounds.append(_Round(kept, dropped, inward, outward, leaving))
        return smaller

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        stack = []
        for kept, dropped, inward, outward, leaving in self._rounds:
            dropped_rhs = rhs[dropped]
            stack.append(dropped_rhs)
            rhs = (
                rhs[kept] + dropped_rhs @ outward if forward else (rhs[kept] + inward @ dropped_rhs) / leaving
            )
        solution = self._inner.solve(rhs, forward)
        for kept, dropped, inward, outward, leaving in reversed(self._rounds):
            whole = np.empty(len(kept) + len(dropped))
            whole[kept] = solution = solution / leaving if forward else solution
            whole[dropped] = stack.pop() + (solution @ inward if forward else outward @ solution)
            solution = whole
        return solution


def _fill(moves: Sparse) -> Floats:
    """The most by which dropping each state can raise the number of moves."""
    inward, outward = np.bincount(moves.indices, minlength=moves.shape[0]), np.diff(moves.indptr)
    return np.asarray(inward * outward - inward - outward, dtype=np.float64)


def _independent(moves: Sparse, allowed: Bools, cost: Floats) -> Bools:
    """Choose `allowed` states with no move between them, preferring a low `cost` (Luby's method)."""
    sources, targets = rows_of(moves), moves.indices
    chosen = np.zeros_like(allowed)
    for _ in range(3):
        contested = allowed[sources] & allowed[targets]
        sources, targets = sources[contested], targets[contested]
        winners = allowed.copy()
        winners[np.where(cost[sources] > cost[targets], sources, targets)] = False
        chosen |= winners
        allowed = allowed & ~winners
        allowed[targets[winners[sources]]] = allowed[sources[winners[targets]]] = False
    return chosen


class Regeneration:
    """Keeps only a few much-visited states, and treats reaching one of them as an exit from the others.

    A chain is nearly singular because it returns to such states very many times. Between two returns it is
    well conditioned, so the solver from `make_solver` applies N accurately. The returns are then summed
    without subtraction, by GTH elimination on the kept states.
    """

    def __init__(self, chain: JumpChain, kept: Ints, make_solver: SolverOf) -> None:
        self._kept, self._dropped = kept, np.setdiff1d(np.arange(chain.size), kept, assume_unique=True)
        self.name = f"regeneration at {len(kept):,} of them"
        rows, others = chain.moves[kept], chain.moves[self._dropped]
        self._outward, exits = csr_array(others[:, kept]), chain.exits[self._dropped]
        self._inner = make_solver(others[:, self._dropped], exits + self._outward @ np.ones(len(kept)))
        # Row k holds the expected visits to the dropped states after kept state k, until the next kept state.
        self._tours = np.array([self._inner.solve(row, True) for row in rows[:, self._dropped].toarray()])
        self._returns = GTH(
            rows[:, kept].toarray() + self._tours @ self._outward, chain.exits[kept] + self._tours @ exits
        )

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        solution, dropped_rhs = np.empty(len(rhs)), rhs[self._dropped]
        if forward:
            first = self._inner.solve(dropped_rhs, True)
            solution[self._kept] = kept = self._returns.solve(rhs[self._kept] + first @ self._outward, True)
            solution[self._dropped] = first + kept @ self._tours
        else:
            solution[self._kept] = kept = self._returns.solve(
                rhs[self._kept] + self._tours @ dropped_rhs, False
            )
            solution[self._dropped] = self._inner.solve(dropped_rhs + self._outward @ kept, False)
        return solution
