"""Baum-Welch: expectation-maximisation (EM) of transition, emission and failure probabilities.

Plain EM converges slowly where modules emit similar events. So each pair of steps is extrapolated (the
SQUAREM scheme). That is done on the square roots of the probabilities, so that none can turn negative. An
extrapolation that lowers the likelihood is dropped, so the likelihood never falls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.learn.hidden.forward_backward import Expectation, Hmm, Sequences, expect
from archrel.learn.hidden.structure import END_STATE, Rows, States
from archrel.work import Advance

MAX_ITERATIONS = 3000  # the limit on the EM steps of one fit
_FLOOR = 1e-30  # the least probability, since under EM one of exactly 0 could never rise again
# The first limit on SQUAREM's step length, and the factor by which that limit grows whenever a step of the
# full length succeeds.
_FIRST_MAX_LENGTH, _LENGTH_GROWTH = 4.0, 4.0


@dataclass(frozen=True, eq=False)
class Emissions:
    """The probability that each module emits each event, as far as the template gives it."""

    guess: Floats  # by module and event
    learned: Bools  # by module: whether its row is estimated, or else stays as given


@dataclass(frozen=True, eq=False)
class HmmFit:
    """The result of EM: the vector of probabilities, and the expected counts under them."""

    problem: Problem
    probabilities: Floats
    expected: Expectation
    converged: bool

    @property
    def log_likelihood(self) -> float:
        return self.expected.log_likelihood

    def module_moves(self) -> Floats:
        """Return the expected transitions between modules. The last row is START, and the last column END."""
        states, counts = self.problem.states, np.zeros((self.problem.modules + 1,) * 2)
        np.add.at(
            counts, (states.module[states.source], states.following), self.problem.move_counts(self.expected)
        )
        return counts


class Problem:
    """One estimation problem. Its unknowns are one vector of probabilities, in groups that each sum to 1.

    First come the rows of transitions, then the emissions that are learned. If any run failed, each module's
    probabilities of surviving and of failing a visit follow. `group` holds the group of each entry, and
    `cuts` the indices at which the second and third parts begin.
    """

    def __init__(
        self, states: States, rows: Rows, emissions: Emissions, data: Sequences, has_failures: bool
    ) -> None:
        self.states, self.rows, self.emissions, self.data = states, rows, emissions, data
        self.modules, self.has_failures = len(emissions.guess), has_failures
        # The modules and events of the emission probabilities that are learned.
        self.emitted = np.nonzero(emissions.guess * emissions.learned[:, None])
        self.is_end = states.target == END_STATE
        first, failing = len(rows.contexts), np.arange(self.modules * self.has_failures).repeat(2)
        self.group = np.concatenate([rows.row, first + self.emitted[0], first + self.modules + failing])
        self.cuts = np.cumsum([len(rows.row), len(self.emitted[0])])

    def parameters(self, fit: HmmFit) -> int:
        """Return the number of free parameters, without those of groups that are hardly ever reached."""
        counts = self.counts(fit.expected)
        reached = np.bincount(self.group, counts) >= 0.5
        return int((np.bincount(self.group) - 1)[reached].sum())

    def first_guess(self) -> Floats:
        """Start from the template, and from a failure probability of half the share of failed runs."""
        failed = float(self.data.weights @ self.data.outcomes) / float(self.data.weights.sum())
        failing = np.tile([1 - failed / 2, failed / 2], self.modules * self.has_failures)
        parts = [self.rows.pooled(self.states.guess), self.emissions.guess[self.emitted], failing]
        return self.normalized(np.concatenate(parts))

    def random_guess(self, rng: np.random.Generator) -> Floats:
        """Draw a vector uniformly from all those that the template allows."""
        return self.normalized(rng.exponential(size=len(self.group)))

    def carried_over(self, fit: HmmFit) -> Floats:
        """Turn the fit of a problem of the same or a lower order into a starting point for this one."""
        other, (transitions, *rest) = fit.problem, np.split(fit.probabilities, fit.problem.cuts)
        histories, moves = other.states.histories, other.states
        keys = zip(moves.source.tolist(), moves.following.tolist(), strict=True)
        known = dict(zip(keys, transitions[other.rows.entry].tolist(), strict=True))
        number = {history: state for state, history in enumerate(histories)}
        state = [
            next(number[history[cut:]] for cut in range(len(history)) if history[cut:] in number)
            for history in self.states.histories
        ]
        pairs = zip(self.states.source.tolist(), self.states.following.tolist(), strict=True)
        guess = np.array([known[state[source], following] for source, following in pairs])
        # Adding a little lets EM bring back a transition that the lower order had all but ruled out.
        return self.normalized(np.concatenate([self.rows.pooled(guess + 1e-3), *rest]))

    def normalized(self, weights: Floats) -> Floats:
        """Scale each group of the weights to sum to 1."""
        weights = np.maximum(weights, _FLOOR)
        shares: Floats = weights / np.bincount(self.group, weights)[self.group]
        return shares

    def emission_matrix(self, probabilities: Floats) -> Floats:
        matrix = self.emissions.guess.copy()
        matrix[self.emitted] = np.split(probabilities, self.cuts)[1]
        return matrix

    def model(self, probabilities: Floats) -> Hmm:
        """Return the hidden Markov model that has these probabilities."""
        states, (transitions, _, failing) = self.states, np.split(probabilities, self.cuts)
        outcome = np.tile([1.0, 0.0], (len(states.module), 1))
        if self.has_failures:
            outcome[1:] = failing.reshape(-1, 2)[states.module[1:]]
        moves = transitions[self.rows.entry] * outcome[states.source, 0]
        outcome[:, 0] = np.bincount(states.source[self.is_end], moves[self.is_end], len(outcome))
        emissions = self.emission_matrix(probabilities)[states.module]
        emissions[0] = 0
        inner = ~self.is_end
        return Hmm(states.source[inner], states.target[inner], moves[inner], emissions, outcome)

    def move_counts(self, expected: Expectation) -> Floats:
        """Return the expected count of each transition in `states`, including those to END."""
        counts: Floats = expected.endings[self.states.source, 0]
        counts[~self.is_end] = expected.moves
        return counts

    def by_module(self, by_state: Floats) -> Floats:
        """Sum an array over the states of each module, leaving out START."""
        sums = np.zeros((self.modules, *by_state.shape[1:]))
        np.add.at(sums, self.states.module[1:], by_state[1:])
        return sums

    def outcomes(self, expected: Expectation) -> Floats:
        """Return, for each module, the expected numbers of visits that survived and that failed."""
        left = np.bincount(self.states.source, self.move_counts(expected), len(self.states.module))
        return self.by_module(np.column_stack([left, expected.endings[:, 1]]))

    def counts(self, expected: Expectation) -> Floats:
        """Return the expected count behind each entry of the vector of probabilities."""
        parts = [
            self.rows.pooled(self.move_counts(expected)),
            self.by_module(expected.emissions)[self.emitted],
        ]
        return np.concatenate([*parts, self.outcomes(expected).ravel() if self.has_failures else []])

    def step(self, probabilities: Floats) -> tuple[Floats, Expectation]:
        """Take one EM step. Return the new probabilities, and the expected counts under the old ones."""
        expected = expect(self.model(probabilities), self.data, emissions=bool(len(self.emitted[0])))
        counts = self.counts(expected)
        unseen = np.bincount(self.group, counts)[self.group] < 1e-20
        return self.normalized(np.where(unseen, probabilities, counts)), expected


def maximize(problem: Problem, guess: Floats, tolerance: float, advance: Advance) -> HmmFit:
    """Run EM until two cycles in a row each improve the log-likelihood by at most `tolerance` of itself.

    A cycle is one SQUAREM extrapolation, and takes three EM steps.
    """
    current, (once, expected) = guess, problem.step(guess)
    max_length, small_gains = _FIRST_MAX_LENGTH, 0
    for _ in range(MAX_ITERATIONS // 3):
        twice, batch_size = problem.step(once)
        root = np.sqrt(current)
        change = np.sqrt(once) - root
        curvature = np.sqrt(twice) - root - 2 * change
        length = min(
            max(float(np.linalg.norm(change)) / max(float(np.linalg.norm(curvature)), 1e-150), 1), max_length
        )
        extrapolated = problem.normalized((root + 2 * length * change + length**2 * curvature) ** 2)
        stabilized, at_extrapolated = problem.step(extrapolated)
        if at_extrapolated.log_likelihood >= batch_size.log_likelihood:
            current, max_length = stabilized, max_length * (_LENGTH_GROWTH if length == max_length else 1)
        else:
            current, max_length = twice, max(length / 2, 1)
        before, (once, expected) = expected.log_likelihood, problem.step(current)
        advance(3)
        small_gains = small_gains + 1 if expected.log_likelihood - before <= tolerance * abs(before) else 0
        if small_gains == 2:
            break
    return HmmFit(problem, current, expected, small_gains == 2)
