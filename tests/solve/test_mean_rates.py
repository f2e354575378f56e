"""One run with laws that vary in time, against sums over the number of visits."""

import math
import re

import pytest

import archrel


def analyzed(modules, transitions=None):
    flow = {"transitions": transitions} if transitions else {}
    return archrel.analyze(archrel.from_dict({"modules": modules, "start": "main", **flow}))


def doubt_of(result):
    found = [re.search(r"off by up to (\S+?);? ", notice) for notice in result.notices]
    return max((float(match[1]) for match in found if match), default=0.0)


def test_constant_laws_stay_exact_beside_a_varying_one():
    modules = {"main": {"time": 2, "failure": {"intensity": "1e-6 * t"}}, "broken": {"reliability": 0}}
    result = analyzed(modules, {"main": {"broken": 0.001, "END": 0.999}, "broken": "END"})
    assert result.discrete.reliability == pytest.approx(0.999 * math.exp(-2e-6), rel=1e-12)
    assert (result.discrete.method, result.discrete.hierarchical_reliability, doubt_of(result)) == (
        "approximate",
        0,
        0,
    )


@pytest.mark.parametrize("called", [False, True])
def test_a_rare_module_counts_at_its_time_in_the_runs_that_reach_it(called):
    modules = {"main": {}, "rare": {"time": 10, "failure": {"intensity": "0.002 * t"}}}
    if called:
        modules["main"]["calls"] = [{"call": "rare", "probability": 0.001}]
    result = analyzed(modules, None if called else {"main": {"rare": 0.001, "END": 0.999}, "rare": "END"})
    assert result.discrete.unreliability == pytest.approx(0.001 * -math.expm1(-0.1), rel=1e-9)


@pytest.mark.parametrize("again", [0.02, 0.5, 0.99])
@pytest.mark.parametrize(
    ("intensity", "integral"),
    [("1e-5 * t", lambda t: 5e-6 * t * t), ("1e-3 * exp(-t / 3)", lambda t: 3e-3 * -math.expm1(-t / 3))],
)
def test_the_notice_covers_the_gap_in_a_loop(again, intensity, integral):
    modules = {"main": {}, "loop": {"time": 1, "failure": {"intensity": intensity}}}
    result = analyzed(
        modules, {"main": {"loop": 0.01, "END": 0.99}, "loop": {"loop": again, "END": 1 - again}}
    )
    truth = 0.01 * sum((1 - again) * again ** (n - 1) * -math.expm1(-integral(n)) for n in range(1, 5000))
    found = result.discrete.unreliability
    assert abs(found - truth) <= max(doubt_of(result), 0.01 * found) <= 4 * found


@pytest.mark.parametrize(
    ("step", "intensity", "truth"),
    [
        ({"attempts": 3}, "0.2 * t", math.prod(-math.expm1(-hazard) for hazard in (0.1, 0.3, 0.5))),
        ({"count": {1: 99, 10: 1}}, "0.05 * (t > 3)", 0.01 * -math.expm1(-0.35)),
    ],
)
def test_the_notice_covers_the_gap_beneath_a_call(step, intensity, truth):
    result = analyzed(
        {"main": {"calls": [{"call": "b", **step}]}, "b": {"time": 1, "failure": {"intensity": intensity}}}
    )
    assert 0.01 * truth < abs(result.discrete.unreliability - truth) <= doubt_of(result)


@pytest.mark.parametrize(
    ("law", "integral", "mttf"),
    [
        ({"intensity": "1e-3 * t"}, lambda t: 5e-4 * t * t, math.sqrt(math.pi / 1e-3)),
        ({"model": "goel-okumoto", "alpha": 2, "beta": 0.1}, lambda t: -2 * math.expm1(-0.1 * t), None),
    ],
)
def test_in_service_a_law_beneath_a_call_still_varies(law, integral, mttf):
    modules = {"main": {"time": "1 ms", "calls": ["b"]}, "b": {"time": "1 ms", "failure": law}}
    model = archrel.from_dict({"time_unit": "h", "modules": modules, "start": "main"})
    service = archrel.analyze(model, at=[1, 30, 100]).continuous
    assert service.reliability == pytest.approx([math.exp(-integral(t) / 2) for t in (1, 30, 100)], rel=1e-6)
    assert (service.mttf, service.mttf_status) == (
        mttf and pytest.approx(mttf, rel=1e-6),
        "finite" if mttf else "infinite",
    )


def test_in_service_a_retry_squares_a_varying_chance():
    modules = {"main": {"time": 0, "calls": [{"call": "b", "attempts": 2}]}}
    modules["b"] = {"time": 1e-3, "failure": {"intensity": "1e-3 * t"}}
    service = archrel.analyze(archrel.from_dict({"modules": modules, "start": "main"}), at=100).continuous
    assert service.unreliability[0] == pytest.approx(1e-12 * 100**3 / 3 / 1e-3, rel=1e-3)
