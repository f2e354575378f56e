"""Intervals on models with calls, outages and variables, against exact binomial intervals and other models."""

import numpy as np
import pytest

import archrel
from archrel.analysis.interval import solutions
from archrel.analysis.interval.draws import CurvePool, LimitDistribution
from archrel.analysis.interval.evidence import ModelEvidence
from archrel.analysis.interval.slopes import slopes
from archrel.solve import what_ifs
from archrel.solve.service.continuous import reliability_at
from archrel.solve.solver import Solver
from tests import coverage_study
from tests.analysis.test_interval import counted, differences, exact_binomial, interval, seen, series
from tests.analysis.test_scenarios import with_variables
from tests.call_models import random_calls
from tests.solve.test_simulation_calls import calling, with_flow

BROKEN = {"reliability": 0}


def assert_interval(model, expected, *inputs):
    found = interval(model)
    assert found.discrete.unreliability == pytest.approx(expected, rel=0.05)
    assert [(one.name, one.kind) for one in found.inputs] == list(inputs)


def test_a_retry_squares_the_interval():
    assert_interval(
        calling({"call": "db", "attempts": 2}, db=seen(20, 200)),
        exact_binomial(20, 200) ** 2,
        ("db", "module"),
    )


def test_failure_on_retry_carries_its_evidence():
    db = BROKEN | {"failure_on_retry": {"failures": 4, "visits": 50}}
    assert_interval(calling({"call": "db", "attempts": 2}, db=db), exact_binomial(4, 50), ("db", "retry"))


@pytest.mark.parametrize("survived", [44, 48])
def test_handling_carries_its_evidence(survived):
    model = calling({"call": "ads", "handled": {"survived": survived, "of": 48}}, ads=BROKEN)
    assert_interval(model, exact_binomial(48 - survived, 48), ("top -> ads", "handling"))


def test_the_interface_of_a_call_carries_its_evidence():
    modules, interfaces = {"top": {"calls": ["db"]}, "db": {}}, {"top -> db": {"failures": 4, "visits": 200}}
    model = archrel.from_dict({"modules": modules, "start": "top", "interfaces": interfaces})
    assert_interval(model, exact_binomial(4, 200), ("top -> db", "interface"))


@pytest.mark.parametrize("by_calls", [True, False])
def test_operations_that_share_a_law_share_one_draw(by_calls):
    names = [f"db:op{n}" for n in range(10)]
    db = seen(3, 100) | {"operations": {name[3:]: {} for name in names}}
    flow = {
        "modules": {"db": db},
        "start": dict.fromkeys(names, 0.1),
        "transitions": dict.fromkeys(names, "END"),
    }
    model = calling({"one_of": names}, db=db) if by_calls else archrel.from_dict(flow)
    assert_interval(model, exact_binomial(3, 100), ("db", "module"))


def test_an_outage_sets_a_floor_and_makes_the_fallback_matter():
    model = calling(
        {"call": "cache", "attempts": 5, "fallback": "db"},
        "log",
        cache={"availability": 0.5},
        db=seen(0, 100),
        log=seen(0, 1000),
    )
    assert interval(model).discrete.unreliability == pytest.approx(0.5 * exact_binomial(0, 100), rel=0.02)
    result = archrel.analyze(series(seen(3, 100) | {"availability": 0.9}), interval=0.9)
    assert result.interval.discrete.unreliability == pytest.approx(
        0.1 + 0.9 * exact_binomial(3, 100), rel=0.02
    )
    assert "the availabilities" in result.notices[-1]


def test_sampled_outage_states_leave_the_interval_around_the_headline(monkeypatch):
    monkeypatch.setattr(what_ifs, "_MOST_STATES", 2000)
    modules = {f"m{n}": {"availability": 0.9} for n in range(20)}
    steps = [{"call": f"m{n}", "fallback": f"m{(n + 1) % 20}"} for n in range(20)]
    monkeypatch.setattr("archrel.analysis.interval.calls.DRAW_WORK", 0)
    result = archrel.analyze(calling(*steps, "db", db=seen(100, 10**6), **modules), interval=0.9)
    expected = result.discrete.reliability / (1 - 1e-4) * (1 - exact_binomial(100, 10**6)[::-1])
    assert result.discrete.method == "estimated"
    assert result.interval.discrete.reliability == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("count", [2, 3])
def test_redundant_parts_never_seen_to_fail_do_not_look_perfect(count):
    """The bound is no less than Buehler's, the most that leaves no failure at all a chance of 5%."""
    names = "abc"[:count]
    found = interval(calling({"any": list(names)}, **{name: seen(0, 100) for name in names}))
    least = (1 - 0.05 ** (1 / (100 * count))) ** count
    assert least < found.discrete.unreliability[1] < 5 * least
    assert "each guard" in found.prior


@pytest.mark.parametrize("attempts", [1, 3])
def test_called_modules_never_seen_to_fail_do_not_pile_up(attempts):
    modules = {f"m{n}": seen(0, 1000) for n in range(50)}
    found = interval(calling({"calls": list(modules), "attempts": attempts}, **modules))
    assert found.discrete.unreliability == pytest.approx(exact_binomial(0, 1000) ** attempts, rel=0.03)


def test_unknown_handling_gets_both_intervals():
    model = calling({"call": "ads", "handled": "unknown"}, "db", ads=seen(0, 50), db=seen(0, 1000))
    result = archrel.analyze(model, interval=0.9)
    assert result.interval.discrete.unreliability == pytest.approx(exact_binomial(0, 50), rel=0.02)
    assert result.interval.discrete.unreliability_if_handled == pytest.approx(
        exact_binomial(0, 1000), rel=0.02
    )
    assert "90% interval if the untested calls are handled" in str(result)


def test_counts_of_entry_points_are_evidence():
    modules = {"good": {}, "bad": {"calls": ["db"]}, "db": BROKEN}
    model = archrel.from_dict(
        {
            "modules": modules,
            "start": {"good": 40, "bad": 10},
            "transition_counts": {"good": "END", "bad": "END"},
        }
    )
    assert_interval(model, exact_binomial(10, 50), ("START", "transitions"))


def test_in_service_a_call_carries_its_evidence():
    """Visits of mean time 1 that fail with the chance p give the rate p."""
    modules = {
        "top": {"time": 0, "calls": [{"call": "db", "handled": {"survived": 992, "of": 1000}}]},
        "db": BROKEN | {"time": 1},
    }
    for ending in ("END", "top"):
        model = archrel.from_dict({"modules": modules, "start": "top", "transitions": {"top": ending}})
        expected = -np.expm1(-10 * exact_binomial(8, 1000))
        assert interval(model, at=10).continuous.unreliability[0] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("frozen", [True, False])
def test_a_growth_fit_gives_the_same_interval_called_as_visited(models, frozen):
    fitted = {
        "time": 20,
        "failure": {"data": str(models / "ntds.csv"), "model": "goel-okumoto", "frozen": frozen},
    }
    modules = {"top": {"calls": [{"call": "a", "fallback": "b"}]}, "a": BROKEN, "b": fitted}
    called = interval(archrel.from_dict({"modules": modules, "start": "top", "time_unit": "d"}))
    assert called.discrete.unreliability == pytest.approx(
        interval(series(fitted, time_unit="d")).discrete.unreliability
    )


def test_a_when_entry_has_evidence_and_counts_of_its_own():
    case = {"if": {"x": "a"}, "next": {"bad": 10, "END": 40}}
    document = {
        "variables": {"x": {"classes": ["a", "b"], "initial": {"a": 0.5, "b": 0.5}}},
        "modules": {"m": {"when": [case], "sets": {"x": {"a": 0.3, "b": 0.7}}}, "bad": BROKEN},
        "start": "m",
        "transition_counts": {"m": "END", "bad": "END"},
    }
    assert_interval(archrel.from_dict(document), exact_binomial(10, 50) / 2, ("m [x=a]", "transitions"))
    document["modules"]["m"]["when"] = [{"if": {"x": "a"}, "failure": {"failures": 5, "visits": 80}}]
    assert_interval(archrel.from_dict(document), exact_binomial(5, 80) / 2, ("m [x=a]", "module"))


def observed_calls(seed, *, flow):
    document = random_calls(seed, outages=seed % 2)
    document = with_flow(document, seed) if flow else document | {"transitions": {"m0": "END", "m1": "END"}}
    for module in document["modules"].values():
        if module.pop("reliability", None):
            module["failure"] = {"failures": 3, "visits": 20}
        if "failure_on_retry" in module:
            module["failure_on_retry"] = {"failures": 2, "visits": 9}
    return counted(document, 20)


def observed_variables(seed):
    document = with_variables(seed)
    for module in document["modules"].values():
        module["failure"] = {"failures": 3, "visits": 50}
        module["when"] = [
            case | ({"next": dict.fromkeys(case["next"], 7)} if "next" in case else {})
            for case in module["when"]
        ]
    return counted(document, 20)


@pytest.mark.parametrize(
    "model", [*(observed_calls(seed, flow=True) for seed in (0, 2, 8)), *map(observed_variables, (0, 1))]
)
def test_slopes_are_finite_differences_and_the_estimates_give_back_the_model(model):
    evidence = ModelEvidence(model)
    rebuilt = evidence.model_with(evidence.estimate)
    assert Solver(rebuilt).outcome.unreliability == pytest.approx(
        Solver(model).outcome.unreliability, rel=1e-12
    )
    found = slopes(evidence, evidence.estimate, None)
    assert np.append(found.parts, found.transitions) == pytest.approx(differences(evidence), abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_draws_as_what_ifs_equal_the_models_that_hold_them(seed):
    evidence = ModelEvidence(observed_calls(seed, flow=False))
    pool = CurvePool(evidence, 1, 0)
    limit = LimitDistribution.of(evidence, pool, pool.mean_intensities(None), None, True, handled=seed < 3)
    draws = [limit.values(limit.draw(0, 0, 4, 1), draw) for draw in range(4)]
    assert solutions.solves_together(evidence)
    outcomes = [Solver(evidence.model_with(values)).outcome for values in draws]
    expected = [np.log(outcome.unreliability / outcome.reliability) for outcome in outcomes]
    assert solutions.of_one_run(evidence, draws) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_draws_in_service_equal_the_models_that_hold_them(seed):
    model, times = observed_calls(seed, flow=True), np.array([0.5, 3])
    varying = series({"time": 1, "failure": {"intensity": "0.05 * t"}}).laws[0]
    evidence = ModelEvidence(model.with_laws({f"m{seed % 3}": varying}))
    pool = CurvePool(evidence, 1, 0)
    limit = LimitDistribution.of(evidence, pool, pool.mean_intensities(3), 3, True)
    draws = [limit.values(limit.draw(0, 0, 3, 1), draw) for draw in range(3)]
    expected = [solutions.log_odds(*reliability_at(evidence.model_with(values), times)) for values in draws]
    assert solutions.in_service(evidence, draws, times) == pytest.approx(np.array(expected), abs=1e-8)


def test_calls_never_seen_to_be_survived_do_not_pile_up_successes():
    """Any of ten callers could save the run. Together they are 20 failures without a survival."""
    modules = {
        f"m{n}": {"calls": [{"call": f"m{n + 1}", "handled": {"survived": 0, "of": 20}}]} for n in range(10)
    }
    found = interval(calling("m0", **modules, m10=BROKEN)).discrete
    assert found.reliability == pytest.approx(exact_binomial(0, 20), rel=0.04)


def test_coverage():
    """At a true coverage of 90%, 4 misses in 12 have a chance of 3%."""
    assert sum(coverage_study.misses("guarded-calls", 12)) < 4 / 12
