import json
import math

import pytest

import archrel

ONE = "time_unit: h\nparameters: {r: 0.999}\nmodules: {a: {time: 1, reliability: r}}\nstart: a\ntransitions: {a: END}\n"


def test_plain_output_leads_with_the_answer_and_the_weakest(cli, models):
    lines = cli("analyze", models / "cheung.yaml").out.splitlines()
    assert "0.829941" in lines[0]
    assert "0.826388" in lines[1]
    assert [line.split()[0] for line in lines[6:9]] == ["m5", "m8", "m2"]


@pytest.mark.parametrize(
    ("r", "shown"), [("0.9999991", "0.999999100"), ("0.9999999", "0.999999900"), ("1 - 2e-15", "1 - 2e-15")]
)
def test_nines_can_be_told_apart(cli, write, r, shown):
    assert f"run: {shown} " in cli("analyze", write(ONE), "--set", f"r={r}").out


def test_json_is_the_results_dictionary_and_nothing_else(cli, models):
    done = cli("analyze", models / "checkout.yaml", "--at", "8 h", "--at", "0", "--fail", "db=1e-3", "--json")
    result = archrel.analyze(archrel.load(models / "checkout.yaml"), at=["8 h", 0], fail={"db": 1e-3})
    assert (done.json, done.err) == (result.to_dict(), "")
    assert done.json["continuous"]["times"] == [8, 0]


def test_a_horizon_gives_a_curve(cli, write):
    curve = cli("analyze", write(ONE), "--horizon", "1 d", "--json").json["continuous"]
    assert (curve["times"][0], curve["times"][-1], len(curve["times"])) == (0, 24, 101)
    assert curve["reliability"] == pytest.approx([math.exp(-1e-3 * t) for t in curve["times"]])


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        (["--require", "0.999"], 0),
        (["--require", "99.91%"], 1),
        (["--require", "0.99", "--at", "5"], 0),
        (["--require", "0.99", "--at", "50", "--at", "5"], 1),
        (["--require", "1 - 1e-18", "--set", "r=1 - 2e-18"], 1),
    ],
)
def test_require_is_a_gate(cli, write, flags, status):
    done = cli("analyze", write(ONE), *flags, "--json")
    assert done.status == status
    assert json.loads(done.out)["discrete"]
    assert ("required" in done.err) == bool(status)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--require", "99.9"], "--require"),
        (["--at", "-1"], "negative"),
        (["--at", "soon"], "--at"),
        (["--horizon", "0"], "--horizon"),
        (["--set", "r"], "NAME=VALUE"),
        (["--set", "rr=1"], "Did you mean 'r'"),
        (["--fail", "b=0.1"], "no module 'b'"),
        (["--fail", "a=2"], "not a probability"),
    ],
)
def test_bad_flags_exit_with_2(cli, write, flags, words):
    done = cli("analyze", write(ONE), *flags)
    assert (done.status, done.out) == (2, "")
    assert words in done.err


def test_a_model_without_end_has_only_continuous_results(cli, write):
    path = write(ONE.replace("END", "a"))
    answer = cli("analyze", path, "--at", "100", "--json").json
    assert answer["discrete"] is None
    assert answer["continuous"]["mttf"] == pytest.approx(1000)
    assert cli("analyze", path, "--require", "0.5").status == 2


def test_a_model_without_end_lists_its_weakest_modules_too(cli, write):
    modules = "{a: {time: 3, failure: {rate: 0.1}}, b: {time: 1, failure: {rate: 0.9}}}"
    printed = cli(
        "analyze", write(f"modules: {modules}\nstart: a\ntransitions: {{a: b, b: a}}"), "--at", "1"
    ).out
    rows = printed.partition("weakest first\n")[2].splitlines()[1:3]
    assert [row.split() for row in rows] == [["b", "75.0%"], ["a", "25.0%"]]  # rate times share of time


def test_an_inaccurate_solve_exits_with_3(cli, models, monkeypatch):
    from archrel.markov.absorbing import Absorbing

    solve = Absorbing.visits
    monkeypatch.setattr(Absorbing, "visits", lambda *given, **more: solve(*given, **more) * 1.000001)
    done = cli("analyze", models / "cheung.yaml")
    assert (done.status, done.out) == (3, "")


def test_init_writes_a_model_with_times_and_never_overwrites(cli, tmp_path):
    path = tmp_path / "new.yaml"
    assert cli("init", path).status == 0
    assert cli("check", path, "--json").json["notices"] == []
    assert cli("analyze", path, "--at", "8 h", "--json").json["continuous"]["mttf"] > 0
    path.write_text("mine")
    assert (cli("init", path).status, path.read_text()) == (2, "mine")


def test_names_cannot_steer_the_terminal(cli, write):
    name = '"[bold]\\e[2J\\n"'.replace("\\n", "\\nx")
    done = cli("analyze", write(f"modules: {{{name}: {{}}}}\nstart: {name}\ntransitions: {{{name}: END}}"))
    assert "[bold]\\x1b[2J\\nx" in done.out
    assert "\x1b" not in done.out + done.err
