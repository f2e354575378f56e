"""Learned models against direct counts of the runs."""

import random
from collections import Counter

import pytest
from scipy.stats import binom

from archrel import InputError, analyze, learn, load, read_runs, save
from archrel.learn.summary import summarize
from tests.random_traces import flatten, otlp, random_roots, runs_of_order, walked


@pytest.mark.parametrize("order", [1, 2, 3, 5, 40, "fixed", "variable"])
def test_visits_equal_the_observed_means(order):
    runs = runs_of_order(3, 200, seed=2) + [list("axyxyxz"), list("byxq")] * 20
    modules = analyze(learn(runs, order=order)).discrete.modules
    for name, count in Counter(name for run in runs for name in run).items():
        assert modules[name].visits == pytest.approx(count / len(runs), rel=1e-9)


def test_rows_are_the_counts_with_shorter_ones_to_fall_back_on():
    model = learn([list("aba")] * 3 + [list("ac")], order=2)
    assert dict(model.rows()) == {
        ("a",): {"b": 3, "c": 1, "END": 3},
        ("START", "a"): {"b": 3, "c": 1},
        ("b", "a"): {"END": 3},
        ("b",): {"a": 3},
        ("a", "b"): {"a": 3},
        ("c",): {"END": 1},
        ("a", "c"): {"END": 1},
    }
    assert ("a", "b") not in dict(learn([list("aba")] * 30 + [list("ac")] * 10).rows())


@pytest.mark.parametrize("order", [1, 3, "variable"])
def test_each_module_keeps_its_total_time(write, order):
    roots = random_roots(200, seed=8, errors=0)
    totals = Counter()
    for names, _, times, _ in map(walked, roots):
        for name, time in zip(names, times, strict=True):
            totals[name] += time * 1e-6 / len(roots)
    model = learn(read_runs(write(otlp(flatten(roots)), "spans.json")), order=order)
    assert {name: use.time for name, use in analyze(model).discrete.modules.items()} == pytest.approx(totals)
    assert bool(model.times) == (model.order > 1)


def test_a_failed_visit_counts_no_transition_and_is_evidence(write):
    runs = read_runs(write("a b c\n" * 7 + "a b !failed\n" * 2 + "a b !unreached\n", "runs.txt"))
    model = learn(runs)
    assert dict(model.rows()) == {("a",): {"b": 10}, ("b",): {"c": 7}, ("c",): {"END": 7}}
    assert analyze(model).discrete.reliability == pytest.approx(0.7)
    result = summarize(runs, model)
    b, c = result.modules["b"], result.modules["c"]
    assert (b.visits, b.failures, result.to_dict()["interfaces"]) == (
        9,
        2,
        {"a -> b": {"transfers": 10, "failures": 1}},
    )
    # At the exact bound, so few failures have a chance of 5%.
    assert [binom.cdf(2, 9, b.upper_bound), binom.cdf(0, 7, c.upper_bound)] == pytest.approx([0.05, 0.05])
    assert "upper bound of 0.35" in result.notices[-1]


@pytest.mark.parametrize("order", [1, 2, 4, "variable"])
def test_failed_runs_never_leave_a_history_without_a_way_out(write, tmp_path, order):
    rng = random.Random(5)
    for trial in range(21):
        endings = [" !failed", " c !unreached"] + [""] * (trial % 3)
        lines = [
            " ".join(rng.choices("abcde", k=rng.randint(1, 7))) + rng.choice(endings)
            for _ in range(trial % 7 + 1)
        ]
        model = learn(read_runs(write("\n".join(lines * rng.choice([1, 30])), "runs.txt")), order=order)
        save(model, tmp_path / "model.yaml")
        assert load(tmp_path / "model.yaml") == model
        result = analyze(model)
        assert result.discrete is not None
        assert not [notice for notice in result.notices if "idle" in notice]


def test_a_made_up_way_out_is_a_notice(write):
    model = learn(read_runs(write("a\n" * 5 + "a x y x y !failed\n", "runs.txt")), order=1)
    assert sum(row.get("END", 0) for _, row in model.rows()) == 6
    assert "one step to END was added" in model.notices[-1]


def test_an_order_too_high_for_the_runs_is_refused():
    rng = random.Random(0)
    with pytest.raises(InputError, match="Lower 'order'"):
        learn([rng.choices("abcdefgh", k=50_000)], order=500)
