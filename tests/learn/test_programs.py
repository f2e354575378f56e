"""Operations that treat several calls as one. Expected values are closed forms for the simulated handlers."""

import pytest

from archrel import analyze, learn, load, read_runs, save, validate
from tests.simulated_services import CallFailed, Simulation, otlp_lines


@pytest.fixture
def runs_of(write):
    def runs_of(handler, faults, count=500, **others):
        """A handler returns whether it succeeded."""

        def home(r):
            if not handler(r, lambda name: r.tries(f"{name}:get")):
                raise CallFailed

        simulation = Simulation({"web:home": home} | {f"{name}:get": own for name, own in others.items()})
        simulation.run(["web:home"], count, faults)
        return read_runs(write(otlp_lines(simulation.spans), "spans.json"))

    return runs_of


FAULTS = {"a": 0.3, "b": 0.3, "c": 0.3}
A, B, C = 0.5, 0.4, 0.2  # the what-if
HANDLERS = {
    "retry around a fallback": (lambda r, ok: any(ok("a") or ok("b") for _ in range(2)), (A * B) ** 2),
    "a loop that fails at its end": (lambda r, ok: all([ok("a"), ok("a"), ok("a")]), 1 - (1 - A) ** 3),
    "one of three in a loop": (lambda r, ok: any([ok("a"), ok("a"), ok("a")]), A**3),
    "one fallback for a block": (lambda r, ok: (ok("a") and ok("b")) or ok("c"), (1 - (1 - A) * (1 - B)) * C),
    "an optional block": (lambda r, ok: [ok("a") and ok("b"), ok("c")][1], C),
    "a quorum in turn": (
        lambda r, ok: ok("a") + ok("b") + ok("c") >= 2,
        A * B + A * C + B * C - 2 * A * B * C,
    ),
    "a fallback that is called again": (
        lambda r, ok: (ok("a") or ok("b")) and ok("b"),
        1 - (1 - A * B) * (1 - B),
    ),
    "failover in either order": (lambda r, ok: any(map(ok, "ab" if r.key < 0.5 else "ba")), A * B),
}


@pytest.mark.parametrize("name", HANDLERS)
def test_the_policy_is_recovered_exactly(runs_of, tmp_path, name):
    handler, expected = HANDLERS[name]
    runs = runs_of(handler, FAULTS)
    save(model := learn(runs, calls=True), tmp_path / "model.yaml")
    fail = {name: chance for name, chance in {"a": A, "b": B, "c": C}.items() if name in model.owners}
    assert analyze(load(tmp_path / "model.yaml"), fail=fail).discrete.unreliability == pytest.approx(expected)
    assert not [notice for notice in model.notices if "misdescribes" in notice]
    assert validate(model, runs).surprises == ()


def test_handling_that_depends_on_the_branch(runs_of):
    def handler(r, ok):
        return ok("x") and ok("a") if r.key < 0.5 else ok("y") and [ok("a")]

    model = learn(runs_of(handler, {"a": 0.3}), calls=True)
    assert analyze(model, down="a").discrete.unreliability == pytest.approx(0.5, abs=0.06)
    both = analyze(
        model, down=["a", "y"]
    ).discrete  # `y` never failed, and must not share the handling of `a`
    assert (both.reliability, both.reliability_if_handled) == pytest.approx((0, 0.5), abs=0.06)


def test_a_retry_that_chooses_its_target_again(runs_of):
    runs = runs_of(lambda r, ok: any(ok(r.simulation.rng.choice("ab")) for _ in range(3)), FAULTS, 800)
    run = analyze(learn(runs, calls=True), fail={"a": 1, "b": 0}).discrete
    assert run.unreliability == pytest.approx(1 / 8, abs=0.03)


def test_a_saved_model_still_says_what_it_misdescribes(runs_of, tmp_path):
    model = learn(runs_of(lambda r, ok: ok("b") if ok("a") else True, FAULTS), calls=True)
    save(model, tmp_path / "model.yaml")
    for copy in (model, load(tmp_path / "model.yaml")):
        assert sum("may be far off" in notice for notice in analyze(copy, down="a").notices) == 1


def test_what_the_steps_cannot_say_is_named(runs_of):
    def soft(r):
        r.simulation.missing = not r.tries("b:get")

    skips = runs_of(lambda r, ok: ok("b") if ok("a") else True, FAULTS)
    reads_the_answer = runs_of(lambda r, ok: ok("a") and not r.simulation.missing, {"b": 0.2}, a=soft)
    for runs, sign in ((skips, "makes or skips calls"), (reads_the_answer, "callee has survived")):
        assert [n for n in learn(runs, calls=True).notices if "misdescribes 'web:home'" in n and sign in n]


@pytest.mark.parametrize("host", ["a", "127.0.0.1:8003"])
@pytest.mark.parametrize("stated", [{}, {"down": "a"}])
def test_validation_knows_a_service_that_left_no_span(runs_of, write, tmp_path, host, stated):
    model = learn(runs_of(lambda r, ok: ok("a") or ok("b"), FAULTS, 200), calls=True)
    runs_of(lambda r, ok: ok("a") or ok("b"), {"a": "down", "b": 0.3}, 200)
    text = (tmp_path / "spans.json").read_text().replace("a.test:80", host)
    result = validate(model, read_runs(write(text, "down.json")), **stated)
    assert (result.surprises, result.faults) == ((), {} if stated else {"a": 1})
    assert result.unreliability.predicted == pytest.approx(model.laws[model.number("b")].probability)


def test_a_loop_that_always_retries_something_is_not_misdescribed(runs_of):
    def handler(r, ok):
        for turn in range(5):
            r.simulation.faults = {"a": float(turn == 2)}
            if not ok("a"):
                r.simulation.faults = {}
                ok("a")
        return True

    assert not [n for n in learn(runs_of(handler, {}, 100), calls=True).notices if "misdescribes" in n]
