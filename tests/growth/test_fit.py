"""The fitter, against published figures and a likelihood written apart from it with scipy.stats."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

from archrel import FailureData, InputError, fit_growth
from archrel.growth.posterior import Evidence
from archrel.model.families import FAMILIES

GAPS = [9, 12, 11, 4, 7, 2, 5, 8, 5, 7, 1, 6, 1, 9, 4, 1, 3, 3, 6, 1, 11, 33, 7, 91, 2, 1]
NTDS = FailureData.from_gaps(GAPS)
TIED = FailureData.from_times([3, 3, 8, 12, 12, 12, 15, 21, 22, 30, 34, 51, 80], end=120)
UNEVEN = FailureData.from_counts([2.5, 9, 14.25, 6, 7.5, 0, 2], times=[1, 3, 7, 9, 15, 16, 30])

# mean(t, alpha, beta, the shape parameter), as the textbooks write it
MEANS = {
    "goel-okumoto": lambda t, a, b, _: a * -np.expm1(-b * t),
    "s-shaped": lambda t, a, b, _: a * (1 - (1 + b * t) * np.exp(-b * t)),
    "gamma": lambda t, a, b, s: a * special.gamma(s + 1) * special.gammainc(s + 1, b * t),
    "weibull": lambda t, a, b, k: a * -np.expm1(-((b * t) ** k)),
    "log-logistic": lambda t, a, b, k: a * (b * t) ** k / (1 + (b * t) ** k),
    "inflection-s": lambda t, a, b, psi: a * -np.expm1(-b * t) / (1 + psi * np.exp(-b * t)),
    "musa-okumoto": lambda t, a, b, _: a * np.log1p(b * t),
    "power-law": lambda t, _, b, k: (b * t) ** k,
}


def log_likelihood(data, name, values):
    def mean(t):
        return MEANS[name](t, *values)

    if data.kind == "counts":
        expected = np.diff(mean(np.append(0, data.times)))
        return np.sum(special.xlogy(data.counts, expected) - expected - special.gammaln(data.counts + 1))
    step = 1e-5 * data.times
    return np.log((mean(data.times + step) - mean(data.times - step)) / (2 * step)).sum() - mean(data.end)


def one(data, name, **options):
    return fit_growth(data, models=[name], **options).models[name]


@pytest.mark.parametrize(
    ("name", "faults", "height"),
    [
        ("goel-okumoto", 33.9935, -82.69015),
        ("s-shaped", 27.4915, -80.91798),
        ("complexity-index", 27.6114, -80.91246),
    ],
)
def test_published_ntds_figures(name, faults, height):
    fit = one(NTDS, name)
    assert fit.status == "ok"
    assert fit.total_faults == pytest.approx(faults, abs=1e-4)
    assert fit.remaining_faults == pytest.approx(faults - 26, abs=1e-4)
    assert fit.log_likelihood == pytest.approx(height, abs=1e-5)


@pytest.mark.parametrize("data", [NTDS, TIED, UNEVEN], ids=["gaps", "ties and a tail", "uneven fractions"])
@pytest.mark.parametrize("name", MEANS)
def test_a_general_optimiser_finds_nothing_higher(data, name):
    fit = one(data, name)
    found = fit.parameters
    values = np.array([found.get("alpha", 1), found["beta"], found.get(FAMILIES[name].shape, 1)])
    assert fit.log_likelihood == pytest.approx(log_likelihood(data, name, values), abs=1e-6)
    with np.errstate(all="ignore"):
        other = optimize.minimize(
            lambda x: np.nan_to_num(-log_likelihood(data, name, values * np.exp(x)), nan=1e9),
            [0.5, -0.4, 0.3],
            method="Nelder-Mead",
        )
    assert -other.fun == pytest.approx(fit.log_likelihood - 1e-3, abs=1.001e-3)


def test_power_law_has_its_closed_form():
    shape = 13 / np.log(120 / TIED.times).sum()
    assert one(TIED, "power-law").parameters == pytest.approx(
        {"shape": shape, "beta": 13 ** (1 / shape) / 120}, rel=1e-7
    )


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_time_scale_changes_only_the_rates(scale):
    plain, scaled = fit_growth(NTDS), fit_growth(FailureData.from_times(NTDS.times * scale))
    assert list(scaled.models) == list(plain.models)
    for name, fit in plain.models.items():
        assert scaled.models[name].total_faults == pytest.approx(fit.total_faults, rel=1e-6)
        assert scaled.models[name].intensity * scale == pytest.approx(fit.intensity, rel=1e-6)


@pytest.mark.parametrize("name", ["goel-okumoto", "s-shaped"])
def test_an_estimate_exists_just_where_theory_says(name):
    # With a fixed s, the maximum is finite if and only if the mean time is below (s + 1) / (s + 2) of the end.
    times = np.array([3.0, 5, 6, 7, 8, 8.5])
    critical = times.mean() / {"goel-okumoto": 1 / 2, "s-shaped": 2 / 3}[name]
    assert one(FailureData.from_times(times, end=critical * 1.0001), name).status == "ok"
    none = one(FailureData.from_times(times, end=critical * 0.9999), name)
    assert (none.status, none.total_faults, none.parameters) == ("no-finite-estimate", None, None)
    assert "infinity" in none.reason


def test_the_boundary_is_goel_okumoto_and_gamma_goes_below_it():
    result = fit_growth(FailureData.from_times([0.1, 0.2, 0.5, 1, 2, 4, 9, 20, 45], end=100))
    index, plain = result.models["complexity-index"], result.models["goel-okumoto"]
    assert (index.status, index.parameters["s"]) == ("boundary", 0)
    assert index.total_faults == pytest.approx(plain.total_faults, rel=1e-8)
    assert index.aic == pytest.approx(plain.aic + 2)
    assert result.models["gamma"].parameters["s"] < 0
    assert result.sufficiency.verdict == "boundary"


@pytest.mark.parametrize("name", ["complexity-index", "inflection-s"])
@pytest.mark.parametrize("ratio", [0.3, 0.5, 0.8])
def test_counts_that_follow_goel_okumoto_exactly_lie_on_the_boundary(name, ratio):
    fit = one(FailureData.from_counts(100 * ratio ** np.arange(8)), name)
    assert fit.status == "boundary"
    assert fit.parameters["beta"] == pytest.approx(-math.log(ratio), rel=1e-6)


@pytest.mark.parametrize("counts", [[5, 5, 5, 5], [1, 2, 2, 0, 2]])
def test_a_likelihood_that_is_level_at_a_constant_rate_has_no_finite_maximum(counts):
    # The mean time of failure is exactly half the end, so the gradient at a constant rate is 0.
    assert "infinity" in one(FailureData.from_counts(counts), "inflection-s").reason


def test_a_maximum_on_a_narrow_ridge_is_not_lost_to_the_bound_beside_it():
    # Far from time 0 and from the end, inflection-s is the logistic distribution. Here ln psi is 560 of 600.
    times = stats.logistic.ppf((np.arange(90) + 0.5) / 90, 1, 1 / 560)
    location, scale = stats.logistic.fit(times)
    fit = one(FailureData.from_times(times, end=100), "inflection-s")
    assert fit.status == "ok"
    assert fit.parameters["beta"] == pytest.approx(1 / scale, rel=1e-3)
    assert math.log(fit.parameters["psi"]) == pytest.approx(location / scale, rel=1e-3)


@pytest.mark.parametrize("options", [{"maxiter": 1}, {"ftol": 1e3}], ids=["gives up", "claims success"])
def test_a_search_that_stops_early_gives_no_estimate(monkeypatch, options):
    minimize = optimize.minimize
    monkeypatch.setattr(
        optimize, "minimize", lambda *given, **named: minimize(*given, **named | {"options": options})
    )
    fit = one(NTDS, "gamma")
    assert (fit.status, fit.parameters) == ("no-finite-estimate", None)
    assert "did not converge" in fit.reason


def test_one_failure_far_in_the_tail_keeps_its_weight():
    # Its interval has a probability near exp(-1500). Grouped exponential data has a geometric estimate.
    counts = np.zeros(1001)
    counts[[0, 1, 999]] = 100_000, 30_000, 1
    beta = math.log1p(counts.sum() / (np.arange(1001) @ counts))
    result = fit_growth(FailureData.from_counts(counts), models=["goel-okumoto", "s-shaped"])
    assert result.models["goel-okumoto"].parameters["beta"] == pytest.approx(beta, rel=1e-9)
    assert math.isfinite(result.models["s-shaped"].log_likelihood)


@pytest.mark.parametrize(
    "data",
    [
        FailureData.from_times([], end=5),
        FailureData.from_times([4]),
        FailureData.from_times([2, 2, 2], end=9),
        FailureData.from_times([0, 1, 3, 9], end=30),
        FailureData.from_counts([0, 0, 0]),
        FailureData.from_counts([7]),
        FailureData.from_counts([9, 0, 0, 0]),
        FailureData.from_counts([0, 0, 0, 9]),
        FailureData.from_counts([1, 2, 4, 8, 16, 32]),
    ],
    ids=repr,
)
def test_poor_data_gives_a_reason_or_a_figure_for_every_family(data):
    result = fit_growth(data, at=3, target=0.01)
    assert set(result.models) == set(FAMILIES)
    for fit in json.loads(json.dumps(result.to_dict(), allow_nan=False))["models"].values():
        assert (fit["reason"] is not None) == (fit["status"] != "ok")
        assert (fit["intensity"] is None) == (fit["status"] == "no-finite-estimate")
    assert "Best fit" in str(result)


def test_ranking_and_scores():
    result = fit_growth(NTDS, criterion="BIC")
    scores = [fit.bic for fit in result.models.values()]
    assert scores == pytest.approx(sorted(scores))
    assert (result.best, result.size_class) == ("s-shaped", "medium")
    assert result.s == pytest.approx(0.9361, abs=1e-4)
    fit = result.models["s-shaped"]
    assert (fit.aic, fit.bic) == pytest.approx((4 + 161.83596, 2 * math.log(26) + 161.83596))
    errors = MEANS["s-shaped"](NTDS.times, *fit.parameters.values()) - np.arange(1, 27)
    assert fit.mse == pytest.approx(np.mean(errors**2))
    assert fit.r_squared == pytest.approx(1 - fit.mse / np.var(np.arange(26)))


def test_prediction_error_comes_from_a_fit_that_never_saw_the_tail():
    head = one(FailureData.from_times(NTDS.times[:23], end=200), "goel-okumoto").parameters
    errors = MEANS["goel-okumoto"](NTDS.times[23:], *head.values()) - [24, 25, 26]
    assert one(NTDS, "goel-okumoto").prediction_error == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_test_leads_questions_have_closed_forms():
    data = FailureData.from_gaps(GAPS, time_unit="d")
    fit = one(data, "goel-okumoto", at=["48 h", "2 weeks"], target="0.07/week")
    alpha, beta, _ = fit.parameters.values()
    expected = fit.remaining_faults * -np.expm1(-beta * np.array([2, 14]))
    assert fit.expected_failures == pytest.approx(expected)
    assert fit.reliability == pytest.approx(np.exp(-expected))
    assert fit.time_to_target == pytest.approx(math.log(alpha * beta / 0.01) / beta - 250)
    assert fit.equivalents["musa-basic"] == pytest.approx({"lambda0": alpha * beta, "nu0": alpha})


@pytest.mark.parametrize("key", ["beta", "remaining_faults", "intensity"])
def test_interval_ends_lie_on_the_profile_contour(key):
    fit = one(NTDS, "s-shaped", interval=0.9)
    per_alpha = {
        "remaining_faults": lambda b: (1 + 250 * b) * math.exp(-250 * b),
        "intensity": lambda b: 250 * b**2 * math.exp(-250 * b),
    }
    for end in fit.intervals[key]:

        def loss(x, end=end):
            values = (x * 3000, end, 1) if key == "beta" else (end / per_alpha[key](x), x, 1)
            return -log_likelihood(NTDS, "s-shaped", values)

        best = optimize.minimize_scalar(loss, bounds=(0.003, 0.05), options={"xatol": 1e-10})
        assert 2 * (fit.log_likelihood + best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


def test_an_interval_is_open_where_the_data_allows_a_constant_rate():
    # A constant rate has log-likelihood 26 ln(26 / 250) - 26 = -84.85: inside the 99% contour, not the 95%.
    assert math.isfinite(one(NTDS, "goel-okumoto").intervals["total_faults"][1])
    wide = one(NTDS, "goel-okumoto", interval=0.99).intervals
    assert (wide["total_faults"][1], wide["beta"][0]) == (math.inf, 0)


def test_long_data_is_fitted_exactly():
    times = np.sort(np.random.default_rng(1).gamma(2.5, 10, 5000))
    shape, _, scale = stats.gamma.fit(times, floc=0)
    found = one(FailureData.from_times(times, end=1e4), "gamma").parameters
    assert (found["s"], found["beta"]) == pytest.approx((shape - 1, 1 / scale), rel=1e-6)


@pytest.mark.parametrize("name", ["gamma", "power-law"])
@pytest.mark.parametrize(("frozen", "width"), [(True, 2.0), (False, 1e-4), (False, 900.0)])
def test_draws_agree_in_both_forms_and_follow_the_unit(name, frozen, width):
    fit = one(NTDS, name)
    evidence = pickle.loads(pickle.dumps(Evidence(fit.estimate, 24.0)))
    curves = evidence.draw(200, np.random.default_rng(3))
    each = [
        float(curve.intensity(6000) * width if frozen else curve.cumulative(6000, width)) for curve in curves
    ]
    assert evidence.draw_cumulative(200, np.random.default_rng(3), 6000, frozen, width) == pytest.approx(each)
    assert np.mean([curve.mean(6000) for curve in curves]) == pytest.approx(26.5, abs=1.2)  # Gamma(n + 1/2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"models": ["weibul"]}, "Did you mean 'weibull'"),
        ({"models": ["gamma"], "s": 2}, "generalized"),
        ({"s": -1}, "whole number"),
        ({"criterion": "hq"}, "'criterion'"),
        ({"interval": 95}, "'interval'"),
        ({"at": "8 h"}, "'time_unit'"),
        ({"target": 0}, "'target'"),
        ({"gains": (1, 2)}, "'gains'"),
        ({"tolerance": math.nan}, "'tolerance'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        fit_growth(NTDS, **options)


@pytest.mark.parametrize("margin", [1e-2, 1e-4])
def test_an_end_is_found_where_the_contour_all_but_holds_a_constant_rate(margin):
    constant = 26 * math.log(26 / 250) - 26
    level = stats.chi2.cdf(2 * (one(NTDS, "goel-okumoto").log_likelihood - constant - margin), 1)
    beta = one(NTDS, "goel-okumoto", interval=float(level)).intervals["beta"][0]
    height = log_likelihood(NTDS, "goel-okumoto", (26 / -math.expm1(-250 * beta), beta, 0))
    assert height - constant == pytest.approx(margin, rel=0.02)
