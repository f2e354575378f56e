"""The E step against sums over every path, and against a plain pass in logarithms."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from archrel.learn.hidden import forward_backward
from archrel.learn.hidden.forward_backward import Hmm, Sequences, expect, log_likelihoods

STATES, EVENTS = 4, 3


def random_model(rng):
    rows = rng.dirichlet(np.ones(STATES + 1), STATES)
    moves = np.column_stack([np.zeros(STATES), rows[:, :-2]])
    moves[1, 2] = 0
    emissions = rng.dirichlet(np.ones(EVENTS), STATES) * (np.arange(STATES) > 0)[:, None]
    return moves, Hmm(*np.nonzero(moves), moves[moves > 0], emissions, rows[:, -2:])


@pytest.mark.parametrize(("segment", "dense"), [(256, 128), (256, 0), (2, 128), (2, 0)])
def test_expected_counts_equal_sums_over_all_paths(monkeypatch, segment, dense):
    monkeypatch.setattr(forward_backward, "SEGMENT", segment)
    monkeypatch.setattr(forward_backward, "_DENSE_STATES", dense)
    rng = np.random.default_rng(1)
    moves, model = random_model(rng)
    lengths, weights, outcomes = (
        np.array([3, 1, 7, 6, 3]),
        np.array([2, 1, 0.5, 3, 1]),
        np.array([0, 1, 0, 1, 0]),
    )
    events, values = rng.integers(EVENTS, size=lengths.sum()), rng.random((lengths.sum(), 1))
    counts, emitted, endings = np.zeros_like(moves), np.zeros((STATES, EVENTS)), np.zeros((STATES, 2))
    likelihoods, totals = [], np.zeros(STATES)
    for positions, weight, outcome in zip(
        np.split(np.arange(len(events)), np.cumsum(lengths)[:-1]), weights, outcomes, strict=True
    ):
        every = np.array([(0, *path) for path in itertools.product(range(1, STATES), repeat=len(positions))])
        before, after, seen = every[:, :-1], every[:, 1:], events[positions][None]
        chance = (moves[before, after] * model.emissions[after, seen]).prod(axis=1) * model.endings[
            every[:, -1], outcome
        ]
        likelihoods.append(np.log(chance.sum()))
        share = (chance / chance.sum())[:, None]
        np.add.at(counts, (before, after), weight * share)
        np.add.at(emitted, (after, seen), weight * share)
        np.add.at(endings, (every[:, -1:], outcome), weight * share)
        np.add.at(totals, after, share * values[positions].T)
    data = Sequences(events, lengths, weights, outcomes, STATES)
    found = expect(model, data, values=values)
    assert len(data.cut) == (2 if segment == 2 else 0)
    assert log_likelihoods(model, data) == pytest.approx(likelihoods, rel=1e-12)
    assert found.log_likelihood == pytest.approx(weights @ likelihoods, rel=1e-12)
    assert found.moves == pytest.approx(counts[moves > 0], rel=1e-10)
    assert found.emissions == pytest.approx(emitted, rel=1e-10)
    assert found.endings == pytest.approx(endings, rel=1e-10)
    assert found.totals[:, 0] == pytest.approx(totals, rel=1e-10)


def test_a_long_run_does_not_underflow():
    rng = np.random.default_rng(2)
    moves, model = random_model(rng)
    events = rng.integers(EVENTS, size=3000)
    with np.errstate(divide="ignore"):
        log_moves, log_emissions, alpha = np.log(moves), np.log(model.emissions), np.log(np.eye(STATES)[0])
    for event in events:
        alpha = np.logaddexp.reduce(alpha[:, None] + log_moves) + log_emissions[:, event]
    found = expect(model, Sequences(events, np.array([3000]), np.ones(1), np.zeros(1, int), STATES))
    assert found.log_likelihood == pytest.approx(logsumexp(alpha, b=model.endings[:, 0]), rel=1e-12)
    assert found.log_likelihood < -3000 and found.moves.sum() == pytest.approx(3000)
