"""The system in service. Expected values are closed forms, or mpmath over whole, uncut histories."""

import json
import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import archrel
from archrel.errors import InputError
from archrel.markov import vanishing
from archrel.solve.long_run import long_run_intensity
from archrel.solve.service.continuous import mean_time_to_failure, reliability_at
from tests.random_models import random_model


def build(modules, transitions, **more):
    start = next(iter(modules))
    return archrel.from_dict({"modules": modules, "start": start, "transitions": transitions, **more})


def in_service(model, *times):
    return archrel.analyze(model, at=list(times)).continuous


def alone(intensity, **law):
    return build({"a": {"time": 1e-7, "failure": {"intensity": intensity, **law}}}, {"a": "END"})


def reference(document, time):
    """All the figures at one time. A visit of time 0, and END before a restart, take 1e-20 instead."""

    def number(value):
        value = Fraction(str(value))
        return mpmath.mpf(value.numerator) / value.denominator

    def longest(section, state, default=None):
        keys = (" -> ".join(state[i:]) for i in range(len(state)))
        return next((document[section][key] for key in keys if key in document[section]), default)

    def after(state, name):
        return ("END",) if name == "END" else (*state, name)[-2:]

    brief, rests = mpmath.mpf("1e-20"), document.get("on_end") == "stop"
    start = {after(("START",), name): number(p) for name, p in document["start"].items()}
    states, moves, rates = list(start), [], {}
    for state in states:
        if state == ("END",):
            row, rates[state] = [] if rests else [(to, p / brief, 1) for to, p in start.items()], 0
        else:
            module = document["modules"][state[-1]]
            stay = number(longest("times", state, module["time"])) or brief
            rates[state] = number(module["failure"].get("rate", 0))
            row = []
            for name, p in longest("transitions", state).items():
                lost = number(document["interfaces"].get(f"{state[-1]} -> {name}", 0))
                kept = (1 - number(module["failure"].get("probability", 0))) * (1 - lost)
                row.append((after(state, name), number(p) / stay, kept))
        states += [to for to, _, _ in row if to not in states]
        moves += [(states.index(state), states.index(to), rate, kept) for to, rate, kept in row]
    size = len(states)
    free, failing = mpmath.zeros(size + 1), mpmath.zeros(size)  # the last column of `free` gathers lambda
    for i, state in enumerate(states):
        free[i, size], failing[i, i] = rates[state], -rates[state]
    for i, j, rate, kept in moves:
        free[i, j] += rate
        free[i, i] -= rate
        free[i, size] += rate * (1 - kept)
        failing[i, j] += rate * kept
        failing[i, i] -= rate
    first = mpmath.matrix([[start.get(state, 0) for state in [*states, None]]])
    p, alive = first * mpmath.expm(free * time), sum(first[:, :size] * mpmath.expm(failing * time))
    figures = [alive, 1 - alive, mpmath.exp(-p[size]), (p * free)[size]]
    figures += [sum(p[i] for i, s in enumerate(states) if s[-1] == name) for name in document["modules"]]
    mttf = None if rests else float(-sum(first[:, :size] * failing**-1))
    return [float(figure) for figure in figures], mttf


@pytest.mark.parametrize("seed", range(8))
def test_random_second_order_models_against_mpmath(seed, monkeypatch):
    document = random_model(seed, modules=3, order=2)
    if seed % 2:
        document["on_end"] = "stop"
    if seed % 3 == 0:
        document["start"] = {"m0": "1/2", "m1": "1/4", "END": "1/4"}
    if seed >= 2:
        document["modules"]["m0"] = {"time": 0, "failure": {"probability": 0.02}}
        document["modules"]["m2"]["time"] = 0
        document["times"] = {"m2 -> m0": 0.5}
    time = 1e-9 if seed in (2, 3) else 3
    with mpmath.workdps(50):
        expected, mttf = reference(document, time)
    for rounds in (300, 0):  # the second way keeps the visits of time 0 as very fast states
        monkeypatch.setattr(vanishing, "_MAX_ROUNDS", rounds)
        service = in_service(archrel.from_dict(document), time)
        figures = [
            service.reliability,
            service.unreliability,
            service.hierarchical_reliability,
            service.intensity,
        ]
        assert_allclose(np.ravel([*figures, *service.occupancy.values()]), expected, rtol=1e-7, atol=1e-16)
        assert service.mttf == (mttf and pytest.approx(mttf, rel=1e-8))


@pytest.mark.parametrize("visit", [1.0, 1e-7, 1e-13])
def test_one_module_with_a_self_loop(visit):
    model = build(
        {"a": {"time": visit, "failure": {"probability": 1e-20 * visit}}}, {"a": {"a": 0.9, "END": 0.1}}
    )
    service = in_service(model, 1e5, 0, 1e5, 3e22)
    assert_allclose(service.unreliability, [1e-15, 0, 1e-15, 1], rtol=1e-9)
    assert_allclose(service.reliability[3], math.exp(-300), rtol=1e-9)
    assert_allclose([*service.intensity, 1 / service.mttf], 1e-20, rtol=1e-9)


def test_visits_of_no_time_can_fail_at_time_zero():
    modules = {"a": {"time": 0, "reliability": 0.9}, "b": {"time": 2}}
    service = in_service(build(modules, {"a": "b", "b": "END"}, interfaces={"a -> b": 0.5}), 0, 4)
    assert_allclose(service.reliability, [0.45, 0.45 * math.exp(-0.55 * 2)])
    assert_allclose(service.hierarchical_reliability, np.exp([-0.55, -0.55 * 3]))
    assert_allclose([*service.intensity, service.mttf], [0.275, 0.275, 0.45 / 0.275])
    assert service.occupancy["a"].tolist() == [0, 0]


@pytest.mark.parametrize("time", [0, 2])
@pytest.mark.parametrize("on_end", ["restart", "stop"])
def test_a_module_that_always_fails(time, on_end):
    modules = {"a": {"time": time, "reliability": 0}, "b": {"time": 1, "failure": {"intensity": "t"}}}
    service = in_service(build(modules, {"a": "b", "b": "END"}, on_end=on_end), 2)
    assert_allclose([*service.reliability, service.mttf], [math.exp(-1), 2] if time else [0, 0], rtol=1e-7)


def test_a_single_run_in_no_time():
    service = in_service(build({"a": {"time": 0, "reliability": 0.75}}, {"a": "END"}, on_end="stop"), 0, 5)
    assert (service.reliability.tolist(), service.intensity.tolist(), service.mttf) == (
        [0.75] * 2,
        [0] * 2,
        None,
    )


def test_two_endless_loops():
    modules = {"s": {"time": 1}, "a": {"time": 1, "failure": {"rate": 0.5}}, "b": {"time": 9}}
    model = build(modules, {"s": {"a": 0.25, "b": 0.75}, "a": "a", "b": "b"})
    service = in_service(model, 1e4)
    assert_allclose(
        [*service.reliability, *service.intensity, long_run_intensity(model).intensity], [0.75, 1 / 8, 1 / 8]
    )
    assert service.mttf is None


@pytest.mark.parametrize(
    ("modules", "transitions", "message"),
    [
        ({"a": {"time": 1}, "b": {}}, {"a": "b", "b": "END"}, "none for 'b'"),
        ({"a": {"time": 0}, "b": {"time": 0}}, {"a": "b", "b": "END"}, "round 'a', 'b' for ever"),
        ({"a": {"time": 1}, "b": {"time": 0}}, {"a": "b", "b": "b"}, "round 'b' for ever"),
    ],
)
def test_times_that_cannot_work(modules, transitions, message):
    with pytest.raises(InputError, match=message):
        in_service(build(modules, transitions), 1)


def test_intensity_that_is_infinite_at_the_start():
    result = archrel.analyze(alone("0.05 * t ** -0.9"), at=[0, 1e-3, 1e5])
    service = result.continuous
    assert_allclose(service.reliability, np.exp(-0.5 * service.times**0.1), rtol=1e-7)
    assert_allclose(service.hierarchical_reliability, service.reliability, rtol=1e-7)
    assert_allclose(service.mttf, math.gamma(11) / 0.5**10, rtol=1e-6)  # Weibull's mean
    assert service.intensity[0] == math.inf
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["continuous"]["intensity"][0] is None


@pytest.mark.parametrize(
    ("intensity", "area"),
    [
        ("1e-3 * exp(-((t - 61234) / 2) ** 2)", 2e-3 * math.sqrt(math.pi)),
        ("exp(-((t - 61234) / 0.001) ** 2)", 1e-3 * math.sqrt(math.pi)),
        ("max(0, 0.01 - abs(t - 61234))", 1e-4),
    ],
)
def test_late_narrow_peak_in_a_stiff_model(intensity, area):
    modules = {"a": {"time": 1e-6, "failure": {"intensity": intensity}}, "b": {"time": 3e-6}}
    service = in_service(build(modules, {"a": "b", "b": "END"}), 5e4, 87600)
    assert_allclose(service.unreliability, [0, -math.expm1(-area / 4)], rtol=1e-6)
    assert_allclose(service.hierarchical_reliability, [1, math.exp(-area / 4)], rtol=1e-9)
    assert service.mttf is None


@pytest.mark.parametrize(
    ("intensity", "slope"),
    [
        ("1 - exp(-t / 50)", 1 / 50),
        ("3 * exp(-t) - 3 * exp(-5 * t)", 12),
        ("log(1 + t)", 1),
        ("1 - 1 / (1 + t) ** 2", 2),
        ("sqrt(4 + t) - 2", 1 / 4),
        ("2 ** t - 1", math.log(2)),
    ],
)
def test_formulas_that_cancel_near_zero(intensity, slope):
    """Each is slope * t at first."""
    assert_allclose(reliability_at(alone(intensity), np.array([1e-14]))[1], slope * 1e-28 / 2, rtol=1e-9)


@pytest.mark.parametrize(
    ("intensity", "mttf"),
    [
        ("2 * t", math.sqrt(math.pi) / 2),
        ("1e-12 * max(0, t - 5)", 5 + math.sqrt(math.pi / 2e-12)),
        ("1.05 / (1 + t)", 20),
        ("exp(t)", float(mpmath.e * mpmath.e1(1))),
        ("1 / (1 + t)", None),
        ("exp(-t / 50)", None),  # R(t) stops at exp(-50)
    ],
)
def test_mttf_of_formulas(intensity, mttf):
    service = in_service(alone(intensity), 1)
    assert service.mttf == (mttf and pytest.approx(mttf, rel=1e-6))
    assert service.mttf_status == ("finite" if mttf else "infinite")


def test_mttf_of_a_growth_curve_beside_a_constant_rate():
    law = {"model": "goel-okumoto", "alpha": 30, "beta": 0.01}
    modules = {"a": {"time": 1e-9, "failure": law}, "b": {"time": 1e-9, "failure": {"rate": 2e-9}}}
    exact = mpmath.quad(
        lambda t: mpmath.exp(15 * mpmath.expm1(-t / 100) - t / 1e9), [0, *np.logspace(0, 11, 12)]
    )
    assert in_service(build(modules, {"a": "b", "b": "END"}), 1).mttf == pytest.approx(float(exact), rel=1e-6)
    assert in_service(build({"a": modules["a"]}, {"a": "END"}), 1).mttf is None


def test_a_formula_that_breaks_later_costs_only_the_mttf():
    result = archrel.analyze(alone("1e-3 * (1 - t / 1000)"), at=[100])
    assert_allclose(result.continuous.reliability, math.exp(-0.095), rtol=1e-7)
    assert (result.continuous.mttf, result.continuous.mttf_status) == (None, "not-computed")
    assert any("MTTF is not given" in notice for notice in result.notices)


@pytest.mark.parametrize("seed", range(4))
def test_long_run_intensity_is_the_limit_of_lambda(seed):
    document = random_model(seed)
    document["modules"]["m1"] = {"time": 0, "failure": {"probability": 0.01}}
    model = archrel.from_dict(document)
    settled, late = long_run_intensity(model), in_service(model, 1e6)
    assert_allclose([settled.intensity, settled.modules.sum() + settled.interfaces.sum()], late.intensity[0])
    assert_allclose(settled.occupancy, np.ravel(list(late.occupancy.values())))


@pytest.mark.parametrize("visit", [1.0, 1e-9])
def test_large_model_that_starts_anywhere(visit):
    """With equal times and a uniform start, a cycle's occupancy stays uniform."""
    size = 5000
    cycle = csr_array((np.full(size, 0.9), (np.arange(size), (np.arange(size) + 1) % size)))
    rate = 1e-15 * np.random.default_rng(0).random(size)
    service = in_service(archrel.from_matrix(cycle, np.full(size, 1 / size), rate=rate, time=visit), 10)
    assert_allclose(
        [*service.unreliability / 10, *service.intensity, 1 / service.mttf], rate.mean(), rtol=1e-8
    )
    assert_allclose(service.occupancy["17"], 1 / size, rtol=1e-8)


def test_a_visit_lasts_as_long_as_its_call():
    modules = {
        "web": {"time": 1, "calls": ["db:read", "db:write"]},
        "db": {"time": 1.5, "operations": {"read": {"reliability": 0.9}, "write": {"reliability": 1}}},
    }
    model = archrel.from_dict({"modules": modules, "start": "web"})
    service = in_service(model, 8)
    assert {name: shares[0] for name, shares in service.occupancy.items()} == pytest.approx(
        {"web": 0.25, "db": 0.75}
    )
    assert_allclose(
        [service.reliability[0], reliability_at(model, service.times)[0][0]], math.exp(-0.1 * 8 / 4)
    )
    assert_allclose([service.mttf, mean_time_to_failure(model).value], 40)
