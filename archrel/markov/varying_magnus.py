"""Solves p' = p (Q - hazards(t)) for a small chain, by the commutator-free Magnus method of order 4.

A step is the product of two matrix exponentials, whose hazards come from exact integrals over the halves of
the step. So a step between two jumps of a piecewise constant hazard is exact, at any stiffness.

All the steps of a time mesh are computed at once. Each is also taken in two halves, and the difference is its
local error. The adjoint solution weights that error by its effect on the wanted results (a dual-weighted
residual). The steps that contribute most are then subdivided.

A row holds the states' probabilities, then the probability of having failed, and then the area: the integral
of the survival.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from archrel.arrays import Floats, Ints
from archrel.errors import AccuracyError
from archrel.markov.generator import Generator
from archrel.markov.hazards import Hazards

FAILED, AREA = -2, -1  # the indices of the last two entries of a row

_TERMS = 10  # the terms of the Taylor series of a matrix exponential
_SLOT = 1 / 8  # the most jumps expected in that series' span, so that its remainder is below rounding
_RESCALED_EVERY = 4  # the squarings between two rescalings; each doubles the error in a row's sum
_CONSTANT = 1e-10  # a hazard is constant in a step if its means over the quarters agree this closely
_CELLS = 500_000  # the limit on steps times matrix entries in a first mesh; a longer one is solved in parts
_MAX_CELLS = 10_000_000  # that limit for a refined mesh
# The most pieces into which one round cuts a step. The error estimate of a step that is far too long is
# unreliable.
_MOST_PIECES = 16
_MAX_ROUNDS = 40  # the limit on rounds of mesh refinement
_NEGLIGIBLE = 1e-36  # an error in a probability below this fraction of the survival is always accepted
_TINY = 1e-300  # keeps divisors above zero


@dataclass(frozen=True)
class _Goals:
    """The results whose error is controlled. Each is a weighted sum of a row at one edge of the mesh."""

    edge: Ints  # for each goal, the index of the mesh edge at which it is taken
    weights: Floats  # for each goal, a column of weights over the entries of a row
    allowed: Floats  # the error allowed, for each row and goal


class Magnus:
    """The Magnus method for one chain, with its hazards multiplied by `scale`.

    The chance of failing is held to a relative error, or with `absolute` to an error of `scale` times the
    tolerance.
    """

    def __init__(
        self, chain: Generator, hazards: Hazards, scale: float = 1.0, *, absolute: bool = False
    ) -> None:
        self.hazards, self.scale, self.absolute, self.size = hazards, scale, absolute, chain.size
        self.rates = np.zeros((self.size + 2, self.size + 2))
        self.rates[:FAILED, :FAILED] = chain.moves.toarray() + np.outer(chain.ends, chain.entry)
        np.fill_diagonal(self.rates, 0)
        self.rates[:FAILED, FAILED], self.rates[:FAILED, AREA] = chain.exits, 1
        self.leaving = self.rates[:, :AREA].sum(axis=1)

    def relative(self) -> Magnus:
        """A copy of this solver that holds the chance of failing to a relative error."""
        other = copy.copy(self)
        other.absolute = False
        return other

    def advance(
        self,
        rows: Floats,
        start: float,
        times: Floats,
        tolerance: float,
        *,
        whole: bool = False,
        area: bool = False,
    ) -> Floats:
        """Advance `rows` from `start` to each of the increasing `times`.

        The axes of the result are time, row and entry. The survival and its complement are held to the
        relative `tolerance` at every time. At the last time, so is each state's probability if `whole`, and
        the area if `area`.
        """
        edges = self._first_mesh(start, times)
        length = max(_CELLS // self.rates.size, 16)
        firsts, results = range(0, len(edges) - 1, length), []
        for first in firsts:
            part = edges[first : first + length + 1]
            wanted = np.union1d(times[(times > part[0]) & (times <= part[-1])], part[-1])
            path = self._solve(
                rows, part, wanted, tolerance / len(firsts), whole or first != firsts[-1], area
            )
            results.append(path[np.isin(wanted, times)])
            rows = path[-1]
        return np.concatenate(results)

    def _first_mesh(self, start: float, times: Floats) -> Floats:
        """The edges of the first mesh: the wanted times, the breakpoints and the powers of 2.

        The powers of 2 resolve the beginning, when the chain may be in a state that it soon leaves for good.
        """
        end, pace = float(times[-1]), float(self.leaving.max())
        doubling = np.zeros(0)
        if self.size > 1 and pace > 0:
            doubling = 2.0 ** np.arange(math.floor(-math.log2(4 * pace)), math.log2(end))
        inner = np.concatenate([doubling[doubling > start], self.hazards.breakpoints(start, end)])
        return np.unique(np.concatenate([[start], inner, times]))

    def _solve(
        self, rows: Floats, edges: Floats, times: Floats, tolerance: float, whole: bool, area: bool
    ) -> Floats:
        """Refine the mesh `edges` until every goal is met, and return the rows at `times`."""
        steps, errors = self._steps(edges[:-1], np.diff(edges))
        for _ in range(_MAX_ROUNDS):
            path = np.empty((len(edges), *rows.shape))
            path[0] = rows
            for index, step in enumerate(steps):
                np.dot(path[index], step, out=path[index + 1])
            indices = np.searchsorted(edges, times)
            if not errors.any():
                return path[indices]
            goals = self._goals(path, indices, tolerance, whole, area)
            pieces = _pieces(_indicators(path[:-1] @ errors, steps, goals))
            if (pieces == 1).all():
                return path[indices]
            if pieces.sum() * self.rates.size > _MAX_CELLS:
                break
            parent = np.repeat(np.arange(len(pieces)), pieces)
            share = (np.arange(len(parent)) - (np.cumsum(pieces) - pieces)[parent]) / pieces[parent]
            edges = np.append(edges[parent] + share * np.diff(edges)[parent], edges[-1])
            steps, errors, new = steps[parent], errors[parent], pieces[parent] > 1
            steps[new], errors[new] = self._steps(edges[:-1][new], np.diff(edges)[new])
        raise AccuracyError(f"the intensities change too often to follow up to time {edges[-1]:g}")

    def _goals(self, path: Floats, indices: Ints, tolerance: float, whole: bool, area: bool) -> _Goals:
        units, at, last = np.eye(self.size + 2), path[indices], len(path) - 1
        alive, failed = at[..., :FAILED].sum(axis=2).T, at[..., FAILED].T
        allowed = tolerance * failed + _NEGLIGIBLE * self.scale
        if self.absolute:  # beyond a result of 750, exp(-result) underflows, so a relative error will do
            allowed = tolerance * np.where(failed > 750 * self.scale, failed, self.scale)
        edge, weights, limits = [indices], [np.tile(units[:, [FAILED]], len(indices))], [allowed]
        if not self.absolute and (alive < 0.5).any():
            edge.append(indices)
            weights.append(np.tile(units[:, :FAILED].sum(axis=1, keepdims=True), len(indices)))
            limits.append(tolerance * alive)
        if columns := [*range(self.size * whole), *[AREA] * area]:
            edge.append(np.full(len(columns), last))
            weights.append(units[:, columns])
            limits.append(tolerance * path[last][:, columns] + _NEGLIGIBLE * alive[:, -1:])
        return _Goals(np.concatenate(edge), np.hstack(weights), np.hstack(limits) + _TINY)

    def _steps(self, starts: Floats, widths: Floats) -> tuple[Floats, Floats]:
        """Return each step's matrix, computed in two halves, and its difference from the unhalved one."""
        edges = starts[:, None] + widths[:, None] * np.linspace(0, 1, 5)
        spans = np.diff(edges)
        laws = [law.cumulative(edges[:, :-1], spans) for law in self.hazards.laws]
        quarters = self.scale * np.stack([*laws, np.zeros(spans.shape)], axis=2)
        means = quarters / np.maximum(spans, _TINY)[..., None]
        varies = (np.ptp(means, axis=1) > _CONSTANT * means.max(axis=1)).any(axis=1)
        totals, q = quarters[~varies].sum(axis=1), quarters[varies].swapaxes(0, 1)
        integrals = [*_halves(q[0], q[1]), *_halves(q[2], q[3]), *_halves(q[0] + q[1], q[2] + q[3])]
        lengths = np.outer([1 / 4] * 4 + [1 / 2] * 2, widths[varies]).ravel()
        exponentials = self._exponentials(
            np.append(lengths, widths[~varies]), np.vstack([*integrals, totals])
        )
        factors = exponentials[: len(lengths)].reshape(6, -1, *self.rates.shape)
        steps, errors = np.zeros((2, len(starts), *self.rates.shape))
        steps[~varies], steps[varies] = (
            exponentials[len(lengths) :],
            factors[0] @ factors[1] @ factors[2] @ factors[3],
        )
        errors[varies] = steps[varies] - factors[4] @ factors[5]
        return steps, errors

    def _exponentials(self, widths: Floats, integrals: Floats) -> Floats:
        """The transition matrix for each of `widths`, under constant hazards with the given `integrals`.

        It comes from scaling and squaring a series with no negative term, so that tiny entries keep their
        digits.
        """
        hazards, diagonal = np.minimum(integrals[:, self.hazards.group], 1e100), np.arange(self.size + 2)
        matrices, leaving = widths[:, None, None] * self.rates, np.outer(widths, self.leaving)
        matrices[:, :FAILED, FAILED] += hazards
        leaving[:, :FAILED] += hazards
        pace = leaving.max(axis=1, keepdims=True)
        matrices[:, diagonal, diagonal] = pace - leaving
        # There are at least as many short spans as states, so that the truncated series does not lose a path
        # that goes through all the states.
        squarings = math.ceil(math.log2(max(float(pace.max()) / _SLOT, self.size)))
        matrices *= 2.0**-squarings
        identity = np.eye(self.size + 2)
        result = matrices / _TERMS + identity
        for term in range(_TERMS - 1, 0, -1):
            result = matrices @ result
            result *= 1 / term
            result += identity
        result = rescaled(result)
        for count in range(1, squarings + 1):
            result = result @ result
            if count % _RESCALED_EVERY == 0 or count == squarings:
                result = rescaled(result)
        return np.asarray(result)


def rescaled(matrices: Floats) -> Floats:
    """Rescale the rows of transition matrices to sum to 1, so that squaring does not double their error."""
    probabilities = np.ones(matrices.shape[-1])
    probabilities[AREA] = 0
    totals = (matrices.reshape(-1, len(probabilities)) @ probabilities).reshape(matrices.shape[:-1])
    totals[..., AREA] = matrices[..., AREA, AREA]
    return np.asarray(matrices / totals[..., None])


def _halves(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """The integrated hazard for each of a step's two exponentials, from the integrals over its two halves."""
    total = first + second
    early = np.clip(total / 2 - (second - first) * (2 / 3), 0, total)
    return early, total - early


def _indicators(residuals: Floats, steps: Floats, goals: _Goals) -> Floats:
    """For each step, the largest share of the allowed error that it causes in any goal that is missed."""
    adjoint = np.zeros_like(goals.weights)
    shares = np.empty((len(steps), *goals.allowed.shape))
    opening = set(goals.edge.tolist())
    for index in range(len(steps) - 1, -1, -1):
        if index + 1 in opening:
            adjoint = np.where(goals.edge == index + 1, goals.weights, adjoint)
        np.dot(residuals[index], adjoint, out=shares[index])
        adjoint = np.dot(steps[index], adjoint)
    with np.errstate(over="ignore"):
        shares = np.minimum(np.abs(shares) / goals.allowed, 1e100)
    return np.asarray(shares[:, shares.sum(axis=0) > 1].max(axis=1, initial=0))


def _pieces(indicators: Floats) -> Ints:
    """The number of pieces into which to cut each step.

    These are about the fewest that bring the sum of the indicators down to 1/2, for a method of order 4.
    """
    roots = np.minimum(indicators, float(_MOST_PIECES) ** 4) ** (1 / 5)
    return np.asarray(np.ceil(roots * (2 * roots.sum()) ** (1 / 4)).clip(1, _MOST_PIECES).astype(int))
