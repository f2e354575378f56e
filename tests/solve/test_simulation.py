"""Simulation against the solvers and closed forms. Estimates may be four standard errors off."""

import itertools
import math

import numpy as np
import pytest
from scipy.stats import binomtest

import archrel
from archrel.solve.simulation import keys
from archrel.solve.simulation.cumulative import CumulativeHazard
from archrel.solve.simulation.tables import Tables
from archrel.solve.simulation.walk import walk
from tests.random_models import random_model

RUNS = 20_000


def assert_near(estimate, truth, runs=RUNS):
    truth = np.asarray(truth, dtype=float)
    assert np.all(np.abs(estimate - truth) <= 4 * np.sqrt(truth * (1 - truth) / runs) + 1e-12)


def loop(module, again=0.5, **more):
    row = {"a": again, "END": 1 - again}
    return archrel.from_dict({"modules": {"a": module}, "start": "a", "transitions": {"a": row}, **more})


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_the_solvers_in_both_time_models(seed):
    document = random_model(seed, modules=2 + seed % 4, order=1 + seed % 5)
    document["on_end"] = ("restart", "stop")[seed % 2]
    if seed % 3 == 0:
        document["modules"]["m0"]["time"] = 0
    model, at = archrel.from_dict(document), [10, 0, 0.5]
    solved, found = archrel.analyze(model, at=at), archrel.simulate(model, runs=RUNS, at=at, seed=seed)
    assert_near(found.reliability, solved.discrete.reliability)
    assert_near(found.continuous.reliability, solved.continuous.reliability)
    for kind in ("modules", "interfaces"):
        for name, part in getattr(solved.discrete, kind).items():
            failed = getattr(found, kind)[name].failures / RUNS
            assert_near(failed, part.failure_share * solved.discrete.unreliability)


def test_the_walk_needs_no_reduced_chain():
    document = random_model(5, order=4)
    model = archrel.from_dict(document)
    vars(model)["chain"] = None
    walked = walk(Tables(model), 0, None, (0, RUNS))
    assert_near(
        (walked.culprit < 0).mean(), archrel.analyze(archrel.from_dict(document)).discrete.reliability
    )


def test_searched_keys_match_as_indexed_ones_do(monkeypatch):
    model = archrel.from_dict(random_model(2, order=5))
    indexed = archrel.simulate(model, runs=2000).to_dict()
    monkeypatch.setattr(keys, "_MAX_TABLE", 0)
    assert archrel.simulate(model, runs=2000).to_dict() == indexed


def test_a_varying_law_follows_the_modules_own_clock():
    """With k visits of time 1 the hazard is 0.1 k^2, however long the other module runs in between."""
    model = archrel.from_dict(
        {
            "modules": {"a": {"time": 1, "failure": {"intensity": "0.2 * t"}}, "b": {"time": 50}},
            "start": "b",
            "transitions": {"b": "a", "a": {"b": 0.7, "END": 0.3}},
        }
    )
    truth = sum(0.3 * 0.7 ** (k - 1) * math.exp(-0.1 * k * k) for k in range(1, 100))
    assert_near(archrel.simulate(model, runs=RUNS).reliability, truth)
    assert abs(archrel.analyze(model).discrete.reliability - truth) > 0.05


@pytest.mark.parametrize("on_end", ["restart", "stop"])
def test_varying_laws_in_service_agree_with_the_solver(on_end):
    document = random_model(7) | {"on_end": on_end}
    document["modules"]["m0"]["failure"] = {"model": "gamma", "alpha": 0.3, "beta": 0.2, "s": -0.5}
    document["modules"]["m1"]["failure"] = {"intensity": "0.02 * t", "age": 3}
    model, at = archrel.from_dict(document), [0.1, 2, 8]
    found = archrel.simulate(model, runs=RUNS, at=at).continuous
    assert_near(found.reliability, archrel.analyze(model, at=at).continuous.reliability)


@pytest.mark.parametrize(
    ("formula", "integral"),
    [("max(0, t - 5)", lambda t: np.maximum(0, t - 5) ** 2 / 2), ("t^-0.5", lambda t: 2 * np.sqrt(t))],
)
def test_the_table_of_an_intensity_matches_its_integral(formula, integral):
    law = loop({"time": 1, "failure": {"intensity": formula}}).laws[0]
    table = CumulativeHazard(law, math.inf)
    for times in (np.linspace(0, 1, 50), np.linspace(4.99, 5.01, 50), np.linspace(0, 300, 50)):
        assert table(times) == pytest.approx(integral(times), rel=3e-6, abs=1e-9)


def test_a_formula_is_not_asked_about_times_that_no_run_reaches():
    model = loop({"time": 1, "failure": {"intensity": "1 - t"}}, again=0)
    found = archrel.simulate(model, runs=RUNS, at=1)
    assert_near([found.reliability, *found.continuous.reliability], math.exp(-0.5))


def test_a_model_without_end_has_only_service_figures():
    document = {
        "modules": {"a": {"time": 1, "failure": {"rate": 0.1}}},
        "start": "a",
        "transitions": {"a": "a"},
    }
    model = archrel.from_dict(document)
    found = archrel.simulate(model, runs=RUNS, at=5)
    assert found.reliability is None
    assert_near(found.continuous.reliability, math.exp(-0.5))
    with pytest.raises(archrel.InputError, match="no END"):
        archrel.draw_scenarios(model, cover=True)
    for arguments in ({}, {"at": 5, "keep_runs": True}):
        with pytest.raises(archrel.InputError, match="no END"):
            archrel.simulate(model, **arguments)


def test_empty_runs_succeed_and_take_no_time():
    model = loop({"time": 1, "reliability": 0.5}, again=0, start={"a": 0.25, "END": 0.75})
    found = archrel.simulate(model, runs=RUNS, at=1, keep_runs=True)
    assert_near([found.reliability, *found.continuous.reliability], [0.875, math.exp(-0.5)])
    assert "left out" in found.kept.notices[0]


def test_zero_failures_give_the_exact_binomial_bound():
    found = archrel.simulate(loop({"reliability": 1 - 1e-12}), runs=1000, interval=0.9)
    assert (found.reliability, found.failures) == (1, 0)
    assert found.interval == pytest.approx((0.05 ** (1 / 1000), 1))
    assert "No run failed" in found.notices[-1]


def test_the_interval_is_scipys_exact_one():
    found = archrel.simulate(loop({"reliability": 0.9}), runs=500)
    assert found.interval == pytest.approx(tuple(binomtest(500 - found.failures, 500).proportion_ci()))


def test_the_seed_decides_the_result():
    model = archrel.from_dict(random_model(1))
    first, again, other = (archrel.simulate(model, runs=3000, seed=seed).to_dict() for seed in (4, 4, 5))
    assert first == again
    assert first["modules"] != other["modules"]


def test_batches_are_not_copies_of_each_other():
    tables = Tables(loop({"reliability": 0.5}))
    first, second = (walk(tables, 0, None, (number, 100)).culprit for number in (0, 1))
    assert (first != second).any()


@pytest.mark.parametrize(
    ("model", "arguments", "remedy"),
    [
        (loop({}, again=1 - 1e-10), {}, "nearly endless.*archrel analyze"),
        (loop({"time": "1 ms", "failure": {"rate": "1e-9/h"}}), {"at": "1 y"}, "earlier time"),
        (loop({"time": 1e-7, "failure": {"intensity": "t^9"}}), {"at": 100}, "earlier time"),
        (loop({}), {"runs": 1e11}, "'runs'.*at most"),
        (loop({}), {"runs": 0}, "whole number"),
        (loop({}), {"runs": "2.5"}, "whole number"),
        (loop({}), {"runs": "nan"}, "whole number"),
        (loop({}), {"seed": -1}, "'seed'"),
        (loop({}), {"at": 1}, "time of every visit"),
    ],
)
def test_refusals_name_the_remedy(model, arguments, remedy):
    with pytest.raises(archrel.InputError, match=remedy):
        archrel.simulate(model, **arguments)


@pytest.mark.parametrize(
    ("model", "arguments", "remedy"),
    [
        (loop({"reliability": 0.5}, again=1 - 1e-10), {"count": 1}, "nearly endless"),
        (loop({}), {"cover": True, "count": 5}, "exactly one"),
        (loop({}), {}, "exactly one"),
    ],
)
def test_refusals_of_scenarios_name_the_remedy(model, arguments, remedy):
    with pytest.raises(archrel.InputError, match=remedy):
        archrel.draw_scenarios(model, **arguments)


def test_a_rare_trap_is_refused_only_if_a_run_may_find_it():
    def trap(chance):
        rows = {"a": {"b": chance, "END": 1 - chance}, "b": {"b": 1 - 1e-7, "END": 1e-7}}
        return archrel.from_dict({"modules": {"a": {}, "b": {}}, "start": "a", "transitions": rows})

    with pytest.raises(archrel.InputError, match="nearly endless"):
        archrel.simulate(trap(1e-4), runs=RUNS)
    assert archrel.simulate(trap(1e-12), runs=RUNS).failures == 0


def test_an_endless_loop_that_failure_or_the_horizon_cuts_short_is_simulated():
    assert archrel.simulate(loop({"reliability": 0.9}, again=1 - 1e-12), runs=100).reliability == 0
    found = archrel.simulate(loop({"time": 1}, again=1 - 1e-12), runs=100, at=3)
    assert (found.reliability, found.continuous.reliability[0]) == (None, 1)
    assert "only R(t)" in found.notices[-1]


def steps_taken(document, scenarios):
    """Each (key, next name), by matching the keys of the document as text."""
    rows = {tuple(key.split(" -> ")): row for key, row in document["transitions"].items()}
    rows["START",] = document["start"]
    taken = set()
    for scenario in scenarios:
        run = ("START", *scenario, "END")
        for position in range(1, len(run)):
            key = next(run[i:position] for i in range(position) if run[i:position] in rows)
            assert run[position] in rows[key]
            taken.add((key, run[position]))
    return taken


@pytest.mark.parametrize("seed", range(6))
def test_the_cover_takes_every_step_that_many_random_scenarios_take(seed):
    document = random_model(seed, order=1 + seed % 4)
    model = archrel.from_dict(document)
    cover = archrel.draw_scenarios(model, cover=True).scenarios
    taken = steps_taken(document, cover)
    assert taken >= steps_taken(document, set(archrel.draw_scenarios(model, 5000).scenarios))
    assert len(taken) == sum(len(row) for key, row in model.rows() if any(key == k for k, _ in taken)) + 2


def test_the_cover_is_the_smallest():
    """Three ways in and two ways out need three runs, and the loop is taken once."""
    rows = {"a": "m", "b": "m", "c": "m", "m": {"m": 0.2, "x": 0.4, "END": 0.4}, "x": "END"}
    start = {"a": 0.5, "b": 0.3, "c": 0.2}
    model = archrel.from_dict({"modules": {name: {} for name in rows}, "start": start, "transitions": rows})
    cover = archrel.draw_scenarios(model, cover=True).scenarios
    assert sorted(itertools.chain(*cover)) == list("abcmmmmx")
    assert len(cover) == 3


def test_scenarios_follow_the_profile_and_no_failure_cuts_them_short():
    scenarios = archrel.draw_scenarios(loop({"reliability": 0}, again=0.6), RUNS).scenarios
    lengths = np.bincount([len(scenario) for scenario in scenarios])
    assert_near(lengths[:4] / RUNS, [0, 0.4, 0.24, 0.144])
