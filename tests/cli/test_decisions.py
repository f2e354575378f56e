"""rank, allocate, sweep, compare, formula and export as commands."""

import csv
import io
import json
import runpy

import pytest

import archrel

MODEL = """
parameters: {r: 0.9, p: 0.5}
modules:
  a: {reliability: r}
  "=cmd": {reliability: 0.99}
start: a
transitions:
  a: {"=cmd": p, END: 1 - p}
  "=cmd": END
"""


@pytest.fixture
def path(write):
    return write(MODEL)


def test_json_is_the_library_result(cli, path):
    model = archrel.load(path, parameters={"p": "0.25"})
    for arguments, result in [
        (["rank"], archrel.rank(model)),
        (
            ["allocate", "--target", "99%", "--cost", "=cmd=3"],
            archrel.allocate(model, target=0.99, cost={"=cmd": 3}),
        ),
        (["sweep", "r=0:1:3"], archrel.sweep(model, {"r": [0, 0.5, 1]})),
        (["compare", path], archrel.compare(model, model)),
        (["formula", "--symbols", "modules"], archrel.formula(model, symbols="modules")),
        (["export", "--to", "dot"], archrel.export(model, to="dot")),
    ]:
        line = [arguments[0], path, *arguments[1:], "--set", "p=0.25"]
        assert cli(*line, "--json").json == result.to_dict()
        assert cli(*line).out == str(result).removesuffix("\n") + "\n"


@pytest.mark.parametrize(
    "arguments",
    [["rank"], ["allocate", "--target", "0.99"], ["sweep", "r=0.5:1:3", "p=0,1"], ["compare", "OTHER"]],
)
def test_a_page_has_its_chart(cli, path, write, tmp_path, arguments):
    other = write(MODEL.replace("0.99", "0.9"), "other.yaml")
    rest = [other if word == "OTHER" else word for word in arguments[1:]]
    assert cli(arguments[0], path, *rest, "--report", tmp_path / "page.html").status == 0
    assert "svg" in (tmp_path / "page.html").read_text()


def test_the_allocated_file_passes_its_gate_and_keeps_the_rest(cli, path, tmp_path):
    out = tmp_path / "budgets.yaml"
    assert cli("allocate", path, "--target", "0.99", "--fixed", "=cmd", "-o", out).status == 0
    assert cli("analyze", out, "--require", "0.99").status == 0
    assert cli("analyze", out, "--require", "0.9900001").status == 1
    assert "1 - p" in out.read_text()


def test_no_command_writes_over_its_input(cli, path):
    for line in (["allocate", "--target", "0.9"], ["sweep", "r=0,1"], ["export", "--to", "yaml"]):
        assert cli(line[0], path, *line[1:], "-o", path).status == 2
    assert path.read_text() == MODEL


def test_sweep_as_csv(cli, path, tmp_path):
    done = cli("sweep", path, "p=0:1:2", "--csv", "-o", tmp_path / "table.csv")
    header, *rows = csv.reader(io.StringIO(done.out))
    assert header == ["p", "reliability", "unreliability"]
    assert [float(cell) for row in rows for cell in row] == pytest.approx([0, 0.9, 0.1, 1, 0.891, 0.109])
    assert (tmp_path / "table.csv").read_text() == done.out


def test_a_name_is_no_formula_in_csv(path):
    model = archrel.load(path)
    for result in (archrel.rank(model), archrel.allocate(model, target=0.9), archrel.formula(model)):
        tables = result.tables()
        assert "\n'=cmd," in tables.get("modules", tables.get("visits")).csv()


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        ([], 0),
        (["--max-increase", "0"], 1),
        (["--max-increase", "38%"], 1),
        (["--max-increase", "0.0405/0.1045"], 0),
        (["--require", "0.855"], 0),
        (["--require", "0.856", "--max-increase", "1"], 1),
    ],
)
def test_compare_as_a_gate(cli, path, write, flags, status):
    """The unreliability goes from 1 - 0.9 * 0.995 = 0.1045 to 1 - 0.9 * 0.95 = 0.145."""
    worse = write(MODEL.replace("0.99", "0.9"), "worse.yaml")
    assert cli("compare", path, worse, *flags).status == status
    assert cli("compare", worse, path, *flags).status == 0


def test_export_takes_an_availability_file(cli, models):
    assert cli("export", models / "k-out-of-n.yaml", "--to", "dot").out.startswith("digraph")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["export"], "which format"),
        (["export", "--to", "prizm"], "Did you mean 'prism'"),
        (["export", "--to", "dot", "--continuous"], "same in both time models"),
        (["export", "--to", "prism", "--continuous"], "needs the time"),
        (["sweep", "r"], "NAME="),
        (["sweep", "r=0,1", "--set", "r=1"], "swept too"),
        (["sweep", "r=0,1", "--at", "1", "--at", "2"], "one time"),
        (["sweep", "r=0,1", "--csv", "--json"], "Keep one"),
        (["formula", "--symbols", "module"], "Did you mean 'modules'"),
        (["allocate", "--target", "0.999", "--fixed", "a"], "out of reach"),
    ],
)
def test_bad_input(cli, path, arguments, words):
    done = cli(arguments[0], path, *arguments[1:])
    assert (done.status, done.out) == (2, "")
    assert words in done.err


DERIVED = {
    "traces": "traces: {path: runs.txt, order: 2}",
    "scenarios": """
profile: {use_cases: {weights: {read: w, write: 1}}}
scenarios:
  read: {counts: {START -> web: 1, web -> END: 1}}
  write: {counts: {START -> web: 1, web -> db: 2, db -> web: 2, web -> END: 1}}
""",
}


@pytest.mark.parametrize("flow", DERIVED)
def test_a_flow_from_traces_or_scenarios(cli, write, tmp_path, flow):
    write("web db web\nweb\nweb db db web db web\n", "runs.txt")
    modules = "modules: {web: {reliability: r}, db: {reliability: 0.9}}"
    path, out = (
        write(f"parameters: {{r: 0.99, w: 3}}\n{modules}\n{DERIVED[flow]}"),
        tmp_path / "sub" / "out.yaml",
    )
    out.parent.mkdir()
    now, perfect = cli("sweep", path, "r=0.99,1", "--json").json["reliability"]
    assert cli("rank", path, "--json").json["modules"]["web"]["gain_if_perfect"] == pytest.approx(
        perfect - now
    )
    closed = archrel.formula(archrel.load(path))
    assert (list(closed.symbols), float(closed.sympy.subs("r", 1))) == (["r"], pytest.approx(perfect))
    assert cli("allocate", path, "--target", "0.999", "-o", out).status == 0
    assert f"{flow}:" in out.read_text()
    assert cli("compare", path, out, "--json").json["change"] == pytest.approx(0.999 - now)
    assert cli("export", path, "-o", tmp_path / "plain.yaml").status == 0
    assert cli("compare", path, tmp_path / "plain.yaml", "--json").json["change"] == 0


def test_the_gate_sees_more_faults_in_a_law_that_starts_at_0(cli, write):
    text = "modules: {a: {time: 1e-6, failure: {model: s-shaped, alpha: %d, beta: 0.01}}}\n"
    text += "start: a\ntransitions: {a: a}"
    old, new = write(text % 30, "old.yaml"), write(text % 3000, "new.yaml")
    assert cli("compare", old, new, "--max-increase", "0").status == 1
    assert cli("compare", new, old, "--max-increase", "0").status == 0
    assert cli("compare", old, new, "--at", "5", "--json").json["increase"] == pytest.approx(99)
    for line in (["rank"], ["allocate", "--intensity", "1"]):
        assert cli(line[0], old, *line[1:], "--at", "5", "--json").json["mean_over"] == 5
        assert "--at: a mean needs a time above 0" in cli(line[0], old, *line[1:], "--at", "0").err


def test_the_example_against_the_what_ifs_of_analyze(models, capsys):
    """The example's figures come from adjoint solves and a search; these from solving changed models."""
    found = runpy.run_path(str(models.parent / "examples" / "decisions.py"))
    printed, model = capsys.readouterr().out, found["model"]
    now = archrel.analyze(model).discrete.unreliability
    gain = now - archrel.analyze(model, fail={"pay": 0}).discrete.unreliability
    assert printed.startswith(f"pay: reliability would rise by {gain:.2e} if it never failed")
    assert archrel.analyze(found["plan"].model).discrete.unreliability == pytest.approx(3e-6)
    assert f"better: {100 * (1 - 3e-6 / now):.1f}% fewer failures" in printed
    curve, hours = model.laws[model.number("pay")], found["plan"].modules["pay"].test_time
    assert curve.curve.intensity(curve.age + hours) == pytest.approx(found["plan"].modules["pay"].rate)
    assert f"pay needs {hours:.0f} h more of testing" in printed


def test_a_change_within_the_error_of_sampling_settles_no_gate(cli, write, monkeypatch):
    monkeypatch.setattr("archrel.solve.what_ifs._MOST_STATES", 64)

    def version(replicas):
        modules = {f"s{n}": {"availability": 0.8, "replicas": 2 if n else replicas} for n in range(20)}
        steps = [{"call": f"s{n}", "fallback": f"s{n + 1}", "count": 2} for n in range(0, 20, 2)]
        return write(
            json.dumps({"modules": modules | {"web": {"calls": steps}}, "start": "web"}), f"{replicas}.yaml"
        )

    done = cli("compare", version(2), version(3), "--max-increase", "0")
    assert done.status == 3 and "within the error of sampling" in done.err
    assert cli("compare", version(2), version(2), "--max-increase", "0").status == 0
