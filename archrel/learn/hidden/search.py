"""Searches over starting points and Markov orders for the best hidden Markov model.

Expectation-maximisation (EM) finds only a local maximum of the likelihood, so it is run several times.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np

from archrel.arrays import Floats
from archrel.learn.hidden.baum_welch import Emissions, HmmFit, Problem, maximize
from archrel.learn.hidden.log import EventRuns
from archrel.learn.hidden.structure import Rows, States, expand, prune
from archrel.model.chain import Chain
from archrel.work import Advance

RANDOM_STARTS = 4  # the starting points that are tried besides the template's guess
MAX_STATES = 5000  # the limit on hidden states
MAX_RUN_CELLS = 2**26  # the limit on states times the events of the longest run, all in memory at once
# EM stops at these relative gains in log-likelihood: the first while fits are only compared, and the second
# for the final fit. Scores within 2 count as equal, and the log-likelihood of a million events is some
# millions, so the first is precise enough.
_ROUGH, _FINE = 1e-7, 1e-8
# EM stops at this gain when it tries a higher order. A real dependence on history shows in the first few
# steps, and the rest is a slow fit to noise.
_TRIAL = 2e-6
# The least size of the sample on which the local maxima of a large log are found. EM then needs only a few
# steps on the whole log.
_SAMPLE_EVENTS = 30_000
_SAME_MAXIMUM = 0.02  # two fits of a sample are the same maximum if no probability differs by more
# A fit must gain more than this, in log-likelihood or score, to replace an earlier one such as that from the
# template's guess. A smaller gain may only be incomplete convergence.
_BETTER = 0.1
# Up to this many states times events, the search goes on past one order that did not improve the score.
_CHEAP_CELLS = 2**23

_log = logging.getLogger(__name__)


@dataclass
class HmmSearch:
    """The fits of one template to one log. `chain` is the template's, and `penalty` is for one parameter."""

    chain: Chain
    emissions: Emissions
    log: EventRuns
    penalty: float
    advance: Advance
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    stopped_at: int | None = None  # an order that could not be tried, although the one before it was the best

    def states(self, order: int) -> States | None:
        """Return the hidden states of this order, or None if there would be too many."""
        limit = min(MAX_STATES, MAX_RUN_CELLS // int(self.log.lengths.max()))
        return expand(self.chain, len(self.emissions.guess), order, limit)

    def problem(self, states: States) -> Problem:
        data = self.log.sequences(len(states.module))
        return Problem(
            states, Rows(states, states.histories), self.emissions, data, bool(self.log.failed.any())
        )

    def score(self, fit: HmmFit) -> float:
        """Return the fit's information criterion. Lower is better."""
        return self.penalty * fit.problem.parameters(fit) - 2 * fit.log_likelihood

    def restarts(self, problem: Problem, first: HmmFit | None = None) -> list[HmmFit]:
        """Return the fits from `first`, the template's guess and random points, with the best one first."""
        fits = [maximize(problem, first.probabilities, _ROUGH, self.advance)] if first else []
        guesses = [problem.first_guess(), *(problem.random_guess(self.rng) for _ in range(RANDOM_STARTS))]
        fits += [maximize(problem, guess, _ROUGH, self.advance) for guess in self._screened(problem, guesses)]
        _log.info(
            "Baum-Welch from %d points: log-likelihoods %s", len(fits), [f.log_likelihood for f in fits]
        )
        most = max(fit.log_likelihood for fit in fits)
        return sorted(fits, key=lambda fit: fit.log_likelihood < most - _BETTER)

    def _screened(self, problem: Problem, guesses: list[Floats]) -> list[Floats]:
        """Return the distinct maxima that the guesses lead to on a sample of a large log.

        For a small log, return the guesses as they are.
        """
        runs = self.rng.permutation(len(self.log.lengths))
        size = max(_SAMPLE_EVENTS, 100 * len(guesses[0]))
        runs = runs[np.cumsum(self.log.lengths[runs]) <= size]
        if len(self.log.events) < 3 * size or len(runs) < 10:
            return guesses
        data = self.log.sequences(len(problem.states.module), runs)
        sample = Problem(problem.states, problem.rows, self.emissions, data, problem.has_failures)
        kept: list[Floats] = []
        for guess in guesses:
            maximum = maximize(sample, guess, _ROUGH, self.advance).probabilities
            if all(np.abs(maximum - other).max() > _SAME_MAXIMUM for other in kept):
                kept.append(maximum)
        # Adding a little lets EM bring back a transition or an event that the sample happens to lack.
        return [problem.normalized(maximum + 1e-3) for maximum in kept]

    def refit(self, problem: Problem, shorter: HmmFit) -> HmmFit:
        """Fit the problem starting from a fit of lower order, so that the likelihood does not fall."""
        return maximize(problem, problem.carried_over(shorter), _TRIAL, self.advance)

    def polished(self, fit: HmmFit) -> HmmFit:
        """Continue the fit to the final tolerance."""
        return maximize(fit.problem, fit.probabilities, _FINE, self.advance)

    def best_order(self, lowest: HmmFit, order: int, max_order: int, variable: bool) -> HmmFit:
        """Try the orders above `order`, which is that of `lowest`, and return the fit with the best score."""
        best, last, misses = lowest, lowest, 0
        while True:
            order += 1
            states = self.states(order) if order <= max_order else None
            if states is None:
                self.stopped_at = None if misses else order
                return best
            size = len(states.module)
            if size == len(last.problem.states.module) and order > max(map(len, states.histories)):
                return best  # no run that the template allows is this long
            if misses > (size * len(self.log.events) <= _CHEAP_CELLS):
                return best
            last = self.refit(self.problem(states), last)
            fits = [last, *self._pruned(last, best)] if variable else [last]
            winner = min(fits, key=self.score)
            _log.info("Order %d: score %.1f against %.1f", order, self.score(winner), self.score(best))
            best, misses = (
                (winner, 0) if self.score(winner) < self.score(best) - _BETTER else (best, misses + 1)
            )

    def _pruned(self, fit: HmmFit, best: HmmFit) -> list[HmmFit]:
        """Return a list with the fit pruned to the contexts that are worth their parameters.

        The list is empty if the gain over `best` cannot pay for even one more parameter, or if pruning gives
        the contexts that `fit` or `best` already has.
        """
        if 2 * (fit.log_likelihood - best.log_likelihood) <= self.penalty:
            return []
        unpruned = fit.problem
        rows = Rows(unpruned.states, prune(unpruned.states, unpruned.move_counts(fit.expected), self.penalty))
        if set(rows.contexts) in (set(unpruned.rows.contexts), set(best.problem.rows.contexts)):
            return []
        problem = Problem(unpruned.states, rows, self.emissions, unpruned.data, unpruned.has_failures)
        guess = problem.normalized(problem.counts(fit.expected))
        return [maximize(problem, guess, _TRIAL, self.advance)]
