"""Hazards that vary in time, against closed forms, SciPy's LSODA, and constant rates piece by piece."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array, eye_array

from archrel.errors import AccuracyError
from archrel.markov import extrapolation, varying, varying_magnus
from archrel.markov.generator import Generator
from archrel.markov.hazards import Hazards
from archrel.markov.transient import evolve
from archrel.markov.varying import exposure, survival_loss
from archrel.markov.varying_life import mean_life


@dataclass
class Power:
    size: float
    power: float

    def intensity(self, t):
        with np.errstate(divide="ignore"):
            return self.size * np.asarray(t) ** self.power

    def cumulative(self, start, width):
        rise, start, width = self.power + 1, np.asarray(start), np.asarray(width)
        with np.errstate(all="ignore"):
            gain = np.where(start > 0, start**rise * np.expm1(rise * np.log1p(width / start)), width**rise)
        return self.size * gain / rise

    def breakpoints(self, start, end):
        return np.zeros(0)

    periodicity = breakpoint_periodicity = None


@dataclass
class Steps:
    edges: np.ndarray  # from 0
    levels: np.ndarray
    declared: bool = True  # whether the solver is told where the jumps are

    def intensity(self, t):
        return self.levels[np.searchsorted(self.edges, t, side="right") - 1]

    def cumulative(self, start, width):
        edges = np.append(self.edges, np.inf) - np.expand_dims(start, -1)
        return np.diff(np.clip(edges, 0, np.expand_dims(width, -1))) @ self.levels

    def breakpoints(self, start, end):
        return self.edges[(self.edges > start) & (self.edges < end) & self.declared]

    periodicity = breakpoint_periodicity = None


@pytest.fixture(params=["Magnus", "extrapolation"], autouse=True)
def method(request, monkeypatch):
    if request.param == "extrapolation":
        monkeypatch.setattr(varying, "MOST_DENSE", 0)
    return request.param


only_extrapolation = pytest.mark.parametrize("method", ["extrapolation"], indirect=True)


def random_chain(rng, size, pace, leak):
    rates = pace * rng.random((size, size)) * (rng.random((size, size)) < 3 / size)
    return Generator.of(csr_array(rates + pace * np.eye(size, k=1)), leak * rng.random(size))


@pytest.mark.parametrize("pace", [0.5, 300])
@pytest.mark.parametrize(("size", "power"), [(0.02, -0.9), (1e-18, -0.5), (0.1, 0.137), (0.3, 2)])
def test_against_lsoda(pace, size, power):
    chain = random_chain(np.random.default_rng(3), 5, pace, size / 10)
    hazards = Hazards([Power(size, power), Power(size / 5, 1.0)], np.array([0, -1, 1, 0, -1]))
    start, times = np.eye(5)[0], np.array([0.01, 2.0, 9.0])
    generator = chain.moves.toarray() - np.diag(chain.moves.sum(axis=1))

    def slope(log_time, state):
        """Of the shape among the survivors, the occupancy, the loss and the exposure, in log time."""
        time, shape, occupancy = math.exp(log_time), state[:5], state[5:10]
        hazard = np.array([*(law.intensity(time) for law in hazards.laws), 0])[hazards.group]
        failing = shape @ (chain.exits + hazard) / shape.sum()
        changing = shape @ generator - shape * (chain.exits + hazard - failing)
        return time * np.concatenate([changing, occupancy @ generator, [failing, occupancy @ hazard]])

    span, settings = (-300, math.log(9)), {"rtol": 1e-11, "atol": 1e-40, "max_step": 2}
    loss, total = solve_ivp(slope, span, [*start, *start, 0, 0], "LSODA", np.log(times), **settings).y[-2:]
    found = survival_loss(chain, start, times, hazards)
    assert_allclose(-np.expm1(-found), -np.expm1(-loss), rtol=3e-7)
    assert_allclose(found, loss, rtol=0, atol=3e-7)
    free = Generator.of(chain.moves, np.zeros(5))
    assert_allclose(exposure(free, start, times, hazards), total, rtol=0, atol=3e-7)


@pytest.mark.parametrize("seed", range(8))
def test_hazards_that_jump_at_any_stiffness(seed):
    rng = np.random.default_rng(seed)
    size, scale = 7, 10 ** rng.uniform(-16, 0) if seed % 2 else 3.0
    chain = random_chain(rng, size, 10.0 ** (2 * seed - 2), scale / 100)
    laws = [
        Steps(np.sort([0, *rng.uniform(0, 9, 2)]), scale * rng.permutation([0, 0.1, 1]), seed % 3 > 0)
        for _ in "ab"
    ]
    hazards, start = Hazards(laws, rng.integers(-1, 2, size)), np.eye(size)[0]
    alive, failed, life, everything = start, 0.0, 0.0, eye_array(size, format="csr")
    for begin, end in itertools.pairwise(np.unique([*laws[0].edges, *laws[1].edges, 10, 1e30])):
        exits = chain.exits + np.array([*(law.intensity(begin) for law in laws), 0])[hazards.group]
        piece = evolve(
            chain.moves, exits, alive, np.array([end - begin]), observe=everything, integrate=everything
        )
        alive, failed, life = piece.observed[0], failed + piece.absorbed[0], life + piece.integrals.sum()
        if end == 10:
            (loss,) = survival_loss(chain, start, np.array([10.0]), hazards)
            assert_allclose([math.exp(-loss), -math.expm1(-loss)], [alive.sum(), failed], rtol=3e-7)
    assert_allclose(mean_life(chain, start, hazards), life, rtol=3e-7)


@only_extrapolation
def test_work_does_not_grow_with_stiffness(monkeypatch):
    solves, solve = [], extrapolation.Resolvent.visits
    monkeypatch.setattr(extrapolation.Resolvent, "visits", lambda *given: solves.append(1) or solve(*given))
    hazards, counts = Hazards([Power(1e-3, 2.0)], np.array([0, -1, 0, -1, -1])), []
    for pace in (1, 1e10, 1e17):
        survival_loss(
            random_chain(np.random.default_rng(0), 5, pace, 0), np.eye(5)[0], np.array([10.0]), hazards
        )
        counts.append(len(solves))
        solves.clear()
    assert 0 < max(counts[1:]) <= counts[0]


def test_a_brief_first_state_with_an_infinite_hazard():
    """For a small hazard c t^s in a state left at rate q, the loss is c Gamma(s + 1) / q^(s + 1)."""
    chain, hazards = Generator.of(csr_array([[0, 1e7], [0, 0]]), np.zeros(2)), np.array([0, -1])
    for power in (-0.9, 1.0):
        loss = survival_loss(chain, np.eye(2)[0], np.array([1e5]), Hazards([Power(1e-12, power)], hazards))
        assert_allclose(loss, 1e-12 * math.gamma(power + 1) / 1e7 ** (power + 1), rtol=3e-7)


def test_the_rare_state_that_outlives_the_rest():
    chain = Generator.of(csr_array([[0, 1e9, 1e-30], [1e9, 0, 0], [0, 0, 0]]), np.zeros(3))
    loss = survival_loss(
        chain, np.eye(3)[0], np.array([5, 11.0]), Hazards([Power(2, 1)], np.array([0, 0, -1]))
    )
    assert_allclose(np.exp(-loss), [math.exp(-25), 0.25e-30 * math.sqrt(math.pi)], rtol=1e-6)


def test_a_hazard_on_a_state_long_left_does_nothing():
    chain = Generator.of(csr_array([[0, 1e6], [0, 0]]), np.zeros(2))
    hazards = Hazards([Steps(np.array([0, 7.0]), np.array([0, 1.0]))], np.array([0, -1]))
    assert survival_loss(chain, np.eye(2)[0], np.array([10.0]), hazards).tolist() == [0]


def test_mean_life_in_a_state_that_is_never_left():
    hazards = Hazards([Steps(np.array([0, 2.7]), np.array([0.01, 0.5]))], np.zeros(1, dtype=int))
    life = mean_life(Generator.of(csr_array((1, 1)), np.zeros(1)), np.ones(1), hazards)
    assert_allclose(life, -100 * math.expm1(-0.027) + 2 * math.exp(-0.027), rtol=3e-7)


def test_too_many_steps_are_refused(monkeypatch):
    monkeypatch.setattr(extrapolation, "_MAX_STEPS", 5)
    monkeypatch.setattr(varying_magnus, "_MAX_CELLS", 500)
    chain = random_chain(np.random.default_rng(0), 3, 1, 0)
    with pytest.raises(AccuracyError, match="change too often"):
        survival_loss(chain, np.eye(3)[0], np.ones(1), Hazards([Power(1, -0.5)], np.array([0, -1, 0])))
