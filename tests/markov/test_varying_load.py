"""Laws that step and repeat. Expected values are sums over the pieces in closed form, or by SciPy's expm."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import archrel
from archrel.markov import varying, varying_magnus
from archrel.solve.service.continuous import mean_time_to_failure, reliability_at

HOUR = "(t - 24 * floor(t / 24))"
PEAK = f"(1 + 9 * ({HOUR} < 8))"
GENERATOR = np.array([[-1 / 2, 1 / 2, 0], [0.7 / 5, -1 / 5, 0.3 / 5], [1 / 30, 0, -1 / 30]])


def alone(intensity, **law):
    module = {"time": 1e-6, "failure": {"intensity": intensity, **law}}
    return archrel.from_dict({"modules": {"a": module}, "start": "a", "transitions": {"a": "END"}})


def three(first, second, **law):
    """The chain of GENERATOR."""
    modules = {
        "a": {"time": 2, "failure": {"intensity": first, **law}},
        "b": {"time": 5, "failure": {"intensity": second}},
        "c": {"time": 30},
    }
    flow = {"a": "b", "b": {"END": 0.7, "c": 0.3}, "c": "END"}
    return archrel.from_dict({"modules": modules, "start": "a", "transitions": flow})


def curve(intensity):
    return alone(intensity).laws.varying[0].curve


def life_of_pieces(widths, rates):
    before = np.cumsum(widths * rates) - widths * rates
    return np.exp(-before) @ (-np.expm1(-widths * rates) / rates)


@pytest.fixture(params=["Magnus", "extrapolation"])
def method(request, monkeypatch):
    if request.param == "extrapolation":
        monkeypatch.setattr(varying, "MOST_DENSE", 0)
        monkeypatch.setattr(varying, "MOST_DENSE_PERIODIC", 0)


@pytest.mark.parametrize("rate", [1e-2, 1e-13])
def test_a_daily_peak(method, rate):
    day = 96 * rate
    found = archrel.analyze(alone(f"{rate} * {PEAK}"), at=[3, 24 * 30 + 10]).continuous
    assert_allclose(found.unreliability, -np.expm1([-30 * rate, -30 * day - 82 * rate]), rtol=1e-8)
    assert_allclose(found.hierarchical_reliability, found.reliability, rtol=1e-7)
    life = life_of_pieces(np.array([8, 16]), np.array([10 * rate, rate])) / -math.expm1(-day)
    assert (found.mttf, found.mttf_status) == (pytest.approx(life, rel=1e-8), "finite")


def test_days_and_weeks_in_several_states(method):
    model = three(f"1e-3 * {PEAK}", "0.02 * (t - 168 * floor(t / 168) >= 120)", age=5)
    week, area, alive = np.eye(3), np.zeros(3), []
    for hour in range(168):
        failing = GENERATOR - np.diag([1e-3 * (1 + 9 * ((hour + 5) % 24 < 8)), 0.02 * (hour >= 120), 0])
        step = expm(failing)
        area += week @ np.linalg.solve(failing, (step - np.eye(3)).sum(axis=1))
        week = week @ step
        alive.append(week.sum(axis=1))
    weeks = [(0, 50), (1, 167), (7, 30)]
    expected = [np.linalg.matrix_power(week, count)[0] @ alive[hour] for count, hour in weeks]
    assert_allclose(
        reliability_at(model, np.array([168.0 * w + h + 1 for w, h in weeks]))[0], expected, rtol=5e-7
    )
    assert mean_time_to_failure(model).value == pytest.approx(
        np.linalg.solve(np.eye(3) - week, area)[0], rel=5e-7
    )


def test_a_smooth_daily_load_against_runge_kutta():
    def slope(t, p):
        hazards = [0.01 * math.exp(-((t % 24 - 14) ** 2) / 8), 0.05 * math.exp(-t / 10), 0]
        return np.append(p[:3] @ (GENERATOR - np.diag(hazards)), p[:3].sum())

    state = np.array([1.0, 0, 0, 0])
    for day in range(40):
        state = solve_ivp(slope, (24 * day, 24 * day + 24), state, "DOP853", rtol=1e-10, atol=1e-13).y[:, -1]
    model = three(f"0.01 * exp(-({HOUR} - 14) ^ 2 / 8)", "0.05 * exp(-t / 10)")
    assert_allclose(reliability_at(model, np.array([960.0]))[1], 1 - state[:3].sum(), rtol=3e-7)


def test_work_does_not_grow_with_the_number_of_periods(monkeypatch):
    steps, compute = [], varying_magnus.Magnus._steps
    monkeypatch.setattr(
        varying_magnus.Magnus, "_steps", lambda *given: steps.append(len(given[1])) or compute(*given)
    )
    every_minute = three("1e-6 * (60 * t - floor(60 * t) < 0.25)", "0 * t")
    (failed,) = reliability_at(every_minute, np.array([87600.0]))[1]
    assert failed == pytest.approx(-math.expm1(-87600 * 0.25e-6 * 2 / 16), rel=2e-3)  # 'a' has 2 h in 16
    assert 0 < sum(steps) < 20


def test_a_peak_whose_level_drifts_for_a_hundred_thousand_days():
    days = np.arange(1_500_000)
    rates = 1e-6 * np.outer((1 + days) ** -0.1, [10, 1]).ravel()
    expected = life_of_pieces(np.tile([8, 16], len(days)), rates)
    found = mean_time_to_failure(alone(f"1e-6 * (1 + floor(t / 24)) ^ -0.1 * {PEAK}"))
    assert found.value == pytest.approx(expected, rel=3e-7)


def test_drift_in_several_states_agrees_with_following_every_day(monkeypatch):
    model = three(f"4e-4 * {PEAK} * (1 + t / 1e3)", "1e-4 * (t < 700)")
    followed = mean_time_to_failure(model).value
    for module in ("periodic_drift", "varying_life"):
        monkeypatch.setattr(f"archrel.markov.{module}.FEWEST_PERIODS", 32)
    assert mean_time_to_failure(model).value == pytest.approx(followed, rel=3e-7)


def test_infinite_is_told_from_not_computed():
    assert mean_time_to_failure(alone(f"{PEAK} / (10 + t) ^ 2")).status == "infinite"
    assert mean_time_to_failure(alone(f"{PEAK} * (t < 1000) / 1e4")).status == "infinite"
    unknown = mean_time_to_failure(alone("1e-9 * (t ^ 1.5 - floor(t ^ 1.5) < 0.5)"))
    assert (unknown.status, "could not be computed" in unknown.notices[0]) == ("not-computed", True)


@pytest.mark.parametrize(
    ("intensity", "onset", "period"),
    [
        (PEAK, 0, 24),
        (f"{PEAK} * (t - 60 * floor(t / 60) > 7)", 0, 120),
        ("(floor(t / 24) - 7 * floor(floor(t / 24) / 7) < 5)", 0, 168),
        ("ceil(t * 0.1) - t / 10", 0, 10),
        ("3600 * t - floor(3600 * t)", 0, Fraction(1, 3600)),
        (f"{PEAK} * (1 + (t < 500))", 500, 24),
        (f"{PEAK} * (1 + exp(-t / 10))", 700, 24),
        ("min(t, 40)", 40, 0),
        ("max(0, 5 - abs(t - 100))", 105, 0),
    ],
)
def test_periods_are_found(intensity, onset, period):
    law = curve(intensity)
    assert (law.periodicity.onset, law.periodicity.period) == (pytest.approx(onset), period)
    times = onset + np.random.default_rng(0).uniform(0, 300, 50)
    assert_allclose(law.intensity(times + 3 * float(period or 1)), law.intensity(times), atol=1e-8)


@pytest.mark.parametrize(
    "intensity",
    [f"t * {PEAK}", "floor(t / 24)", "floor(sqrt(t))", "exp(-t) ^ 0.001", "1 / exp(-t)", "t * exp(-t)"],
)
def test_no_period_is_invented(intensity):
    assert curve(intensity).periodicity is None


def test_breakpoints_and_integrals():
    law = curve(f"{PEAK} + (abs(t - 40.5) < 1e-4)")
    assert_allclose(law.breakpoints(1, 50), [8, 24, 32, 40.4999, 40.5, 40.5001, 48], rtol=1e-13)
    assert_allclose(law.cumulative([0, 7, 30], [8, 2, 24e9]), [80, 11, 96e9 + 2e-4], rtol=1e-10)
    assert_allclose(law.cumulative(0, [[9, 1e-9], [0, 9]]), [[81, 1e-8], [0, 81]], rtol=1e-10)


@pytest.mark.parametrize(
    ("intensity", "exact"),
    [
        ("1e-3 * exp(t / 5) / (100 + exp(t / 5))", lambda t: 1e-3 / (1 + 100 * mpmath.exp(-t / 5))),
        ("log(1 + exp(t))", lambda t: t + mpmath.log1p(mpmath.exp(-t))),
        ("1 / log(2 + exp(t))", lambda t: 1 / (t + mpmath.log1p(2 * mpmath.exp(-t)))),
        ("2 ^ t / (1 + 2 ^ t)", lambda t: 1 / (1 + 2**-t)),
        ("t ^ 200 / (5 ^ 200 + t ^ 200)", lambda t: 1 / (1 + (5 / t) ** 200)),
        ("(exp(t) - exp(-t)) / (exp(t) + exp(-t))", mpmath.tanh),
        ("(exp(t) - 1) * exp(-t)", lambda t: -mpmath.expm1(-t)),
        ("exp(-t) / (exp(-t) + exp(-2 * t))", lambda t: 1 / (1 + mpmath.exp(-t))),
        ("sqrt(exp(2 * t)) / max(exp(t), 3)", lambda t: min(1, mpmath.exp(min(t, 9)) / 3)),
        ("(exp(t) > exp(t / 2)) / 4", lambda t: 0.25),
    ],
)
def test_terms_that_overflow(intensity, exact):
    times = [1e-9, 0.5, 700, 5000, 1e9, 1e60]
    assert_allclose(
        curve(intensity).intensity(times), [float(exact(mpmath.mpf(t))) for t in times], rtol=1e-9
    )


def test_the_mttf_of_a_logistic_law():
    def survival(t):
        return math.exp(-0.02 * (np.logaddexp(math.log(9), t) - math.log(10)))

    found = archrel.analyze(alone("0.02 * exp(t) / (9 + exp(t))"), at=[900]).continuous
    assert_allclose(
        [*found.reliability, found.mttf], [survival(900), quad(survival, 0, 2000, points=[20])[0]]
    )


def test_a_value_that_overflows_is_refused():
    with pytest.raises(archrel.InputError, match="is inf at t = 1000"):
        curve("exp(2 * t) / exp(t)").intensity(1000.0)
