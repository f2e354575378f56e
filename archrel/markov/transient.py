"""Transient analysis of a continuous-time Markov chain with constant rates, p' = p Q.

This file chooses among scaling and squaring, uniformization and Krylov projection, by rough estimates of
their cost in seconds on one core. Only speed depends on those estimates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, hstack

from archrel.arrays import Floats, Sparse
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator
from archrel.markov.krylov import project
from archrel.markov.linear.cyclic_reduction import band_width
from archrel.markov.squaring import square, squarings_needed
from archrel.markov.uniformization import (
    LONGEST_DETECTION,
    NEGLIGIBLE,
    TINY,
    TransientProblem,
    terms_needed,
    uniformize,
)

# The most states for squaring, which then takes half a gigabyte and more than a second for each step.
_MAX_DENSE = 3000
_QUICK = 0.15  # a series that takes at most this many seconds is always used, as its error has a proven bound
_PATIENCE = 120.0  # the most seconds that a series may take after the Krylov method has failed
_SOLVES = 60  # the typical number of linear solves that the Krylov method needs for one range of times
# The typical number of such ranges in a curve. Steady-state detection is given as long as they would take.
_RANGES = 4
_PRODUCTS_IN_SOLVE = 150  # the cost of a linear solve, in matrix-vector products
_PRODUCTS_IN_BANDED_SOLVE = 20  # that cost for a banded chain


@dataclass(frozen=True)
class Evolution:
    """The results of a transient analysis, with one row for each time, in the order given."""

    observed: Floats  # p(t) @ observe
    integrals: Floats  # the integral of p @ integrate from 0 to t
    survival: Floats  # the sum of p(t)
    absorbed: Floats  # the mass that has left through the exits


def evolve(
    rates: Sparse,
    exits: Floats,
    start: Floats,
    times: Floats,
    *,
    observe: Sparse | None = None,
    integrate: Sparse | None = None,
) -> Evolution:
    """Call `follow` on the chain with these transition `rates` and rates of absorption `exits`.

    The diagonal of `rates` is ignored.
    """
    chain = Generator.of(rates, exits)
    return follow(chain, start, times, observe=observe, integrate=integrate)


def follow(
    chain: Generator,
    start: Floats,
    times: Floats,
    *,
    observe: Sparse | None = None,
    integrate: Sparse | None = None,
    negligible: Floats | float = NEGLIGIBLE,
) -> Evolution:
    """Compute weighted sums of the state probabilities p(t), and their integrals from 0.

    `observe` and `integrate` hold non-negative weights, with a row for each state and a column for each sum.
    Times are finite and not negative, in any order.

    Results have a relative error below 1e-6 however small they are, except that an observed sum may be off by
    1e-30 of its largest weight. In a large stiff chain it may be off by `negligible` of that weight (one
    number, or one for each column), plus 1e-10 of the sum's earlier average.
    """
    size = len(start)
    nothing = csr_array((size, 0))
    observed = _with_column(nothing if observe is None else observe, np.ones(size))
    integrated = _with_column(nothing if integrate is None else integrate, chain.exits)
    distinct, index = np.unique(np.asarray(times, dtype=float), return_inverse=True)
    values = np.tile(np.asarray(start @ observed), (len(distinct), 1))
    integrals = np.zeros((len(distinct), integrated.shape[1]))
    later, mass = distinct > 0, float(start.sum())
    if mass > 0 and later.any():
        live = chain.reached_from(start > 0)
        if not live.all():
            chain, start = chain.among(live), start[live]
            observed, integrated = observed[live], integrated[live]
        floors = np.append(np.broadcast_to(negligible, observed.shape[1] - 1), NEGLIGIBLE)
        problem = TransientProblem(chain, observed, integrated, floors)
        if not np.isfinite(chain.pace):
            raise AccuracyError("a rate is too large to compute with")
        values[later], integrals[later] = _solve(problem, start, distinct[later])
    values[values < TINY] = 0
    survival, absorbed = values[:, -1], integrals[:, -1]
    if not (np.abs(survival + absorbed - mass) <= 3e-7 * mass).all():
        raise AccuracyError("the state probabilities no longer sum to 1")
    # The smaller of the two has the smaller absolute error, so the larger is computed from it.
    survival, absorbed = (
        np.where(absorbed < survival, mass - absorbed, survival),
        np.where(absorbed < survival, absorbed, mass - survival),
    )
    return Evolution(values[index, :-1], integrals[index, :-1], survival[index], absorbed[index])


def _with_column(columns: Sparse, last: Floats) -> Sparse:
    size = len(last)
    added = csr_array(
        (np.asarray(last, float), np.zeros(size, np.int32), np.arange(size + 1)), shape=(size, 1)
    )
    return csr_array(hstack([csr_array(columns), added], format="csr"))


def _solve(problem: TransientProblem, start: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Return the observed sums and the integrals, by the cheapest method.

    Squaring and uniformization both sum a series with a proven error bound. So they are preferred when the
    costs are close, and are also the fallback if the Krylov method fails.
    """
    chain, size = problem.chain, len(start)
    product_cost, jumps = 4e-6 + 1e-9 * (chain.moves.nnz + size), terms_needed(chain.pace * float(times[-1]))
    squaring_cost = (12 + squarings_needed(problem, times)) * (2e-5 + 6e-11 * size**3)
    cost = product_cost * jumps + 0.02  # uniformization also has to import scipy.special
    squaring = size <= _MAX_DENSE and squaring_cost < cost
    series, cost = (square, squaring_cost) if squaring else (uniformize, cost)
    if cost <= _QUICK or jumps <= _SOLVES * _PRODUCTS_IN_BANDED_SOLVE:
        return series(problem, start, times)
    banded = band_width(chain.moves)
    solve_cost = product_cost * (_PRODUCTS_IN_BANDED_SOLVE if banded else _PRODUCTS_IN_SOLVE)
    affordable = max(_QUICK, _SOLVES * solve_cost)
    if cost <= affordable or (squaring and cost <= 2 * affordable):
        return series(problem, start, times)
    # The Krylov method needs a separate subspace for each range of times. One pass of uniformization covers
    # all the early times, and the later ones too if it detects a steady state.
    early = int(np.searchsorted(times, affordable / product_cost / chain.pace))
    budget = _RANGES * _SOLVES * solve_cost / product_cost
    tried = times if jumps <= LONGEST_DETECTION else times[:early]
    values, integrals = uniformize(problem, start, tried, required=early, budget=budget)
    if len(values) == len(times):
        return values, integrals
    try:
        late = project(
            problem, start, times[len(values) :], cost / solve_cost if cost <= _PATIENCE else math.inf
        )
        return np.vstack([values, late[0]]), np.vstack([integrals, late[1]])
    except AccuracyError:
        if cost > _PATIENCE:
            raise
    return series(problem, start, times)
