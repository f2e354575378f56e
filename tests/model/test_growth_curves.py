"""Each family as a module's law, against quadrature and closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import archrel
from archrel.model.curves import GrowthCurve

CURVES = [
    GrowthCurve("goel-okumoto", {"alpha": 30, "beta": 0.02, "s": 0.0}),
    GrowthCurve("gamma", {"alpha": 30, "beta": 0.02, "s": -0.4}),
    GrowthCurve("complexity-index", {"alpha": 30, "beta": 0.02, "s": 2.5}),
    GrowthCurve("weibull", {"alpha": 30, "beta": 0.02, "shape": 1.7}),
    GrowthCurve("log-logistic", {"alpha": 30, "beta": 0.02, "shape": 2.2}),
    GrowthCurve("inflection-s", {"alpha": 30, "beta": 0.02, "psi": 9.0}),
    GrowthCurve("musa-okumoto", {"alpha": 30, "beta": 0.02}),
    GrowthCurve("power-law", {"beta": 0.02, "shape": 0.6}),
]


def module(law):
    modules = {"m": {"time": 2, "failure": law}}
    return archrel.from_dict(
        {"time_unit": "h", "modules": modules, "start": "m", "transitions": {"m": "END"}}
    )


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: curve.family)
def test_integrals_and_laws(curve, tmp_path):
    for start, width in [(0, 40), (300, 200), (300, 1e-9)]:
        exact = quad(lambda u, start=start: float(curve.intensity(start + u)), 0, width, epsabs=0)[0]
        assert curve.cumulative(start, width) == pytest.approx(exact, rel=1e-8, abs=0)
    assert curve.mean(70) + curve.remaining(70) == pytest.approx(curve.mean(math.inf))
    assert (curve.mean(0), curve.intensity(math.inf)) == (0, 0)
    model = module({"model": curve.family, **curve.parameters, "age": 90})
    assert archrel.analyze(model, at=50).continuous.reliability[0] == pytest.approx(
        np.exp(curve.mean(90) - curve.mean(140))
    )
    archrel.save(model.with_laws({"m": model.laws[0]}), tmp_path / "m.yaml")
    assert archrel.load(tmp_path / "m.yaml") == model


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: curve.family)
def test_time_to_reach_is_the_last_crossing(curve):
    times = np.geomspace(1e-3, 1e7, 200_001)
    target = float(curve.intensity(400))
    assert times[curve.intensity(times) > target][-1] == pytest.approx(400, rel=1e-3)
    assert curve.time_to_reach(target, 1e-3) == pytest.approx(400 - 1e-3)  # also from before a peak
    assert curve.time_to_reach(target, 500) == 0
    assert times[curve.intensity(times).argmax()] == pytest.approx(curve.peak, rel=1e-3, abs=2e-3)


def test_a_rising_intensity_never_stays_under_a_target():
    assert GrowthCurve("power-law", {"beta": 1.0, "shape": 1.2}).time_to_reach(100, 1) == math.inf


def test_the_published_total():
    curve = GrowthCurve("complexity-index", {"alpha": 26.75, "beta": 0.013, "s": 0.137})
    assert curve.remaining(0) == pytest.approx(25.08, abs=0.005)


@pytest.mark.parametrize(
    "law",
    [
        {"model": "Musa basic", "lambda0": "14.4/d", "nu0": 30},
        {"model": "schneidewind", "alpha": 0.6, "beta": 0.02},
    ],
)
def test_other_authors_parameters(law):
    assert module(law).laws[0].intensity([0, 50]) == pytest.approx([0.6, 0.6 / math.e])
