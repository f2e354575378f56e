"""Enough testing, the limit of s, and the tests of the data."""

import math

import numpy as np
import pytest
from scipy import stats

from archrel import FailureData, fit_growth
from archrel.growth.sufficiency import limit_of_s, size_class
from archrel.growth.trend import laplace_trend
from archrel.model.curves import GrowthCurve

CURVE = GrowthCurve("gamma", {"alpha": 900, "beta": 0.06, "s": 1.3})
EXPECTED = np.diff(CURVE.mean(np.arange(101)))


@pytest.mark.parametrize(
    ("alpha", "beta", "s", "limit", "faults"),
    [
        (167.141, 0.001725, 0.166, 0.179, 154.4),
        (156.484, 0.001589, 0.153, 0.166, 145.2),
        (600.035, 0.001613, 0.155, 0.207, 549.8),
        (624.8, 0.0015, 0.144, 0.201, 573.5),
    ],
)
def test_the_published_kiefer_wolfowitz_limits(alpha, beta, s, limit, faults):
    found = limit_of_s({"alpha": alpha, "beta": beta, "s": s}, 1300)
    assert found.s == pytest.approx(limit, abs=1e-3)
    assert found.total_faults == pytest.approx(faults, abs=0.15)


def test_the_gains_move_the_limit():
    start = {"alpha": 167.141, "beta": 0.001725, "s": 0.166}
    moves = [limit_of_s(start, 1300, (gain, 1, 1, 0.25)).s - 0.166 for gain in (0.01, 0.02)]
    assert moves[1] == pytest.approx(2 * moves[0], rel=1e-3)  # first order in a small gain
    assert limit_of_s(start, 1300, (1e4, 1, 1, 0.25)).s is None


def test_counts_on_the_curve_have_settled_from_the_first_prefix():
    found = fit_growth(FailureData.from_counts(EXPECTED)).sufficiency
    assert (found.verdict, found.settled_from) == ("settled", 5)
    assert found.s == pytest.approx(1.3, abs=1e-4)
    assert found.remaining_faults[4:] == pytest.approx(CURVE.remaining(found.times[4:]), rel=1e-4)


def test_a_late_burst_unsettles_s_until_the_tolerance_allows_it():
    data = FailureData.from_counts(EXPECTED + 25 * (np.arange(100) > 92))
    found = fit_growth(data, models="gamma").sufficiency
    assert found.verdict == "not-settled"
    assert found.ds_dt[-1] == pytest.approx((found.s[-1] - found.s[-2]) / 5)
    assert fit_growth(data, models="gamma", tolerance=found.change * 1.01).sufficiency.verdict == "settled"


def test_size_classes():
    assert [size_class(s) for s in (0.69, 0.7, 1.5, 2.2)] == ["small", "medium", "large", "very-large"]


def test_laplace_against_the_textbook_formulas():
    timed = laplace_trend(FailureData.from_times([1, 2, 4, 9], end=40))
    assert timed.laplace == pytest.approx((4 - 20) / (40 / math.sqrt(48)))
    assert (timed.p_value, timed.verdict) == (pytest.approx(2 * stats.norm.cdf(timed.laplace)), "growth")
    counts = np.array([2, 5, 9, 14, 20])
    statistic = (np.arange(5) @ counts - 2 * 50) / math.sqrt(24 / 12 * 50)
    counted = laplace_trend(FailureData.from_counts(counts))
    assert (counted.laplace, counted.verdict) == (pytest.approx(statistic), "decay")


def test_poisson_counts_pass_at_the_stated_rate():
    rng = np.random.default_rng(0)
    checks = [
        fit_growth(FailureData.from_counts(rng.poisson(EXPECTED)), models="gamma").poisson for _ in range(200)
    ]
    assert np.mean([check.consistent_from == 0 for check in checks]) == pytest.approx(0.95, abs=0.04)


def test_the_poisson_point_comes_after_early_clusters():
    counts = np.round(EXPECTED)
    counts[:30] = np.round(EXPECTED[:30] * np.tile([2, 2, 2, 0, 0, 0], 5))
    assert 20 <= fit_growth(FailureData.from_counts(counts), models="gamma").poisson.consistent_from <= 33
    assert fit_growth(FailureData.from_counts(EXPECTED), models="gamma").poisson is None
