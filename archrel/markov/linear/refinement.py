"""Iterative refinement of an approximate solver, and the proof that its answer is accurate.

The inverse of A is non-negative. So if some w > 0 has A w > 0, and the residual r of an answer has
|r| <= c A w in every component, then the error is at most c w in every component. Such a w is called a
witness here. The proof holds however the answer and w were found. Unlike a test of the residual alone, it
cannot be fooled by a nearly singular A.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.markov.linear.jump_chain import EPSILON, TOLERANCE, JumpChain, Unsuited

_SCALE = 2.0**200  # the answer is scaled up, so that the residuals of its least components do not underflow
# This is added to each scaled component to keep it positive. Scaled back, it is below every normal float.
_FLOOR = 1e-255
_NEAR = 1e-4  # the proof is tried once a correction is below this fraction of the solution
_SETTLED = 1e-13  # a correction below this fraction of the solution is lost in rounding
_MOST_ROUNDS = 40  # the limit on corrections; enough for ten digits if each halves the error
_PATIENCE = 4  # refinement gives up after this many rounds that do not halve the error


class Approximate(Protocol):
    """A fast solver whose answers come without an error bound."""

    name: str

    def guess(self, rhs: Floats, forward: bool) -> Floats:
        """Return a first solution for `rhs` >= 0."""

    def correct(self, residual: Floats, forward: bool, scale: Floats) -> Floats:
        """Solve for a `residual` of any sign. Each component's error matters relative to `scale`."""


def residual(chain: JumpChain, rhs: Floats, solution: Floats, forward: bool) -> tuple[Floats, Floats]:
    """Return `rhs` minus A applied to `solution`, and a bound on the rounding error in that residual.

    The residual is summed almost exactly, as each state's inflow minus its outflow. Each flow is rounded
    once, and the same value is used at both its ends. That amounts to changing the move's probability in its
    last bit, which changes each component of the solution only by a tiny fraction of itself.
    """
    moves, states = chain.moves, np.arange(chain.size)
    sources, targets = chain.sources, moves.indices
    terms: list[tuple[Ints, Floats]] = [(states, rhs), (states, -chain.exits * solution)]
    if forward:
        flows = solution[sources] * moves.data
        terms += [(targets, flows), (sources, -flows)]
    else:
        terms += [(sources, (solution[targets] - solution[sources]) * moves.data)]
    coarse, fine, grid = np.zeros((3, chain.size))
    for where, term in terms:
        grid += 4 * np.bincount(where, np.abs(term), chain.size)
    for where, term in terms:
        # Once rounded to a common grid, a state's terms add up exactly (error-free summation).
        shift = grid[where]
        rounded = (term + shift) - shift
        coarse += np.bincount(where, rounded, chain.size)
        fine += np.bincount(where, term - rounded, chain.size)
    total = coarse + fine
    slack = EPSILON * (np.abs(total) + _terms(chain) ** 2 * EPSILON * grid)
    return total, slack


def _terms(chain: JumpChain) -> Ints:
    """An upper bound on the number of terms in each state's residual."""
    return np.asarray(
        np.diff(chain.moves.indptr) + np.bincount(chain.moves.indices, minlength=chain.size) + 2
    )


class IterativeRefinement:
    """Corrects an approximate solution until its error bound meets the tolerance, or raises `Unsuited`."""

    def __init__(self, chain: JumpChain, approximate: Approximate) -> None:
        self._chain, self._approximate = chain, approximate
        self.name = f"{approximate.name} with iterative refinement"

    def solve(self, rhs: Floats, forward: bool) -> Floats:
        chain, rhs = self._chain, rhs * _SCALE
        solution = np.abs(self._approximate.guess(rhs, forward))
        remainder, slack = residual(chain, rhs, solution, forward)
        progress, proof = _Progress(), None
        while True:
            change = self._approximate.correct(remainder, forward, solution + _FLOOR)
            size = np.max(np.abs(change) / (solution + _FLOOR))
            if size < _NEAR:
                solution += change
                # Updating the residual gives that of the exact sum, so the rounding of `solution` does not
                # count against the proof.
                remainder, more = residual(chain, remainder, change, forward)
                slack += more
                witness, image = proof = proof or self._witness(solution + _FLOOR, forward)
                if np.all(
                    np.max((np.abs(remainder) + slack) / image) * witness <= TOLERANCE * (solution + _FLOOR)
                ):
                    return np.maximum(solution, 0) / _SCALE
            else:
                solution = np.where(solution + change > 0, solution + change, solution / 16)
            progress.check(size)
            if size > _SETTLED:
                remainder, slack = residual(chain, rhs, solution, forward)

    def _witness(self, scale: Floats, forward: bool) -> tuple[Floats, Floats]:
        """Return a witness w, which is a rough solution for `scale`, and a positive lower bound on A w."""
        witness, progress = np.abs(self._approximate.guess(scale, forward)), _Progress()
        while True:
            remainder, slack = residual(self._chain, scale, witness, forward)
            size = np.max((np.abs(remainder) + slack) / scale)
            if size <= 0.9:
                return witness, scale - remainder - slack
            progress.check(size)
            witness = np.maximum(
                witness + self._approximate.correct(remainder, forward, witness + scale), scale
            )


class _Progress:
    """Raises `Unsuited` when the error of an iteration has stopped falling."""

    def __init__(self) -> None:
        self._sizes: list[float] = []

    def check(self, size: float) -> None:
        sizes = self._sizes
        sizes.append(size)
        stalled = len(sizes) > _PATIENCE and not min(sizes[-_PATIENCE:]) < min(sizes[:-_PATIENCE]) / 2
        if stalled or len(sizes) > _MOST_ROUNDS or not np.isfinite(size):
            raise Unsuited
