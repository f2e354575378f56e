"""The search over starting points and orders. EM finds only a local maximum, so it is run several times."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field

import numpy as np

from archrel.arrays import Floats
from archrel.learn.hidden.baum_welch import Emissions, Fit, Problem, maximize
from archrel.learn.hidden.log import Log
from archrel.learn.hidden.structure import Rows, States, expand, prune
from archrel.model.chain import Chain
from archrel.work import Advance

RANDOM_STARTS = 4
MAX_STATES = 5000
MAX_RUN_CELLS = 2**26  # states times the events of the longest run, which are in memory at once
# Relative gains of log-likelihood at which EM stops. Rough fits are only compared, by scores that count
# as equal within 2; a million events have a log-likelihood of some millions.
_ROUGH, _FINE = 1e-7, 1e-8
_TRIAL = 2e-6  # for a higher order: memory that pays shows at once, and what follows is a slow fit to noise
_SAMPLE_EVENTS = (
    30_000  # a larger log is sampled to find the local maxima, which then take few steps on all of it
)
_SAME_MAXIMUM = 0.02  # the largest difference in a probability between fits of a sample that are one
_BETTER = 0.1  # a smaller gain may be incomplete convergence, and the template's own guess is kept
_CHEAP_CELLS = 2**23  # states times events; up to here an order is tried even after one that did not pay

_log = logging.getLogger(__name__)


@dataclass
class Search:
    chain: Chain
    emissions: Emissions
    log: Log
    penalty: float
    advance: Advance
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    stopped_at: int | None = None  # the order that could not be tried, though the one before it paid

    def states(self, order: int) -> States | None:
        limit = min(MAX_STATES, MAX_RUN_CELLS // int(self.log.lengths.max()))
        return expand(self.chain, len(self.emissions.guess), order, limit)

    def problem(self, states: States) -> Problem:
        data = self.log.sequences(len(states.module))
        return Problem(
            states, Rows(states, states.histories), self.emissions, data, bool(self.log.failed.any())
        )

    def score(self, fit: Fit) -> float:
        return self.penalty * fit.problem.parameters(fit) - 2 * fit.log_likelihood

    def restarts(self, problem: Problem, first: Fit | None = None) -> list[Fit]:
        """The fits from the template's guess and from random points, the best one first."""
        fits = [maximize(problem, first.probabilities, _ROUGH, self.advance)] if first else []
        guesses = [problem.first_guess(), *(problem.random_guess(self.rng) for _ in range(RANDOM_STARTS))]
        fits += [maximize(problem, guess, _ROUGH, self.advance) for guess in self._screened(problem, guesses)]
        _log.info(
            "Baum-Welch from %d points: log-likelihoods %s", len(fits), [f.log_likelihood for f in fits]
        )
        most = max(fit.log_likelihood for fit in fits)
        return sorted(fits, key=lambda fit: fit.log_likelihood < most - _BETTER)

    def _screened(self, problem: Problem, guesses: list[Floats]) -> list[Floats]:
        """The different maxima that these guesses lead to on a sample of a large log."""
        runs = self.rng.permutation(len(self.log.lengths))
        size = max(_SAMPLE_EVENTS, 100 * len(guesses[0]))
        runs = runs[np.cumsum(self.log.lengths[runs]) <= size]
        if len(self.log.events) < 3 * size or len(runs) < 10:
            return guesses
        data = self.log.sequences(len(problem.states.module), runs)
        sample = Problem(problem.states, problem.rows, self.emissions, data, problem.has_failures)
        kept: list[Floats] = []
        for guess in guesses:
            found = maximize(sample, guess, _ROUGH, self.advance).probabilities
            if all(np.abs(found - other).max() > _SAME_MAXIMUM for other in kept):
                kept.append(found)
        return [
            problem.normalized(found + 1e-3) for found in kept
        ]  # what the sample lacks must be able to return

    def refit(self, problem: Problem, shorter: Fit) -> Fit:
        """From a fit of lower order, so that the likelihood does not fall as the order rises."""
        return maximize(problem, problem.carried_over(shorter), _TRIAL, self.advance)

    def polished(self, fit: Fit) -> Fit:
        return maximize(fit.problem, fit.probabilities, _FINE, self.advance)

    def best_order(self, lowest: Fit, order: int, max_order: int, variable: bool) -> Fit:
        """The fit with the lowest score, from `lowest`, which has this `order`, upwards."""
        best, last, misses = lowest, lowest, 0
        while True:
            order += 1
            states = self.states(order) if order <= max_order else None
            if states is None:
                self.stopped_at = None if misses else order
                return best
            size = len(states.module)
            if size == len(last.problem.states.module) and order > max(map(len, states.histories)):
                return best  # no run is longer
            if misses > (size * len(self.log.events) <= _CHEAP_CELLS):
                return best
            last = self.refit(self.problem(states), last)
            fits = [last, *self._pruned(last, best)] if variable else [last]
            winner = min(fits, key=self.score)
            _log.info("Order %d: score %.1f against %.1f", order, self.score(winner), self.score(best))
            best, misses = (
                (winner, 0) if self.score(winner) < self.score(best) - _BETTER else (best, misses + 1)
            )

    def _pruned(self, fit: Fit, best: Fit) -> list[Fit]:
        """The fit with only the contexts that pay, if one more parameter than `best` has could pay at all."""
        if 2 * (fit.log_likelihood - best.log_likelihood) <= self.penalty:
            return []
        whole = fit.problem
        rows = Rows(whole.states, prune(whole.states, whole.move_counts(fit.expected), self.penalty))
        if set(rows.contexts) in (set(whole.rows.contexts), set(best.problem.rows.contexts)):
            return []
        problem = Problem(whole.states, rows, self.emissions, whole.data, whole.has_failures)
        guess = problem.normalized(problem.counts(fit.expected))
        return [maximize(problem, guess, _TRIAL, self.advance)]
