"""One run of a model without calls, against closed forms, exact fractions and Cheung's published figure."""

import math
from fractions import Fraction

import mpmath
import pytest

import archrel


def one_module(module, row="END", **more):
    document = {"time_unit": "h", "modules": {"a": module}, "start": "a", "transitions": {"a": row}, **more}
    return archrel.analyze(archrel.from_dict(document)).discrete


def test_cheung_gives_the_published_figure(models):
    run = archrel.analyze(archrel.load(models / "cheung.yaml")).discrete
    assert round(run.reliability, 4) == 0.8299
    assert sum(use.failure_share for use in run.modules.values()) == pytest.approx(1)


@pytest.mark.parametrize("leave", ["1/2", "1e-6", "1e-13"])
@pytest.mark.parametrize("survive", ["0.9", "0.999999999999999", "1e-14"])
def test_a_retry_loop_equals_exact_fractions(leave, survive):
    run = one_module({"reliability": survive}, {"a": f"1 - {leave}", "END": leave})
    r, e = Fraction(survive), Fraction(leave)
    exact = r * e / (1 - r * (1 - e))
    assert run.reliability == pytest.approx(float(exact), rel=1e-12, abs=0)
    assert run.unreliability == pytest.approx(float(1 - exact), rel=1e-12, abs=0)
    assert run.modules["a"].visits == pytest.approx(float(1 / e), rel=1e-12)


def test_an_interface_on_a_self_loop():
    run = one_module({"reliability": 0.9}, {"a": 0.5, "END": 0.5}, interfaces={"a -> a": 0.2})
    visits = 1 / (1 - 0.9 * 0.5 * 0.8)
    assert run.reliability == pytest.approx(visits * 0.45)
    assert run.hierarchical_reliability == pytest.approx(0.9**2 * 0.8)
    assert run.interfaces["a -> a"].transfers == pytest.approx(1)
    assert run.interfaces["a -> a"].failure_share == pytest.approx(0.09 / 0.19)


def test_a_tiny_rate_keeps_its_digits():
    run = one_module({"time": "3.6 ms", "failure": {"rate": 1e-10}})
    assert run.unreliability == pytest.approx(1e-16, rel=1e-12, abs=0)


@pytest.mark.parametrize("age", [0, 1e-9, 600, 5000])
@pytest.mark.parametrize("s", [-0.9, 0, 0.137, 3])
def test_a_growth_law_over_milliseconds_equals_the_incomplete_gamma_function(age, s):
    law = {"model": "gamma", "alpha": 26.75, "beta": 0.013, "s": s, "age": age}
    run = one_module({"time": 1e-6, "failure": law})
    with mpmath.workdps(60):
        low, high = (0.013 * (mpmath.mpf(age) + width) for width in (0, 1e-6))
        exact = -mpmath.expm1(-26.75 * mpmath.gammainc(s + 1, low, high))
    assert run.method == "approximate"
    assert run.unreliability == pytest.approx(float(exact), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        ({"intensity": "0.1 * exp(-t / 50)", "age": 50}, 5 * (math.exp(-1) - math.exp(-1.04))),
        ({"intensity": "0.01 * t^-0.95"}, 0.2 * 2**0.05),
        ({"intensity": "0.1 * (t > 0.7)"}, 0.13),
        ({"intensity": "exp(-((t - 1.3) / 0.001)^2)"}, 0.001 * math.sqrt(math.pi)),
        ({"intensity": "0.1 * t", "age": 3, "frozen": True}, 0.6),
        ({"intensity": "2.4/d"}, 0.2),
    ],
)
def test_a_formula_equals_its_closed_integral(law, integral):
    assert one_module({"time": 2, "failure": law}).reliability == pytest.approx(
        math.exp(-integral), rel=1e-10
    )


def test_shares_are_undefined_where_nothing_fails():
    run = one_module({})
    assert (run.reliability, run.unreliability, run.run_time) == (1, 0, None)
    assert run.modules["a"].failure_share is None


def test_a_module_that_always_fails():
    run = one_module({"reliability": 0}, start={"a": 0.25, "END": 0.75})
    assert (run.reliability, run.hierarchical_reliability, run.modules["a"].failure_share) == (0.75, 0, 1)


def test_fail_replaces_a_law_and_leaves_the_model_alone(models):
    model = archrel.load(models / "cheung.yaml")
    what_if = archrel.analyze(model, fail={"m1": "10%"}).discrete.reliability
    # Every run visits m1 exactly once.
    assert what_if == pytest.approx(archrel.analyze(model).discrete.reliability * 0.9 / 0.999)
