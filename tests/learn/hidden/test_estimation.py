"""Logs are simulated from known models, which must come back within their sampling error."""

import math
import random

import pytest

from archrel import InputError, analyze, from_dict, learn, load, read_runs
from archrel.learn.hidden import search

EMITS = {"a": {"x": 0.8, "y": 0.2}, "b": {"y": 0.7, "z": 0.3}, "c": {"z": 0.6, "x": 0.4}}
TRUE = {("a",): {"b": 0.7, "c": 0.3}, ("b",): {"a": 0.2, "b": 0.3, "c": 0.5}, ("c",): {"b": 0.4, "END": 0.6}}
WITH_MEMORY = TRUE | {("a", "c"): {"b": 0.9, "END": 0.1}}


def template(emits=EMITS, **more):
    rows = {key[0]: dict.fromkeys(row, 1 / len(row)) for key, row in TRUE.items()}
    modules = {name: {"emits": row} for name, row in emits.items()}
    return from_dict({"modules": modules, "start": "a", "transitions": rows} | more)


def simulate(rows, count, failing=None):
    """Each run's (module, event) pairs, and whether it failed."""
    rng = random.Random(1)

    def draw(row):
        return rng.choices(list(row), list(row.values()))[0]

    for _ in range(count):
        path = ["a"]
        while not (failed := rng.random() < (failing or {}).get(path[-1], 0)):
            if (following := draw(rows.get(tuple(path[-2:])) or rows[path[-1],])) == "END":
                break
            path.append(following)
        yield [(name, draw(EMITS[name])) for name in path], failed


def events(rows, count):
    return [[event for _, event in run] for run, _ in simulate(rows, count)]


def assert_rows(model, expected, within):
    found = dict(model.rows())
    for key, row in expected.items():
        assert found[key] == pytest.approx(row, abs=within)


def test_known_transitions_are_recovered():
    model = learn(events(TRUE, 5000), hidden=template())
    assert model.order == 1 and "disagree" not in str(model.notices)
    assert_rows(model, TRUE, 0.03)


def test_listed_emissions_are_learned():
    model = learn(
        events(TRUE, 5000), hidden=template({name: list(row) for name, row in EMITS.items()}), order=1
    )
    assert_rows(model, TRUE, 0.05)
    for name, row in EMITS.items():
        assert dict(model.module(model.number(name)).emits) == pytest.approx(row, abs=0.04)


@pytest.mark.parametrize("order", ["variable", "fixed", 2])
def test_memory_is_found(order):
    model = learn(events(WITH_MEMORY, 4000), hidden=template(), order=order)
    assert model.order == 2
    assert_rows(model, {("a", "c"): WITH_MEMORY["a", "c"], ("b", "c"): TRUE["c",]}, 0.05)
    assert (("b", "b") in dict(model.rows())) == (order != "variable")


def test_a_templates_own_histories_stay_apart():
    rows = {" -> ".join(key): dict.fromkeys(row, 1 / len(row)) for key, row in WITH_MEMORY.items()}
    model = learn(events(WITH_MEMORY, 4000), hidden=template(transitions=rows), order=1)
    assert_rows(model, WITH_MEMORY, 0.05)


def test_modules_that_emit_their_names_give_the_counted_model():
    runs = [[name for name, _ in run] for run, _ in simulate(TRUE, 300)]
    hidden, counted = (
        learn(runs, hidden=template({name: [name] for name in EMITS}), order=1),
        learn(runs, order=1),
    )
    assert_rows(
        hidden, {k: {n: c / sum(row.values()) for n, c in row.items()} for k, row in counted.rows()}, 1e-7
    )


def test_failures_and_times_go_to_the_module_behind_the_event(write):
    rows = ["case,event,start (s),duration (s),status"]
    for case, (run, failed) in enumerate(simulate(TRUE, 6000, {"b": 0.1})):
        for n, (_, event) in enumerate(run, 1):
            rows.append(f"{case},{event},{10 * n},2,{'error' if failed and n == len(run) else 'ok'}")
    model = learn(read_runs(write("\n".join(rows), "log.csv")), hidden=template(time_unit="ms"), order=1)
    assert model.laws.probability.tolist() == pytest.approx([0, 0.1, 0], abs=0.012)
    assert model.time.tolist() == pytest.approx([2000] * 3)
    assert_rows(model, TRUE, 0.03)


def test_the_templates_laws_are_kept():
    modules = {name: {"emits": row, "reliability": 0.99} for name, row in EMITS.items()}
    model = learn(events(TRUE, 200), hidden=template(modules=modules), order=1)
    assert model.laws.survival.tolist() == [0.99] * 3 and analyze(model).discrete.reliability < 0.99


def test_fits_that_the_log_cannot_tell_apart_are_a_notice():
    twins = {
        "modules": {"a": {"emits": ["x"]}, "b": {"emits": ["y"]}, "c": {"emits": ["y"]}},
        "start": "a",
        "transitions": {"a": {"b": 0.3, "c": 0.7}, "b": "END", "c": "END"},
    }
    model = learn([["x", "y"]] * 100, hidden=from_dict(twins))
    assert "Equally likely fits disagree: 'a -> " in str(model.notices)
    assert_rows(model, {("a",): {"b": 0.3, "c": 0.7}}, 1e-6)


def test_a_module_that_no_run_reaches_keeps_its_guess():
    model = learn([["x", "x"]] * 50, hidden=template())
    assert_rows(model, {("a",): {"c": 1}, ("c",): {"END": 1}, ("b",): dict.fromkeys("abc", 1 / 3)}, 1e-6)
    assert "No run goes on from 'b'" in str(model.notices)


@pytest.mark.parametrize(
    ("content", "line"),
    [("x z\n\n# note\nx y zz\nx zz\n", 4), ("case,event\n1,x\n1,z\n2,x\n2,zz\n3,zz\n", 5)],
)
def test_an_event_that_no_module_emits_is_located(write, content, line):
    with pytest.raises(
        InputError, match=f"log.txt, line {line}: no module emits the event 'zz'. Did you mean 'z'"
    ):
        learn(read_runs(write(content, "log.txt")), hidden=template())


@pytest.mark.parametrize(("run", "words"), [("zx", "emits 'z' as its event 1"), ("xy", "reaches END after")])
def test_a_run_that_the_template_cannot_give_is_explained(run, words):
    with pytest.raises(InputError, match=words):
        learn([["x", "z"], list(run)], hidden=template())


def test_a_log_of_failed_runs_gives_a_model_that_ends(write):
    model = learn(read_runs(write("x z z z !failed\n" * 9, "log.txt")), hidden=template(), order=1)
    assert analyze(model).discrete.reliability < 0.1 and "No run reached END" in str(model.notices)


def test_starting_from_a_sample_reaches_the_same_fit(monkeypatch):
    runs = events(TRUE, 5000)
    whole = learn(runs, hidden=template(), order=1)
    monkeypatch.setattr(search, "_SAMPLE_EVENTS", 1000)
    assert_rows(learn(runs, hidden=template(), order=1), dict(whole.rows()), 1e-3)


def test_a_path_is_no_template():
    with pytest.raises(InputError, match=r"'hidden': .*load\(path\)"):
        learn([["x"]], hidden="template.yaml")


def test_the_command(cli, write, tmp_path):
    """Two runs of three take the move to b, and each first event has the probability 1/2."""
    text = "modules: {a: {emits: {200: 0.5, 404: 0.5}}, b: {emits: [y]}}\nstart: a\n"
    text += "transitions: {a: {b: 0.5, END: 0.5}, b: END}"
    log, model = write('"200" y\n"404" y\n"404"\n', "log.txt"), write(text)
    found = cli("learn", log, "--hidden", model, "-o", tmp_path / "out.yaml", "--json").json
    assert found["log_likelihood"] == pytest.approx(math.log((2 / 3) ** 2 / 3 / 2**3))
    assert found["modules"]["b"]["visits"] == pytest.approx(2)
    assert_rows(load(tmp_path / "out.yaml"), {("a",): {"b": 2 / 3, "END": 1 / 3}}, 1e-6)
    assert cli("learn", log, "--hidden", model, "-o", model).status == 2 and model.read_text() == text
