"""Changes against exact fractions, the two analyses, and closed forms."""

import copy
import math

import pytest

import archrel
from tests.random_models import brute_force, random_model


def compared(old, new):
    return archrel.compare(archrel.from_dict(old), archrel.from_dict(new))


def causes(result):
    return {
        name: cause
        for name, cause in (dict(result.modules) | dict(result.interfaces)).items()
        if cause.change
    }


@pytest.mark.parametrize("seed", range(8))
def test_causes_add_up_for_unrelated_versions(seed):
    old, new = (
        random_model(seed, modules=4 + seed % 2),
        random_model(seed + 50, modules=5 - seed % 2, order=2),
    )
    if seed > 5:
        old["modules"]["m1"]["failure"] = {"model": "s-shaped", "alpha": 1, "beta": 0.2}
    result = compared(old, new)
    key = "hierarchical_reliability" if seed > 5 else "reliability"
    before, after = (getattr(archrel.analyze(archrel.from_dict(d)).discrete, key) for d in (old, new))
    assert (result.old.reliability, result.new.reliability) == pytest.approx((before, after), rel=1e-13)
    assert result.change == pytest.approx(after - before, abs=1e-13)
    assert sum(cause.change for cause in causes(result).values()) == pytest.approx(after - before, abs=1e-13)
    assert result.modules["m4"].status == ("removed" if seed % 2 else "added")


def test_a_tiny_change_beside_large_failures_keeps_its_digits():
    old = random_model(0, modules=3, order=2, rates=False)
    old["modules"]["m1"]["failure"]["probability"] = "1e-20"
    new = copy.deepcopy(old)
    new["modules"]["m1"]["failure"]["probability"] = "3e-20"
    result = compared(old, new)
    exact = brute_force(new)["reliability"] - brute_force(old)["reliability"]
    assert result.change == pytest.approx(float(exact), rel=1e-12, abs=0)
    assert list(causes(result)) == ["m1"]


def test_a_time_by_history_is_charged_to_its_module_alone():
    old = random_model(2)
    old["modules"]["m0"]["failure"] = {"rate": 0.02}
    new = copy.deepcopy(old)
    new["times"][f"START -> {next(iter(old['start']))} -> m0"] = new["times"]["m2 -> m1 -> m0"] = 9
    new["modules"]["m0"]["time"] = 5
    for first, second in ((old, new), (new, old)):
        result = compared(first, second)
        assert list(causes(result)) == ["m0"]
        assert result.modules["m0"].from_law == pytest.approx(result.new.reliability - result.old.reliability)


def branching(share):
    modules = {"a": {"reliability": 1}, "b": {"failure": {"probability": 1e-15}}}
    return {
        "modules": modules,
        "start": "a",
        "transitions": {"a": {"b": share, "END": 1 - share}, "b": "END"},
    }


def test_more_traffic_is_charged_to_the_module_that_takes_it():
    result = compared(branching(0.25), branching(0.75))
    assert list(causes(result)) == ["b"]
    assert (result.modules["b"].from_law, result.modules["b"].from_usage) == pytest.approx(
        (0, -0.5e-15), abs=0
    )
    assert result.increase == pytest.approx(2)
    assert compared(branching(0), branching(1)).increase is None


def test_another_order_or_unit_of_time_is_no_change():
    old = random_model(3)
    new = copy.deepcopy(old) | {"time_unit": "min"}
    new["modules"] = dict(reversed(new["modules"].items()))
    new["times"] = {key: f"{time} h" for key, time in reversed(new["times"].items())}
    for module in new["modules"].values():
        module["time"] = f"{module['time']} h"
        module["failure"] = {
            key: f"{value}{'/h' * (key == 'rate')}" for key, value in module["failure"].items()
        }
    result = compared(old, new)
    assert (result.change, result.increase, causes(result)) == (0, 0, {})


def test_tiny_reliabilities_keep_their_change():
    old, new = (
        {"modules": {"a": {"reliability": 1e-20}}, "start": "a", "transitions": {"a": {"a": p, "END": 1 - p}}}
        for p in (0.5, 0.25)
    )
    assert compared(old, new).change == pytest.approx(0.25e-20, rel=1e-9, abs=0)


def test_without_end_intensities_are_compared_in_the_old_unit():
    """The occupancies go from 1/2 each to 1/4 and 3/4, and b's rate from 2 to 4 per hour."""
    old = archrel.from_matrix([[0, 1], [1, 0]], rate=[1, 2], time=[1, 1], time_unit="h", names="ab")
    new = archrel.from_matrix(
        [[0, 1], [1, 0]], rate=[1 / 60, 4 / 60], time=[60, 180], time_unit="min", names="ab"
    )
    result = archrel.compare(old, new)
    assert (result.method, result.old.intensity, result.new.intensity) == (
        "intensity",
        1.5,
        pytest.approx(3.25),
    )
    assert (result.modules["a"].from_law, result.modules["a"].from_usage) == pytest.approx((0, -0.25))
    assert (result.modules["b"].from_law, result.modules["b"].from_usage) == pytest.approx((1.5, 0.5))


def test_further_testing_of_a_growth_law():
    def version(age):
        law = {"model": "goel-okumoto", "alpha": 2, "beta": 0.1, "age": age}
        return {"modules": {"a": {"time": 1, "failure": law}}, "start": "a", "transitions": {"a": "END"}}

    before, after = (math.exp(-2 * math.exp(-0.1 * age) * -math.expm1(-0.1)) for age in (0, 30))
    assert compared(version(0), version(30)).modules["a"].from_law == pytest.approx(after - before)
