"""Gains in models with calls and outages, against brute force in exact fractions and against edited models."""

import copy
from fractions import Fraction

import pytest

import archrel
from archrel.solve import what_ifs
from archrel.solve.importance import attempt_gains, call_gains, what_if_gains
from tests.call_models import brute_force, random_calls, solvable

STEP = Fraction(1, 10**20)


def edited(document, name, **keys):
    module = {key: value for key, value in (document["modules"][name] | keys).items() if value is not None}
    return document | {"modules": document["modules"] | {name: module}}


def steps(listed):
    for step in listed:
        yield step
        yield from steps([*step.get("calls", ()), *step.get("any", ()), *step.get("one_of", ())])
        yield from steps([step["fallback"]] if "fallback" in step else [])


def with_one_more_attempt(document, label):
    changed, (caller, _, called) = copy.deepcopy(document), label.partition(" -> ")
    for step in steps(changed["modules"][caller]["calls"]):
        beneath = steps([{key: value for key, value in step.items() if key != "fallback"}])
        callees = ", ".join(dict.fromkeys(inner["call"] for inner in beneath if "call" in inner))
        if called == (callees if "call" in step else f"[{callees}]" if "attempts" in step else None):
            step["attempts"] = step.get("attempts", 1) + 1
    return changed


def reliability(document):
    return archrel.analyze(archrel.from_dict(document)).discrete.reliability


@pytest.mark.parametrize(("seed", "outages"), [(0, False), (10, False), (20, False), (30, True), (40, True)])
def test_importances_and_gains_match_brute_force(seed, outages):
    document, now = solvable(range(seed, seed + 10), outages=outages)
    result = archrel.rank(archrel.from_dict(document))

    def gain(changed):
        return pytest.approx(float(brute_force(changed).success - now.success), abs=1e-13)

    always_up = dict.fromkeys(["availability", "replicas", "need", "runs_on"])
    for name, found in result.modules.items():
        module = document["modules"][name]
        assert found.gain_if_perfect == gain(
            edited(document, name, reliability=1, failure_on_retry=None, **always_up)
        )
        worse = {"reliability": Fraction(module["reliability"]) - STEP}
        if "failure_on_retry" in module:
            worse["failure_on_retry"] = Fraction(module["failure_on_retry"]) + STEP
        slope = (now.success - brute_force(edited(document, name, **worse)).success) / STEP
        assert found.birnbaum == pytest.approx(float(slope), abs=1e-13)
    for name, found in result.interfaces.items():
        assert found.gain_if_perfect == gain(document | {"interfaces": document["interfaces"] | {name: 0}})
    assert bool(result.replicas) == outages
    for name, found in result.replicas.items():
        replicas = [
            *document["modules"][name].get("replicas", [[]]),
            found.on.split(", ") if found.on else [],
        ]
        assert found.gain == gain(edited(document, name, replicas=replicas))
        assert found.gain_if_always_up == gain(edited(document, name, **always_up))


@pytest.mark.parametrize("seed", range(8))
def test_one_more_attempt_gains_what_the_edited_model_does(seed):
    document = random_calls(seed, outages=seed % 2)
    result = archrel.rank(archrel.from_dict(document))
    assert result.attempts
    for label, found in result.attempts.items():
        gain = reliability(with_one_more_attempt(document, label)) - result.reliability
        assert found.gain == pytest.approx(gain, abs=1e-13)


def test_a_call_out_of_a_recursion_can_be_retried_but_not_the_recursion():
    """R = r (1 - p) / (1 - r p), with r the call to the database."""
    modules = {"walk": {"calls": ["db", {"call": "walk", "probability": 0.5}]}, "db": {"reliability": 0.9}}
    result = archrel.rank(archrel.from_dict({"modules": modules, "start": "walk"}))
    assert list(result.attempts) == ["walk -> db"]
    assert result.attempts["walk -> db"].gain == pytest.approx(0.99 / (2 - 0.99) - 0.9 / (2 - 0.9))


def test_unknown_handling_gives_both_figures():
    modules = {
        "web": {"reliability": 0.9, "calls": [{"call": "db", "handled": "unknown"}]},
        "db": {"reliability": 0.5},
    }
    result = archrel.rank(archrel.from_dict({"modules": modules, "start": "web"}))
    assert (result.reliability, result.reliability_if_handled) == pytest.approx((0.45, 0.9))
    assert result.modules["db"].gain_if_perfect == pytest.approx(0.45)
    assert result.gains_if_handled == pytest.approx({"web": 0.1, "db": 0})


def test_a_replica_in_another_zone_cures_a_fatal_outage():
    """The database gains when only east is down, and the queue when east alone is up."""
    modules = {
        "web": {"replicas": ["east", "west"], "calls": ["db", "db", "queue"]},
        "db": {"replicas": ["east"]},
        "queue": {"replicas": ["west", "rack"]},
    }
    resources = {name: {"availability": up} for name, up in (("east", 0.9), ("west", 0.8), ("rack", 0.5))}
    result = archrel.rank(archrel.from_dict({"resources": resources, "modules": modules, "start": "web"}))
    assert (result.replicas["db"].on, result.replicas["db"].gain) == ("west", pytest.approx(0.1 * 0.8))
    assert (result.replicas["queue"].on, result.replicas["queue"].gain) == (
        "east",
        pytest.approx(0.9 * 0.2 * 0.5),
    )


def wide(count):
    """Each service is called twice and has a spare, so no outage can be factored out."""
    calls = [{"call": f"s{k}", "fallback": f"spare{k}", "count": 2} for k in range(count)]
    modules = {f"s{k}": {"reliability": 1 - 1e-4 * (k + 1), "availability": 0.99} for k in range(count)}
    modules |= {f"spare{k}": {"reliability": 0.99, "availability": 0.95} for k in range(count)}
    return archrel.from_dict({"modules": {"web": {"calls": calls}, **modules}, "start": "web"})


def test_sampled_outages_and_a_model_too_large_are_said(monkeypatch):
    """The pairs fail independently, so R is their product."""

    def pair(k, up=0.99):
        f, both = 1e-4 * (k + 1), lambda lost: (1 - lost) ** 2
        return up * (0.95 * both(f * 0.01) + 0.05 * both(f)) + (1 - up) * 0.95 * both(0.01)

    monkeypatch.setattr(what_if_gains, "GAIN_WORK", 3e7)
    monkeypatch.setattr(attempt_gains, "MOST_POINTS", 5)
    monkeypatch.setattr(what_ifs, "_MOST_STATES", 2000)
    result = archrel.rank(wide(15))
    assert result.method == "estimated"
    assert any("gains are estimated" in notice for notice in result.notices)
    for k in range(15):
        gain = result.reliability * (pair(k, 1 - 0.01**2) / pair(k) - 1)
        assert result.replicas[f"s{k}"].gain == pytest.approx(gain, rel=0.3)
    assert set(result.attempts) <= {f"web -> {kind}{k}" for kind in ("s", "spare") for k in range(12, 15)}

    monkeypatch.setattr(what_if_gains, "GAIN_WORK", 1)
    monkeypatch.setattr(call_gains, "FEWEST_PARTS", 2)
    modules = {f"s{k}": {"reliability": 1 - k / 100} for k in range(1, 5)}
    result = archrel.rank(
        archrel.from_dict({"modules": {"web": {"calls": list(modules)}, **modules}, "start": "web"})
    )
    assert [result.modules[name].gain_if_perfect is None for name in modules] == [True, True, False, False]
    assert any("Each of the 2 others" in notice for notice in result.notices)
