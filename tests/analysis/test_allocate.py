"""Budgets against closed forms and a general optimiser, and the allocated model against its target."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

import archrel
from archrel.solve.long_run import long_run_intensity
from tests.call_models import brute_force, solvable
from tests.random_models import random_model

METHODS = ["equal", "usage", "cost"]


def series(*laws, **more):
    names = "abcdef"[: len(laws)]
    return archrel.from_dict(
        {
            "time_unit": "h",
            "modules": {
                name: {"time": 2, "failure": law} if law else {"time": 2}
                for name, law in zip(names, laws, strict=True)
            },
            "start": "a",
            "transitions": dict(zip(names, [*names[1:], "END"], strict=True)),
            **more,
        }
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("seed", "lack"), [(0, "1e-2"), (1, "1e-7"), (2, "1e-18"), (3, "3e-3")])
def test_the_written_model_just_meets_its_target(tmp_path, method, seed, lack):
    model = archrel.from_dict(random_model(seed) | {"interfaces": {"m0 -> m1": float(lack) / 10}})
    result = archrel.allocate(model, target=f"1 - {lack}", method=method)
    archrel.save(result.model, tmp_path / "out.yaml")
    run = archrel.analyze(archrel.load(tmp_path / "out.yaml")).discrete
    assert float(lack) * (1 - 1e-9) < run.unreliability <= float(lack)
    assert result.unreliability == pytest.approx(run.unreliability, rel=1e-13, abs=0)
    assert not any("settle" in notice for notice in result.notices)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_the_written_model_just_meets_a_target_intensity(tmp_path, method, seed):
    model = archrel.from_dict(random_model(seed) | {"interfaces": {"m0 -> m1": 1e-3, "m1 -> m2": 1e-3}})
    result = archrel.allocate(model, intensity="0.048/d", method=method)
    archrel.save(result.model, tmp_path / "out.yaml")
    late = archrel.analyze(archrel.load(tmp_path / "out.yaml"), at=2000).continuous
    assert late.intensity[0] == pytest.approx(0.002, rel=1e-6)
    assert 0.002 * (1 - 1e-9) < result.intensity <= 0.002


@pytest.mark.parametrize("target", [0.999, 0.4, 1e-30])
def test_equal_budgets_in_series_are_the_root_of_the_target(tmp_path, target):
    result = archrel.allocate(series({"probability": 0.1}, {"rate": 1e-9}, None), target=target)
    assert [budget.reliability for budget in result.modules.values()] == pytest.approx(
        [target ** (1 / 3)] * 3, rel=1e-10, abs=0
    )
    assert result.modules["b"].rate == pytest.approx(-math.log(target) / 3 / 2)
    archrel.save(result.model, tmp_path / "out.yaml")
    assert (
        target
        <= archrel.analyze(archrel.load(tmp_path / "out.yaml")).discrete.reliability
        < target * (1 + 1e-9)
    )


def test_a_rate_is_written_readably_into_a_file_that_names_no_unit(tmp_path):
    modules = {"a": {"time": "2 ms", "failure": {"rate": "1/s"}}}
    model = archrel.from_dict({"modules": modules, "start": "a", "transitions": {"a": "END"}})
    archrel.save(archrel.allocate(model, target=0.9999).model, tmp_path / "out.yaml")
    assert archrel.analyze(archrel.load(tmp_path / "out.yaml")).discrete.unreliability == pytest.approx(1e-4)


def test_usage_budgets_give_each_module_the_same_expected_failures():
    model = archrel.from_dict(random_model(4, rates=False) | {"interfaces": {}})
    result, run = archrel.allocate(model, target=0.9, method="usage"), archrel.analyze(model).discrete
    loads = [-math.log(result.modules[name].reliability) * use.visits for name, use in run.modules.items()]
    assert loads == pytest.approx([loads[0]] * 4)


@pytest.mark.parametrize(("seed", "target"), [(0, 0.9), (1, 0.6), (2, 0.97)])
def test_least_cost_matches_a_general_optimiser(seed, target):
    rng = np.random.default_rng(seed)
    matrix, now, prices = rng.random((5, 5)), 10 ** rng.uniform(-2.5, -0.3, 5), rng.uniform(1, 9, 5)
    matrix *= 0.85 / matrix.sum(1)[:, None]

    def reliability(cuts):
        r = 1 - now / 10**cuts
        return np.linalg.solve(np.eye(5) - r[:, None] * matrix, r * 0.15)[0]

    rule = {"type": "ineq", "fun": lambda cuts: reliability(cuts) - target}
    best = minimize(prices.dot, np.ones(5), bounds=[(0, 9)] * 5, constraints=rule, method="SLSQP", tol=1e-12)
    model = archrel.from_matrix(matrix, probability=now)
    result = archrel.allocate(model, target=target, cost=dict(zip(model.modules, prices, strict=True)))
    assert result.cost == pytest.approx(best.fun, rel=1e-7)
    assert result.modules.columns["unreliability"] == pytest.approx(now / 10**best.x, rel=1e-4)


def test_least_cost_leaves_a_good_enough_model_alone():
    model = series({"probability": 0.01}, {"rate": 0.01})
    result = archrel.allocate(model, target=0.9, method="cost")
    assert (result.model, result.cost) == (model, 0)
    assert "The model meets the target as it is." in result.notices


def test_a_fixed_module_keeps_its_law():
    model = series({"failures": 1, "visits": 10}, {"probability": 0.5})
    result = archrel.allocate(model, target=0.81, fixed="a")
    assert result.modules["b"].reliability == pytest.approx(0.9)
    assert result.modules["a"].fixed
    assert result.model.laws[0] == model.laws[0]


@pytest.mark.parametrize("frozen", [False, True])
def test_further_test_time_of_an_exponential_law(frozen):
    """alpha beta exp(-beta t) falls to the budget at t = ln(alpha beta / budget) / beta."""
    law = {"model": "goel-okumoto", "alpha": 50, "beta": 0.01, "age": 100, "frozen": frozen}
    result = archrel.allocate(series(law, {"probability": 0.01}), target=0.99)
    budget = -math.log(0.99) / 2 / 2
    assert result.modules["a"].test_time == pytest.approx(math.log(0.5 / budget) / 0.01 - 100)
    assert result.modules["b"].test_time is None


def test_a_fixed_varying_law_counts_at_its_mean_in_a_run():
    model = series({"intensity": "0.01 * t"}, {"probability": 0.5})
    result = archrel.allocate(model, target=0.9, fixed=["a"], method="cost")
    assert result.modules["b"].reliability == pytest.approx(0.9 / math.exp(-0.02))
    assert any("counts at its mean" in notice for notice in result.notices)


def test_a_model_without_end_takes_an_intensity():
    model = archrel.from_matrix([[0, 1], [1, 0]], rate=1, time=[1, 3])
    result = archrel.allocate(model, intensity=0.1, method="usage")
    assert long_run_intensity(result.model).modules == pytest.approx([0.05, 0.05])
    with pytest.raises(archrel.InputError, match="Use 'intensity'"):
        archrel.allocate(model, target=0.9)


def test_a_target_that_a_rare_module_cannot_miss():
    model = archrel.from_matrix([[0, 0.001], [0, 0]], reliability=[1, 0.9])
    result = archrel.allocate(model, target=0.9, fixed="0")
    assert result.reliability == pytest.approx(0.999)
    assert any("always fails" in notice for notice in result.notices)


def test_an_unreachable_target_names_what_blocks_it():
    model = series({"probability": 0.1}, {"probability": 0.3}, interfaces={"a -> b": 0.5})
    with pytest.raises(
        archrel.InputError, match=r"0\.45 .*interface 'a -> b' \(81\.8%\).*module 'a' \(18\.2%\)"
    ):
        archrel.allocate(model, target=0.5, fixed=["a"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "^give exactly one of 'target' and 'intensity', as in target=0.999"),
        ({"target": 0.9, "intensity": 1}, "exactly one"),
        ({"target": 1}, "between 0 and 1"),
        ({"target": 99}, "not a probability"),
        ({"intensity": "-1"}, "above 0"),
        ({"intensity": "3 h"}, "a rate is needed"),
        ({"target": 0.9, "method": "equl"}, "Did you mean 'equal'"),
        ({"target": 0.9, "method": "equal", "cost": {"a": 2}}, "takes no costs"),
        ({"target": 0.9, "cost": {"a": 0}}, "out of range"),
        ({"target": 0.9, "cost": {"z": 1}}, "no module 'z'"),
        ({"target": 0.9, "fixed": ["z"]}, "no module 'z'"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(archrel.InputError, match=words):
        archrel.allocate(series({"probability": 0.1}), **arguments)


def test_a_varying_law_does_not_hide_that_a_target_is_met():
    """One run in a thousand reaches a module that always fails, and the other fails once in 7e7."""
    growing = {"model": "goel-okumoto", "alpha": 20, "beta": 0.01, "age": 300}
    model = archrel.from_dict(
        {
            "time_unit": "h",
            "modules": {
                "main": {"time": "5 ms", "failure": growing},
                "legacy": {"time": "1 ms", "reliability": 0},
            },
            "start": "main",
            "transitions": {"main": {"legacy": 0.001, "END": 0.999}, "legacy": "END"},
        }
    )
    for method in METHODS:
        result = archrel.allocate(model, target=0.99, fixed="legacy", method=method)
        assert "The model meets the target as it is." in result.notices
    assert (result.model, result.reliability) == (model, pytest.approx(0.999, abs=2e-8))


def test_an_s_shaped_law_is_budgeted_from_its_mean():
    """Its expected failures by t are alpha (1 - (1 + beta t) exp(-beta t))."""
    model = series({"model": "s-shaped", "alpha": 30, "beta": 0.01})
    result = archrel.allocate(model, intensity=0.01, method="cost", at=100)
    assert result.modules["a"].improvement == pytest.approx(30 * (1 - 2 / math.e) / 100 / 0.01)
    assert result.mean_over == 100
    assert any("mean over the first 100 h" in notice for notice in result.notices)


def test_a_rising_law_that_is_kept_is_pointed_out():
    """The present MTTF is about 2 h, and the mean of 1e-4 t over it is small. Over 200 h it is not."""
    model = series({"intensity": "1e-4 * t"}, {"rate": 1})
    assert any("miss the target" in n for n in archrel.allocate(model, intensity=1e-3, fixed="a").notices)
    with pytest.raises(archrel.InputError, match="out of reach"):
        archrel.allocate(model, intensity=1e-3, fixed="a", at=200)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", [0, 20])
def test_budgets_with_calls_and_outages_meet_the_target_by_brute_force(method, seed):
    document, now = solvable(range(seed, seed + 20), outages=True)

    def reliability(budgets):
        modules = {name: keys | {"reliability": budgets[name]} for name, keys in document["modules"].items()}
        return float(brute_force(document | {"modules": modules}).success)

    target = (float(now.success) + reliability(dict.fromkeys(document["modules"], 1))) / 2
    result = archrel.allocate(archrel.from_dict(document), target=target, method=method)
    assert reliability({name: b.reliability for name, b in result.modules.items()}) == pytest.approx(
        target, rel=1e-9
    )
    assert not any("settle" in notice for notice in result.notices)


def calling(*steps, **modules):
    modules = {name: {"time": 1, "reliability": r} for name, r in modules.items()}
    return archrel.from_dict(
        {"modules": {"web": {"time": 1, "calls": list(steps)}, **modules}, "start": "web"}
    )


@pytest.mark.parametrize("aim", [{"target": 1 - 1e-9}, {"intensity": 1e-9 / 3}])
def test_least_cost_knows_that_a_retry_cubes_a_cut(aim):
    """For f^3 + g = U, log(1 / f) + log(1 / g) is least at g = 3 U / 4. A run takes 3 units of time."""
    result = archrel.allocate(calling({"call": "a", "attempts": 3}, "b", a=0.9, b=0.9), method="cost", **aim)
    assert result.modules["a"].unreliability == pytest.approx(0.25e-9 ** (1 / 3), rel=1e-5)
    assert result.modules["b"].unreliability == pytest.approx(0.75e-9, rel=1e-5, abs=0)


def test_least_cost_improves_the_cheaper_of_a_module_and_its_fallback():
    result = archrel.allocate(
        calling({"call": "a", "fallback": "b"}, a=0.9, b=0.9), target=1 - 1e-6, cost={"a": 1.05}
    )
    assert [result.modules[name].unreliability for name in "ab"] == pytest.approx([0.1, 1e-5])
    assert result.cost == pytest.approx(4)


def test_a_fallback_gets_a_budget_and_an_optional_call_none():
    model = calling({"call": "a", "fallback": "b"}, {"call": "c", "optional": True}, a=0.9, b=0.9, c=0.5)
    result = archrel.allocate(model, target=0.9999, fixed="web")
    assert [result.modules[name].reliability for name in "abc"] == pytest.approx([0.99, 0.99, 0.5])
    assert "No budget for 'c', which the target does not depend on." in result.notices


def test_unknown_handling_is_budgeted_as_fatal_and_both_figures_are_given():
    result = archrel.allocate(calling({"call": "a", "handled": "unknown"}, a=0.5), target=0.81)
    assert (result.reliability, result.reliability_if_handled) == pytest.approx((0.81, 0.9))
    assert "If handled: 0.9" in str(result)


OPERATIONS = """
# The shop.
variables: {cart: {classes: [some, huge], initial: {some: 0.5, huge: 0.5}}}
resources: {east: {availability: 1}}
modules:
  web:
    reliability: 0.9    # a guess
    when: [{if: {cart: huge}, reliability: 0.8}]
    calls: ["db:read", "db:write", "db:scan"]    # in this order
  db:
    reliability: 0.9
    replicas: [east, east]    # for now
    failure_on_retry: 0.5
    operations: {read: {}, write: {reliability: 0.7}, scan: {}}
start: web
"""


def test_operations_and_cases_keep_their_own_laws_and_the_file_its_comments(write, tmp_path):
    """With r for all that is free, R = r (web) * r (read) * 0.7 (write) * 0.9 (scan)."""
    model = archrel.load(write(OPERATIONS))
    result = archrel.allocate(model, target=0.63 * 0.95**2, fixed=["db:write", "db:scan"])
    assert {name: budget.reliability for name, budget in result.modules.items()} == pytest.approx(
        {"web": 0.95, "db": 0.95, "web [cart=huge]": 0.95, "db:write": 0.7, "db:scan": 0.9}
    )
    archrel.save(result.model, tmp_path / "out.yaml")
    again, text = archrel.load(tmp_path / "out.yaml"), (tmp_path / "out.yaml").read_text()
    assert archrel.analyze(again).discrete.reliability == pytest.approx(0.63 * 0.95**2)
    assert all(comment in text for comment in ("# The shop.", "# in this order", "# for now"))
    for name in model.modules:
        old, new = (replace(m.module(m.number(name)), law=None) for m in (model, again))
        assert old == new


def test_outages_that_block_a_target_are_named(models):
    with pytest.raises(archrel.InputError, match=r"from the outages of 'gateway' .*Add replicas"):
        archrel.allocate(archrel.load(models / "deployment.yaml"), target=0.999999)
