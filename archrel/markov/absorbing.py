"""Linear solves on an absorbing Markov chain, accurate in every component.

This file chooses the method from the size and structure of the chain. The methods are in `linear/`.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from archrel.arrays import Floats, Sparse
from archrel.errors import AccuracyError
from archrel.markov.graph import reachable
from archrel.markov.linear.censoring import Regeneration, StateElimination
from archrel.markov.linear.cyclic_reduction import CyclicReduction, band_width
from archrel.markov.linear.gauss_seidel import GaussSeidel
from archrel.markov.linear.gcrot import GCROT
from archrel.markov.linear.gth import GTH, MOST_DENSE, SMALL
from archrel.markov.linear.jump_chain import JumpChain, Method, OutOfRange, Permuted, Unsuited, jump_chain
from archrel.markov.linear.refinement import IterativeRefinement
from archrel.markov.linear.sparse_lu import SparseLU
from archrel.markov.linear.structure import Ordering, bandwidth_ordering, hubs, trap_states

__all__ = ["Absorbing", "OutOfRange"]

# State elimination cannot fail, and up to this many states it takes under a second even with full fill-in.
_QUICKLY_ELIMINATED = 2500
_MOST_REGENERATIONS = 6  # the limit on nested regenerations; each can double the number of solves
# The most hubs to take out by regeneration. Each costs a solve, but left in they can fill the LU factors.
_MOST_HUBS = 8
# If a run visits one state this often, Gauss-Seidel would need more sweeps than it is allowed.
_MANY_RETURNS = 1000
_FEW_TRAPS = 10  # up to this many traps, regeneration is tried before GCROT; each trap costs a solve
_MOST_TRAPS = 1000  # the most traps at which to regenerate once the other methods have failed
_MOST_TOUR_CELLS = 50_000_000  # the limit on traps times states, which is what that regeneration stores
# If GCROT fails, sparse LU is tried below this bandwidth and this fill-in (bandwidth times states). At these
# limits it takes a minute and some gigabytes.
_WIDEST_BAND = 5000
_MOST_FILL = 1e9

_log = logging.getLogger(__name__)


class Absorbing:
    """Solves systems with A = diag(row sums of `moves` + `exits`) - `moves`, to 1e-9 of each component.

    `moves` holds the transition probabilities or rates, and its diagonal is ignored. `exits` holds each
    state's probability or rate of absorption. Every state must lead to an exit. `like` may be the solver of a
    chain with the same sparsity pattern, whose index arrays are then reused.
    """

    def __init__(self, moves: Sparse, exits: Floats, *, like: Absorbing | None = None) -> None:
        exits = np.asarray(exits, dtype=np.float64)
        for numbers in (moves.data, exits):
            _require_non_negative(numbers)
        with np.errstate(all="ignore"):
            self._solver: _Solver = _Solver(moves, exits, like=like._solver if like else None)
        # A finite dense inverse proves that every state leads to an exit, so the graph search can be skipped.
        if not self._solver.inverted and not reachable(moves.T, exits > 0).all():
            raise AccuracyError("some states of the chain can never be left for an exit.")

    def visits(self, start: Floats) -> Floats:
        """Solve x A = `start` >= 0 for the expected visits to each state, or with rates the time in it."""
        return self._solve(start, True)

    def values(self, reward: Floats) -> Floats:
        """Solve A h = `reward` >= 0 for the expected total reward from each state."""
        return self._solve(reward, False)

    def _solve(self, rhs: Floats, forward: bool) -> Floats:
        rhs = np.asarray(rhs, dtype=np.float64)
        _require_non_negative(rhs)
        with np.errstate(all="ignore"):
            return self._solver.solve(rhs, forward)


def _require_non_negative(numbers: Floats) -> None:
    if len(numbers) and not (numbers.min() >= 0 and numbers.max() < np.inf):
        raise AccuracyError("the chain holds a number that is negative, infinite or undefined.")


class _Solver:
    """Tries one method after another, and stays with the first that can bound its error.

    `depth` is the number of regenerations inside which this solver is nested.
    """

    name = "the first method that suits"

    def __init__(self, moves: Sparse, exits: Floats, *, like: _Solver | None = None, depth: int = 0) -> None:
        self._method: Method | None = None
        self._methods: Iterator[Method] = iter(())
        self._gauss_seidel: GaussSeidel | None = None
        self._leaving: Floats | float = 1.0
        self.inverted = self._logged = False
        size = len(exits)
        if size <= SMALL or (size <= 4000 and moves.nnz * 10 > size**2):
            self._method = dense = GTH(moves.toarray(), exits)
            self.inverted = bool(np.isfinite(dense.inverse).all())
        else:
            chain, self._leaving = jump_chain(moves, exits)
            self._gauss_seidel = GaussSeidel(chain, like._gauss_seidel if like else None)
            self._methods = _methods(chain, self._gauss_seidel, depth)

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        if not forward:
            rhs = rhs / self._leaving
        largest = _finite(rhs).max(initial=0.0)
        if largest == 0:
            return np.zeros(len(rhs))
        scale = 2.0 ** (math.frexp(largest)[1] - 1)
        while True:
            if self._method is not None:
                with suppress(Unsuited):
                    solution = self._method.solve(rhs / scale, forward) * scale
                    if not self._logged:
                        self._logged = True
                        _log.info("Linear solve on %d states: %s", len(rhs), self._method.name)
                    return _finite(solution / self._leaving if forward else solution)
            self._method, self._logged = None, False  # free its memory before the next is built
            self._method = next(self._methods, None)
            if self._method is None:
                raise AccuracyError(
                    f"no method could solve a chain of {len(rhs):,} states to a relative error of 1e-9."
                    " It is too dense to factor and too slow to iterate. Merge states, or shorten histories."
                )


def _finite(numbers: Floats) -> Floats:
    if not np.isfinite(numbers).all():
        raise OutOfRange
    return numbers


def _methods(chain: JumpChain, gauss_seidel: GaussSeidel, depth: int) -> Iterator[Method]:
    """Yield the methods that suit the chain, cheapest first.

    A method that reduces the chain gives the smaller one to a `_Solver` of its own. That raises
    `AccuracyError` if it fails, so no later method is tried.
    """
    if width := band_width(chain.moves):
        yield CyclicReduction(chain, width)
    yield gauss_seidel
    with suppress(Unsuited):
        yield StateElimination(chain, partial(_Solver, depth=depth))
    hub = np.flatnonzero(hubs(chain.moves))
    if 0 < len(hub) <= _MOST_HUBS and depth < _MOST_REGENERATIONS:
        yield Regeneration(chain, hub, partial(_Solver, depth=depth + 1))
    ordering = bandwidth_ordering(chain.moves)
    if width := band_width(chain.moves, ordering.position):
        yield Permuted(chain, np.argsort(ordering.position), partial(CyclicReduction, width=width))
    if chain.size > _QUICKLY_ELIMINATED:
        with suppress(Unsuited):
            yield from _refined_methods(chain, gauss_seidel, ordering, depth)
    with suppress(Unsuited):
        yield StateElimination(chain, None)


def _refined_methods(
    chain: JumpChain, gauss_seidel: GaussSeidel, ordering: Ordering, depth: int
) -> Iterator[Method]:
    """Yield sparse LU or GCROT with refinement, and regeneration for a chain too near singular for them.

    A trap is a set of states that runs leave only very rarely. Regeneration keeps one state of each.
    """
    regenerated = partial(Regeneration, chain, make_solver=partial(_Solver, depth=depth + 1))
    may_regenerate, ones = depth < _MOST_REGENERATIONS, np.ones(chain.size)
    if may_regenerate and not ordering.narrow:
        visits = gauss_seidel.typical_visits(ones)
        if 0 < len(traps := trap_states(chain, visits)) <= _FEW_TRAPS:
            yield regenerated(traps)
        if depth == 0 and visits.max() > _MANY_RETURNS * (visits @ chain.exits):
            yield regenerated(np.array([visits.argmax()]))
    approximate = SparseLU(chain.moves) if ordering.narrow else GCROT(chain, ordering.position)
    yield IterativeRefinement(chain, approximate)
    if not ordering.narrow and chain.size <= MOST_DENSE:
        return
    # On a nearly singular chain this solution may be far off in size, but it still peaks at the states where
    # runs stay longest.
    visits = np.abs(approximate.correct(ones, True, ones))
    traps = trap_states(chain, visits)
    if not (ordering.narrow or len(traps)) and ordering.bandwidth < min(
        _WIDEST_BAND, _MOST_FILL / chain.size
    ):
        yield IterativeRefinement(chain, SparseLU(chain.moves))
    if may_regenerate and len(traps) <= min(_MOST_TRAPS, _MOST_TOUR_CELLS / chain.size):
        yield regenerated(traps if len(traps) else np.array([visits.argmax()]))
