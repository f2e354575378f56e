"""The one solver interface: its back ends against each other, its importances against finite differences."""

import copy
import gc
import math
import weakref

import numpy as np
import pytest

import archrel
from archrel.solve.back_ends.calls import CallBackEnd
from archrel.solve.back_ends.chain import ChainBackEnd
from archrel.solve.importance.birnbaum import intensity_birnbaum
from archrel.solve.importance.parts import Parts
from archrel.solve.service.steady_state import steady_state
from archrel.solve.solver import Solver
from archrel.solve.what_ifs import WORK
from tests.random_models import random_model


@pytest.mark.parametrize("seed", range(10))
def test_both_back_ends_give_the_same_answers_for_a_plain_chain(seed):
    model = archrel.from_dict(random_model(seed))

    def answers(back_end):
        run, importance, gains = back_end.outcome(), back_end.birnbaum(), back_end.gains(Parts(model))
        return [
            *(run.unreliability, run.modules, run.interfaces, run.calls, run.states, *run.entries()),
            *(importance.law, importance.interface, gains.if_perfect, gains.transitions.sensitivity),
        ]

    by_chain, by_calls = (answers(kind(model, WORK, True)) for kind in (ChainBackEnd, CallBackEnd))
    for one, other in zip(by_chain, by_calls, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-15)


def journey(calls):
    return {
        "time_unit": "h",
        "modules": {
            "web": {"time": 1, "failure": {"probability": 0.1}, "calls": calls},
            "pay": {"time": 2, "failure": {"rate": 0.05}},
            "db": {"time": 0.5, "failure": {"rate": 0.4}},
            "cache": {"time": 0.5, "failure": {"probability": 0.3}},
        },
        "start": "web",
        "transitions": {"web": {"pay": 0.6, "END": 0.4}, "pay": {"web": 0.5, "END": 0.5}},
        "interfaces": {"web -> pay": 0.2, "web -> db": 0.1},
    }


def derivatives(data, figure, step=1e-6):
    """Central differences of a figure by each module's probability or rate, and then by each interface's."""

    def moved(index, change):
        changed = copy.deepcopy(data)
        entries = [(m["failure"], next(iter(m["failure"]))) for m in changed["modules"].values()]
        holder, key = [*entries, *((changed["interfaces"], name) for name in changed["interfaces"])][index]
        holder[key] += change
        return figure(archrel.from_dict(changed))

    return [(moved(index, step) - moved(index, -step)) / (2 * step) for index in range(6)]


def by_own_figure(importance):
    return [
        importance.law[0],
        importance.rate[1],
        importance.rate[2],
        importance.law[3],
        *importance.interface,
    ]


CALLS = [[], [{"call": "cache", "fallback": {"call": "db", "attempts": 2}}]]


@pytest.mark.parametrize("calls", CALLS)
def test_birnbaum_importance_is_the_derivative_of_the_unreliability(calls):
    expected = derivatives(journey(calls), lambda model: archrel.analyze(model).discrete.unreliability)
    importance = Solver(archrel.from_dict(journey(calls))).birnbaum()
    assert by_own_figure(importance) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("calls", CALLS)
def test_birnbaum_importance_in_service_is_the_derivative_of_the_intensity(calls):
    model = archrel.from_dict(journey(calls))
    expected = derivatives(journey(calls), lambda model: steady_state(model).intensity)
    assert by_own_figure(intensity_birnbaum(model, steady_state(model).flow)) == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize(
    ("law", "method"), [("{rate: 0.01}", "exact"), ("{intensity: 0.01 * t}", "approximate")]
)
def test_every_question_reports_the_method_of_a_subsystem(write, law, method):
    write(f"modules: {{a: {{time: 1, failure: {law}}}}}\nstart: a\ntransitions: {{a: END}}", "part.yaml")
    whole = "modules: {b: {failure: {architecture: part.yaml}}}\nstart: b\ntransitions: {b: END}"
    model = archrel.load(write(whole))
    results = [archrel.analyze(model).discrete, archrel.compare(model, model)]
    results += [question(model) for question in (archrel.impact, archrel.rank, archrel.formula)]
    assert {result.method for result in results} == {method}


def test_a_solver_that_has_sampled_says_so_from_then_on():
    names = [f"s{number}" for number in range(20)]
    steps = [{"any": [name, names[number - 1]]} for number, name in enumerate(names)]
    modules = {"web": {"calls": steps}} | {name: {"availability": 0.9} for name in names}
    solver = Solver(archrel.from_dict({"modules": modules, "start": "web"}), work=0)
    assert solver.method == "exact"
    assert solver.reliability().bounds is not None
    assert solver.method == "estimated"


def test_the_notice_counts_the_unknown_calls_that_impact_ranks():
    steps = [{"calls": pair, "handled": "unknown"} for pair in (["a", "b"], ["b", "c"])]
    modules = {"web": {"calls": steps}} | {name: {"reliability": 0.9} for name in "abc"}
    result = archrel.impact(archrel.from_dict({"modules": modules, "start": "web"}))
    assert len(result.untested) == 2
    assert any("The handling of 2 calls is unknown" in notice for notice in result.notices)


def test_a_varying_law_on_a_module_that_takes_no_time_leaves_the_window_alone():
    law = {"intensity": "0.001 * exp(-t / 50) + 0.0001"}
    modules = {"a": {"time": 1, "failure": law}, "b": {"time": 0, "failure": law}}
    model = archrel.from_dict({"modules": modules, "start": "a", "transitions": {"a": "b", "b": "END"}})
    hazard = 0.05 * -math.expm1(-1 / 50) + 0.0001  # the integral of the law over a's one visit
    result = archrel.rank(model)
    assert (result.mean_over, result.unreliability) == (None, pytest.approx(-math.expm1(-hazard), rel=1e-9))


def test_a_plain_chain_is_freed_as_soon_as_its_results_are():
    model = archrel.from_dict(random_model(0)).with_source(None)
    alive = weakref.ref(model)
    gc.disable()
    try:
        archrel.analyze(model, at=1)
        del model
        assert alive() is None
    finally:
        gc.enable()
