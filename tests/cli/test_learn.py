"""`order`, `learn`, `validate` and the key `traces`. Expected values are counts of the few runs written here."""

import pytest

from archrel import InputError, learn, load, read_runs, save, select_order
from tests.random_traces import Span, flatten, otlp


@pytest.fixture
def traces(write):
    """Forty runs of web, db, web: 10 s, of which db takes 4. Two fail in db."""
    roots = [
        Span("web", 0, 10**7, [Span("db", 10**6, 5 * 10**6, error=n < 2)], error=n < 2) for n in range(40)
    ]
    return write(otlp(flatten(roots)), "data/spans.json")


def test_learn_writes_a_model_that_the_other_commands_take(cli, traces, tmp_path):
    model = tmp_path / "model.yaml"
    learned = cli("learn", traces, "-o", model, "--json").json
    assert [learned[key] for key in ("runs", "failed_runs", "order", "contexts")] == [40, 2, 2, 4]
    assert load(model) == learn(read_runs(traces))
    assert "db: {time: 4, failure: {failures: 2, visits: 40}}" in model.read_text()
    assert cli("analyze", model, "--at", "1 min", "--json").json["discrete"]["reliability"] == pytest.approx(
        0.95
    )
    assert cli("validate", model, traces, "--json").json["worst_error"] == pytest.approx(0, abs=1e-9)
    assert cli("validate", traces, "--holdout", "0.25", "--json").json["training_runs"] == 30


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        (["order"], "Best fixed order: 2"),
        (["learn"], "Runs: 40"),
        (["validate", "--holdout", "0.5"], "Worst what-if"),
    ],
)
def test_plain_output_and_page(cli, traces, tmp_path, command, shown):
    done = cli(*command, traces, "--report", tmp_path / "page.html")
    assert done.out.startswith(shown)
    assert "<svg" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_order_prints_its_result(cli, traces):
    result = select_order(read_runs(traces), criterion="hq", max_order=3)
    assert cli("order", traces, "--criterion", "HQ", "--max-order", 3, "--json").json == result.to_dict()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--order", "best"], "'variable', 'fixed' or"),
        (["--by", "pod"], "'service', 'operation'"),
        (["--rename", "(a=b"], "regular expression"),
        (["--rename", r"a=\2"], "regular expression"),
        (["--column", "cse=x"], "Did you mean 'case'"),
        (["nowhere.json"], "no such file"),
    ],
)
def test_bad_flags(cli, traces, arguments, words):
    done = cli("learn", traces, *arguments)
    assert (done.status, words in done.err) == (2, True)


def test_learn_does_not_write_over_its_input(cli, traces):
    assert cli("learn", traces, "-o", traces).status == 2
    assert len(read_runs(traces)) == 40


@pytest.mark.parametrize(("header", "seconds"), [("", 3600), ("time_unit: ms\n", 1e-3)])
def test_traces_in_a_model_file_with_overrides(cli, write, traces, header, seconds):
    model = write(header + "traces: data\nmodules: {db: {reliability: 0.5}, web: {time: 1 s}}\n")
    run = cli("analyze", model, "--json").json["discrete"]
    assert (run["reliability"], run["run_time"] * seconds) == pytest.approx((0.5, 6))


def test_traces_with_options_keep_their_path_when_saved(write, traces, tmp_path):
    text = "parameters: {k: 1}\ntraces: {path: [data/spans.json], order: k, rename: {'d.': store}, any_error: yes}\n"
    model = load(write(text))
    assert (model.order, model.modules, model.with_parameters({"k": 3}).order) == (1, ("store", "web"), 3)
    save(model, tmp_path / "data" / "copy.yaml")
    assert load(tmp_path / "data" / "copy.yaml") == model


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("traces: missing.json", "line 2.*no such file"),
        ("traces: {order: 2}", "line 2.*where the traces are"),
        ("traces: {path: data, order: 0}", "line 2.*not an order"),
        ("traces: {path: data, ordr: 1}", "line 2.*Did you mean 'order'"),
        ("traces: data\nmodules: {webb: {time: 1 s}}", "line 3.*Did you mean 'web'"),
    ],
)
def test_faults_in_the_traces_key(write, traces, text, words):
    with pytest.raises(InputError, match=words):
        load(write(f"name: x\n{text}\n"))
