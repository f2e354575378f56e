import random

import pytest

import archrel
from tests.random_models import brute_force, random_model


def figures(document, at=()):
    result = archrel.analyze(archrel.from_dict(document), at=at)
    run, service = result.discrete, result.continuous
    found = [run.unreliability, run.hierarchical_reliability]
    found += [value for use in run.modules.values() for value in (use.visits, use.failure_share)]
    return [*found, *service.unreliability, *service.occupancy.array.ravel()] if at else found


@pytest.mark.parametrize("seed", range(40))
def test_reduction_equals_enumeration_of_whole_histories(seed):
    document = random_model(seed, modules=3 + seed % 2, order=1 + seed % 4, rates=False)
    exact = brute_force(document)
    run = archrel.analyze(archrel.from_dict(document)).discrete
    assert run.reliability == pytest.approx(float(exact["reliability"]), rel=1e-12)
    for name, use in run.modules.items():
        for key in ("visits", "time", "failure_share"):
            assert getattr(use, key) == pytest.approx(float(exact[key][name]), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_a_redundant_longer_key_changes_nothing(seed):
    document = random_model(seed)
    before, rows = figures(document, [2]), document["transitions"]
    for key in [key for key in rows if key.count("->") == 2 and "START" not in key]:
        rows |= {f"{name} -> {key}": rows[key] for name in document["modules"]}
    assert figures(document, [2]) == pytest.approx(before, rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_renaming_modules_changes_nothing(seed):
    names = dict(zip(["m0", "m1", "m2", "m3"], ["no", "404", "a: [b]", "кеш 1e3"], strict=True))

    def renamed(value):
        if not isinstance(value, dict):
            return value
        return {" -> ".join(names.get(n, n) for n in k.split(" -> ")): renamed(v) for k, v in value.items()}

    document = random_model(seed)
    assert figures(renamed(document), [2]) == figures(document, [2])


@pytest.mark.parametrize("seed", range(10))
def test_the_time_unit_changes_nothing(seed):
    document = random_model(seed)
    in_hours = figures(document, [2])
    document["time_unit"] = "ms"
    document["times"] = {key: f"{time} h" for key, time in document["times"].items()}
    for module in document["modules"].values():
        module["time"] *= 3.6e6
        if "rate" in module["failure"]:
            module["failure"]["rate"] = f"{module['failure']['rate']}/h"
    assert figures(document, ["120 min"]) == pytest.approx(in_hours, rel=1e-8)


def test_order_thirty_needs_only_the_states_of_its_keys():
    rng = random.Random(0)
    names = [f"m{i}" for i in range(50)]
    path = rng.choices(names, k=330)
    keys = [("START", *path[:i])[-30:] for i in range(1, len(path) + 1)]
    rows = dict(zip(keys, [*path[1:], "END"], strict=True))
    document = {"modules": {n: {"reliability": 0.999} for n in names}, "start": path[0], "transitions": rows}
    result = archrel.analyze(archrel.from_dict(document))
    assert (result.order, result.states) == (30, 330)
    assert result.discrete.reliability == pytest.approx(0.999**330, rel=1e-12)


def test_a_state_is_the_longest_ending_that_opens_a_key():
    rows = {"a": "b", "b": "c", "c": {"b": 0.5, "END": 0.5}, "a -> b -> c": "b"}
    model = archrel.from_dict({"modules": dict.fromkeys("abc"), "start": "a", "transitions": rows})
    states = {model.label(model.chain.history(state)) for state in range(model.chain.size)}
    assert states == {"a", "a -> b", "a -> b -> c", "b", "c"}


def test_idle_parts_are_noticed():
    document = {
        "modules": {"a": {"reliability": 0.9}, "b": None, "spare": None},
        "start": "a",
        "transitions": {"a": "b", "b": "END", "b -> a": "END"},
        "interfaces": {"b -> a": 0.1},
    }
    assert archrel.analyze(archrel.from_dict(document)).notices == (
        "No failure law for 'b': taken never to fail.",
        "No run reaches 'spare'.",
        "These histories never occur, so their keys are idle: 'b -> a'.",
        "Control never passes over the interfaces 'b -> a'.",
    )
