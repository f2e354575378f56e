"""Executed calls and outages against the solver, which works them out another way, and closed forms."""

import math
import random

import numpy as np
import pytest
from scipy.stats import binom

import archrel
from tests.call_models import random_calls

RUNS = 20_000


def assert_plausible(count, truth, runs=RUNS):
    """The count is in neither 1e-5 tail of its binomial distribution."""
    assert np.all((binom.cdf(count, runs, truth) > 1e-5) & (binom.sf(count - 1, runs, truth) > 1e-5))


def calling(*steps, **modules):
    return archrel.from_dict({"modules": {"top": {"calls": list(steps)}, **modules}, "start": "top"})


def assert_agrees(model, seed=0, **what_if):
    solved = archrel.analyze(model, **what_if).discrete
    found = archrel.simulate(model, runs=RUNS, seed=seed, **what_if)
    assert_plausible(found.failures, solved.unreliability)
    assert_plausible(found.failures_if_handled, solved.unreliability_if_handled)
    for kind in ("modules", "operations", "interfaces"):
        for name, part in getattr(solved, kind).items():
            counted = getattr(found, kind)[name]
            assert_plausible(counted.failures, (part.failure_share or 0) * solved.unreliability)
            if kind != "interfaces":  # the variance of a number of calls is up to some 20 times its mean
                spread = math.sqrt(part.calls / RUNS)
                assert counted.calls == pytest.approx(part.calls, rel=0.02, abs=15 * spread)


def with_flow(document, seed):
    """The first two modules in a loop of the second order, all with times, and one failing by time."""
    rng = random.Random(seed)
    for module in document["modules"].values():
        module["time"] = rng.randint(1, 20) / 10
    for name in rng.sample(sorted(document["modules"]), 2):
        del document["modules"][name]["reliability"]
        document["modules"][name]["failure"] = {"rate": 0.1}
    rows = {"m0": {"m1": 0.5, "END": 0.5}, "m1": {"m0": 0.3, "END": 0.7}, "m0 -> m1": {"m1": 0.6, "END": 0.4}}
    return document | {"transitions": rows, "on_end": ("restart", "stop")[seed % 3 == 0]}


@pytest.mark.parametrize("seed", range(24))
def test_random_calls_agree_with_the_solver(seed):
    assert_agrees(archrel.from_dict(random_calls(seed, outages=seed % 2)), seed)


@pytest.mark.parametrize("seed", range(100, 108))
def test_calls_beneath_a_flow_agree_in_both_time_models(seed):
    model = archrel.from_dict(with_flow(random_calls(seed, outages=seed % 2), seed))
    assert_agrees(model, seed)
    found, solved = archrel.simulate(model, runs=RUNS, at=[0.5, 4]), archrel.analyze(model, at=[0.5, 4])
    assert_plausible(found.continuous.failures, solved.continuous.unreliability)
    assert any("leave outages out" in notice for notice in found.notices) == bool(seed % 2)


@pytest.mark.parametrize(
    "what_if",
    [{"down": ["zone-a", "zone-b"]}, {"down": "cache", "fail": {"database": 0.2, "catalog:search": 0.5}}],
)
def test_what_ifs_on_the_deployment(models, what_if):
    assert_agrees(archrel.load(models / "deployment.yaml"), **what_if)


def test_a_retry_keeps_the_choices_and_each_repetition_makes_its_own():
    modules = {"mid": {"calls": [{"call": "bad", "probability": 0.3}]}, "bad": {"reliability": 0}}
    for step, truth in [({"attempts": 4}, 0.3), ({"attempts": 4, "count": 2}, 1 - 0.7**2)]:
        assert_plausible(
            archrel.simulate(calling({"call": "mid", **step}, **modules), runs=RUNS).failures, truth
        )


def test_an_outage_lasts_for_the_whole_run():
    model = calling({"call": "db", "attempts": 3, "count": 10}, db={"availability": 0.8})
    found = archrel.simulate(model, runs=RUNS)
    assert_plausible(found.failures, 0.2)
    assert found.modules["db"].calls == pytest.approx(10 * found.reliability + 3 * found.unreliability)


def test_failure_on_retry_holds_only_for_the_direct_caller():
    db = {"reliability": 0.5, "failure_on_retry": 0}
    assert archrel.simulate(calling({"call": "db", "attempts": 2}, db=db), runs=RUNS).failures == 0
    assert archrel.simulate(calling({"calls": ["db"], "attempts": 2}, db=db), runs=RUNS).failures == 0
    model = calling({"call": "mid", "attempts": 2}, mid={"calls": ["db"]}, db=db)
    assert_plausible(archrel.simulate(model, runs=RUNS).failures, 0.25)


def test_recursion_gives_the_least_fixed_point():
    """r = 0.9 (0.6 + 0.4 r)^2."""
    tree = {"reliability": 0.9, "calls": [{"call": "tree", "probability": 0.4}] * 2}
    model = calling({"call": "tree", "attempts": 2}, tree=tree)
    truth = min(np.roots([0.9 * 0.16, 0.9 * 0.48 - 1, 0.9 * 0.36]))
    assert_plausible(archrel.simulate(calling("tree", tree=tree), runs=RUNS).failures, 1 - truth)
    assert_agrees(model)


def test_a_chain_of_calls_deeper_than_pythons_stack():
    modules = {f"m{n}": {"reliability": 0.9995, "calls": [f"m{n + 1}"]} for n in range(1500)}
    found = archrel.simulate(calling("m0", **modules, m1500={}), runs=300)
    assert_plausible(found.failures, 1 - 0.9995**1500, 300)


def test_unknown_handling_gives_both_figures():
    timed = {"time": 1, "reliability": 0.9}
    model = archrel.from_dict(
        {
            "modules": {
                "top": {"time": 0, "calls": [{"call": "ads", "handled": "unknown"}, "db"]},
                "ads": timed,
                "db": timed,
            },
            "start": "top",
        }
    )
    found = archrel.simulate(model, runs=RUNS, at=2)
    assert_plausible(np.array([found.failures, found.failures_if_handled]), np.array([0.19, 0.1]))
    assert_plausible(found.continuous.failures, 1 - math.exp(-0.19))
    assert_plausible(found.continuous.failures_if_handled, 1 - math.exp(-0.1))
    assert str(found).count("If the untested calls are handled") == 2


def test_a_callees_varying_law_follows_its_own_clock_and_in_service_the_systems():
    """Three calls of time 1 have the hazard 0.05 * 3^2. In service, calls of 1 ms fill the time."""
    law = {"intensity": "0.1 * t"}
    model = calling({"call": "db", "count": 3}, db={"time": 1, "failure": law})
    assert_plausible(archrel.simulate(model, runs=RUNS).failures, 1 - math.exp(-0.45))
    modules = {"top": {"time": 0, "calls": ["db"]}, "db": {"time": 0.02, "failure": law}}
    found = archrel.simulate(archrel.from_dict({"modules": modules, "start": "top"}), runs=2000, at=[1, 3])
    assert_plausible(found.continuous.failures, 1 - np.exp([-0.05, -0.45]), 2000)


def ladder(depth, step):
    modules = {f"m{n}": {"calls": [step(f"m{n + 1}")]} for n in range(depth)}
    return calling("m0", **modules, **{f"m{depth}": {}})


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (ladder(60, lambda callee: {"calls": [callee, callee]}), {}),
        (ladder(30, lambda callee: {"call": callee, "count": 2}), {"runs": 1}),
        (calling({"call": "a", "count": 10**6, "probability": 1e-4}, a={}), {}),
        (ladder(20, lambda callee: {"call": callee, "attempts": 3}), {"down": "m20"}),
        (calling({"call": "a", "count": 10**4}, a={}), {"runs": 1e6}),
    ],
)
def test_hopeless_jobs_are_refused_before_they_start(model, arguments, monkeypatch):
    monkeypatch.setattr("archrel.solve.simulation.simulator.walk", None)
    with pytest.raises(archrel.InputError, match="archrel analyze"):
        archrel.simulate(model, **arguments)


def test_kept_runs_hold_the_flow_and_learn_gives_back_the_reliability():
    model = archrel.from_dict(random_calls(3))
    found = archrel.simulate(model, runs=2000, keep_runs=True)
    assert archrel.analyze(archrel.learn(found.kept)).discrete.reliability == pytest.approx(found.reliability)
    assert "not their calls" in found.notices[-1]
