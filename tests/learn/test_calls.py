"""Models of calls, learned from simulated services.

Expected values are closed forms for the policy that each system really follows, or the simulation itself.
"""

import json
import pickle

import pytest

from archrel import InputError, analyze, from_dict, impact, learn, load, read_runs, save, validate
from archrel.model.calls import UNKNOWN, walk
from archrel.traces.engine import local
from tests.learn.systems import SYSTEMS, record
from tests.random_traces import flatten, otlp, random_roots
from tests.simulated_services import CallFailed, Simulation, otlp_lines


@pytest.fixture
def learned(write):
    def learned(simulation, **options):
        return learn(read_runs(write(otlp_lines(simulation.spans), "spans.json"), **options), calls=True)

    return learned


def simulated(system, *phases, **style):
    simulation = Simulation(system, **style)
    for count, faults in phases:
        simulation.run(["web:home"], count, faults)
    return simulation


def lost(model, **fail):
    """Return the unreliability when only the given modules can fail."""
    return analyze(model, fail=dict.fromkeys(model.owners, 0) | fail).discrete.unreliability


def steps(model, caller):
    return {step.call: step for step in walk(model.module(model.number(caller)).calls) if step.call}


@pytest.mark.parametrize(
    ("name", "fail", "expected"),
    [
        ("parallel", {"a": 0.3, "b": 1, "c": 0.1}, 1 - (1 - 0.3**2) * 0.9),
        ("failover", {"a": 0.5, "b": 0.4, "c": 1}, 0.5 * 0.4),
        ("race", {"a": 0.5, "b": 0.4}, 0.5 * 0.4),
        ("quorum", {"a": 1, "b": 0.4, "c": 0.5}, 1 - 0.6 * 0.5),
        ("timeout", {"a": 0.3}, 0.3**2),
        ("compensation", {"pay": 0.3, "stock": 0.1}, 1 - 0.7 * 0.9),
        ("retried pair", {"b": 0.3}, 0.3**2),
        ("optional loop", {"a": 1, "b": 0.3}, 0.3),
        ("same callee twice", {"a": 0.3}, 0.3),
        ("queue", {"worker": 1, "b": 1, "kafka": 0.2}, 0.2),
    ],
)
def test_policies_are_recovered_exactly(learned, name, fail, expected):
    assert lost(learned(record(name, 150)[0]), **fail) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "fail", "expected", "noise"),
    [
        ("hedge", {"a": 0.4}, 0.4**2, 0.03),
        # One to three items. With the cache down each is read once, and not once more for a miss.
        ("cache", {"redis": 1, "postgresql": 0.2}, 1 - (0.8 + 0.8**2 + 0.8**3) / 3, 0.02),
        ("cache", {"postgresql": 1}, 1 - (0.7 + 0.7**2 + 0.7**3) / 3, 0.04),
        # The retry repeats the same eight calls.
        ("nested retries", {"b": 0.5}, 0.2 * (1 - 0.75**8) ** 2, 0.03),
        ("context", {"db": 1}, 0.3, 0.04),
        ("recursion", {"b": 1}, 1, 1e-9),
    ],
)
def test_policies_that_depend_on_the_requests(learned, name, fail, expected, noise):
    assert lost(learned(record(name, 500)[0]), **fail) == pytest.approx(expected, abs=noise)


@pytest.mark.parametrize("style", [{}, {"grpc": True}, {"sidecars": True}], ids=str)
def test_retries_a_fallback_and_an_optional_call(learned, style):
    phases = [(20, {name: fault}) for name in ("pay", "mail", "auth", "mysql") for fault in (0.5, "down")]
    model = learned(simulated(SYSTEMS["retry and fallback"], *phases, (10, {"pay": 1, "backup": 1}), **style))
    assert set(model.owners) == {"web", "auth", "pay", "mysql", "backup", "mail"}
    expected = 1 - 0.9 * (1 - (1 - 0.5 * 0.8) ** 3 * 0.7**2)
    assert lost(model, auth=0.1, pay=0.5, mysql=0.2, backup=0.7, mail=1) == pytest.approx(expected)


def test_what_never_failed_is_unknown_and_one_line_settles_it(learned, write, tmp_path):
    model = learned(simulated(SYSTEMS["parallel"], (20, {})))
    assert {step.handled for step in steps(model, "web:home").values()} == {UNKNOWN}
    run = analyze(model, down="b").discrete
    assert (run.reliability, run.reliability_if_handled, len(impact(model).untested)) == (0, 1, 3)
    save(model, tmp_path / "saved.yaml")
    assert load(tmp_path / "saved.yaml") == model
    stated = "web: {calls: [{call: b, optional: true}, {call: a, attempts: 2}]}, a: {reliability: 0.9}"
    amended = load(write(f"traces: {{path: spans.json, calls: true}}\nmodules: {{{stated}}}"))
    assert analyze(amended, down="b").discrete.reliability == pytest.approx(1 - 0.1**2)


def test_a_retry_has_a_law_of_its_own_only_where_the_data_show_one(learned):
    def flaky_once(r):
        r.simulation.faults = {"a": 0.3}
        if not r.tries("a:get"):
            r.simulation.faults = {}
            r.call("a:get")

    again = [
        model.module(model.number("a:get")).failure_on_retry
        for system in (flaky_once, lambda r: r.call("a:get", attempts=2))
        for model in [learned(simulated({"web:home": system}, (200, {"a": 0.3})))]
    ]
    assert (again[0].probability, again[1]) == (0, None)


def test_a_caller_that_retries_only_some_failures(learned):
    model = learned(simulated(SYSTEMS["sometimes retried"], (600, {"a": 0.6})))
    assert lost(model, a=0.5) == pytest.approx(0.5 * 0.5**3 + 0.5 * 0.5, abs=0.03)


def test_an_open_circuit_breaker_is_told_from_requests_that_choose_the_fallback(learned):
    def chosen(r):
        if r.key < 0.3 or not r.tries("a:get"):
            r.call("b:get")

    phases = (100, {}), (100, {"a": "down"}), (100, {})
    guarded, free = (
        learned(simulated(s, *phases)) for s in (SYSTEMS["circuit breaker"], {"web:home": chosen})
    )
    assert (lost(guarded, b=1), lost(free, b=1)) == (0, pytest.approx(0.3, abs=0.06))
    assert [any("circuit breaker" in notice for notice in m.notices) for m in (guarded, free)] == [
        True,
        False,
    ]


@pytest.mark.parametrize("ending", [{"cancel": True}, {"wait": False}], ids=str)
@pytest.mark.parametrize(("need", "expected"), [(1, 0.5**3), (2, 0.5)])
def test_a_race_shows_without_any_failure(learned, ending, need, expected):
    system = {"web:home": lambda r: r.quorum(["a:get", "b:get", "c:get"], need, **ending)}
    assert lost(learned(simulated(system, (100, {}))), a=0.5, b=0.5, c=0.5) == pytest.approx(expected)


def test_calls_that_nobody_waits_for_are_optional_and_no_race(learned):
    def fire_and_forget(r):
        for target in ("a:get", "b:get"):
            r.send(target, r.now - 10)

    model = learned(simulated({"web:home": fire_and_forget}, (100, {})))
    assert lost(model, a=1, b=1) == 0


def test_an_attempt_that_says_it_is_a_resend_is_a_retry(learned):
    def only_the_last_attempt_is_traced(r):
        r.now = r.send("a:get", r.now, attributes={"http.request.resend_count": 1})[2]

    def a_redirect(r):
        r.call("a:get")
        only_the_last_attempt_is_traced(r)

    for system, attempts in ((only_the_last_attempt_is_traced, 2), (a_redirect, 1)):
        step = steps(learned(simulated({"web:home": system}, (3, {}))), "web:home")["a:get"]
        assert (step.attempts, step.count) == (attempts, 1)


@pytest.mark.parametrize("together", [False, True])
def test_many_sets_of_calls_become_independent_counts_unless_they_go_together(learned, together):
    def features(r):
        for name in "abcde":
            if r.simulation.rng.random() < (0.1 + 0.8 * (r.key < 0.5) if together else 0.5):
                r.call(f"{name}:get")

    model = learned(simulated({"web:home": features}, (600, {})))
    assert any(step.one_of for step in model.module(model.number("web:home")).calls) == together
    assert lost(model, a=1, b=1) == pytest.approx(1 - (0.9**2 + 0.1**2) / 2 if together else 0.75, abs=0.05)


def test_failed_calls_do_not_bias_the_number_of_calls(learned):
    """Half the requests make ten calls, and two thirds of those fail on the way."""
    system = {"web:home": lambda r: [r.call("a:get") for _ in range(10 if r.key < 0.5 else 1)]}
    model = learned(simulated(system, (600, {"a": 0.1})))
    assert analyze(model).discrete.modules["a"].visits == pytest.approx(5.5, abs=0.5)


def test_a_callers_own_failures_are_not_held_against_an_optional_call(learned):
    def fails_at_the_end(r):
        r.tries("a:get")
        if r.key < 0.1:
            raise CallFailed

    model = learned(simulated({"web:home": fails_at_the_end}, (400, {"a": 0.5})))
    assert lost(model, a=1) == 0
    assert model.laws[model.number("web")].probability == pytest.approx(0.1, abs=0.04)


def test_an_end_to_end_outcome_needs_the_consumer(learned):
    model = learned(simulated(SYSTEMS["queue"], (40, {"b": 0.2})), outcome="end-to-end")
    assert lost(model, worker=0.1, b=0.5) == pytest.approx(1 - 0.9 * 0.5)


@pytest.mark.parametrize("seed", range(8))
def test_any_trees_give_a_model_that_can_be_saved_and_solved(write, tmp_path, seed):
    """Random trees call in circles, and most of their calls are cut short."""
    roots = random_roots(12, seed, errors=0.3 + seed / 10)
    model = learn(read_runs(write(otlp(flatten(roots)), "spans.json")), calls=True)
    save(model, tmp_path / "model.yaml")
    assert load(tmp_path / "model.yaml") == model
    assert lost(model, **dict.fromkeys(model.owners, 1)) == pytest.approx(1)


def test_runs_without_span_trees_are_refused(write):
    events = read_runs(write("case,activity\n1,a\n1,b\n2,a\n", "log.csv"))
    rootless = read_runs(write("trace,span,parent,service\n1,1,,a\n1,2,,b\n", "spans.csv"))
    for runs in (rootless, [["a", "b"]], read_runs(write("a b\n", "runs.txt")), events):
        with pytest.raises(InputError, match="no span trees"):
            learn(runs, calls=True)
    with pytest.raises(InputError, match="'order'"):
        learn(events, calls=True, order=2)


def test_the_model_does_not_depend_on_how_the_spans_were_read(write, monkeypatch, dask_cluster):
    path = write(otlp_lines(record("retry and fallback", 50)[0].spans), "spans.json")
    expected, kept = learn(read_runs(path, calls=True), calls=True), pickle.dumps(read_runs(path))
    assert learn(read_runs(path, scheduler=dask_cluster.scheduler_address), calls=True) == expected
    for name, value in (("MEMORY_SPANS", 100), ("PARTITION_SPANS", 1000)):
        monkeypatch.setattr(local, name, value)
    large, changed = read_runs(path), read_runs(path)
    assert learn(large, calls=True) == expected
    path.write_text(otlp_lines(simulated({}, (1, {})).spans))
    assert learn(pickle.loads(kept), calls=True) == expected
    with pytest.raises(InputError, match="changed since"):
        learn(changed, calls=True)


def test_validation_under_a_fault(learned, write):
    model = learned(record("parallel", 100)[0])

    def checked(system, faults, **options):
        spans = simulated({"web:home": system}, (200, faults), seed=1).spans
        return validate(model, read_runs(write(otlp_lines(spans), "fault.json")), **options)

    same = checked(SYSTEMS["parallel"]["web:home"], {"a": 0.5}, fail={"a": 0.5, "b": 0, "c": 0})
    assert (same.entries["web:home"].unreliability.predicted, same.agrees) == (pytest.approx(0.25), True)
    assert same.surprises == ()

    def changed(r):
        r.call("b:get")
        r.call("d:get")

    result = checked(changed, {"b": 0.5})
    assert (result.faults["b"], result.agrees) == (pytest.approx(result.unreliability.observed), False)
    assert [(s.callee, s.kind) for s in result.surprises] == [("b:get", "handling"), ("d:get", "call")]


@pytest.mark.parametrize(
    ("step", "system", "expected"),
    [
        # A group that needs all its members covers for none, so a failure that was survived is a surprise.
        ({"any": ["a:get", "b:get"], "need": 2}, lambda r: (r.call("a:get"), r.tries("b:get")), ["handling"]),
        # The attempts of a group also count for the fallback inside it.
        (
            {"calls": [{"call": "a:get", "fallback": "b:get"}], "attempts": 2},
            lambda r: r.call("b:get", attempts=2),
            [],
        ),
    ],
)
def test_validation_reads_steps_as_the_solver_does(write, step, system, expected):
    modules = {name: {"operations": {"get": {}}} for name in "ab"}
    modules["web"] = {"operations": {"home": {"calls": [step]}}}
    model = from_dict({"modules": modules, "start": "web:home"})
    spans = simulated({"web:home": system}, (200, {"b": 0.5}), seed=1).spans
    result = validate(model, read_runs(write(otlp_lines(spans), "fault.json")))
    assert [surprise.kind for surprise in result.surprises] == expected


def test_the_commands(write, cli, tmp_path):
    folder = write(otlp_lines(record("retry and fallback", 50)[0].spans), "in/spans.json").parent
    done = cli("learn", folder, "--calls", "-o", tmp_path / "model", "--report", tmp_path / "page.html")
    assert all(title in done.out for title in ("Retries", "Fallbacks", "Optional calls"))
    calls = {call["callee"]: call for call in cli("learn", folder, "--calls", "--json").json["calls"]}
    assert (calls["pay:charge"]["attempts"], calls["pay:charge"]["fallbacks"]) == (3, ["backup:charge"])
    straight, saved = (cli("impact", given, "--json").json for given in (folder, tmp_path / "model"))
    assert json.dumps(straight["parts"]) == json.dumps(saved["parts"])
    assert set(straight["single_points"]) == {"web", "auth"}
    assert "by entry point" in cli("validate", folder, "--calls", "--holdout", 0.3).out
    assert cli("impact", tmp_path / "model", "--keep-probes").status == 2
