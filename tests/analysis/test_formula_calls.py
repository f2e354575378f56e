"""Formulas of models with calls, outages and variables: closed forms, and the solver at other values."""

import random
from fractions import Fraction

import pytest
import sympy

import archrel
from tests.analysis.test_formula import agrees, value
from tests.call_models import random_calls
from tests.exporters.journeys import random_journey

NUMBERS = {
    "reliability",
    "probability",
    "handled",
    "weight",
    "availability",
    "failure_on_retry",
    "time",
    "rate",
}


def with_parameters(document, seed, count=3):
    """Return the model with some numbers each scaled by a parameter, and other values for those."""
    entries = []

    def collect(node, key=None):
        for name, item in node.items() if isinstance(node, dict) else enumerate(node):
            if isinstance(item, dict | list):
                collect(item, name)
            elif (name in NUMBERS or key in ("count", "interfaces")) and item not in ("unknown", "0/10"):
                entries.append((node, name))

    collect(document)
    rng = random.Random(seed)
    for number, (node, name) in enumerate(rng.sample(entries, min(count, len(entries)))):
        node[name] = f"x{number} * ({node[name]})"
    names = [f"x{number}" for number in range(min(count, len(entries)))]
    model = archrel.from_dict(document | {"parameters": dict.fromkeys(names, 0.9)})
    return model, {name: rng.uniform(0.3, 1) for name in names}


def agrees_elsewhere(model, values):
    result, run = archrel.formula(model), archrel.analyze(model.with_parameters(values)).discrete
    assert not any("Held" in notice for notice in result.notices)
    assert value(result.expression, values) == pytest.approx(run.reliability, rel=1e-10)
    for name, use in [*run.modules.items(), *run.operations.items()]:
        assert value(result.visits[name].expression, values) == pytest.approx(use.visits, rel=1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_random_calls_at_other_parameter_values(seed):
    agrees_elsewhere(*with_parameters(random_calls(seed, outages=seed % 2 == 1), seed))


@pytest.mark.parametrize("seed", range(3))
def test_random_journeys_at_other_parameter_values(seed):
    agrees_elsewhere(*with_parameters(random_journey(seed, calls=seed > 0), seed, count=2))


def calling(steps, parameters, **modules):
    return archrel.from_dict(
        {"parameters": parameters, "modules": {"web": {"calls": steps}, **modules}, "start": "web"}
    )


def same(result, expected):
    return sympy.expand(result.sympy - sympy.sympify(expected)) == 0


def test_a_retry_keeps_the_choice_beneath_it():
    api = {"calls": [{"call": "db", "probability": "p"}]}
    model = calling([{"call": "api", "attempts": 3}], {"p": 0, "r": 0.5}, api=api, db={"reliability": "r"})
    assert same(archrel.formula(model), "1 - p * (1 - r)**3")


def test_an_outage_outlasts_retries_and_repeated_calls():
    db = {"reliability": "r", "availability": "a", "replicas": 2}
    model = calling([{"call": "db", "attempts": 2, "count": 3}], {"a": 0.9, "r": 0.5}, db=db)
    assert same(archrel.formula(model), "(1 - (1 - a)**2) * (1 - (1 - r)**2)**3")


def test_a_shared_resource_fails_a_call_and_its_fallback_together():
    document = {
        "parameters": {"up": 900, "repair": 100, "a": 0.9},
        "resources": {"rack": {"availability": {"mttf": "up", "mttr": "repair"}}},
        "modules": {"web": {"calls": [{"call": "x", "fallback": "y"}]}}
        | {name: {"availability": "a", "runs_on": ["rack"]} for name in "xy"},
        "start": "web",
    }
    found = archrel.formula(archrel.from_dict(document)).sympy
    assert sympy.cancel(found - sympy.sympify("up / (up + repair) * (1 - (1 - a)**2)")) == 0


def test_a_modules_symbol_stands_for_the_operations_that_inherit_its_law():
    operations = {"get": {}, "scan": {"time": 3}, "put": {"reliability": 0.5}}
    db = {"time": 1, "failure": {"rate": 0.1}, "operations": operations}
    model = calling(["db:get", "db:scan", {"call": "db:put", "attempts": 2}], {}, db=db)
    result = archrel.formula(model, symbols="modules")
    assert same(result, "web * db**4 * (1 - (1 - Symbol('db:put'))**2)")
    assert result.symbols["db"].value == pytest.approx(float(sympy.exp(-0.1)))
    assert set(archrel.formula(model, symbols="modules", keep="db:get").symbols) == {"db:get"}


def test_attempts_stay_a_number_and_the_notice_says_why():
    result = archrel.formula(
        calling([{"call": "db", "attempts": "n"}], {"n": 2, "r": 0.5}, db={"reliability": "r"})
    )
    assert same(result, "1 - (1 - r)**2")
    assert any("'n'" in notice and "whole number" in notice for notice in result.notices)


def test_a_tiny_unreliability_keeps_its_digits():
    db = {"failure": {"probability": 1e-9}, "availability": "1 - 1e-10", "replicas": 2}
    result = archrel.formula(calling([{"call": "db", "attempts": 2}], {}, db=db))
    assert result.unreliability == pytest.approx(float(Fraction(101, 10**20)), rel=1e-12, abs=0)


def test_recursion_is_refused_by_name():
    with pytest.raises(archrel.InputError, match="'web' are recursive"):
        archrel.formula(calling([{"call": "web", "probability": 0.5}], {}))


@pytest.mark.parametrize("present", [0, 0.2])
def test_parameters_in_the_classes_of_a_variable(present):
    document = {
        "parameters": {"p": present, "q": present, "r": 0.5},
        "variables": {"data": {"classes": ["ok", "bad"], "initial": {"ok": "1 - p", "bad": "p"}}},
        "modules": {
            "read": {
                "sets": {"data": {"ok": "1 - q", "bad": "q"}},
                "when": [{"if": {"data": "bad"}, "sets": {}}],
            },
            "use": {"when": [{"if": {"data": "bad"}, "reliability": "r"}]},
        },
        "start": "read",
        "transitions": {"read": "use", "use": "END"},
    }
    assert same(archrel.formula(archrel.from_dict(document)), "1 - (1 - r) * (1 - (1 - p) * (1 - q))")


def test_a_varying_law_that_is_called_follows_the_headline():
    db = {"time": "t", "failure": {"model": "goel-okumoto", "alpha": 0.3, "beta": 0.4}}
    steps = [
        {"call": "db", "probability": "p", "count": {1: 1, 3: "p"}, "attempts": 2},
        {"call": "db", "probability": 0.5},
    ]
    assert agrees(calling(steps, {"p": 0.3, "t": 1}, db=db), {"p": 0.8, "t": 2.5}).method == "approximate"


@pytest.mark.parametrize("law", ["q", {"probability": "q"}, {"Probability": "q"}])
def test_an_interface_keeps_its_parameter_however_it_is_written(law):
    document = {"parameters": {"q": 0.1}, "modules": {"a": {"reliability": 0.9}, "b": {"reliability": 0.9}}}
    document |= {"start": "a", "transitions": {"a": "b", "b": "END"}, "interfaces": {"a -> b": law}}
    result = archrel.formula(archrel.from_dict(document))
    assert same(result, "81 * (1 - q) / 100")
    assert not result.notices


def test_a_retried_group_whose_choice_is_certain_only_at_present_is_refused():
    steps = [{"calls": [{"call": "db", "probability": "p"}], "attempts": 2}]
    with pytest.raises(archrel.InputError, match="Put 'attempts' on its calls"):
        archrel.formula(calling(steps, {"p": 1}, db={"reliability": 0.9, "failure_on_retry": 0.5}))
