"""The solver as callers see it, on chains large enough that it has to choose a method."""

import numpy as np
import pytest
from scipy.sparse import block_diag, csr_array, eye_array

from archrel.errors import AccuracyError
from archrel.markov import absorbing
from archrel.markov.absorbing import Absorbing, OutOfRange
from tests.markov.chains import assert_close, exactly, lattice, scattered, shuffles, sparse, unit


def balanced(name):
    """Moves, and weights w under which the flow into each state equals the flow out."""
    if name in LATTICES:
        return lattice(*LATTICES[name])
    size = 100_001 if name == "hub" else 8000
    rest = np.arange(1, size)
    ring = scattered(size, reach=5) + sparse(1.0, rest - 1, rest, size)
    half = {
        "ring": lambda: ring,
        "hub": lambda: sparse(1.0, rest, 0 * rest, size),
        "tree": lambda: sparse(1.0, rest, (rest - 1) // 3, size),
        "ring with a hub": lambda: ring + sparse(1e-6, rest, 0 * rest, size),
        "ring with rare jumps": lambda: ring + 1e-10 * shuffles(size),
        "four clusters": lambda: block_diag([shuffles(2000)] * 4, format="csr") + 1e-15 * shuffles(size),
        "random": lambda: shuffles(size),
    }[name]()
    return half + half.T, np.ones(size)


LATTICES = {
    "line": ((5000,), 0.9),
    "plane": ((60, 60), 1),
    "sloping plane": ((60, 60), 2**-6),
    "cube": ((19, 19, 19), 1),
    "sloping cube": ((19, 19, 19), 2**-10),
}
SHAPES = [
    *LATTICES,
    "ring",
    "hub",
    "tree",
    "ring with a hub",
    "ring with rare jumps",
    "four clusters",
    "random",
]


@pytest.mark.parametrize("ending", [0.01, 1e-12, 1e-30])
@pytest.mark.parametrize("name", SHAPES)
def test_balanced_flows(name, ending):
    """Closed forms: w A = w * exits for balancing weights w, and A 1 = exits. States are shuffled."""
    moves, weights = balanced(name)
    random = np.random.default_rng(0)
    order, exits = random.permutation(len(weights)), ending * random.random(len(weights))
    solver = Absorbing(moves[order][:, order], exits)
    assert_close(solver.visits(weights[order] * exits), weights[order])
    assert_close(solver.values(exits), 1)


@pytest.mark.parametrize("shape", [(40,), (3000,), (210, 210), (19, 19, 19)])
def test_one_exit_far_uphill(shape):
    """Closed forms: every run ends, and w A = w * exits, however long that takes."""
    moves, weights = lattice(shape, 2 ** (-400 / sum(shape)))
    exits = unit(len(weights), -1)
    solver = Absorbing(moves, exits)
    assert_close(solver.visits(weights * exits), weights)
    assert_close(solver.values(exits), 1)


@pytest.mark.parametrize("size", [50, 400, 30_000])
@pytest.mark.parametrize("first", [0, 20])
def test_visits_round_a_ring_are_geometric_down_to_underflow(size, first):
    states = np.arange(size)
    solver = Absorbing(sparse(0.75, states, (states + 1) % size, size), np.full(size, 0.25))
    assert_close(solver.visits(unit(size, first)), np.roll(0.75**states / (1 - 0.75**size), first))


def test_visits_that_stop_falling_are_not_cut_off():
    """The product of the chances to go on: a steep start must not hide the level stretch after it."""
    size = 20_000
    states = np.arange(size)
    exits = np.where(states < 450, 0.5, 2.0**-20)
    exits[-1] = 1
    solver = Absorbing(sparse(1 - exits[:-1], states[:-1], states[1:], size), exits)
    assert_close(solver.visits(unit(size)), np.cumprod([1, *(1 - exits[:-1])]))


def test_acyclic_chain_agrees_with_substitution():
    size, random = 5000, np.random.default_rng(1)
    sources = np.repeat(np.arange(size - 1), 5)
    targets = np.minimum(size - 1, sources + 1 + random.pareto(0.7, len(sources)).astype(int))
    moves, exits = sparse(random.random(len(sources)), sources, targets, size), unit(size, -1) + 0.2
    expected = np.zeros(size)
    for state in reversed(range(size)):
        row = slice(*moves.indptr[state : state + 2])
        gain = 1 + moves.data[row] @ expected[moves.indices[row]]
        expected[state] = gain / (moves.data[row].sum() + exits[state])
    assert_close(Absorbing(moves, exits).values(np.ones(size)), expected)


@pytest.mark.parametrize("ending", [0.01, 1e-7])
def test_states_out_of_reach_get_exactly_zero(ending):
    size = 4000
    moves = block_diag([shuffles(size), shuffles(size, 1)], format="csr")
    visits = Absorbing(moves, np.full(2 * size, ending)).visits(unit(2 * size))
    assert_close(visits.sum(), 1 / ending)
    assert not visits[size:].any()


@pytest.mark.parametrize("seed", [0, 1])
def test_like_changes_no_answer_whatever_its_pattern(seed):
    size = 9000
    first = Absorbing(scattered(size), np.full(size, 0.01))
    moves, exits, start = scattered(size, seed=seed) * 0.9, np.full(size, 0.05), unit(size)
    before = first.visits(start)
    assert_close(Absorbing(moves, exits, like=first).visits(start), Absorbing(moves, exits).visits(start))
    np.testing.assert_array_equal(first.visits(start), before)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_rates_of_any_scale_and_a_diagonal_agree_with_fractions(scale):
    moves, exits, given = scattered(9) * scale, np.full(9, 1e-15 * scale), np.arange(9.0)
    solver = Absorbing(moves + 1e20 * scale * eye_array(9), exits)
    assert_close(solver.visits(given), exactly(moves, exits, given, True), 1e-14)
    assert_close(solver.values(given), exactly(moves, exits, given, False), 1e-14)


def test_no_states():
    solver = Absorbing(csr_array((0, 0)), np.zeros(0))
    assert solver.visits(np.zeros(0)).shape == solver.values(np.zeros(0)).shape == (0,)


@pytest.mark.parametrize("size", [3, 1000])
def test_no_moves(size):
    assert_close(Absorbing(csr_array((size, size)), np.full(size, 4.0)).values(np.ones(size)), 0.25)


@pytest.mark.parametrize("size", [3, 1000])
def test_a_trap_is_refused(size):
    with pytest.raises(AccuracyError, match="never be left"):
        Absorbing(sparse([1, 1, 0], [0, 1, 1], [1, 0, 2], size), np.arange(size) > 1)


@pytest.mark.parametrize("number", [-1, np.nan, np.inf])
def test_bad_numbers_are_refused(number):
    with pytest.raises(AccuracyError, match="negative, infinite or undefined"):
        Absorbing(sparse(number, [0], [1], 2), np.ones(2))
    with pytest.raises(AccuracyError, match="negative, infinite or undefined"):
        Absorbing(sparse(1, [0], [1], 2), np.ones(2)).visits(np.array([1, number]))


@pytest.mark.parametrize("size", [200, 2000])
def test_a_time_past_the_largest_number_is_refused(size):
    with pytest.raises(OutOfRange):
        Absorbing(lattice((size,), 1e-3)[0], unit(size, -1)).values(np.ones(size))


def test_when_every_method_declines_there_is_no_answer(monkeypatch):
    monkeypatch.setattr(absorbing, "_methods", lambda chain, sweeps, depth: iter([sweeps]))
    with pytest.raises(AccuracyError, match="no method"):
        Absorbing(shuffles(1000), np.full(1000, 1e-12)).visits(unit(1000))
