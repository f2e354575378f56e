"""The lowering of steps into nodes, and the call sites of a tree. Expected values are worked out in the comments."""

import dataclasses
import json

import jsonschema
import pytest

import archrel
from archrel.model.call_sites import call_sites, callees, mean_calls, outline
from archrel.model.calls import Call, Fallback, Handler, Repeat, Retry, Series, Step, transformed, walk
from archrel.modelfile.schema import schema_text
from archrel.modelfile.steps import KEYS


def document(*steps):
    return {"modules": {"web": {"calls": list(steps)}} | {name: {} for name in "abcd"}, "start": "web"}


def steps_of(*steps):
    model = archrel.from_dict(document(*steps))
    return model.hierarchy.calls(model.number("web"))


def tree_of(step):
    return steps_of(step)[0].tree


# For each key, two steps that differ in that key alone.
PAIRS = {
    "call": ({"call": "a"}, {"call": "b"}),
    "calls": ({"calls": ["a"]}, {"calls": ["b"]}),
    "any": ({"any": ["a", "c"]}, {"any": ["b", "c"]}),
    "one_of": ({"one_of": ["a", "c"]}, {"one_of": ["b", "c"]}),
    "need": ({"any": ["a", "b"]}, {"any": ["a", "b"], "need": 2}),
    "weight": tuple({"one_of": [{"call": "a", "weight": w}, {"call": "b", "weight": 1}]} for w in (1, 2)),
    "attempts": ({"call": "a"}, {"call": "a", "attempts": 2}),
    "fallback": ({"call": "c", "fallback": "a"}, {"call": "c", "fallback": "b"}),
    "handled": ({"call": "a"}, {"call": "a", "handled": "unknown"}),
    "optional": ({"call": "a"}, {"call": "a", "optional": True}),
    "count": ({"call": "a"}, {"call": "a", "count": 2}),
    "probability": ({"call": "a"}, {"call": "a", "probability": 0.5}),
}


@pytest.mark.parametrize("key", sorted({*KEYS, *(f.name for f in dataclasses.fields(Step))} - {"where"}))
def test_no_key_of_a_step_is_lost(key):
    """A new key fails here until it has a pair above, and then until the schema, the lowering and the walks know it."""
    jsonschema.validate(document(*PAIRS[key]), json.loads(schema_text()))
    one, other = map(steps_of, PAIRS[key])
    assert one[0].tree != other[0].tree
    called = set(callees(other[0].tree))
    assert {step.call for step in walk(other) if step.call} == called
    (renamed,) = transformed(other, lambda step: dataclasses.replace(step, call=step.call and "d"))
    assert callees(renamed.tree) == ["d"]


def test_the_keys_apply_from_the_inside_out():
    tree = tree_of({"count": 2, "optional": True, "fallback": "b", "attempts": 3, "call": "a"})
    layers = [tree, tree.body, tree.body.body, tree.body.body.body]
    assert [type(layer) for layer in layers] == [Repeat, Handler, Fallback, Retry]
    assert (layers[3].body, layers[2].fallback) == (Call("a"), Call("b"))


NESTED = {
    "calls": [
        {"call": "a", "attempts": 3, "fallback": "b", "handled": 0.5},
        {"one_of": [{"any": ["c", "d"], "weight": 1}, {"weight": 3}], "count": {0: 1, 4: 1}},
    ],
    "attempts": 2,
    "handled": 0.2,
    "probability": 0.5,
}


def test_a_call_site_knows_all_that_lies_around_it():
    a, b, c, _ = call_sites(tree_of(NESTED))
    # The fallback is retried with its group, but not with the call that it replaces.
    assert [(site.attempts, site.own_attempts) for site in (a, b, c)] == [(6, 3), (2, 1), (2, 1)]
    assert [site.frequency for site in (a, b, c)] == [0.5, 0.5, 0.5 * 2 * 0.25]
    assert [site.handled for site in (a, b, c)] == pytest.approx([1 - 0.5 * 0.8, 1 - 0.5 * 0.8, 0.2])
    assert [site.role for site in (a, b, c)] == ["optional", "fallback", "redundant"]
    assert (callees(a.fallback), callees(b.replaces), c.quorum) == (["b"], ["a"], (1, 2))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"a": 0.5, "c": 0.25, "d": 0.25}),
        ({"fallbacks": True}, {"a": 0.5, "b": 0.5, "c": 0.25, "d": 0.25}),
        ({"fallbacks": True, "retries": True}, {"a": 0.5 * 6, "b": 0.5 * 2, "c": 0.25 * 2, "d": 0.25 * 2}),
    ],
)
def test_an_outline_makes_the_calls_of_the_case_asked_for(options, expected):
    assert dict(mean_calls(outline(tree_of(NESTED), **options))) == expected


def test_a_step_without_a_target_does_nothing():
    assert Step().tree == Series(())


def test_the_deepest_steps_that_a_file_can_hold_are_solved_and_simulated():
    step = "a"
    for _ in range(44):
        step = {"call": "a", "fallback": step, "handled": 0, "count": 1, "probability": 1, "attempts": 2}
    model = archrel.from_dict(
        {"modules": {"web": {"calls": [step]}, "a": {"reliability": 0.1}}, "start": "web"}
    )
    assert archrel.analyze(model).discrete.unreliability == pytest.approx(0.9 ** (2 * 44 + 1), rel=1e-9)
    assert archrel.simulate(model, runs=100).failures <= 1
