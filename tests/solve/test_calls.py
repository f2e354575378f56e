"""Calls against brute force in exact fractions, closed forms, and the same system written as transitions."""

import copy
import math
from fractions import Fraction

import pytest

import archrel
from archrel.model.laws import PerVisit
from archrel.solve.calls.operators import Slot
from archrel.solve.what_ifs import WhatIfSolver
from tests.call_models import brute_force, random_calls, solvable


def run_of(modules, start="web", fail=None, down=None, **keys):
    return archrel.analyze(
        archrel.from_dict({"modules": modules, "start": start, **keys}), fail=fail, down=down
    ).discrete


def exactly(value):
    return pytest.approx(float(value), rel=1e-10, abs=0)


@pytest.mark.parametrize("outages", [False, True])
@pytest.mark.parametrize("seed", range(30))
def test_random_models_equal_brute_force(seed, outages):
    data, truth = solvable(range(100 * seed, 100 * seed + 100), outages=outages)
    run = archrel.analyze(archrel.from_dict(data)).discrete
    assert run.method == "exact"
    assert (run.reliability, run.unreliability) == (exactly(truth.success), exactly(1 - truth.success))
    assert run.reliability_if_handled == exactly(brute_force(data, unknown=1).success)
    for name, module in run.modules.items():
        assert module.calls == exactly(truth.calls[name])
    for name, part in {**run.modules, **run.interfaces}.items():
        assert part.failure_share * run.unreliability == exactly(truth.blame[name])
    assert run.entries["m1"].reliability == exactly(brute_force(data | {"start": {"m1": 1}}).success)


@pytest.mark.parametrize("seed", range(15))
def test_importance_is_the_derivative_of_the_reliability(seed):
    solver = WhatIfSolver(archrel.from_dict(random_calls(seed, outages=seed % 2)))
    for slot, importance in solver.importance().items():
        failure, step = solver.run_model.chances(slot)[1], 1e-5
        if slot.kind == "law":
            failure = solver.model.laws.probability[slot.number]
        sides = [
            {slot: PerVisit.failing(max(failure - step, 0))},
            {slot: PerVisit.failing(min(failure + step, 1))},
        ]
        better, worse = solver.solve(sides).reliability
        width = sides[1][slot].probability - sides[0][slot].probability
        assert importance == pytest.approx((better - worse) / width, rel=1e-3, abs=1e-9)
    assert Slot("law", 0) in solver.importance()


@pytest.mark.parametrize("seed", range(15))
def test_handling_never_lowers_the_reliability(seed):
    data = random_calls(seed, outages=True)
    before = archrel.analyze(archrel.from_dict(data)).discrete.reliability
    for change in ({"attempts": 4}, {"fallback": "m2"}, {"handled": 1}):
        changed = copy.deepcopy(data)
        step = changed["modules"]["m0"]["calls"][0]
        step |= change if "fallback" not in step else {"handled": 1}
        assert archrel.analyze(archrel.from_dict(changed)).discrete.reliability >= before * (1 - 1e-12)


def test_calls_without_handling_equal_the_same_system_as_transitions():
    laws = {"web": 0.99, "auth": 0.95, "cache": 0.9, "db": 0.8}
    modules = {name: {"reliability": value, "time": 2} for name, value in laws.items()}
    transitions = {
        "web": "auth",
        "auth": {"cache": 0.75, "db": 0.25},
        "cache": {"db": 0.3, "END": 0.7},
        "db": "END",
    }
    plain = run_of(modules, transitions=transitions, interfaces={"cache -> db": 0.1})
    modules["web"]["calls"] = [
        "auth",
        {"one_of": [{"weight": 3, "call": "cache"}, {"weight": 1, "call": "db"}]},
    ]
    modules["cache"]["calls"] = [{"call": "db", "probability": 0.3}]
    calls = run_of(modules, interfaces={"cache -> db": 0.1})
    assert (calls.reliability, calls.run_time) == (exactly(plain.reliability), exactly(plain.run_time))
    for name in laws:
        assert vars(calls.modules[name]) == pytest.approx(vars(plain.modules[name]), rel=1e-12)
    assert vars(calls.interfaces["cache -> db"]) == pytest.approx(vars(plain.interfaces["cache -> db"]))
    assert calls.hierarchical_reliability is None


def test_a_retry_keeps_its_choices_at_an_unreliability_of_1e_minus_19():
    web = {"calls": [{"call": "api", "attempts": 3}]}
    run = run_of(
        {"web": web, "api": {"calls": {"call": "db", "probability": 0.3}}, "db": {"reliability": "0.999999"}}
    )
    assert run.unreliability == exactly(0.3 * 1e-18)


def test_a_retried_group_uses_the_laws_on_retry():
    modules = {"a": {"reliability": 0.5, "failure_on_retry": 0.25}, "b": {"reliability": 0.8}}
    run = run_of(modules | {"web": {"calls": [{"calls": ["a", "b"], "attempts": 3}]}})
    assert run.unreliability == exactly((1 - 0.5 * 0.8) * (1 - 0.75 * 0.8) ** 2)


def test_fail_replaces_the_law_on_retry_too():
    store = {"reliability": 0.8, "failure_on_retry": 0, "operations": ["get", "put"]}
    modules = {
        "web": {"calls": [{"call": f"store:{op}", "attempts": 2} for op in ("get", "put")]},
        "store": store,
    }
    assert run_of(modules).unreliability == 0
    assert run_of(modules, fail={"store:get": 0.5}).reliability == exactly(0.75)
    assert run_of(modules, fail={"store": 0.5, "store:put": 0.1}).reliability == exactly(0.75 * 0.99)
    assert run_of(modules, fail={"store:put": 0.1}, down="store").reliability == 0


def ladder(depth, failure, **policy):
    modules = {f"top{depth}": {"failure": {"probability": failure}}}
    for level in range(depth):
        modules[f"top{level}"] = {"calls": [f"left{level}", f"right{level}"]}
        modules |= {
            f"{side}{level}": {"calls": [{"call": f"top{level + 1}", **policy}]} for side in ("left", "right")
        }
    return modules


def test_a_ladder_of_60_diamonds_keeps_its_digits():
    run = run_of(ladder(60, 1e-19), "top0")
    assert run.unreliability == exactly(-math.expm1(-(2**60) * 1e-19))
    assert run.modules["top60"].visits == exactly(2**60)


def test_retries_without_choices_nest_without_limit():
    failure = Fraction(3, 8)
    for _ in range(12):
        failure = Fraction(1 - (1 - failure**2) ** 2).limit_denominator(10**60)
    assert run_of(ladder(12, "3/8", attempts=2), "top0").unreliability == pytest.approx(
        float(failure), rel=1e-9
    )


def test_deep_retries_above_a_choice_are_exact_up_to_the_limit():
    def nested(levels):
        modules = {
            f"m{level}": {"calls": [{"call": f"m{level + 1}", "attempts": 3}]} for level in range(levels)
        }
        return modules | {
            f"m{levels}": {"calls": [{"call": "db", "probability": 0.3}]},
            "db": {"reliability": 0.01},
        }

    run = run_of(nested(5), "m0")
    assert run.unreliability == exactly(0.3 * 0.99**243)
    assert run.modules["db"].calls == exactly(0.3 * (1 - 0.99**243) / 0.01)
    with pytest.raises(archrel.InputError, match=r"multiply to 2,187.*limit is 1,000"):
        run_of(nested(7), "m0")


@pytest.mark.parametrize("failure", [0.01, 1e-17])
@pytest.mark.parametrize("branching", [0.3, 0.49])
def test_recursion_is_the_least_root_of_its_quadratic(failure, branching):
    walk = {
        "failure": {"probability": failure},
        "calls": [{"call": "walk", "count": 2, "probability": branching}],
    }
    run = run_of({"walk": walk}, "walk")
    # f = q + (1 - q) p (2 f - f^2), solved for its small root without cancellation.
    a, b = (1 - failure) * branching, 1 - 2 * (1 - failure) * branching
    lost = 2 * failure / (b + math.sqrt(b * b + 4 * a * failure))
    assert run.unreliability == exactly(lost)
    assert run.modules["walk"].visits == exactly(1 / (1 - 2 * branching))
    assert run.modules["walk"].calls == exactly(lost / failure)


def test_recursion_beneath_a_retry_keeps_its_depth():
    walk = {"reliability": 0.9, "calls": [{"call": "walk", "probability": 0.5}]}
    run = run_of({"web": {"calls": [{"call": "walk", "attempts": 2}]}, "walk": walk})
    depths = [(0.5**depth, 1 - 0.9**depth) for depth in range(1, 80)]
    assert run.unreliability == exactly(sum(chance * failure**2 for chance, failure in depths))
    assert run.modules["walk"].calls == exactly(sum(chance * f / 0.1 * (1 + f) for chance, f in depths))


def test_a_fallback_that_leads_back_is_tried_until_it_succeeds():
    modules = {"web": {"calls": [{"call": "db", "fallback": "web"}]}, "db": {"reliability": 0.25}}
    run = run_of(modules)
    assert (run.reliability, run.modules["db"].calls) == (exactly(1), exactly(4))
    assert run.unreliability == 0
    with pytest.raises(archrel.InputError, match="infinitely many"):
        run_of(modules, down="db")


def test_a_large_quorum_is_a_binomial_tail():
    voters = {f"v{number}": {"reliability": 0.9} for number in range(40)}
    run = run_of(voters | {"web": {"calls": [{"any": list(voters), "need": 21}]}})
    assert run.unreliability == exactly(sum(math.comb(40, k) * 0.9**k * 0.1 ** (40 - k) for k in range(21)))
    assert run.modules["v7"].failure_share == exactly(1 / 40)


def test_variants_share_their_law_and_their_name():
    operations = {"get": {"reliability": 0.9}, "get#2": {"calls": ["db"]}, "put": {}}
    modules = {"web": {"calls": ["api:get", "api:get#2", "api:put"]}, "db": {"reliability": 0.5}}
    modules["api"] = {"reliability": 0.8, "operations": operations}
    run = run_of(modules, interfaces={"web -> api": 0.1, "web -> api:put": 0})
    assert run.reliability == exactly(0.9**4 * 0.5 * 0.8)
    assert (run.modules["api"].visits, run.operations["api:get"].visits) == (3, 2)
    assert run_of(modules, fail={"api:get": 0.5}).reliability == exactly(0.5**3 * 0.8)


def test_in_service_a_visit_lasts_as_long_as_its_call():
    modules = {
        "web": {"time": 1, "availability": 0.5, "calls": [{"call": "db", "attempts": 2, "count": 3}]},
        "db": {"time": 3, "reliability": 0.99},
    }
    result = archrel.analyze(archrel.from_dict({"modules": modules, "start": "web"}), at=1000)
    intensity = (1 - (1 - 1e-4) ** 3) / 10
    assert result.continuous.reliability[0] == pytest.approx(math.exp(-1000 * intensity), rel=1e-9)
    assert result.continuous.occupancy["db"][0] == pytest.approx(0.9)
    assert any("leave outages out" in notice for notice in result.notices)


def test_the_variants_of_an_operation_are_one_entry_point():
    modules = {"web": {"operations": {"get": {}, "get#2": {"calls": ["db"]}}}, "db": {"reliability": 0.8}}
    (name, entry), *others = run_of(modules, {"web:get": 3, "web:get#2": 1}).entries.items()
    assert (name, entry.probability, entry.reliability, others) == ("web:get", 1, exactly(0.95), [])


def test_a_run_that_goes_straight_to_end_never_fails():
    model = archrel.from_dict({"modules": {"a": {"calls": ["b"]}, "b": {"reliability": 0}}, "start": "END"})
    assert archrel.analyze(model).discrete.reliability == archrel.impact(model).reliability == 1
