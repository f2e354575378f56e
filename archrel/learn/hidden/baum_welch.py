"""Baum-Welch: expectation-maximisation (EM) of transition, emission and failure probabilities.

Plain EM crawls where modules emit alike. So two steps at a time are extrapolated (the SQUAREM scheme), in
the square roots of the probabilities, which cannot turn them negative. An extrapolation that lowers the
likelihood is dropped, so the likelihood never falls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from archrel.arrays import Bools, Floats
from archrel.learn.hidden.forward_backward import Expectation, Hmm, Sequences, expect
from archrel.learn.hidden.structure import END_STATE, Rows, States
from archrel.work import Advance

MAX_ITERATIONS = 3000
_FLOOR = 1e-30  # a probability of exactly 0 could never rise again
_FIRST_REACH, _REACH_GROWTH = 4.0, 4.0  # the longest extrapolation grows with each success at full length


@dataclass(frozen=True, eq=False)
class Emissions:
    guess: Floats  # by module and event
    learned: Bools  # of each module


@dataclass(frozen=True, eq=False)
class Fit:
    problem: Problem
    probabilities: Floats
    expected: Expectation
    converged: bool

    @property
    def log_likelihood(self) -> float:
        return self.expected.log_likelihood

    def module_moves(self) -> Floats:
        """The expected moves from module to module. The last row is START, and the last column END."""
        states, counts = self.problem.states, np.zeros((self.problem.modules + 1,) * 2)
        np.add.at(
            counts, (states.module[states.source], states.following), self.problem.move_counts(self.expected)
        )
        return counts


class Problem:
    """All that is estimated, as one vector of probabilities in groups that each sum to 1.

    First come the rows of transitions, then the emissions that are learned. If a run failed, each module's
    probabilities of surviving and of failing a visit follow.
    """

    def __init__(
        self, states: States, rows: Rows, emissions: Emissions, data: Sequences, has_failures: bool
    ) -> None:
        self.states, self.rows, self.emissions, self.data = states, rows, emissions, data
        self.modules, self.has_failures = len(emissions.guess), has_failures
        self.emitted = np.nonzero(emissions.guess * emissions.learned[:, None])
        self.is_end = states.target == END_STATE
        first, failing = len(rows.contexts), np.arange(self.modules * self.has_failures).repeat(2)
        self.group = np.concatenate([rows.row, first + self.emitted[0], first + self.modules + failing])
        self.cuts = np.cumsum([len(rows.row), len(self.emitted[0])])

    def parameters(self, fit: Fit) -> int:
        """The free ones, without those of rows that are all but never reached."""
        counts = self.counts(fit.expected)
        reached = np.bincount(self.group, counts) >= 0.5
        return int((np.bincount(self.group) - 1)[reached].sum())

    def first_guess(self) -> Floats:
        failed = float(self.data.weights @ self.data.outcomes) / float(self.data.weights.sum())
        failing = np.tile([1 - failed / 2, failed / 2], self.modules * self.has_failures)
        parts = [self.rows.pooled(self.states.guess), self.emissions.guess[self.emitted], failing]
        return self.normalized(np.concatenate(parts))

    def random_guess(self, rng: np.random.Generator) -> Floats:
        """Uniform over all the probabilities that the template allows."""
        return self.normalized(rng.exponential(size=len(self.group)))

    def carried_over(self, fit: Fit) -> Floats:
        """The fit of another problem, as a guess for this one, whose histories are no shorter."""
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
        # A move that the shorter history ruled out must be able to come back.
        return self.normalized(np.concatenate([self.rows.pooled(guess + 1e-3), *rest]))

    def normalized(self, weights: Floats) -> Floats:
        weights = np.maximum(weights, _FLOOR)
        shares: Floats = weights / np.bincount(self.group, weights)[self.group]
        return shares

    def emission_matrix(self, probabilities: Floats) -> Floats:
        matrix = self.emissions.guess.copy()
        matrix[self.emitted] = np.split(probabilities, self.cuts)[1]
        return matrix

    def model(self, probabilities: Floats) -> Hmm:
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
        counts: Floats = expected.endings[self.states.source, 0]
        counts[~self.is_end] = expected.moves
        return counts

    def by_module(self, by_state: Floats) -> Floats:
        sums = np.zeros((self.modules, *by_state.shape[1:]))
        np.add.at(sums, self.states.module[1:], by_state[1:])
        return sums

    def outcomes(self, expected: Expectation) -> Floats:
        """For each module, the expected visits that survived and that failed."""
        left = np.bincount(self.states.source, self.move_counts(expected), len(self.states.module))
        return self.by_module(np.column_stack([left, expected.endings[:, 1]]))

    def counts(self, expected: Expectation) -> Floats:
        parts = [
            self.rows.pooled(self.move_counts(expected)),
            self.by_module(expected.emissions)[self.emitted],
        ]
        return np.concatenate([*parts, self.outcomes(expected).ravel() if self.has_failures else []])

    def step(self, probabilities: Floats) -> tuple[Floats, Expectation]:
        """One iteration: better probabilities, and what was expected under the given ones."""
        expected = expect(self.model(probabilities), self.data, emissions=bool(len(self.emitted[0])))
        counts = self.counts(expected)
        unseen = np.bincount(self.group, counts)[self.group] < 1e-20
        return self.normalized(np.where(unseen, probabilities, counts)), expected


def maximize(problem: Problem, guess: Floats, tolerance: float, advance: Advance) -> Fit:
    """Iterate until two cycles in a row each improve the log-likelihood by less than `tolerance` of itself."""
    current, (once, expected) = guess, problem.step(guess)
    reach, small = _FIRST_REACH, 0
    for _ in range(MAX_ITERATIONS // 3):
        twice, plain = problem.step(once)
        root = np.sqrt(current)
        change = np.sqrt(once) - root
        bend = np.sqrt(twice) - root - 2 * change
        length = min(max(float(np.linalg.norm(change)) / max(float(np.linalg.norm(bend)), 1e-150), 1), reach)
        leap = problem.normalized((root + 2 * length * change + length**2 * bend) ** 2)
        settled, leapt = problem.step(leap)
        if leapt.log_likelihood >= plain.log_likelihood:
            current, reach = settled, reach * (_REACH_GROWTH if length == reach else 1)
        else:
            current, reach = twice, max(length / 2, 1)
        before, (once, expected) = expected.log_likelihood, problem.step(current)
        advance(3)
        small = small + 1 if expected.log_likelihood - before <= tolerance * abs(before) else 0
        if small == 2:
            break
    return Fit(problem, current, expected, small == 2)
